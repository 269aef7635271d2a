"""The iterations of a fit: their policy, their record, and the tests that look at more than one of them."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchlm.basics.records import Iteration, Status
from torchlm.basics.scalars import divide, read
from torchlm.basics.tolerances import vanishing
from torchlm.inference.plateau import underflow
from torchlm.jacobians.central import Central
from torchlm.jacobians.evaluator import REFUSALS
from torchlm.jacobians.source import CachedSource
from torchlm.logs import tensorboard
from torchlm.solver.linearization import Curvature, Linearization
from torchlm.solver.methods import METHODS
from torchlm.solver.objective import Policy, Problem
from torchlm.solver.review.diagnosis import AT_ROUNDING, is_at_rounding
from torchlm.solver.review.restart import ITERATIONS, restart
from torchlm.solver.settings import Settings
from torchlm.solver.single import Budget, IterationResult, Termination, iterate, run
from torchlm.solver.state import State
from torchlm.solver.stopping import Point, Tolerances, cost_error, describe_rounding, is_stationary

VALLEY = 20
"""A run this long has found a curved valley. Geodesic steps from the first iteration send some far starts astray."""
_FAR = 1e-4  # The gain, as a share of the cost, above which the minimum is still far.
_LEVEL, _CRAWL = 1e-10, 4  # a gain; iterations


class Descent:
    """The course of a run, which may be taken up again from another point."""

    def __init__(
        self,
        problem: Problem,
        source: CachedSource,
        settings: Settings,
        budget: Budget,
        watch: Callable[[Iteration], object],
    ) -> None:
        self.problem, self.source, self.settings, self.budget, self.watch = problem, source, settings, budget, watch
        self.history = list[Iteration]()
        self.last: IterationResult | None = None

    def descend(self, start: Tensor) -> Termination:
        self.x, self.last, self.crawl = start, None, 0
        if not self.history:
            self.start = start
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

    def _limit(self) -> Termination | None:
        if self._underflows():
            cost = self.history[-1].cost
            return Termination(Status.FTOL, f"converged: the cost fell to {cost:.2g}, which is about to underflow")
        if self.crawl >= _CRAWL and self.problem.options.ftol != 0:
            return self._at_rest()
        if self._is_slow():
            if is_at_rounding(self.problem, self.x):
                return AT_ROUNDING
            lower = restart(self.problem, self.start, self.x, self.history[-1].cost, self.budget)
            if lower is not None:
                self.x, self.last = lower, None
        return self.budget.spent()

    def _at_rest(self) -> Termination:
        """As when no step succeeds, the run has converged if the point is stationary, and has stalled if not."""
        local = Linearization(self.problem, self.x, Curvature.GAUSS_NEWTON, State())
        point, tolerances = Point(*read(local.point)), Tolerances.of(self.source.eps, None, None, None)
        if is_stationary(point, noise := cost_error(point, local.count, tolerances.eps), tolerances):
            return Termination(Status.XTOL, describe_rounding(point, noise))
        message = "stalled: damped steps gain next to nothing; look for a kink or noise in the model"
        return Termination(Status.STALLED, message)

    def _policy(self) -> Policy:
        settings, last = self.settings, self.last
        max_trials, geodesic, ftol = self.problem.policy
        geodesic |= settings.options.geodesic == "auto" and len(self.history) >= VALLEY
        if settings.shortfall and last and last.record.cost > 0:  # After gains of a and then b, about b²/a is left.
            gain = min(max(last.cost_before.item() / last.record.cost - 1, 0.0), 1e-3)
            ftol = max(math.sqrt(settings.shortfall * gain), settings.shortfall)
        return self.budget.within(Policy(max_trials, geodesic, ftol))

    def _step(self) -> Iteration:
        policy, method = self._policy(), METHODS[self.settings.method]
        state, local = (self.last.state, self.last.local) if self.last else (State(len(self.history)), None)
        route = self.source.route
        if type(route) is Central and self.source.may_rescue and self._is_far():
            self.last = self._by_forward_differences(route, policy, state, local)
        else:
            self.last = iterate(self.problem, method, policy, self.x, state, local)
        self.x, record = self.last.x, self.last.record
        self.history.append(record)
        self.budget.charge(record, policy)
        self.crawl = self._crawl_after(self.last) if record.jacobian == "central" and method is METHODS["lm"] else 0
        return record

    def _is_slow(self) -> bool:
        """Whether the run has just become as long as both restarts, without halving its cost in the second half."""
        if len(self.history) != 2 * ITERATIONS or self.settings.method != "lm":
            return False
        return 2 * self.history[-1].cost > self.history[ITERATIONS].cost

    def _crawl_after(self, result: IterationResult) -> int:
        """How many damped steps in a row have gained next to nothing, as when differences straddle a kink or noise."""
        record, gain = result.record, divide(result.cost_before.item(), result.record.cost) - 1
        is_level = (gain <= _LEVEL and record.mu > 1e-3) or (gain <= _FAR and record.mu > 10)
        is_odd = gain <= _LEVEL or record.trials > 1 or not record.rho > 0.75
        return self.crawl + is_odd if is_level and result.state.units is None else 0

    def _is_far(self) -> bool:
        """Whether the last step gained much at its first trial."""
        if (last := self.last) is None or self.settings.method != "lm":
            return False
        is_smooth = last.record.trials == 1 and last.record.rho > 0.25
        return is_smooth and last.cost_before.item() > (1 + _FAR) * last.record.cost

    def _by_forward_differences(
        self, route: Central, policy: Policy, state: State, local: Linearization | None
    ) -> IterationResult:
        """An iteration on forward differences, which can end no run and leaves no Jacobian behind."""
        route.allows_forward = True
        try:
            result = iterate(self.problem, METHODS["lm"], policy._replace(max_trials=1), self.x, state, local)
        finally:
            route.allows_forward = False
        self.source.forget()
        if result.record.jacobian == "forward":
            result = result._replace(record=replace(result.record, status=Status.UNFINISHED, message=""))
            if not result.record.accepted:  # The differences may be to blame, and not the length of the step.
                result = result._replace(state=replace(state, iteration=result.state.iteration, cost=None))
        return result._replace(local=None)

    def _observe(self, record: Iteration) -> bool:
        writer, observer = self.settings.writer, self.settings.observer
        if writer is not None:
            tensorboard.log_iteration(writer, record)
        return bool(self.watch(record)) | bool(observer and self.last and observer(self.last, self.budget.nfev))
