"""Generated pose graphs and scenes: the costs that Ceres reaches, in fewer trials than it takes iterations."""

import pytest
import torch

from tests.support.sparse import _between, _unrotate
from tests.support.sparse_shapes import SHAPES, grid
from torchlm import LevenbergMarquardt

CERES = {
    "garage": (900, 0.412265298, 16),
    "torus": (500, 1186.32835, 7),
    "grid": (512, 1937.08699, 5),
    "corridor": (1200, 196.614856, 12),
    "city": (1500, 2078.79417, 7),
    "plaza": (1000, 1542.95084, 3),
}
"""For a size and seed 7: the final cost and the iterations of Ceres 2.2 with its defaults."""


@pytest.mark.parametrize("name", CERES)
def test_each_shape_takes_few_trials(name):
    size, cost, iterations = CERES[name]
    parameters, closure = SHAPES[name](size, seed=7).problem()
    result = LevenbergMarquardt(parameters, ftol=1e-6).minimize(closure, 40)
    assert (result.success, result.jacobian) == (True, "sparse")
    assert (1 - 1e-4) * cost < result.cost < (1 + 1e-6) * cost
    assert sum(record.trials for record in result.history) <= iterations + 1


@pytest.mark.parametrize("offset", [0, 1e-17, 1e-13, 1e-6])
def test_quaternions_that_start_beside_the_identity_keep_their_length(offset):
    torch.manual_seed(0)
    graph = grid(125)
    truth = graph.poses.clone()
    truth[:, 3:] = torch.nn.functional.normalize(torch.tensor([0, 0, 0, 1]) + 0.05 * torch.randn(125, 4))
    shifts = _unrotate(truth[graph.first, 3:], truth[graph.second, :3] - truth[graph.first, :3])
    measured = torch.cat([shifts, _between(truth[graph.first, 3:], truth[graph.second, 3:])], 1)
    start = truth.clone()
    start[1:, 3:] = torch.tensor([0, 0, 0, 1]) + offset * torch.randn(124, 4).double()
    (poses,), closure = graph._replace(poses=start, measured=measured).problem()
    assert LevenbergMarquardt([poses]).minimize(closure, 4).cost < 1e-6
    assert (poses[:, 3:].norm(dim=1) - 1).abs().max() < 0.05


def test_free_lengths_of_quaternions_are_no_plateau():
    parameters, closure = grid(216, seed=5).problem()
    assert LevenbergMarquardt(parameters).minimize(closure, 20).success
