"""What one fit computes, as a graph of a few primitive operations.

A node is one number of the fit, or a row of them that a loop goes over. Equal nodes are merged, and what is known
without the fit is computed at once. Nothing is rewritten in a way that would change a NaN, an infinity or a rounding.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

Type: TypeAlias = "np.dtype[Any]"
BOOL, SINGLE, DOUBLE = (np.dtype(each) for each in (np.bool_, np.float32, np.float64))
Operand: TypeAlias = "Node | float"

COMPARISONS = {"olt": np.less, "ole": np.less_equal, "oeq": np.equal, "une": np.not_equal}
LOGIC = {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor}
"""Of truth values, or of the bits of numbers."""
INTEGER = {"add": np.add, "sub": np.subtract, "shl": np.left_shift, "lshr": np.right_shift}
"""Of the bits of numbers."""
ARITHMETIC = {"fadd": np.add, "fsub": np.subtract, "fmul": np.multiply, "fdiv": np.divide, "fneg": np.negative}
INTRINSICS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("fabs", "sqrt", "floor", "ceil", "trunc", "rint", "copysign")},
    "fmuladd": lambda a, b, c: a * b + c,
}
"""These, like all the above, have LLVM's names. So has "fma", which unlike "fmuladd" is sure to round only once."""
REDUCTIONS = ("sum", "amax", "amin")
IN_MEMORY = ("input", "dots", "procedure")
READERS = ("element", "gather", "dots", "procedure")


class Node:
    """Its `op` is one of the operations above, or one of these:

    "constant": `data` is a number or a row, the same for all fits.
    "input": the one of that number; or "fresh", whether the fit has just begun.
    "select", "cast", "cumsum": as named. "sum" adds up the product of its operands.
    "element": the entry `data` of a row. "gather": for each entry, `data` has an operand's number and an entry of it.
    "dots": entry i is Σₖ a[i·stride + k]·b[k] over a range of k, and `data` is (stride, ranges).
    "procedure": the memory of the `Procedure` in `data` after its run. Its operand is how that memory begins.
    "lookup": the entry of its first operand that the second names, which must exist.
    "call": the C function `data`, lane by lane. "patch": its second operand, but that call where the first holds.
    """

    __slots__ = ("args", "data", "graph", "length", "level", "number", "op", "type")

    def __init__(self, graph: "Graph", op: str, type: Type, args: Sequence["Node"], data: Any, length: int) -> None:
        self.graph, self.op, self.type, self.args, self.data = graph, op, type, args, data
        self.number = len(graph.nodes)
        self.length = length
        """0 for a single number."""
        waits = [op in REDUCTIONS or (each in self.read and each.op not in IN_MEMORY) for each in args]
        self.level: int = max((each.level + wait for each, wait in zip(args, waits, strict=True)), default=0)
        """How many loops must end, one after the other, before it can be computed."""

    @property
    def read(self) -> Sequence["Node"]:
        """The operands that it reads from memory, once the loops that compute them have ended."""
        if self.op == "gather":
            return self.args
        read = self.args if self.op in READERS else self.args[:1] if self.op == "lookup" else ()
        return [each for each in read if each.op != "constant"]

    def equals(self, value: float) -> bool:
        """Whether it is known to be that number."""
        return self.op == "constant" and not self.length and bool(self.data == value)

    def like(self, value: Operand) -> "Node":
        return value if isinstance(value, Node) else self.graph.constant(value, self.type)

    def apply(self, op: str, *others: Operand) -> "Node":
        return self.graph.apply(op, self, *map(self.like, others))

    def bits(self, op: str, other: "Node | int") -> "Node":
        """An operation on its bits, as an unsigned integer."""
        if not isinstance(other, Node):
            other = self.graph.constant(np.array(other, f"u{self.type.itemsize}").view(self.type), self.type)
        return self.apply(op, other)

    def to(self, type: Type) -> "Node":
        if type == self.type:
            return self
        if self.op == "constant":
            return self.graph.constant(self.data, type)
        if self.op == "cast" and self.args[0].type == BOOL:
            return self.args[0].to(type)
        return self.differs(0) if type == BOOL else self.graph.node("cast", type, [self], length=self.length)

    def where(self, condition: "Node", other: Operand) -> "Node":
        return self.graph.select(condition.to(BOOL), self, self.like(other))

    def unless(self, condition: "Node", other: Operand) -> "Node":
        return self.like(other).where(condition, self)

    def matches(self, other: Operand) -> "Node":
        return self.apply("oeq", other)

    def differs(self, other: Operand) -> "Node":
        return self.apply("une", other)

    def __add__(self, other: Operand) -> "Node":
        return self.apply("fadd", other)

    def __sub__(self, other: Operand) -> "Node":
        return self.apply("fsub", other)

    def __mul__(self, other: Operand) -> "Node":
        return self.apply("fmul", other)

    def __truediv__(self, other: Operand) -> "Node":
        return self.apply("fdiv", other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Node":
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> "Node":
        return self.like(other) / self

    def __neg__(self) -> "Node":
        return self.args[0] if self.op == "fneg" else self.apply("fneg")

    def __abs__(self) -> "Node":
        return self.apply("fabs")

    def __lt__(self, other: Operand) -> "Node":
        return self.apply("olt", other)

    def __le__(self, other: Operand) -> "Node":
        return self.apply("ole", other)

    def __gt__(self, other: Operand) -> "Node":
        return self.like(other) < self

    def __ge__(self, other: Operand) -> "Node":
        return self.like(other) <= self

    def __and__(self, other: "Node") -> "Node":
        return self.apply("and", other)

    def __or__(self, other: "Node") -> "Node":
        return self.apply("or", other)

    def __invert__(self) -> "Node":
        return self.apply("xor", True)


class Graph:
    def __init__(self, type: Type) -> None:
        self.type = type
        """The working precision, which also holds integers."""
        self.nodes: list[Node] = []
        self._known: dict[Hashable, Node] = {}
        self.zero = self.constant(0, type)

    def node(self, op: str, type: Type, args: Sequence[Node] = (), data: Any = None, length: int = 0) -> Node:
        key = op, type, tuple(each.number for each in args), _key(data), length
        if (found := self._known.get(key)) is None:
            found = self._known[key] = Node(self, op, type, args, data, length)
            self.nodes.append(found)
        return found

    def constant(self, values: Any, type: Type) -> Node:
        array = np.asarray(values).astype(type).reshape(-1)
        pattern = array.view(f"u{type.itemsize}")
        if len(array) == 1 or (pattern == pattern[0]).all():
            return self.node("constant", type, data=array[:1].reshape(()))
        return self.node("constant", type, data=array, length=len(array))

    def apply(self, op: str, *args: Node) -> Node:
        """An operation entry by entry, on operands of one type."""
        type = BOOL if op in COMPARISONS else args[0].type
        if op != "fma" and all(each.op == "constant" for each in args):
            return self.constant(_evaluate(op, [each.data for each in args]), type)
        if op in ("fadd", "fmul", *LOGIC):
            args = tuple(sorted(args, key=lambda each: (each.op == "constant", each.number)))
        return _simpler(op, *args) or self.elementwise(op, type, args)

    def elementwise(self, op: str, type: Type, args: Sequence[Node], data: Any = None) -> Node:
        return self.node(op, type, args, data, max(each.length for each in args))

    def select(self, condition: Node, yes: Node, no: Node) -> Node:
        if yes is no or condition.equals(True):
            return yes
        if condition.equals(False):
            return no
        if all(each.op == "constant" for each in (condition, yes, no)):
            return self.constant(np.where(condition.data, yes.data, no.data), yes.type)
        if all(each.op == "cast" and each.args[0].type == BOOL for each in (yes, no)):
            return ((condition & yes.args[0]) | (~condition & no.args[0])).to(yes.type)
        return self.elementwise("select", yes.type, [condition, yes, no])

    def reduce(self, op: str, row: Node, length: int) -> Node:
        """Of a row, or of a number that is repeated so many times."""
        if not row.length:
            return row * length if op == "sum" else row
        return self.node(op, row.type, row.args if op == "sum" and row.op == "fmul" else [row])


def _key(data: Any) -> Hashable:
    if isinstance(data, tuple):
        return tuple(map(_key, data))
    return data.tobytes() if isinstance(data, np.ndarray) else data


def _evaluate(op: str, values: list[Any]) -> Any:
    type = values[0].dtype
    if op in INTEGER or (op in LOGIC and type != BOOL):
        return np.asarray((INTEGER | LOGIC)[op](*(each.view(f"u{type.itemsize}") for each in values))).view(type)
    functions: dict[str, Any] = {**COMPARISONS, **LOGIC, **ARITHMETIC, **INTRINSICS}
    return functions[op](*values)


def _simpler(op: str, a: Node, b: Node | None = None, c: Node | None = None) -> Node | None:
    if b is None:
        return None
    if op in ("and", "or") and a.type == BOOL and b.op == "constant" and not b.length:
        return a if b.equals(op == "and") else b
    if op in ("fmul", "fdiv") and (b.equals(1) or b.equals(-1)):
        return a if b.equals(1) else -a
    if op == "fdiv" and b.op == "constant" and not b.length and np.frexp(b.data)[0] == 0.5 and 1e-30 < b.data < 1e30:
        return a * (1 / b.data)
    if op == "fmuladd" and c is not None and (a.equals(1) or b.equals(1)):
        return a * b + c
    return None
