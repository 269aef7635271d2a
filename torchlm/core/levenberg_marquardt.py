"""Levenberg-Marquardt: steps of the damped system, with μ from a damping rule."""

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.core import scaling
from torchlm.core.damping import DampingState, Outcome, felt, first_radius
from torchlm.core.geodesic import accelerate
from torchlm.core.line_search import next_length, search_line
from torchlm.core.records import Status
from torchlm.core.scalars import divide
from torchlm.core.state import State
from torchlm.core.stopping import is_lost_in
from torchlm.core.trials import Proposal, Trial, Trials, Verdict


class _Steps:
    """The damped steps from one linearization. The last that a rule probed is kept, since it is usually the one."""

    def __init__(self, trials: Trials, scale: Tensor | None) -> None:
        self.trials, self.scale = trials, scale
        self.probed: Proposal | None = None

    def propose(self, mu: float) -> Proposal:
        probed, self.probed = self.probed, None
        if probed is not None and probed.mu == mu:
            return probed
        step, pivot = self.trials.local.solve(mu, self.scale)
        return Proposal(step, mu, pivot, self.scale)

    def probe(self, mu: float) -> tuple[float, float]:
        local, proposal = self.trials.local, self.propose(mu)
        assert proposal.pivot is not None
        step = local.solver.masked(proposal.step)
        pushed = step if self.scale is None else self.scale * step
        squared, stiffness, pivot = self.trials.read(
            [step @ pushed, pushed @ local.solver.solve(pushed), proposal.pivot]
        )
        if local.sharpen(pivot, essential=False):
            return self.probe(mu)
        self.probed = proposal
        if not local.solver.is_sound(pivot, mu, torch.finfo(step.dtype).eps):
            return math.nan, math.nan
        return math.sqrt(squared), divide(stiffness, math.sqrt(squared))


def search(trials: Trials, state: State) -> None:
    local, options = trials.local, trials.problem.options
    rule, steps = options.rule, _Steps(trials, _scale(trials, state))
    relative = local.diagonal if steps.scale is None else local.diagonal / steps.scale
    trials.extras["weakest"] = relative.masked_fill(relative == 0, math.inf).amin()
    trials.extras["strongest"] = relative.amax()
    damping = state.damping = state.damping or _first_damping(trials, steps.scale)
    while trials.wanted:
        mu = max(float(rule.choose(damping, steps.probe)), state.stream.floor if state.stream else 0.0)
        proposal = steps.propose(mu)
        if options.geodesic:
            proposal = accelerate(local, proposal)
        trial = trials.attempt(proposal)
        if trial.verdict is Verdict.REPEAT:
            continue
        if mu == math.inf and trials.status == Status.UNFINISHED:
            trials.stall()
        if trials.status != Status.UNFINISHED and (not trials.accepted or is_lost_in(trials.start.noise, trial.change)):
            return  # Rounding decided the last trials. Keep the damping that worked, for any new data.
        damping = rule.update(damping, _outcome(trials, trial, damping))
        if options.line_search and trial.verdict is Verdict.REJECTED:
            search_line(trials, proposal._replace(veto=None), next_length(trial, 1.0), "sufficient")
    if trials.accepted or trials.status == Status.UNFINISHED:
        state.damping = damping


def _scale(trials: Trials, state: State) -> Tensor | None:
    choice, diagonal = trials.problem.options.scaling, trials.local.diagonal
    if isinstance(choice, Tensor):
        return choice.square()
    if choice == "identity":
        return None
    if choice != "diagonal":
        diagonal = state.scale = scaling.running_max(state.scale, diagonal)
    return scaling.positive(diagonal)


def _first_damping(trials: Trials, scale: Tensor | None) -> DampingState:
    x, options = trials.local.x, trials.problem.options
    (size,) = trials.read([vector_norm(x if scale is None else scale.sqrt() * x)])
    largest = trials.start.extras["strongest"]
    reach = divide(math.sqrt(2 * trials.start.point.cost), math.sqrt(largest))
    return options.rule.start(options.tau * (largest or 1.0), first_radius(size, reach))


def _outcome(trials: Trials, trial: Trial, damping: DampingState) -> Outcome:
    """A timid trial is reported as a perfect one, which makes any rule bolder."""
    if trial.verdict is Verdict.TIMID:
        return Outcome(trial.mu, 1.0, True, max(trial.scaled_norm, damping.radius))
    weakest = trials.start.extras["weakest"] * torch.finfo(trial.x.dtype).eps ** 2
    return Outcome(felt(trial.mu, weakest), trial.change.gain_ratio, trials.accepted, trial.scaled_norm)
