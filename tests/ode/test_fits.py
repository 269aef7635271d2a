"""Models that call `odeint`, from every entry point."""

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit

import torchlm
from tests.support import data
from tests.support.kinetics import CASES, absorption, bateman, in_python
from tests.support.odes import Field


def fit_of(name, start=None, xp=np, **options):
    case = CASES[name]
    t, y, sigma = case.data()
    t, y = (t, y) if xp is np else (torch.tensor(t), torch.tensor(y))
    options = {"sigma": sigma, "bounds": case.bounds} | options
    return torchlm.fit(case.model(xp), t, y, {"p": case.start if start is None else start}, **options)


@pytest.mark.parametrize(
    ("name", "start"), [*((name, None) for name in CASES), ("pinene", [0] * 5), ("gasoil", [0] * 3)]
)
def test_the_published_minima(name, start):
    fit, case = fit_of(name, start), CASES[name]
    assert fit.success and fit.history[-1].jacobian == "autograd" and fit.nfev < 60
    assert 2 * fit.cost == pytest.approx(case.least, rel=1e-5)
    assert case.minimum is None or fit.params["p"] == pytest.approx(case.minimum, rel=2e-4, abs=1e-12)


def test_a_whole_fit_runs_in_a_kernel():
    """`compile=True` would warn if it did not."""
    fit = fit_of("gasoil", xp=torch, compile=True)
    assert fit.success and fit.params["p"].tolist() == pytest.approx(CASES["gasoil"].minimum, rel=2e-4)


@pytest.mark.parametrize(("name", "start"), [("lynx", [1, 0.1, 1, 0.1, 30, 4]), ("boehm", [-1, -1, -1, -1, 1, 3])])
def test_a_search_gets_away_from_a_poor_start(name, start):
    fit = fit_of(name, start, starts=10)
    assert fit.success and 2 * fit.cost == pytest.approx(CASES[name].least, rel=1e-5)


def test_the_noise_of_each_of_boehms_outputs():
    fit = fit_of("boehm", sigma="per_output")
    assert fit.success and fit.noise_levels == pytest.approx(CASES["boehm"].sigma, rel=1e-3)


def theophylline(x, log_ke, log_ka, log_clearance):
    t, dose = x
    ka, ke = np.exp(log_ka), np.exp(log_ke)
    return torchlm.odeint(absorption, [dose[0], 0], t, args=(ka, ke), t0=0)[:, 1] * ke / np.exp(log_clearance)


def test_theophylline_has_the_estimates_and_errors_of_r():
    table, start = data.table("theoph"), [-2.5, 0.5, -3]
    own = {name: column[table["Subject"] == 4] for name, column in table.items()}
    fit = torchlm.fit(theophylline, (own["Time"], own["Dose"]), own["conc"], start)
    assert list(fit.params.values()) == pytest.approx([-2.4365, 0.1583, -3.2861], abs=1e-4)
    assert list(fit.stderr.values()) == pytest.approx([0.2257, 0.2297, 0.1448], abs=1e-4)
    x, subject = (table["Time"], table["Dose"]), table["Subject"]
    assert 2 * torchlm.fit(theophylline, x, table["conc"], start, groups=subject).cost == pytest.approx(47.065825)
    assert 2 * torchlm.fit_batch(theophylline, x, table["conc"], start, groups=subject).cost.sum() == pytest.approx(
        47.065825
    )


def repeated(t, ka, ke, volume, interval):
    def rates(t, y):
        return [-ka * y[0], ka * y[0] - ke * y[1]]

    doses = [(k * interval, [100, 0]) for k in range(3)]
    return torchlm.odeint(rates, [0, 0], t, t0=0, jumps=doses)[:, 1] / volume


def exact(t, ka, ke, volume, interval):
    return sum(bateman(t - k * interval, ka, ke, 100) for k in range(3)) / volume


def assert_agree(ours, theirs, share=1e-3):
    for name, error in theirs.stderr.items():
        assert (abs(ours.params[name] - theirs.params[name]) <= share * error).all()
        assert torch.allclose(ours.stderr[name], error, rtol=share)


def test_subjects_with_their_own_times_and_doses_share_a_parameter():
    torch.manual_seed(0)
    subject = torch.arange(6).repeat_interleave(torch.tensor([9, 9, 9, 9, 7, 12]))
    t, interval = 30 * torch.rand(len(subject), dtype=torch.float64), torch.tensor([6.0, 8, 12, 6, 8, 12])
    y = exact(t, 1.2, 0.1 + 0.02 * subject, 10 + subject, interval[subject]) + 0.1 * torch.randn(len(t))
    options = {"groups": subject, "shared": ["ka"], "fixed": {"interval": interval}}
    ours, theirs = (torchlm.fit(f, t, y, {"ka": 1, "ke": 0.2, "volume": 10}, **options) for f in (repeated, exact))
    assert ours.success and ours.history[-1].jacobian == "autograd"
    assert_agree(ours, theirs)


@pytest.mark.parametrize(("compile", "dtype"), [(False, torch.float64), (True, torch.float64), (True, torch.float32)])
def test_a_batch_with_unsorted_times_and_doses_of_its_own(compile, dtype):
    torch.manual_seed(0)
    t, interval = 30 * torch.rand(40, 24, dtype=dtype), 6 + 4 * torch.rand(40, dtype=dtype)
    t[:, 0] = 0.7
    y = exact(t, 1.2, 0.1 + 0.1 * torch.rand(40, 1), 10, interval[:, None]) + 0.1 * torch.randn(t.shape)
    t[3, 5:9] = y[3, 5:9] = torch.nan
    given = t, y, {"ka": 1, "ke": 0.2, "volume": 12}
    ours = torchlm.fit_batch(repeated, *given, fixed={"interval": interval}, compile=compile)
    assert ours.success.all() and ours.compiled == compile and not ours.notes
    assert_agree(ours, torchlm.fit_batch(exact, *given, fixed={"interval": interval}), 0.03)


def test_the_lanes_of_a_kernel_are_stiff_or_fail_by_themselves():
    def model(t, k, speed):
        return torchlm.odeint(lambda t, y: [k * y[0] ** 2, speed * (y[0] - y[1])], [1, 1], t, t0=0)[:, 1]

    t, speed = np.linspace(0.1, 1, 8), np.array([1, 1e8, 1, 1e8, 1])
    y = np.array([model(t, 0.5, each) for each in speed])
    fits = torchlm.fit_batch(model, t, y, {"k": [0.1, 0.1, 5, -3, -3]}, fixed={"speed": speed}, compile=True)
    assert fits.compiled and fits.success.tolist() == [True, True, False, True, True]
    assert fits.params["k"][fits.success] == pytest.approx(0.5, rel=1e-6)
    assert y[1] == pytest.approx(1 / (1 - 0.5 * t), rel=1e-6)


def growth(t, a, b, wrap=lambda func: func):
    return torchlm.odeint(wrap(lambda t, y: a * y - b * y * y), 1.4, t, t0=0, rtol=1e-7)


T = np.linspace(0.2, 4, 12)


def logistic(t, a, b):
    return a / (b + (a / 1.4 - b) * np.exp(-a * t))


@pytest.mark.parametrize("given", [np.asarray, torch.tensor])
@pytest.mark.parametrize("wrap", [lambda func: func, in_python], ids=["compiled", "in Python"])
def test_a_trial_that_blows_up_is_rejected(given, wrap):
    y = logistic(T, 0.4, 3) + 0.002 * np.random.default_rng(0).normal(size=len(T))
    fit = torchlm.fit(lambda t, a, b: growth(t, a, b, wrap), given(T), given(y), [1, 10])
    assert fit.success and [float(each) for each in fit.params.values()] == pytest.approx(
        curve_fit(logistic, T, y, [0.4, 3])[0], rel=1e-4
    )


def test_autograd_follows_a_func_that_is_not_compiled():
    def model(t, k):
        matrix = torch.eye(1, dtype=t.dtype) / k
        return torchlm.odeint(lambda t, y: torch.linalg.solve(matrix, -y), [1.0], t, t0=0, rtol=1e-5)[:, 0]

    fit = torchlm.fit(model, torch.tensor(T[:4]), torch.tensor(np.exp(-0.5 * T[:4])), [0.6])
    assert fit.success and fit.jacobian == "autograd" and fit.params["k"].item() == pytest.approx(0.5, rel=1e-4)


def test_a_start_that_blows_up_is_told_where_and_why():
    for start in (
        lambda: torchlm.fit(lambda t, a, b: growth(t, a, b), T, T, [0, -1]),
        lambda: torchlm.least_squares(lambda x: growth(T, *x) - T, [0, -1]),
    ):
        with pytest.raises(ValueError, match=r"odeint stopped at t = 0.714286: .* blows up"):
            start()


def test_gradients_pass_through_a_fit():
    y = torch.tensor(logistic(T, 0.4, 3) + 0.01 * np.sin(7 * T), requires_grad=True)
    models = lambda t, a, b: growth(t, a, b), lambda t, a, b: a / (b + (a / 1.4 - b) * torch.exp(-a * t))
    ours, theirs = (torch.autograd.grad(torchlm.fit(f, T, y, [0.5, 3]).params["a"], y)[0] for f in models)
    assert torch.allclose(ours, theirs, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_network_learns_a_field(dtype):
    torch.manual_seed(0)
    field, start, t = Field(8).to(dtype), torch.randn(6, 2, dtype=dtype), torch.linspace(0, 2, 10, dtype=dtype)
    paths = start @ torch.linalg.matrix_exp(t[:, None, None] * start.new_tensor([[-0.1, 1.0], [-1.0, -0.1]]))
    optimizer = torchlm.LevenbergMarquardt(field.parameters())
    costs = [optimizer.step(lambda: torchlm.odeint(field, start, t, rtol=1e-6) - paths) for _ in range(25)]
    assert costs[-1] < 1e-4 * costs[0]


def test_experiments_that_are_integrated_together_run_in_a_kernel():
    def model(t, ka, ke, dose):
        y0 = [[dose, 2 * dose, 4 * dose], [0, 0, 0]]
        return torchlm.odeint(absorption, y0, t, args=(ka, ke), t0=0, method="nonstiff")[:, 1]

    t = torch.tensor(T)
    y = bateman(t[:, None], 1.2, 0.3, torch.tensor([5, 10, 20]))
    fit = torchlm.fit(model, t, y + 1e-4 * torch.sin(50 * y), [1, 0.2, 4], compile=True)
    assert fit.compiled and [each.item() for each in fit.params.values()] == pytest.approx([1.2, 0.3, 5], rel=1e-3)
