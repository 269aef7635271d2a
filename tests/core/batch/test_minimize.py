import pytest
import torch

from torchlm.core.batch.cholesky import Factor
from torchlm.core.batch.minimize import minimize
from torchlm.core.batch.normal import normal_equations
from torchlm.core.bounds import Bounds
from torchlm.core.options import Options
from torchlm.core.records import Status


def rosenbrock(x, a):
    residuals = torch.stack([10 * (x[1] - x[0] ** 2), a - x[0]])
    return residuals, [torch.stack([-20 * x[0], 0 * a - 1]), torch.stack([0 * a + 10, 0 * a])]


@pytest.mark.parametrize("count", [1, 2, 6])
def test_the_unrolled_algebra_agrees_with_lapack(count):
    columns, right, shift = (torch.rand(count, *shape, dtype=torch.float64) for shape in ((9, 4), (4,), (4,)))
    normal = normal_equations(right[0], columns[0], list(columns))
    gram = torch.einsum("imb,jmb->bij", columns, columns)
    factor, inverse = Factor(normal.gram, shift), torch.linalg.inv(gram + shift.T.diag_embed())
    torch.testing.assert_close(factor.solve(right), torch.einsum("bij,jb->ib", inverse, right))
    torch.testing.assert_close(factor.metric(right), torch.einsum("ib,bij,jb->b", right, inverse, right))
    torch.testing.assert_close(factor.inverse_diagonal().T, inverse.diagonal(dim1=1, dim2=2))
    torch.testing.assert_close(normal.curvature(right), torch.einsum("ib,bij,jb->b", right, gram, right))


@pytest.mark.parametrize("width", [7, 100])
def test_each_problem_reaches_its_own_minimum_through_a_pool_of_any_width(width):
    a, start = torch.linspace(-2, 2, 20, dtype=torch.float64), torch.randn(2, 20, dtype=torch.float64)
    start[0, 3] = torch.nan
    found = minimize(rosenbrock, start, [a], width=width)
    good = found.status > 0
    assert found.status[~good].tolist() == [Status.NONFINITE]
    torch.testing.assert_close(found.x[:, good], torch.stack([a, a * a])[:, good])


def test_a_bound_holds():
    low, high = torch.tensor([[-9.0], [-9.0]]).double(), torch.tensor([[0.5], [9.0]]).double()
    found = minimize(rosenbrock, torch.zeros(2, 3).double(), [torch.ones(3).double()], bounds=Bounds(low, high))
    torch.testing.assert_close(found.x, torch.tensor([[0.5] * 3, [0.25] * 3]).double())


def test_one_trial_an_iteration_makes_the_budget_count_evaluations():
    calls = []

    def counted(x, a):
        calls.append(x)
        return rosenbrock(x, a)

    found = minimize(counted, torch.tensor([[-1.2], [1.0]]), [torch.ones(1)], options=Options(max_trials=1), max_iter=6)
    assert (len(calls), found.status.item()) == (7, Status.UNFINISHED)
