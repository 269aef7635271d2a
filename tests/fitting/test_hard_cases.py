"""What goes wrong for users of other least-squares libraries."""

import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchlm
from tests.support.curves import both_libraries, decay, errors, noisy_decay, values
from torchlm import Status


@pytest.mark.parametrize("jacobian", ["auto", "central"])
@pytest.mark.parametrize("start", [1e-9, 1e-30, -1e-300, 0.0, 1e12])
def test_the_size_of_the_start_does_not_matter(start, jacobian):
    result = torchlm.least_squares(lambda x: x - 3, start, jacobian=jacobian)
    assert result.success
    assert_allclose(result.x, [3], rtol=1e-12)


@pytest.mark.parametrize("jacobian", ["auto", "central"])
@pytest.mark.parametrize("start", [-0.5, 5])
def test_a_start_on_a_bound(start, jacobian):
    x = np.arange(10.0)
    result = torchlm.least_squares(lambda a, x: -a * x - x, start, bounds=(-0.5, 5), args=(x,), jacobian=jacobian)
    assert (result.x[0], result.success, result.active_mask[0], result.optimality) == (-0.5, True, -1, 0)


@pytest.mark.parametrize("array", [np.asarray, torch.from_numpy])
def test_mixed_dtypes(array):
    x, y = np.arange(100, dtype=np.float32), 2 * np.arange(100, dtype=np.int32)
    fit = torchlm.fit(lambda x, a, b: a + b * x, array(x), array(y), (3, 5))
    assert fit.success
    assert_allclose(values(fit), [0, 2], atol=1e-12)


@both_libraries
@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("what", ["x", "y", "parameter"])
def test_units_change_nothing(lib, what, unit):
    def model(t, dose, rate, floor):
        return dose * lib.exp(-rate * t) + floor / (unit if what == "parameter" else 1)

    t, y = noisy_decay()
    plain = torchlm.fit(lambda t, a, b, c: a * lib.exp(-b * t) + c, t, y, [1, 1, 1])
    scales = np.array({"x": [1, 1 / unit, 1], "y": [unit, 1, unit], "parameter": [1, 1, unit]}[what])
    fit = torchlm.fit(model, t * (unit if what == "x" else 1), y * (unit if what == "y" else 1), scales)
    assert fit.success
    assert_allclose(values(fit) / scales, values(plain), rtol=1e-7)
    assert_allclose(errors(fit) / scales, errors(plain), rtol=1e-6)


@both_libraries
def test_a_narrow_peak_far_from_the_origin(lib):
    x = 1e9 + np.linspace(-5, 5, 101)
    y = 2 * np.exp(-((x - 1e9 - 0.3) ** 2)) + 0.01 * np.random.default_rng(0).normal(size=101)
    near, far = (
        torchlm.fit(lambda x, a, m, s: a * lib.exp(-(((x - m) / s) ** 2)), x - shift, y, [1, 1e9 - shift, 1.5])
        for shift in (1e9, 0)
    )
    assert far.success
    assert_allclose(values(far) - [0, 1e9, 0], values(near), atol=1e-5)
    assert_allclose(errors(far), errors(near), rtol=1e-4)


@both_libraries
def test_a_trial_outside_the_domain_is_rejected(lib):
    result = torchlm.least_squares(lambda p: lib.log(p) - math.log(0.01), 1.0, damping="nielsen")
    assert result.nfev > result.nit + 1
    assert_allclose(result.x, [0.01], rtol=1e-10)
    assert_allclose(torchlm.least_squares(lambda p: lib.log(p) - math.log(0.01), 1.0).x, [0.01], rtol=1e-10)


@both_libraries
def test_a_start_outside_the_domain_is_an_error(lib):
    with pytest.raises(ValueError, match="the start gives NaN"):
        torchlm.least_squares(lambda p: lib.log(p) - math.log(0.01), -1.0)
    with pytest.raises(ValueError, match="the start gives NaN"):
        torchlm.fit(lambda x, a: lib.log(a * x), [1, 2, 3], [1, 2, 3], [-1])


def test_a_derivative_that_autograd_loses_at_one_point():
    x = np.linspace(0, 4, 20)
    fit = torchlm.fit(
        lambda x, top, k, n: top * (x / k) ** n / (1 + (x / k) ** n),
        x,
        3 / (1 + 1.5 / (x + 1e-300) ** 0.5),
        [1, 1, 0.7],
    )
    assert_allclose(values(fit), [3, 2.25, 0.5], rtol=1e-9)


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
@pytest.mark.parametrize("level", [0.0, 5.0])
def test_constant_data_do_not_determine_a_rate(lib, level):
    t = np.linspace(0, 4, 20)
    fixed = {} if level else {"c": 0}
    fit = torchlm.fit(lambda t, a, b, c: a * lib.exp(-b * t) + c, t, level + 0 * t, [1, 1, 4], fixed=fixed)
    assert_allclose(fit.predict(), level, atol=1e-9)
    assert math.inf in fit.stderr.values()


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
