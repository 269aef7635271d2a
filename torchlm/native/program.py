"""The loop that feeds fits to the lanes, around the instructions of one pass.

A lane whose fit has ended writes its results and takes the next fit, so that a slow fit holds up no other. Threads run
the same code, each with its own `%work`, and claim a few fits at a time from a common counter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchlm.basics.jit import IRBuilder
from torchlm.native.assembly import SCALARS, Assembler
from torchlm.native.graph import BOOL, Node, Type
from torchlm.native.passes import PassGraph

NEXT, TOTAL, CLAIM, STOP = range(4)
"""The entries of `%control`: the first fit not claimed; their number; how many to claim at once; whether to give up."""


class Program(NamedTuple):
    """void run(ptr work, ptr table, ptr arrays, ptr control).

    `arrays` has three integers for each input and then each output: its address, and the bytes from fit to fit and
    from entry to entry.
    """

    text: str
    table: bytes
    work: int
    """Bytes."""
    functions: frozenset[str]
    """It calls each by the name torchlm.<function>."""


@np.errstate(all="ignore")
def program_of(graph: PassGraph, lanes: int) -> Program:
    return _Feeder(graph.type, lanes).write(graph)


class _Feeder:
    def __init__(self, type: Type, lanes: int) -> None:
        self.ir = IRBuilder()
        self.assembler, self.type, self.lanes = Assembler(self.ir, lanes, type), type, lanes

    def write(self, graph: PassGraph) -> Program:
        ir, assembler, mask = self.ir, self.assembler, f"i{self.lanes}"
        truths, fits = assembler.vector(BOOL), ir.offset("%work", assembler.reserve(8 * self.lanes))
        occupied, ended, cursor, claimed = (ir.let("alloca i64") for _ in range(4))
        for variable, value in ((occupied, 0), (ended, (1 << self.lanes) - 1), (cursor, 0), (claimed, 0)):
            ir.do(f"store i64 {value}, ptr {variable}")
        ir.fall_through("feed")
        vacant = self._read(ended)
        with ir.if_then(ir.let(f"icmp ne i64 {vacant}, 0")):
            count = ir.call("i64", "llvm.ctpop.i64", ("i64", vacant))
            with ir.loop(0, count, [("i64", vacant)]) as loop:
                lane = ir.call("i64", "llvm.cttz.i64", ("i64", loop.values[0]), ("i1", 1))
                bit, fit = ir.let(f"shl i64 1, {lane}"), ir.offset(fits, lane, 8)
                loop.values[0], held = ir.let(f"xor i64 {loop.values[0]}, {bit}"), self._read(occupied)
                origin = ir.offset("%work", lane, self.type.itemsize)
                with ir.if_then(ir.let(f"icmp ne i64 {ir.let(f'and i64 {held}, {bit}')}, 0")):
                    self._give(graph.outputs, len(graph.inputs), self._read(fit), origin)
                    ir.do(f"store i64 {ir.let(f'xor i64 {held}, {bit}')}, ptr {occupied}")
                position = self._claim(cursor, claimed)
                with ir.if_then(ir.let(f"icmp slt i64 {position}, {self._read(ir.offset('%control', 8 * TOTAL))}")):
                    self._take(graph.inputs, position, origin)
                    ir.do(f"store i64 {position}, ptr {fit}")
                    ir.do(f"store i64 {ir.let(f'or i64 {held}, {bit}')}, ptr {occupied}")
        stop = ir.let(f"load atomic i64, ptr {ir.offset('%control', 8 * STOP)} monotonic, align 8")
        busy = ir.let(f"icmp ne i64 {self._read(occupied)}, 0"), ir.let(f"icmp eq i64 {stop}, 0")
        ir.do(f"br i1 {ir.let(f'and i1 {busy[0]}, {busy[1]}')}, label %pass, label %end")

        ir.begin("pass")
        fresh = ir.let(f"bitcast {mask} {ir.let(f'trunc i64 {vacant} to {mask}')} to {truths}")
        going_on = graph.write(assembler, fresh)
        going_on = ir.let(f"zext {mask} {ir.let(f'bitcast {truths} {going_on} to {mask}')} to i64")
        stopped = ir.let(f"and i64 {self._read(occupied)}, {ir.let(f'xor i64 {going_on}, -1')}")
        ir.do(f"store i64 {stopped}, ptr {ended}")
        ir.do("br label %feed")

        ir.begin("end")
        ir.do("ret void")
        head = "define void @run(ptr noalias %work, ptr noalias %table, ptr noalias %arrays, ptr %control) nounwind"
        return Program(ir.module(head), bytes(assembler.table), assembler.work, frozenset(assembler.functions))

    def _read(self, pointer: str) -> str:
        return self.ir.let(f"load i64, ptr {pointer}")

    def _claim(self, cursor: str, claimed: str) -> str:
        """The position of this thread's next fit, which may lie beyond the last."""
        ir = self.ir
        with ir.if_then(ir.let(f"icmp eq i64 {self._read(cursor)}, {self._read(claimed)}")):
            count = self._read(ir.offset("%control", 8 * CLAIM))
            first = ir.let(f"atomicrmw add ptr {ir.offset('%control', 8 * NEXT)}, i64 {count} monotonic")
            ir.do(f"store i64 {first}, ptr {cursor}")
            ir.do(f"store i64 {ir.let(f'add i64 {first}, {count}')}, ptr {claimed}")
        position = self._read(cursor)
        ir.do(f"store i64 {ir.let(f'add i64 {position}, 1')}, ptr {cursor}")
        return position

    def _array(self, number: int, position: str) -> tuple[str, str]:
        """The address of a fit's first entry, and the stride."""
        address, step, stride = (self._read(self.ir.offset("%arrays", 24 * number + 8 * k)) for k in range(3))
        return self.ir.offset(self.ir.let(f"inttoptr i64 {address} to ptr"), position, step), stride

    def _copy(self, source: str, target: str) -> None:
        scalar = SCALARS[self.type]
        self.ir.do(f"store {scalar} {self.ir.let(f'load {scalar}, ptr {source}, align 1')}, ptr {target}, align 1")

    def _take(self, inputs: Sequence[Node], position: str, origin: str) -> None:
        ir, assembler = self.ir, self.assembler
        for number, node in enumerate(inputs):
            (first, stride), target = self._array(number, position), ir.offset(origin, assembler.place(node))
            with ir.loop(0, max(1, node.length)) as (entry, _):
                self._copy(ir.offset(first, entry, stride), ir.offset(target, entry, assembler.size(node)))

    def _give(self, outputs: Sequence[Sequence[tuple[Node, int]]], inputs: int, position: str, origin: str) -> None:
        for number, entries in enumerate(outputs, inputs):
            first, stride = self._array(number, position)
            for entry, (node, place) in enumerate(entries):
                source = self.ir.offset(origin, self.assembler.place(node, place))
                self._copy(source, self.ir.offset(first, entry, stride))
