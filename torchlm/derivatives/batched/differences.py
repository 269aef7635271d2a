"""Second-order differences for a batch, with an increment for each fit. No evaluation leaves the bounds.

As for one fit, the increment starts at ε^⅓ |θⱼ| and moves towards the balance of rounding and curvature.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.core.bounds import Bounds
from torchlm.derivatives.central import accuracy

_ROUNDS = 4
_LARGEST_CHANGE = 1e4


class _Column(NamedTuple):
    values: Tensor
    increment: Tensor
    norm: Tensor
    bend: Tensor
    """The difference of the two one-sided slopes."""

    def errors(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The relative errors from rounding and from curvature."""
        rounding = noise / self.increment
        curvature = ((self.bend - 4 * rounding).clamp(min=0) / self.norm).square().nan_to_num(0) / 6
        curvature = torch.where(self.norm + self.bend < math.inf, curvature, math.inf)
        return (rounding / self.norm).nan_to_num(0), curvature


def differences(
    function: Callable[[Sequence[Tensor]], Tensor], x: Tensor, centre: Tensor, bounds: Bounds | None, eps: float
) -> list[Tensor]:
    """The n columns, each (M, B), of a function whose value at x, (n, B), is `centre`."""
    rows = x.unbind()
    low, high = bounds or (x - math.inf, x + math.inf)

    def slope(j: int, offset: Tensor) -> tuple[Tensor, Tensor]:
        moved = torch.clamp(rows[j] + offset, low[j], high[j])
        offset = moved - rows[j]
        change = function([*rows[:j], moved, *rows[j + 1 :]]) - centre
        return change / offset.masked_fill(offset == 0, math.inf), offset

    def column(j: int, increment: Tensor) -> _Column:
        below, above = rows[j] - low[j], high[j] - rows[j]
        one_sided = torch.minimum(below, above) < increment
        inward = torch.minimum(increment, torch.maximum(below, above) / 2) * torch.where(above >= below, 1, -1)
        first, a = slope(j, torch.where(one_sided, inward, increment))
        second, b = slope(j, torch.where(one_sided, 2 * inward, -increment))
        # The edge of the model's domain may lie on one side.
        first, second = torch.where(first.isnan(), second, first), torch.where(second.isnan(), first, second)
        values = torch.lerp(first, second, (a / (a - b)).nan_to_num(0, 0, 0))
        return _Column(values, increment, _norm(values), _norm(second - first))

    sizes = torch.where(x.abs() > torch.finfo(x.dtype).tiny / eps, x.abs(), 1)
    columns = [column(j, eps ** (1 / 3) * size) for j, size in enumerate(sizes)]
    effects = torch.stack([each.norm for each in columns]).mul(x).nan_to_num(0, 0, 0)
    noise = eps * torch.maximum(_norm(centre), _norm(effects))
    for j, best in enumerate(columns):
        latest, open_ = best, noise < math.inf
        for _ in range(_ROUNDS):
            rounding, curvature = latest.errors(noise)
            change = torch.where(curvature > 0, (rounding / (2 * curvature)) ** (1 / 3), rounding / eps ** (2 / 3))
            change = change.clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
            open_ = open_ & (rounding + curvature > accuracy(eps)) & ((change < 1 / 3) | (change > 3))
            if not open_.any():
                break
            increment = torch.maximum(latest.increment * change, 4 * eps * rows[j].abs())
            latest = column(j, torch.where(open_, increment, latest.increment))
            error = torch.add(*latest.errors(noise))
            better = open_ & (error < torch.add(*best.errors(noise))) & ((error < 0.1) | (change < 1))
            best = _Column(*(torch.where(better, new, old) for new, old in zip(latest, best, strict=True)))
        columns[j] = best
    return [each.values for each in columns]


def _norm(vectors: Tensor) -> Tensor:
    """A NaN is a missing point, or else ends its fit whatever the increment."""
    return vectors.square().nansum(0).sqrt()
