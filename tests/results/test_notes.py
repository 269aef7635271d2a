"""The p-value and the notes on residuals."""

import math

import numpy as np
import pytest
import scipy.stats

import torchlm
from tests.support.curves import decay, noisy_decay
from tests.support.lines import X, Y, autoregressive, line
from torchlm import models


def notes(fit):
    return " ".join(fit.notes)


def test_the_p_value_is_the_tail_of_chi_square_where_the_noise_is_known():
    fit = torchlm.fit(line, X, Y, [1, 1], sigma=0.06, absolute_sigma=True)
    chi_square = np.polyfit(X, Y, 1, full=True)[1][0] / 0.06**2
    assert fit.p_value == pytest.approx(scipy.stats.chi2.sf(chi_square, 10)) and not fit.notes
    assert f"p = {fit.p_value:.2g}" in str(fit)
    for options in ({}, {"sigma": 0.06}, {"sigma": 0.06, "absolute_sigma": True, "loss": "huber"}):
        assert math.isnan(torchlm.fit(line, X, Y, [1, 1], **options).p_value)


@pytest.mark.parametrize(("sigma", "words"), [(0.01, "too large for the stated noise"), (1, "sigma is too large")])
def test_noise_that_the_residuals_contradict_is_noted(sigma, words):
    assert words in notes(torchlm.fit(line, X, Y, [1, 1], sigma=sigma, absolute_sigma=True))
    assert not torchlm.fit(line, X, Y, [1, 1], sigma=sigma).notes


@pytest.mark.parametrize("mean", [0.1, 1.5, 300])
def test_counts_are_judged_by_their_own_distribution(mean):
    """At a mean of 1.5 the deviance is 1.16 a point, and χ² would reject every such fit."""
    x, random = np.linspace(0, 1, 5000), np.random.default_rng(0)
    counts = random.poisson(mean * np.exp(-x / 2))
    fit = torchlm.fit(decay(), x, counts, [mean, 0.5], loss="poisson")
    assert 0.01 < fit.p_value < 0.99 and not fit.notes
    assert "too large for Poisson counts" in notes(torchlm.fit(decay(), x, 3 * counts, [mean, 0.5], loss="poisson"))


def test_correlated_noise_is_noted_with_its_effect_until_it_is_stated():
    x, (noise, covariance) = np.linspace(0, 1, 600), autoregressive(600, 0.9)
    plain, right = (torchlm.fit(line, x, x + noise, [1, 1], sigma=sigma) for sigma in (None, covariance))
    factor = float(notes(plain).split("about ")[1].split()[0])
    assert "residuals are correlated" in notes(plain) and not right.notes
    assert factor == pytest.approx(right.stderr["b"] / plain.stderr["b"], rel=0.25)
    order = np.random.default_rng(0).permutation(600)
    for shuffled in (x[order], (x + noise)[order]), (x[order], x[order] + noise):
        assert "residuals are correlated" in notes(torchlm.fit(line, *shuffled, [1, 1]))


def test_independent_noise_and_exact_data_get_no_note():
    for seed, noise in enumerate([0.1] * 20 + [0]):
        assert not torchlm.fit(decay(), *noisy_decay(60, noise, seed), [4, 1]).notes


@pytest.mark.parametrize("start", [1.7e9, 1e6])
def test_a_polynomial_far_from_the_origin_is_told_to_centre_x(start):
    t = np.arange(60.0)
    fit = torchlm.fit(models.polynomial(2), start + t, 3 + 0.1 * t + np.cos(37 * t**2))
    assert f"centre it: fit against x − {start + 29.5:.10g}" in notes(fit) and "fix one" not in notes(fit)


def test_centring_is_not_offered_where_it_would_not_help():
    fit = torchlm.fit(lambda x, a, b, c: a + b + c * x, 2011 + X, Y, [1, 1, 1])
    assert "fix one of them" in notes(fit) and "centre" not in notes(fit)
