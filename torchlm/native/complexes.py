"""Complex numbers as pairs of nodes, and torch's elementwise operators on them.

A factor that is known to be 0 is skipped, so a real operand costs no more than it must. That may give a zero part
the other sign; where this matters, `signed_zeros` has the operators.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torchlm.native import elementary
from torchlm.native.elementary import at_least, at_most, cos, cosh, fused, sin, sinh
from torchlm.native.graph import Node


@dataclass(frozen=True)
class Complex:
    real: Node
    imag: Node

    def like(self, value: "Complex | complex") -> "Complex":
        return value if isinstance(value, Complex) else Complex(*map(self.real.like, (value.real, value.imag)))

    def __add__(self, other: "Complex | complex") -> "Complex":
        other = self.like(other)
        return Complex(_plus(self.real, other.real), _plus(self.imag, other.imag))

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __sub__(self, other: "Complex | complex") -> "Complex":
        return self + -other

    def __mul__(self, other: "Complex | complex") -> "Complex":
        (a, b), (c, d) = self.parts, self.like(other).parts
        return Complex(_plus(_times(a, c), -_times(b, d)), _plus(_times(a, d), _times(b, c)))

    def __truediv__(self, other: "Complex") -> "Complex":
        if other.imag.equals(0):
            return Complex(self.real / other.real, self.imag / other.real)
        scale, turn = other.inverse()
        return Complex(*(_times(part, scale) for part in (self * turn).parts))

    def inverse(self) -> tuple[Node, "Complex"]:
        """As a real factor and a complex one, which both stay in range (Smith's algorithm)."""
        is_wide = abs(self.real) >= abs(self.imag)
        large, small = self.real.where(is_wide, self.imag), self.imag.where(is_wide, self.real)
        ratio = (small / large).unless(large.matches(0), 0)
        return 1 / fused(small, ratio, large), Complex(ratio.unless(is_wide, 1), -ratio.where(is_wide, 1))

    @property
    def parts(self) -> tuple[Node, Node]:
        return self.real, self.imag

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def where(self, condition: Node, other: "Complex") -> "Complex":
        return Complex(self.real.where(condition, other.real), self.imag.where(condition, other.imag))

    def matches(self, other: "Complex | complex") -> Node:
        return self.real.matches(self.like(other).real) & self.imag.matches(self.like(other).imag)


def _plus(a: Node, b: Node) -> Node:
    return b if a.equals(0) else a if b.equals(0) else a + b


def _times(a: Node, b: Node) -> Node:
    return a if a.equals(0) else b if b.equals(0) else a * b


def _abs(z: Complex) -> Node:
    """Divided by the larger part, the squares stay in range."""
    large, small = at_least(abs(z.real), abs(z.imag)), at_most(abs(z.imag), abs(z.real))
    ratio = (small / large).unless(small.matches(0) | large.matches(math.inf), 0)
    return large * fused(ratio, ratio, 1).apply("sqrt")


def _angle(z: Complex) -> Node:
    return elementary.atan2(z.imag, z.real)


def _polar(size: Node, angle: Node) -> Complex:
    return Complex(size * cos(angle), _times(size, sin(angle)))


def exp(z: Complex) -> Complex:
    """That of a real number is real, even where it overflows."""
    real, imag = _polar(elementary.exp(z.real), z.imag).parts
    return Complex(real, imag.unless(z.imag.matches(0), z.imag))


def log(z: Complex) -> Complex:
    return Complex(elementary.log(_abs(z)), _angle(z))


def sqrt(z: Complex) -> Complex:
    larger = (0.5 * abs(z.real) + 0.5 * _abs(z)).apply("sqrt")
    smaller = (0.5 * abs(z.imag) / larger).unless(larger.matches(0), 0)
    return Complex(larger.unless(z.real < 0, smaller), smaller.unless(z.real < 0, larger).apply("copysign", z.imag))


def _power(z: Complex, w: Complex) -> Complex:
    for count in range(-3, 5) if w.imag.equals(0) else ():
        if w.real.equals(count):
            return math.prod([z if count > 0 else z.like(1) / z] * abs(count), start=z.like(1))
    return z.like(0).where(z.matches(0) & (w.real > 0), exp(w * log(z)))


def _sinh(z: Complex) -> Complex:
    return Complex(sinh(z.real) * cos(z.imag), cosh(z.real) * sin(z.imag))


def _cosh(z: Complex) -> Complex:
    return Complex(cosh(z.real) * cos(z.imag), sinh(z.real) * sin(z.imag))


def _tanh(z: Complex) -> Complex:
    """Beyond ±40 it no longer changes, and its parts would overflow."""
    near = Complex(at_most(at_least(z.real, -40), 40), z.imag)
    return _sinh(near) / _cosh(near)


COMPLEX_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": Complex.__mul__,
    "div": Complex.__truediv__,
    "neg": Complex.__neg__,
    "addcmul": lambda a, b, c, value=1: a + b * c * value,
    "reciprocal": lambda z: z.like(1) / z,
    "conj_physical": Complex.conjugate,
    "complex": lambda a, b: Complex(a.real, b.real),
    "polar": lambda size, angle: _polar(size.real, angle.real),
    "abs": _abs,
    "angle": _angle,
    "sgn": lambda z: z.where(z.matches(0), z / Complex(_abs(z), z.real.like(0))),
    "exp": exp,
    "log": log,
    "sqrt": sqrt,
    "rsqrt": lambda z: z.like(1) / sqrt(z),
    "pow": _power,
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "tanh_backward": lambda slope, y: slope * (-(y * y) + 1).conjugate(),
    "sin": lambda z: _sinh(z * 1j) * -1j,
    "cos": lambda z: _cosh(z * 1j),
    "eq": Complex.matches,
    "ne": lambda a, b: ~a.matches(b),
    "where": lambda condition, yes, no: yes.where(condition.real, no),
    "masked_fill": lambda z, mask, value: value.where(mask.real, z),
    "fill": lambda _, value: value,
    "zero": lambda z: z.like(0),
}
"""All operands come as complex numbers. A result may be a node."""
