"""The least cost of a fit as a function of one quantity: a coordinate, or a tied parameter."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.basics.arrays import real_vector
from torchlm.basics.records import Status
from torchlm.basics.tolerances import rounding
from torchlm.inference import profile
from torchlm.jacobians.choice import choose_routes
from torchlm.jacobians.evaluator import Function
from torchlm.jacobians.source import CachedSource
from torchlm.problem.curve import Curve
from torchlm.solver.compiled.run import Run
from torchlm.solver.run import Solution, minimize
from torchlm.solver.settings import Settings
from torchlm.solver.trials import BadStart
from torchlm.tracing.structure import Structure

_ITERATIONS, _ROUNDS = 200, 10
_UNSEEN = 1e-4
"""A change of the cost, in variances, that does not show in an interval."""
_STIFFNESS = 30.0
"""How much more a standard error's distance weighs in the penalty than in the data."""


def for_refits(settings: Settings, curve: Curve) -> Settings:
    """Only the cost of a refit matters."""
    options = replace(settings.options, ftol=rounding(curve.eps))
    return replace(settings, options=options, max_iter=_ITERATIONS, max_nfev=None)


class Optimum(NamedTuple):
    curve: Curve
    settings: Settings
    x: Tensor
    cost: float
    variance: float


class Profile(ABC):
    """On one side of the estimate. Each refit starts from the nearest that lies towards the estimate."""

    def __init__(self, optimum: Optimum, centre: float) -> None:
        self.curve, settings, x, self.cost, self.variance = optimum
        self.settings, self.centre = for_refits(settings, self.curve), centre
        self.visited, self.lowest, self.best, self.unfinished = {0.0: x}, self.cost, x, False

    def limit(self, step: float, wall: float, target: float) -> float:
        return profile.limit(self._distance, self.centre, step, wall, target)

    @abstractmethod
    def _refit(self, start: Tensor, value: float) -> Solution | Tensor: ...

    def _nearest(self, value: float) -> Tensor:
        return self.visited[max(known for known in self.visited if known <= abs(value - self.centre))]

    def _settled(self, start: Tensor, value: float) -> Tensor:
        """A refit that spends its budget goes on for as long as it gains what would show in the interval."""
        before = math.inf
        for _ in range(_ROUNDS):
            if isinstance(run := self._refit(start.clone(), value), Tensor):
                return run
            if run.status == Status.INFEASIBLE:  # The value is beyond the constraints, as if beyond the model's domain.
                raise BadStart(run.message)
            self.unfinished = run.status == Status.UNFINISHED and before - run.cost > _UNSEEN * self.variance
            before, start = run.cost, run.x
            if not self.unfinished:
                break
        return start

    def _distance(self, value: float) -> float:
        try:
            point = self._settled(self._nearest(value), value)
            cost = self.curve.cost(point).item()
        except (BadStart, ArithmeticError):
            return math.nan
        self.visited[abs(value - self.centre)] = point
        if cost < self.lowest:
            self.lowest, self.best = cost, point
        return cost if math.isnan(cost) else math.sqrt(2 * max(cost - self.cost, 0.0) / self.variance)


class CoordinateProfile(Profile):
    def __init__(self, optimum: Optimum, index: int) -> None:
        super().__init__(optimum, optimum.x[index].item())
        self.index = index

    def _refit(self, start: Tensor, value: float) -> Solution | Tensor:
        start[self.index] = value
        if len(start) == 1 and self.curve.space.constraints is None:
            return start
        held = replace(self.curve, space=self.curve.space.pinning([self.index], start))
        return Run(held, self.settings, lambda _: self.settings.derivatives.source(self.curve)).minimize()


class FunctionProfile(Profile):
    """A penalty draws g(θ) towards a value. Wherever that fit ends, it has the least cost for the g that it has."""

    def __init__(
        self, optimum: Optimum, function: Callable[[Tensor], Tensor], differentiable: bool, error: float
    ) -> None:
        super().__init__(optimum, function(optimum.x).item())
        self.function, self.differentiable, self.error = function, differentiable, error

    def limit(self, step: float, wall: float, target: float) -> float:
        aim = super().limit(step, wall, target)
        reached = self.function(self._nearest(aim)).item()
        if math.isfinite(aim):
            return reached
        follows = abs(reached - self.centre) > max(self.visited) / 2  # Otherwise it has met the end of its range.
        return aim if follows else reached

    def _refit(self, start: Tensor, value: float) -> Solution:
        curve, weight = self.curve, _STIFFNESS * math.sqrt(self.variance) / self.error

        def residuals(theta: Tensor) -> Tensor:
            own = real_vector(curve.residuals(theta))
            if (loss := curve.loss) is not None:  # Folded into the residuals, so that it spares the penalty.
                squares = (own / loss.scale).square().clamp(min=curve.eps)
                own = own * (loss.value(squares) / squares).sqrt()
            return torch.cat([own, weight * (self.function(theta) - value)[None]])

        structure = Structure(differentiable=self.differentiable and curve.structure.differentiable)
        settings = replace(self.settings, options=replace(self.settings.options, loss="linear"))
        limit, routes = settings.derivatives.memory_limit, choose_routes("autograd", structure)
        source = CachedSource(Function(residuals, curve.eps), routes, limit, curve.space.bounds, may_rescue=True)
        return minimize(source, replace(curve.space, start=start), settings)
