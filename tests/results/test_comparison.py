"""Tests between fits, against textbook answers."""

import math
import pickle

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import torchlm
from tests.support.curves import decay
from tests.support.lines import X, Y, line, parabola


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
