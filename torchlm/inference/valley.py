"""A valley so narrow that no step along it gains more than rounding, although its floor still falls.

The stopping tests cannot tell that from a minimum at which J is nearly singular: in both the Gauss-Newton step promises
much. So a long step is taken along the valley, and a few iterations bring it back to the floor.
"""

import torch
from torch import Tensor

from torchlm.basics.tolerances import exact_column_error
from torchlm.inference.covariance import Information, reduced
from torchlm.linear.operator import Jacobian
from torchlm.solver import stopping
from torchlm.solver.objective import Problem
from torchlm.solver.single import descend

_WORTH = 4  # negligible reductions
_ITERATIONS = 6


def along_valley(problem: Problem, x: Tensor, residuals: Tensor, jacobian: Jacobian, idle: Tensor) -> Tensor | None:
    """A point that is clearly lower, if there is one."""
    cost, eps, prior = problem.costs(x, residuals)[0].item(), problem.source.eps, problem.prior
    if problem.loss is not None:
        weights = problem.loss.weights(residuals)
        residuals, jacobian = residuals * weights, jacobian.weighted(weights)
    gradient = jacobian.transposed_times(residuals) + (0 if prior is None else prior.gradient(x))
    if problem.bounds is not None:
        idle = idle | (problem.bounds.active(x) != 0)
    information = Information(reduced(jacobian), exact_column_error(eps) / 100, prior, idle)
    half = information.root @ gradient.masked_fill(idle, 0)
    promise, size = (half @ half).item() / 2, torch.linalg.vector_norm(information.norms * x * ~idle).item()
    point = stopping.Point(cost, 0.0, 0.0, size, 0.0)
    negligible = stopping.negligible_reduction(point, stopping.cost_error(point, len(residuals), eps))
    negligible = max(negligible, (problem.options.ftol or 0.0) * cost, (problem.options.gtol or 0.0) * cost)
    step, share = -(half @ information.root), 1.0
    while share * promise > _WORTH * negligible and problem.options.xtol in (None, 0):
        if problem.source.values(trial := problem.move(x, share * step)).isfinite().all():
            floor = descend(problem, trial, _ITERATIONS)[1]
            if problem.costs(floor, problem.source.values(floor))[0].item() < cost - negligible:
                return floor
        share /= 8
    return None
