import math

import pytest
import torch

from torchlm.jacobians.differences import differences
from torchlm.problem.bounds import Bounds

T = torch.linspace(-3, 3, 31, dtype=torch.float64)


def error(function, point, bounds=None, dtype=torch.float64):
    """Of the worst column, relative to its exact value."""
    x = torch.tensor(point, dtype=dtype)
    exact = torch.func.jacrev(function)(x)
    found = differences(function, x, function(x), bounds, torch.finfo(dtype).eps)
    return ((found - exact).norm(dim=0) / exact.norm(dim=0)).max()


@pytest.mark.parametrize("offset", [0, 1e-300, 1e-12, 1, 1e6])
def test_a_parameter_of_any_size(offset):
    assert error(lambda p: p[0] * torch.exp(p[1] * T) + p[2], [2e6, 0.5, offset]) < 1e-8


@pytest.mark.parametrize(("centre", "accuracy"), [(1e3, 1e-7), (1e6, 1e-5), (1e9, 1e-4)])
def test_the_position_of_a_narrow_peak(centre, accuracy):
    assert error(lambda p: p[0] * torch.exp(-((T + centre - p[1]) ** 2)), [2, centre + 0.3]) < accuracy


def test_float32():
    assert error(lambda p: p[0] * torch.exp(p[1] * T.float()), [2, 0.5], dtype=torch.float32) < 1e-4


@pytest.mark.parametrize(("low", "high"), [(0.5, 9), (0, 0.5), (0.5 - 1e-7, 0.5 + 2e-7)])
def test_no_evaluation_leaves_the_bounds(low, high):
    def function(p):
        assert low <= p[0] <= high
        return torch.exp(p[0] * T)

    x, bounds = torch.tensor([0.5], dtype=torch.float64), Bounds(*torch.tensor([[low], [high]], dtype=torch.float64))
    found = differences(function, x, function(x), bounds, 2**-52)
    assert torch.allclose(found[:, 0], T * function(x), rtol=1e-7, atol=1e-8)


def test_the_edge_of_the_domain():
    assert error(lambda p: torch.where(p[0] > 1, math.nan, torch.exp(p[0] * T)), [1.0]) < 1e-8


def test_the_bottom_of_a_parabola_has_slope_zero():
    x = torch.zeros(1, dtype=torch.float64)
    assert not differences(lambda p: 1 + T * p**2, x, 1 + 0 * T, None, 2**-52).any()
