"""Derived values, tests between fits, the bootstrap and the notes on residuals, against textbook answers."""

import math
import pickle

import numpy as np
import pytest
import scipy.stats
import torch
from numpy.testing import assert_allclose

import torchlm
from tests.support.curves import CONCENTRATION, HOURS, both_libraries, decay, noisy_decay
from torchlm import models

X = np.linspace(0, 1, 12)
Y = 1 + 2 * X + 0.1 * np.random.default_rng(1).normal(size=12)


def line(x, a, b):
    return a + b * x


def parabola(x, a, b, c):
    return a + b * x + c * x**2


def notes(fit):
    return " ".join(fit.notes)


@both_libraries
def test_the_half_life_and_the_area_of_a_decay(lib):
    fit = torchlm.fit(decay(lib), HOURS, CONCENTRATION, [10, 0.5])
    for function in (lambda rate: math.log(2) / rate, lambda rate: 1 / math.log2(math.exp(rate))):
        assert_allclose(fit.derive(function), [2.864598, 0.096407], atol=1e-6)
    assert_allclose(fit.derive(lambda rate, dose: dose / rate), [83.65217, 2.14223], atol=1e-5)
    curve, low, _ = fit.predict(HOURS, "confidence")
    value, error = fit.derive(lambda dose, rate: dose * np.exp(-rate * HOURS))
    assert_allclose([value, value - scipy.stats.t.ppf(0.975, 7) * error], [curve, low], rtol=1e-7)


def test_a_combination_that_the_data_fix_has_an_error_although_its_parts_have_none():
    fit = torchlm.fit(lambda x, a, b, c: a + b * c * x, X, Y, [1, 1, 1])
    slope = scipy.stats.linregress(X, Y)
    assert_allclose(fit.derive(lambda b, c: b * c), [slope.slope, slope.stderr], rtol=1e-6)
    assert fit.derive(lambda b, c: b + 2 * c)[1] == math.inf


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


def autoregressive(count, correlation):
    covariance = correlation ** abs(np.arange(count)[:, None] - np.arange(count))
    return np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=count), covariance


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


def test_the_f_test_of_one_more_term_is_the_square_of_its_t_test():
    small, large = torchlm.fit(line, X, Y, [1, 1]), torchlm.fit(parabola, X, Y, [1, 1, 1])
    coefficients, covariance = np.polyfit(X, Y, 2, cov=True)
    t = coefficients[0] / math.sqrt(covariance[0, 0])
    for first, second in ((small, large), (large, small)):
        found = pickle.loads(pickle.dumps(torchlm.compare(first, second)))
        assert_allclose([found.statistic, found.p_value], [t * t, 2 * scipy.stats.t.sf(abs(t), 9)], rtol=1e-7)
        assert (found.test, found.dof, found.delta_aic) == ("F", (1, 9), second.aic - first.aic)
    assert "F(1, 9) = " in str(found)


def test_known_noise_gets_the_likelihood_ratio():
    counts = np.random.default_rng(0).poisson(np.repeat([10, 14], 6))
    flat = torchlm.fit(line, X > 0.5, counts, [9], fixed={"b": 0}, loss="poisson")
    found = torchlm.compare(flat, torchlm.fit(line, X > 0.5, counts, [9, 1], loss="poisson"))
    expected = scipy.stats.power_divergence(counts.reshape(2, 6).sum(1), lambda_="log-likelihood")
    assert found.test == "likelihood ratio"
    assert_allclose([found.statistic, found.p_value], expected, rtol=1e-7)


def test_fits_that_are_not_nested_get_the_criteria_alone_or_a_warning():
    straight, curved = torchlm.fit(line, X, Y, [1, 1]), torchlm.fit(decay(), X, Y, [1, -1])
    found = torchlm.compare(straight, curved)
    assert math.isnan(found.p_value) and found.delta_aic == pytest.approx(12 * math.log(curved.cost / straight.cost))
    other = torchlm.fit(lambda x, a, b, c: x**2 * (a + b * x + c * x**2), X, Y, [1, 1, 1])
    with pytest.warns(UserWarning, match="higher cost"):
        assert math.isnan(torchlm.compare(straight, other).p_value)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y": Y + 0.01}, "different data"),
        ({"x": X[1:], "y": Y[1:]}, r"different data \(12 points and 11\)"),
        ({"sigma": 1 + X}, "sigma or weights"),
        ({"absolute_sigma": True}, "absolute_sigma"),
        ({"loss": "huber"}, "losses"),
        ({"loss": "poisson"}, "losses"),
        ({"prior": {"c": (0, 1)}}, "priors"),
    ],
)
def test_fits_of_different_problems_are_not_compared(change, words):
    with pytest.raises(ValueError, match=words):
        torchlm.compare(torchlm.fit(line, X, Y, [1, 1]), torchlm.fit(parabola, **{"x": X, "y": Y} | change, p0=[1] * 3))


def widths_apart(fit, expected, **options):
    """The greatest distance of a bootstrap's end from the expected one, as a share of the interval."""
    found = fit.confidence_intervals(method="bootstrap", **options)
    assert list(found) == list(expected)
    ends = [np.array([found[name], expected[name]], dtype=float) for name in expected]
    return max((abs(ours - theirs) / (theirs[1] - theirs[0] + 1e-300)).max() for ours, theirs in ends)


GAPPY = np.where(np.arange(12) == 3, np.nan, Y)
LINEAR = {
    "plain": (line, X, Y, [1, 1], {}),
    "few points": (line, X[:5], Y[:5], [1, 1], {}),
    "numpy": (lambda x, a, b: np.polyval([b, a], x), X, Y, [1, 1], {"sigma": 1 + 3 * X}),
    "known noise": (line, X, Y, [1, 1], {"sigma": 0.5, "absolute_sigma": True}),
    "gaps and fixed": (parabola, X, GAPPY, [1, 1], {"nan_policy": "omit", "fixed": {"c": 0.1}}),
    "prior": (line, X, Y, [1, 1], {"sigma": 0.1, "absolute_sigma": True, "prior": {"b": (2.2, 0.05)}}),
    "correlated": (line, X, Y, [1, 1], {"sigma": autoregressive(12, 0.7)[1]}),
    "complex": (lambda x, a, b: a + 1j * b * x, X, Y[::-1] + 1j * Y, [1, 1], {}),
    "counts": (line, X, np.round(200 * Y), [200, 400], {"loss": "poisson"}),
    "robust": (line, *noisy_decay(60), [1, 1], {"loss": "soft_l1", "f_scale": 1}),
    "array": (lambda x, c: c[0] + c[1] * x, X, Y, {"c": [1, 1]}, {}),
    "tied": (parabola, X, Y, [1, 1], {"tied": {"c": lambda b: b / 10}}),
    "two outputs": (lambda x, a, b: torch.stack([a + 0 * x, b * x]), X, np.stack([Y - 2 * X, Y - 1]), [1, 1], {}),
}


@pytest.mark.parametrize("case", LINEAR)
def test_the_bootstrap_of_a_linear_model_gives_the_exact_interval(case):
    *arguments, options = LINEAR[case]
    fit = torchlm.fit(*arguments, **options)
    assert widths_apart(fit, fit.confidence_intervals(0.9), level=0.9, samples=1500) < 0.07


def test_the_bootstrap_follows_a_skewed_parameter_and_its_bounds():
    """With b = exp(β) the exact interval is the image of β's."""
    y = 0.15 * X + Y - 2 * X
    fit, exact = torchlm.fit(lambda x, a, b: a + b.log() * x * 0.1, X, y, [1, 1]), torchlm.fit(line, X / 10, y, [1, 1])
    found = fit.confidence_intervals(method="bootstrap", names="b")
    assert list(found) == ["b"]
    assert_allclose(np.log(found["b"]), exact.confidence_intervals()["b"], atol=0.2 * exact.stderr["b"])
    bounded = torchlm.fit(line, X, Y, [1, 2], bounds={"b": (1.95, None)})
    assert bounded.confidence_intervals(method="bootstrap")["b"][0] == 1.95


def test_the_bootstrap_is_seeded_and_leaves_the_global_generators_alone():
    fit, states = torchlm.fit(line, X, Y, [1, 1]), (torch.get_rng_state(), np.random.get_state()[1].copy())
    first, again, other = (fit.confidence_intervals(method="bootstrap", samples=50, seed=s) for s in (0, 0, 1))
    assert first == again != other
    assert torch.get_rng_state().equal(states[0]) and (np.random.get_state()[1] == states[1]).all()


def test_an_undetermined_parameter_has_no_bootstrap_interval():
    fit = torchlm.fit(lambda x, a, b, spare: line(x, a, b), X, Y, [1, 1, 1])
    assert fit.confidence_intervals(method="bootstrap", samples=50)["spare"] == (-math.inf, math.inf)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"names": ["bb"]}, "did you mean 'b'"),
        ({"method": "bootstrap", "samples": 10}, "at least 40"),
        ({"method": "bootstrap", "seed": -1}, "seed"),
        ({"method": "bootstrap", "level": 95}, "probability"),
    ],
)
def test_a_wrong_request_for_intervals_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        torchlm.fit(line, X, Y, [1, 1]).confidence_intervals(**options)


def test_a_band_of_counts_starts_at_zero():
    counts = [1, 0, 0, 1, 0, 2, 0, 0, 0]
    fit = torchlm.fit(models.constant, np.arange(9), counts, loss="poisson")
    mean, low, high = fit.predict([3], "prediction")
    assert_allclose([mean, low, high], [[4 / 9], [0], [4 / 9 + 1.959964 * math.sqrt(4 / 9 + 4 / 81)]], rtol=1e-6)
