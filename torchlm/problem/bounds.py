"""Box bounds by two-metric projection (Bertsekas, 1982): no change of variables, and every evaluation is feasible.

A parameter that the gradient presses against its bound leaves the coupled system and takes a diagonal step of its
own; then the whole step is projected. A bound at or near 0 is approached by degrees, as in an interior method: once a
width or an amplitude is 0 the rest of a model often has no effect, and no later step could leave that point.

All functions are elementwise, so they serve a batch as well.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.basics.tolerances import half_digits

# A parameter binds once its own Newton step would overshoot the bound this many times. Waiting until it touches
# would let a line search creep towards the bound for ever.
_OVERSHOOT = 10
_KEPT = 0.3  # The share of its size that a parameter keeps in one step towards a bound at or near 0.


class Bounds(NamedTuple):
    low: Tensor
    high: Tensor

    def project(self, x: Tensor) -> Tensor:
        return torch.clamp(x, self.low, self.high)

    def approach(self, x: Tensor, target: Tensor, coupled: Tensor) -> Tensor:
        """Where a step from x towards `target` ends. A parameter that is not `coupled` may go all the way to 0."""
        too_small = ((self.low >= 0) & (target < _KEPT * x)) | ((self.high <= 0) & (target > _KEPT * x))
        return self.project(torch.where(coupled & too_small, _KEPT * x, target))

    def room(self, x: Tensor, gradient: Tensor) -> Tensor:
        """How far each parameter can move downhill."""
        return torch.where(gradient > 0, x - self.low, self.high - x)

    def short_of(self, x: Tensor, origin: Tensor, share: float = 0.005) -> Tensor:
        """x, with each parameter that is on a bound taken a share of the way back to `origin`.

        A model may be undefined exactly on its bound, as a logarithm is at 0.
        """
        back = torch.lerp(x, origin, share)
        return torch.where(self.active(x) == 0, x, torch.where(back == x, torch.nextafter(x, origin), back))

    def inside(self, x: Tensor) -> Tensor:
        """x, with each parameter that is on a bound moved just inside."""
        reach = torch.minimum(x.abs().clamp(min=1), self.high - self.low)
        return self.short_of(x, x - self.active(x) * reach, half_digits(torch.finfo(x.dtype).eps))

    def active(self, x: Tensor) -> Tensor:
        """-1 on the lower bound, 1 on the upper, 0 between."""
        return torch.where(x <= self.low, -1, (x >= self.high).long())


def binds(room: Tensor, gradient: Tensor, diagonal: Tensor) -> Tensor:
    """Which parameters leave the coupled system."""
    return (_OVERSHOOT * room * diagonal < gradient.abs()) | ((room == 0) & (gradient != 0))
