"""The batch loop, for problems that are in memory and bring their own Jacobian."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.linear.normal import Normal, normal_equations
from torchlm.problem.bounds import Bounds
from torchlm.problem.losses import misfit
from torchlm.solver.batch import Arrays, BatchProblem, BatchState, advance
from torchlm.solver.options import Options
from torchlm.solver.pool import Pool
from torchlm.solver.stopping import Tolerances


class Descents(NamedTuple):
    x: Tensor
    """(n, B)."""
    status: Tensor


def descend(
    linearize: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    bounds: Bounds | None,
    tolerances: Tolerances,
    passes: int,
    width: int = 8192,
) -> Descents:
    """From each column of `start`, (n, B), for at most so many more evaluations. The bounds have shape (n, 1).

    `linearize` takes k ≤ `width` of the columns, and returns their residuals, (M, k), and Jacobian, (n, M, k).
    """
    count = start.new_ones(1)

    def evaluate(x: Tensor, _: Arrays) -> Normal:
        residuals, jacobian = linearize(x)
        count.fill_(len(residuals))
        return normal_equations(misfit(residuals, None), residuals, jacobian.unbind())

    def one_pass(state: BatchState, data: Arrays) -> BatchState:
        return advance(problem, state, data)

    problem = BatchProblem(evaluate, lambda _: (bounds, count), Options(max_trials=1), tolerances, passes)
    found = Descents(torch.empty_like(start), torch.empty_like(start[0]))
    for done in Pool(one_pass, width).run(lambda first, last: (start[:, first:last], {}), start.shape[1]):
        found.x[:, done.position], found.status[done.position] = done.state("x"), done.state("status")
    return found
