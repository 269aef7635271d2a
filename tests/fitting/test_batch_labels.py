"""Labels and padding are read as they are meant."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import torchlm
from tests.support.batches import START, T, assert_member_equals, assert_same, decay, decays
from torchlm import fit_batch

NAMES, LEVELS = ["a", "b", "c"], np.array([0.4, 0.6, 0.8])
Y = pd.DataFrame(decays(3), NAMES, T)
SIGMA = 0.02 + 0.05 * np.random.default_rng(0).random(Y.shape)
STARTS = np.array([[2, 1, 0.3], [9, 5, 2], [0.5, 0.1, 0]])


def backwards(values, columns=None):
    if np.ndim(values) == 1:
        return pd.Series(values, NAMES if len(values) == 3 else T).iloc[::-1]
    return (
        pd.DataFrame(values, NAMES, T).iloc[::-1, ::-1]
        if columns is None
        else pd.DataFrame(values, NAMES, columns)[::-1]
    )


ARGUMENTS = {
    "fixed": lambda wrap: {"fixed": {"c": wrap(LEVELS)}},
    "p0": lambda wrap: {"p0": START | {"k": wrap(9 * LEVELS)}, "max_iter": 1},
    "p0 in a list": lambda wrap: {"p0": [wrap(each) for each in STARTS.T[:2]], "fixed": {"c": 0.5}, "max_iter": 1},
    "p0 as a frame": lambda wrap: {"p0": wrap(STARTS, list(START)), "max_iter": 1},
    "p0 as a frame without names": lambda wrap: {"p0": wrap(STARTS, range(3)), "max_iter": 1},
    "bounds": lambda wrap: {"bounds": {"c": (None, wrap(LEVELS))}},
    "prior": lambda wrap: {"prior": {"c": (wrap(LEVELS), 0.01)}},
    "mask": lambda wrap: {"mask": wrap(np.array([True, True, False]))},
    "sigma": lambda wrap: {"sigma": wrap(SIGMA)},
    "sigma a fit": lambda wrap: {"sigma": wrap(LEVELS), "absolute_sigma": True},
    "weights a point": lambda wrap: {"weights": wrap(1 + T)},
    "x": lambda wrap: {"x": wrap(T)},
    "x of each fit": lambda wrap: {"x": wrap(T * LEVELS[:, None])},
    "x in a tuple": lambda wrap: {"x": (T, wrap(LEVELS)), "model": lambda x, a, k, c: x[1] * decay(x[0], a, k, c)},
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_labelled_arguments_follow_the_labels_of_y(name):
    usual = {"model": decay, "x": T, "p0": START}
    plain = fit_batch(y=Y.to_numpy(), **usual | ARGUMENTS[name](lambda values, *_: values))
    assert_same(fit_batch(y=Y, **usual | ARGUMENTS[name](backwards)), plain, 1e-12)


def test_labels_that_cannot_be_matched_are_refused():
    with pytest.raises(ValueError, match="no value for 'c'"):
        fit_batch(decay, T, Y, START, fixed={"c": pd.Series(LEVELS, ["a", "b", "z"])})
    with pytest.raises(ValueError, match="different orders"):
        fit_batch(decay, T, Y.to_numpy(), START | {"k": pd.Series(LEVELS, NAMES)}, fixed={"c": backwards(LEVELS)})
    assert_allclose(fit_batch(decay, T, Y, START, fixed={"c": pd.Series(LEVELS)}).params["c"], LEVELS)


def test_the_columns_of_a_long_table_are_matched_by_row():
    table = pd.DataFrame({"t": np.tile(T, 3), "y": Y.to_numpy().ravel(), "who": np.repeat([1, 2, 3], len(T))})
    shuffled = table.sample(frac=1, random_state=0)
    assert_same(fit_batch(decay, shuffled.t, table.y, START, groups=shuffled.who), fit_batch(decay, T, Y, START), 1e-9)


def test_an_integer_that_could_be_a_label_or_a_position_is_refused():
    grouped = fit_batch(decay, np.tile(T, 3), Y.to_numpy().ravel(), START, groups=np.repeat([1, 2, 3], len(T)))
    for fits in (grouped, fit_batch(decay, T, Y.set_axis([1, 2, 3]), START)):
        assert fits.loc[1].params["k"] == fits.to_frame().loc[1, "k"] == fits.params["k"][0] == fits[0].params["k"]
        assert fits.iloc[1].params["k"] == fits.params["k"][1]
        assert [fit.params["k"] for fit in fits] == fits.params["k"].tolist()
        with pytest.raises(ValueError, match=r"fits.loc\[1\].*fits.iloc\[1\]"):
            fits[1]
    named = fit_batch(decay, T, Y, START)
    assert named["b"].params == named.loc["b"].params == named[1].params


def test_no_column_of_the_frame_overwrites_another():
    fits = fit_batch(lambda t, a, a_stderr, cost: decay(t, a, a_stderr, cost), T, Y, [2, 1, 0.3])
    frame = fits.to_frame()
    assert frame.shape == (3, 9)
    assert_allclose(frame[["a_stderr", "fit_a_stderr"]].T, [fits.params["a_stderr"], fits.stderr["a"]])


@pytest.mark.parametrize("library", [torch, np])
@pytest.mark.parametrize("kind", ["length", "mean"])
def test_a_model_does_not_see_the_padding_of_its_predictors(kind, library):
    def model(t, a, k, c):
        return c + (a * library.exp(-k * t) / len(t) if kind == "length" else a * library.exp(-k * (t - t.mean())))

    x, y, lengths = np.tile(T, (4, 1)), decays(4), [21, 12, 16, 12]
    for row, length in enumerate(lengths):
        x[row, length:] = y[row, length:] = np.nan
    fits = fit_batch(model, x, y, START, fixed={"c": np.linspace(0.4, 0.7, 4)}, sigma=1 + T)
    for row, length in enumerate(lengths):
        fixed = {"c": 0.4 + 0.1 * row}
        alone = torchlm.fit(model, T[:length], y[row, :length], START, fixed=fixed, sigma=1 + T[:length])
        assert_member_equals(fits, row, alone)
        assert_allclose(fits.predict()[row, :length], alone.predict(), rtol=1e-6)
        assert_allclose(fits[row].residuals, alone.residuals, atol=1e-6)
    grouped = fit_batch(model, x.ravel(), y.ravel(), START, groups=np.repeat(range(4), len(T)))
    assert_same(grouped, fit_batch(model, x, y, START), 1e-6)


def test_a_model_with_a_template_keeps_all_its_points():
    x, template = np.tile(T, (2, 1)), torch.tensor(np.cos(T))
    x[1, 15:] = np.nan
    fits = fit_batch(lambda t, a: a * t + template, x, np.tile(3 * T + np.cos(T), (2, 1)), [1])
    assert_allclose(fits.params["a"], 3)
