"""Stopping tests that depend on no unit, and that a merely damped step cannot pass.

Write C for the column norms of J. Moving parameter j alone to the bottom of its parabola changes the residuals by
|gⱼ|/Cⱼ. The largest of these, the *slope*, owes nothing to μ: slope/‖r‖ is the cosine that `gtol` tests, and ½ slope²
is a reduction that the undamped step is sure to promise. So the tests on the step also ask it of the slope.

Vectors have the parameters on axis 0 and may have a batch on axis 1. Nothing branches on a value.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.basics.records import Status
from torchlm.basics.scalars import Scalar, divide, is_finite, maximum, negate, sqrt, where
from torchlm.basics.tolerances import (
    central_error,
    is_double,
    least_reduction,
    least_square,
    near_zero,
    rounding,
)


class Tolerances(NamedTuple):
    gtol: float
    xtol: float
    ftol: float
    eps: float
    """The precision in which the residuals are computed."""

    @classmethod
    def of(cls, eps: float, gtol: float | None, xtol: float | None, ftol: float | None) -> "Tolerances":
        """Fill in the defaults."""
        return cls(
            rounding(eps) if gtol is None else gtol,
            central_error(eps) if xtol is None else xtol,
            least_reduction(eps) if ftol is None else ftol,
            eps,
        )


class Point(NamedTuple):
    """What the tests need to know of the point that was linearized."""

    cost: Scalar
    slope: Scalar
    """max |gⱼ|/Cⱼ, or less where a bound is in the way."""
    coordinate_step: Scalar
    """The largest relative change that a parameter would make if it moved alone."""
    size: Scalar
    """‖Cθ‖: about the size of the numbers whose difference is the residual."""
    influence: Scalar
    """max (Cⱼ + |gⱼ|): zero only if no parameter has any effect."""


class Change(NamedTuple):
    """What the tests need to know of a trial step h."""

    actual: Scalar
    """The reduction of the cost."""
    descent: Scalar
    """−gᵀh."""
    curvature: Scalar
    """‖Jh‖², with any prior."""
    relative_step: Scalar
    """The largest relative change of a parameter."""

    @property
    def predicted(self) -> Scalar:
        return self.descent - 0.5 * self.curvature

    @property
    def gain_ratio(self) -> Scalar:
        return divide(self.actual, self.predicted)

    @property
    def lowers_cost(self) -> Scalar:
        """A positive test, which NaN fails."""
        return (self.actual > 0) & (self.predicted > 0)

    @property
    def undamped(self) -> Scalar:
        """Whether curvature, more than damping, set the length: −gᵀh = ‖Jh‖² + μ‖Dh‖²."""
        return 2 * self.curvature >= self.descent


def measure_point(
    x: Tensor, cost: Tensor, gradient: Tensor, diagonal: Tensor, room: Tensor | None, eps: float
) -> tuple[Point, Tensor]:
    """Measure a point, given how far downhill the bounds let each parameter go.

    Also returns the weights of `relative_step`. They are 1/|θⱼ|, softened so that a parameter near zero is judged
    against the effect of the others.
    """
    tiny = torch.finfo(x.dtype).tiny
    norms, steepness = diagonal.sqrt(), gradient.abs()
    slopes = moves = steepness / norms.clamp(min=tiny)
    if room is not None:  # A move that the bound cuts short gains |g|·room − ½(C·room)², and that sets its slope.
        is_cut = room.isfinite() & ((norms > 0) | (room == 0)) & (norms * room < slopes)
        moves = torch.where(is_cut, norms * room, slopes)
        slopes = torch.where(is_cut, (room * (2 * steepness - norms * moves)).sqrt(), slopes)
    effects = norms * x.abs()
    size = effects.square().sum(0).sqrt()
    yardstick = effects + (near_zero(eps) * size + tiny)
    point = Point(cost, slopes.amax(0), (moves / yardstick).amax(0), size, (norms + steepness).amax(0))
    return point, norms / yardstick


def relative_step(step: Tensor, weights: Tensor) -> Tensor:
    return (step.abs() * weights).amax(0)


def cost_error(point: Point, count: Scalar, eps: float) -> Scalar:
    """The rounding error of the cost, if each of `count` residuals errs by ε of the numbers behind it."""
    cost, error = abs(point.cost), eps * point.size
    underflow = torch.finfo(torch.float64 if is_double(eps) else torch.float32).tiny
    total = 8 * (eps * cost + error * sqrt(2 * cost / count)) + 2 * error * error + underflow
    return where(is_finite(total), total, 0.0)


def is_lost_in(noise: Scalar, change: Change) -> Scalar:
    """Whether a step is too small for a difference of costs to judge."""
    return (abs(change.descent) <= 2 * noise) & (abs(change.curvature) <= 2 * noise)


def negligible_reduction(point: Point, noise: Scalar) -> Scalar:
    """A reduction that rounding may hide. The second term allows for models that lose half their digits inside."""
    return maximum(noise, 1e-8 * abs(point.cost))


def is_in_noise(point: Point, change: Change, noise: Scalar) -> Scalar:
    """Whether an undamped step changed the cost by much more than it promised or rounding explains, yet negligibly.

    The function is then noisier than the gain that is left. Exact derivatives could go on, but differences cannot.
    """
    promise, actual = maximum(change.predicted, 0.5 * point.slope * point.slope), abs(change.actual)
    is_small = (actual <= negligible_reduction(point, noise)) & (100 * promise <= negligible_reduction(point, noise))
    return change.undamped & is_small & (actual > 4 * promise + 2 * noise)


def is_stationary(point: Point, noise: Scalar, tolerances: Tolerances) -> Scalar:
    """Whether a point from which no step succeeds is a minimum to working precision. If not, the run has stalled."""
    promise = 0.5 * point.slope * point.slope
    return (promise <= negligible_reduction(point, noise)) | (point.coordinate_step <= rounding(tolerances.eps))


def is_out_of_range(point: Point, largest: Scalar, dtype: torch.dtype) -> Scalar:
    """Whether squares overflow or underflow here. The `largest` parameter tells of a column whose square underflows."""
    info = torch.finfo(dtype)
    small = maximum(point.size * point.size, abs(point.cost)) < least_square(info.tiny, info.eps)
    return (
        small
        | negate(abs(point.cost) + point.influence + point.size < info.max * info.eps)
        | (largest > info.max**0.25)
    )


def is_flat(point: Point) -> Scalar:
    """Whether a cost remains on which no parameter has any effect."""
    return (point.influence == 0) & (point.cost != 0)


def convergence(point: Point, change: Change, noise: Scalar, tolerances: Tolerances) -> Scalar:
    """The code of the test that holds, or 0."""
    gtol, xtol, ftol, _ = tolerances
    cost = abs(point.cost)
    # A small cosine can hide a long way down a narrow valley; the trial would then have gained much.
    orthogonal = (point.slope <= gtol * sqrt(2 * cost)) & negate(change.actual > maximum(noise, gtol * cost))
    trusted = change.undamped & ((change.gain_ratio > 0.25) | is_lost_in(noise, change))
    promise = maximum(0.5 * point.slope * point.slope, change.predicted)
    level = trusted & (promise < ftol * cost) & (abs(change.actual) <= maximum(noise, ftol * cost))
    # Beside a pole, or for a parameter with a large offset, a step that is relatively tiny can still gain much. It is
    # the end only if it gains next to nothing, or nearly all, as on the way to a cost of 0.
    spent = (promise <= maximum(noise, xtol**0.5 * cost)) | (change.actual >= 0.5 * cost)
    still = trusted & spent & (maximum(point.coordinate_step, change.relative_step) < xtol)
    by_step = where(level, where(still, Status.FTOL_AND_XTOL.value, Status.FTOL.value), still * Status.XTOL.value)
    return where(is_flat(point), Status.STALLED.value, where(orthogonal, Status.GTOL.value, by_step))


def cosine(point: Point) -> float:
    return divide(point.slope, sqrt(2 * abs(point.cost))) if point.slope else 0.0


def describe_rounding(point: Point, noise: float) -> str:
    """The message for a stationary point from which no step succeeds."""
    limit = negligible_reduction(point, noise)
    return f"converged to rounding: no step gains more than {limit:.2g} (gradient cosine {cosine(point):.2g})"


def describe(status: Status, point: Point, change: Change, tolerances: Tolerances) -> str:
    """The message for a code that `convergence` gave to a single fit."""
    if status == Status.STALLED:
        return "stalled: the derivatives are all zero here, so no direction is downhill; start somewhere else"
    if status == Status.GTOL:
        return f"converged: gradient cosine {cosine(point):.2g} ≤ gtol {tolerances.gtol:.2g}"
    level = f"relative cost change {divide(abs(change.predicted), abs(point.cost)):.2g} < ftol {tolerances.ftol:.2g}"
    still = f"relative step {change.relative_step:.2g} < xtol {tolerances.xtol:.2g}"
    return "converged: " + {Status.FTOL: level, Status.XTOL: still}.get(status, f"{level} and {still}")
