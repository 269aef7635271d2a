"""The iterations of a fit: their budget, their policy and their record."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchlm.basics.records import Iteration, Status
from torchlm.basics.scalars import divide
from torchlm.basics.tolerances import vanishing
from torchlm.inference.plateau import underflow
from torchlm.jacobians.central import Central
from torchlm.jacobians.evaluator import REFUSALS, forgiving
from torchlm.jacobians.line import MOST_NOISE, Line
from torchlm.jacobians.source import CachedSource
from torchlm.logs import tensorboard
from torchlm.solver.linearization import Linearization
from torchlm.solver.methods import METHODS
from torchlm.solver.objective import Policy, Problem
from torchlm.solver.review.restart import ITERATIONS, restart
from torchlm.solver.settings import Settings
from torchlm.solver.single import IterationResult, Termination, iterate, run
from torchlm.solver.state import State
from torchlm.solver.stopping import MOST_REJECTIONS

_FAR = 1e-4  # The gain, as a share of the cost, above which the minimum is still far.
_LEVEL, _CRAWL = 1e-10, 4  # a gain; iterations


class Descent:
    """The course of a run, which may be taken up again from another point."""

    def __init__(
        self, problem: Problem, source: CachedSource, settings: Settings, watch: Callable[[Iteration], object]
    ) -> None:
        self.problem, self.source, self.looks = problem, source, 0
        self.settings, self.watch, self.history, self.nfev = settings, watch, list[Iteration](), 1
        self.last: IterationResult | None = None

    def descend(self, start: Tensor) -> Termination:
        self.x, self.last, self.failures, self.crawl = start, None, 0, 0
        if not self.history:
            self.start = start
        self.max_iter = self.settings.max_iter or self.settings.max_nfev or 2000 + 100 * len(start)
        stop = run(self._step, self._observe, self._limit)
        if self._underflows():
            self._snap_to_zero(start)
        return stop

    def _underflows(self) -> bool:
        cost, share = self.history[-1].cost if self.last else math.inf, vanishing(torch.finfo(self.x.dtype).eps)
        return 100 * cost < underflow(self.x.dtype) ** 2 and cost < share * share * self.history[0].cost

    def _snap_to_zero(self, start: Tensor) -> None:
        """Parameters that tend to 0 never arrive, and their remnants would make others seem to have an effect."""
        x, bounds = self.x, self.problem.bounds
        zero = x.masked_fill(x.abs() < vanishing(torch.finfo(x.dtype).eps) * start.abs().amax(), 0)
        if zero.equal(x) or (bounds is not None and not bounds.project(zero).equal(zero)):
            return
        with suppress(*REFUSALS):
            residuals, jacobian = self.source.checked(zero)
            if not self.problem.costs(zero, residuals)[0] and jacobian.diagonal().isfinite().all():
                self.x, self.last = zero, None

    def spent(self) -> Termination | None:
        if self.nfev >= (self.settings.max_nfev or math.inf):
            return Termination.spent(f"{self.nfev} evaluations", "max_nfev")
        return (
            Termination.spent(f"{len(self.history)} iterations", "max_iter")
            if len(self.history) >= self.max_iter
            else None
        )

    def _limit(self) -> Termination | None:
        if self._underflows():
            cost = self.history[-1].cost
            return Termination(Status.FTOL, f"converged: the cost fell to {cost:.2g}, which is about to underflow")
        if self.failures >= MOST_REJECTIONS:
            message = f"stalled: {self.failures} steps in a row failed to lower the cost; start somewhere else"
            return Termination(Status.STALLED, message)
        if self.crawl >= _CRAWL and self.problem.options.ftol != 0:
            return Termination(
                Status.STALLED, "stalled: damped steps gain next to nothing; look for a kink or noise in the model"
            )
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
        if self._is_slow() and (lower := restart(self.problem, self.start, self.x)) is not None:
            self.x, self.last = lower, None
        policy, method = self._policy(), METHODS[self.settings.method]
        state, local = (self.last.state, self.last.local) if self.last else (State(len(self.history)), None)
        route = self.source.route
        if type(route) is Central and self.source.may_rescue and self._is_far():
            self.last = self._hastily(route, policy, state, local)
        else:
            self.last = iterate(self.problem, method, policy, self.x, state, local)
            if self._falters(self.last) and self._learns_noise(self.last):
                self.last = self.last._replace(state=State(self.last.state.iteration), local=None)
        self.x, record = self.last.x, self.last.record
        self.history.append(record)
        self.nfev += record.trials * (1 + policy.geodesic)
        self.crawl = self._crawl_after(self.last) if record.jacobian == "central" and method is METHODS["lm"] else 0
        self.failures = 0 if record.accepted else self.failures + record.trials
        return record

    def _is_slow(self) -> bool:
        """Whether the run has just become as long as both restarts, without halving its cost in the second half."""
        if len(self.history) != 2 * ITERATIONS or self.settings.method != "lm" or self.settings.max_nfev is not None:
            return False
        return 2 * self.history[-1].cost > self.history[ITERATIONS].cost

    def _crawl_after(self, advance: IterationResult) -> int:
        """How many damped steps in a row have gained next to nothing, as when differences straddle a kink or noise."""
        record, gain = advance.record, divide(advance.cost_before.item(), advance.record.cost) - 1
        is_level = (gain <= _LEVEL and record.mu > 1e-3) or (gain <= _FAR and record.mu > 10)
        is_odd = gain <= _LEVEL or record.trials > 1 or not record.rho > 0.75
        return self.crawl + is_odd if is_level and advance.state.units is None else 0

    def _is_far(self) -> bool:
        """Whether the last step gained much at its first trial."""
        if (last := self.last) is None or self.settings.method != "lm":
            return False
        is_smooth = last.record.trials == 1 and last.record.rho > 0.25
        return is_smooth and last.cost_before.item() > (1 + _FAR) * last.record.cost

    def _falters(self, advance: IterationResult) -> bool:
        """Whether a step by differences that gained little went unlike its model, as steps do in noise."""
        record, is_small = advance.record, advance.cost_before.item() < (1 + _FAR) * advance.record.cost
        is_odd = record.trials > 1 or not 0.25 < record.rho < 4
        goes_on = record.status == Status.UNFINISHED and advance.state.units is None
        return record.jacobian == "central" and is_small and is_odd and goes_on

    def _learns_noise(self, advance: IterationResult) -> bool:
        """Differences with the wrong increments would crawl through it for hundreds of iterations."""
        source, self.looks = self.source, self.looks + 1
        if self.looks & (self.looks - 1):  # At the first time, the second, the fourth and so on.
            return False
        residuals, jacobian = source.checked(advance.x)
        line = Line(forgiving(source.values, residuals), advance.x, residuals, jacobian, source.bounds, source.eps)
        if is_noisy := 10 * source.eps < (share := line.relative_noise()) <= MOST_NOISE:
            source.learn_noise(share)
        return is_noisy

    def _hastily(self, route: Central, policy: Policy, state: State, local: Linearization | None) -> IterationResult:
        """An iteration on forward differences, which can end no run and leaves no Jacobian behind."""
        route.allows_forward = True
        try:
            advance = iterate(self.problem, METHODS["lm"], policy._replace(max_trials=1), self.x, state, local)
        finally:
            route.allows_forward = False
        self.source.forget()
        if advance.record.jacobian == "forward":
            advance = advance._replace(record=replace(advance.record, status=Status.UNFINISHED, message=""))
            if not advance.record.accepted:  # The differences may be to blame, and not the length of the step.
                advance = advance._replace(state=replace(state, iteration=advance.state.iteration, cost=None))
        return advance._replace(local=None)

    def _observe(self, record: Iteration) -> bool:
        writer, observer = self.settings.writer, self.settings.observer
        if writer is not None:
            tensorboard.log_iteration(writer, record)
        return bool(self.watch(record)) | bool(observer and self.last and observer(self.last, self.nfev))
