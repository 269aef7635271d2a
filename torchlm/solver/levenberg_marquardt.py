"""Levenberg-Marquardt: steps of the damped system, with μ from a damping rule."""

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.basics.records import Status
from torchlm.basics.scalars import divide
from torchlm.basics.tolerances import singular_pivot, weak_pivot
from torchlm.linear.operator import positive
from torchlm.solver.damping import DampingState, Proportional, TrialResult, TrustRegion, first_damping, next_damping
from torchlm.solver.geodesic import accelerate, correct
from torchlm.solver.line_search import next_length, search_line
from torchlm.solver.scaling import Scaling, extremes_of, scale_of
from torchlm.solver.state import State
from torchlm.solver.stopping import is_lost_in
from torchlm.solver.trials import Acceptance, Decision, Proposal, Trial, Trials

_SLOW_FALL = 0.85
"""A network's least pivot is in proportion to μ. Near rounding μ falls only so fast, or half the trials would fail."""


class _Steps:
    """The damped steps from one linearization. The last that a rule probed is kept, since it is usually the one."""

    def __init__(self, trials: Trials, scale: Tensor | None) -> None:
        self.trials, self.scale = trials, scale
        self.probed: Proposal | None = None
        self.radius = 0.0

    def propose(self, mu: float) -> Proposal:
        probed, self.probed = self.probed, None
        if probed is not None and probed.mu == mu:
            return probed
        step, pivot = self.trials.local.solve(mu, self.scale)
        return Proposal(step, mu, pivot, self.scale)

    def probe(self, mu: float) -> tuple[float, float]:
        """The slope takes one more solve, which an undamped step that is within the radius has no need of."""
        local, proposal = self.trials.local, self.propose(mu)
        assert proposal.pivot is not None
        step = local.solver.masked(proposal.step)
        pushed = step if self.scale is None else self.scale * step
        alone = None if local.solver.coupled is None else self._alone(proposal)
        squared, pivot = self.trials.read(
            [step @ pushed if alone is None else step @ pushed + alone[0], proposal.pivot]
        )
        if local.sharpen(pivot, essential=False):
            return self.probe(mu)
        self.probed = proposal
        if not local.solver.is_sound(pivot, mu, torch.finfo(step.dtype).eps):
            return math.nan, math.nan
        if not mu and (length := math.sqrt(squared)) <= self.radius:
            return length, math.nan
        slope = (pushed @ local.solver.solve(pushed) + (0 if alone is None else alone[1])).item()
        return math.sqrt(squared), divide(slope, math.sqrt(squared))

    def _alone(self, proposal: Proposal) -> tuple[Tensor, Tensor]:
        """What the parameters that press against a bound add to ‖Dh‖², and to ‖Dh‖ times its fall with μ.

        Each counts as far as it really moves, so that the radius shrinks its step too once it matters.
        """
        local, scale = self.trials.local, 1.0 if self.scale is None else self.scale
        assert local.problem.bounds is not None and local.solver.coupled is not None
        wanted = proposal.step * ~local.solver.coupled
        moved = local.problem.bounds.project(local.x + wanted) - local.x
        squares, damped = scale * moved * moved, positive(local.diagonal + proposal.mu * scale)
        return squares.sum(), (squares * scale / damped).sum()


def search(trials: Trials, state: State) -> None:
    local, options = trials.local, trials.problem.options
    scale, state.scale = scale_of(local.scaling, local.diagonal, state.scale)
    is_bold = options.damping == "auto" and local.is_sparse
    rule, steps = Proportional() if is_bold else options.rule, _Steps(trials, scale)
    trials.extremes = extremes_of(local.diagonal if scale is None else local.diagonal / scale)
    damping = state.damping = state.damping or _first_damping(trials, scale)
    while trials.wanted:
        steps.radius = damping.radius if type(rule) is TrustRegion else 0.0
        mu = max(float(rule.choose(damping, steps.probe)), state.stream.floor if state.stream else 0.0)
        proposal = steps.propose(mu)
        if trials.policy.geodesic:
            proposal = accelerate(trials, proposal)
        trial = trials.attempt(proposal)
        if is_bold:
            trial = correct(trials, proposal, trial)
        if trials.true_scale is not None:
            steps = _Steps(trials, trials.true_scale)
            state.scale = None if state.scale is None else trials.true_scale
        if trial.decision is Decision.REPEAT:
            continue
        if mu == math.inf and trials.status == Status.UNFINISHED:
            trials.stall()
        if trials.status != Status.UNFINISHED and (not trials.accepted or is_lost_in(trials.start.noise, trial.change)):
            return  # Rounding decided the last trials. Keep the damping that worked, for any new data.
        result = TrialResult(mu, trial.change.gain_ratio, trials.accepted, trial.scaled_norm)
        too_short, eps = trial.decision is Decision.TOO_SHORT, torch.finfo(trial.x.dtype).eps
        damping = next_damping(rule, damping, result, too_short, trials.start.extremes[0], eps)
        if is_bold and trials.accepted:
            damping = damping._replace(mu=max(damping.mu, _least_damping(trial, trials.start.extremes[1])))
        elif trials.accepted and local.scaling is Scaling.NETWORK and local.solver.squares_condition:
            damping = damping._replace(mu=max(damping.mu, mu * min(_SLOW_FALL, 2 * singular_pivot(eps) / trial.pivot)))
        if options.line_search and trial.decision is Decision.REJECTED:
            search_line(trials, proposal._replace(veto=None), next_length(trial, 1.0), Acceptance.ARMIJO)
    if trials.accepted or trials.status == Status.UNFINISHED:
        state.damping = damping


def _least_damping(trial: Trial, largest: float) -> float:
    """Near rounding the factorization of a singular JᵀJ fails, so μ goes there only while it holds the steps back."""
    least = weak_pivot(torch.finfo(torch.float64).eps) * largest  # Sparse matrices are factored in float64.
    return min(least, trial.mu if trial.change.curvature > 0.99 * trial.change.descent else trial.mu / 10)


def _first_damping(trials: Trials, scale: Tensor | None) -> DampingState:
    x, options = trials.local.x, trials.problem.options
    (size,) = trials.read([vector_norm(x if scale is None else scale.sqrt() * x)])
    return first_damping(options.rule, trials.local.tau, trials.start.extremes[1], size, trials.start.point.cost)
