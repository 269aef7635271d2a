"""Derived values and bands, against textbook answers."""

import math

import numpy as np
import scipy.stats
from numpy.testing import assert_allclose

import torchlm
from tests.support.curves import CONCENTRATION, HOURS, both_libraries, decay
from tests.support.lines import X, Y
from torchlm import models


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


def test_a_band_of_counts_starts_at_zero():
    counts = [1, 0, 0, 1, 0, 2, 0, 0, 0]
    fit = torchlm.fit(models.constant, np.arange(9), counts, loss="poisson")
    mean, low, high = fit.predict([3], "prediction")
    assert_allclose([mean, low, high], [[4 / 9], [0], [4 / 9 + 1.959964 * math.sqrt(4 / 9 + 4 / 81)]], rtol=1e-6)
