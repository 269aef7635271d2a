"""Parameters that the data do not determine get infinite errors, and leave the others theirs."""

import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchlm
from tests.support.curves import both_libraries, decay, errors, noisy_decay, values


@both_libraries
def test_redundant_parameters_are_named_and_the_others_keep_their_errors(lib):
    t, y = noisy_decay()
    fit = torchlm.fit(lambda x, a, b, c, d: a * lib.exp(b * x + c) + d, t, y, [1, -1, 0.5, 0])
    reduced = torchlm.fit(lambda x, a, b, d: a * lib.exp(b * x) + d, t, y, [1, -1, 0])
    assert fit.success
    assert_allclose(fit.predict(t, "confidence"), reduced.predict(t, "confidence"), rtol=1e-6)
    assert_allclose(errors(fit), [math.inf, reduced.stderr["b"], math.inf, reduced.stderr["d"]], rtol=1e-6)
    assert "a and c are undetermined" in str(fit)


def test_redundant_parameters_far_from_their_start_are_no_runaway():
    t, y = noisy_decay()
    fit = torchlm.fit(lambda x, a, b, rate: a * b * torch.exp(-rate * x), t, 1e9 * y, [1, 1, 0.7])
    assert fit.success
    assert fit.params["rate"] == pytest.approx(0.7, abs=0.03)


@both_libraries
def test_an_unused_parameter_stays_put(lib):
    t, y = noisy_decay()
    fit = torchlm.fit(lambda t, dose, spare, rate: dose * lib.exp(-rate * t), t, y, [1, 7, 1])
    plain = torchlm.fit(decay(lib), t, y, [1, 1])
    assert fit.success
    assert fit.params["spare"] == 7
    assert_allclose(errors(fit), [plain.stderr["dose"], math.inf, plain.stderr["rate"]], rtol=1e-7)
    assert "spare has no effect" in str(fit)


@both_libraries
def test_a_parameter_at_its_bound_leaves_the_others_their_errors(lib):
    t, y = noisy_decay()
    fit = torchlm.fit(decay(lib), t, y, [1, 0.1], bounds={"rate": (0, 0.6)})
    column = np.exp(-0.6 * t)
    assert fit.success
    assert_allclose(values(fit), [column @ y / (column @ column), 0.6], rtol=1e-9)
    assert 0.01 < fit.stderr["dose"] < 0.2
    assert fit.confidence_intervals()["rate"][1] == 0.6
    assert "rate is at its upper bound" in str(fit)


@both_libraries
def test_no_degrees_of_freedom(lib):
    def model(x, a, b):
        return lib.exp(a * x + b)

    fit = torchlm.fit(model, [0, 1], [2, 6], [1, 1])
    assert fit.success
    assert_allclose(values(fit), np.log([3, 2]), rtol=1e-10)
    assert errors(fit).tolist() == [math.inf] * 2
    assert "no degrees of freedom" in str(fit)
    assert fit.confidence_intervals(method="profile")["a"] == (-math.inf, math.inf)
    known = torchlm.fit(model, [0, 1], [2, 6], [1, 1], sigma=0.1, absolute_sigma=True)
    assert known.stderr["b"] == pytest.approx(0.1 / 2)


@both_libraries
@pytest.mark.parametrize("level", [0.0, 5.0])
def test_constant_data_do_not_determine_a_rate(lib, level):
    t = np.linspace(0, 4, 20)
    fixed = {} if level else {"c": 0}
    fit = torchlm.fit(lambda t, a, b, c: a * lib.exp(-b * t) + c, t, level + 0 * t, [1, 1, 4], fixed=fixed)
    assert_allclose(fit.predict(), level, atol=1e-9)
    assert math.inf in fit.stderr.values()
