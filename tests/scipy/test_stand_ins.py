"""Changing the import is the whole migration."""

import inspect
import itertools
import math

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import torch
from numpy.testing import assert_allclose

import torchlm
from tests.support.curves import TIGHT, both_libraries, decay, decay_jacobian, noisy_decay

T, Y = noisy_decay()
SIGMA = 0.05 + 0.02 * T
COVARIANCE = np.outer(SIGMA, SIGMA) * 0.6 ** np.abs(np.subtract.outer(range(40), range(40)))


def residuals(p, t, y, lib=np):
    return decay(lib)(t, *p) - y


def jacobian(p, t, y, lib=np):
    return decay_jacobian(t, *p)


def log_cosh_like(z):
    return np.stack([3 * (1 + z) ** (1 / 3) - 3, (1 + z) ** (-2 / 3), -2 / 3 * (1 + z) ** (-5 / 3)])


@pytest.mark.parametrize("name", ["curve_fit", "least_squares"])
def test_the_arguments_are_scipys_in_scipys_order(name):
    theirs, ours = (list(inspect.signature(getattr(home, name)).parameters) for home in (scipy.optimize, torchlm))
    assert ours[: len(theirs)] == theirs


@both_libraries
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p0": [3, 1], "method": "dogbox"},
        {"sigma": SIGMA},
        {"sigma": 0.3, "absolute_sigma": True},
        {"sigma": COVARIANCE},
        {"sigma": COVARIANCE, "absolute_sigma": True, "jac": decay_jacobian},
        {"sigma": SIGMA, "jac": decay_jacobian},
        {"jac": lambda *a: decay_jacobian(*a).T, "col_deriv": True},
        {"bounds": (0, [10, 0.6])},
        {"bounds": scipy.optimize.Bounds([6, 0], np.inf)},
        {"method": "trf", "loss": "soft_l1", "f_scale": 0.1},
        {"method": "trf", "jac": "cs", "x_scale": [5, 1]},
        {"maxfev": 500, "epsfcn": 1e-12, "diag": [1, 2]},
    ],
)
def test_curve_fit_matches(lib, options):
    expected = scipy.optimize.curve_fit(decay(np), T, Y, **options, **TIGHT)
    popt, pcov = torchlm.curve_fit(decay(lib), T, Y, **options)
    assert type(popt) is type(pcov) is np.ndarray
    assert_allclose(popt, expected[0], rtol=1e-6)
    assert_allclose(pcov, expected[1], rtol=1e-4)


@pytest.mark.parametrize("sigma", [None, SIGMA, COVARIANCE])
def test_curve_fit_omits_as_scipy_does(sigma):
    x, y = np.array([T, T**2]), Y.copy()
    x[1, 3] = y[7] = np.nan
    arguments = {"f": lambda x, a, b: a * np.exp(-b * x[0]) + 0 * x[1], "xdata": x, "ydata": y, "sigma": sigma}
    ours, theirs = (home.curve_fit(**arguments, nan_policy="omit") for home in (torchlm, scipy.optimize))
    assert_allclose(np.vstack(ours), np.vstack(theirs), rtol=1e-4)
    with pytest.raises(ValueError, match=r"xdata is NaN at index \(1, 3\)"):
        torchlm.curve_fit(**arguments)


def test_curve_fit_full_output():
    popt, _, information, message, code = torchlm.curve_fit(decay(np), T, Y, sigma=SIGMA, full_output=True)
    assert_allclose(information["fvec"], residuals(popt, T, Y) / SIGMA, atol=1e-12)
    assert (code in (1, 2, 3, 4), "converged" in message, information["jacobian"]) == (True, True, "central")


class Clock:
    times = T


@pytest.mark.parametrize(
    ("f", "xdata"),
    [
        (lambda x, a, b: a * np.exp(-b * x.times), Clock()),
        (lambda x, a, b: a * np.exp(-b * T), None),
        (lambda x, a, b: a * np.exp(-b * x["t"]), {"t": T, "label": "run 1"}),
        (lambda x, a, b: a * np.exp(-b * x.t), pd.DataFrame({"t": T})),
        (lambda x, a, b: a * torch.exp(-b * x["t"]), pd.DataFrame({"t": T})),
        (lambda x, a, b: a * np.exp(-b * x.values), pd.Series(T)),
        (lambda x, a, b: a * torch.exp(-b * x), pd.Series(T)),
        (lambda x, a, b: a * np.exp(-b * x.sum(0)), (T / 2, T / 2)),
        (lambda x, a, b: [a * np.exp(-b * each) for each in x], list(T)),
        (lambda x, *p: p[0] * np.exp(-p[1] * x), T),
        (lambda x, a, b, c=0: a * np.exp(-b * x) + c, T),
    ],
)
def test_curve_fit_passes_any_xdata(f, xdata):
    expected, _ = scipy.optimize.curve_fit(decay(np), T, Y, **TIGHT)
    assert_allclose(torchlm.curve_fit(f, xdata, Y, [1, 1])[0], expected, rtol=1e-7)


def test_curve_fit_fails_as_scipy_does():
    with pytest.raises(RuntimeError, match=r"Optimal parameters not found.*maxfev.*torchlm\.fit"):
        torchlm.curve_fit(decay(np), T, Y, maxfev=2)
    with pytest.raises(TypeError, match="fewer than"):
        torchlm.curve_fit(decay(np), T[:1], Y[:1])
    with pytest.raises(ValueError, match="p0 must say how many"):
        torchlm.curve_fit(lambda x, *p: x, T, Y)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="no more points than parameters"):
        assert np.isinf(torchlm.curve_fit(decay(np), T[:2], Y[:2])[1]).all()
    with pytest.warns(scipy.optimize.OptimizeWarning, match="do not determine b"):
        assert np.isinf(torchlm.curve_fit(lambda x, a, b: a * x, T, Y)[1].diagonal()).tolist() == [False, True]


def test_a_kink_and_a_wrong_jac_are_no_failures():
    x = np.arange(-20, 21) / 10
    y = np.abs(x) + 0.2 * (-1) ** np.arange(1, 42)  # The low point at 0 puts the minimum on the kink.
    assert_allclose(torchlm.curve_fit(lambda x, a, m: a * torch.abs(x - m), x, y, [2, 0.33])[0], [1, 0], atol=0.02)
    with pytest.warns(RuntimeWarning, match="do not match"):
        found, _ = torchlm.curve_fit(decay(np), T, Y, jac=lambda *a: -decay_jacobian(*a))
    assert_allclose(found, scipy.optimize.curve_fit(decay(np), T, Y)[0], rtol=1e-5)


def test_float32_args_do_not_cost_digits():
    t, y = T.astype(np.float32), Y.astype(np.float32)
    expected = scipy.optimize.least_squares(residuals, [1, 1], jacobian, args=(t.astype(float), y), **TIGHT)
    assert_allclose(torchlm.least_squares(residuals, [1, 1], args=(t, y, torch)).x, expected.x, rtol=1e-8)


@both_libraries
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "lm"},
        {"bounds": ([0, 0], [np.inf, 0.6])},
        {"x_scale": "jac", "tr_solver": "exact", "tr_options": {}},
        {"x_scale": [5, 0.5], "tr_solver": "lsmr"},
        {"diff_step": 1e-6},
        {"jac": "cs"},
        *({"loss": loss, "f_scale": 0.2} for loss in ("soft_l1", "huber", "cauchy", "arctan", log_cosh_like)),
    ],
)
def test_least_squares_matches(lib, options):
    expected = scipy.optimize.least_squares(residuals, [4, 0.5], args=(T,), kwargs={"y": Y}, **options, **TIGHT)
    result = torchlm.least_squares(residuals, [4, 0.5], args=(T,), kwargs={"y": Y, "lib": lib}, **options)
    assert result.success
    assert set(expected) <= set(result)
    for name in ("x", "cost", "fun", "jac", "grad", "optimality", "active_mask"):
        assert_allclose(result[name], expected[name], rtol=1e-4, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator, torch.tensor])
def test_a_users_jacobian_is_used(form):
    calls = []

    def jac(p, t, y):
        calls.append(p)
        return form(jacobian(p, t, y))

    result = torchlm.least_squares(residuals, [1, 1], jac, args=(T, Y))
    assert result.jacobian == "user"
    assert result.njev <= len(calls) <= result.njev + 1
    assert_allclose(result.jac @ np.eye(2), jacobian(result.x, T, Y), rtol=0)


@pytest.mark.parametrize("method", ["gauss_newton", "newton", "steepest_descent"])
@pytest.mark.parametrize("how", ["torch", "numpy", "user"])
def test_the_other_methods(method, how):
    expected = scipy.optimize.least_squares(residuals, [4, 0.5], jacobian, args=(T, Y), **TIGHT)
    args, jac = (T, Y, torch if how == "torch" else np), jacobian if how == "user" else "2-point"
    result = torchlm.least_squares(residuals, [4, 0.5], jac, method=method, args=args, ftol=1e-12)
    assert result.success
    assert_allclose(result.x, expected.x, rtol=1e-5)


@pytest.mark.parametrize("limit", [1, 2, 7, 30, 31])
def test_max_nfev_is_kept(limit):
    calls = []

    def valley(x):
        calls.append(x)
        return np.array([1e4 * (x[1] - x[0] ** 2), 1 - x[0]])

    result = torchlm.least_squares(valley, [-1.2, 1], lambda x: [[-2e4 * x[0], 1e4], [-1, 0]], max_nfev=limit)
    assert (result.status, result.success) == (0, False)
    assert result.nfev == limit >= len(calls) - 2  # One call finds the function's library.


def test_callbacks_in_both_of_scipys_forms():
    points, results = [], []

    def stop(intermediate_result):
        results.append(intermediate_result)
        if intermediate_result.nit == 2:
            raise StopIteration

    whole = torchlm.least_squares(residuals, [1, 1], args=(T, Y), callback=points.append)
    cut = torchlm.least_squares(residuals, [1, 1], args=(T, Y), callback=stop)
    assert (len(points), cut.status, cut.success, cut.nit) == (whole.nit, -2, False, 2)
    assert_allclose([cut.x, results[1].x], [points[1]] * 2, rtol=0)
    assert results[1].cost == pytest.approx(results[1].fun @ results[1].fun / 2)


def test_verbose(capsys):
    result = torchlm.least_squares(residuals, [1, 1], args=(T, Y), verbose=2)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 1 + result.nit + 2
    assert result.message in lines


@pytest.mark.parametrize(
    "options",
    [
        {"jac_sparsity": np.ones((2, 40))},
        {"workers": 0},
        {"tr_solver": "cg"},
        {"method": "powell"},
        {"jac": "5-point"},
        {"jac": lambda p, t, y: np.ones((2, 40))},
        {"x_scale": [1, 0]},
        {"x_scale": 2, "scaling": "identity"},
        {"diff_step": 1e-3, "jac": jacobian},
        {"verbose": 3},
        {"loss": lambda z: z},
        {"bounds": (0, [1, 2, 3])},
        {"bounds": (2, 3)},
        {"max_nfev": 0},
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        torchlm.least_squares(residuals, [1, 1], args=(T, Y), **options)


def test_autograd_by_name_needs_a_function_that_can_be_traced():
    assert torchlm.least_squares(lambda x: np.exp(x) - 2, [1], jacobian="jacrev").x == pytest.approx(np.log(2))
    with pytest.raises(ValueError, match="jacrev"):
        torchlm.least_squares(lambda x: math.exp(x[0]) - 2, [1], jacobian="jacrev")


@pytest.mark.parametrize("name", ["args", "Dfun"])
def test_curve_fit_refuses_by_name(name):
    with pytest.raises(ValueError, match=name):
        torchlm.curve_fit(decay(np), T, Y, **{name: 1})


@pytest.mark.parametrize(
    ("fun", "x0", "message"),
    [
        (lambda x: x, [[1, 2], [3, 4]], "x0 must be a vector"),
        (lambda x: x, [], "x0 must be a vector"),
        (lambda x: x, [1, np.nan], r"x0\[1\] is nan"),
        (lambda x: x[:0], [1], "no residuals"),
        (lambda x: x[0] * T[:, None] - Y, [1], "broadcast"),
        (lambda x: np.ones(2 if x[0] == 1 else 3) * x[0], [1], "must not change"),
    ],
)
def test_bad_residuals_and_starts(fun, x0, message):
    with pytest.raises(ValueError, match=message):
        torchlm.least_squares(fun, x0)


def test_a_result_reads_as_a_dict():
    result = torchlm.least_squares(lambda x: x - 3, [0])
    assert dict(result)["x"] is result.x
    assert ("cost" in result, "plot_history" in result, result.get("hess")) == (True, False, None)


def opaque_residuals(p, t, y):
    return p[0] * np.exp(-float(p[1]) * t) - y


def test_workers_take_the_differences():
    seen = []
    alone = torchlm.least_squares(opaque_residuals, [1, 1], args=(T, Y))
    for workers in (2, lambda function, points: seen.append(len(points)) or map(function, points)):
        shared = torchlm.least_squares(opaque_residuals, [1, 1], args=(T, Y), workers=workers)
        np.testing.assert_array_equal(shared.x, alone.x)
    assert seen


def test_a_result_is_an_optimize_result():
    result = torchlm.least_squares(opaque_residuals, [1, 1], args=np.array([T, Y]), tr_options={"regularize": False})
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert dict(result)["success"] is result.success is True
    result["note"] = "mine"
    assert result.note == "mine"


@pytest.mark.parametrize("options", [{}, {"factor": 0.1}, {"diag": [1, 2], "epsfcn": 1e-12}])
def test_leastsq_gives_what_scipy_gives(options):
    ours, theirs = (
        home.leastsq(opaque_residuals, [[1, 1]], (T, Y), full_output=True, ftol=1e-14, xtol=1e-14, **options)
        for home in (torchlm, scipy.optimize)
    )
    assert_allclose(ours[0], theirs[0], rtol=1e-6)
    assert_allclose(ours[1], theirs[1], rtol=1e-4)
    assert ours[4] in (1, 2, 3, 4)
    upper, order = np.triu(ours[2]["fjac"].T[:2]), ours[2]["ipvt"]
    assert_allclose(np.linalg.inv(upper.T @ upper), ours[1][order][:, order])


def test_leastsq_takes_columns_and_warns_of_a_spent_budget():
    def columns(p, t, y):
        return [np.exp(-p[1] * t), -p[0] * t * np.exp(-p[1] * t)]

    x, _ = torchlm.leastsq(opaque_residuals, [1, 1], (T, Y), columns, col_deriv=True)
    assert_allclose(x, scipy.optimize.leastsq(opaque_residuals, [1, 1], (T, Y))[0], rtol=1e-5)
    with pytest.warns(RuntimeWarning, match="maxfev"):
        assert torchlm.leastsq(opaque_residuals, [1, 1], (T, Y), maxfev=2)[1] == 5


def test_an_infinite_sigma_and_a_start_with_two_axes():
    sigma = np.where(np.arange(len(T)) == 3, np.inf, 1)
    ours, theirs = (home.curve_fit(decay(np), T, Y, [[1, 1]], sigma) for home in (torchlm, scipy.optimize))
    assert_allclose(np.vstack(ours), np.vstack(theirs), rtol=1e-4)


@pytest.mark.parametrize("entry", ["curve_fit", "least_squares"])
def test_neither_function_is_called_twice_running_at_one_point(entry):
    x, calls = np.linspace(0, 3, 20), {"model": [], "jac": []}
    y = 2 * x + 1 + np.cos(7 * x)

    def model(x, *p):
        calls["model"].append(p)
        return p[0] * x + p[1]

    def jac(x, *p):
        calls["jac"].append(p)
        return np.stack([x, np.ones_like(x)], 1)

    if entry == "curve_fit":
        found = torchlm.curve_fit(model, x, y, [1.0, 5.0], jac=jac)[0]
    else:
        found = torchlm.least_squares(lambda p: model(x, *p) - y, [1.0, 5.0], lambda p: jac(x, *p)).x
    assert_allclose(found, np.polyfit(x, y, 1))
    for points in calls.values():
        assert all(a != b for a, b in itertools.pairwise(points))
