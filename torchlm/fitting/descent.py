"""The iterations of a fit: their budget, their policy and their record."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchlm.basics.tolerances import vanishing
from torchlm.fitting.settings import Settings
from torchlm.inference.plateau import underflow
from torchlm.jacobians.source import CachedSource
from torchlm.reporting import tensorboard
from torchlm.solver.methods import METHODS
from torchlm.solver.objective import Policy, Problem
from torchlm.solver.records import Iteration, Status
from torchlm.solver.single import Advance, Stop, iterate, run
from torchlm.solver.state import State

_HOPELESS = 150  # rejected trials in a row


class Descent:
    """The course of a run, which may be taken up again from another point."""

    def __init__(
        self, problem: Problem, source: CachedSource, settings: Settings, watch: Callable[[Iteration], object]
    ) -> None:
        self.problem, self.source = problem, source
        self.settings, self.watch, self.history, self.nfev = settings, watch, list[Iteration](), 1
        self.last: Advance | None = None

    def descend(self, start: Tensor) -> Stop:
        self.x, self.last, self.failures = start, None, 0
        self.max_iter = self.settings.max_iter or self.settings.max_nfev or 2000 + 100 * len(start)
        return run(self._step, self._observe, self._limit)

    @property
    def units(self) -> Tensor | None:
        return self.last.state.units if self.last else None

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
