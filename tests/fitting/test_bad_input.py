import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import torchlm
from tests.support.curves import both_libraries, decay, errors, noisy_decay, values

T, Y = noisy_decay(6)


def with_entry(array, index, value):
    array = np.array(array, dtype=float)
    array[index] = value
    return array


@both_libraries
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": T[:5]}, "x has length 5 but y has length 6"),
        ({"x": T[:1]}, "x has length 1 but y has length 6"),
        ({"x": T[:, None]}, r"shape \(6, 1\), but y has shape \(6,\).*broadcast"),
        ({"y": Y[:, None]}, r"shape \(6,\), but y has shape \(6, 1\).*broadcast"),
        ({"x": [[1, 2], [3]]}, "x is ragged"),
        ({"x": with_entry(T, 2, np.nan)}, "x is NaN at index 2.*nan_policy"),
        ({"y": with_entry(Y, [3, 4], np.nan)}, "y is NaN at index 3 and 1 more"),
        ({"y": with_entry(Y, 1, np.inf), "nan_policy": "omit"}, "y is inf at index 1"),
        ({"y": Y * np.nan, "nan_policy": "omit"}, "no points are left"),
        ({"x": [], "y": []}, "y is empty"),
        ({"x": T[:1], "y": Y[:1]}, "1 point, fewer than the 2 free parameters"),
        ({"sigma": with_entry(np.ones(6), 4, 0)}, "sigma is 0 or negative at index 4"),
        ({"sigma": -1}, "sigma is 0 or negative"),
        ({"sigma": with_entry(np.ones(6), 4, np.nan)}, "sigma is NaN at index 4"),
        ({"sigma": np.ones(5)}, "sigma has length 5 but y has length 6"),
        ({"sigma": np.ones((6, 1))}, r"sigma has shape \(6, 1\)"),
        ({"sigma": np.ones((6, 6))}, "positive definite"),
        ({"sigma": np.eye(6) + np.eye(6, k=1)}, "symmetric"),
        ({"sigma": 1, "weights": 1}, "sigma and weights"),
        ({"weights": with_entry(np.ones(6), 0, -1)}, "weights is negative at index 0"),
        ({"weights": "relativ"}, "did you mean 'relative'"),
        ({"weights": "relative", "y": with_entry(Y, 5, 0)}, "y is 0 at index 5"),
        ({"loss": "poisson", "y": -Y}, "y is negative"),
        ({"loss": "poisson", "sigma": 1}, "leave out sigma"),
        ({"loss": "hubert"}, "did you mean 'huber'"),
        ({"f_scale": 0}, "f_scale"),
        ({"p0": [1, 2, 3]}, "p0 has 3 values.*dose, rate"),
        ({"p0": [1, np.nan]}, r"p0\['rate'\] must be finite"),
        ({"p0": {"dose": [1, 2], "rate": 1}}, "must be one number"),
        ({"p0": {"dose": 1, "rat": 1}}, "p0 names 'rat'.*did you mean 'rate'"),
        ({"bounds": {"rte": (0, 1)}}, "bounds names 'rte'.*did you mean 'rate'"),
        ({"fixed": {"Dose": 1}}, "fixed names 'Dose'.*did you mean 'dose'"),
        ({"prior": {"rates": (0, 1)}}, "prior names 'rates'"),
        ({"bounds": {"rate": (2, None)}}, r"p0\['rate'\] is 1, outside its bounds \(2, inf\)"),
        ({"bounds": {"rate": (2, 0)}}, "lower bound must be less"),
        ({"bounds": {"rate": 0}}, r"must be a pair \(low, high\)"),
        ({"bounds": {"rate": (0, 2)}, "fixed": {"rate": 3}}, r"fixed\['rate'\] is 3, outside"),
        ({"fixed": {"dose": 1, "rate": 1}}, "nothing to fit"),
        ({"prior": {"rate": (1, 0)}}, "sd of prior.*positive"),
        ({"prior": {"rate": (1, 1)}, "fixed": {"rate": 1}}, "both fixed and given a prior"),
        ({"nan_policy": "propagate"}, "nan_policy"),
        ({"method": "newton", "damping": "nielsen"}, "damping= belongs to"),
        ({"max_iter": 0}, "max_iter"),
    ],
)
def test_the_message_names_the_argument_and_the_cause(lib, change, message):
    with pytest.raises(ValueError, match=message):
        torchlm.fit(decay(lib), **({"x": T, "y": Y, "p0": [1, 1]} | change))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": T}, "the model must be a function"),
        ({"model": lambda t, a, b: None}, "returned None"),
        ({"x": list("abcdef")}, "x must be an array of numbers"),
        ({"x": pd.date_range("2020", periods=6)}, "x must be an array of numbers"),
        ({"p0": [1j, 1]}, "must be real"),
        ({"fixed": ["dose"]}, "fixed must be a dict"),
        ({"sigmas": 1}, "no argument 'sigmas'.*did you mean 'sigma'"),
        ({"writer": "runs"}, "SummaryWriter"),
        ({"callback": 3}, "callback must be a function"),
    ],
)
def test_the_wrong_kind_of_thing(change, message):
    with pytest.raises(TypeError, match=message):
        torchlm.fit(**({"model": decay(), "x": T, "y": Y, "p0": [1, 1]} | change))


def test_predictors_of_different_lengths():
    with pytest.raises(ValueError, match=r"x\[1\] has length 5 but y has length 6"):
        torchlm.fit(lambda x, a, b: a * x[0] + b * x[1], (T, T[:5]), Y, [1, 1])


def test_a_complex_model_of_real_data():
    with pytest.raises(ValueError, match="complex values, but y is real"):
        torchlm.fit(lambda x, a: a * 1j * x, T, Y, [1])


@both_libraries
def test_the_models_own_error_comes_through(lib):
    with pytest.raises(ZeroDivisionError):
        torchlm.fit(lambda x, a: lib.exp(a * x) + 1 / 0, T, Y, [1])


@pytest.mark.parametrize("form", [np.array, torch.tensor, pd.Series, np.ma.masked_invalid])
def test_omitting_leaves_the_fit_of_the_whole_rows(form):
    x, y = form(np.array([1, 2, np.nan, 3, 4, np.nan])), form(np.array([3, 4, 5, 6, np.nan, 7]))
    sigma = np.arange(1.0, 7)
    with pytest.raises(ValueError, match="x is NaN at index 2"):
        torchlm.fit(lambda x, a, b: a * x + b, x, y, [1, 1], sigma=sigma)
    fit = torchlm.fit(lambda x, a, b: a * x + b, x, y, [1, 1], sigma=sigma, nan_policy="omit")
    line, covariance = np.polyfit([1, 2, 3], [3, 4, 6], 1, w=1 / sigma[[0, 1, 3]], cov=True)
    assert_allclose([values(fit), errors(fit) ** 2], [line, covariance.diagonal()], rtol=1e-9)
    assert np.isnan(np.asarray(fit.residuals)).tolist() == [False, False, True, False, True, True]
    assert "3 points (3 omitted)" in str(fit)


@both_libraries
def test_a_missing_y_does_not_shift_a_model_that_reads_other_points(lib):
    t = np.linspace(0, 4, 20)
    y = with_entry(np.cumsum(5 * np.exp(-0.7 * t)), [3, 8], np.nan)
    fit = torchlm.fit(lambda t, a, b: lib.cumsum(a * lib.exp(-b * t), 0), t, y, [1, 1], nan_policy="omit")
    assert_allclose(values(fit), [5, 0.7], rtol=1e-9)
    assert fit.dof == 16


@both_libraries
@pytest.mark.parametrize("array", [np.array, torch.tensor])
def test_the_callers_arrays_survive_even_a_model_that_writes_to_x(lib, array):
    def careless(t, dose, rate):
        t -= 1
        return dose * lib.exp(-rate * (t + 1))

    given = [array(each) for each in (T, Y, np.ones(2), np.full(6, 0.1))]
    fit = torchlm.fit(careless, *given[:3], sigma=given[3])
    popt, _ = torchlm.curve_fit(careless, *given)
    for now, before in zip(given, (T, Y, np.ones(2), np.full(6, 0.1)), strict=True):
        assert_array_equal(np.asarray(now), before)
    assert_allclose([values(fit), np.asarray(popt)], [values(torchlm.fit(decay(), T, Y, [1, 1]))] * 2, rtol=1e-8)


@both_libraries
def test_a_write_to_x_that_changes_nothing_at_the_start(lib):
    def careless(x, dose, rate):
        t = x[0]
        t *= rate
        return dose * lib.exp(-t)

    assert_allclose(
        values(torchlm.fit(careless, [T], Y, [1, 1])), values(torchlm.fit(decay(), T, Y, [1, 1])), rtol=1e-8
    )


@both_libraries
def test_a_function_that_writes_to_its_parameters_or_reuses_its_output(lib):
    buffer = np.empty(2)

    def residuals(x):
        x -= 1
        return lib.exp(x) - 2 if lib is torch else np.subtract(np.exp(x), 2, out=buffer)

    start = np.zeros(2)
    assert_allclose(torchlm.least_squares(residuals, start).x, 1 + np.log([2, 2]), rtol=1e-10)
    assert not start.any()
