"""A single fit reads labels, Series and bounds as they are meant, and refuses what would come out wrong."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import torch
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import torchlm
from torchlm import Status

T = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(size=30)
Y = 3 * np.exp(-0.7 * T) * (1 + 0.08 * NOISE)
TABLE = pd.DataFrame({"t": T, "y": Y, "s": 0.1 + T, "g": T > 1}, [f"row{j}" for j in range(30)])
SHUFFLED = TABLE.sample(frac=1, random_state=0)


def decay(t, a, k):
    return a * np.exp(-k * t)


def values(fit):
    return fit.to_frame().to_numpy()


@pytest.mark.parametrize("name", ["sigma", "weights", "sigma_x", "groups"])
def test_series_are_matched_with_y_by_label(name):
    column = "g" if name == "groups" else "s"
    clean = torchlm.fit(decay, T, Y, [3, 1], **{name: TABLE[column].to_numpy()})
    labelled = torchlm.fit(decay, TABLE.t[::-1], TABLE.y, [3, 1], **{name: SHUFFLED[column]})
    assert_allclose(values(labelled), values(clean))


def test_frames_nests_and_a_covariance_matrix_are_matched_by_label():
    covariance = pd.DataFrame(0.5 ** abs(T[:, None] - T) * np.outer(TABLE.s, TABLE.s), TABLE.index, TABLE.index)
    clean, mixed = torchlm.fit(decay, T, Y, [3, 1], sigma=covariance.to_numpy()), covariance.loc[SHUFFLED.index[::-1]]
    for x, key in ((SHUFFLED, "t"), ({"t": SHUFFLED.t}, "t"), ((SHUFFLED.t, 2), 0)):
        fit = torchlm.fit(lambda x, a, k: decay(x[key], a, k), x, TABLE.y, [3, 1], sigma=mixed[SHUFFLED.index])
        assert_allclose(values(fit), values(clean))
    y, sigma = pd.DataFrame({"u": TABLE.y, "v": 2 * TABLE.y}), pd.DataFrame({"v": 9 * SHUFFLED.s, "u": SHUFFLED.s})
    fits = [
        torchlm.fit(lambda t, a, k: decay(t, a, k)[:, None] * np.ones(2), t, y, [3, 1], sigma=each)
        for t, each in ((SHUFFLED.t, sigma), (T, np.outer(TABLE.s, [1, 9])))
    ]
    assert_allclose(*map(values, fits))


def test_predict_matches_groups_with_x_by_label():
    fit = torchlm.fit(decay, T, Y, [3, 1], groups=TABLE.g)
    assert_allclose(fit.predict(TABLE.t, groups=SHUFFLED.g), fit.predict())


def test_labels_that_cannot_be_matched_are_refused():
    with pytest.raises(ValueError, match=r"x has no value for 'row29'.*to_numpy"):
        torchlm.fit(decay, TABLE.t.iloc[:-1], TABLE.y.iloc[1:], [3, 1])
    with pytest.raises(ValueError, match="different orders"):
        torchlm.fit(decay, TABLE.t, Y, [3, 1], sigma=SHUFFLED.s)


@pytest.mark.parametrize("start", [[1, 1], [0, 1]])
@pytest.mark.parametrize(
    "model", [lambda x, a, b: a * x / x.std() + b, lambda x, a, b: a * x.cumsum() + b * x.iloc[3], decay]
)
def test_curve_fit_gives_scipys_result_for_a_series(model, start):
    ours, theirs = (each.curve_fit(model, TABLE.t, TABLE.y, start) for each in (torchlm, scipy.optimize))
    assert_allclose(ours[0], theirs[0], rtol=1e-5)
    assert_allclose(ours[1], theirs[1], rtol=1e-3)


def test_curve_fit_leaves_a_plateau_for_the_minimum():
    best = scipy.optimize.curve_fit(decay, T + 1, Y, [3, 1])[0]
    assert_allclose(torchlm.curve_fit(decay, T + 1, Y, [1, 800])[0], best, rtol=1e-5)


def mixture(t, a, b, c):
    return a + b * t + c * t**2


@pytest.mark.parametrize("bounds", [(0, 1), (0, [1, 1]), scipy.optimize.Bounds(0, 1), ([0], None)])
def test_no_success_has_a_tied_parameter_outside_bounds_that_hold_for_all(bounds):
    y = np.stack([mixture(T, 0.5, b, 0.5 - b) for b in (0.3, 0.6)])
    arguments = {"p0": [0.3, 0.3], "bounds": bounds, "tied": {"c": lambda a, b: 1 - a - b}}
    inside, outside = (torchlm.fit(mixture, T, row, **arguments) for row in y)
    assert inside.success and outside.status == Status.INFEASIBLE and "c is tied" in outside.message
    batch = torchlm.fit_batch(mixture, T, y, **arguments)
    assert batch.success.tolist() == [True, False] and batch.status[1] == Status.INFEASIBLE
    assert torchlm.fit(mixture, T, y[1], **arguments | {"bounds": {"a": (0, 1), "b": (0, 1)}}).success


@pytest.mark.parametrize("absolute", [False, True])
def test_error_bars_are_on_the_scale_of_the_band(absolute):
    fit = torchlm.fit(decay, T, Y, [3, 1], sigma=Y, absolute_sigma=absolute)
    figure = fit.plot()
    bars = np.array(figure.axes[0].containers[0].lines[2][0].get_segments())
    pyplot.close(figure)
    assert_allclose((bars[:, 1, 1] - bars[:, 0, 1]) / 2, Y * (1 if absolute else math.sqrt(fit.chi_square / 28)))


@pytest.mark.parametrize("start", [[1, 1, 1], [2, 0.5, 0], [3, 1.7, -1]])
@pytest.mark.parametrize("options", [{}, {"jacobian": "central"}, {"sigma": 0.1, "absolute_sigma": True}])
def test_data_that_are_all_zero_say_nothing_of_a_rate(start, options):
    fit = torchlm.fit(lambda t, a, k, c: decay(t, a, k) + c, T, 0 * T, start, **options)
    assert (fit.params["a"], fit.params["c"], fit.stderr["k"]) == (0, 0, math.inf)


def test_a_profile_refuses_a_fit_that_is_not_at_the_lowest_minimum():
    """The level has minima near w = 1 and, lower, near −1, and the data cannot rule out the hump between them."""
    fit = torchlm.fit(lambda t, w: 0.3 * ((w * w - 1) ** 2 + w / 2 + 1) + 0 * t, T, NOISE - NOISE.mean(), [0.9])
    assert fit.success and fit.params["w"] > 0
    with pytest.raises(RuntimeError, match=r"not at the lowest minimum; fit again with p0=\{'w'"):
        fit.confidence_intervals(0.999, "profile")


def test_a_comparison_refuses_a_failed_fit():
    with pytest.raises(ValueError, match=r"second fit failed \(UNFINISHED\)"):
        torchlm.compare(torchlm.fit(mixture, T, Y, [1, 1, 1]), torchlm.fit(decay, T, Y, [1, 5], max_iter=1))


def test_gradients_pass_through_a_power_of_zero():
    y = torch.tensor(2 * T**1.5 + 0.1 * NOISE, requires_grad=True)
    gradients = [
        torch.autograd.grad(torchlm.fit(lambda t, a, p: a * t**p, T[j:], y[j:], [1, 1]).params["p"], y)[0]
        for j in (0, 1)  # The model is 0 at t = 0, so that point moves nothing.
    ]
    assert_allclose(*gradients, rtol=1e-5, atol=1e-9)


def test_a_backward_pass_through_a_model_that_cannot_be_traced_is_refused():
    y = torch.tensor(Y, requires_grad=True)
    with pytest.warns(UserWarning, match="carries none"):
        fit = torchlm.fit(lambda t, a, k: a * math.exp(-k) ** t, T, y, [1, 1])
    with pytest.raises(RuntimeError, match="autograd cannot follow"):
        (fit.params["k"] + y.sum()).backward()


MATRIX = scipy.sparse.diags([2.0, -1.0], [0, 1], (120, 120), "csr")


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_jac_comes_back_sparse_or_as_an_operator_as_in_scipy(loss):
    for form, kind in ((lambda a: a, scipy.sparse.csr_matrix), (aslinearoperator, LinearOperator)):
        result = torchlm.least_squares(lambda x: MATRIX @ x - 1, np.zeros(120), lambda x: form(MATRIX), loss=loss)
        assert isinstance(result.jac, kind)
        assert_allclose(result.jac @ np.eye(120), MATRIX.toarray(), atol=1e-9)


def test_tr_options_are_honoured_or_refused():
    def run(**options):
        return torchlm.least_squares(lambda x: MATRIX @ x - 1, np.ones(120), lambda x: MATRIX, tr_options=options)

    assert run(btol=1e-10).history[0].solver == "sparse_cholesky"
    assert run(regularize=True).history[0].mu > 0 == run(regularize=False).history[0].mu
    with pytest.raises(TypeError, match="cannot have 'maxiter'"):
        run(maxiter=3)
