"""Whether to accept a trial step, for one fit and for a batch alike. Nothing here branches on a value.

Near a minimum, differences of cost drown in rounding long before the gradient does. There a step is judged by the
gradient at its end: the trapezoid −½ (g + g₊)ᵀh is its reduction, and it must shrink the gradient in the metric of the
local model, which pure noise cannot do for long. That is where the last digits come from.
"""

from collections.abc import Callable
from typing import NamedTuple

from torchlm.basics.records import Status
from torchlm.basics.scalars import Scalar, is_finite, known, negate, sqrt, where
from torchlm.basics.tolerances import half_digits
from torchlm.solver import stopping
from torchlm.solver.stopping import Change, Point, Tolerances

_GRADIENT_TRIALS = 4  # So many steps from a stationary point may fail to shrink the gradient; then it has converged.


class StepMeasures(NamedTuple):
    """What is known of a trial, and of the earlier ones from the same point."""

    point: Point
    noise: Scalar
    """The rounding error of the cost."""
    change: Change
    good: Scalar
    """Whether the cost fell as far as the method asks."""
    status: Scalar
    """The stopping test that holds, or 0."""
    length: Scalar
    last_length: Scalar
    """0 for the first trial."""
    may_lengthen: Scalar
    """False once a trial was rejected, as the damping is then what it must be."""
    gradient_trials: Scalar
    shortening: float = 1.0
    """The least learning rate, if it is below 1."""


class StepEvaluation(NamedTuple):
    accepted: Scalar
    too_short: Scalar
    """It told nothing: try a longer one."""
    by_gradient: Scalar
    change: Change
    """With the trapezoid for its reduction, if that was measured."""
    status: Scalar


def evaluate_step(
    trial: StepMeasures, tolerances: Tolerances, look_ahead: Callable[[], tuple[Scalar, Scalar]]
) -> StepEvaluation:
    """`look_ahead` gives g₊ᵀh, and whether the gradient shrank. A single fit calls it only when it must."""
    point, noise, change, good, status = trial[:5]
    unclear = (status == 0) & stopping.is_lost_in(noise, change) & negate(good & (change.actual > noise))
    # A short step on a smooth function gains what it promises. These would crawl for ever, on a kink or a wrong slope.
    crawls = (status == 0) & good & (change.actual <= noise) & (change.predicted > 2 * noise) & negate(change.undamped)
    if not known(negate(crawls)):
        status = where(crawls & negate(stopping.is_stationary(point, noise, tolerances)), Status.STALLED.value, status)
    if known(negate(unclear)):
        return StepEvaluation(good, False, False, change, status)
    by_gradient = unclear & stopping.is_stationary(point, noise / trial.shortening, tolerances)
    astray, moved = unclear & negate(by_gradient), trial.length > 0
    # A step that clearly raises the cost has overshot, however little it promised, and says nothing of shorter ones.
    by_gradient = by_gradient & negate(moved & (change.actual < -stopping.negligible_reduction(point, noise)))
    measured = by_gradient & moved & is_finite(change.actual)
    accepted = good & negate(unclear)
    if not known(negate(measured)):
        slope, shrank = look_ahead()
        change = change._replace(actual=where(measured, (change.descent - slope) / 2, change.actual))
        # On the way down from a saddle the gradient grows. One that is far above its own error is believed even so.
        is_clear = (
            point.slope > half_digits(tolerances.eps) * sqrt(2 * abs(point.cost)) + 100 * tolerances.eps * point.size
        )
        steepened = is_clear | (-slope > change.descent)
        accepted = accepted | (measured & change.lowers_cost & (shrank | steepened))
    damped = 2 * change.curvature < trial.shortening * change.descent
    spent = trial.gradient_trials >= _GRADIENT_TRIALS - 1
    growing = measured & damped & (change.gain_ratio > 0.5) & (trial.length > 1.05 * trial.last_length)
    short = (astray & (damped | negate(moved))) | growing
    too_short = short & trial.may_lengthen & negate(accepted)
    at_rounding = by_gradient & negate(accepted | too_short) & (spent | negate(moved))
    status = where(astray & negate(too_short), Status.STALLED.value, where(at_rounding, Status.XTOL.value, status))
    return StepEvaluation(accepted, too_short, by_gradient, change, status)
