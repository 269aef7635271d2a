"""Sparse problems from plain closures, from end to end. The references are Ceres's costs, and the dense route."""

import copy

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import torchlm
from tests.support import sparse
from tests.support.networks import vector
from torchlm import LevenbergMarquardt


@pytest.mark.parametrize("name", sparse.CERES)
def test_the_reference_problems_reach_the_cost_of_ceres(name):
    parameters, closure = sparse.load(name).problem()
    result = LevenbergMarquardt(parameters, ftol=1e-6).minimize(closure, 60)
    assert (result.success, result.jacobian) == (True, "sparse")
    assert result.cost == pytest.approx(sparse.CERES[name], rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"weight_decay": 1e-3},
        {"bounds": (-20, 500.5)},
        {"loss": "cauchy", "loss_dim": -1},
        {"geodesic": True},
        {"solver": "cg"},
        {"solver": "sparse_cholesky"},
    ],
)
def test_each_option_gives_the_steps_of_the_dense_route(options):
    costs = []
    for route in ({}, {"jacobian": "autograd", "solver": "auto"}):
        parameters, closure = sparse.street(4, 60).problem()
        optimizer = LevenbergMarquardt(
            parameters, damping="nielsen", scaling="running_max", tau=1e-3, **options | route
        )
        costs.append(optimizer.minimize(closure, 3).cost)
        assert optimizer.last.jacobian == route.get("jacobian", "sparse")
    assert costs[0] == pytest.approx(costs[1], rel=0.05 if options.get("solver") == "cg" else 1e-6)


def test_a_checkpoint_resumes_bit_for_bit():
    parameters, closure = sparse.street(4, 60).problem()
    optimizer = LevenbergMarquardt(parameters)
    optimizer.minimize(closure, 2)
    middle, state = vector(parameters), copy.deepcopy(optimizer.state_dict())
    end = optimizer.minimize(closure, 2).x
    torch.nn.utils.vector_to_parameters(middle, parameters)
    (resumed := LevenbergMarquardt(parameters)).load_state_dict(state)
    assert torch.equal(resumed.minimize(closure, 2).x, end)


def chain(count=150):
    """Positions on a line, from their differences and a first one. The last block is touched by nothing."""
    x, steps = torch.zeros(count + 1, dtype=torch.float64, requires_grad=True), torch.randn(count - 1).double()
    index = torch.arange(count)
    return x, lambda: (x[index[1:]] - x[index[:-1]] - steps, x[index[:1]])


def test_the_errors_of_a_random_walk_grow_as_its_root():
    x, closure = chain()
    optimizer = LevenbergMarquardt([x])
    assert optimizer.minimize(closure).success
    assert optimizer.jacobian(closure).is_sparse
    errors = optimizer.uncertainty(closure, absolute_sigma=True).stderr(x)
    assert_close(errors[:-1], torch.arange(1.0, 151).double().sqrt(), rtol=1e-4, atol=0)
    assert errors[-1] == torch.inf


def test_a_pattern_or_a_sparse_jac_gives_a_sparse_jacobian():
    pattern = scipy.sparse.diags([1.0, 1.0], [0, 1], (300, 301), "csr")

    def fun(x):
        return np.asarray(x)[:-1] ** 2 + np.asarray(x)[1:] - 2

    def jac(x):
        return scipy.sparse.diags([2 * x[:-1], np.ones(300)], [0, 1], (300, 301))

    given, supplied = (
        torchlm.least_squares(fun, np.full(301, 0.8), **each) for each in ({"jac_sparsity": pattern}, {"jac": jac})
    )
    assert max(given.cost, supplied.cost) < 1e-20
    assert abs(given.jac - jac(given.x)).max() < 1e-8
    assert abs(supplied.jac - jac(supplied.x)).max() == 0 and supplied.jac.format == "csr"


def test_a_tensor_with_an_update_rule_of_its_own_is_told_what_to_write():
    class Rotation(torch.Tensor):
        def add_(self, other):
            return self.mul_(other.exp())

    with pytest.raises(TypeError, match=r"Rotation with an update rule.*inside the closure"):
        LevenbergMarquardt([torch.ones(4).as_subclass(Rotation).requires_grad_()])
