"""Critical values of the normal and of Student's distribution."""

import math
from numbers import Real
from statistics import NormalDist

_NEARLY_NORMAL = 3000  # degrees of freedom from which the series in 1/ν is exact to rounding


def _beta_fraction(a: float, b: float, x: float) -> float:
    """The continued fraction of the incomplete beta function, by Lentz's method."""
    numerator, denominator = 1.0, 1 / (1 - (a + b) * x / (a + 1))
    value = denominator
    for k in range(1, 1000):
        even = k * (b - k) * x / ((a + 2 * k - 1) * (a + 2 * k))
        odd = -(a + k) * (a + b + k) * x / ((a + 2 * k) * (a + 2 * k + 1))
        for term in (even, odd):
            denominator, numerator = 1 / (1 + term * denominator), 1 + term / numerator
            value *= numerator * denominator
        if abs(numerator * denominator - 1) < 1e-15:
            break
    return value


def _tails(t: float, dof: float) -> tuple[float, float]:
    """P(|T| > t) = I(ν/(ν + t²); ν/2, ½), and minus its derivative with respect to log t."""
    a, x, rest = dof / 2, dof / (dof + t * t), t * t / (dof + t * t)
    front = math.sqrt(rest / math.pi) * math.exp(math.lgamma(a + 0.5) - math.lgamma(a) - a * math.log1p(t * t / dof))
    if x < (a + 1) / (a + 2.5):
        return front * _beta_fraction(a, 0.5, x) / a, 2 * front
    return 1 - 2 * front * _beta_fraction(0.5, a, rest), 2 * front


def critical_value(level: float, dof: float = math.inf) -> float:
    """The t for which P(|T| ≤ t) = level. It is infinite without degrees of freedom.

    >>> round(critical_value(0.95), 4), round(critical_value(0.95, 10), 4)
    (1.96, 2.2281)
    """
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level must be a probability between 0 and 1, such as 0.95, not {level!r}")
    if dof <= 0:
        return math.inf
    z = -NormalDist().inv_cdf((1 - level) / 2)
    if dof >= _NEARLY_NORMAL or z == 0:  # Fisher's expansion
        terms = (z**3 + z) / 4, (5 * z**5 + 16 * z**3 + 3 * z) / 96, (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384
        return z + sum(term / dof**power for power, term in enumerate(terms, 1))
    t = z
    for _ in range(100):  # Newton's method on log P against log t, which is concave.
        tails, slope = _tails(t, dof)
        step = min(math.log(tails / (1 - level)) * tails / slope, 1.0)
        t *= math.exp(step)
        if abs(step) < 1e-12:
            break
    return t
