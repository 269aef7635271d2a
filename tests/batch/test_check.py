"""Whatever stands in for the user's function is compared with it at the answers."""

import sys
from functools import cache

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.special import gammainc

from tests.support.batches import START, T, assert_same, decay, decays, numpy_decay
from torchlm import Status, fit_batch
from torchlm.batch import compilation
from torchlm.tracing.translation import Translated


@pytest.fixture
def operators(monkeypatch):
    monkeypatch.setattr(compilation, "_cache_entry", cache(lambda key: []))
    return sys.modules["torchlm.native.operators"].OPERATORS


def test_a_kernel_that_is_wrong_for_one_extreme_fit_sends_the_batch_back(operators, monkeypatch):
    monkeypatch.setitem(operators, "sinh", lambda x: x + x * x * x / 6)
    scale = np.full(3000, 1e-5)
    scale[1234] = 1
    with pytest.warns(RuntimeWarning, match="disagree"):
        fits = fit_batch(
            lambda x, a: a * torch.sinh(x), T * scale[:, None], 2 * np.sinh(T * scale[:, None]), [1], compile=True
        )
    assert not fits.compiled and "kernel disagreed" in str(fits)
    assert_allclose(fits.params["a"], 2)


def test_a_kernel_with_the_right_values_and_wrong_slopes_is_not_used(operators, monkeypatch):
    monkeypatch.setitem(operators, "cosh", lambda x: 1 + x * x)  # Only the derivative of sinh has it.
    y = np.sinh(0.7 * T) + 0.01 * np.random.default_rng(0).standard_normal((5, len(T)))
    with pytest.warns(RuntimeWarning, match="disagree"):
        fits = fit_batch(lambda x, k: torch.sinh(k * x), T, y, [1], compile=True)
    assert_same(fits, fit_batch(lambda x, k: torch.sinh(k * x), T, y, [1], compile=False))


def test_a_translation_that_is_wrong_away_from_the_start_is_given_up(monkeypatch):
    replay = Translated.__call__
    monkeypatch.setattr(Translated, "__call__", lambda self, t, a, *p: replay(self, t, a, *p) + (a - 3).clamp(min=0))
    y = decays(40)
    fits, right = (fit_batch(model, T, y, START) for model in (numpy_decay, decay))
    assert fits.jacobian == "central" and "translation" in fits.notes[0]
    assert_same(fits, right, 1e-6)
    assert_allclose(fits.predict(), right.predict(), rtol=1e-6)


def test_a_model_that_mixes_the_fits_only_at_some_answers_is_not_broadcast():
    def model(t, a, k):
        return np.asarray(a * np.exp(-k * t)) + max(np.max(a) - 50, 0)

    truth = np.array([1.0] * 20 + [80.0] + [2.0] * 20)
    fits = fit_batch(model, T, np.stack([model(T, a, 1.0) for a in truth]), [1, 1.2])
    assert fits.success.all() and "not broadcast" in fits.notes[0]
    assert_allclose(fits.params["a"], truth)


def test_a_derivative_that_is_hidden_for_some_fits_is_differenced():
    def model(t, a, k):
        return a * torch.where(k.abs() < 1e-8, 1, torch.exp(-k * t))

    y, start = decays(30) - 0.5, np.where(np.arange(30) == 17, 0, 1.0)
    fits = fit_batch(model, T, y, {"a": 1, "k": start})
    assert fits.jacobian == "central" and "differences" in fits.notes[0]
    assert_same(fits, fit_batch(lambda t, a, k: decay(t, a, k, 0), T, y, [1, 1]), 1e-6)


def test_the_statistics_do_not_go_back_to_wrong_derivatives():
    class Halved(torch.autograd.Function):
        forward = staticmethod(lambda context, k: k.clone())
        backward = staticmethod(lambda context, slope: slope / 2)

    y = decays(3)
    fits, right = (
        fit_batch(lambda t, a, k, c: decay(t, a, Halved.apply(k), c), T, y, START),
        fit_batch(decay, T, y, START),
    )
    assert_allclose(fits.covariance, right.covariance, rtol=1e-5)
    assert_allclose(fits[1].stderr["k"], right.stderr["k"][1], rtol=1e-5)


def test_operations_that_autograd_or_vmap_cannot_take():
    truth = np.array([[2.5, 1.4], [1.5, 0.8]])
    y = gammainc(truth[:, :1], truth[:, 1:] * T)
    fits = fit_batch(lambda t, shape, rate: torch.special.gammainc(shape, rate * t), T, y, [2, 1])
    assert_allclose(np.transpose(list(fits.params.values())), truth, rtol=1e-6)
    assert_allclose(fits[0].predict(), y[0], atol=1e-8)

    y = np.where(T > 2, truth[:, 1:], truth[:, :1] * T)
    fits = fit_batch(lambda x, a, b: (a * x).masked_fill(x > 2, b), T, y, [1, 1])
    assert_allclose(np.transpose(list(fits.params.values())), truth, rtol=1e-6)

    anchors = torch.tensor(np.random.default_rng(0).uniform(-5, 5, (6, 2)))
    y = torch.cdist(torch.tensor(truth), anchors) + torch.tensor(decays(2)[:, :6]) / 100
    by_cdist = fit_batch(lambda _, u, v: torch.cdist(torch.stack([u, v])[None], anchors)[0], range(6), y, [0, 0])
    by_norm = fit_batch(lambda _, u, v: (torch.stack([u, v]) - anchors).norm(dim=-1), range(6), y, [0, 0])
    assert by_cdist.success.all()
    assert_same(by_cdist, by_norm, 1e-6)


def test_autocast_takes_no_digits():
    blur, y = torch.eye(len(T)) * 0.9, torch.tensor(decays(4)).float()

    def run():
        fits = fit_batch(lambda t, a, k, c: blur @ decay(t, a, k, c), T, y, START)
        return fits, fits.predict()

    with torch.autocast("cpu"):
        inside = run()
    assert_same(inside[0], (outside := run())[0])
    assert inside[1].equal(outside[1])


@pytest.mark.parametrize("library", ["numpy", "torch"])
def test_a_fit_at_which_the_model_raises_spoils_no_other(library):
    def model(t, a, k):
        if library == "torch":  # Under vmap one matrix that is not positive definite fails them all.
            return a * torch.exp(-(torch.linalg.cholesky(k.reshape(1, 1))[0, 0] ** 2) * t)
        if np.any(k <= 0):
            raise RuntimeError("the rate must be positive")
        return a * np.exp(-k * t)

    rates = np.array([[0.02], [1], [3], [1]])
    fits = fit_batch(model, T, 2 * np.exp(-rates * T), {"a": 1, "k": np.array([5, 5, 5, -1])})
    assert_allclose(fits.params["k"][:3], rates[:3, 0])
    assert fits.status[3] == Status.NONFINITE


def test_a_narrow_peak_far_from_zero_raises_no_false_alarm():
    def peak(x, a, center, width, level):
        return a * torch.exp(-(((x - center) / width) ** 2)) + level

    x, random = 7e5 + np.linspace(-0.1, 0.1, 17), np.random.default_rng(0)
    y = 2e-4 * np.exp(-(((x - 7e5) / 0.04) ** 2)) + 1.7 + 5e-6 * random.standard_normal((100, 17))
    fits = fit_batch(peak, x, y, [2e-4, 7e5, 0.03, 1.7])
    assert (fits.jacobian, fits.notes) == ("pointwise", ())
