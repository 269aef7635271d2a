import pytest
import torch

from torchlm import Status
from torchlm.problem.bounds import Bounds
from torchlm.solver.stopping import Tolerances
from torchlm.starts.descent import descend

TOLERANCES = Tolerances.of(2**-52, None, None, None)


def rosenbrock(x):
    """Its minimum is (a, a²), where a is a third parameter that has no column and so never moves."""
    (u, v, a), zero = x, torch.zeros_like(x[0])
    columns = [[-20 * u, zero - 1], [zero + 10, zero], [zero, zero]]
    return torch.stack([10 * (v - u**2), a - u]), torch.stack([torch.stack(column) for column in columns])


@pytest.mark.parametrize("width", [7, 100])
def test_each_problem_reaches_its_own_minimum_through_a_pool_of_any_width(width):
    a, start = torch.linspace(-2, 2, 20, dtype=torch.float64), torch.randn(3, 20, dtype=torch.float64)
    start[0, 3], start[2] = torch.nan, a
    found = descend(rosenbrock, start, None, TOLERANCES, 300, width)
    good = found.status > 0
    assert found.status[~good].tolist() == [Status.NONFINITE]
    torch.testing.assert_close(found.x[:2, good], torch.stack([a, a * a])[:, good])


def test_a_bound_holds():
    low, high = torch.full((3, 1), -9.0).double(), torch.tensor([[0.5], [9.0], [9.0]]).double()
    found = descend(rosenbrock, torch.tensor([[0.0] * 3, [0] * 3, [1] * 3]).double(), Bounds(low, high), TOLERANCES, 99)
    torch.testing.assert_close(found.x[:2], torch.tensor([[0.5] * 3, [0.25] * 3]).double())


def test_the_budget_counts_evaluations():
    calls = []

    def counted(x):
        calls.append(x)
        return rosenbrock(x)

    found = descend(counted, torch.tensor([[-1.2], [1.0], [1.0]]).double(), None, TOLERANCES, 6)
    assert (len(calls), found.status.item()) == (7, Status.UNFINISHED)
