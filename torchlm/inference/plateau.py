"""Parameters without effect at a solution, in one fit or in a batch.

A gradient also vanishes where a parameter has run off to where it no longer matters: a rate so high that its term has
died before the first point. Column-scaled tests cannot see this, so each parameter whose whole value hardly shows in
the residuals is moved, and the model is asked. If the residuals follow the column of J, the parameter is merely near
zero. Otherwise it is *idle*.

Parameters can also run off together, as V and K of V·x/(K + x) do on a straight line. That differs from a redundant
model in that J had its rank where the run began.
"""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from torchlm.basics.refusals import REFUSALS
from torchlm.basics.scalars import Scalar, maximum
from torchlm.basics.tolerances import is_double, residual_rounding
from torchlm.jacobians import check
from torchlm.problem.bounds import Bounds
from torchlm.problem.losses import Loss
from torchlm.problem.prior import Prior

FAINT = 1e-3  # of ‖r‖
FAR = 1e3  # times the start
_GROWN = 30
_SHAKES = 0.1, 1e-3, 0.0  # The larger may move a narrow peak out of the data.


def underflow(dtype: torch.dtype) -> float:
    """The norm of residuals whose cost has no representable rounding error. In float32 ordinary ones come as low."""
    info = torch.finfo(dtype)
    return 10 * math.sqrt(info.tiny) / info.eps if is_double(info.eps) else 0.0


def shaken(x: Tensor, share: float) -> Tensor:
    """A point near x that is not special."""
    shake = check.probe(len(x), x.dtype, x.device).view(-1, *[1] * (x.ndim - 1))
    return x + share * shake * torch.where(x == 0, 1, x)


class Rank(Protocol):
    """Of J at some point."""

    @property
    def rank(self) -> Scalar: ...

    @property
    def undetermined(self) -> Tensor: ...


class PlateauTest:
    """Vectors have shape (n,), or (n, B) for a batch."""

    def __init__(
        self, x: Tensor, diagonal: Tensor, squares: Tensor, count: Scalar, loss: Loss | None, eps: float
    ) -> None:
        """From diag(JᵀJ), and the sum of the `count` squared residuals."""
        info = torch.finfo(x.dtype)
        self.x, self.eps, self.norms = x, eps, diagonal.sqrt() * (diagonal > info.tiny / info.eps)
        effects = self.norms * x.abs()
        self.rounding = residual_rounding(eps) * effects.square().sum(0).sqrt() + underflow(x.dtype)
        """The norm of residuals that are zero but for rounding."""
        if loss is not None:  # An outlier, however far out, is no measure of what matters.
            squares = squares.clamp(max=loss.scale**2 * count)
        self.faint = torch.maximum(FAINT * squares.sqrt(), self.rounding)
        """A change of the residuals that would hardly show."""
        self.suspects = effects <= self.faint

    @property
    def is_felt(self) -> Tensor:
        """Whose effect is not lost in a sum of squares. Such a parameter is at a minimum if a bound has stopped it."""
        squares = (self.norms * self.x).square()
        return squares > torch.finfo(squares.dtype).eps * squares.sum(0)

    def idle(self, distance: Callable[[Tensor], Tensor], bounds: Bounds | None, prior: Prior | None) -> Tensor:
        """`distance` gives how far the residuals at some other parameters are from those at x."""
        x, norms = self.x, self.norms
        suspects = self.suspects if prior is None else self.suspects & (prior.precision == 0)
        idle, steps = suspects & (norms == 0), (self.faint / norms).nan_to_num(0, 0, 0)
        if bounds is not None:
            suspects = suspects & ~(self.is_felt & ((x <= bounds.low) | (x >= bounds.high)))
            steps = torch.minimum(steps, torch.maximum(x - bounds.low, bounds.high - x))
        for j in (suspects & (steps > 0)).view(len(x), -1).any(1).nonzero()[:, 0].tolist():
            for sign in (-1, 1):
                moved = x.clone()
                moved[j] += sign * suspects[j] * steps[j]
                moved = moved if bounds is None else bounds.project(moved)
                step = (moved[j] - x[j]).abs()
                if (tested := step > steps[j] / 2).any():
                    ratio = distance(moved) / (norms[j] * step)
                    idle[j] |= tested & ~((ratio >= 0.5) & (ratio <= 2))
        return idle

    def runaways(self, rank_at: Callable[[Tensor], Rank], start: Tensor, idle: Tensor, bounds: Bounds | None) -> Tensor:
        """Those that grew manyfold, and became indistinguishable."""
        x = self.x
        if not (grown := x.abs() > _GROWN * torch.where(start == 0, 1, start.abs())).any():
            return grown
        now = rank_at(x)
        culprits = now.undetermined & ~idle
        if not (culprits := culprits & (culprits & grown).any(0)).any():
            return culprits
        rank = now.rank
        for share in _SHAKES:  # The start itself may be special, with two terms equal or an amplitude of 0.
            generic = shaken(start, share)
            try:
                rank = maximum(rank, rank_at(generic if bounds is None else bounds.project(generic)).rank)
            except REFUSALS:
                return culprits
        return culprits & (rank > now.rank)
