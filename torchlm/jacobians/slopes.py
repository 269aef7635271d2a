"""Whether a function has the slopes that its Jacobian claims, from a few calls whatever the number of parameters.

Along a random direction h, r(x + h) − r(x) is compared with Jh. Where they differ, the steps ±h and ±2h tell why: a
wrong slope leaves an error that changes sign with the step and doubles with it. Curvature, a kink, a jump and noise do
not, and so prove nothing against the Jacobian.

x has shape (n,), or (n, B) for a batch. Each fit of a batch is judged by itself, and one that fails fails the test.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from torchlm.basics.scalars import Scalar, any_of, divide, is_finite, maximum, minimum, negate, sqrt, where
from torchlm.basics.tolerances import central_error, half_digits, near_zero, residual_rounding
from torchlm.jacobians import check
from torchlm.jacobians.evaluator import forgiving
from torchlm.linear.operator import safe_norm
from torchlm.problem.bounds import Bounds

AGREEMENT = 1e-3
"""The relative error up to which a column counts as right."""
_SHARES = 1e-2, 1e-4, 1e-6, 1e-8, 1e-10  # of a direction. A parameter that is 0 may have any scale.
_MARGIN = 10  # of the error of a slope over all that could mimic it


class Slopes(Protocol):
    """What the test needs of a Jacobian."""

    def times(self, v: Tensor) -> Tensor: ...

    def diagonal(self) -> Tensor: ...


def _norm(vector: Tensor) -> Scalar:
    if vector.ndim > 1:
        return vector.square().sum(0).sqrt_()
    norm, least = torch.linalg.vector_norm(vector).item(), torch.finfo(vector.dtype).tiny
    return norm if least**0.25 < norm < math.inf else safe_norm(vector, 0).item()


class SlopeTest:
    def __init__(
        self,
        values: Callable[[Tensor], Tensor],
        x: Tensor,
        residuals: Tensor,
        jacobian: Slopes,
        bounds: Bounds | None,
        eps: float,
        prediction: Tensor | None = None,
    ) -> None:
        """`values` is the function. `residuals` and `jacobian` are what is claimed of it at x.

        The `prediction` behind the residuals, if it is known, adds to the rounding that is expected of them.
        """
        self.values, self.x, self.residuals, self.jacobian = forgiving(values, residuals), x, residuals, jacobian
        self.bounds, self.eps, self.norms, self.length = bounds, eps, jacobian.diagonal().sqrt(), _norm(residuals)
        self.is_zero = self.norms == 0
        effects = _norm((self.norms * x).nan_to_num(0, 0, 0))
        self.size = effects + self.length + (0 if prediction is None else _norm(prediction))
        """That of the numbers behind the residuals."""
        self.rounding = residual_rounding(eps) * self.size
        self.effect = maximum(near_zero(eps) * self.size, self.length)
        self.lengths = torch.fmin(self.effect / self.norms.nan_to_num(0, 0), x.abs().clamp(min=1))
        """They give each parameter the same effect, but move none by more than its value, or than 1."""

    def _direction(self, lengths: Tensor) -> Tensor:
        """Of random signs and sizes, but away from any bound that is within reach."""
        direction = lengths * check.probe(self.x.numel(), self.x.dtype, self.x.device).view(self.x.shape)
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

    def _allowed(self, linear: Tensor, step: Tensor) -> Scalar:
        """The columns add up in quadrature, and any one of them may be the wrong one."""
        count = step.count_nonzero(0).clamp(min=1)
        return AGREEMENT * _norm(linear) / sqrt(count if count.ndim else int(count)) + self.rounding

    @cached_property
    def _agrees_at_once(self) -> Scalar:
        """One short step bears out both the residuals and the columns that are not zero, as it usually does."""
        share = minimum(divide(_MARGIN / AGREEMENT * self.rounding, self.effect), _SHARES[0])
        step = share * self._direction(self.lengths * ~self.is_zero)
        error, linear = self._error(step)
        return _norm(error) <= self._allowed(linear, step)

    def values_differ(self, share: Callable[[float], float] = central_error) -> bool:
        """Whether the function gives other residuals at x, by more than a share of their size and its own noise."""
        if not any_of(differs := negate(self._agrees_at_once)):
            return False
        error = _norm((values := self.values(self.x)) - self.residuals)
        differs &= negate(error <= share(self.eps) * self.size + half_digits(self.eps) * self.length)
        differs &= is_finite(_norm(values)) | is_finite(self.length)
        return any_of(differs) and any_of(differs & negate(error <= _MARGIN * _norm(self.values(self.x) - values)))

    def slopes_differ(self) -> bool:
        return any(self._differs_along(*each) for each in self._directions())

    def _directions(self) -> Iterator[tuple[Tensor, bool]]:
        """Each with whether it may be followed both ways. Kinds of parameters that could hide each other go apart.

        A small value may be a parameter's scale or an accident, so both are tried.
        """
        for columns in filter(Tensor.any, (self.is_zero, ~self.is_zero & negate(self._agrees_at_once))):
            own = torch.where(self.x == 0, self.lengths, self.lengths.minimum(self.x.abs()))
            for lengths in (own * columns, self.lengths * (columns & (self.lengths > _MARGIN * own))):
                if lengths.any():
                    direction, is_walled = self._direction(lengths), self._is_walled(lengths)
                    parts = (direction * ~is_walled, True), (direction * is_walled, False)
                    yield from (each for each in parts if each[0].any())

    def _differs_along(self, direction: Tensor, both_ways: bool) -> bool:
        """A long step may pass over a narrow peak, and so seem to show a wrong slope. A shorter one then clears it."""
        unclear = _norm(direction.sign()) > 0
        # Both are errors for a unit of the step: that of a wrong slope, and the least of the nearly linear steps.
        wrong, least = 0.0, math.inf
        for share in _SHARES:
            near, linear = self._error(step := share * direction)
            error, allowed, change = _norm(near), self._allowed(linear, step), _norm(linear)
            clears = (_MARGIN * (error + self.rounding) < share * wrong) & (_MARGIN * error < change)
            wrong = where(clears, 0.0, wrong)
            if not any_of(unclear := unclear & negate(clears | (error <= allowed)) & is_finite(allowed)):
                break
            if not any_of(unclear & (wrong == 0)):
                continue
            other = self._error(-step if both_ways else 2 * step)[0]
            error = _norm(slope := (near - other) / 2 if both_ways else 2 * near - other / 2)
            if not any_of(unclear := unclear & negate((error <= allowed) & (wrong == 0))):
                break
            far = self._error(2 * step if both_ways else 4 * step)[0]
            if both_ways:
                back = self._error(-2 * step)[0]
                doubt = _norm((far - back) / 2 - 2 * slope) + _norm(near + other - (far + back) / 4)
            else:
                doubt = _norm(2 * other - far / 2 - 2 * slope)
            # A function that moves in stairs, as through a cast to float32, has its slope over the longer steps only.
            is_slope = (_MARGIN * doubt < minimum(error, _norm(slope + linear))) & (error / share < 2 * least)
            wrong = where(unclear & is_slope & (wrong == 0), error / share, wrong)
            least = where(2 * error < change, minimum(error / share, least), least)
        return any_of(wrong > 0)
