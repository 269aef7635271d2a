"""The functions for which the CPU's kernels call C, since a GPU has no C library. All take and give doubles."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache, partial
from typing import Any

import numpy as np

from torchlm.native import elementary
from torchlm.native.graph import DOUBLE, Node

_MANTISSA, _EXPONENT = (1 << 52) - 1, 0x7FF << 52  # The bits of a double.
_Pair = tuple[Node, Node]
"""A number, and what rounding took from it."""


def _exact_product(a: Node, b: Node | float) -> _Pair:
    return a * b, a.apply("fma", b, -(a * b))


def _exact_sum(a: Node, b: Node) -> _Pair:
    part = (a + b) - a
    return a + b, (a - ((a + b) - part)) + (b - part)


def _times(a: _Pair, b: _Pair) -> _Pair:
    head, tail = _exact_product(a[0], b[0])
    return head, a[0].apply("fma", b[1], a[1].apply("fma", b[0], tail))


@cache
def _turns() -> Any:
    """Row e has three doubles that add up to 2ᵉ⁻⁵²/2π, less the nearest whole number."""
    unit = 1 << 1300

    def arccot(n: int) -> int:
        return sum((-1) ** k * (unit // ((2 * k + 1) * n ** (2 * k + 1))) for k in range(300))

    turn, table = 32 * arccot(5) - 8 * arccot(239), []  # Machin's formula.
    for e in range(1024):
        rest = Fraction((unit << e + 148) // turn, 1 << 200)
        rest -= round(rest)
        for _ in range(3):
            table.append(float(rest))
            rest -= Fraction(table[-1])
    return np.reshape(table, (-1, 3))


def _circular(name: str, x: Node) -> Node:
    """For |x| ≥ 1. With x = m·2ᵉ⁻⁵² and m whole, only the fraction of a turn in 2ᵉ⁻⁵² counts (Payne and Hanek)."""
    graph, m = x.graph, x.bits("and", _MANTISSA | 1 << 63).bits("or", 1075 << 52)
    e = abs(x).bits("lshr", 52).bits("or", 1075 << 52) - (2.0**52 + 1023)
    e = e.where((e >= 0) & (e < 1024), 0)
    high, middle, low = (graph.node("lookup", DOUBLE, [graph.constant(each, DOUBLE), e]) for each in _turns().T)
    (whole, first), (second, third) = _exact_product(m, high), _exact_product(m, middle)
    head, tail = _exact_sum(whole - whole.apply("rint"), first)
    head, more = _exact_sum(head, second)
    turns = head, m.apply("fma", low, (tail + more) + third)
    angle, rest = _times(turns, (x.like(math.tau), x.like(-math.sin(math.tau))))
    return elementary.circular(angle, name, rest).where(abs(x) < math.inf, math.nan)


def _power(x: Node, y: Node) -> Node:
    """A whole power comes from repeated squaring in twice the precision, so that it is rounded once."""
    inverse, count = 1 / x, abs(y)
    square = x.unless(y < 0, inverse), ((-x).apply("fma", inverse, 1) * inverse).where(y < 0, 0)
    head, tail = x.like(1), x.like(0)
    for _ in range(10):
        half, product = (0.5 * count).apply("trunc"), _times((head, tail), square)
        is_odd = count.differs(2 * half)
        head, tail = head.unless(is_odd, product[0]), tail.unless(is_odd, product[1])
        count, square = half, _times(square, square)
    applies = y.matches(y.apply("trunc")) & count.matches(0) & (abs(head) > 1e-290) & (abs(head) < 1e290)
    return (head + tail).where(applies, elementary.power(x, y))


def fmod_step(a: Node, b: Node) -> Node:
    """What is left of a modulo b, or modulo b·2ᵏ if a is far larger. It is exact. Repeat it until |a| < |b|."""
    size, modulus = abs(a), abs(b)
    mantissa = modulus.unless(modulus < 1, modulus * 2.0**60).bits("and", _MANTISSA).bits("or", 1023 << 52)
    divisor = elementary.at_least(modulus, mantissa * size.bits("and", _EXPONENT) * 2.0**-50)
    rest = (-(size / divisor).apply("trunc")).apply("fma", divisor, size)
    rest = rest.unless(rest < 0, rest + divisor).apply("copysign", a)
    return a.where(size < modulus, rest.where(modulus > 0, math.nan))


LIBRARY: dict[str, Callable[..., Node]] = {
    "sin": partial(_circular, "sin"),
    "cos": partial(_circular, "cos"),
    "pow": _power,
}
