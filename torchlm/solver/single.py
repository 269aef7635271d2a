"""The loop for a single problem, under the optimizers and the fitting functions alike."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from torchlm.basics.records import Iteration, Status
from torchlm.linear.operator import safe_norm
from torchlm.linear.ranks import Ranks
from torchlm.solver import minibatch
from torchlm.solver.linearization import Curvature, Linearization
from torchlm.solver.methods import METHODS, Method
from torchlm.solver.objective import Policy, Problem
from torchlm.solver.state import State
from torchlm.solver.trials import BadJacobian, BadStart, OutOfRange, Trials
from torchlm.solver.units import in_units, units_at

_BAD_DERIVATIVES = (
    "the derivatives are NaN or inf although the residuals are finite (a square root or a power at 0, an unsafe branch "
    'of torch.where, or an overflow); move away from that point, or use jacobian="central"'
)


class IterationResult(NamedTuple):
    """Where an iteration ended."""

    x: Tensor
    residuals: Tensor
    state: State
    record: Iteration
    cost_before: Tensor
    local: Linearization | None
    """The linearization at `x`, if the iteration happens to have one."""


def iterate(
    problem: Problem, method: Method, policy: Policy, x: Tensor, before: State, local: Linearization | None = None
) -> IterationResult:
    """Linearize once, then try steps until one is accepted. `local` is a linearization at x that is already made."""
    try:
        may_rescale = method.needs is Curvature.GAUSS_NEWTON and not isinstance(problem.ranks, Ranks)
        return _iterate_in_units(problem, method, policy, x, before, local, may_rescale)
    except OutOfRange:
        units = units_at(problem, x)
    if units is not None and (before.units is None or not units.equal(before.units)):
        before = State(before.iteration, units=units)
    return _iterate_in_units(problem, method, policy, x, before, local, False)


def _iterate_in_units(
    problem: Problem,
    method: Method,
    policy: Policy,
    x: Tensor,
    before: State,
    local: Linearization | None,
    watches_range: bool,
) -> IterationResult:
    if before.units is None:
        return _iterate(problem, method, policy, x, before, local, watches_range)
    (scaled, original), unit = in_units(problem, before.units), before.units[-1].item()
    z, residuals, state, record, cost, _ = _iterate(
        scaled, method, policy, x / before.units[:-1], before, None, watches_range
    )
    moved = original(z) if record.accepted else x
    record = replace(
        record,
        cost=record.cost * unit * unit,
        cost_terms={name: value * unit * unit for name, value in record.cost_terms.items()},
        step_norm=safe_norm(moved - x, 0).item(),
    )
    return IterationResult(moved, residuals * unit, state, record, cost * unit * unit, None)


def _iterate(
    problem: Problem,
    method: Method,
    policy: Policy,
    x: Tensor,
    before: State,
    local: Linearization | None,
    watches_range: bool,
) -> IterationResult:
    while True:
        state = State(**vars(before))
        trials = Trials(local or Linearization(problem, x, method.needs, state), policy, watches_range)
        try:
            method.search(trials, state)
        except BadJacobian as bad:
            if problem.source.fall_back(bad.nonfinite):
                local = None
                continue
            if before.iteration == 0:
                raise BadStart(f"at the start {_BAD_DERIVATIVES}") from None
            state = State(**vars(before))
            trials.status, trials.message = Status.NONFINITE, f"stopped: {_BAD_DERIVATIVES}"
        if trials.status == Status.STALLED:
            problem.ranks.together(trials.local.refusals.raise_last)
        minibatch.follow(trials, state, is_damped=method is METHODS["lm"])
        return _conclude(trials, state)


def _conclude(trials: Trials, state: State) -> IterationResult:
    local, last, region = trials.local, trials.last, trials.problem.region
    taken = last if trials.accepted else None
    costs = taken.costs if taken else trials.start.costs
    record = Iteration(
        index=state.iteration,
        cost=costs[0],
        mu=last.mu if last else math.nan,
        rho=trials.gain_ratio,
        gradient_norm=trials.start.gradient_norm,
        step_norm=taken.step_norm if taken else 0.0,
        accepted=trials.accepted,
        trials=trials.count,
        status=trials.status,
        message=trials.message,
        jacobian=local.route,
        solver="none" if local.needs is Curvature.NONE else local.solver.name,
        cost_terms=dict(zip(trials.problem.term_names, costs[1:], strict=True)),
        violation=None if region is None else float(region.violations(taken.x if taken else local.x).max()),
    )
    state.iteration, state.cost = state.iteration + 1, record.cost
    if last:
        local.advise(state, last.pivot)
    if taken or trials.status != Status.UNFINISHED:
        state.shift, state.length = 0.0, 1.0
    if taken is None:
        return IterationResult(local.x, local.residuals, state, record, local.costs[0], local)
    return IterationResult(taken.x, taken.residuals, state, record, local.costs[0], trials.ahead)


def pause(problem: Problem, x: Tensor, state: State) -> IterationResult:
    """An iteration in which no parameter may move."""
    residuals, nan = problem.residuals(x), math.nan
    cost = problem.costs(x, residuals)[0]
    record = Iteration(
        state.iteration, float(cost), nan, nan, nan, 0.0, False, 0, Status.UNFINISHED, "", "none", "none"
    )
    if problem.region is not None:
        record = replace(record, violation=float(problem.region.violations(x).max()))
    return IterationResult(x, residuals, replace(state, iteration=state.iteration + 1), record, cost, None)


class Termination(NamedTuple):
    """Why a run ended."""

    status: Status
    message: str

    @classmethod
    def spent(cls, what: str, limit: str) -> "Termination":
        return cls(Status.UNFINISHED, f"not converged after {what}; raise {limit}, or start closer")


@dataclass
class Budget:
    """The iterations and evaluations that a fit may make and has made, in all its runs."""

    max_iter: float = math.inf
    max_nfev: float = math.inf
    iterations: int = 0
    nfev: int = 0

    def within(self, policy: Policy) -> Policy:
        """With no more trials than are left. A geodesic trial takes two evaluations."""
        if (left := self.max_nfev - self.nfev) >= 2 * policy.max_trials:
            return policy
        geodesic = policy.geodesic and left > 1
        return Policy(min(policy.max_trials, int(left) // (1 + geodesic)), geodesic, policy.ftol)

    def charge(self, record: Iteration, policy: Policy) -> None:
        self.iterations += 1
        self.nfev += record.trials * (1 + policy.geodesic)

    def spent(self) -> Termination | None:
        if self.nfev >= self.max_nfev:
            return Termination.spent(f"{self.nfev} evaluations", "max_nfev")
        if self.iterations >= self.max_iter:
            return Termination.spent(f"{self.iterations} iterations", "max_iter")
        return None


def run(
    step: Callable[[], Iteration], watch: Callable[[Iteration], object], limit: Callable[[], Termination | None]
) -> Termination:
    """Step until a test holds or `limit` gives a reason. `watch` stops it by returning True, or by StopIteration."""
    while (stop := limit()) is None:
        record = step()
        try:
            interrupted = bool(watch(record))
        except StopIteration:
            interrupted = True
        if record.status != Status.UNFINISHED:
            return Termination(record.status, record.message)
        if interrupted:
            return Termination(Status.CALLBACK, "stopped by the callback")
    return stop


def descend(problem: Problem, x: Tensor, iterations: int, budget: Budget | None = None) -> tuple[Iteration, Tensor]:
    """A short run of Levenberg-Marquardt that nobody watches: its last record, and its end.

    The budget must have room for an evaluation at x and one trial.
    """
    state, budget = State(), budget or Budget()
    budget.nfev += 1
    for _iteration in range(iterations):
        policy = budget.within(problem.policy)
        x, _, state, record, *_ = iterate(problem, METHODS["lm"], policy, x, state)
        budget.charge(record, policy)
        if record.status != Status.UNFINISHED or budget.spent():
            break
    return record, x
