"""Jacobians by second-order differences, for functions that autograd cannot follow.

The increment starts at ε^⅓ |θⱼ|. That is wrong for a parameter near zero, and for one that is large beside the scale on
which it acts (the position of a narrow peak). The three points of a difference show both faults: too small a change
is rounding, and too large a second difference is curvature. A column with either is taken again with the increment
that balances the two. No evaluation leaves the bounds.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.core.bounds import Bounds
from torchlm.core.scalars import divide, maximum, minimum

_ROUNDS = 8
_LARGEST_CHANGE = 1e4
_AT_ONCE = 2**17  # entries of J that are worked on together

Moves = Sequence[tuple[int, float]]
"""Points that each differ from x in one parameter: its index, and its value there."""
Evaluate = Callable[[Tensor, Moves], Tensor]
"""(x, k moves) → a fresh k × m tensor of the function's values at them."""


def accuracy(eps: float) -> float:
    """The relative error that a column is allowed."""
    return eps**0.55


def one_by_one(function: Callable[[Tensor], Tensor]) -> Evaluate:
    def moved(x: Tensor, j: int, value: float) -> Tensor:
        point = x.clone()
        point[j] = value
        return point

    return lambda x, moves: torch.stack([function(moved(x, j, value)) for j, value in moves])


class Stencil(NamedTuple):
    """The two values of one parameter that give its column."""

    parameter: int
    increment: float
    first: float
    second: float
    side: int
    """0 if they lie on both sides of the point; otherwise the sign of their side."""


class _Column(NamedTuple):
    stencil: Stencil
    norm: float
    bend: float
    """The difference of the two one-sided slopes."""

    def errors(self, noise: float, eps: float) -> tuple[float, float]:
        """The relative errors from rounding and from curvature."""
        if not self.norm + self.bend < math.inf:
            return 0.0, math.inf
        rounding = noise / self.stencil.increment
        bend = max(self.bend - 4 * rounding, 0.0)
        if bend > self.norm <= rounding:  # The bottom of a parabola; or, if it is deep, a leap over a whole peak.
            return 0.0, math.inf if bend > rounding / eps**0.75 else 0.0
        curvature = divide(bend, self.norm) if bend else 0.0
        return divide(rounding, self.norm) if rounding else 0.0, curvature * curvature / 6


class Differences:
    """The differences of one function about one point."""

    def __init__(self, evaluate: Evaluate, x: Tensor, centre: Tensor, bounds: Bounds | None, eps: float) -> None:
        self.evaluate, self.x, self.centre, self.eps, self.points = evaluate, x, centre, eps, x.tolist()
        self.lows = [-math.inf] * len(x) if bounds is None else bounds.low.expand_as(x).tolist()
        self.highs = [math.inf] * len(x) if bounds is None else bounds.high.expand_as(x).tolist()

    def stencil(self, j: int, increment: float, side: int = 0) -> Stencil:
        point, low, high = self.points[j], self.lows[j], self.highs[j]
        if not side and min(point - low, high - point) < increment:
            side = 1 if high - point >= point - low else -1
        if side:
            increment = min(increment, (high - point if side > 0 else point - low) / 2) or increment
        offsets = (side * increment, 2 * side * increment) if side else (increment, -increment)
        values = [min(max(point + offset, low), high) for offset in offsets]
        if self.x.dtype != torch.float64:  # Divide by the step that is really taken.
            values = torch.tensor(values, dtype=self.x.dtype, device="cpu").tolist()
        return Stencil(j, increment, values[0], values[1], side)

    def relative(self, shares: Sequence[float]) -> list[Stencil]:
        """Increments of a share of each parameter, or of 1 where it is 0."""
        least = torch.finfo(self.x.dtype).tiny / self.eps
        sizes = [abs(point) if abs(point) > least else 1.0 for point in self.points]
        return [self.stencil(j, share * size) for j, (share, size) in enumerate(zip(shares, sizes, strict=True))]

    def _values(self, stencils: Sequence[Stencil]) -> Tensor:
        moves = [(each.parameter, value) for each in stencils for value in (each.first, each.second)]
        return self.evaluate(self.x, moves).reshape(len(stencils), 2, -1)

    def _slopes(self, stencils: Sequence[Stencil]) -> Tensor:
        """k × 2 × m: the slope of the parabola through the three points, and the difference of its two chords."""
        weights = []
        for each in stencils:
            a, b = each.first - self.points[each.parameter], each.second - self.points[each.parameter]
            share, first, second = a / (a - b) if a != b else 0.0, 1 / (a or math.inf), 1 / (b or math.inf)
            weights.append([[(1 - share) * first, share * second], [-first, second]])
        return self.x.new_tensor(weights) @ self._values(stencils).sub_(self.centre)

    def along(self, stencils: Sequence[Stencil]) -> Tensor:
        """Jᵀ from given stencils, unchecked."""
        if any(each.side for each in stencils):
            return self._slopes(stencils)[:, 0]
        first, second = self._values(stencils).unbind(1)
        return (first - second).mul_(self.x.new_tensor([[divide(1, each.first - each.second)] for each in stencils]))

    def forward(self, stencils: Sequence[Stencil]) -> Tensor:
        """Jᵀ to first order, at half the price and with an error of about √ε. The best increment is ε^⅙ of theirs."""
        moves, steps = [], []
        for each in stencils:
            point = self.points[each.parameter]
            offset = each.first - point
            least = min(abs(offset), 4 * self.eps * abs(point))
            value = point + math.copysign(max(abs(offset) * self.eps ** (1 / 6), least), offset)
            moves.append((each.parameter, value))
            steps.append([divide(1, value - point)])
        return self.evaluate(self.x, moves).sub_(self.centre).mul_(self.x.new_tensor(steps))

    def _measure(self, stencils: Sequence[Stencil]) -> tuple[Tensor, list[_Column]]:
        slopes = self._slopes(stencils)
        sizes = vector_norm(slopes, dim=2).tolist()
        rows, columns = slopes[:, 0], [_Column(each, *size) for each, size in zip(stencils, sizes, strict=True)]
        for i, (stencil, norm, _) in enumerate(columns):
            for side in () if stencil.side or norm < math.inf else (1, -1):  # The domain may end on one side.
                row, (other,) = self._measure([self.stencil(stencil.parameter, stencil.increment, side)])
                if other.norm < math.inf:
                    rows[i], columns[i] = row[0], other
                    break
        return rows, columns

    def adaptive(self) -> tuple[Tensor, list[Stencil]]:
        """Jᵀ, and the stencils that gave it."""
        stencils = self.relative([self.eps ** (1 / 3)] * len(self.points))
        count = max(1, _AT_ONCE // max(1, len(self.centre)))
        matrix, columns = self.x.new_empty(len(self.points), len(self.centre)), []
        for start in range(0, len(stencils), count):
            matrix[start : start + count], measured = self._measure(stencils[start : start + count])
            columns += measured
        effects = [each.norm * point for each, point in zip(columns, self.points, strict=True) if each.norm < math.inf]
        noise = self.eps * max(vector_norm(self.centre).item(), math.hypot(*effects))
        if noise < math.inf:
            columns = [self._refine(column, noise, matrix) for column in columns]
        return matrix, [column.stencil for column in columns]

    def _refine(self, best: _Column, noise: float, matrix: Tensor) -> _Column:
        latest, eps, j = best, self.eps, best.stencil.parameter
        for _ in range(_ROUNDS):
            rounding, curvature = latest.errors(noise, eps)
            if rounding + curvature <= accuracy(eps):
                break
            change = maximum(minimum(divide(rounding, 2 * curvature) ** (1 / 3), _LARGEST_CHANGE), 1 / _LARGEST_CHANGE)
            if not curvature:
                change = minimum(rounding / eps ** (2 / 3), _LARGEST_CHANGE)
            increment = max(latest.stencil.increment * change, 4 * eps * abs(self.points[j]))
            if 1 / 3 < increment / latest.stencil.increment < 3:
                break
            try:
                row, (latest,) = self._measure([self.stencil(j, increment)])
            except (ArithmeticError, ValueError):  # `math` raises where NumPy and torch give inf or NaN.
                break
            error = sum(latest.errors(noise, eps))
            if error < sum(best.errors(noise, eps)) and (error < 0.1 or change < 1):
                best, matrix[j] = latest, row[0]
        return best


def differences(
    function: Callable[[Tensor], Tensor], x: Tensor, centre: Tensor, bounds: Bounds | None, eps: float
) -> Tensor:
    """The m × n Jacobian of a function whose value at x is `centre`."""
    return Differences(one_by_one(function), x, centre, bounds, eps).adaptive()[0].T
