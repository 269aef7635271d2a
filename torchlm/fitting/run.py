"""One run of the single loop for the fitting functions: its budget, its policy, and the verdict on its end."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchlm.basics.tolerances import vanishing
from torchlm.basics.wording import listed
from torchlm.fitting.settings import Settings
from torchlm.inference.covariance import Information, reduced
from torchlm.inference.ending import Ending, examine, mask_of
from torchlm.inference.ladder import Idle
from torchlm.inference.plateau import underflow
from torchlm.jacobians.source import CachedSource
from torchlm.jacobians.supplied import Supplied
from torchlm.linear.operator import Jacobian
from torchlm.problem.bounds import Bounds
from torchlm.problem.space import Space
from torchlm.reporting import tensorboard
from torchlm.reporting.progress import watching
from torchlm.solver.methods import METHODS
from torchlm.solver.objective import Policy, Problem
from torchlm.solver.records import Iteration, Status
from torchlm.solver.scaling import scaling_of
from torchlm.solver.single import Advance, Stop, iterate, run
from torchlm.solver.state import State
from torchlm.starts.outcome import Minimum

_ESCAPES = 3
_HOPELESS = 150  # rejected trials in a row


@dataclass
class Solution:
    problem: Problem
    source: CachedSource
    x: Tensor
    active: Tensor
    cost: float
    residuals: Tensor
    jacobian: Jacobian
    """At x, without the weights of a robust loss."""
    column_error: float
    status: Status
    message: str
    history: list[Iteration]
    nfev: int
    njev: int
    idle: dict[int, Idle]
    minima: Sequence[Minimum] = ()
    notes: Sequence[str] = ()
    """Like the minima, from a search."""

    @property
    def gradient(self) -> Tensor:
        """Of the cost without its prior."""
        loss = self.problem.loss
        return self.jacobian.transposed_times(self.residuals if loss is None else loss.influence(self.residuals))

    @property
    def pinned(self) -> Tensor:
        """The parameters that get no gradient: those at a bound, and all if the run failed."""
        return (self.active != 0) | (self.status <= 0)

    @cached_property
    def information(self) -> Information:
        return Information(reduced(self.jacobian), self.column_error, self.problem.prior, mask_of(self.idle, self.x))


class _Descent:
    """The course of a run, which may be taken up again from another point."""

    def __init__(self, settings: Settings, start: Tensor, watch: Callable[[Iteration], object]) -> None:
        self.settings, self.watch, self.history, self.nfev = settings, watch, list[Iteration](), 1
        self.max_iter = settings.max_iter or settings.max_nfev or 2000 + 100 * len(start)
        self.last: Advance | None = None

    def descend(self, problem: Problem, start: Tensor) -> Stop:
        self.problem, self.x, self.last, self.failures = problem, start, None, 0
        return run(self._step, self._observe, self._limit)

    def spent(self) -> Stop | None:
        if self.nfev >= (self.settings.max_nfev or math.inf):
            return Stop.spent(f"{self.nfev} evaluations", "max_nfev")
        return Stop.spent(f"{len(self.history)} iterations", "max_iter") if len(self.history) >= self.max_iter else None

    def _limit(self) -> Stop | None:
        if self.last is not None:
            cost, share = self.history[-1].cost, vanishing(torch.finfo(self.x.dtype).eps)
            if 100 * cost < underflow(self.x.dtype) ** 2 and cost < share * share * self.history[0].cost:
                return Stop(Status.FTOL, f"converged: the cost fell to {cost:.2g}, which is about to underflow")
        if self.failures >= _HOPELESS:
            message = f"stalled: {self.failures} steps in a row failed to lower the cost; start somewhere else"
            return Stop(Status.STALLED, message)
        return self.spent()

    def _policy(self) -> Policy:
        settings, last = self.settings, self.last
        max_trials, geodesic, ftol = self.problem.policy
        geodesic |= len(self.history) >= settings.geodesic_from
        if settings.max_nfev is not None:
            left = settings.max_nfev - self.nfev
            geodesic &= left > 1
            max_trials = min(max_trials, left // (1 + geodesic))
        if settings.shortfall and last and last.record.cost > 0:  # After gains of a and then b, about b²/a is left.
            gain = min(max(last.cost_before.item() / last.record.cost - 1, 0.0), 1e-3)
            ftol = max(math.sqrt(settings.shortfall * gain), settings.shortfall)
        return Policy(max_trials, geodesic, ftol)

    def _step(self) -> Iteration:
        policy, method = self._policy(), METHODS[self.settings.method]
        state, local = (self.last.state, self.last.local) if self.last else (State(len(self.history)), None)
        self.last = iterate(self.problem, method, policy, self.x, state, local)
        self.x, record = self.last.x, self.last.record
        self.history.append(record)
        self.nfev += record.trials * (1 + policy.geodesic)
        self.failures = 0 if record.accepted else self.failures + record.trials
        return record

    def _observe(self, record: Iteration) -> bool:
        writer, observer = self.settings.writer, self.settings.observer
        if writer is not None:
            tensorboard.log_iteration(writer, record)
        return bool(self.watch(record)) | bool(observer and self.last and observer(self.last, self.nfev))


def minimize(source: CachedSource, space: Space, settings: Settings, wants_errors: bool = True) -> Solution:
    """Descend from the space's start, and again from any lower point that lies off a plateau.

    If errors are wanted, parameters without effect are looked for even in an exact fit.
    """
    options = settings.options
    problem = Problem(source, options, scaling_of(options.scaling), space.prior, space.bounds)
    with watching(settings.progress, settings.callback) as watch:
        descent, point, current = _Descent(settings, space.start, watch), space.start, problem
        for _ in range(1 + _ESCAPES):
            stop = descent.descend(current, point)
            x, ending = descent.x, Ending({}, [])
            (residuals, jacobian), error = source.checked(x), source.column_error
            if stop.status > 0 or stop.status == Status.STALLED:
                ending = examine(problem, source, x, space.start, wants_errors)
            flat = ending.those(Idle.FLAT) if stop.status == Status.STALLED and current is problem else []
            if descent.spent():
                break
            if ending.lower is not None:
                point, current = ending.lower, problem
            elif not flat or isinstance(source.route, Supplied):
                break
            elif len(flat) < len(x):  # As for a in a² + 1, whose linear model promises gains to the last.
                point, current = x, _holding(problem, x, flat)
            else:
                stop = Stop(Status.XTOL, "converged: the derivatives vanish, and the cost rises on every side")
                break
    tensorboard.flush(settings.writer)
    cost = descent.last.record.cost if descent.last else problem.costs(x, residuals)[0].item()
    found = x, space.active(x), cost, residuals, jacobian, error, *_on_plateau(stop, ending, space)
    return Solution(problem, source, *found, descent.history, descent.nfev, source.linearizations, ending.idle)


def _holding(problem: Problem, x: Tensor, indices: list[int]) -> Problem:
    bounds = problem.bounds or Bounds(torch.full_like(x, -math.inf), torch.full_like(x, math.inf))
    low, high = (limit.clone() for limit in bounds)
    low[indices] = high[indices] = x[indices]
    return dataclasses.replace(problem, bounds=Bounds(low, high))


def _on_plateau(stop: Stop, ending: Ending, space: Space) -> Stop:
    stuck = ending.those(Idle.PLATEAU)
    at_rest = stop.status > 0 or (stop.status == Status.STALLED and 0 < len(stuck) < len(space.start))
    if ending.exact or not at_rest or not (culprits := stuck or ending.runaways):
        return stop
    who = listed([space.labels[j] for j in culprits])
    why = f"the residuals do not depend on {who} here" if stuck else f"{who} ran off together towards a limit"
    advice = "so this need not be a minimum; start somewhere else, or set bounds"
    return Stop(Status.UNDETERMINED, f"stopped on a plateau: {why}, {advice}")
