"""Special functions as graphs: the gamma and Bessel functions, and the inverses of the normal distribution.

They compute in double precision, where the error is about 10⁻¹⁴ of the value, or of the amplitude near a root. Most are
a Chebyshev series for small arguments and another for large ones, whose coefficients come from SciPy's values.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from torchlm.native.elementary import at_most, cos, erfc, erfcx, exp, fused, log, log1p, near_sin_cos, polynomial, sin
from torchlm.native.graph import DOUBLE, Node

_Smooth = Callable[[Any, Any], Any]
"""(scipy.special, x) → values."""

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B₂, B₄, …
_STIRLING = 10  # From here on, these terms of Stirling's series are enough.
_ASYMPTOTIC = 8  # Here the Bessel functions change from a series in x to one in 1/x.


def _chebyshev(function: _Smooth, low: float, high: float, terms: int) -> Callable[[Node], Node]:
    """The function on an interval, by Clenshaw's recurrence. Its coefficients are computed on first use."""

    @cache
    def coefficients() -> list[float]:
        from scipy import fft, special

        count = 128  # More nodes than terms average out the rounding of the values.
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
        return list(fft.dct(function(special, low + (high - low) * (nodes + 1) / 2))[:terms] / count)

    def evaluate(x: Node) -> Node:
        first, *others, last = coefficients()
        t = fused(x, 2 / (high - low), (low + high) / (low - high))
        later, latest = x.like(last), x.like(0)
        for each in reversed(others):
            later, latest = fused(t + t, later, each - latest), later
        return fused(t, later, first / 2 - latest)

    return evaluate


def _sin_cos_pi(x: Node) -> tuple[Node, Node]:
    """Of πx, both up to the same sign."""
    r = x - x.apply("rint")
    far = abs(r) > 0.25
    sine, cosine = near_sin_cos(math.pi * abs(r).unless(far, 0.5 - abs(r)))
    return sine.unless(far, cosine).apply("copysign", r), cosine.unless(far, sine)


_GAMMA_NEAR_TWO = _chebyshev(
    lambda scipy, t: 1 - np.euler_gamma - sum((-t) ** (k - 1) * scipy.zetac(k) / k for k in range(2, 40)), -0.5, 0.5, 18
)
"""log Γ(2 + t) / t."""


def lgamma(x: Node) -> Node:
    """By Γ(z + 1) = zΓ(z) from 2 + t, by Stirling's series, or by reflection."""
    z = x.unless(x < 0, 1 - x)
    n, large = z.apply("rint"), z >= _STIRLING
    t, product = z - n, z.like(1)
    for k in range(2, _STIRLING):
        product = product.unless(n > k, product * (t + k))
    logarithm = log(product.unless((n < 2) | large, z.unless(n < 1, z * (1 + z))))
    small = fused(t, _GAMMA_NEAR_TWO(t), logarithm.unless(n < 2, -logarithm))
    series = polynomial(1 / (z * z), [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)]) / z
    value = small.unless(large, fused(z - 0.5, logarithm - 1, series + (math.log(2 * math.pi) - 1) / 2))
    reflected = math.log(math.pi) - log(abs(_sin_cos_pi(x)[0])) - value
    return value.unless(x < 0, reflected.where(x.differs(x.apply("rint")), math.inf))


def digamma(x: Node) -> Node:
    """By ψ(z + 1) = ψ(z) + 1/z from the asymptotic series, or by reflection."""
    z = x.unless(x < 0, 1 - x)
    w = 1 / (z + _STIRLING)
    series = polynomial(w * w, [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)])
    value = log(z + _STIRLING) - w * fused(w, series, 0.5)
    for k in reversed(range(_STIRLING)):
        value = value - 1 / (z + k if k else z)
    sine, cosine = _sin_cos_pi(x)
    return value.unless(x < 0, (value - math.pi * cosine / sine).where(sine.differs(0), math.nan))


def _modified_bessel(order: int) -> Callable[[Node], Node]:
    """I(x) e^−|x|."""
    name = f"i{order}e"
    near = _chebyshev(lambda scipy, x: getattr(scipy, name)(x) / x**order, 0, _ASYMPTOTIC, 30)
    far = _chebyshev(lambda scipy, u: getattr(scipy, name)(1 / u) / u**0.5, 0, 1 / _ASYMPTOTIC, 25)

    def function(x: Node) -> Node:
        size = abs(x)
        value = (near(size) * (size if order else 1)).unless(size > _ASYMPTOTIC, far(1 / size) / size.apply("sqrt"))
        return value.apply("copysign", x) if order else value

    return function


def _unscaled(scaled: Callable[[Node], Node], x: Node) -> Node:
    return scaled(x) * exp(abs(x))


def _bessel(order: int) -> tuple[Callable[[Node], Node], Callable[[Node], Node]]:
    """J and Y. For large x they are the parts of a Hankel function, whose factor of eⁱˣ/√x varies slowly."""

    def regular_part(scipy: Any, square: Any) -> Any:
        x = square**0.5
        singular = 2 / np.pi * (np.log(x) * scipy.jv(order, x) - order / x)
        return ((scipy.y1 if order else scipy.y0)(x) - singular) / x**order

    def hankel(part: Callable[[Any], Any]) -> Callable[[Node], Node]:
        return _chebyshev(lambda scipy, u: part(scipy.hankel1e(order, 1 / u)) / u**0.5, 0, 1 / _ASYMPTOTIC, 16)

    near_j = _chebyshev(lambda scipy, s: scipy.jv(order, s**0.5) / s ** (order / 2), 0, _ASYMPTOTIC**2, 17)
    near_y, real, imaginary = _chebyshev(regular_part, 0, _ASYMPTOTIC**2, 17), hankel(np.real), hankel(np.imag)

    def first_kind(x: Node) -> Node:
        size = abs(x)
        far = (real(1 / size) * cos(size) - imaginary(1 / size) * sin(size)) / size.apply("sqrt")
        value = (near_j(x * x) * (size if order else 1)).unless(size > _ASYMPTOTIC, far)
        return value.unless(x < 0, -value) if order else value

    def second_kind(x: Node) -> Node:
        far = (real(1 / x) * sin(x) + imaginary(1 / x) * cos(x)) / x.apply("sqrt")
        near = fused(2 / math.pi * log(x), near_j(x * x), near_y(x * x))
        near = (near * x - 2 / math.pi / x).where(x.differs(0), -math.inf) if order else near
        return near.unless(x > _ASYMPTOTIC, far)

    return first_kind, second_kind


def _central_ratio(scipy: Any, w: Any) -> Any:
    x = np.sqrt(-np.expm1(-w))
    return np.where(x < 0.5, scipy.erfinv(x), scipy.erfcinv(np.exp(-w) / (1 + x))) / x


def _tail_ratio(scipy: Any, log_w: Any) -> Any:
    """Newton's method on log erfc y = log (1 − x), since 1 − x may underflow."""
    w = np.exp(log_w)
    y, logarithm = np.sqrt(w), -w - np.log1p(np.sqrt(-np.expm1(-w)))
    for _ in range(8):
        y = y + (np.log(scipy.erfcx(y)) - y * y - logarithm) * scipy.erfcx(y) * np.sqrt(np.pi) / 2
    return y / np.sqrt(w)


_CENTRAL, _TAIL = _chebyshev(_central_ratio, 0, 6.25, 25), _chebyshev(_tail_ratio, math.log(6.25), math.log(750), 40)


def _inverse_erf(x: Node, rest: Node) -> Node:
    """Given also 1 − x². It is a smooth function of w = −log(1 − x²) (Giles)."""
    w = -log(rest)
    tail = _TAIL(log(at_most(w, 750))) * w.apply("sqrt")
    return (x * _CENTRAL(w)).unless(w > 6.25, tail.apply("copysign", x))


def log_ndtr(x: Node) -> Node:
    t = x * -math.sqrt(0.5)
    return (log(erfcx(t) / 2) - t * t).where(x < -1, log1p(-erfc(-t) / 2))


def _in_double(function: Callable[[Node], Node], x: Node) -> Node:
    return function(x.to(DOUBLE)).to(x.type)


_FUNCTIONS: dict[str, Callable[[Node], Node]] = {
    "lgamma": lgamma,
    "digamma": digamma,
    "erfinv": lambda x: _inverse_erf(x, (1 - x) * (1 + x)),
    "ndtri": lambda p: math.sqrt(2) * _inverse_erf(2 * p - 1, 4 * p * (1 - p)),
    "log_ndtr": log_ndtr,
}
for _order in (0, 1):
    _FUNCTIONS[f"i{_order}e"] = _modified_bessel(_order)
    _FUNCTIONS[f"i{_order}"] = partial(_unscaled, _FUNCTIONS[f"i{_order}e"])
    _FUNCTIONS[f"bessel_j{_order}"], _FUNCTIONS[f"bessel_y{_order}"] = _bessel(_order)

SPECIAL_FUNCTIONS = {name: partial(_in_double, function) for name, function in _FUNCTIONS.items()}
"""By their names in ATen."""
