"""Orthogonal distance regression: `sigma_x=`. The references give SciPy each true x as one more unknown."""

import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchlm
from tests.support.curves import opaque
from tests.support.packed import assert_agrees, flat, reference
from torchlm import models


def peak(x, a, center, width):
    return a * torch.exp(-0.5 * ((x - center) / width) ** 2)


def peak_in_numpy(x, a, center, width):
    return a * np.exp(-0.5 * ((np.asarray(x) - center) / width) ** 2)


def noisy_peak(count=30, seed=0):
    random, x = np.random.default_rng(seed), np.linspace(-3, 3, count)
    return x + 0.1 * random.normal(size=count), peak_in_numpy(x, 2, 0.3, 1) + 0.05 * random.normal(size=count)


def with_true_x(model, x, y, sigma_x, sigma, start, **options):
    count = len(start)

    def residuals(p):
        errors = np.ravel((model(x + sigma_x * p[count:].reshape(x.shape), *p[:count]) - y) / sigma)
        return np.r_[errors.view(float), p[count:]]

    return reference(residuals, np.r_[start, np.zeros(x.size)], **options)


@pytest.mark.parametrize("p0", [None, [5, 0]])
def test_the_line_of_pearson_and_york(p0):
    x, y = [0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4], [5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5]
    sigma_x = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5
    weights = [1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]
    fit = torchlm.fit(models.line, x, y, p0, weights=weights, sigma_x=sigma_x, absolute_sigma=True)
    assert fit.success and fit.dof == 8
    assert_allclose(flat(fit.params), [5.47991, -0.4805334], rtol=1e-6)
    assert_allclose(flat(fit.stderr), [0.294971, 0.057985], rtol=1e-5)
    assert fit.chi_square == pytest.approx(11.86635, abs=1e-5)


@pytest.mark.parametrize("p0", [None, [1, 0, 2]])
@pytest.mark.parametrize("model", [peak, opaque(peak_in_numpy)])
def test_a_curved_model_with_some_exact_points(model, p0):
    (x, y), sigma_x = noisy_peak(), np.tile([0.1, 0.2, 0], 10)
    fit = torchlm.fit(model, x, y, p0, sigma=0.05, sigma_x=sigma_x)
    assert_agrees(fit, expected := with_true_x(peak_in_numpy, x, y, sigma_x, 0.05, [2, 0.3, 1]))
    assert (fit.residuals**2).sum() == pytest.approx(expected.chi_square, rel=1e-9)


def test_predictors_in_a_tuple_a_dict_or_an_array():
    def model(x, a, b):
        return a * x[0] * x[1] + b * x[1] ** 2

    random = np.random.default_rng(0)
    x = random.uniform(1, 3, (2, 20))
    y = model(x, 2, -1) + 0.3 * random.normal(size=20)
    both = with_true_x(model, x, y, np.c_[[0.1, 0.05]], 0.2, [2, -1])
    assert_agrees(torchlm.fit(model, x, y, [1, 1], sigma=0.2, sigma_x=[0.1, 0.05]), both)
    assert_agrees(torchlm.fit(model, tuple(x), y, [1, 1], sigma=0.2, sigma_x=(0.1, np.full(20, 0.05))), both)
    assert_agrees(torchlm.fit(lambda x, a, b: model(x.T, a, b), x.T, y, [1, 1], sigma=0.2, sigma_x=[0.1, 0.05]), both)
    named = torchlm.fit(model, dict(enumerate(x)), y, [1, 1], sigma=0.2, sigma_x={1: 0.05})
    assert_agrees(named, with_true_x(model, x, y, np.c_[[0, 0.05]], 0.2, [2, -1]))


def test_complex_data():
    def model(w, r, tau):
        return r / (1 + 1j * w * tau)

    random, w = np.random.default_rng(0), np.linspace(0.3, 4, 20)
    y = model(w + 0.05 * random.normal(size=20), 2, 1) + 0.02 * random.normal(size=40).view(complex)
    fit = torchlm.fit(model, w, y, [1, 2], sigma=0.02, sigma_x=0.05)
    expected = with_true_x(model, w, y, 0.05, 0.02, [2, 1])
    assert fit.success and fit.chi_square == pytest.approx(expected.chi_square, rel=1e-9)
    assert_allclose(flat(fit.params), expected.x[:2], rtol=1e-6)
    assert_allclose(flat(fit.stderr), expected.errors[:2], rtol=1e-2)


def test_groups_ties_and_a_profile():
    (x, y), index = noisy_peak(40), np.arange(40) % 2
    options = {"sigma": 0.05, "sigma_x": 0.1, "absolute_sigma": True, "groups": index, "shared": ["center"]}
    options["tied"] = {"width": lambda a: a / 2}
    fit = torchlm.fit(peak, x, y, **options)

    def packed(x, first, second, center):
        return peak_in_numpy(x, a := np.where(index, second, first), center, a / 2)

    assert_agrees(fit, with_true_x(packed, x, y, 0.1, 0.05, [2, 2, 0.3], absolute=True), ["a", "center"])
    for end in fit.confidence_intervals(method="profile", names=["center"])["center"]:
        held = torchlm.fit(peak, x, y, {"a": 2}, fixed={"center": end}, **options)
        assert held.chi_square - fit.chi_square == pytest.approx(1.959964**2, rel=1e-4)


def test_a_robust_loss_sees_the_distance():
    x = np.linspace(0, 5, 21)
    y = 1 + 2 * x + 0.1 * np.sin(9 * x) + 8 * (x == 4)
    fit = torchlm.fit(models.line, x, y, [0, 1], sigma=0.1, sigma_x=0.1, loss="cauchy")
    expected = reference(lambda p: (p[0] + p[1] * x - y) / (0.1 * math.hypot(1, p[1])), [1, 2], loss="cauchy")
    assert_allclose(flat(fit.params), expected.x, rtol=1e-6)


def test_a_point_at_the_end_of_the_domain_and_a_large_offset():
    x = np.linspace(0, 4, 15)
    y = 2 * np.sqrt(x) + 0.1 * np.cos(7 * x)
    fit = torchlm.fit(lambda x, a: a * torch.sqrt(x), x, y, [1], sigma=0.1, sigma_x=0.05)
    expected = reference(lambda p: np.r_[(p[0] * p[1:] - y) / 0.1, (p[1:] ** 2 - x) / 0.05], np.r_[2, np.sqrt(x)])
    assert_agrees(fit, expected, rtol=1e-4)
    x, y = noisy_peak()
    far = torchlm.fit(lambda t, *p: peak(t - 1.7e9, *p), x + 1.7e9, y, [1, 0, 2], sigma=0.05, sigma_x=0.1)
    assert_agrees(far, with_true_x(peak_in_numpy, x, y, 0.1, 0.05, [2, 0.3, 1]), rtol=1e-3)


def test_gradients_flow_to_x_y_and_sigma_x():
    def values(x, y, sigma_x):
        return torch.stack(list(torchlm.fit(peak, x, y, [2, 0.3, 1], sigma=0.05, sigma_x=sigma_x).params.values()))

    inputs = [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in (*noisy_peak(12), 0.1)]
    assert torch.autograd.gradcheck(values, inputs, eps=1e-5, atol=1e-4, fast_mode=True)
    plain = torchlm.fit(peak, *noisy_peak(12), [2, 0.3, 1], sigma=0.05, sigma_x=0.1)
    assert_allclose(plain.sensitivity()[1], torch.autograd.grad(values(*inputs)[1], inputs[1])[0], atol=1e-8)


def test_missing_points_and_zeros():
    x, y = noisy_peak()
    fit = torchlm.fit(peak, x, y, [1, 0, 2], sigma_x=np.r_[np.nan, np.full(29, 2)], nan_policy="omit")
    assert_agrees(fit, with_true_x(peak_in_numpy, x[1:], y[1:], 2, 1, [2, 0.3, 1]))
    assert torchlm.fit(peak, x, y, [1, 0, 2], sigma_x=0).params == torchlm.fit(peak, x, y, [1, 0, 2]).params


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sigma_x": -1}, "sigma_x is negative"),
        ({"sigma_x": [1, 2]}, r"sigma_x has shape \(2,\)"),
        ({"sigma_x": [1, 1, math.nan, 1]}, "sigma_x is NaN at index 2"),
        ({"sigma_x": math.inf}, "sigma_x is inf"),
        ({"sigma_x": {"x": 1}}, "if, and only if, x has names"),
        ({"sigma": np.eye(4)}, "independent points"),
        ({"model": lambda x, a, b: a + b * (x - x.mean())}, "mixes points"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"model": models.line, "x": range(4), "y": [1, 2, 4, 5], "p0": [0, 0], "sigma_x": 0.1}
    with pytest.raises((ValueError, TypeError), match=message):
        torchlm.fit(**(arguments | change))
