"""Formulas for single numbers, and their derivatives. The operations have the names that they have in ATen.

Unlike a kernel's graph, this one takes 0·x for 0: the zeros of a Jacobian then cost nothing, and spread no NaN.
"""

import math
from collections.abc import Callable, Container, Hashable, Iterable
from typing import Any, TypeAlias

from torchlm.tracing.tape import Untraceable

_MOST_EXPRESSIONS = 200_000
KINK = "kink"
"""The `data` of a comparison at which the function is known to be continuous."""
Term: TypeAlias = "Expression | float"


class Expression:
    """Its `op` is an operation, "constant", or that of a leaf, which has `data`: "time", "state", "input", "held"."""

    __slots__ = ("args", "data", "is_masked", "number", "op", "pool", "varies")

    def __init__(self, pool: "Pool", op: str, args: tuple["Expression", ...], data: Any) -> None:
        self.pool, self.op, self.args, self.data, self.number = pool, op, args, data, len(pool.known)
        self.varies: bool = op in ("time", "state", "held") or any(each.varies for each in args)
        """Whether it changes during a solve."""
        self.is_masked: bool = op in ("where", "masked") or (op in _LINEAR and any(each.is_masked for each in args))
        """Whether it is 0 on a branch that is not taken."""

    def equals(self, value: float) -> bool:
        return self.op == "constant" and self.data == value

    def apply(self, op: str, *others: Term) -> "Expression":
        args = (self, *map(self.pool.like, others))
        return _simpler(op, *args) or self.pool.make(op, args)

    def where(self, condition: "Expression", other: Term) -> "Expression":
        return condition.apply("where", self, other)

    def kink(self, op: str, other: Term) -> "Expression":
        return self.pool.make(op, (self, self.pool.like(other)), KINK)

    def __add__(self, other: Term) -> "Expression":
        return self.apply("add", other)

    def __sub__(self, other: Term) -> "Expression":
        return self.apply("sub", other)

    def __mul__(self, other: Term) -> "Expression":
        return self.apply("mul", other)

    def __truediv__(self, other: Term) -> "Expression":
        return self.apply("div", other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Expression":
        return self.pool.like(other) - self

    def __rtruediv__(self, other: float) -> "Expression":
        return self.pool.like(other) / self

    def __neg__(self) -> "Expression":
        return self.apply("neg")


class Pool:
    """Equal expressions are one object."""

    def __init__(self) -> None:
        self.known: dict[Hashable, Expression] = {}

    def make(self, op: str, args: tuple[Expression, ...] = (), data: Any = None) -> Expression:
        if (found := self.known.get(key := (op, args, data))) is None:
            if len(self.known) > _MOST_EXPRESSIONS:
                raise Untraceable(f"it takes more than {_MOST_EXPRESSIONS:,} operations")
            found = self.known[key] = Expression(self, op, args, data)
        return found

    def like(self, value: Term) -> Expression:
        return value if isinstance(value, Expression) else self.make("constant", data=float(value))


_LINEAR = ("add", "sub", "neg", "mul")
_FOLDED: dict[str, Callable[..., float]] = {"add": float.__add__, "sub": float.__sub__, "mul": float.__mul__}


def _simpler(op: str, a: Expression, b: Expression | None = None, c: Expression | None = None) -> Expression | None:
    if b is None:
        return None if op != "neg" else a.args[0] if a.op == "neg" else a * -1.0 if a.op == "constant" else None
    if op in _FOLDED and a.op == b.op == "constant":
        return a.pool.like(_FOLDED[op](a.data, b.data))
    if op in ("add", "sub") and (a.equals(0) or b.equals(0)):
        return a if b.equals(0) else b if op == "add" else -b
    if op in ("mul", "masked"):
        for factor, other in ((a, b), (b, a)):
            if factor.op == "constant" and factor.data in (0, 1, -1):
                return factor if factor.equals(0) else other if factor.equals(1) else -other
    if (op in ("div", "pow") and b.equals(1)) or (op == "div" and a.equals(0)):
        return a
    if op == "pow" and b.equals(0):
        return a.pool.like(1)
    return b if op == "where" and b is c else None


def _off_zero(slope: Expression, x: Expression) -> Expression:
    """A root has no slope at 0. One such point is nothing to an integral, but inf·0 would end it."""
    return slope.where(x.apply("ne", 0), 0)


def _of_power(z: Expression, x: Expression, n: Expression) -> tuple[Term, Term]:
    slope = n * x.apply("pow", n - 1)
    if n.op == "constant":
        return slope if n.data >= 1 else _off_zero(slope, x), 0
    return slope.where(x.apply("ne", 0).apply("logical_or", n.apply("ge", 1)), 0), _off_zero(z * x.apply("log"), x)


def _of_choice(first: Expression) -> tuple[Term, Term]:
    one = first.pool.like(1)
    return one.where(first, 0), (one - 1).where(first, 1)


def _bell(x: Expression) -> Expression:
    return (-x * x).apply("exp") * (2 / math.sqrt(math.pi))


PARTIALS: dict[str, Callable[..., tuple[Term, ...]]] = {
    "add": lambda z, a, b: (1, 1),
    "sub": lambda z, a, b: (1, -1),
    "neg": lambda z, x: (-1,),
    "mul": lambda z, a, b: (b, a),
    "masked": lambda z, a, b: (b.where(a.apply("ne", 0), 0), a),
    "div": lambda z, a, b: (1 / b, -z * (1 / b)),
    "pow": _of_power,
    "sqrt": lambda z, x: (_off_zero(0.5 / z, x),),
    "exp": lambda z, x: (z,),
    "expm1": lambda z, x: (z + 1,),
    "log": lambda z, x: (1 / x,),
    "log1p": lambda z, x: (1 / (x + 1),),
    "log2": lambda z, x: (1 / math.log(2) / x,),
    "log10": lambda z, x: (1 / math.log(10) / x,),
    "sin": lambda z, x: (x.apply("cos"),),
    "cos": lambda z, x: (-x.apply("sin"),),
    "tan": lambda z, x: (z * z + 1,),
    "asin": lambda z, x: (1 / (1 - x * x).apply("sqrt"),),
    "acos": lambda z, x: (-1 / (1 - x * x).apply("sqrt"),),
    "atan": lambda z, x: (1 / (x * x + 1),),
    "atan2": lambda z, y, x: (x / (x * x + y * y), -y / (x * x + y * y)),
    "sinh": lambda z, x: (x.apply("cosh"),),
    "cosh": lambda z, x: (x.apply("sinh"),),
    "tanh": lambda z, x: (1 - z * z,),
    "asinh": lambda z, x: (1 / (x * x + 1).apply("sqrt"),),
    "erf": lambda z, x: (_bell(x),),
    "erfc": lambda z, x: (-_bell(x),),
    "sigmoid": lambda z, x: (z * (1 - z),),
    "softplus": lambda z, x: (x.apply("sigmoid"),),
    "abs": lambda z, x: (x.apply("sign"),),
    "maximum": lambda z, a, b: _of_choice(a.apply("ge", b)),
    "minimum": lambda z, a, b: _of_choice(a.apply("le", b)),
    "where": lambda z, condition, a, b: (0, *_of_choice(condition)),
    "remainder": lambda z, a, b: (1, -(a / b).apply("floor")),
    "fmod": lambda z, a, b: (1, -(a / b).apply("trunc")),
}
"""By each operand, given the result and the operands. "masked" is a·b, but 0 wherever a is."""
STEPS = {
    **dict.fromkeys(("floor", "ceil", "trunc", "sign", "logical_not"), 1),
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne", "logical_and", "logical_or", "heaviside", "floor_divide"), 2),
}
"""Their derivatives are 0. Each has its number of operands."""


def ancestry(expressions: Iterable[Expression], known: Container[Expression] = ()) -> list[Expression]:
    """They and all that they depend on but the `known`, each after its operands, in an order set by their form."""
    found: dict[Expression, None] = {}
    pending = [(each, False) for each in expressions][::-1]
    while pending:
        expression, is_ready = pending.pop()
        if is_ready:
            found[expression] = None
        elif expression not in found and expression not in known:
            pending += [(expression, True), *((each, False) for each in expression.args)]
    return list(found)


def gradient(expression: Expression, is_wanted: Callable[[Expression], bool]) -> dict[Expression, Expression]:
    """Its derivatives by the leaves that are wanted, without those that are 0."""
    pool, order, depends = expression.pool, ancestry([expression]), set[Expression]()
    for each in order:
        if not depends.isdisjoint(each.args) if each.args else each.op != "constant" and is_wanted(each):
            depends.add(each)
    slopes, leaves = {expression: pool.like(1)}, {}
    for each in reversed(order):
        if each not in depends or (slope := slopes.get(each)) is None or slope.equals(0) or each.op in STEPS:
            continue
        if not each.args:
            leaves[each] = slope
            continue
        for operand, partial in zip(each.args, PARTIALS[each.op](each, *each.args), strict=True):
            if operand in depends:
                term = slope.apply("masked" if slope.is_masked else "mul", partial)
                slopes[operand] = slopes[operand] + term if operand in slopes else term
    return leaves
