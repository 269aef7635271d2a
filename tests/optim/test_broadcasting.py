"""Accidental broadcasting is refused, and pairs that a model really uses are not."""

import pytest
import torch
import torch.nn.functional as F

import torchlm
from tests.support.small import leaf

X = torch.linspace(-1, 1, 12, dtype=torch.float64)
Y = 3 * X
ACCIDENTS = {
    "vector": lambda z, p: z - Y,
    "row": lambda z, p: z - Y[None],
    "reversed": lambda z, p: Y[:, None] - z[:, 0],
    "penalty": lambda z, p: torch.cat([(z - Y).flatten(), 0.1 * p]),
    "named": lambda z, p: {"data": (z - Y) / 0.1, "prior": p},
    "relative": lambda z, p: z / (Y + 5) - 1,
    "sigma": lambda z, p: (z - Y[:, None]) / (X + 2),
    "both_predicted": lambda z, p: z - p * Y,
    "loss": lambda z, p: (z - Y).square().mean(),
    "norm": lambda z, p: (z - Y).norm() ** 2,
    "mse": lambda z, p: F.mse_loss(z, Y),
}


@pytest.mark.filterwarnings("ignore:Using a target size")
@pytest.mark.parametrize("is_later", [False, True])
@pytest.mark.parametrize("name", ACCIDENTS)
def test_an_accident_is_refused_and_nothing_moves(name, is_later):
    p = leaf(1.0)
    optimizer = torchlm.LevenbergMarquardt([p])
    if is_later:
        optimizer.step(lambda: p * X - Y)
    before = p.item()
    with pytest.raises(ValueError, match=r"broadcast to \(12, 12\)"):
        optimizer.step(lambda: ACCIDENTS[name](p * X[:, None], p))
    assert p.item() == before


def test_an_accident_in_an_objective_is_refused():
    p = leaf(1.0)
    with pytest.raises(ValueError, match="broadcast"):
        torchlm.Newton([p]).step(lambda: (p * X[:, None] - Y).square().mean())


PAIRS = {
    "distances": lambda z: (z[:, None] - z).abs() - (Y[:, None] - Y).abs(),
    "anchors": lambda z: (z[:, None] - X[None]).abs() - (Y[:, None] - X[None]).abs(),
    "table": lambda z: z[:, None] + X - (Y[:, None] + X),
    "kernel": lambda z: (z[:, None] - X).tanh().sum(1) - (Y[:, None] - X).tanh().sum(1),
    "ranking": lambda z: z[:, None] - z[None] - Y[:, None] + Y[None],
    "expanded": lambda z: (z - Y)[:, None].expand(12, 12) - 0 * X,
    "loss": lambda z: F.mse_loss(z[:, None] - X, Y[:, None] - X),
}


@pytest.mark.parametrize("name", PAIRS)
def test_pairs_that_a_model_uses_are_fitted(name):
    p = leaf(2.5)
    assert torchlm.LevenbergMarquardt([p]).minimize(lambda: PAIRS[name](p * X)).success
    assert p.item() == pytest.approx(3)


def test_a_shape_is_checked_once():
    p, calls, extra = leaf(1.0), [], []
    optimizer = torchlm.LevenbergMarquardt([p], lr=0.1)
    for size in (12, 5, 12, 5):
        calls.clear()
        optimizer.step(lambda: calls.append(1) or (p * X - Y)[:size])
        extra.append(len(calls) - 1 - optimizer.last.trials)
    assert extra[1:] == [1, 0, 0]
