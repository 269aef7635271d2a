"""A prior is weighed against the noise, which is estimated unless `sigma` states it."""

import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import optimize, stats

import torchlm

T = np.linspace(0, 4, 12)
ROWS = np.stack([np.ones(12), T], 1)
Y = 1 + 2 * T + 0.3 * np.random.default_rng(0).standard_normal(12)
BOTH = pytest.mark.parametrize("function", [torchlm.fit, torchlm.fit_batch])


def line(t, a, b):
    return a + b * t


def decay(t, a, k):
    return a * torch.exp(-k * t)


def listed(by_name):
    return np.array([float(each) for each in by_name.values()])


def posterior(variance, mean, sd):
    covariance = np.linalg.inv(ROWS.T @ ROWS / variance + np.diag(sd**-2.0))
    return covariance @ (ROWS.T @ Y / variance + mean / sd**2), np.sqrt(np.diag(covariance))


@BOTH
@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_the_answer_is_the_posterior_at_the_noise_that_maximizes_the_evidence(function, unit):
    mean, sd = np.array([0.8, 2.1]), np.array([1.0, 0.05])

    def surprise(log):
        return -stats.multivariate_normal.logpdf(Y, ROWS @ mean, np.exp(log) * np.eye(12) + ROWS * sd**2 @ ROWS.T)

    expected, errors = posterior(np.exp(optimize.minimize_scalar(surprise, (-4, 0), tol=1e-10).x), mean, sd)
    prior = {"a": (0.8, 1), "b": (2.1, 0.05)}
    fit = function(lambda t, a, b: unit * line(t, a, b), T, unit * Y, [0, 0], prior=prior)
    assert fit.success
    assert_allclose(listed(fit.params), expected, rtol=1e-6)
    assert_allclose(listed(fit.stderr), errors, rtol=1e-5)
    again = pickle.loads(pickle.dumps(fit))
    assert_allclose(np.diag((again if function is torchlm.fit else again[()]).covariance), errors**2, rtol=1e-5)


@BOTH
def test_a_stated_sigma_is_taken_as_it_is(function):
    expected, errors = posterior(1, np.array([0, 2.1]), np.array([np.inf, 0.05]))
    for options in ({"sigma": 1}, {"absolute_sigma": True}):
        fit = function(line, T, Y, [0, 0], prior={"b": (2.1, 0.05)}, **options)
        assert_allclose(listed(fit.params), expected, rtol=1e-8)
    assert_allclose(listed(fit.stderr), errors, rtol=1e-8)


@BOTH
@pytest.mark.parametrize("options", [{}, {"loss": "huber", "f_scale": 0.3}, {"weights": "relative"}, {"sigma": abs}])
def test_a_vague_prior_changes_nothing(function, options):
    plain, vague = (function(line, T, Y, [1, 1], prior=prior, **options) for prior in (None, {"b": (0, 1e5)}))
    assert_allclose(listed(vague.params), listed(plain.params), rtol=1e-5)
    assert_allclose(listed(vague.stderr), listed(plain.stderr), rtol=1e-4)
    assert vague.dof == plain.dof


def test_intervals_cover_in_any_units():
    random = np.random.default_rng(3)
    rates = 0.5 + 0.02 * random.standard_normal(1000)
    y = 1e-3 * (np.exp(-rates[:, None] * T) + 0.03 * random.standard_normal((1000, 12)))
    fits = torchlm.fit_batch(decay, T, y, [1e-3, 1], prior={"k": (0.5, 0.02)}, compile=False)
    assert fits.success.all()
    for name, truth in (("a", 1e-3), ("k", rates)):
        covered = abs(fits.params[name] - truth) < stats.t.ppf(0.975, fits.dof) * fits.stderr[name]
        assert 0.93 < covered.mean() < 0.985


@BOTH
def test_exact_data_decide_what_they_can_and_the_prior_the_rest(function):
    fit = function(lambda t, a, b, c: (a + c) + b * t, T, 1 + 2 * T, [0, 0, 0], prior={"a": (5, 2), "b": (3, 0.5)})
    assert fit.success
    assert_allclose(listed(fit.params), [5, 2, -4], rtol=1e-4)
    assert_allclose(listed(fit.stderr), [2, 0, 2], atol=1e-3)


@BOTH
def test_with_too_few_points_to_show_the_noise_the_curve_meets_them_and_the_errors_are_infinite(function):
    fit = function(line, [2], [7], [0, 0], prior={"a": (1, 1), "b": (2, 1)})
    assert_allclose(listed(fit.params), [1.4, 2.8], rtol=1e-5)
    assert np.isinf(listed(fit.stderr)).all()


def test_many_groups_with_priors_do_not_depend_on_the_units():
    t, groups = np.tile(T[:4], 40), np.repeat(np.arange(40), 4)
    y = 1 + 2 * t + 0.3 * np.random.default_rng(0).standard_normal(160)
    fits = [torchlm.fit(line, t, u * y, [0, 0], groups=groups, prior={"b": (2 * u, 0.1 * u)}) for u in (1, 1e4)]
    assert_allclose(fits[1].params["b"], 1e4 * fits[0].params["b"], rtol=1e-7)
    centred, variance = T[:4] - T[:4].mean(), fits[0].chi_square / fits[0].dof
    assert_allclose(fits[0].stderr["b"], (centred @ centred / variance + 100) ** -0.5, rtol=1e-3)


@BOTH
@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_gradients_pass_through_the_estimated_noise(function, loss):
    def rate(shift):
        y = torch.tensor(np.exp(-0.5 * T) + (Y - 1 - 2 * T) / 5) + shift * torch.tensor(np.cos(7 * T))
        return function(decay, T, y, [1, 0.5], prior={"k": (0.6, 0.05 + shift)}, loss=loss, f_scale=0.1).params["k"]

    (gradient,) = torch.autograd.grad(rate(leaf := torch.zeros((), dtype=torch.float64, requires_grad=True)), leaf)
    assert gradient.item() == pytest.approx((rate(1e-4) - rate(-1e-4)).item() / 2e-4, rel=1e-3)
