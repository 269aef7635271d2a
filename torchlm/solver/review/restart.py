"""Restarts from the starting values, for a run that has stalled, has ended on a plateau or crawls towards one.

Damping that is scaled by the columns of J lets a weak parameter move far, which is fast but may strand it. The other
runs measure their steps without J, and so take other paths: one has a trust region in the parameters' own units, as
SciPy's `trf` does, and one is heavily damped in units of the start's values.
"""

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchlm.basics.refusals import REFUSALS
from torchlm.basics.tolerances import half_digits
from torchlm.solver.objective import Problem
from torchlm.solver.single import Budget, descend

ITERATIONS = 100


def restart(problem: Problem, start: Tensor, x: Tensor, cost: float, budget: Budget) -> Tensor | None:
    """The lower of their ends, if it is below the `cost` at x.

    Each may have a third of the iterations that are left, so that the fit can go on from its end.
    """
    iterations = int(min(3 * ITERATIONS, budget.max_iter - budget.iterations)) // 3
    start = torch.where(torch.as_tensor(problem.step_scale, device=x.device) == 0, x, start)
    start = start if problem.bounds is None else problem.bounds.project(start)
    least, lowest = (1 - half_digits(problem.source.eps)) * cost, None
    relative = start.abs().masked_fill(start == 0, 1).reciprocal()
    for damping, scaling in (("trust_region", torch.ones_like(x)), ("nielsen", relative)):
        if not iterations or budget.max_nfev - budget.nfev < 2:
            break
        options = replace(problem.options, damping=damping, scaling=scaling, tau=1.0)
        with suppress(*REFUSALS):
            last, end = descend(replace(problem, options=options, scaling=scaling), start, iterations, budget)
            if last.cost < least:
                least, lowest = last.cost, end
    return lowest
