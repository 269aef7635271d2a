"""Nothing that the user does afterwards changes what a `Result` or an `Uncertainty` says."""

import pickle

import pytest
import torch
from torch.testing import assert_close

import torchlm
from tests.support.networks import regression

LM = torchlm.LevenbergMarquardt


def test_a_result_keeps_its_values():
    model, x, y = regression(2, 4, 1)
    optimizer = LM(model.parameters())
    result = optimizer.minimize(lambda: model(x) - y, 2)
    before = result.x.clone(), result.fun.clone(), result.cost, result.nit
    y *= 2
    optimizer.minimize(lambda: model(x) - y, 2)
    assert_close((result.x, result.fun, result.cost, result.nit), before, rtol=0, atol=0)


@pytest.mark.parametrize("width", [2, 400])
def test_error_bars_keep_their_values(width):
    """A wide network keeps its Jacobian as factors, one of which is its input."""
    model, x, y = regression(8, width, 1)
    optimizer = LM(model.parameters(), weight_decay=0.1)
    optimizer.minimize(lambda: model(x) - y, 2)
    errors, part = optimizer.uncertainty(lambda: model(x) - y), model[0].weight[:2]
    before = errors.stderr(part), errors.covariance(part)
    x.numpy()[:] *= 3
    optimizer.minimize(lambda: model(x) - y, 2)
    assert_close((errors.stderr(part), errors.covariance(part)), before, rtol=0, atol=0)


def test_error_bars_that_need_the_closure_say_when_its_data_have_changed():
    model, x, y = regression(2, 20, 1)
    optimizer = LM(model.parameters(), weight_decay=0.1, memory_limit=100_000)
    closures = [lambda k=k: model(x[k::2]) - y[k::2] for k in range(2)]
    errors, bias = optimizer.uncertainty(closures), model[2].bias
    before = errors.stderr(bias)
    optimizer.step(closures)
    assert torch.equal(errors.stderr(bias), before)
    x *= 3
    for ask in (lambda: errors.stderr(bias), lambda: pickle.dumps(errors)):
        with pytest.raises(ValueError, match="have changed since"):
            ask()
