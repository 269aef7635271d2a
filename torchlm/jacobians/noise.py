"""How noisy a function is, measured along one line through a point (Moré and Wild, 2011)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.basics.tolerances import near_zero, residual_rounding
from torchlm.jacobians import check
from torchlm.jacobians.evaluator import forgiving
from torchlm.jacobians.interface import Residuals
from torchlm.jacobians.source import Source, checked
from torchlm.problem.bounds import Bounds

MOST_NOISE = 1e-3
"""The largest relative noise under which a slope can still be measured."""
_RUNG, _POWERS = 30.0, range(-6, 5)  # A move changes the residuals by such a power of this, times their size.
_ORDER = 4  # of the differences that leave only noise


def learn_noise(whole: Residuals, parts: Sequence[Source], x: Tensor, bounds: Bounds | None) -> float:
    """The relative noise at x, or 0 if the precision that is assumed explains it.

    Noise up to `MOST_NOISE` takes the place of that precision, and so sets the increments and the tolerances.
    """
    if (share := _Line(whole, x, bounds).relative_noise()) <= 10 * whole.eps:
        return 0.0
    if share <= MOST_NOISE:
        for each in parts:
            each.learn_noise(share)
    return share


def measured_rounding(source: Residuals, x: Tensor, bounds: Bounds | None, norms: Tensor) -> float:
    """The norm of the residuals' rounding error, or 0 if none shows. `norms` are those of J's columns.

    The function does not follow its derivatives in moves that are too short. In longer ones it does, and the
    error stays the same.
    """
    residuals, jacobian = checked(source, x)
    values, direction = forgiving(source.values, residuals), check.probe(len(x), x.dtype, x.device) / norms
    if not direction.isfinite().all():
        return 0.0
    if bounds is not None:
        direction = direction.abs().where(bounds.high - x >= x - bounds.low, -direction.abs())
    direction = direction * (vector_norm(residuals) / vector_norm(jacobian.times(direction)))

    def error_and_change(power: int) -> tuple[float, float]:
        moved = x + _RUNG**power * direction
        change = jacobian.times((moved := moved if bounds is None else bounds.project(moved)) - x)
        return torch.dist(values(moved), residuals + change).item(), vector_norm(change).item()

    for power in _POWERS:
        error, change = error_and_change(power)
        if error < change / 10:
            # Differences would also give a slope to coarse stairs, which are not rounding.
            is_stair = jacobian.name == "central" and error > residual_rounding(source.eps) * vector_norm(norms)
            return error if power > _POWERS[0] and error_and_change(power + 1)[0] < 4 * error and not is_stair else 0.0
    return 0.0


class _Line:
    """Its direction gives each parameter about the effect of the residuals, and moves none by more than its value."""

    def __init__(self, source: Residuals, x: Tensor, bounds: Bounds | None) -> None:
        residuals, jacobian = checked(source, x)
        self.values, self.x, self.residuals, self.bounds = forgiving(source.values, residuals), x, residuals, bounds
        norms = jacobian.diagonal().sqrt()
        self.size = (vector_norm(norms * x) + vector_norm(residuals)).item()
        """That of the numbers behind the residuals."""
        effect = vector_norm(residuals).clamp(min=near_zero(source.eps) * self.size)
        lengths = torch.fmin(effect / norms, x.abs().masked_fill(x == 0, 1))
        direction = lengths * check.probe(len(x), x.dtype, x.device)
        if bounds is not None:
            direction = direction.abs().minimum(bounds.high - bounds.low)
            direction = torch.where(bounds.high - x >= x - bounds.low, direction, -direction)
        self.direction = direction

    def _at(self, step: Tensor) -> Tensor:
        return self.x + step if self.bounds is None else self.bounds.project(self.x + step)

    def relative_noise(self) -> float:
        """The error of the residuals as a share of `size`, from a difference of high order.

        A kink also shows in that difference, but in proportion to the spacing. So the lesser of two spacings counts,
        and where they differ much, the finer is taken again beside x: a run may be stuck on a kink.
        """
        coarse, fine = self._noise(1e-3, False), self._noise(1e-6, False)
        if 100 * fine < coarse:
            fine = min(fine, self._noise(1e-6, True))
        return min(coarse, 30 * fine) / self.size if self.size else 0.0

    def _noise(self, share: float, beside: bool) -> float:
        least = 16 * torch.finfo(self.x.dtype).eps * self.x.abs()
        step = (self.x + (share * self.direction.abs()).maximum(least).copysign(self.direction)) - self.x
        if self.bounds is not None:  # A line that a bound bends would pass for noise.
            reach = (1e-3 / share * beside + _ORDER) * step
            step = step * (self._at(reach) == self.x + reach)
        first = -_ORDER // 2 if self._at(-_ORDER * step).equal(self.x - _ORDER * step) else 0
        first = round(1e-3 / share) if beside else first
        values = [self.values(self.x + k * step) if k else self.residuals for k in range(first, first + _ORDER + 1)]
        difference = torch.stack(values).diff(_ORDER, dim=0)
        return vector_norm(difference).nan_to_num(0, 0).item() / math.sqrt(math.comb(2 * _ORDER, _ORDER))
