"""The four methods. Each proposes steps from a linearization until `Trials` wants no more."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch.linalg import vector_norm

from torchlm.core import levenberg_marquardt, scaling
from torchlm.core.line_search import search_line
from torchlm.core.state import State
from torchlm.core.trials import Proposal, Trials, Verdict

_FIRST_SHIFT = 2e-3  # Not a power of ten: a shift of exactly 1 would cancel a negative diagonal entry.


class Method(NamedTuple):
    needs: str
    """The curvature that it asks of the linearization."""
    search: Callable[[Trials, State], None]
    """Proposes steps, and leaves in the state what the next iteration should know."""


def _undamped(trials: Trials, state: State) -> None:
    """Gauss-Newton and Newton: the full step of the local model, shifted only if it cannot be factored."""
    local = trials.local
    # An isotropic shift tends to the step of least norm; Newton's follows the units of each parameter.
    scale = scaling.positive(local.diagonal if local.needs == "hessian" else local.diagonal.amax().expand_as(local.x))
    while trials.wanted:
        step, pivot = local.solve(state.shift, scale)
        state.length = search_line(trials, Proposal(step, state.shift, pivot), state.length, _acceptance(trials))
        if trials.last is not None and trials.last.verdict is Verdict.SINGULAR:
            state.shift = max(10 * state.shift, _FIRST_SHIFT) if state.shift else math.sqrt(trials.tolerances.eps)


def _steepest(trials: Trials, state: State) -> None:
    """The line search starts at the bottom of the local model along −g, which has the right units."""
    local = trials.local
    step = -local.free_gradient
    if trials.problem.options.line_search:
        norm = vector_norm(step)
        step = step / norm
        curvature = local.solver.curvature(step)
        step = step * torch.where(curvature > 0, norm / curvature, 1 + vector_norm(local.x))
    state.length = search_line(trials, Proposal(step), state.length, _acceptance(trials))


def _acceptance(trials: Trials) -> str:
    return "sufficient" if trials.problem.options.line_search else "finite"


METHODS = {
    "lm": Method("gauss_newton", levenberg_marquardt.search),
    "gauss_newton": Method("gauss_newton", _undamped),
    "newton": Method("hessian", _undamped),
    "steepest_descent": Method("none", _steepest),
}
