"""Loops whose length depends on the data: a small imperative program, whose expressions are nodes of a graph.

A variable is an input node. An expression is evaluated in the statement that assigns it, with the values that the
variables have then. All lanes take the same course: a block runs if any lane needs it, and assigns in only those.

A procedure talks to its caller through one row of doubles, its *memory*. Every position in it is checked before use.
"""

import ctypes
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from torchlm.basics.jit import IRBuilder, MachineCode
from torchlm.native.assembly import SCALARS, Assembler, ancestry
from torchlm.native.graph import BOOL, DOUBLE, Graph, Node, Operand
from torchlm.native.symbols import address_of

_PARAMETERS = "ptr noalias %work, ptr noalias %table, ptr noalias %memory"
_WIDTH = 8  # entries of a row
_AT_ONCE = 16  # Rows of memory in one call, between which Python can hear Ctrl-C.


class _Assign(NamedTuple):
    plain: list[Node]
    masked: list[Node]
    """The same copies, for several lanes."""


class _Block(NamedTuple):
    mask: Node
    body: list[Any]
    repeats: bool


class _Move(NamedTuple):
    variable: Node
    position: Node
    """Negative in the lanes that take no part."""
    writes: bool


class _Call(NamedTuple):
    number: int


class Variables:
    """Assigning to an attribute adds a statement. The first assignment fixes its length."""

    def __init__(self, procedure: "Procedure") -> None:
        vars(self)["procedure"] = procedure

    def __setattr__(self, name: str, value: Operand) -> None:
        if name not in vars(self):
            vars(self)[name] = self.procedure.variable(getattr(value, "length", 0))
        self.procedure.assign((vars(self)[name], value))

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"{name} is read before it is assigned")


class Procedure:
    def __init__(self) -> None:
        self.graph = Graph(DOUBLE)
        self.homes: dict[Node, tuple[Node, int]] = {}
        """For a node that lies inside a variable: that variable, and the entry at which it begins."""
        self.routines: list[list[Any]] = [[]]
        self._body, self._mask = self.routines[0], self.graph.constant(True, BOOL)
        self.size = self.variable()
        """The length of the memory."""

    def variable(self, length: int = 0, type: Any = DOUBLE) -> Node:
        return self.graph.node("input", type, data=len(self.graph.nodes), length=length)

    def variables(self) -> Any:
        return Variables(self)

    def part(self, variable: Node, start: int, length: int = 0) -> Node:
        """A variable that is some entries of another."""
        self.homes[part := self.variable(length)] = variable, start
        return part

    def assign(self, *pairs: tuple[Node, Operand], everywhere: bool = False) -> None:
        """No value may read another pair's variable. `everywhere` spares the mask, for what no other block reads."""
        values = [(variable, variable.like(value).to(variable.type)) for variable, value in pairs]
        plain = masked = [self._copy(*each) for each in values]
        if not everywhere:
            masked = [self._copy(variable, value.where(self._mask, variable)) for variable, value in values]
        self._body.append(_Assign(plain, masked))

    def _copy(self, variable: Node, value: Node) -> Node:
        copy = self.graph.node("cast", variable.type, [value], len(self.graph.nodes), variable.length)
        self.homes[copy] = variable, 0
        return copy

    def keep(self, value: Node) -> Node:
        """What an expression is at this point, for the rest of the block."""
        self.assign((variable := self.variable(value.length, value.type), value), everywhere=True)
        return variable

    def largest(self, row: Node) -> Node:
        """Of entries that are not NaN, for the rest of the block. No other expression may reduce a row."""
        return self.keep(self.graph.reduce("amax", row, row.length))

    def where(self, condition: Node, yes: Operand, no: Operand) -> Node:
        return self.graph.zero.like(yes).where(condition, no)

    def sqrt(self, value: Node) -> Node:
        return value.apply("sqrt")

    def when(self, condition: Node) -> Iterator[None]:
        """An `if`, written as `for _ in procedure.when(…)`."""
        return self._block(lambda: condition, repeats=False)

    def repeat(self, condition: Callable[[], Node]) -> Iterator[None]:
        """A `while`. The condition must come to fail whatever the data are, NaN included."""
        return self._block(condition, repeats=True)

    def _block(self, condition: Callable[[], Node], repeats: bool) -> Iterator[None]:
        outer, mask = (self._body, self._mask), self.keep(self._mask & condition())
        self._body.append(block := _Block(mask, [], repeats))
        self._body, self._mask = block.body, mask
        yield
        if repeats:
            self.assign((mask, mask & condition()), everywhere=True)
        self._body, self._mask = outer

    def subroutine(self, *statements: Sequence[tuple[Node, Operand]]) -> Callable[[], None]:
        """Assignments in all lanes, which are compiled once however often the result is called."""
        outer, call = self._body, _Call(len(self.routines))
        self.routines.append([])
        self._body = self.routines[-1]
        for pairs in statements:
            self.assign(*pairs, everywhere=True)
        self._body = outer
        return lambda: self._body.append(call)

    def read(self, position: Operand, length: int = 0) -> Node:
        """From the memory, for the rest of the block."""
        return self._move(self.variable(length), position, writes=False)

    def write(self, position: Operand, value: Node) -> None:
        self._move(value if value.op == "input" else self.keep(value), position, writes=True)

    def _move(self, variable: Node, position: Operand, writes: bool) -> Node:
        position = variable.like(position)
        is_inside = self._mask & (position >= 0) & (position + max(1, variable.length) <= self.size)
        self._body.append(_Move(variable, position.where(is_inside, -1), writes))
        return variable

    def link(self, assembler: Assembler) -> Callable[[str, str | int], None]:
        """Add it to the assembler's module. The result writes a call, given the memory's address and length."""
        ir, name = assembler.ir, f"procedure{len(assembler.linked)}"
        ir.declarations |= _Printer(self, inner := assembler.for_procedure(), name).definitions
        assembler.functions |= inner.functions
        work, table = assembler.reserve(inner.work), len(assembler.table)
        assembler.table += inner.table

        def call(memory: str, size: str | int) -> None:
            pointers = f"ptr {ir.offset('%work', work)}, ptr {ir.offset('%table', table)}, ptr {memory}"
            ir.do(f"call void @{name}_0({pointers}, i64 {size}{assembler.passed})")

        return call

    def run(self, memories: Any) -> None:
        """By itself, on each row of a C-contiguous matrix of doubles."""
        function, table, size = self._compiled
        work = np.zeros(size // 8)
        for first in range(0, len(memories), _AT_ONCE):
            some = memories[first : first + _AT_ONCE]
            function(work.ctypes.data, table, some.ctypes.data, *some.shape)

    @cached_property
    def _compiled(self) -> tuple[Callable[..., None], bytes, int]:
        assembler = Assembler(ir := IRBuilder(), 1, DOUBLE)
        with ir.loop(0, "%count") as loop:
            self.link(assembler)(ir.offset("%memory", loop.counter, ir.let("shl i64 %size, 3")), "%size")
        ir.do("ret void")
        text = ir.module(f"define void @run({_PARAMETERS}, i64 %count, i64 %size) nounwind")
        code = MachineCode(text, {f"torchlm.{name}": address_of(name) for name in assembler.functions})
        function = code.function("run", *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 2)
        return function, bytes(assembler.table), assembler.work


class _Printer:
    """Each routine as a function of LLVM, with a `%work` and a `%table` of the procedure's own."""

    def __init__(self, procedure: Procedure, assembler: Assembler, name: str) -> None:
        assembler.homes, self.size = procedure.homes, procedure.size
        self.assembler, self.name, self.definitions = assembler, name, dict[str, None]()
        for number, body in enumerate(procedure.routines):
            ir = assembler.ir = IRBuilder()
            if not number:
                assembler.store(
                    procedure.size, ir.splat("double", ir.let("sitofp i64 %size to double"), assembler.lanes)
                )
            self._statements(body)
            ir.do("ret void")
            self.definitions |= ir.declarations
            ir.declarations = {}
            head = f"define internal void @{name}_{number}({_PARAMETERS}, i64 %size{assembler.passed}) nounwind"
            self.definitions[ir.module(head)] = None

    def _statements(self, body: Sequence[Any]) -> None:
        assembler = self.assembler
        for statement in body:
            assembler.values = {}
            if isinstance(statement, _Assign):
                self._assign(statement.plain if assembler.lanes == 1 else statement.masked)
            elif isinstance(statement, _Call):
                arguments = f"ptr %work, ptr %table, ptr %memory, i64 %size{assembler.passed}"
                assembler.ir.do(f"call void @{self.name}_{statement.number}({arguments})")
            else:
                self._move(*statement) if isinstance(statement, _Move) else self._block(*statement)

    def _assign(self, copies: Sequence[Node]) -> None:
        """Where the entries of a row lie side by side, one instruction takes several."""
        assembler = self.assembler
        is_packed = assembler.size(self.size) == DOUBLE.itemsize
        rows = [each for each in copies if is_packed and (each.length or each.args[0].op == "amax")]
        singles = [arg for node in ancestry(rows) if node.length for arg in node.args if not arg.length]
        assembler.compute(singles, [each for each in copies if each not in rows])
        for length, group in groupby(rows, lambda each: each.length or each.args[0].args[0].length):
            some, whole = list(group), length - length % _WIDTH
            for largest in (each for each in some if not each.length):
                assembler.store(largest, "splat (double 0xFFF0000000000000)")
            if whole > _WIDTH:
                with assembler.ir.loop(0, whole, step=_WIDTH) as loop:
                    _Stretch(assembler, _WIDTH, loop.counter).assign(some)
            elif whole:
                _Stretch(assembler, _WIDTH, 0).assign(some)
            if length > whole:
                _Stretch(assembler, length - whole, whole).assign(some)

    def _block(self, mask: Node, body: Sequence[Any], repeats: bool) -> None:
        ir, assembler = self.assembler.ir, self.assembler
        ir.fall_through(head := ir.name())
        with ir.if_then((assembler.repeats if repeats else assembler.in_any_lane)(assembler.value(mask))):
            self._statements(body)
            if repeats:
                ir.do(f"br label %{head}")
                ir.begin(ir.name())

    def _move(self, variable: Node, position: Node, writes: bool) -> None:
        ir, assembler, stride = self.assembler.ir, self.assembler, self.assembler.size(variable)
        assembler.compute([], [position])
        with ir.loop(0, assembler.lanes) as (lane, _):
            origin = ir.offset("%work", lane, 8)
            number = ir.let(f"load double, ptr {ir.offset(origin, assembler.place(position))}")
            at = ir.let(f"fptosi double {number} to i64")
            with ir.if_then(ir.let(f"icmp sge i64 {at}, 0")):
                ends = (
                    ir.offset(origin, assembler.place(variable)),
                    ir.offset(ir.offset("%memory", lane, 8), at, stride),
                )
                with ir.loop(0, max(1, variable.length)) as (entry, _):
                    source, target = (ir.offset(each, entry, stride) for each in (ends if writes else ends[::-1]))
                    ir.do(f"store double {ir.let(f'load double, ptr {source}')}, ptr {target}")


class _Stretch(Assembler):
    """Some entries of rows that lie side by side, one to a lane."""

    def __init__(self, single: Assembler, width: int, entry: str | int) -> None:
        """`single` has one lane, and knows the values of the single numbers."""
        super().__init__(single.ir, width, DOUBLE)
        self.single, self.entry = single, entry

    def assign(self, copies: Sequence[Node]) -> None:
        ir, vector = self.ir, self.vector(DOUBLE)
        for node in ancestry(copies):
            if node.length:
                self._emit(node)
        for copy in copies:
            address = self.single._address(copy, self.entry if copy.length else 0)
            if copy.length:
                ir.do(f"store {vector} {self.value(copy)}, ptr {address}, align 8")
                continue
            row = vector, self.value(copy.args[0].args[0])
            own = "double", ir.call("double", f"llvm.vector.reduce.fmax.v{self.lanes}f64", row)
            largest = ir.call("double", "llvm.maxnum.f64", own, ("double", ir.let(f"load double, ptr {address}")))
            ir.do(f"store double {largest}, ptr {address}")

    def _load(self, node: Node, entry: str | int) -> str:
        ir, single = self.ir, self.single
        if not node.length:
            number = ir.let(f"extractelement {single.vector(node.type)} {single.value(node)}, i64 0")
            return ir.splat(SCALARS[node.type], number, self.lanes)
        if node.op == "constant":
            address = ir.offset(single._tabulate(node.data.astype(DOUBLE), node), self.entry, 8)
        else:
            address = single._address(node, self.entry)
        return self._cast(ir.let(f"load {self.vector(DOUBLE)}, ptr {address}, align 8"), DOUBLE, node.type)
