"""The four methods. Each proposes steps from a linearization until `Trials` wants no more."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.core import scaling
from torchlm.core.damping import Outcome, felt, first_radius
from torchlm.core.geodesic import accelerate
from torchlm.core.line_search import next_length, search_line
from torchlm.core.records import Status
from torchlm.core.scalars import divide
from torchlm.core.state import State
from torchlm.core.stopping import is_lost_in
from torchlm.core.trials import Proposal, Trials, Verdict

_FIRST_SHIFT = 2e-3  # Not a power of ten: a shift of exactly 1 would cancel a negative diagonal entry.


class Method(ABC):
    needs: str
    """The curvature that it asks of the linearization."""

    @abstractmethod
    def search(self, trials: Trials, state: State) -> None:
        """Propose steps, and leave in `state` what the next iteration should know."""


class Damped(Method):
    """Levenberg-Marquardt."""

    needs = "gauss_newton"

    def search(self, trials: Trials, state: State) -> None:
        local, options = trials.local, trials.problem.options
        rule, scale = options.rule, self._scale(trials, state)
        relative = local.diagonal if scale is None else local.diagonal / scale
        trials.extras["weakest"] = relative.masked_fill(relative == 0, math.inf).amin()
        trials.extras["strongest"] = relative.amax()
        if state.damping is None:
            size = vector_norm(local.x if scale is None else scale.sqrt() * local.x)
            (radius,), largest = trials.read([size]), trials.start.extras["strongest"]
            reach = divide(math.sqrt(2 * trials.start.point.cost), math.sqrt(largest))
            state.damping = rule.start(options.tau * (largest or 1.0), first_radius(radius, reach))
        damping = state.damping
        solved: dict[float, tuple[Tensor, Tensor]] = {}

        def probe(mu: float) -> tuple[float, float]:
            solved.clear()
            step, pivot = solved[mu] = local.solve(mu, scale)
            step = local.solver.masked(step)
            pushed = step if scale is None else scale * step
            squared, stiffness, least = trials.read([step @ pushed, pushed @ local.solver.solve(pushed), pivot])
            if local.sharpen(least, essential=False):
                return probe(mu)
            if not local.solver.is_sound(least, mu, torch.finfo(step.dtype).eps):
                return math.nan, math.nan
            return math.sqrt(squared), divide(stiffness, math.sqrt(squared))

        while trials.wanted:
            mu = max(float(rule.choose(damping, probe)), state.stream.floor if state.stream else 0.0)
            step, pivot = solved[mu] if mu in solved else local.solve(mu, scale)
            solved.clear()
            proposal = Proposal(step, mu, pivot, scale)
            if options.geodesic:
                proposal = accelerate(local, proposal)
            trial = trials.attempt(proposal)
            if trial.verdict is Verdict.REPEAT:
                continue
            if trials.status != Status.UNFINISHED and (
                not trials.accepted or is_lost_in(trials.start.noise, trial.change)
            ):
                return  # Rounding decided the last trials. Keep the damping that worked, for any new data.
            if trial.verdict is Verdict.TIMID:
                outcome = Outcome(mu, 1.0, True, max(trial.scaled_norm, damping.radius))
            else:
                weakest = trials.start.extras["weakest"] * torch.finfo(step.dtype).eps ** 2
                outcome = Outcome(felt(mu, weakest), trial.change.gain_ratio, trials.accepted, trial.scaled_norm)
            damping = rule.update(damping, outcome)
            if options.line_search and trial.verdict is Verdict.REJECTED:
                search_line(trials, proposal._replace(veto=None), next_length(trial, 1.0), "sufficient")
        if trials.accepted or trials.status == Status.UNFINISHED:
            state.damping = damping

    @staticmethod
    def _scale(trials: Trials, state: State) -> Tensor | None:
        choice, diagonal = trials.problem.options.scaling, trials.local.diagonal
        if isinstance(choice, Tensor):
            return choice.square()
        if choice == "identity":
            return None
        if choice != "diagonal":
            diagonal = state.scale = scaling.running_max(state.scale, diagonal)
        return scaling.positive(diagonal)


class Undamped(Method):
    """Gauss-Newton and Newton: the full step of the local model, shifted only if it cannot be factored."""

    def __init__(self, needs: str) -> None:
        self.needs = needs

    def search(self, trials: Trials, state: State) -> None:
        local = trials.local
        # An isotropic shift tends to the step of least norm; Newton's follows the units of each parameter.
        diagonal = local.diagonal if self.needs == "hessian" else local.diagonal.amax().expand_as(local.x)
        scale = scaling.positive(diagonal)
        while trials.wanted:
            step, pivot = local.solve(state.shift, scale)
            state.length = search_line(trials, Proposal(step, state.shift, pivot), state.length, _acceptance(trials))
            if trials.last is not None and trials.last.verdict is Verdict.SINGULAR:
                state.shift = max(10 * state.shift, _FIRST_SHIFT) if state.shift else math.sqrt(trials.tolerances.eps)


class Steepest(Method):
    """Steepest descent. The line search starts at the bottom of the local model along −g, which has the right units."""

    needs = "none"

    def search(self, trials: Trials, state: State) -> None:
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


METHODS: dict[str, Method] = {
    "lm": Damped(),
    "gauss_newton": Undamped("gauss_newton"),
    "newton": Undamped("hessian"),
    "steepest_descent": Steepest(),
}
