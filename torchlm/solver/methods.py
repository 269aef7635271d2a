"""The four methods. Each proposes steps from a linearization until `Trials` wants no more."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch.linalg import vector_norm

from torchlm.basics.tolerances import half_digits
from torchlm.solver import levenberg_marquardt, scaling
from torchlm.solver.line_search import search_line
from torchlm.solver.linearization import Curvature
from torchlm.solver.state import State
from torchlm.solver.trials import Acceptance, Decision, Proposal, Trials

_FIRST_SHIFT = 2e-3  # Not a power of ten: a shift of exactly 1 would cancel a negative diagonal entry.


class Method(NamedTuple):
    needs: Curvature
    search: Callable[[Trials, State], None]
    """Proposes steps, and leaves in the state what the next iteration should know."""


def _undamped(trials: Trials, state: State) -> None:
    """Gauss-Newton and Newton: the full step of the local model, shifted only if it cannot be factored."""
    local = trials.local
    is_newton = local.needs is Curvature.HESSIAN
    # An isotropic shift tends to the step of least norm; Newton's follows the units of each parameter.
    scale = scaling.positive(local.diagonal if is_newton else local.diagonal.amax().expand_as(local.x))
    while trials.wanted:
        step, pivot = local.solve(state.shift, scale)
        state.length = search_line(trials, Proposal(step, state.shift, pivot), state.length, _acceptance(trials))
        if trials.last is not None and trials.last.decision is Decision.SINGULAR:
            state.shift = max(10 * state.shift, _FIRST_SHIFT) if state.shift else half_digits(trials.tolerances.eps)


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


def _acceptance(trials: Trials) -> Acceptance:
    return Acceptance.ARMIJO if trials.problem.options.line_search else Acceptance.FINITE


METHODS = {
    "lm": Method(Curvature.GAUSS_NEWTON, levenberg_marquardt.search),
    "gauss_newton": Method(Curvature.GAUSS_NEWTON, _undamped),
    "newton": Method(Curvature.HESSIAN, _undamped),
    "steepest_descent": Method(Curvature.NONE, _steepest),
}
