"""Operators with torch's signs of zero, for the statements of a tape that lead to a branch cut.

The root of −4 + 0j is 2j, and that of −4 − 0j is −2j. These follow torch's formulas term by term, the terms that are
known to be 0 included, which costs up to a quarter more than the usual ones.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torchlm.native import elementary
from torchlm.native.complexes import COMPLEX_OPERATORS, Complex, exp, log, sqrt
from torchlm.native.elementary import at_least, at_most, cos, cosh, sinh
from torchlm.native.graph import Node
from torchlm.native.operators import OPERATORS
from torchlm.tracing.tape import Statement

_REAL_CUTS = ("atan2", "copysign", "signbit")
_COMPLEX_CUTS = ("sqrt", "rsqrt", "log", "pow", "angle")


def leading_to_cuts(statements: Sequence[Statement]) -> list[bool]:
    """For each, whether the sign of a zero in its result can change more than the sign of another zero."""
    storages, leading = set[int](), []
    for statement in reversed(statements):
        leading.append(any(result.storage in storages for result in statement.results))
        if leading[-1] or _has_cut(statement):
            storages.update(each.storage for each in statement.operands)
    return leading[::-1]


def _has_cut(statement: Statement) -> bool:
    if statement.name not in _COMPLEX_CUTS:
        return statement.name in _REAL_CUTS
    exponent = dict(statement.arguments).get("exponent")
    is_whole = isinstance(exponent, int | float) and exponent % 1 == 0
    return not is_whole and any(each.dtype.is_complex for each in statement.operands)


def _sin(x: Node) -> Node:
    return elementary.sin(x).unless(x.matches(0), x)


def _product(z: Complex, w: Complex | complex) -> Complex:
    (a, b), (c, d) = z.parts, z.like(w).parts
    return Complex(a * c - b * d, a * d + b * c)


def _sum(z: Complex, w: Complex, alpha: Complex | complex = 1) -> Complex:
    """z + αw. torch subtracts with α = −1."""
    term = _product(w, alpha)
    return Complex(z.real + term.real, z.imag + term.imag)


def _negative(z: Complex) -> Complex:
    return Complex(0 - z.real, 0 - z.imag)


def _quotient(z: Complex, w: Complex) -> Complex:
    scale, turn = w.inverse()
    return Complex(*(part * scale for part in _product(z, turn).parts))


def _reciprocal(z: Complex) -> Complex:
    return _quotient(z.like(1), z)


def _tanh(z: Complex) -> Complex:
    """Kahan's formula. Beyond ±20 it no longer changes, and its terms would overflow."""
    x, sine, cosine = at_most(at_least(z.real, -20), 20), _sin(z.imag), cos(z.imag)
    divisor = sinh(x) * sinh(x) + cosine * cosine
    return Complex(sinh(x) * cosh(x) / divisor, sine * cosine / divisor)


_POWERS: dict[float, Callable[[Complex], Complex]] = {
    0: lambda z: z.like(1),
    1: lambda z: z,
    2: lambda z: _product(z, z),
    3: lambda z: _product(_product(z, z), z),
    -1: _reciprocal,
    -2: lambda z: _reciprocal(_product(z, z)),
    0.5: sqrt,
    -0.5: lambda z: _reciprocal(sqrt(z)),
}
"""Those that torch does not take through the logarithm."""


def _power(z: Complex, w: Complex) -> Complex:
    for exponent, formula in _POWERS.items():
        if w.imag.equals(0) and w.real.equals(exponent):
            return formula(z)
    return z.like(0).where(z.matches(0) & (w.real > 0), exp(_product(w, log(z))))


SIGNED_OPERATORS = OPERATORS | {"sin": _sin, "tan": lambda x: _sin(x) / cos(x)}
SIGNED_COMPLEX_OPERATORS: dict[str, Callable[..., Any]] = COMPLEX_OPERATORS | {
    "add": _sum,
    "sub": lambda a, b, alpha=1: _sum(a, b, _negative(a.like(alpha))),
    "rsub": lambda a, b, alpha=1: _sum(b, a, _negative(a.like(alpha))),
    "mul": _product,
    "div": _quotient,
    "neg": _negative,
    "reciprocal": _reciprocal,
    "rsqrt": _POWERS[-0.5],
    "pow": _power,
    "polar": lambda size, angle: Complex(size.real * cos(angle.real), size.real * _sin(angle.real)),
    "sin": lambda z: Complex(_sin(z.real) * cosh(z.imag), cos(z.real) * sinh(z.imag)),
    "cos": lambda z: Complex(cos(z.real) * cosh(z.imag), -(_sin(z.real) * sinh(z.imag))),
    "sinh": lambda z: Complex(sinh(z.real) * cos(z.imag), cosh(z.real) * _sin(z.imag)),
    "cosh": lambda z: Complex(cosh(z.real) * cos(z.imag), sinh(z.real) * _sin(z.imag)),
    "tanh": _tanh,
}
