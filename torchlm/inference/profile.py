"""Profile-likelihood intervals (Bates and Watts, 1988).

Hold one parameter at a value and fit the others. τ = √(2·(cost − least cost)/s²) would be the distance from the
estimate in standard errors if the model were linear. The interval is where τ stays below Student's t.
"""

from collections.abc import Callable
from functools import cache

_DOUBLINGS = 40
_TOLERANCE = 1e-8


def limit(distance: Callable[[float], float], centre: float, step: float, wall: float, target: float) -> float:
    """Where τ first reaches the target, going from the centre towards a wall, which may be infinite.

    `distance` gives τ, or NaN where the model is not defined. `step` is the Wald interval's half width, with its sign.
    """
    distance, inner, reach = cache(distance), centre, step / 2
    for count in range(_DOUBLINGS):
        outer = min(centre + reach, wall) if step > 0 else max(centre + reach, wall)
        if inner == wall:
            break
        if not distance(outer) < target:
            return _crossing(distance, target, inner, outer)
        inner = outer
        reach *= 2 if count < 8 else 4
    return wall


def _crossing(distance: Callable[[float], float], target: float, inner: float, outer: float) -> float:
    """Outside the model's domain τ counts as twice the target, so that the edge of the domain is a crossing too."""
    from scipy.optimize import brentq

    def excess(value: float) -> float:
        return tau - target if (tau := distance(value)) < 2 * target else target

    return brentq(excess, inner, outer, xtol=_TOLERANCE * abs(outer - inner))
