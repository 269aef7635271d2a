import numpy as np
import pytest
import torch

import torchlm
from tests.support.batches import START, T, assert_same, decay, decays
from torchlm import fit_batch, models

Y, SQUARE = decays(5), decays(len(T))


def plane(x, a, b):
    return a * x[0] + b * x[1]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"x": T[:-1]}, r"shape \(20,\).*fits of 21 points.*\(5, 21\)"),
        ({"x": np.tile(T, (4, 1))}, r"shape \(4, 21\).*\(5, 21\)"),
        ({"y": Y.T}, r"fits of 5 points"),
        ({"y": Y[:, :0]}, "no points"),
        ({"x": T[:2], "y": Y[:, :2]}, "2 points but 3 free parameters"),
        ({"y": SQUARE, "sigma": 1 + T}, r"could mean either.*sigma\[None, :\].*sigma\[:, None\]"),
        ({"model": plane, "x": (T, T), "y": SQUARE, "p0": [1, 1]}, r"x\[0\].*could mean either"),
        ({"model": plane, "x": np.stack([T, T**2]), "y": Y[:2], "p0": [1, 1]}, r"could mean either.*tuple\(x\)"),
        ({"x": np.ones((4, 4)), "y": np.ones((3, 4, 4))}, r"flatten.*\(1, 4, 4\)"),
        ({"y": Y[:3], "p0": [[2, 1, 1]] * 3}, "could mean either.*dict"),
        ({"p0": np.ones((3, 5))}, r"p0 has shape \(3, 5\).*\(5, 3\)"),
        ({"p0": START | {"a": np.ones(4)}}, r"p0\['a'\] has shape \(4,\).*\(5,\)"),
        ({"p0": START | {"a": np.nan}}, "must be finite"),
        ({"p0": START | {"kk": 1}}, "did you mean 'k'"),
        ({"sigma": np.ones(7)}, r"sigma has shape \(7,\)"),
        ({"sigma": np.where(np.eye(5, 21, 2), 0, 1)}, "sigma is 0 or negative at point 2 of fit 0"),
        ({"weights": -T}, "weights is negative at point 1"),
        ({"sigma": 1, "weights": 1}, "pass one of them"),
        ({"loss": "poisson", "y": -Y}, "y is negative"),
        ({"loss": "poisson", "sigma": 1}, "leave out sigma"),
        ({"loss": "poison"}, "did you mean 'poisson'"),
        ({"y": np.where(np.eye(5, 21, -3), np.nan, Y), "nan_policy": "raise"}, "y is NaN at point 0 of fit 3"),
        ({"bounds": {"k": (np.arange(2, 7), 9)}}, r"p0\['k'\] is 1, outside its bounds \(2, 9\) at fit 0"),
        ({"bounds": {"k": (1, 1)}}, "lower bound must be less"),
        ({"bounds": {"k": (0, 1)}, "fixed": {"k": 2}}, r"fixed\['k'\] is 2, outside its bounds"),
        ({"prior": {"k": (1, 0)}}, "sd of prior.*positive"),
        ({"fixed": START}, "nothing to fit"),
        ({"compile": "yes"}, "compile must be"),
        ({"dtype": torch.float16}, "dtype must be"),
        ({"geodesic": True}, "cannot honour geodesic"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(ValueError, match=words):
        fit_batch(**{"model": decay, "x": T, "y": Y, "p0": START} | changes)


def test_an_unknown_option_is_named():
    with pytest.raises(TypeError, match="did you mean 'max_iter'"):
        fit_batch(decay, T, Y, START, maxiter=3)


@pytest.mark.parametrize("shape", [(0,), (3, 0)])
def test_an_empty_batch_gives_an_empty_result(shape):
    fits = fit_batch(decay, T, np.empty((*shape, len(T))), START, fixed={"c": 0}, compile=True)
    assert fits.params["a"].shape == fits.params["c"].shape == fits.success.shape == shape
    assert "0 of 0" in repr(fits)


@pytest.mark.parametrize(
    "p0",
    [
        [2, 1, 0.3],
        np.array([2, 1, 0.3]),
        np.tile([2, 1, 0.3], (5, 1)),
        [[2, 1, 0.3]] * 5,
        [np.full(5, 2), 1, 0.3],
        [np.full(5, 2), np.ones(5), np.full(5, 0.3)],
    ],
)
def test_every_way_to_write_a_start_means_the_same(p0):
    assert_same(fit_batch(decay, T, Y, p0), fit_batch(decay, T, Y, START))


def test_a_sole_predictor_is_shared_even_in_a_square_batch():
    assert_same(fit_batch(decay, T, SQUARE, START), fit_batch(decay, T[None], SQUARE, START))


@pytest.mark.parametrize(
    "x", [(T, T**2), np.stack([T, T**2]), np.tile(np.stack([T, T**2]), (3, 1, 1)), {0: T, 1: T**2}]
)
def test_several_predictors(x):
    fits = fit_batch(plane, x, np.array([[1], [2], [3]]) * T + 4 * T**2, [1, 1])
    np.testing.assert_allclose([fits.params["a"], fits.params["b"]], [[1, 2, 3], [4, 4, 4]])


def test_an_axis_of_length_one_is_shared():
    y, x, level = decays(3, 4), T * np.linspace(1, 2, 4)[None, :, None], np.array([[0.4], [0.5], [0.6]])
    spelled_out = fit_batch(decay, x + 0 * y, y, START, fixed={"c": level + np.zeros((3, 4))})
    assert_same(fit_batch(decay, x, y, START, fixed={"c": level}), spelled_out)


def test_one_curve_is_a_batch_without_axes():
    assert fit_batch(decay, T, Y[0], START).params["k"] == fit_batch(decay, T, Y, START).params["k"][0]


@pytest.mark.parametrize(
    ("y", "dtype"),
    [
        (Y.tolist(), np.float64),
        ((100 * Y).astype(np.uint16), np.float64),
        (Y.astype(np.float32), np.float32),
        (torch.tensor(Y).half(), torch.float32),
        (torch.tensor(Y), torch.float64),
    ],
)
def test_results_are_of_the_kind_that_came_in(y, dtype):
    fits = fit_batch(decay, T, y, START)
    assert fits.params["a"].dtype == fits.stderr["a"].dtype == fits.cost.dtype == dtype
    assert fits.success.all()


def test_the_callers_arrays_are_never_changed():
    def careless(t, a, k, c):
        t *= -1
        return a * torch.exp(k * t) + c

    arrays = [np.tile(T, (5, 1)), Y.copy(), np.tile([2, 1, 0.3], (5, 1))]
    copies = [each.copy() for each in arrays]
    assert_same(fit_batch(careless, *arrays), fit_batch(decay, *copies), 1e-8)
    for array, copy in zip(arrays, copies, strict=True):
        np.testing.assert_array_equal(array, copy)


@pytest.mark.parametrize("p0", [None, {"sigma": 0.4}])
@pytest.mark.parametrize("own_x", [False, True])
def test_a_ready_model_guesses_a_start_for_each_fit(p0, own_x):
    x, centres = np.linspace(0, 10, 80), np.linspace(1, 9, 12).reshape(3, 4)
    y = 5 * np.exp(-((x - centres[..., None]) ** 2) / (2 * 0.3**2))
    y[0, 0], y[1, 1, ::7] = np.nan, np.nan
    fits = fit_batch(models.gaussian, x + np.zeros(y.shape) if own_x else x, y, p0, bounds={"sigma": (0, 1)})
    assert fits.success.ravel().tolist() == [False] + [True] * 11
    np.testing.assert_allclose(fits.params["center"].ravel()[1:], centres.ravel()[1:])


def test_any_other_model_starts_from_a_search_of_a_few_curves():
    y = 1e4 * decays(6)
    assert_same(fit_batch(decay, 1e3 * T, y), fit_batch(decay, 1e3 * T, y, [2e4, 1e-3, 3e3]), 1e-6)


def test_starts_escapes_a_local_minimum():
    x, frequencies = np.linspace(0, 10, 60), np.array([3.0, 3.02, 3.04])

    def fitted(**options):
        y = np.cos(frequencies[:, None] * x)
        return torchlm.fit_batch(lambda x, w: torch.cos(w * x), x, y, [1], bounds={"w": (0, 6)}, **options).params["w"]

    assert (np.abs(fitted() - frequencies) > 1).all()
    np.testing.assert_allclose(fitted(starts=64), frequencies)
