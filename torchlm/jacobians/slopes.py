"""Whether a function has the slopes that its Jacobian claims, from a few calls whatever the number of parameters.

Along a random direction h, r(x + h) − r(x) is compared with Jh. Where they differ, the steps ±h and ±2h tell why: a
wrong slope leaves an error that changes sign with the step and doubles with it. Curvature, a kink, a jump and noise do
not, and so prove nothing against the Jacobian.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchlm.basics.tolerances import central_error, half_digits, near_zero, residual_rounding
from torchlm.jacobians import check
from torchlm.jacobians.evaluator import forgiving
from torchlm.linear.operator import Jacobian, safe_norm
from torchlm.problem.bounds import Bounds

AGREEMENT = 1e-3
"""The relative error up to which a column counts as right."""
_SHARES = 1e-2, 1e-4, 1e-6, 1e-8, 1e-10  # of a direction. A parameter that is 0 may have any scale.
_MARGIN = 10  # of the error of a slope over all that could mimic it


def _norm(vector: Tensor) -> float:
    return safe_norm(vector, 0).item()


class SlopeTest:
    def __init__(
        self,
        values: Callable[[Tensor], Tensor],
        x: Tensor,
        residuals: Tensor,
        jacobian: Jacobian,
        bounds: Bounds | None,
        eps: float,
    ) -> None:
        """`values` is the function. `residuals` and `jacobian` are what is claimed of it at x."""
        self.values, self.x, self.residuals, self.jacobian = forgiving(values, residuals), x, residuals, jacobian
        self.bounds, self.eps, norms, length = bounds, eps, jacobian.diagonal().sqrt(), _norm(residuals)
        self.is_zero = norms == 0
        self.size = _norm((norms * x).nan_to_num(0, 0, 0)) + length
        """That of the numbers behind the residuals."""
        self.rounding = residual_rounding(eps) * self.size
        self.effect = max(length, near_zero(eps) * self.size)
        self.lengths = torch.fmin(self.effect / norms.nan_to_num(0, 0), x.abs().clamp(min=1))
        """They give each parameter the same effect, but move none by more than its value, or than 1."""

    def direction(self, lengths: Tensor) -> Tensor:
        """Of random signs and sizes, but away from any bound that is within reach."""
        direction = lengths * check.probe(len(self.x), self.x.dtype, self.x.device)
        if self.bounds is None:
            return direction
        below, above = self.x - self.bounds.low, self.bounds.high - self.x
        inward = torch.where(above >= below, direction.abs().minimum(above), -direction.abs().minimum(below))
        return torch.where(self._is_walled(lengths), inward, direction)

    def _is_walled(self, lengths: Tensor) -> Tensor:
        if self.bounds is None:
            return torch.zeros_like(self.is_zero)
        return torch.minimum(self.x - self.bounds.low, self.bounds.high - self.x) < 4 * _SHARES[0] * lengths

    def _error(self, step: Tensor) -> tuple[Tensor, Tensor]:
        """r(x + h) − r − Jh, and Jh."""
        point = self.x + step
        linear = self.jacobian.times(point - self.x)
        return self.values(point) - self.residuals - linear, linear

    def _allowed(self, linear: Tensor, step: Tensor) -> float:
        """The columns add up in quadrature, and any one of them may be the wrong one."""
        return AGREEMENT * _norm(linear) / math.sqrt(max(1, int(step.count_nonzero()))) + self.rounding

    @cached_property
    def _agrees_at_once(self) -> bool:
        """One short step bears out both the residuals and the columns that are not zero, as it usually does."""
        share = min(_SHARES[0], _MARGIN * self.rounding / AGREEMENT / self.effect) if self.effect else 0.0
        step = share * self.direction(self.lengths * ~self.is_zero)
        error, linear = self._error(step)
        return _norm(error) <= self._allowed(linear, step)

    def values_differ(self) -> bool:
        """Whether the function gives other residuals at x, by more than it differs from itself."""
        if self._agrees_at_once:
            return False
        values = self.values(self.x)
        allowed = central_error(self.eps) * self.size + half_digits(self.eps) * _norm(self.residuals)
        if (error := _norm(values - self.residuals)) <= allowed:
            return False
        return not error <= _MARGIN * _norm(self.values(self.x) - values)

    def slopes_differ(self) -> bool:
        return any(self._differs_along(*each) for each in self._directions())

    def _directions(self) -> Iterator[tuple[Tensor, bool]]:
        """Each with whether it may be followed both ways. Kinds of parameters that could hide each other go apart.

        A small value may be a parameter's scale or an accident, so both are tried.
        """
        own = torch.where(self.x == 0, self.lengths, self.lengths.minimum(self.x.abs()))
        for columns in [self.is_zero, *[~self.is_zero] * (not self._agrees_at_once)]:
            for lengths in (own * columns, self.lengths * (columns & (self.lengths > _MARGIN * own))):
                if lengths.any():
                    direction, is_walled = self.direction(lengths), self._is_walled(lengths)
                    parts = (direction * ~is_walled, True), (direction * is_walled, False)
                    yield from (each for each in parts if each[0].any())

    def _differs_along(self, direction: Tensor, both_ways: bool) -> bool:
        least = math.inf  # The least error for a unit of the step of those longer steps that were nearly linear.
        for share in _SHARES:
            near, linear = self._error(step := share * direction)
            if _norm(near) <= (allowed := self._allowed(linear, step)):
                return False
            other = self._error(-step if both_ways else 2 * step)[0]
            slope = (near - other) / 2 if both_ways else 2 * near - other / 2
            if (error := _norm(slope)) <= allowed:
                return False
            far = self._error(2 * step if both_ways else 4 * step)[0]
            if both_ways:
                back = self._error(-2 * step)[0]
                doubt = _norm((far - back) / 2 - 2 * slope) + _norm(near + other - (far + back) / 4)
            else:
                doubt = _norm(2 * other - far / 2 - 2 * slope)
            # A function that moves in stairs, as through a cast to float32, has its slope over the longer steps only.
            if _MARGIN * doubt < min(error, _norm(slope + linear)) and error / share < 2 * least:
                return True
            if 2 * error < _norm(linear):
                least = min(least, error / share)
        return False
