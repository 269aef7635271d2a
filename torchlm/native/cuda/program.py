"""The loop that feeds fits to the threads of a GPU, around the instructions of one pass.

A thread whose fit has ended writes its results and claims the next fit from a common counter. After a set time all
threads pause. What they hold lies in global memory, so the next launch goes on from there.

The 32 threads of a warp have their `%work` interleaved, as the lanes of a vector are on the CPU, so that the warp's
loads and stores coalesce.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchlm.basics.jit import IRBuilder
from torchlm.native.assembly import SCALARS, Assembler, ancestry
from torchlm.native.cuda.library import LIBRARY, fmod_step
from torchlm.native.graph import BOOL, DOUBLE, Graph, Node, Type
from torchlm.native.passes import PassGraph
from torchlm.tracing.tape import Untraceable

NAME, WARP = "torchlm_fits", 32
NEXT, PAUSED, OVERRUN, HELD = range(4)
"""The entries of `%control`, which start at 0: the first fit not claimed; whether a thread has paused; whether a pass
was cut short; and from there on, for each thread, 1 + the position of its fit.
"""
_FIRST = "ptr %memory, i64 %spacing, ptr noalias readonly %table, ptr %control, i64 %total, i64 %pause, i64 %limit"
_MOST_ARGUMENTS = 512  # of 8 bytes each


class Program(NamedTuple):
    """Its arguments, each of at most 8 bytes, are these in order:

    - the address of the work memory, and `work`; the addresses of the `table` and of `%control`; the number of fits;
    - the clock cycles after which a launch pauses, and those after which it cuts the loops of a procedure short;
    - for each input and then each output: its address, and the bytes from fit to fit and from entry to entry;
    - the `numbers`.
    """

    text: str
    table: bytes
    numbers: bytes
    work: int
    """The bytes that a warp needs."""
    operations: int
    """About how many one pass takes, besides its procedures."""


@np.errstate(all="ignore")
def program_of(graph: PassGraph) -> Program:
    feeder = _Feeder(graph, graph.type.itemsize)
    program = feeder.write()
    return _Feeder(graph, DOUBLE.itemsize).write() if feeder.assembler.needs_wider_slots else program


def _clock(ir: IRBuilder) -> str:
    return ir.call("i64", "llvm.nvvm.read.ptx.sreg.clock64")


def _is_overdue(ir: IRBuilder) -> str:
    return ir.let(f"icmp sgt i64 {ir.let(f'sub i64 {_clock(ir)}, %deadline')}, 0")


class _ThreadAssembler(Assembler):
    passed = ", i64 %deadline"

    def __init__(self, ir: IRBuilder, type: Type, slot: int, room: int) -> None:
        """A thread has `slot` bytes of each entry in `%work`. There is `room` for so many more arguments."""
        super().__init__(ir, 1, type)
        self.slot, self.room, self.needs_wider_slots = slot, room, False
        self.numbers: dict[Node, str] = {}
        """Constants that are arguments of the kernel, which an instruction can read without a load or a register."""
        self._library = Graph(DOUBLE)

    def for_procedure(self) -> Assembler:
        return _ThreadAssembler(IRBuilder(), DOUBLE, DOUBLE.itemsize, 0)

    def repeats(self, mask: str) -> str:
        is_late = _is_overdue(self.ir)
        return self.ir.let(f"select i1 {is_late}, i1 false, i1 {self.in_any_lane(mask)}")

    def size(self, node: Node) -> int:
        self.needs_wider_slots |= self.stored_type(node).itemsize > self.slot
        return WARP * self.slot

    def _constant(self, node: Node, entry: str | int) -> str:
        if node.length or (node not in self.numbers and len(self.numbers) >= self.room):
            return super()._constant(node, entry)
        return self.numbers.setdefault(node, f"%number{len(self.numbers)}")

    def _by_lanes(self, node: Node, operands: list[str]) -> str:
        ir, wide = self.ir, self.vector(DOUBLE)
        operands = [self._cast(each, node.type, DOUBLE) for each in operands]
        arguments = [self._library.node("input", DOUBLE, data=k) for k in range(len(operands))]
        if node.data != "fmod":
            return self._cast(self._inline(LIBRARY[node.data](*arguments), arguments, operands), DOUBLE, node.type)
        is_left = abs(arguments[0]) >= abs(arguments[1])
        with ir.loop(0, lambda: self.in_any_lane(goes_on), [(wide, operands[0])]) as loop:
            rest = loop.values[0] = self._inline(fmod_step(*arguments), arguments, [loop.values[0], operands[1]])
            goes_on = self._inline(is_left, arguments, [rest, operands[1]])
        return self._cast(rest, DOUBLE, node.type)

    def _inline(self, result: Node, arguments: Sequence[Node], values: Sequence[str]) -> str:
        """The instructions of a function of the library."""
        outside, self.values = self.values, dict(zip(arguments, values, strict=True))
        for node in ancestry([result]):
            self._emit(node)
        value, self.values = self.value(result), outside
        return value


class _Feeder:
    def __init__(self, graph: PassGraph, slot: int) -> None:
        self.graph, self.ir, self.arguments = graph, IRBuilder(), _FIRST.split(", ")
        for k in range(len(graph.inputs) + len(graph.outputs)):
            access = "noalias readonly " * (k < len(graph.inputs))
            self.arguments += f"ptr {access}%array{k}", f"i64 %step{k}", f"i64 %stride{k}"
        if len(self.arguments) > _MOST_ARGUMENTS:
            raise Untraceable(
                f"{len(graph.inputs)} arrays differ from fit to fit, which is too many for a GPU's kernel"
            )
        self.assembler = _ThreadAssembler(self.ir, graph.type, slot, _MOST_ARGUMENTS - len(self.arguments))

    def write(self) -> Program:
        ir, graph, assembler, truth = self.ir, self.graph, self.assembler, self.assembler.vector(BOOL)
        block, width, place = (self._register(name) for name in ("ctaid.x", "ntid.x", "tid.x"))
        thread = ir.let(f"add nsw i64 {ir.let(f'mul nsw i64 {block}, {width}')}, {place}")
        of_warp = ir.offset("%memory", ir.let(f"udiv i64 {thread}, {WARP}"), "%spacing")
        lane = ir.let(f"urem i64 {thread}, {WARP}")
        ir.do(
            f"%work = getelementptr inbounds i8, ptr {of_warp}, i64 {ir.let(f'mul nsw i64 {lane}, {assembler.slot}')}"
        )
        held, began = ir.offset(ir.offset("%control", 8 * HELD), thread, 8), _clock(ir)
        ir.do(f"%deadline = add i64 {began}, %limit")

        # A warp takes both ways out together, which brings its threads back into step for each pass.
        ir.fall_through("feed")
        fresh = ir.let(f"icmp eq i64 {ir.let(f'load i64, ptr {held}')}, 0")
        with ir.if_then(fresh):
            position = ir.let(f"atomicrmw add ptr {ir.offset('%control', 8 * NEXT)}, i64 1 monotonic")
            ir.do(f"store i64 {ir.let(f'add nsw i64 {position}, 1')}, ptr {held}")
            with ir.if_then(ir.let(f"icmp slt i64 {position}, %total")):
                self._take(position)
        busy = ir.let(f"icmp sle i64 {ir.let(f'load i64, ptr {held}')}, %total")
        ir.do(f"br i1 {self._any(busy)}, label %pass, label %end")

        ir.begin("pass")
        with ir.if_then(busy):
            running = graph.write(assembler, ir.let(f"insertelement {truth} poison, i1 {fresh}, i64 0"))
            if assembler.linked:
                with ir.if_then(_is_overdue(ir)):
                    ir.do(f"store i64 1, ptr {ir.offset('%control', 8 * OVERRUN)}")
            with ir.if_then(ir.let(f"xor i1 {ir.let(f'extractelement {truth} {running}, i64 0')}, true")):
                self._give(ir.let(f"sub nsw i64 {ir.let(f'load i64, ptr {held}')}, 1"))
                ir.do(f"store i64 0, ptr {held}")
        # Unsigned, since a thread that was preempted may go on where the clock is behind.
        is_late = ir.let(f"icmp ugt i64 {ir.let(f'sub i64 {_clock(ir)}, {began}')}, %pause")
        ir.do(f"br i1 {self._any(is_late)}, label %wait, label %feed")

        ir.begin("wait")
        ir.do(f"store i64 1, ptr {ir.offset('%control', 8 * PAUSED)}")
        ir.fall_through("end")
        ir.do("ret void")
        return self._program()

    def _program(self) -> Program:
        graph, assembler, numbers = self.graph, self.assembler, self.assembler.numbers
        arguments = self.arguments + [f"{SCALARS[node.type]} {name}.given" for node, name in numbers.items()]
        self.ir.lines[1:1] = [
            f"{name} = insertelement {assembler.vector(node.type)} poison, {SCALARS[node.type]} {name}.given, i64 0"
            for node, name in numbers.items()
        ]
        text = self.ir.module(f"define ptx_kernel void @{NAME}({', '.join(arguments)}) nounwind")
        values = b"".join(node.data.tobytes().ljust(8, b"\0") for node in numbers)
        operations = sum(map(_operations, ancestry([graph.running, *graph.following, *graph.results])))
        return Program(text, bytes(assembler.table), values, assembler.work, operations)

    def _register(self, name: str) -> str:
        return self.ir.let(f"zext i32 {self.ir.call('i32', f'llvm.nvvm.read.ptx.sreg.{name}')} to i64")

    def _any(self, condition: str) -> str:
        """Whether it holds in any thread of the warp."""
        return self.ir.call("i1", "llvm.nvvm.vote.any.sync", ("i32", -1), ("i1", condition))

    def _copy(self, source: str, target: str) -> None:
        scalar = SCALARS[self.graph.type]
        self.ir.do(f"store {scalar} {self.ir.let(f'load {scalar}, ptr {source}')}, ptr {target}")

    def _take(self, position: str) -> None:
        ir, assembler = self.ir, self.assembler
        for k, node in enumerate(self.graph.inputs):
            first, target = ir.offset(f"%array{k}", position, f"%step{k}"), ir.offset("%work", assembler.place(node))
            with ir.loop(0, max(1, node.length)) as (entry, _):
                self._copy(ir.offset(first, entry, f"%stride{k}"), ir.offset(target, entry, assembler.size(node)))

    def _give(self, position: str) -> None:
        ir = self.ir
        for k, entries in enumerate(self.graph.outputs, len(self.graph.inputs)):
            first = ir.offset(f"%array{k}", position, f"%step{k}")
            for entry, (node, place) in enumerate(entries):
                self._copy(
                    ir.offset("%work", self.assembler.place(node, place)), ir.offset(first, entry, f"%stride{k}")
                )


def _operations(node: Node) -> int:
    if node.op == "dots":
        return node.length * int(np.diff(node.data[1]).mean() + 1)
    return max(1, node.length, *(each.length for each in node.args if each not in node.read))
