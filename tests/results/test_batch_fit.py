"""Masks, groups and ties in a batch, and what its result computes on demand. Each member must equal its own `fit`."""

import json
import math

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import torchlm
from tests.support.batches import START, T, decay, decays
from torchlm import Status, fit_batch, models


def assert_same(fits, index, fit, rtol=1e-6):
    for name in fit.params:
        assert_allclose(fits.params[name][index], fit.params[name], rtol=rtol)
        assert_allclose(fits.stderr[name][index], fit.stderr[name], rtol=rtol)
    assert_allclose(fits.covariance[index], fit.covariance, rtol=10 * rtol, atol=1e-18)
    assert_allclose([fits.chi_square[index], fits.dof[index]], [fit.chi_square, fit.dof], rtol=rtol)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": 0.01 * (1 + T), "absolute_sigma": True},
        {"fixed": {"c": 0.5}, "prior": {"k": (1, 0.1)}},
        {"loss": "soft_l1", "f_scale": 0.05},
        {"tied": {"c": lambda a, k: 0.1 * a * k}},
    ],
)
def test_a_member_is_the_fit_of_its_curve(options):
    y, new = decays(6).reshape(2, 3, -1), np.linspace(0, 9, 5)
    fits, fit = fit_batch(decay, T, y, START, **options), torchlm.fit(decay, T, y[1, 2], START, **options)
    assert_same(fits, (1, 2), fit)
    assert_allclose(fits.predict()[1, 2], fit.predict(), rtol=1e-6)
    assert_allclose(fits.predict(new)[1, 2], fit.predict(new), rtol=1e-6)
    half_life = fits.derive(lambda k: math.log(2) / k)
    assert_allclose([each[1, 2] for each in half_life], fit.derive(lambda k: math.log(2) / k), rtol=1e-6)
    member = fits[1, -1]
    assert_same(fits, (1, 2), member)
    assert_allclose(member.predict(new, "confidence"), fit.predict(new, "confidence"), rtol=1e-6)
    assert "Converged" in str(member)
    assert len(member.plot().axes) == 2


@pytest.mark.parametrize("compile", [False, True])
def test_a_mask_leaves_fits_out_without_a_failure(compile):
    y, mask = decays(6).reshape(2, 3, -1), np.array([[True, False, True], [False, False, True]])
    start = START | {"a": y.max(-1)}
    whole = fit_batch(decay, T, y, start)
    y[0, 1] = np.inf
    fits = fit_batch(decay, T, y, start, mask=mask, compile=compile)
    assert ((fits.status == Status.MASKED) == ~mask).all()
    assert fits.message == "3 of 3 fits converged; 3 masked"
    for ours, theirs in ((fits.params["k"], whole.params["k"]), (fits.predict()[..., 3], whole.predict(T)[..., 3])):
        assert_allclose(ours, np.where(mask, theirs, np.nan), rtol=1e-6)
    with pytest.raises(ValueError, match="masked"):
        fits[0, 1]
    assert (fit_batch(decay, T, y, START, mask=mask & False).status == Status.MASKED).all()
    with pytest.raises(ValueError, match=r"mask has shape \(3,\), but the batch has shape \(2, 3\)"):
        fit_batch(decay, T, y, START, mask=mask[0])


@pytest.mark.parametrize("model", [decay, lambda t, a, k, c: decay(t - t.mean(), a, k, c)])
def test_groups_of_any_length_are_fitted_apart(model):
    lengths = {"b": 21, "a": 9, "c": 17, "tiny": 2}
    rows = [(label, T[i], y[i]) for (label, n), y in zip(lengths.items(), decays(4), strict=True) for i in range(n)]
    table = pd.DataFrame(rows, columns=["who", "t", "y"]).sample(frac=1, random_state=0)
    fits = fit_batch(model, table.t, table.y, START | {"k": dict.fromkeys(lengths, 0.9)}, groups=table.who)
    assert fits.groups == list(fits.to_frame().index) == ["a", "b", "c", "tiny"]
    assert fits.success.tolist() == [True, True, True, False]
    for number, label in enumerate("abc"):
        own = table[table.who == label]
        fit = torchlm.fit(model, own.t, own.y, START)
        assert_same(fits, number, fit)
        assert_allclose(fits[label].residuals, fit.residuals, atol=1e-7)
        assert_allclose(fits.predict()[table.who == label], fit.predict(), rtol=1e-6)
        assert_allclose(fits.predict(T)[number], fit.predict(T), rtol=1e-6)


def test_bounds_and_exports():
    y = pd.DataFrame(decays(2), index=["left", "right"])
    fits = fit_batch(decay, T, y, START | {"k": 0.1}, bounds={"k": (0, np.array([0.2, 9]))})
    assert fits.at_bound["k"].tolist() == [True, False]
    assert fits.to_frame().loc["right", "k_stderr"] == fits.stderr["k"][1]
    assert json.loads(json.dumps(fits.to_dict()))["params"]["k"][0] == 0.2


def test_a_complex_sigma():
    def impedance(w, r, c):
        return r / (1 + 1j * w * r * c)

    y = impedance(T, 2, 0.5) + 0.01 * np.random.default_rng(0).standard_normal((3, len(T), 2)) @ [1, 1j]
    fits = fit_batch(impedance, T, y, [1, 1], sigma=1 + T + 3j)
    assert_same(fits, 2, fit := torchlm.fit(impedance, T, y[2], [1, 1], sigma=1 + T + 3j))
    assert_allclose(fits.predict()[2], fit.predict(), rtol=1e-6)


def test_one_member_with_bad_arguments_has_its_own_status():
    y, sigma, low = decays(4), np.ones((4, len(T))), np.array([0, 0, 2, 0])
    sigma[0, 3] = 0
    assert fit_batch(decay, T, y, START, sigma=sigma, bounds={"k": (low, 9)}).success.tolist() == [0, 1, 0, 1]
    counts = np.random.default_rng(0).poisson(100 * y)
    counts[1, 2], counts[2] = -1, 0
    fits = fit_batch(decay, T, counts, [200, 1, 50], loss="poisson")
    assert fits.status[1:3].tolist() == [Status.NONFINITE, Status.UNDETERMINED]
    assert (fits.success.tolist(), fits.iterations[2]) == ([1, 0, 0, 1], 0)


def test_a_member_that_overflows_hides_no_structure_from_the_others():
    def normalized(t, a, k):
        return a * torch.exp(-k * t) / torch.exp(-k * t).sum()

    y = np.tile(30 * np.exp(-0.7 * T) / np.exp(-0.7 * T).sum(), (3, 1))
    fits = fit_batch(normalized, T, y, {"a": 10, "k": np.array([-200, 1.5, 1.5])})
    assert_allclose(fits.params["a"][1:], 30)


def test_precise_predictors_are_not_rounded_to_the_precision_of_y():
    x = 1.7e9 + 10 * np.arange(50)
    y = np.tile(5 * np.exp(-(x - 1.7e9) / 200), (2, 1)).astype(np.float32)
    fits = fit_batch(lambda x, a, tau: a * torch.exp(-(x - 1.7e9) / tau), x, y, [4, 150])
    assert_allclose([fits.params["a"][0], fits.params["tau"][0]], [5, 200], rtol=1e-6)


@pytest.mark.parametrize("read", [lambda x: x, np.asarray])
def test_a_narrow_numpy_peak_at_unix_time(read):
    def peak(x, a, center, width):
        return a * np.exp(-0.5 * ((read(x) - center) / width) ** 2)

    x = np.linspace(-5, 5, 40)
    y = peak(x, 2, 0.3, 1) + 0.02 * np.random.default_rng(0).standard_normal((2, 40))
    near, far = (fit_batch(peak, x + offset, y, [1.5, offset, 1.3]) for offset in (0, 1.7e9))
    assert far.success.all()
    assert_allclose(list(far.stderr.values()), list(near.stderr.values()), rtol=1e-3)


def test_dim_spots_are_all_fitted():
    xy = tuple(np.indices((7, 7)).reshape(2, -1) * 1.0)
    counts = np.random.default_rng(0).poisson(8 * np.exp(-((xy[0] - 3) ** 2 + (xy[1] - 3) ** 2) / 3) + 0.3, (200, 49))
    assert np.isfinite(fit_batch(models.gaussian_2d, xy, counts, loss="poisson").cost).all()


def test_a_robust_loss_in_float32_does_not_stop_early():
    def sigmoid(x, a, center, slope):
        return a * torch.sigmoid(slope * (x - center))

    random, x = np.random.default_rng(0), np.linspace(0, 4, 30, dtype=np.float32)
    y = (2 / (1 + np.exp(-3 * (x - 2))) + 0.01 * random.standard_normal((400, 30))).astype(np.float32)
    options = {"loss": "arctan", "f_scale": 0.02}
    fits = fit_batch(sigmoid, x, y, np.array([2, 2, 3]) * (1 + 0.3 * random.choice([-1, 1], (400, 3))), **options)
    polished = fit_batch(sigmoid, x, y.astype(float), fits.params, **options)
    assert (fits.cost < 1.001 * polished.cost)[fits.success].all()
    assert fits.success.mean() > 0.5


def test_settings_pass_through_and_impossible_sizes_are_refused():
    fits = fit_batch(lambda x, a, k, c: decay(x[0], a, k, c)[: x[1]], (T, len(T), True), decays(2), START)
    assert fits.success.all()
    with pytest.raises(MemoryError, match="100,000,000,000 fits"):
        fit_batch(decay, T, np.broadcast_to(decays(1), (10**11, len(T))), START)
