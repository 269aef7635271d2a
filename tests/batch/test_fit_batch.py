import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit

import torchlm
from tests.support import data
from tests.support.batches import (
    START,
    T,
    assert_each_equals_fit,
    assert_member_equals,
    assert_same,
    decay,
    decays,
    numpy_decay,
)
from torchlm import Status, fit_batch

TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "method": "trf", "jac": "3-point"}


def assert_matches_scipy(fits, index, model, x, y, p0):
    values, covariance = curve_fit(model, x, y, p0, **TIGHT)
    assert fits.success[index]
    np.testing.assert_allclose([each[index] for each in fits.params.values()], values, rtol=1e-6)
    np.testing.assert_allclose([each[index] for each in fits.stderr.values()], covariance.diagonal() ** 0.5, rtol=1e-5)


@pytest.mark.parametrize("library", [torch, np])
def test_every_theophylline_subject_matches_scipy(library):
    def oral(x, ke, ka, clearance, exp=library.exp):
        time, dose = x
        return dose * ke * ka / (clearance * (ka - ke)) * (exp(-ke * time) - exp(-ka * time))

    table = data.table("theoph")
    time, dose, conc = (table[name].reshape(12, 11) for name in ("Time", "Dose", "conc"))
    fits = fit_batch(oral, (time, dose[:, 0]), conc, [0.08, 1.5, 0.04])
    for i in range(12):
        assert_matches_scipy(fits, i, lambda x, *p: oral(x, *p, np.exp), (time[i], dose[i]), conc[i], [0.08, 1.5, 0.04])


def test_every_dnase_run_matches_scipy():
    table = data.table("dnase")
    conc, density = table["conc"].reshape(11, 16), table["density"].reshape(11, 16)
    fits = fit_batch(lambda c, a, m, s: a / (1 + torch.exp((m - torch.log(c)) / s)), conc, density, [3, 0, 1])
    for i in range(11):
        assert_matches_scipy(
            fits, i, lambda c, a, m, s: a / (1 + np.exp((m - np.log(c)) / s)), conc[i], density[i], [3, 0, 1]
        )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": 0.01 + T / 50},
        {"sigma": 0.01 + T / 50, "absolute_sigma": True},
        {"weights": np.where(T == 1, 0, 1 + T)},
        {"weights": "relative"},
        {"fixed": {"c": 0.5}},
        {"prior": {"k": (1.0, 0.05)}, "sigma": 0.02},
        {"bounds": {"k": (None, 1.1), "c": (0.25, 0.5)}},
        {"bounds": ([0, 0, 0], [10, 1.1, 1])},
        *({"loss": loss, "f_scale": 0.05} for loss in ("soft_l1", "huber", "cauchy", "arctan")),
        {"loss": "huber", "f_scale": 0.02, "prior": {"k": (1.0, 2.0)}},
        *({"damping": rule} for rule in ("marquardt", "tenfold", "trust_region")),
        *({"scaling": scaling} for scaling in ("identity", "diagonal")),
        {"jacobian": "central"},
    ],
    ids=lambda options: "-".join(f"{k}={v}" if isinstance(v, str) else k for k, v in options.items()),
)
def test_a_member_equals_the_same_fit_alone(options):
    assert_each_equals_fit(decay, T, decays(4), START, **options)


@pytest.mark.parametrize("damping", ["nielsen", "marquardt", "tenfold", "trust_region"])
def test_a_member_takes_the_steps_of_the_same_fit_alone(damping):
    y, start = decays(3), {"a": 0.3, "k": 9.0, "c": 2.0}
    fits = fit_batch(decay, T, y, start, damping=damping, max_iter=3)
    for index, curve in enumerate(y):
        alone = torchlm.fit(decay, T, curve, start, damping=damping, max_iter=3)
        assert fits.cost[index] == pytest.approx(alone.cost, rel=1e-8)
    assert (fits.status == Status.UNFINISHED).all()
    assert (fits.iterations == 3).all()


def test_counts_equal_the_same_fit_alone():
    counts = np.random.default_rng(0).poisson(numpy_decay(T, 40, 1.3, 1.5), (5, len(T))).astype(float)
    assert (counts == 0).any()
    assert_each_equals_fit(decay, T, counts, [30, 1, 1], loss="poisson", bounds={"c": (0, None)})


def test_a_background_of_zero_counts_is_determined():
    counts = np.random.default_rng(0).poisson(numpy_decay(T, 20, 2, 0), (100, len(T))).astype(np.float32)
    assert fit_batch(decay, T, counts, [10, 1, 0.5], loss="poisson", bounds={"c": (0, None)}).success.all()


def test_the_poisson_error_of_a_scale_is_that_of_the_total_count():
    shape = np.exp(-T)
    counts = np.random.default_rng(0).poisson(20 * shape, (50, len(T)))
    fits = fit_batch(lambda t, a: a * torch.exp(-t), T, counts, [5], loss="poisson")
    np.testing.assert_allclose(fits.params["a"], counts.sum(1) / shape.sum(), rtol=1e-8)
    np.testing.assert_allclose(fits.stderr["a"], counts.sum(1) ** 0.5 / shape.sum(), rtol=1e-8)


def test_each_argument_may_differ_from_fit_to_fit():
    y, random = decays(4), np.random.default_rng(1)
    x, sigma, level = T + 0.01 * random.random(y.shape), 0.01 + 0.02 * random.random(y.shape), random.random(4)

    def options(i):
        return {
            "p0": {"a": y[i, 0], "k": 0.7},
            "sigma": sigma[i],
            "fixed": {"c": level[i]},
            "bounds": {"k": (0, 0.8 + level[i])},
            "prior": {"a": (2 + level[i], 0.1 + level[i])},
        }

    fits = fit_batch(decay, x, y, **options(slice(None)))
    for i in range(4):
        assert_member_equals(fits, i, torchlm.fit(decay, x[i], y[i], **options(i)))


@pytest.mark.parametrize("model", [decay, numpy_decay])
@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_nan_is_a_missing_point(model, loss):
    y = decays(4)
    x, sigma = np.tile(T, (4, 1)), np.full(y.shape, 0.02)
    x[0, 3] = y[1, [0, 7]] = sigma[2, -1] = np.nan
    fits = fit_batch(model, x, y, START, sigma=sigma, loss=loss)
    for i in range(4):
        kept = np.isfinite(x[i] + y[i] + sigma[i])
        assert_member_equals(fits, i, torchlm.fit(decay, x[i, kept], y[i, kept], START, sigma=0.02, loss=loss))


def test_the_model_may_be_undefined_at_a_missing_point():
    y = 2 * np.log(np.where(T > 0, T, np.nan)) + np.zeros((2, 1))
    np.testing.assert_allclose(fit_batch(lambda t, a: a * torch.log(t), T, y, [1]).params["a"], 2)


def test_complex_data_equal_the_same_fit_alone():
    noise = 0.01 * np.random.default_rng(0).standard_normal((3, len(T), 2)) @ [1, 1j]
    assert_each_equals_fit(lambda w, r, c: r / (1 + 1j * w * r * c), T, 2 / (1 + 1j * T) + noise, [1, 1], sigma=1 + T)


def spoiled(y):
    y = y.copy()
    y[3], y[5], y[6], y[8, 2], y[9, 2:] = np.nan, 1.5, 0, np.inf, np.nan
    nonfinite, undetermined = Status.NONFINITE, Status.UNDETERMINED
    return y, {3: nonfinite, 5: undetermined, 6: undetermined, 8: nonfinite, 9: undetermined}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_bad_member_gets_its_own_status_and_changes_no_other(dtype):
    clean = decays(150).astype(dtype)
    y, expected = spoiled(clean)
    fits, reference = (fit_batch(decay, T, each, START) for each in (y, clean))
    assert {index: fits.status[index] for index in expected} == expected
    others = np.setdiff1d(range(150), list(expected))
    for name in START:
        np.testing.assert_array_equal(fits.params[name][others], reference.params[name][others])
        np.testing.assert_array_equal(fits.stderr[name][others], reference.stderr[name][others])
    assert np.isnan(fits.params["a"][3])
    assert "145 of 150 fits converged" in str(fits)


def test_bad_members_may_come_first_and_have_no_start():
    y = decays(5)
    y[:3] = np.nan
    fits = fit_batch(decay, T, y, START | {"a": y.max(1)})
    assert fits.success.tolist() == [False] * 3 + [True] * 2
    assert fits.jacobian == "pointwise"
    assert (fit_batch(decay, T, y[:3], START).status == Status.NONFINITE).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_redundant_parameters_are_undetermined_and_the_others_keep_their_errors(dtype):
    y = decays(6).astype(dtype)
    fits = fit_batch(lambda t, a, k, c, d: a * torch.exp(d - k * t) + c, T, y, [2, 1, 0.3, 0.1])
    plain = fit_batch(decay, T, y, START)
    assert (fits.status == Status.UNDETERMINED).all()
    assert np.isinf([fits.stderr["a"], fits.stderr["d"]]).all()
    np.testing.assert_allclose(fits.stderr["k"], plain.stderr["k"], rtol=1e-3)


def test_a_plateau_is_not_a_success():
    fits = fit_batch(decay, T, decays(3), {"a": 2, "k": 200, "c": 0.3}, bounds={"k": (150, None)})
    assert (fits.status == Status.UNDETERMINED).all()


def test_a_parameter_that_is_merely_zero_is_determined():
    fits = fit_batch(lambda x, a, b: a + b * x, T, np.stack([0 * T + 2, 3 * T, 0 * T]), [1, 1])
    assert fits.success.all()
    np.testing.assert_allclose([fits.params["a"], fits.params["b"]], [[2, 0, 0], [0, 3, 0]], atol=1e-12)


def test_an_exact_fit_without_freedom_has_infinite_errors():
    fits = fit_batch(lambda x, a, b: torch.exp(a * x + b), [0, 1], [[1, 2], [2, 3]], [1, 1])
    np.testing.assert_allclose(fits.params["a"], np.log([2, 1.5]))
    assert np.isinf(fits.stderr["a"]).all()


def test_a_minimum_on_a_kink_is_a_success():
    fits = fit_batch(lambda x, a: (a - 1).abs() + 0.3 * (a - 1) + 0 * x, T, -np.ones((2, len(T))), [3.3])
    assert fits.success.all()
    np.testing.assert_allclose(fits.params["a"], 1, rtol=1e-6)


def test_an_ill_conditioned_fit_in_float32_reaches_the_minimum():
    x = np.linspace(20, 22, 30, dtype=np.float32)
    y = (x**2 + np.random.default_rng(0).standard_normal((5, 30))).astype(np.float32)
    fits = fit_batch(lambda x, a, b, c: a * x**2 + b * x + c, x, y, [1, 1, 1])
    expected, covariance = np.polyfit(x.astype(float), y.T.astype(float), 2, cov=True)
    np.testing.assert_allclose(list(fits.params.values()), expected, rtol=1e-4)
    np.testing.assert_allclose(fits.stderr["b"], covariance[1, 1] ** 0.5, rtol=1e-4)


def test_a_start_without_finite_derivatives_is_differenced():
    y = np.sqrt(np.array([[2.0], [3.0]]) * T)
    np.testing.assert_allclose(fit_batch(lambda x, a: torch.sqrt(a * x), T, y, [1]).params["a"], [2, 3])


@pytest.mark.parametrize(("unit_x", "unit_y"), [(1e12, 1e-12), (1e-12, 1e12)])
def test_units_do_not_matter(unit_x, unit_y):
    y, plain = decays(20), fit_batch(decay, T, decays(20), START)
    fits = fit_batch(decay, T * unit_x, y * unit_y, [2 * unit_y, 1 / unit_x, 0.3 * unit_y])
    np.testing.assert_allclose(fits.params["k"] * unit_x, plain.params["k"], rtol=1e-8)
    np.testing.assert_allclose(fits.stderr["a"] / unit_y, plain.stderr["a"], rtol=1e-7)


@pytest.mark.parametrize("jacobian", ["auto", "central"])
def test_no_evaluation_leaves_the_bounds(jacobian):
    seen = []

    def watched(t, a, k, c):
        seen.append(np.ravel(k.detach().numpy()) if isinstance(k, torch.Tensor) else np.ravel(k))
        return decay(t, a, k, c)

    fit_batch(watched, T, decays(9), START, bounds={"k": (1.0, 1.01)}, jacobian=jacobian)
    assert np.concatenate(seen).min() >= 1
    assert np.concatenate(seen).max() <= 1.01


def test_float32_reaches_the_cost_of_float64():
    y = decays(500, noise=0.1).astype(np.float32)
    single, double = fit_batch(decay, T, y, START), fit_batch(decay, T, y, START, dtype=torch.float64)
    assert (single.cost.dtype, double.cost.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(single.cost, double.cost, rtol=2e-5)
    assert (np.abs(single.params["k"] - double.params["k"]) < 0.01 * double.stderr["k"]).all()


def test_chunks_of_a_memory_map_give_the_results_of_one_pass(tmp_path, capsys):
    y = decays(20, 30)
    np.save(tmp_path / "stack.npy", np.moveaxis(y, -1, 0))
    stack = np.moveaxis(np.load(tmp_path / "stack.npy", mmap_mode="r"), 0, -1)
    fits = fit_batch(decay, T, stack, START, memory_limit=400_000, progress=True, device="cpu")
    assert fits.params["k"].shape == fits.status.shape == (20, 30)
    assert_same(fits, fit_batch(decay, T, y.reshape(600, -1), START))
    assert "600/600" in capsys.readouterr().err


def test_every_tensor_is_made_on_the_device_of_the_data(device):
    t, y = torch.tensor(T, device=device), torch.tensor(spoiled(decays(12))[0], device=device).float()
    with torch.device("meta"):
        fits = fit_batch(decay, t, y, START, bounds={"k": (0, None)}, prior={"c": (0.5, 9)}, loss="huber", sigma=0.1)
    assert fits.params["a"].device.type == fits.status.device.type == device.type
    assert fits.success[0]


def test_inference_mode_is_no_obstacle():
    with torch.inference_mode():
        fits = fit_batch(decay, torch.tensor(T), torch.tensor(decays(3)), START)
    assert fits.success.all()
    assert fits.jacobian == "pointwise"
