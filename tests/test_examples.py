"""Every example runs without a warning, prints something, saves its picture and gets the right answer.

`check_<example>` gets the variables that the example leaves. What it expects is the truth that generated the data, a
closed form, or SciPy's answer.
"""

import math
import os
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from numpy.testing import assert_allclose

import torchlm

FOLDER = Path(__file__).parents[1] / "examples"
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield lambda name: SimpleNamespace(**runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__"))
    torch.set_default_dtype(torch.float32)
    plt.close("all")


def numbers(by_name, names=None):
    return np.concatenate([np.asarray(by_name[name]).ravel() for name in names or by_name])


def assert_recovers(fit, truth, precision):
    """Within four standard errors of the truth, which are themselves below a share of it."""
    errors = numbers(fit.stderr)
    assert fit.success
    assert (abs(numbers(fit.params) - truth) < 4 * errors).all() and (errors < precision * np.abs(truth)).all()


def by_scipy(model, x, y, start):
    """The parameters and their standard errors."""
    values, covariance = scipy.optimize.curve_fit(model, np.asarray(x), np.asarray(y), start, **TIGHT)
    return values, np.sqrt(covariance.diagonal())


def one_compartment(dose):
    return lambda t, ke, ka, clearance: dose * ke * ka / (clearance * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))


def rms(values):
    return values.square().mean().sqrt().item()


def check_batch_mri(v):
    head = np.isfinite(v.t2)
    assert v.fits.success[head].all() and (v.fits.status[~head] == torchlm.Status.NONFINITE).all()
    for tissue in (70, 100, 140, 200):
        assert np.median(v.fits.params["t2"][v.t2 == tissue]) == pytest.approx(tissue, rel=0.01)
    student = scipy.stats.t(len(v.te) - 2)
    assert v.covered[head].mean() == pytest.approx(student.cdf(2) - student.cdf(-2), abs=0.01)


def check_batch_spots(v):
    """Maximum likelihood is nearly unbiased here, and its scatter nearly meets the Cramér-Rao bound."""
    assert v.fits.success.all()
    for (name, values), truth, bound in zip(v.fits.params.items(), v.truth, v.bound, strict=True):
        assert abs(values.mean() - truth) < 0.1 * bound
        assert_allclose([values.std(), v.fits.stderr[name].median()], bound, rtol=0.05)


def check_batch_theophylline(v):
    assert v.fits.success.all()
    for i in range(12):
        values, errors = by_scipy(
            one_compartment(v.dose[i, 0].item()), v.time[i], v.concentration[i], [0.08, 1.5, 0.04]
        )
        assert_allclose([each[i].item() for each in v.fits.params.values()], values, rtol=1e-4)
        assert_allclose([each[i].item() for each in v.fits.stderr.values()], errors, rtol=1e-3)


def check_bundle_adjustment(v):
    """Each parameter absorbs one residual's noise, except the seven that move, turn and scale the whole scene."""
    determined = v.cameras.numel() + v.points.numel() - 7
    assert v.result.success and v.optimizer.last.solver == "schur"
    assert v.error.item() == pytest.approx(0.5 * math.sqrt(1 - determined / v.pixels.numel()), rel=0.04)


def check_burgers(v):
    assert v.optimizer.last.jacobian == "layers" and v.error.abs().max() < 1e-3


def check_circle(v):
    x, y = v.x.numpy(), v.y.numpy()
    peer = scipy.optimize.least_squares(lambda c: np.hypot(x - c[0], y - c[1]) - c[2], [1, -2, 3], **TIGHT)
    assert v.result.success
    assert_allclose([v.centre_x, v.centre_y, v.radius], peer.x, rtol=1e-6)


def check_concrete(v):
    """On held-out mixes the network has less than 40% of the squared error of linear regression."""
    design, strength = torch.cat([v.x, torch.ones_like(v.y)], 1).double(), v.table[:, 8:].double()
    slopes = torch.linalg.lstsq(design[v.train], strength[v.train]).solution
    assert v.error**2 < 0.4 * rms(design[v.test] @ slopes - strength[v.test]) ** 2
    assert v.optimizer.last.jacobian == "layers" and any(Path("runs").rglob("events*"))


def check_diffusivity(v):
    assert v.optimizer.last.jacobian == "layers" and abs(v.estimates[-1] - v.TRUTH) < 3 * v.error < 0.005


def check_digits(v):
    assert (v.answers == v.labels[v.test]).float().mean() >= 0.97


def check_distributed(v):
    """The network explains 99% of the variance, and the reported cost is the network's."""
    residuals = (v.model(v.x) - v.y).detach()
    assert v.result.cost == pytest.approx(residuals.square().sum().item() / 2)
    assert rms(residuals) < 0.1 * v.y.std()


def check_exponential_decay(v):
    values, errors = by_scipy(lambda t, dose, rate: dose * np.exp(-rate * t), v.hours, v.concentration, [10, 0.5])
    assert v.fit.success
    assert_allclose([numbers(v.fit.params), numbers(v.fit.stderr)], [values, errors], rtol=1e-5)
    assert_allclose([v.half_life, v.error], math.log(2) / values[1] * np.array([1, errors[1] / values[1]]), rtol=1e-5)


def check_four_methods(v):
    """Rosenbrock's minimum is at (1, 1). Steepest descent goes downhill, but is far from done after 300 steps."""
    slow, path = v.results.pop("SteepestDescent")
    assert slow.status == torchlm.Status.UNFINISHED
    assert slow.cost < v.residuals(torch.tensor(path[0])).square().sum() / 2
    assert len(v.results) == 3
    for result, path in v.results.values():
        assert result.success and path[-1] == pytest.approx([1, 1], abs=1e-8)


def check_global_fit(v):
    assert_recovers(v.fit, [*v.speeds.values(), 0.8], 0.1)
    assert abs(v.kept - 9 / 12) < 4 * v.error < 0.1


def check_ill_conditioned(v):
    assert_allclose(v.x, [-100, -200], rtol=1e-9)
    assert v.condition.number == pytest.approx(np.linalg.cond(v.A))
    exact = [np.linalg.norm(np.linalg.solve(v.A + size * v.corner, v.b) - v.x) for size in v.sizes]
    assert_allclose(v.moves, exact / np.linalg.norm(v.x), rtol=1e-6)
    assert all(move <= v.condition.bound(matrix=change) for move, change in zip(v.moves, v.changes, strict=True))


def check_impedance(v):
    assert_recovers(v.fit, [0.016, 0.006, 0.1, 0.009, 4, 0.003], 0.1)


def check_learned_weights(v):
    """The learned weights remove over half of the error that the outliers cause."""
    equal, learned = ((v.estimates[name] / v.truth - 1).abs().median() for name in ("equal weights", "learned weights"))
    assert learned < equal / 2
    is_spike = v.y - v.decay(v.t, v.truth[:, :1], v.truth[:, 1:]) > 0.3
    assert v.weights[is_spike].median() < v.weights[~is_spike].median() / 10


def check_local_minimum(v):
    trapped, searched = v.fits.values()
    assert_recovers(searched, [2, 3], 0.05)
    assert trapped.success and trapped.cost > 10 * searched.cost


def check_no_start(v):
    assert_recovers(v.peaks, [80, 520, 12, 45, 555, 9, 150, -0.15], 0.1)
    assert_recovers(v.searched, [2, 0.6, 0.25], 0.05)
    assert v.trapped.cost > 10 * v.searched.cost


def check_ode_parameters(v):
    assert_recovers(v.fit, v.truth.numpy(), 0.05)


def check_oscillator(v):
    peer, _ = by_scipy(lambda t, a, d, w, p: a * np.exp(-d * t) * np.cos(w * t + p), v.t, v.measured, [2, 0.3, 3, 0.5])
    assert v.result.success
    assert_allclose([each.item() for each in v.model.parameters()], peer, rtol=1e-5)


def check_pharmacokinetics(v):
    model, t, y = one_compartment(v.subject["Dose"].iloc[0]), *v.subject[["Time", "conc"]].to_numpy().T
    values, errors = by_scipy(model, t, y, [0.08, 1.5, 0.04])
    names = ("elimination", "absorption", "clearance")
    assert_allclose([numbers(v.fit.params, names), numbers(v.fit.stderr, names)], [values, errors], rtol=1e-4)

    # At each end of a profile interval, χ² has risen by t² times the variance of the noise.
    least, dof = np.square(model(t, *values) - y).sum(), len(y) - 3
    for end in map(float, v.intervals["profile"]):
        refit = scipy.optimize.least_squares(lambda p: model(t, p[0], end, p[1]) - y, values[::2], **TIGHT)
        assert 2 * refit.cost - least == pytest.approx(scipy.stats.t.ppf(0.975, dof) ** 2 * least / dof, rel=0.01)
    assert v.intervals["profile"][0] < values[1] < v.intervals["profile"][1]
    assert_allclose(v.intervals["bootstrap"], v.intervals["profile"], atol=errors[1])


def check_poisson(v):
    assert v.result.history[-1].jacobian == "layers" and v.error.abs().max() < 1e-3


def check_pose_graph(v):
    """The residuals are divided by their noise, so twice the least cost follows the χ² distribution."""
    assert v.result.success and v.optimizer.last.jacobian == "sparse" and v.error < min(0.3, v.before / 2)
    assert 1e-4 < scipy.stats.chi2.cdf(2 * v.result.cost, v.measured.numel() - v.free.numel()) < 1 - 1e-4


def check_prediction_band(v):
    x = v.grid[:, 0]
    assert v.covered > 0.9 and v.spread[0] > 2 * v.spread[100]
    assert ((v.curve - torch.sin(3 * x)).abs() < 4 * v.spread)[x.abs() < 1.5].all()


def check_repeated_doses(v):
    names, truth = ["absorption", "michaelis", "capacity", "volume"], np.array([1.1, 4, *v.capacity, *v.volume])
    errors = numbers(v.fit.stderr, names)
    assert (
        v.fit.success and (abs(numbers(v.fit.params, names) - truth) < 4 * errors).all() and (errors < truth / 7).all()
    )


def check_stiff_kinetics(v):
    assert_recovers(v.fit, v.truth, 0.01)
    assert_allclose(v.fit.noise_levels, v.noise, 0.3)


def check_spectrum(v):
    assert v.fit.success and abs(v.area - 900) < 3 * v.error < 90
    assert abs(v.fit.params["center_1"] - 92.36) < 4 * v.fit.stderr["center_1"] < 0.02


def check_unmixing(example):
    found, heavy = example.fits.params["fractions"], np.r_[example.spectra, np.full((1, 3), 1e6)]
    expected = [scipy.optimize.nnls(heavy, np.append(pixel, 1e6))[0] for pixel in example.image.reshape(-1, 40)]
    assert example.fits.success.all() and np.abs(found - example.truth).mean() < 0.02
    assert_allclose(found.reshape(-1, 3), expected, atol=1e-7)


def check_two_predictors(v):
    assert_recovers(v.fit, [2, 1.5, 3, 2.5], 0.02)


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.py")))
def test_an_example_prints_the_right_answer_and_saves_its_picture(name, run, capsys):
    variables = run(name)
    assert capsys.readouterr().out.strip() and Path(f"{name}.png").stat().st_size > 5000
    globals()[f"check_{name}"](variables)


@pytest.mark.skipif(sys.platform != "linux", reason="the loopback interface is named for Linux")
def test_two_ranks_under_torchrun_reach_the_cost_of_one_process(run):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    output = subprocess.check_output(
        [*launcher, "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", FOLDER / "distributed.py"],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
        text=True,
        timeout=300,
    )
    assert output.count(f"of 2: 2000 points, cost over all ranks {run('distributed').result.cost:.6e}") == 2
