"""A graph as LLVM's vector instructions, with one fit to a lane.

Single numbers become straight code. All rows of one level and one length share a loop, and stay in registers unless
something outside it reads them; those that are kept lie in `%work`, a vector for each entry. Constants lie in `%table`,
so that the text holds nothing that a user gave, and serves again when only numbers have changed.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from torchlm.basics.jit import IRBuilder
from torchlm.native.graph import (
    ARITHMETIC,
    BOOL,
    COMPARISONS,
    DOUBLE,
    IN_MEMORY,
    INTEGER,
    LOGIC,
    REDUCTIONS,
    SINGLE,
    Node,
    Type,
)

SCALARS = {BOOL: "i1", SINGLE: "float", DOUBLE: "double"}
ALIGNMENT = 64
_LOADED = (*IN_MEMORY, "constant", "gather")
"""Rows that any loop can read for itself."""
_BLOCK = 128  # Longer sums are taken in blocks, or their rounding would grow with their length.
_NEUTRAL = {"sum": 0.0, "cumsum": 0.0, "amax": -math.inf, "amin": math.inf}


def ancestry(nodes: Iterable[Node]) -> list[Node]:
    """They and all that they depend on, each after its operands."""
    found, pending = set(), list(nodes)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += node.args
    return sorted(found, key=lambda node: node.number)


class Assembler:
    passed = ""
    """The arguments that a back end hands on to every procedure, each after a comma."""

    def __init__(self, ir: IRBuilder, lanes: int, type: Type) -> None:
        self.ir, self.lanes, self.type = ir, lanes, type
        self.table = bytearray()
        self.work = 0
        """The bytes of `%work` that are taken."""
        self.functions: set[str] = set()
        self.linked: dict[Any, Callable[[str, int], None]] = {}
        """The procedures in this module, each with what writes a call of it."""
        self.homes: dict[Node, tuple[Node, int]] = {}
        """For a node that lies inside another: that node, and the entry at which it begins."""
        self.values: dict[Node, str] = {}
        """What the code at this point can name."""
        self._places: dict[Node, int] = {}
        self._tabulated: dict[Node, int] = {}
        self._kept: set[Node] = set()
        self._counter = ""

    def for_procedure(self) -> "Assembler":
        """A new one for the same back end."""
        return Assembler(IRBuilder(), self.lanes, DOUBLE)

    def vector(self, type: Type) -> str:
        return f"<{self.lanes} x {SCALARS[type]}>"

    def stored_type(self, node: Node) -> Type:
        return self.type if node.type == BOOL else node.type

    def size(self, node: Node) -> int:
        """Of an entry in `%work`."""
        return self.lanes * self.stored_type(node).itemsize

    def reserve(self, size: int) -> int:
        start, self.work = self.work, self.work + size + -size % ALIGNMENT
        return start

    def place(self, node: Node, entry: int = 0) -> int:
        """In `%work`."""
        if home := self.homes.get(node):
            return self.place(home[0], home[1] + entry)
        if node not in self._places:
            self._places[node] = self.reserve(max(1, node.length) * self.size(node))
        return self._places[node] + entry * self.size(node)

    def compute(self, wanted: Sequence[Node], kept: Sequence[Node]) -> None:
        """Afterwards the numbers `wanted` have a `value`, and those `kept` are in their `place`."""
        nodes = ancestry([*wanted, *kept])
        self._kept = {*kept, *(operand for node in nodes for operand in node.args if _is_read_later(operand, node))}
        self._kept = {node for node in self._kept if node.op not in IN_MEMORY}
        levels: dict[int, list[Node]] = defaultdict(list)
        loops: dict[int, dict[int, list[Node]]] = defaultdict(lambda: defaultdict(list))
        for node in nodes:
            if node.op in REDUCTIONS:
                loops[node.level - 1][max(each.length for each in node.args)].append(node)
            if not node.length or node.op in ("dots", "procedure"):
                levels[node.level].append(node)
            elif node.op not in _LOADED or node in self._kept:
                loops[node.level][node.length].append(node)
        for level in sorted({*levels, *loops}):
            for node in levels[level]:
                {"dots": self._dots, "procedure": self._procedure}.get(node.op, self._emit)(node)
            for length, members in loops[level].items():
                self._loop(length, members)

    def value(self, node: Node) -> str:
        """What lies in memory is loaded where it is used, so that it takes up no register in between."""
        if node not in self.values:
            self.values[node] = self._load(node, self._counter if node.length else 0)
        return self.values[node]

    def store(self, node: Node, value: str, entry: str | int = 0) -> None:
        type = self.stored_type(node)
        value = self._cast(value, node.type, type)
        self.ir.do(f"store {self.vector(type)} {value}, ptr {self._address(node, entry)}, {self._aligned(type)}")

    def _aligned(self, type: Type) -> str:
        return f"align {min(16, self.lanes * type.itemsize)}"

    def _emit(self, node: Node) -> None:
        if node.op not in _LOADED and node not in self.values:
            self.values[node] = self._instruction(node)
        if node in self._kept:
            self.store(node, self.value(node), self._counter if node.length else 0)

    def _forget_loads(self) -> None:
        self.values = {node: name for node, name in self.values.items() if node.op not in _LOADED and not node.length}

    def _loop(self, length: int, members: list[Node]) -> None:
        ir, running = self.ir, [node for node in members if node.op in _NEUTRAL]
        neutral = [(self.vector(node.type), self._literal(_NEUTRAL[node.op], node.type)) for node in running]

        def over(start: str | int, stop: str | int, first: list[tuple[str, str]]) -> list[str]:
            with ir.loop(start, stop, first) as loop:
                self._counter, position = loop.counter, {node: place for place, node in enumerate(running)}
                for node in members:
                    if node in position:
                        total = self._take(node, loop.values[position[node]], list(map(self.value, node.args)))
                        loop.values[position[node]] = self.values[node] = total
                    if node.op not in REDUCTIONS:
                        self._emit(node)
            return loop.values

        self._forget_loads()
        if length <= _BLOCK or not running or any(node.op == "cumsum" for node in running):
            totals = over(0, length, neutral)
        else:
            step = max(_BLOCK // 2, math.isqrt(length))
            with ir.loop(0, length, neutral, step) as block:
                end = ir.let(f"add i64 {block.counter}, {step}")
                parts = over(block.counter, ir.call("i64", "llvm.smin.i64", ("i64", end), ("i64", length)), neutral)
                block.values[:] = [
                    self._take(a, b, [part]) for a, b, part in zip(running, block.values, parts, strict=False)
                ]
            totals = block.values
        self.values.update(zip(running, totals, strict=True))
        self._forget_loads()

    def _take(self, node: Node, total: str, terms: list[str]) -> str:
        """One more term of a reduction."""
        if node.op in ("amax", "amin"):
            return self._intrinsic("maximum" if node.op == "amax" else "minimum", node.type, total, *terms)
        if len(terms) == 2:
            return self._intrinsic("fmuladd", node.type, *terms, total)
        return self.ir.let(f"fadd {self.vector(node.type)} {total}, {terms[0]}")

    def _dots(self, node: Node) -> None:
        """A few rows at a time, so that each entry of the second operand is loaded once for all of them."""
        ir, (matrix, vector), (stride, ranges) = self.ir, node.args, node.data
        rows, limits = node.length // len(ranges), self._tabulate(ranges.astype(np.int64))
        with ir.loop(0, len(ranges)) as block:
            pair = ir.offset(limits, block.counter, 16)
            start, stop = (ir.let(f"load i64, ptr {ir.offset(pair, side)}") for side in (0, 8))
            first = ir.let(f"mul nsw i64 {block.counter}, {rows}")
            base = ir.let(f"mul nsw i64 {first}, {stride}")
            with ir.loop(start, stop, [(self.vector(node.type), "zeroinitializer")] * rows) as loop:
                factor, corner = self._load(vector, loop.counter), ir.let(f"add nsw i64 {base}, {loop.counter}")
                for i, total in enumerate(loop.values):
                    entry = self._load(matrix, ir.let(f"add nsw i64 {corner}, {i * stride}"))
                    loop.values[i] = self._intrinsic("fmuladd", node.type, entry, factor, total)
            for i, total in enumerate(loop.values):
                self.store(node, total, ir.let(f"add nsw i64 {first}, {i}"))

    def _procedure(self, node: Node) -> None:
        with self.ir.loop(0, node.args[0].length) as (entry, _):
            self.store(node, self._load(node.args[0], entry), entry)
        if node.data not in self.linked:
            self.linked[node.data] = node.data.link(self)
        self.linked[node.data](self._address(node, 0), node.length)

    def _instruction(self, node: Node) -> str:
        ir, op, type = self.ir, node.op, self.vector(node.type)
        if op == "element":
            return self._load(node.args[0], node.data)
        if op == "lookup":
            return self._lookup(node.args[0], self.value(node.args[1]))
        operands = list(map(self.value, node.args))
        if op in ARITHMETIC or (op in LOGIC and node.type == BOOL):
            return ir.let(f"{op} {type} {', '.join(operands)}")
        if op in COMPARISONS:
            return ir.let(f"fcmp {op} {self.vector(node.args[0].type)} {', '.join(operands)}")
        if op in LOGIC or op in INTEGER:
            integers = f"<{self.lanes} x i{8 * node.type.itemsize}>"
            a, b = (ir.let(f"bitcast {type} {each} to {integers}") for each in operands)
            return ir.let(f"bitcast {integers} {ir.let(f'{op} {integers} {a}, {b}')} to {type}")
        if op == "select":
            return ir.let(f"select {self.vector(BOOL)} {operands[0]}, {type} {operands[1]}, {type} {operands[2]}")
        if op == "cast":
            return self._cast(operands[0], node.args[0].type, node.type)
        if op == "call":
            return self._by_lanes(node, operands)
        if op == "patch":
            return self._patch(node, *operands)
        return self._intrinsic(op, node.type, *operands)

    def _intrinsic(self, name: str, type: Type, *operands: str) -> str:
        vector = self.vector(type)
        return self.ir.call(vector, f"llvm.{name}.v{self.lanes}f{8 * type.itemsize}", *((vector, v) for v in operands))

    def _cast(self, value: str, source: Type, target: Type) -> str:
        if source == target:
            return value
        if target == BOOL:
            return self.ir.let(f"fcmp une {self.vector(source)} {value}, zeroinitializer")
        if source == BOOL:
            one = f"{self.vector(target)} {self._literal(1, target)}"
            return self.ir.let(f"select {self.vector(BOOL)} {value}, {one}, {self.vector(target)} zeroinitializer")
        op = "fpext" if target == DOUBLE else "fptrunc"
        return self.ir.let(f"{op} {self.vector(source)} {value} to {self.vector(target)}")

    def _lookup(self, table: Node, index: str) -> str:
        ir, vector, integers = self.ir, self.vector(table.type), f"<{self.lanes} x i32>"
        is_constant, size = table.op == "constant", table.type.itemsize
        start = self._tabulate(table.data, table) if is_constant else self._address(table, 0)
        entries, result = ir.let(f"fptosi {vector} {index} to {integers}"), "poison"
        for lane in range(self.lanes):
            entry = ir.let(f"zext i32 {ir.let(f'extractelement {integers} {entries}, i64 {lane}')} to i64")
            first, step = (start, size) if is_constant else (ir.offset(start, lane * size), self.size(table))
            number = ir.let(f"load {SCALARS[table.type]}, ptr {ir.offset(first, entry, step)}")
            result = ir.let(f"insertelement {vector} {result}, {SCALARS[table.type]} {number}, i64 {lane}")
        return result

    def _by_lanes(self, node: Node, operands: list[str]) -> str:
        """In double precision."""
        ir, wide = self.ir, self.vector(DOUBLE)
        self.functions.add(node.data)
        operands = [self._cast(each, node.type, DOUBLE) for each in operands]
        with ir.loop(0, self.lanes, [(wide, "zeroinitializer")]) as loop:
            numbers = [("double", ir.let(f"extractelement {wide} {each}, i64 {loop.counter}")) for each in operands]
            result = ir.call("double", f"torchlm.{node.data}", *numbers)
            loop.values[0] = ir.let(f"insertelement {wide} {loop.values[0]}, double {result}, i64 {loop.counter}")
        return self._cast(loop.values[0], DOUBLE, node.type)

    def in_any_lane(self, condition: str) -> str:
        mask = self.ir.let(f"bitcast {self.vector(BOOL)} {condition} to i{self.lanes}")
        return self.ir.let(f"icmp ne i{self.lanes} {mask}, 0")

    def repeats(self, mask: str) -> str:
        """Whether the loop of a procedure goes on."""
        return self.in_any_lane(mask)

    def _patch(self, node: Node, condition: str, usual: str, argument: str) -> str:
        ir, type, before = self.ir, self.vector(node.type), self.ir.block
        with ir.if_then(self.in_any_lane(condition), rarely=True):
            exact = self._by_lanes(node, [argument])
            patched = ir.let(f"select {self.vector(BOOL)} {condition}, {type} {exact}, {type} {usual}")
            inside = ir.block
        return ir.let(f"phi {type} [{usual}, %{before}], [{patched}, %{inside}]")

    def _address(self, node: Node, entry: str | int) -> str:
        if isinstance(entry, int):
            return self.ir.offset("%work", self.place(node, entry))
        return self.ir.offset(self.ir.offset("%work", self.place(node)), entry, self.size(node))

    def _load(self, node: Node, entry: str | int) -> str:
        ir, type = self.ir, self.stored_type(node)
        entry = entry if node.length else 0
        if node.op == "constant" and not node.length and _is_plain(node.data):
            return self._literal(node.data, node.type)
        if node.op == "constant":
            return self._constant(node, entry)
        if node.op == "gather" and entry is self._counter:
            which, places = node.data
            offsets = np.array([self.place(each) for each in node.args])[which] + places * self.size(node)
            offset = ir.let(f"load i64, ptr {ir.offset(self._tabulate(offsets.astype(np.int64)), entry, 8)}")
            address = ir.offset("%work", offset)
        else:
            address = self._address(node, entry)
        return self._cast(ir.let(f"load {self.vector(type)}, ptr {address}, {self._aligned(type)}"), type, node.type)

    def _constant(self, node: Node, entry: str | int) -> str:
        ir, type = self.ir, self.stored_type(node)
        start = self._tabulate(node.data.astype(type), node)
        number = ir.let(f"load {SCALARS[type]}, ptr {ir.offset(start, entry, type.itemsize)}")
        return self._cast(ir.splat(SCALARS[type], number, self.lanes), type, node.type)

    def _tabulate(self, array: Any, constant: Node | None = None) -> str:
        start = self._tabulated.get(constant) if constant else None
        if start is None:
            start = len(self.table)
            self.table += array.tobytes() + bytes(-array.nbytes % 8)
        if constant:
            self._tabulated[constant] = start
        return self.ir.offset("%table", start)

    def _literal(self, value: Any, type: Type) -> str:
        if type == BOOL:
            return f"splat (i1 {int(value)})"
        scalar, pattern = SCALARS[type], int(np.asarray(value, type).view(f"i{type.itemsize}"))
        return f"splat ({scalar} bitcast (i{8 * type.itemsize} {pattern} to {scalar}))"


def _is_plain(value: Any) -> bool:
    """Whether LLVM could make use of knowing it. Subnormal numbers are the counts of shifts."""
    return value.dtype == BOOL or not np.finfo(value.dtype).tiny < abs(value) < math.inf or abs(value) in (0.5, 1, 2)


def _is_read_later(operand: Node, reader: Node) -> bool:
    """Whether a node must be kept in memory for the sake of this reader."""
    if operand in reader.read:
        return True
    return (
        bool(operand.length) and operand.op not in _LOADED and operand.level < reader.level - (reader.op in REDUCTIONS)
    )
