"""Profile-likelihood intervals (Bates and Watts, 1988).

Hold one parameter at a value and fit the others. τ = √(2·(cost − least cost)/s²) would be the distance from the
estimate in standard errors if the model were linear. The interval is where τ stays below Student's t.
"""

import math
from collections.abc import Callable

_DOUBLINGS = 40
_TOLERANCE = 1e-7


def limit(distance: Callable[[float], float], centre: float, step: float, wall: float, target: float) -> float:
    """Where τ first reaches the target, going from the centre towards a wall, which may be infinite.

    `distance` gives τ, or NaN where the model is not defined. `step` is the Wald interval's half width, with its sign.
    """
    inner, inside = centre, 0.0
    reach = step / 2
    for count in range(_DOUBLINGS):
        outer = min(centre + reach, wall) if step > 0 else max(centre + reach, wall)
        if inner == wall:
            break
        outside = distance(outer)
        if not outside < target:
            return _crossing(distance, target, (inner, outer), (inside - target, outside - target))
        inner, inside = outer, outside
        reach *= 2 if count < 8 else 4
    return wall


def _crossing(
    distance: Callable[[float], float], target: float, ends: tuple[float, float], values: tuple[float, float]
) -> float:
    """The Illinois form of false position, and bisection while the outer end is outside the model's domain."""
    (a, b), (low, high) = ends, values
    width, side = abs(b - a), 0
    for _ in range(60):
        point = (a * high - b * low) / (high - low) if math.isfinite(high) else (a + b) / 2
        value = distance(point) - target
        if abs(value) <= _TOLERANCE * target or abs(b - a) <= _TOLERANCE**2 * width:
            return point
        if value < 0:
            a, low, high, side = point, value, high / 2 if side < 0 else high, -1
        else:
            b, high, low, side = point, value, low / 2 if side > 0 else low, 1
    return a
