"""Torch code as small machine functions that share one block of memory, and are called in a chain, for a single fit.

A batch gives each lane of a vector a fit. One fit can only give each lane a point, so its code is cut into routines:
those that go over the points, whose number is an argument, and those that run once. All numbers are doubles.
"""

import ctypes
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchlm.basics.jit import IRBuilder, MachineCode, vector_bytes
from torchlm.native.assembly import ALIGNMENT, Assembler
from torchlm.native.entries import entries_of, from_numbers, numbers, row
from torchlm.native.graph import BOOL, DOUBLE, Graph, Node
from torchlm.native.kernel import MOST_WORK, REGISTERS, compiled
from torchlm.native.lowering import lower
from torchlm.tracing.tape import Untraceable, record

_PADDING = 16  # A row is a whole number of the widest vectors.
_ARGUMENTS = "ptr %numbers, ptr %rows, i64 %count"


class Region(Enum):
    NUMBERS = auto()
    """A few numbers, each with instructions of its own."""
    ARRAY = auto()
    """An input among the numbers, which loops go over."""
    ROWS = auto()
    """Over the points, a row for each entry. Otherwise an output whose entries fill one row."""
    TOTALS = auto()
    """An output among the numbers, summed over the points."""
    LOG = auto()
    """An output among the numbers, which moves on by its own size in each turn of the chain."""


class Place(NamedTuple):
    region: Region
    offset: int


class Memory:
    """That of one run, so that threads can share the routines. It starts as zeros."""

    def __init__(self, work: int, numbers: int, rows: int, count: int) -> None:
        """`work` is in bytes, and each of the `rows` has `count` entries."""
        stride, self.count = count + -count % _PADDING, count
        end = numbers + rows * stride
        self._block = block = np.zeros(end + (work + 2 * ALIGNMENT) // 8)
        self.numbers, self.rows = block[:numbers], block[numbers:end].reshape(rows, stride)[:, :count]
        start = ctypes.addressof(ctypes.c_char.from_buffer(block))  # type: ignore[arg-type]
        free = start + 8 * end
        self.arguments = free + -free % ALIGNMENT, start, start + 8 * numbers, count


class Routine:
    """Raises Untraceable."""

    def __init__(
        self,
        function: Callable[..., Sequence[Tensor]],
        inputs: Sequence[tuple[Place, Tensor]],
        outputs: Sequence[Place],
    ) -> None:
        """It goes over the points if an input is in rows, and the tensors are then those of one point."""
        tape, graph = record(function, [example for _, example in inputs]), Graph(DOUBLE)
        writer = _Writer(graph, any(place.region is Region.ROWS for place, _ in inputs))
        with np.errstate(all="ignore"):
            given = [writer.input(place, example.numel()) for place, example in inputs]
            text = writer.write(list(zip(outputs, lower(tape, graph, given), strict=True)))
        self.work, self.table = writer.assembler.work, np.frombuffer(writer.assembler.table + bytes(8), np.uint8).copy()
        if self.work > MOST_WORK:
            raise Untraceable(f"it would need {self.work / 1e6:,.0f} MB")
        self.run: Any = compiled(text, frozenset(writer.assembler.functions))


class Chain:
    """Routines that are called in order, on the caller's thread."""

    def __init__(self, *routines: Routine) -> None:
        self.routines, self.work, self._repeat = routines, max(each.work for each in routines), _driver()
        pairs = [(ctypes.cast(each.run, ctypes.c_void_p).value, each.table.ctypes.data) for each in routines]
        self._calls = np.array(pairs, np.int64)
        self._first = self._calls.ctypes.data, len(routines)

    def __call__(self, memory: Memory, turns: int = 1) -> int:
        """Repeat until the first of the numbers is 0, or for so many turns. Returns how many it took."""
        return self._repeat(*self._first, turns, *memory.arguments)


class _Writer:
    def __init__(self, graph: Graph, over_points: bool) -> None:
        self.graph, self.ir, self.over_points = graph, IRBuilder(), over_points
        self.lanes = REGISTERS * vector_bytes() // 8 if over_points else 1
        self.assembler, self.inputs = Assembler(self.ir, self.lanes, DOUBLE), dict[Node, Place]()
        self.vector = self.assembler.vector(DOUBLE)
        self.stride = self.ir.let(f"and i64 {self.ir.let(f'add i64 %count, {_PADDING - 1}')}, {-_PADDING}")

    def input(self, place: Place, size: int) -> Any:
        if place.region is Region.ARRAY and size > 1:
            self.inputs[node := self.graph.node("input", DOUBLE, data=place, length=size)] = place
            return entries_of(node, size)
        places = [place._replace(offset=place.offset + j) for j in range(size)]
        nodes = [self.graph.node("input", DOUBLE, data=each) for each in places]
        self.inputs |= dict(zip(nodes, places, strict=True))
        return from_numbers(nodes)

    def write(self, outputs: Sequence[tuple[Place, Any]]) -> str:
        for node, place in self.inputs.items():
            if place.region is not Region.ROWS:
                self._take(node, place.offset)
        self._over_points(outputs) if self.over_points else self._once(outputs)
        self.ir.do("ret void")
        return self.ir.module(f"define void @run(ptr noalias %work, ptr noalias %table, {_ARGUMENTS}, i64 %turn)")

    def _number(self, offset: int, entry: str | int = 0, step: int = 1) -> str:
        return self.ir.offset(self.ir.offset("%numbers", 8 * offset), entry, 8 * step)

    def _point(self, number: int, point: str) -> str:
        return self.ir.offset(self.ir.offset("%rows", self.stride, 8 * number), point, 8)

    def _store(self, value: str, address: str) -> None:
        self.ir.do(f"store {self.vector} {value}, ptr {address}, align 8")

    def _take(self, node: Node, offset: int) -> None:
        def copy(entry: str | int) -> None:
            number = self.ir.let(f"load double, ptr {self._number(offset, entry)}")
            self.assembler.store(node, self.ir.splat("double", number, self.lanes), entry)

        if not node.length:
            return copy(0)
        with self.ir.loop(0, node.length) as loop:
            return copy(loop.counter)

    def _singles(self, outputs: Sequence[tuple[Place, Any]]) -> list[tuple[Node, Place, int]]:
        """Each entry of the outputs with its own place, and the size of its output."""
        return [
            (node, place._replace(offset=place.offset + j), entries.size)
            for place, entries in outputs
            for j, node in enumerate(numbers(self.graph, entries, DOUBLE))
        ]

    def _once(self, outputs: Sequence[tuple[Place, Any]]) -> None:
        ir, assembler = self.ir, self.assembler
        singles = self._singles([each for each in outputs if each[0].region is not Region.ROWS])
        rows = [(row(self.graph, each, DOUBLE), place) for place, each in outputs if place.region is Region.ROWS]
        assembler.compute([node for node, *_ in singles], [node for node, _ in rows])
        for node, place, size in singles:
            turn = "%turn" if place.region is Region.LOG else 0
            self._store(assembler.value(node), self._number(place.offset, turn, size))
        for node, place in rows:
            with ir.loop(0, "%count") as loop:
                source = ir.offset(ir.offset("%work", assembler.place(node)), loop.counter, 8 * bool(node.length))
                self._store(
                    ir.let(f"load {self.vector}, ptr {source}, align 8"), self._point(place.offset, loop.counter)
                )

    def _over_points(self, outputs: Sequence[tuple[Place, Any]]) -> None:
        """The lanes beyond the last point give zeros."""
        ir, assembler, vector, singles = self.ir, self.assembler, self.vector, self._singles(outputs)
        totals = [place for _, place, _ in singles if place.region is Region.TOTALS]
        lanes = ", ".join(f"i64 {lane}" for lane in range(self.lanes))
        with ir.loop(0, "%count", [(vector, "zeroinitializer")] * len(totals), self.lanes) as loop:
            for node, place in self.inputs.items():
                if place.region is Region.ROWS:
                    address = self._point(place.offset, loop.counter)
                    assembler.store(node, ir.let(f"load {vector}, ptr {address}, align 8"))
            assembler.compute([node for node, *_ in singles], [])
            left = ir.splat("i64", ir.let(f"sub i64 %count, {loop.counter}"), self.lanes)
            inside = f"{assembler.vector(BOOL)} {ir.let(f'icmp sgt <{self.lanes} x i64> {left}, <{lanes}>')}"
            for node, place, _ in singles:
                value = ir.let(f"select {inside}, {vector} {assembler.value(node)}, {vector} zeroinitializer")
                if place.region is Region.ROWS:
                    self._store(value, self._point(place.offset, loop.counter))
                else:
                    k = totals.index(place)
                    loop.values[k] = ir.let(f"fadd {vector} {loop.values[k]}, {value}")
        for place, parts in zip(totals, loop.values, strict=True):
            total = ir.call("double", f"llvm.vector.reduce.fadd.v{self.lanes}f64", ("double", "0.0"), (vector, parts))
            ir.do(f"store double {total}, ptr {self._number(place.offset)}")


@cache
def _driver() -> Any:
    ir = IRBuilder()
    ir.fall_through("turn")
    ir.do("%done = phi i64 [0, %entry], [%following, %after]")
    with ir.loop(0, "%length") as loop:
        call = ir.offset("%calls", loop.counter, 16)
        function, table = (ir.let(f"load ptr, ptr {ir.offset(call, side)}") for side in (0, 8))
        ir.do(f"call void {function}(ptr %work, ptr {table}, {_ARGUMENTS}, i64 %done)")
    ir.fall_through("after")
    ir.do("%following = add i64 %done, 1")
    running = ir.let(f"fcmp one double {ir.let('load double, ptr %numbers')}, 0.0")
    goes_on = ir.let(f"and i1 {running}, {ir.let('icmp slt i64 %following, %turns')}")
    ir.do(f"br i1 {goes_on}, label %turn, label %end")
    ir.begin("end")
    ir.do("ret i64 %following")
    code = MachineCode(ir.module(f"define i64 @repeat(ptr %calls, i64 %length, i64 %turns, ptr %work, {_ARGUMENTS})"))
    pointer, integer = ctypes.c_void_p, ctypes.c_int64
    return code.function("repeat", pointer, integer, integer, pointer, pointer, pointer, integer, returns=integer)
