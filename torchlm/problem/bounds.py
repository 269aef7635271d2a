"""Box bounds by two-metric projection (Bertsekas, 1982): no change of variables, and every evaluation is feasible.

A parameter that the gradient presses against its bound leaves the coupled system and takes a diagonal step of its
own; then the whole step is projected. All functions are elementwise, so they serve a batch as well.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# A parameter binds once its own Newton step would overshoot the bound this many times. Waiting until it touches
# would let a line search creep towards the bound for ever.
_OVERSHOOT = 100


class Bounds(NamedTuple):
    low: Tensor
    high: Tensor

    def project(self, x: Tensor) -> Tensor:
        return torch.clamp(x, self.low, self.high)

    def room(self, x: Tensor, gradient: Tensor) -> Tensor:
        """How far each parameter can move downhill."""
        return torch.where(gradient > 0, x - self.low, self.high - x)

    def active(self, x: Tensor) -> Tensor:
        """-1 on the lower bound, 1 on the upper, 0 between."""
        return torch.where(x <= self.low, -1, (x >= self.high).long())


def binds(room: Tensor, gradient: Tensor, diagonal: Tensor) -> Tensor:
    """Which parameters leave the coupled system."""
    return (_OVERSHOOT * room * diagonal < gradient.abs()) | ((room == 0) & (gradient != 0))
