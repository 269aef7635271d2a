import math

import numpy as np
import pytest
import torch

import torchlm
from tests.support.batches import START, T, assert_member_equals, decay, decays, numpy_decay

RESPONSE = torch.tensor([0.1, 0.7, 0.2], dtype=torch.float64)
TEMPLATE = torch.linspace(0, 0.1, len(T), dtype=torch.float64)


def convolved(t, a, k, c):
    return torch.nn.functional.conv1d(decay(t, a, k, 0)[None], RESPONSE[None, None], padding=1)[0] + c


def normalized(t, a, k, c):
    shape = torch.exp(-k * t)
    return a * shape / shape.max() + c


MODELS = {
    "plain": (decay, "pointwise"),
    "convolved": (convolved, "autograd"),
    "normalized": (normalized, "autograd"),
    "accumulated": (lambda t, a, k, c: a - torch.exp(-k * t).cumsum(0) * c, "autograd"),
    "shifted": (lambda t, a, k, c: 0.9 * decay(t, a, k, c) + 0.1 * decay(t, a, k, c).roll(1, 0), "autograd"),
    "x from its own minimum": (lambda t, a, k, c: decay(t - t.min(), a, k, c), "autograd"),
    "closes over a curve": (lambda t, a, k, c: decay(t, a, k, c) + TEMPLATE, "autograd"),
    "branches": (lambda t, a, k, c: decay(t, a, k if k > 0 else -k, c), "autograd"),
    "leaves the graph": (lambda t, a, k, c: decay(t, math.exp(math.log(a)), k, c), "central"),
    "numpy": (numpy_decay, "pointwise"),
    "numpy, opaque": (lambda t, a, k, c: numpy_decay(np.asarray(t), a, k, c), "central"),
    "numpy, convolved": (lambda t, a, k, c: np.convolve(a * np.exp(-k * t), [0.1, 0.7, 0.2], "same") + c, "autograd"),
    "numpy, centred": (lambda t, a, k, c: numpy_decay(t - t.min(), a, k, c), "autograd"),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_kind_of_model_is_recognized_and_equals_the_fit_alone(name):
    (model, jacobian), y, x = MODELS[name], decays(3), T + np.array([[0.0], [0.2], [0.5]])
    fits = torchlm.fit_batch(model, x, y, START)
    assert fits.jacobian == jacobian
    for index in range(3):
        assert_member_equals(fits, index, torchlm.fit(model, x[index], y[index], START))


def test_mixing_is_noticed_from_a_start_that_hides_it():
    def model(t, a, k, c):
        return a * torch.exp(-k * t).cumsum(0) + c

    y = 1e4 + np.exp(-T).cumsum() * np.array([[1.0], [2.0]])
    assert torchlm.fit_batch(model, T, y.astype(np.float32), [0, 1, 1e4]).jacobian == "autograd"


def test_differences_find_their_increment_for_a_narrow_peak_far_from_zero():
    x = 1e6 + np.linspace(-3, 3, 31)
    y = np.exp(-((x - 1e6 - np.array([[0.2], [-0.3]])) ** 2)) + 0.01 * np.random.default_rng(0).standard_normal((2, 31))
    exact = torchlm.fit_batch(lambda x, a, m, b: a * torch.exp(-((x - m) ** 2)) + b, x, y, [1, 1e6, 1e-14])
    fits = torchlm.fit_batch(lambda x, a, m, b: a * np.exp(-((x - m) ** 2)) + b, x, y, [1, 1e6, 1e-14])
    np.testing.assert_allclose(fits.params["m"] - 1e6, exact.params["m"] - 1e6, rtol=1e-5)
    np.testing.assert_allclose(fits.stderr["m"], exact.stderr["m"], rtol=1e-5)
