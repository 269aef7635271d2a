"""Neither those who watch a run nor the shape of its parameters changes its steps."""

import numpy as np
import pytest
import torch

import torchlm
from tests.support import nist
from tests.support.curves import both_libraries, decay, noisy_decay
from tests.support.networks import mlp


class Writer:
    def add_scalar(self, tag, value, step):
        pass


@both_libraries
@pytest.mark.parametrize(("points", "start"), [(40, [1, 0.1]), (150_000, [1, 0.1]), (40, None)])
def test_a_logger_or_a_callback_changes_nothing(lib, points, start):
    data, seen = noisy_decay(points), []
    plain = torchlm.fit(decay(lib), *data, start)
    for watcher in ({"writer": Writer()}, {"callback": seen.append}):
        watched = torchlm.fit(decay(lib), *data, start, **watcher)
        assert (watched.params, repr(watched.history)) == (plain.params, repr(plain.history))
    assert repr(seen) == repr(plain.history)


def test_a_callback_stops_a_large_fit_for_good():
    seen = []
    fit = torchlm.fit(decay(), *noisy_decay(150_000), [1, 0.1], callback=lambda record: seen.append(record) or True)
    assert (fit.status, len(seen)) == (torchlm.Status.CALLBACK, 1)


def test_the_shape_of_a_parameter_vector_changes_nothing():
    problem, costs = nist.load("Hahn1"), []
    x, y = torch.tensor(problem.x), torch.tensor(problem.y)
    for shape in ((7,), (1, 7), (7, 1)):
        p = torch.tensor(problem.starts[0]).reshape(shape).requires_grad_()
        result = torchlm.LevenbergMarquardt([p]).minimize(lambda: nist.TORCH_MODELS["Hahn1"](x, *p.flatten()) - y)
        costs.append([record.cost for record in result.history])
    assert costs[0] == costs[1] == costs[2] and 2 * costs[0][-1] == pytest.approx(problem.sum_of_squares)


@pytest.mark.parametrize("jacobian", ["auto", "autograd", "central"])
def test_a_network_is_damped_without_scaling(jacobian):
    x, costs = torch.linspace(-1, 1, 30, dtype=torch.float64)[:, None], []
    for scaling in ("auto", "identity", "running_max"):
        torch.manual_seed(0)
        model = mlp(1, 4, 1).double()
        optimizer = torchlm.LevenbergMarquardt(model.parameters(), scaling=scaling, jacobian=jacobian)
        costs.append(optimizer.minimize(lambda: model(x) - x.abs(), max_iter=3).cost)
    assert costs[0] == costs[1] and not np.isclose(costs[0], costs[2])
