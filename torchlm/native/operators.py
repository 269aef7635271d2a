"""torch's elementwise operators on the nodes of a graph, by their names in ATen.

All operands come as numbers of one type, truth values and integers included.
"""

import math
import operator
from collections.abc import Callable
from functools import partial

from torchlm.native import elementary
from torchlm.native.elementary import at_least, at_most, exp, fused, library, log, log1p
from torchlm.native.graph import BOOL, Node, Operand
from torchlm.native.special import SPECIAL_FUNCTIONS
from torchlm.tracing.tape import Untraceable

_LONGEST_PRODUCT = 8


def maximum(a: Node, b: Node) -> Node:
    return at_least(a, b).unless(b.differs(b), b)


def minimum(a: Node, b: Node) -> Node:
    return at_most(a, b).unless(b.differs(b), b)


def _clamp(x: Node, min: Node | None = None, max: Node | None = None) -> Node:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def _sqrt(x: Node) -> Node:
    return x.apply("sqrt")


def _sign(x: Node) -> Node:
    return (x > 0).to(x.type) - (x < 0).to(x.type)


def _power(x: Node, y: Node) -> Node:
    if y.equals(0):
        return x.like(1)
    if y.equals(0.5) or y.equals(-0.5):
        return _sqrt(x) if y.equals(0.5) else 1 / _sqrt(x)
    if y.equals(-2):
        return 1 / (x * x)
    for count in range(1, _LONGEST_PRODUCT + 1):
        if y.equals(count) or y.equals(-count):
            return whole_power(x if y.equals(count) else 1 / x, count)
    # A rounded exponent asks for a decade or an octave, where the last bit counts. C's `pow` gets that right.
    return library("pow", x, y) if _is_rounded(y) else elementary.power(x, y)


def _is_rounded(x: Node, depth: int = 4) -> bool:
    """Whether it is made of rounded numbers and constants."""
    if x.op in ("fneg", "fadd", "fsub", "fmul", "cast") and depth:
        return all(each.op == "constant" or _is_rounded(each, depth - 1) for each in x.args)
    return x.op in ("floor", "ceil", "trunc", "rint")


def whole_power(x: Node, count: int) -> Node:
    if count == 1:
        return x
    root = whole_power(x, count // 2)
    return root * root * x if count % 2 else root * root


def _remainder(a: Node, b: Node) -> Node:
    rest = library("fmod", a, b)
    return rest.unless(rest.differs(0) & (rest < 0).apply("xor", b < 0), rest + b)


def _divide(a: Node, b: Node, rounding_mode: str | None = None) -> Node:
    if rounding_mode == "floor":
        rest = library("fmod", a, b)
        quotient = ((a - rest) / b).apply("rint")
        quotient = quotient.unless(rest.differs(0) & (rest < 0).apply("xor", b < 0), quotient - 1)
        return quotient.apply("copysign", a / b).unless(b.matches(0), a / b)
    return a / b if rounding_mode is None else (a / b).apply("trunc")


def _round(x: Node, decimals: Node | None = None) -> Node:
    if decimals is None:
        return x.apply("rint")
    scale = 10.0 ** abs(float(decimals.data))
    return (x * scale).apply("rint") / scale if decimals.data >= 0 else (x / scale).apply("rint") * scale


def _nan_to_num(x: Node, nan: Node | None = None, posinf: Node | None = None, neginf: Node | None = None) -> Node:
    largest = x.like(math.inf).bits("sub", 1)
    finite = x.unless(x.matches(math.inf), posinf or largest).unless(x.matches(-math.inf), neginf or -largest)
    return finite.unless(x.differs(x), nan or 0)


def _sigmoid(x: Node) -> Node:
    return 1 / (1 + exp(-x))


def _softplus(x: Node, beta: Operand = 1, threshold: Operand = 20) -> Node:
    return x.where(x * beta > threshold, log1p(exp(x * beta)) / beta)


def _logaddexp(a: Node, b: Node) -> Node:
    return (maximum(a, b) + log1p(exp(-abs(a - b)))).unless(a.matches(b) & abs(a).matches(math.inf), a)


def _times(x: Node, y: Node, logarithm: Node) -> Node:
    return (x * logarithm).unless(x.matches(0) & y.matches(y), 0)


def _lerp(a: Node, b: Node, weight: Node) -> Node:
    return fused(weight, b - a, a).where(abs(weight) < 0.5, fused(weight - 1, b - a, b))


def looked_up(table: Node, length: int, index: Node) -> Node:
    """table[index], and NaN where torch would raise. The index that reaches the memory is inside, whatever came."""
    index = index.unless(index < 0, index + length)
    inside = (index >= 0) & (index < length)
    return _entry(table, index.where(inside, 0)).where(inside, math.nan)


def _entry(table: Node, index: Node) -> Node:
    if table.length >= 1 << 24:
        raise Untraceable("it looks up entries of a table that is too long")
    return table.graph.node("lookup", table.type, [table, index], length=index.length) if table.length else table


def searched(edges: Node, length: int, x: Node, right: bool) -> Node:
    """How many of the sorted edges lie before x, by bisection."""
    count = x.like(0)
    for power in reversed(range(length.bit_length())):
        more = at_most(count + 2**power, length)
        edge = _entry(edges, more - 1)
        count = count.unless(~(edge > x if right else edge >= x), more)
    return count


def _intrinsic(name: str) -> Callable[..., Node]:
    return lambda x, *others: x.apply(name, *others)


def _logic(name: str) -> Callable[..., Node]:
    return lambda a, b=None: ~a.to(BOOL) if b is None else a.to(BOOL).apply(name, b.to(BOOL))


_OWN = ("exp", "expm1", "log", "log1p", "sin", "cos", "atan", "atan2", "sinh", "cosh", "tanh", "erf", "erfc")
_INVERSES = ("asin", "acos", "asinh", "acosh", "atanh")

OPERATORS: dict[str, Callable[..., Node]] = {
    **SPECIAL_FUNCTIONS,
    **{name: getattr(elementary, name) for name in (*_OWN, *_INVERSES, "hypot")},
    **{name: getattr(operator, name) for name in ("mul", "neg", "abs", "lt", "le", "gt", "ge")},
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil", "trunc", "copysign")},
    **{f"{kind}_{name}": _logic(name) for kind in ("bitwise", "logical") for name in ("and", "or", "xor", "not")},
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "addcmul": lambda a, b, c, value=1: fused(b * value, c, a),
    "addcdiv": lambda a, b, c, value=1: a + b * value / c,
    "div": _divide,
    "floor_divide": partial(_divide, rounding_mode="floor"),
    "fmod": partial(library, "fmod"),
    "remainder": _remainder,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / _sqrt(x),
    "pow": _power,
    "lerp": _lerp,
    "round": _round,
    "frac": lambda x: x - x.apply("trunc"),
    "sign": _sign,
    "sgn": _sign,
    "eq": Node.matches,
    "ne": Node.differs,
    "isnan": lambda x: x.differs(x),
    "isinf": lambda x: abs(x).matches(math.inf),
    "isposinf": lambda x: x.matches(math.inf),
    "isneginf": lambda x: x.matches(-math.inf),
    "signbit": elementary.is_negative,
    "where": lambda condition, yes, no: yes.where(condition, no),
    "masked_fill": lambda x, mask, value: value.where(mask, x),
    "fill": lambda _, value: value,
    "zero": lambda x: x.like(0),
    "maximum": maximum,
    "minimum": minimum,
    "fmax": lambda a, b: at_least(a, b).unless(a.differs(a), b),
    "fmin": lambda a, b: at_most(a, b).unless(a.differs(a), b),
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "nan_to_num": _nan_to_num,
    "heaviside": lambda x, middle: middle.where(x.matches(0), (x > 0).to(x.type)),
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "exp2": lambda x: elementary.power(x.like(2), x),
    "log2": elementary.log2,
    "log10": elementary.log10,
    "logaddexp": _logaddexp,
    "xlogy": lambda x, y: _times(x, y, log(y)),
    "xlog1py": lambda x, y: _times(x, y, log1p(y)),
    "tan": lambda x: elementary.sin(x) / elementary.cos(x),
    "sinc": lambda x: (elementary.sin(math.pi * x) / (math.pi * x)).unless(x.matches(0), 1),
    "erfcx": elementary.erfcx,
    "sigmoid": _sigmoid,
    "sigmoid_backward": lambda slope, y: slope * (1 - y) * y,
    "tanh_backward": lambda slope, y: slope * fused(-y, y, 1),
    "relu": lambda x: at_least(x, 0),
    "threshold_backward": lambda slope, x, threshold: slope.unless(x <= threshold, 0),
    "softplus": _softplus,
    "softplus_backward": lambda slope, x, beta, limit: slope.where(x * beta > limit, slope * _sigmoid(x * beta)),
    "silu": lambda x: x * _sigmoid(x),
    "silu_backward": lambda slope, x: slope * _sigmoid(x) * (1 + x * (1 - _sigmoid(x))),
}
