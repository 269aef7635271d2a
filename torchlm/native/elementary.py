"""Elementary functions as graphs, so that they run on whole vectors. Each is good to a few units in the last place.

The argument is reduced to a short interval, on which a Taylor series, shortened by Chebyshev's economization, is exact
to the working precision. Infinities, NaN and subnormal numbers come out as in C, but the sine of −0 is 0.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from torchlm.native.graph import SINGLE, Node, Operand, Type

_LN2 = Fraction("0.69314718055994530941723212145817656807550013436025525")
_LN10 = Fraction("2.30258509299404568401799145468436420760110148862877")
_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459")
_TERMS = 30

_SERIES: dict[str, tuple[Callable[[int], float], float, float, float]] = {
    "exp": (lambda k: 1 / math.factorial(k + 2), -0.3467, 0.3467, 0.12),
    "log": (lambda k: 2 / (2 * k + 3), 0, 0.0295, 0.015),
    "sin": (lambda k: (-1) ** (k + 1) / math.factorial(2 * k + 3), 0, 0.62, 0.7),
    "cos": (lambda k: (-1) ** (k + 1) / math.factorial(2 * k + 2), 0, 0.62, 0.9),
    "atan": (lambda k: (-1) ** (k + 1) / (2 * k + 3), 0, 0.1716, 0.18),
    "asin": (lambda k: math.comb(2 * k + 2, k + 1) / (4 ** (k + 1) * (2 * k + 3)), 0, 0.25, 1),
    "erf": (lambda k: 2 / math.sqrt(math.pi) * (-1) ** k / (math.factorial(k) * (2 * k + 1)), 0, 1, 1.2),
}
"""The k-th coefficient, the interval, and the most that an error of the series counts in the relative error."""


@cache
def _coefficients(name: str, type: Type) -> list[float]:
    term, low, high, weight = _SERIES[name]
    coefficients, allowed = np.array([term(k) for k in range(_TERMS)]), float(np.finfo(type).eps) / 2 / weight
    while (allowed := allowed - 2 * abs(coefficients[-1]) * ((high - low) / 4) ** (len(coefficients) - 1)) > 0:
        least = Chebyshev.basis(len(coefficients) - 1, [low, high]).convert(kind=Polynomial).coef
        coefficients = (coefficients - coefficients[-1] / least[-1] * least)[:-1]
    return list(coefficients)


def fused(a: Node, b: Operand, c: Operand) -> Node:
    """a·b + c."""
    return a.apply("fmuladd", b, c)


def polynomial(x: Node, coefficients: Sequence[Operand]) -> Node:
    """Horner's rule on pairs of terms, which halves the chain of dependent operations."""
    pairs = [coefficients[k : k + 2] for k in range(0, len(coefficients), 2)]
    terms = [fused(x, pair[1], pair[0]) if len(pair) == 2 else x.like(pair[0]) for pair in pairs]
    total = terms.pop()
    for term in reversed(terms):
        total = fused(total, x * x, term)
    return total


def _series(name: str, x: Node) -> Node:
    return polynomial(x, _coefficients(name, x.type))


def _pieces(value: Fraction, bits: Sequence[int]) -> list[float]:
    """Numbers of so many bits that add up to the value (Cody and Waite). Short ones have exact multiples."""
    pieces = []
    for count in bits:
        unit = Fraction(2) ** (math.frexp(value)[1] - count)
        pieces.append(float(piece := round(value / unit) * unit))
        value -= piece
    return pieces


def _ln2(type: Type) -> list[float]:
    return _pieces(_LN2, (15, 24) if type == SINGLE else (41, 53))


def _shifter(type: Type) -> float:
    """Adding this rounds a number to an integer, which then stands in the lowest bits."""
    return 1.5 * 2.0 ** np.finfo(type).nmant


def at_least(x: Node, low: Operand) -> Node:
    """NaN where x is."""
    return x.unless(x < low, low)


def at_most(x: Node, high: Operand) -> Node:
    return x.unless(x > high, high)


def library(name: str, *args: Node) -> Node:
    """A function of the C library, called lane by lane. `cuda/library.py` has each of them for the GPU."""
    return args[0].graph.elementwise("call", args[0].type, args, name)


def _exponential(x: Node, tail: Node | None = None) -> tuple[Node, Node, Node]:
    """eʳ − 1, and two factors of 2ᵏ, for x = k ln 2 + r. One factor would leave the range before the result does."""
    info, (high, low) = np.finfo(x.type), _ln2(x.type)
    reach, bias, shifter = 1.3 * info.maxexp, info.maxexp - 1, _shifter(x.type)
    x = at_most(at_least(x, -reach), reach)
    whole, half = fused(x, 1 / math.log(2), shifter + 2 * bias), fused(x, 0.5 / math.log(2), shifter + bias)
    k = whole - (shifter + 2 * bias)
    r = fused(k, -high, x)
    r = fused(k, -low, r) if tail is None else r + fused(k, -low, tail)
    factors = half.bits("shl", info.nmant), whole.bits("sub", half).bits("shl", info.nmant)
    return fused(r * r, _series("exp", r), r), *factors


def exp(x: Node, tail: Node | None = None) -> Node:
    """`tail` is what rounding took from x."""
    less_one, first, second = _exponential(x, tail)
    return fused(less_one, first, first) * second


def expm1(x: Node) -> Node:
    less_one, first, second = _exponential(x)
    scale = first * second
    return fused(less_one, scale, scale - 1).where(x < 40, exp(x)).apply("copysign", x)


def _logarithm(x: Node) -> tuple[Node, Node, Node]:
    """Three terms of falling size that add up to log x, for x = 2ᵉ (1 + f). The first two are exact."""
    info, (high, low) = np.finfo(x.type), _ln2(x.type)
    root, one, unit = (int(np.array(each, x.type).view(f"u{x.type.itemsize}")) for each in (0.5**0.5, 1, 2**info.nmant))
    subnormal = x < float(info.tiny)
    shifted = x.unless(subnormal, x * 2.0**info.nmant).bits("add", one - root)
    bias = x.like(2.0**info.nmant + info.maxexp - 1)
    e = shifted.bits("lshr", info.nmant).bits("or", unit) - bias.unless(subnormal, bias + info.nmant)
    f = shifted.bits("and", (1 << info.nmant) - 1).bits("add", root) - 1
    s = f / (2 + f)  # log(1 + f) = 2 atanh s, and 2s = f − sf.
    return e * high, f, fused(s, fused(s * s, _series("log", s * s), -f), e * low)


def _at_the_ends(x: Node, logarithm: Node) -> Node:
    return logarithm.where((x > 0) & (x < math.inf), x.unless(x < 0, math.nan).unless(x.matches(0), -math.inf))


def log(x: Node) -> Node:
    large, middle, small = _logarithm(x)
    return _at_the_ends(x, large + (middle + small))


def log1p(x: Node) -> Node:
    rounded = 1 + x
    large, middle, small = _logarithm(rounded)
    return _at_the_ends(rounded, large + (middle + (small + (x - (rounded - 1)) / rounded))).apply("copysign", x)


def _long_logarithm(x: Node) -> tuple[Node, Node]:
    """log x, and what rounding took from it."""
    large, middle, small = _logarithm(x)
    rough = large + middle
    rest = ((large - rough) + middle) + small
    head = rough + rest
    return head, (rough - head) + rest


def _to_base(x: Node, natural: Fraction) -> Node:
    """The product is rounded only once, so that a power of the base has a whole logarithm."""
    (head, tail), (high, low) = _long_logarithm(x), _pieces(1 / natural, [np.finfo(x.type).nmant + 1] * 2)
    return _at_the_ends(x, head.apply("fma", high, fused(head, low, tail * high)))


def log2(x: Node) -> Node:
    return _to_base(x, _LN2)


def log10(x: Node) -> Node:
    return _to_base(x, _LN10)


def power(x: Node, y: Node) -> Node:
    """exp(y log |x|), with the logarithm and the product in twice the precision."""
    size = abs(x)
    head, rest = _long_logarithm(size)
    product = y * _at_the_ends(size, head)
    tail = fused(y, rest, y.apply("fma", head, -product))
    result = exp(product, tail.where(abs(product) < 1000, 0))
    whole = y.apply("trunc").matches(y)
    if x.op == "constant" and not x.length and x.data % 1 == 0:  # 10³ is 1000, and no neighbour of it.
        result = result.unless(whole & (y > 0), result.apply("rint"))
    odd = whole & (y * 0.5).apply("trunc").differs(y * 0.5)
    flipped = result.unless(odd & is_negative(x), -result)
    result = flipped.unless((x < 0) & (size < math.inf) & ~whole, math.nan)
    return result.unless(y.matches(0) | x.matches(1) | (x.matches(-1) & abs(y).matches(math.inf)), 1)


def near_sin_cos(r: Node) -> tuple[Node, Node]:
    """For |r| ≤ π/4."""
    return fused(r * r * r, _series("sin", r * r), r), fused(r * r, _series("cos", r * r), 1)


def circular(x: Node, name: str, tail: Node | None = None) -> Node:
    """The sine or the cosine of a moderate angle. The two share all but their last steps."""
    info, shifter = np.finfo(x.type), _shifter(x.type)
    quadrant = fused(x, 2 / math.pi, shifter)
    k, r = quadrant - shifter, x
    for piece in _pieces(_PI / 2, [info.nmant + 1] * 3):
        r = k.apply("fma", -piece, r)
    sine, cosine = near_sin_cos(r if tail is None else r + tail)
    is_odd = quadrant.bits("shl", info.bits - 2).bits("and", 1 << info.bits - 2) > 0
    if name == "cos":
        sine, cosine, quadrant = cosine, sine, quadrant.bits("add", 1)
    return cosine.where(is_odd, sine).bits("xor", quadrant.bits("shl", info.bits - 2).bits("and", 1 << info.bits - 1))


def _of_any_angle(x: Node, name: str) -> Node:
    is_large = abs(x) > 2.0 ** (np.finfo(x.type).nmant - 8)
    return x.graph.elementwise("patch", x.type, [is_large, circular(x, name), x], name)


def sin(x: Node) -> Node:
    return _of_any_angle(x, "sin")


def cos(x: Node) -> Node:
    return _of_any_angle(x, "cos")


def atan(x: Node) -> Node:
    """Within π/8 of 0, π/4 or π/2."""
    size = abs(x)
    middle, far = size > math.sqrt(2) - 1, size > math.sqrt(2) + 1
    t = size.unless(middle, size - 1).unless(far, -1) / (size + 1).where(middle, 1).unless(far, size)
    offset = x.like(math.pi / 4).where(middle, 0).unless(far, math.pi / 2)
    return (offset + fused(t * t * t, _series("atan", t * t), t)).apply("copysign", x)


def is_negative(x: Node) -> Node:
    """So is −0."""
    return x.like(1).apply("copysign", x) < 0


def atan2(y: Node, x: Node) -> Node:
    ratio = (abs(y) / abs(x)).unless(abs(y).matches(abs(x)), y.differs(0).to(y.type))
    return atan(ratio).unless(is_negative(x), math.pi - atan(ratio)).apply("copysign", y)


def _reduced_asin(x: Node) -> tuple[Node, Node]:
    """Whether |x| > ½; and then half of acos |x|, or else asin |x|."""
    far = abs(x) > 0.5
    square = (x * x).unless(far, 0.5 - 0.5 * abs(x))
    t = abs(x).unless(far, square.apply("sqrt"))
    return far, fused(t * square, _series("asin", square), t)


def asin(x: Node) -> Node:
    far, angle = _reduced_asin(x)
    return angle.unless(far, fused(angle, -2, math.pi / 2)).apply("copysign", x)


def acos(x: Node) -> Node:
    far, angle = _reduced_asin(x)
    return (2 * angle).unless(x < 0, fused(angle, -2, math.pi)).where(far, math.pi / 2 - angle.apply("copysign", x))


def _log1p_unless_large(x: Node, argument: Node) -> Node:
    """log(1 + argument), but log 2x where the argument may have overflowed."""
    large = x > 2.0**28
    return log1p(argument.unless(large, x - 1)) + x.like(math.log(2)).where(large, 0)


def asinh(x: Node) -> Node:
    return _log1p_unless_large(abs(x), abs(x) + x * x / (1 + fused(x, x, 1).apply("sqrt"))).apply("copysign", x)


def acosh(x: Node) -> Node:
    t = x - 1
    return _log1p_unless_large(x, t + fused(t, t, 2 * t).apply("sqrt")).unless(x < 1, math.nan)


def atanh(x: Node) -> Node:
    return (0.5 * log1p(2 * abs(x) / (1 - abs(x)))).unless(abs(x) > 1, math.nan).apply("copysign", x)


def hypot(a: Node, b: Node) -> Node:
    """Scaled by a power of two, so that the squares stay in range."""
    size, reach = abs(a) + abs(b), np.finfo(a.type).maxexp // 4
    scale = a.like(1).unless(size > 2.0**reach, 2.0 ** (-5 * reach // 2)).unless(size < 2.0**-reach, 2.0 ** (3 * reach))
    length = fused(a * scale, a * scale, (b * scale) * (b * scale)).apply("sqrt") / scale
    return length.unless(abs(a).matches(math.inf) | abs(b).matches(math.inf), math.inf)


def tanh(x: Node) -> Node:
    less_one = expm1(-2 * abs(x))
    return (less_one / (less_one + 2)).apply("copysign", x)


def sinh(x: Node) -> Node:
    less_one = expm1(abs(x))
    return (0.5 * (less_one + less_one / (less_one + 1))).where(abs(x) < 40, cosh(x)).apply("copysign", x)


def cosh(x: Node) -> Node:
    less_one, first, second = _exponential(abs(x))
    half = fused(less_one, first, first) * (0.5 * second)
    return half + 0.25 / half


_ERFC_CENTER = 3.75


@cache
def _erfcx_coefficients(type: Type) -> list[float]:
    """Of (1 + 2x) erfcx x in t = (x − K)/(x + K), which is nearly constant for all x ≥ 0 (Shepherd and Laframboise)."""
    from scipy.fft import dct
    from scipy.special import erfcx

    count = 4096  # So many nodes average out the rounding of the values.
    x = _ERFC_CENTER / np.tan(np.pi * (np.arange(count) + 0.5) / (2 * count)) ** 2
    series = dct((1 + 2 * x) * erfcx(x))[: 12 if type == SINGLE else 25] / count
    series[0] /= 2
    return list(np.polynomial.chebyshev.cheb2poly(series))


def _scaled_tail(x: Node) -> Node:
    """erfcx |x|."""
    size = at_most(abs(x), 1e20)
    t = (size - _ERFC_CENTER) / (size + _ERFC_CENTER)
    return 0.5 * polynomial(t, _erfcx_coefficients(x.type)) / (0.5 + abs(x))


def _exp_of_square(x: Node, sign: int) -> Node:
    x = at_most(abs(x), 40)
    return exp(sign * (x * x), sign * x.apply("fma", x, -(x * x)))


def erfc(x: Node) -> Node:
    tail = _scaled_tail(x) * _exp_of_square(x, -1)
    return tail.unless(x < 0, 2 - tail)


def erfcx(x: Node) -> Node:
    tail = _scaled_tail(x)
    return tail.unless(x < 0, 2 * _exp_of_square(x, 1) - tail)


def erf(x: Node) -> Node:
    far = (1 - _scaled_tail(x) * exp(-(x * x))).apply("copysign", x)
    return far.unless(abs(x) < 1, x * _series("erf", x * x))
