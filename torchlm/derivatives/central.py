"""Jacobians by second-order differences, for functions that autograd cannot follow.

The increment starts at ε^⅓ |θⱼ|. That is wrong for a parameter near zero, and for one that is large beside the scale on
which it acts (the position of a narrow peak). The three points of a difference show both faults: too small a change
is rounding, and too large a second difference is curvature. A column with either is taken again with the increment
that balances the two. No evaluation leaves the bounds.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.core.bounds import Bounds
from torchlm.core.scalars import divide, maximum, minimum, read

_ROUNDS = 8
_LARGEST_CHANGE = 1e4


class _Column(NamedTuple):
    values: Tensor
    increment: float
    norm: float
    bend: float
    """The difference of the two one-sided slopes."""

    def errors(self, noise: float) -> tuple[float, float]:
        """The relative errors from rounding and from curvature."""
        if not self.norm + self.bend < math.inf:
            return 0.0, math.inf
        rounding = noise / self.increment
        bend = max(self.bend - 4 * rounding, 0.0)
        if bend > self.norm <= rounding:  # The bottom of a parabola: the slope is zero, and rightly.
            return 0.0, 0.0
        curvature = divide(bend, self.norm) if bend else 0.0
        return divide(rounding, self.norm) if rounding else 0.0, curvature * curvature / 6


def differences(
    function: Callable[[Tensor], Tensor], x: Tensor, centre: Tensor, bounds: Bounds | None, eps: float
) -> Tensor:
    """The m × n Jacobian of a function whose value at x is `centre`."""
    points = x.tolist()
    lows, highs = ([-math.inf] * len(x), [math.inf] * len(x)) if bounds is None else (b.tolist() for b in bounds)

    def slope(j: int, offset: float) -> tuple[Tensor, float]:
        moved = x.clone()
        moved[j] = min(max(points[j] + offset, lows[j]), highs[j])
        offset = moved[j].item() - points[j]
        return (function(moved) - centre).div_(offset or math.inf), offset

    def column(j: int, increment: float, side: int = 0) -> _Column:
        below, above = points[j] - lows[j], highs[j] - points[j]
        if not side and min(below, above) < increment:
            side = 1 if above >= below else -1
        if side:
            increment = min(increment, (above if side > 0 else below) / 2) or increment
        first, a = slope(j, (side or 1) * increment)
        second, b = slope(j, 2 * side * increment if side else -increment)
        values = torch.lerp(first, second, a / (a - b) if a != b else 0)
        norm, bend = read([vector_norm(values), vector_norm(second.sub_(first))])
        if not side and not norm < math.inf:  # The edge of the model's domain may lie on one side.
            other = column(j, increment, 1 if first.isfinite().all() else -1)
            return other if other.norm < math.inf else _Column(values, increment, norm, bend)
        return _Column(values, increment, norm, bend)

    matrix, columns = x.new_empty(len(x), len(centre)), []
    for j, point in enumerate(points):
        first = column(j, eps ** (1 / 3) * (abs(point) if abs(point) > torch.finfo(x.dtype).tiny / eps else 1.0))
        columns.append(first._replace(values=matrix[j].copy_(first.values)))
    effects = [each.norm * point for each, point in zip(columns, points, strict=True) if each.norm < math.inf]
    noise = eps * max(vector_norm(centre).item(), math.hypot(*effects))
    for j, best in enumerate(columns):
        latest = best
        for _ in range(_ROUNDS if noise < math.inf else 0):
            rounding, curvature = latest.errors(noise)
            change = maximum(minimum(divide(rounding, 2 * curvature) ** (1 / 3), _LARGEST_CHANGE), 1 / _LARGEST_CHANGE)
            if not curvature:
                change = minimum(rounding / eps ** (2 / 3), _LARGEST_CHANGE)
            increment = max(latest.increment * change, 4 * eps * abs(points[j]))
            if rounding + curvature <= eps**0.55 or 1 / 3 < increment / latest.increment < 3:
                break
            latest = column(j, increment)
            error = sum(latest.errors(noise))
            if error < sum(best.errors(noise)) and (error < 0.1 or change < 1):
                best = latest._replace(values=matrix[j].copy_(latest.values))
    return matrix.T
