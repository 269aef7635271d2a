"""Why an idle parameter of a single fit has no effect, found by scanning it over a logarithmic grid."""

import math
from collections.abc import Callable
from enum import Enum

import torch
from torch import Tensor

from torchlm.inference.plateau import FAINT, FAR, PlateauTest
from torchlm.solver.objective import Problem

_INTERVALS = 24


class Idle(Enum):
    UNUSED = "unused"
    """Nothing changes anywhere, at least with the other parameters as they are."""
    FLAT = "flat"
    """The cost rises on both sides: a true minimum with a flat bottom."""
    PLATEAU = "plateau"


class CoordinateScan:
    def __init__(
        self, problem: Problem, evaluate: Callable[[Tensor], Tensor], residuals: Tensor, test: PlateauTest
    ) -> None:
        self.problem, self.evaluate, self.residuals = problem, evaluate, residuals
        self.x, self.faint = (x := test.x), test.faint.item()
        self.is_zero = (x * x == 0) | ((test.norms > 0) & (test.norms * x.abs() <= test.rounding))
        """The parameters that are 0, or so near it that a square or the residuals cannot tell."""
        self.cost = problem.costs(x, residuals)[0].item()
        self.least = self.cost * (1 - FAINT**2)
        self.lower: Tensor | None = None
        """A point with a lower cost, if one turned up: a way off the plateau."""

    def walk(self, j: int, start: float) -> Idle:
        point, bounds = self.x[j].item(), self.problem.bounds
        low, high = (-math.inf, math.inf) if bounds is None else (side[j].item() for side in bounds)
        grid = sorted({min(max(value, low), high) for value in _grid(point, start)})
        below = self._trend(j, [value for value in reversed(grid) if value < point])
        above = self._trend(j, [value for value in grid if value > point])
        if below == above == 0:
            return Idle.UNUSED
        walled = point == 0 and 0 in (low, high) and 1 in (below, above)
        return Idle.FLAT if walled or below == above == 1 else Idle.PLATEAU

    def project(self, x: Tensor) -> Tensor:
        return x if self.problem.bounds is None else self.problem.bounds.project(x)

    def is_hidden(self, j: int, start: Tensor) -> bool:
        """Whether a parameter that seems unused only lacks effect because another is 0, as an amplitude may be."""
        return not self._lifted().equal(self.x) and self.have_effect([j], start)

    def have_effect(self, group: list[int], start: Tensor) -> bool:
        """Whether the residuals change anywhere, as these parameters run over their grids with no other left at 0."""
        point = self._lifted()
        residuals = self.evaluate(point)
        grid = point.new_tensor(
            [_grid(*pair) for pair in zip(point[group].tolist(), start[group].tolist(), strict=True)]
        )
        for values in grid.T:
            point[group] = values
            if (distance := torch.dist(self.evaluate(self.project(point)), residuals)) > 0:
                return True
            if distance.isnan() and len(group) > 1:  # One of them may hide what the others do.
                return True
        return False

    def _lifted(self) -> Tensor:
        return self.project(self.x.masked_fill(self.is_zero, FAR * self.faint))

    def _trend(self, j: int, values: list[float]) -> int:
        """1 if the cost rises along these values, −1 if it first falls, and 0 if it stays level."""
        trend = 0
        for value in values:
            point = self.x.clone()
            point[j] = value
            residuals = self.evaluate(point)
            cost = self.problem.costs(point, residuals)[0].item()
            if cost < self.least:
                self.least, self.lower, trend = cost, point, -1
            elif cost > self.cost and torch.dist(residuals, self.residuals) > self.faint:
                return trend or int(cost < math.inf)
        return trend


def _grid(point: float, start: float) -> list[float]:
    sizes = [abs(value) for value in (point, start or 1.0) if value]  # A start of 0 says nothing of the scale.
    top = math.log(max(sizes) * FAR)
    bottom = max(math.log(min(sizes)) - 2 * math.log(FAR), top - 70)
    grid = [math.exp(bottom + (top - bottom) * k / _INTERVALS) for k in range(_INTERVALS + 1)]
    near = [point * (1 + sign * 2.0**-k) for k in range(1, 12) for sign in (-1, 1)]  # For a model that has steps.
    return [0.0, start, *grid, *(-value for value in grid), *(point * 2.0**k for k in range(-5, 3)), *near]
