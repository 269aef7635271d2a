"""The one iteration, under the optimizers and the fitting functions alike."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchlm.core import minibatch
from torchlm.core.linearization import Linearization
from torchlm.core.methods import METHODS, Method
from torchlm.core.problem import Problem
from torchlm.core.records import Iteration, Status
from torchlm.core.state import State
from torchlm.core.trials import BadJacobian, BadStart, Trials

_BAD_DERIVATIVES = (
    "the derivatives are NaN or inf although the residuals are finite (a square root or a power at 0, an unsafe branch "
    'of torch.where, or an overflow); move away from that point, or use jacobian="central"'
)


class Advance(NamedTuple):
    """Where an iteration ended."""

    x: Tensor
    residuals: Tensor
    state: State
    record: Iteration
    cost_before: Tensor
    local: Linearization | None
    """The linearization at `x`, if the iteration happens to have one."""


def iterate(problem: Problem, method: Method, x: Tensor, before: State, local: Linearization | None = None) -> Advance:
    """Linearize once, then try steps until one is accepted. `local` is a linearization at x that is already made."""
    while True:
        state = State(**vars(before))
        trials = Trials(local or Linearization(problem, x, method.needs, state))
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
        if method is METHODS["lm"]:
            minibatch.follow(trials, state)
        return _conclude(trials, state)


def _conclude(trials: Trials, state: State) -> Advance:
    local, last = trials.local, trials.last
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
        jacobian=local.path,
        solver="none" if local.needs == "none" else local.solver.name,
        cost_terms=dict(zip(trials.problem.term_names, costs[1:], strict=True)),
    )
    state.iteration, state.cost = state.iteration + 1, record.cost
    if last:
        local.advise(state, last.pivot)
    if taken or trials.status != Status.UNFINISHED:
        state.shift, state.length = 0.0, 1.0
    if taken is None:
        return Advance(local.x, local.residuals, state, record, local.costs[0], local)
    return Advance(taken.x, taken.residuals, state, record, local.costs[0], trials.ahead)


class Run(NamedTuple):
    history: list[Iteration]
    status: Status
    message: str


def run(step: Callable[[], Iteration], max_iter: int, watch: Callable[[Iteration], object] | None = None) -> Run:
    """Step until a test holds. `watch` sees each record, and stops the run by returning True or with StopIteration."""
    history: list[Iteration] = []
    for _ in range(max_iter):
        record = step()
        history.append(record)
        try:
            stop = watch is not None and bool(watch(record))
        except StopIteration:
            stop = True
        if record.status != Status.UNFINISHED:
            return Run(history, record.status, record.message)
        if stop:
            return Run(history, Status.CALLBACK, "stopped by the callback")
    return Run(
        history, Status.UNFINISHED, f"not converged after {max_iter} iterations; raise max_iter, or start closer"
    )
