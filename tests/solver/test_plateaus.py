"""Plateaus, runaways and spent budgets are no success."""

import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchlm
from tests.support.curves import both_libraries, decay, errors, noisy_decay, values
from torchlm import Status


@both_libraries
@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("start", [None, [1, 1, 1], [800, 1, 278], [800, 5, 1e5], [800, 0, 1e4]])
def test_a_plateau_is_never_reported_as_a_clean_fit(lib, start, noise):
    x = np.linspace(0, 4, 50)
    y = 823.5 - 5.3 * np.exp(-8.2 * x) + noise * np.random.default_rng(0).normal(size=50)
    fit = torchlm.fit(lambda x, a, b, c: a - b * lib.exp(-c * x), x, y, start, max_iter=None if start is None else 800)
    assert fit.success or start is not None
    if fit.success:
        assert_allclose(values(fit), [823.5, 5.3, 8.2], rtol=1e-8 + noise)
    else:
        assert "FAILED" in str(fit)


@both_libraries
def test_a_parameter_whose_best_value_is_infinite(lib):
    x = np.arange(1.0, 11)
    y = 5 + np.where(x == 1, 0.3, 0.01 * (-1) ** x)

    def rise(x, top, rate):
        return top * (1 - lib.exp(-rate * x))

    fit = torchlm.fit(rise, x, y, [5, 1])
    assert (fit.status, fit.success, fit.stderr["rate"]) == (Status.UNDETERMINED, False, math.inf)
    assert "plateau" in fit.message
    assert "rate" in fit.message
    assert not torchlm.least_squares(lambda p, x, y: rise(x, *p) - y, [5, 1], args=(x, y)).success
    with pytest.warns(UserWarning, match="plateau.*torchlm.fit"):
        assert torchlm.curve_fit(rise, x, y, [5, 1])[1][1, 1] == math.inf


@pytest.mark.parametrize("jacobian", ["auto", "central"])
def test_parameters_that_run_off_together_are_no_success(jacobian):
    x = np.linspace(1, 10, 20)
    fit = torchlm.fit(
        lambda x, v, k: v * x / (k + x), x, 2 * x + 0.01 * x * x, [10, 5], jacobian=jacobian, bounds=(0, None)
    )
    assert not fit.success


@both_libraries
def test_a_peak_that_starts_outside_the_data_is_found_or_fails(lib):
    x = np.linspace(0, 10, 50)
    y = 1 + 3 * np.exp(-((x - 5) ** 2))
    fit = torchlm.fit(lambda x, a, m, s, c: a * lib.exp(-(((x - m) / s) ** 2)) + c, x, y, [1, 500, 1, 0], max_iter=300)
    assert not fit.success or fit.cost < 1e-20


@both_libraries
def test_a_parameter_that_is_truly_zero_is_no_plateau(lib):
    x = np.linspace(-1, 1, 21)
    fit = torchlm.fit(lambda x, a, b: a * lib.exp(b * x), x, 2 + x * x, [1, 1])
    assert fit.success
    assert abs(fit.params["b"]) < 1e-8
    assert np.isfinite(errors(fit)).all()
    assert not fit.notes


@both_libraries
def test_a_minimum_where_a_derivative_vanishes(lib):
    t, y = noisy_decay()
    fit = torchlm.fit(lambda t, a, b, root: a * lib.exp(-b * t) + root**2, t, y - 0.3, [1, 1, 1])
    assert fit.success
    assert_allclose(values(fit), [*values(torchlm.fit(decay(), t, y - 0.3, [1, 1])), 0], atol=1e-6)
    assert torchlm.least_squares(lambda x: lib.square(x) + 2, 1.0).success


def test_a_cost_that_falls_for_ever_ends_the_run():
    fit = torchlm.fit(decay(), np.arange(5), np.zeros(5), [1, 1], loss="poisson")
    assert fit.cost < 1e-200
    assert fit.nfev < 3000


def test_a_spent_budget_is_no_success():
    t, y = noisy_decay()
    for budget in ({"max_iter": 2}, {"max_nfev": 3}, {"max_nfev": 1}):
        fit = torchlm.fit(decay(), t, y, [100, 9], **budget)
        assert (fit.status, fit.success) == (Status.UNFINISHED, False)
        assert next(iter(budget)) in fit.message
        assert fit.nfev <= budget.get("max_nfev", math.inf)
        assert "FAILED" in str(fit)


@pytest.mark.parametrize(("dtype", "height"), [(torch.float32, 1e-42), (torch.float64, 1e-320)])
def test_an_amplitude_that_has_all_but_reached_zero_hides_its_peak(dtype, height):
    x = torch.linspace(-3, 3, 40, dtype=dtype)
    y = 1 - torch.exp(-x * x)  # A dip, which no peak of positive height at its centre can improve on.
    p = torch.tensor([height, 0.1, float(y.mean())], dtype=dtype, requires_grad=True)
    bounds = p.new_tensor([0, -0.2, 0]), p.new_tensor([5, 0.2, 5])
    result = torchlm.LevenbergMarquardt([p], bounds=bounds).minimize(
        lambda: p[0] * torch.exp(-((x - p[1]) ** 2)) + p[2] - y
    )
    assert result.status == torchlm.Status.UNDETERMINED
