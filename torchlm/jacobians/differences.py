"""Jacobians by differences, for functions that autograd cannot follow. No evaluation leaves the bounds.

The increment starts at ε^⅓ |θⱼ|. That is wrong for a parameter near zero, and for one that is large beside the scale on
which it acts (the position of a narrow peak). The three points of a difference show both faults: too small a change
is rounding, and too large a second difference is curvature. A column with either is taken again with the increment
that balances the two. A column that no increment resolves lies across a jump, and takes the slope beside it.

x has shape (n,), or (n, B) for a batch, whose fits each get their own increments. The results are Jᵀ: (n, m[, B]).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.basics import tolerances
from torchlm.basics.refusals import REFUSALS
from torchlm.basics.scalars import Scalar, any_of, divide, is_finite, maximum, minimum, negate, where
from torchlm.problem.bounds import Bounds

_ROUNDS = 8
_LARGEST_CHANGE = 1e4
_USELESS = 0.1  # the error of a column
_AT_ONCE = 2**17  # entries of J that are worked on together

Moves = Sequence[tuple[int, Scalar]]
"""Points that each differ from x in one parameter: its index, and its value there."""
Evaluate = Callable[[Tensor, Moves], Tensor]
"""(x, k moves) → a fresh tensor (k, m[, B]) of the function's values at them."""


def one_by_one(function: Callable[[Tensor], Tensor]) -> Evaluate:
    def moved(x: Tensor, j: int, value: Scalar) -> Tensor:
        point = x.clone()
        point[j] = value
        return point

    return lambda x, moves: torch.stack([function(moved(x, j, value)) for j, value in moves])


class Stencil(NamedTuple):
    """The two values of one parameter that give its column."""

    parameter: int
    increment: Scalar
    first: Scalar
    second: Scalar
    side: Scalar
    """0 if they lie on both sides of the point; otherwise the sign of their side."""


class _Column(NamedTuple):
    stencil: Stencil
    norm: Scalar
    bend: Scalar
    """The difference of the two one-sided slopes."""

    def errors(self, noise: Scalar, eps: float) -> tuple[Scalar, Scalar]:
        """The relative errors from rounding and from curvature."""
        rounding, finite = noise / self.stencil.increment, is_finite(self.norm + self.bend)
        bend = maximum(self.bend - 4 * rounding, 0.0)
        # No slope beside a bend is the bottom of a parabola; or, if the bend is deep, a leap over a whole peak.
        level = (bend > self.norm) & (self.norm <= rounding)
        leaps = negate(finite) | (level & (bend > rounding / tolerances.rounding(eps)))
        curvature = where(level | (bend == 0), 0.0, divide(bend, self.norm))
        rounding = where(negate(finite) | level | (rounding == 0), 0.0, divide(rounding, self.norm))
        return rounding, where(leaps, math.inf, curvature * curvature / 6)


def _scalars(values: Tensor, x: Tensor) -> Any:
    """Nested lists of one number for each fit."""
    if x.ndim == 1:
        return values.tolist()
    return [_scalars(row, x) for row in values] if values.ndim > 1 else values


class Differences:
    """The second-order differences of one function about one point."""

    def __init__(self, evaluate: Evaluate, x: Tensor, centre: Tensor, bounds: Bounds | None, eps: float) -> None:
        self.evaluate, self.x, self.centre, self.eps, self.points = evaluate, x, centre, eps, _scalars(x, x)
        self.limits = bounds and list(zip(*(_scalars(side.expand_as(x), x) for side in bounds), strict=True))

    def stencil(self, j: int, increment: Scalar, side: Scalar = 0) -> Stencil:
        point = self.points[j]
        if self.limits:
            low, high = self.limits[j]
            below, above = point - low, high - point
            side = where((side == 0) & (minimum(below, above) < increment), where(above >= below, 1, -1), side)
            room = where(side > 0, above, below) / 2
            increment = where((side != 0) & (room > 0), minimum(increment, room), increment)
        values = [point + where(side == 0, even, factor * side) * increment for even, factor in ((1, 1), (-1, 2))]
        if self.limits:
            values = [minimum(maximum(value, low), high) for value in values]
        if self.x.ndim == 1 and self.x.dtype != torch.float64:  # Divide by the step that is really taken.
            values = torch.tensor(values, dtype=self.x.dtype, device="cpu").tolist()
        return Stencil(j, increment, values[0], values[1], side)

    def relative(self, shares: Sequence[float]) -> list[Stencil]:
        """Increments of a share of each parameter, or of 1 where it is 0."""
        least = torch.finfo(self.x.dtype).tiny / self.eps
        sizes = [where(abs(point) > least, abs(point), 1.0) for point in self.points]
        return [self.stencil(j, share * size) for j, (share, size) in enumerate(zip(shares, sizes, strict=True))]

    def _norms(self, values: Tensor, dim: int) -> Tensor:
        """`vector_norm` is several times slower along any axis but the last."""
        return vector_norm(values, dim=dim) if self.x.ndim == 1 else values.square().sum(dim).sqrt_()

    def _slopes(self, stencils: Sequence[Stencil]) -> Tensor:
        """(k, 2, m[, B]): the slope of the parabola through the three points, and the difference of its two chords."""
        moves, weights = list[tuple[int, Scalar]](), list[Scalar]()
        for j, _, first, second, _ in stencils:
            a, b = first - self.points[j], second - self.points[j]
            share = where(a != b, divide(a, a - b), 0.0)
            over_a, over_b = 1 / where(a == 0, math.inf, a), 1 / where(b == 0, math.inf, b)
            moves += (j, first), (j, second)
            weights += (1 - share) * over_a, share * over_b, -over_a, over_b
        changes = self.evaluate(self.x, moves).sub_(self.centre).unflatten(0, (-1, 2))
        if self.x.ndim == 1:
            return self.x.new_tensor(weights).view(-1, 2, 2) @ changes
        table = torch.stack(weights).view(len(stencils), 2, 2, 1, -1)
        return torch.addcmul(table[:, :, 0] * changes[:, :1], table[:, :, 1], changes[:, 1:])

    def along(self, stencils: Sequence[Stencil]) -> Tensor:
        """Jᵀ from given stencils, unchecked."""
        return self._slopes(stencils)[:, 0]

    def _measure(self, stencils: Sequence[Stencil], may_turn: bool = True) -> tuple[Tensor, list[_Column]]:
        slopes = self._slopes(stencils)
        sizes = _scalars(self._norms(slopes, 2), self.x)
        rows, columns = slopes[:, 0], [_Column(each, *size) for each, size in zip(stencils, sizes, strict=True)]
        for i, (j, increment, *_, given) in enumerate(stencils if may_turn else ()):
            for side in (1, -1):  # The domain may end on one side.
                if any_of(lost := (given == 0) & negate(is_finite(columns[i].norm))):
                    row, (other,) = self._measure([self.stencil(j, increment, side)], may_turn=False)
                    columns[i] = _adopt(lost & is_finite(other.norm), other, columns[i], row[0], rows[i])
        return rows, columns

    def adaptive(self) -> tuple[Tensor, list[Stencil]]:
        """Jᵀ, and the stencils that gave it."""
        stencils = self.relative([tolerances.central_increment(self.eps)] * len(self.points))
        count = max(1, _AT_ONCE // max(1, self.centre.numel()))
        matrix, columns = self.x.new_empty(len(self.points), *self.centre.shape), []
        for start in range(0, len(stencils), count):
            matrix[start : start + count], measured = self._measure(stencils[start : start + count])
            columns += measured
        effects = self._norms(self._norms(matrix, 1).nan_to_num(0, 0, 0) * self.x, 0)
        noise = _scalars(self.eps * torch.maximum(self._norms(self.centre, 0), effects), self.x)
        return matrix, [self._refine(column, noise, row).stencil for column, row in zip(columns, matrix, strict=True)]

    def _refine(self, best: _Column, noise: Scalar, row: Tensor) -> _Column:
        first, latest, eps, j, going = best, best, self.eps, best.stencil.parameter, is_finite(noise)
        given = first.stencil.increment
        for _ in range(_ROUNDS):
            rounding, curvature = latest.errors(noise, eps)
            if not any_of(going := going & (rounding + curvature > tolerances.column_tolerance(eps))):
                break
            balanced = maximum(divide(rounding, 2 * curvature) ** (1 / 3), 1 / _LARGEST_CHANGE)
            change = minimum(where(curvature > 0, balanced, rounding / tolerances.central_error(eps)), _LARGEST_CHANGE)
            before = latest.stencil.increment
            increment = maximum(before * change, 4 * eps * abs(self.points[j]))
            if not any_of(going := going & ((3 * increment <= before) | (increment >= 3 * before))):
                break
            try:
                values, (latest,) = self._measure([self.stencil(j, where(going, increment, before))])
            except REFUSALS:  # The longer increment may have left the model's domain.
                break
            error, least = sum(latest.errors(noise, eps)), sum(best.errors(noise, eps))
            better = going & (error < least) & ((error < _USELESS) | (change < 1))
            # A longer stencil may span a whole step of the function. The shorter one would have seen such a slope.
            better = better & ((increment < given) | (latest.norm <= 2 * first.norm + 10 * noise / given))
            best = _adopt(better, latest, best, values[0], row)
            going = going & ((2 * error < least) | (least > _USELESS) | (error > _USELESS))  # Else noise, or a kink.
        if any_of(jumps := (first.errors(noise, eps)[1] > _USELESS) & (sum(best.errors(noise, eps)) > _USELESS)):
            slope, bend = self._slopes([first.stencil])[0]
            lesser = slope.sign() * (slope.abs() - bend.abs() / 2).clamp(
                min=0
            )  # Of the two chords: the minmod limiter.
            row.copy_(where(jumps & is_finite(first.norm + first.bend), lesser, row))
        return best


def _adopt(better: Scalar, new: _Column, old: _Column, values: Tensor, row: Tensor) -> _Column:
    """Write the new column to its row of Jᵀ, for the fits that it serves better."""
    row.copy_(where(better, values, row))
    pairs = zip((*new.stencil[1:], *new[1:]), (*old.stencil[1:], *old[1:]), strict=True)
    *stencil, norm, bend = (where(better, a, b) for a, b in pairs)
    return _Column(Stencil(new.stencil.parameter, *stencil), norm, bend)


def differences(
    function: Callable[[Tensor], Tensor], x: Tensor, centre: Tensor, bounds: Bounds | None, eps: float
) -> Tensor:
    """The m × n Jacobian of one function whose value at x is `centre`."""
    return Differences(one_by_one(function), x, centre, bounds, eps).adaptive()[0].T


def forward(evaluate: Evaluate, x: Tensor, centre: Tensor, bounds: Bounds | None, increments: Tensor) -> Tensor:
    """Jᵀ to first order, at half the price and with an error of about √ε. It steps backward from an upper bound."""
    moved = x + torch.maximum(increments, 4 * torch.finfo(x.dtype).eps * x.abs())
    if bounds is not None:
        moved = bounds.project(torch.where(moved <= bounds.high, moved, 2 * x - moved))
    return evaluate(x, list(enumerate(_scalars(moved, x)))).sub_(centre).mul_((moved - x).reciprocal()[:, None])
