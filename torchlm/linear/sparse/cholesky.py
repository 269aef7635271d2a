"""Sparse Cholesky factorization in machine code, for a matrix of square blocks that all have one size.

The blocks of L are stored by block columns, each with its diagonal block first. A block is stored by columns, which are
padded to `lanes` numbers so that each is one vector. Every function raises ImportError or OSError without `llvmlite`.
"""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np

from torchlm.basics.jit import IRBuilder, MachineCode

_ACCUMULATED = 32  # numbers; with their factors they fill sixteen registers

Kernel = Callable[..., None]
"""Of a count and some contiguous arrays of 64-bit numbers."""


def lanes_for(size: int) -> int:
    return size if size < 3 else -(-size // 4) * 4


class _Builder(IRBuilder):
    def __init__(self, size: int = 1) -> None:
        super().__init__()
        self.size, self.lanes = size, lanes_for(size)
        self.vector = f"<{self.lanes} x double>"

    def get(self, array: str, index: str, shift: int = 0) -> str:
        return self.let(f"load i64, ptr {self.offset(self.offset(array, index, 8), 8 * shift)}")

    def put(self, array: str, index: str, value: str) -> None:
        self.do(f"store i64 {value}, ptr {self.offset(array, index, 8)}")

    def next(self, index: str) -> str:
        return self.let(f"add i64 {index}, 1")

    @contextmanager
    def each(self, start: str, stop: str) -> Iterator[str]:
        with self.if_then(self.let(f"icmp slt i64 {start}, {stop}")), self.loop(start, stop) as loop:
            yield loop.counter

    def block_at(self, index: str) -> str:
        return self.offset("%blocks", index, 8 * self.size * self.lanes)

    def column(self, block: str, c: int = 0) -> str:
        return self.let(f"load {self.vector}, ptr {self.offset(block, 8 * c * self.lanes)}, align 8")

    def store(self, column: str, block: str, c: int = 0) -> None:
        self.do(f"store {self.vector} {column}, ptr {self.offset(block, 8 * c * self.lanes)}, align 8")

    def entry(self, block: str, r: int, c: int) -> str:
        """Volatile, or the entries of a block would be loaded before a loop and kept on the stack."""
        return self.let(f"load volatile double, ptr {self.offset(block, 8 * (c * self.lanes + r))}")

    def lane(self, column: str, r: int) -> str:
        return self.let(f"extractelement {self.vector} {column}, i64 {r}")

    def spread(self, number: str) -> str:
        return self.splat("double", number, self.lanes)

    def less(self, total: str, a: str, b: str) -> str:
        """total − a·b."""
        return self.let(f"fsub contract {self.vector} {total}, {self.let(f'fmul contract {self.vector} {a}, {b}')}")

    def compile(self, *arrays: str) -> Kernel:
        self.do("ret void")
        code = MachineCode(self.module(f"define void @run(i64 %count, {', '.join(f'ptr %{each}' for each in arrays)})"))
        function = code.function("run", ctypes.c_int64, *[ctypes.c_void_p] * len(arrays))
        return lambda count, *arguments: function(count, *(each.ctypes.data for each in arguments))


@cache
def _pattern_kernel() -> Kernel:
    """Row k of L has the nodes that the elimination tree passes from the entries of row k of A up to k."""
    ir, climb = _Builder(), "climb"
    node = ir.let("alloca i64")
    with ir.loop(0, "%count") as row:
        k = row.counter
        ir.put("%ends", end := ir.next(k), ir.get("%ends", k))
        ir.put("%parents", k, k)
        with ir.each(ir.get("%starts", k), ir.get("%starts", end)) as entry:
            ir.put(node, "0", ir.get("%columns", entry))
            ir.fall_through(climb)
            i, total = ir.get(node, "0"), ir.get("%ends", end)
            is_new = ir.let(f"icmp ne i64 {ir.get('%marks', i)}, {k}")
            has_room = ir.let(f"icmp slt i64 {total}, {ir.get('%room', '0')}")
            with ir.if_then(ir.let(f"and i1 {is_new}, {has_room}")):
                ir.put("%found", total, i)
                ir.put("%ends", end, ir.next(total))
                ir.put("%marks", i, k)
                is_root = ir.let(f"icmp eq i64 {(parent := ir.get('%parents', i))}, {i}")
                ir.put("%parents", i, parent := ir.let(f"select i1 {is_root}, i64 {k}, i64 {parent}"))
                ir.put(node, "0", parent)
                ir.do(f"br label %{climb}")
                ir.begin(ir.name())
    return ir.compile("starts", "columns", "room", "parents", "marks", "ends", "found")


def factor_pattern(starts: np.ndarray, columns: np.ndarray, most: int) -> tuple[np.ndarray, ...] | None:
    """From the lower triangle of A in CSR form, with its diagonal: that of L, and the parent of each node.

    A root is its own parent. None if L has more than `most` entries.
    """
    count = len(starts) - 1
    room = min(most, count * (count + 1) // 2) + 1
    parents, ends, found = np.empty(count, np.int64), np.zeros(count + 1, np.int64), np.empty(room, np.int64)
    given = (np.array(each, np.int64) for each in (starts, columns, [room]))
    _pattern_kernel()(count, *given, parents, np.full(count, -1, np.int64), ends, found)
    return None if ends[-1] == room else (ends, found[: ends[-1]], parents)


@cache
def factor_kernel(size: int) -> Kernel:
    """Left-looking, in place. `lefts` lists the blocks of each row of L, and `stops` the ends of their columns."""
    ir = _Builder(size)
    at_once = max(1, _ACCUMULATED // ir.lanes)
    with ir.loop(0, "%count") as outer:
        j = outer.counter
        start, stop = ir.get("%starts", j), ir.get("%starts", j, 1)
        with ir.loop(start, stop) as own:
            ir.put("%slots", ir.get("%rows", own.counter), own.counter)
        with ir.each(ir.get("%row_starts", j), ir.get("%row_starts", j, 1)) as left:
            right = ir.block_at(first := ir.get("%lefts", left))
            with ir.loop(first, ir.get("%stops", left)) as below:  # A[i, j] −= L[i, k] L[j, k]ᵀ
                source, target = (
                    ir.block_at(below.counter),
                    ir.block_at(ir.get("%slots", ir.get("%rows", below.counter))),
                )
                for part in range(0, size, at_once):
                    totals = {c: ir.column(target, c) for c in range(part, min(part + at_once, size))}
                    for k in range(size):
                        column = ir.column(source, k)
                        for c, total in totals.items():
                            totals[c] = ir.less(total, column, ir.spread(ir.entry(right, c, k)))
                    for c, total in totals.items():
                        ir.store(total, target, c)
        diagonal, scales = ir.block_at(start), []
        columns = [ir.column(diagonal, c) for c in range(size)]
        for c in range(size):
            root = ir.call("double", "llvm.sqrt.f64", ("double", ir.lane(columns[c], c)))
            scales.append(ir.spread(ir.let(f"fdiv double 1.0, {root}")))
            below_diagonal = ", ".join(f"double {float(r >= c)}" for r in range(ir.lanes))
            column = ir.let(f"fmul {ir.vector} {columns[c]}, <{below_diagonal}>")
            ir.store(column := ir.let(f"fmul {ir.vector} {column}, {scales[c]}"), diagonal, c)
            for d in range(c + 1, size):
                columns[d] = ir.less(columns[d], column, ir.spread(ir.lane(column, d)))
        with ir.each(ir.next(start), stop) as index:  # L[i, j] = A[i, j] L[j, j]⁻ᵀ
            block, columns = ir.block_at(index), []
            for c in range(size):
                column = ir.column(block, c)
                for k, earlier in enumerate(columns):
                    column = ir.less(column, earlier, ir.spread(ir.entry(diagonal, c, k)))
                columns.append(ir.let(f"fmul {ir.vector} {column}, {scales[c]}"))
                ir.store(columns[c], block, c)
    return ir.compile("starts", "rows", "row_starts", "lefts", "stops", "slots", "blocks")


@cache
def solve_kernel(size: int) -> Kernel:
    """x ← L⁻ᵀ L⁻¹ x, where x has `lanes` numbers for each block."""
    ir, zero = _Builder(size), "zeroinitializer"

    def part(index: str) -> str:
        return ir.offset("%x", index, 8 * ir.lanes)

    with ir.loop(0, "%count") as forward:
        j = forward.counter
        diagonal, rest, solved, spread = ir.block_at(start := ir.get("%starts", j)), ir.column(part(j)), zero, []
        for c in range(size):
            number = ir.let(f"fdiv double {ir.lane(rest, c)}, {ir.entry(diagonal, c, c)}")
            spread.append(ir.spread(number))
            rest = ir.less(rest, ir.column(diagonal, c), spread[c])
            solved = ir.let(f"insertelement {ir.vector} {solved}, double {number}, i64 {c}")
        ir.store(solved, part(j))
        with ir.each(ir.next(start), ir.get("%starts", j, 1)) as index:
            block, rest = ir.block_at(index), ir.column(target := part(ir.get("%rows", index)))
            for c in range(size):
                rest = ir.less(rest, ir.column(block, c), spread[c])
            ir.store(rest, target)
    with ir.loop(0, "%count") as backward:
        j = ir.let(f"sub i64 %count, {ir.next(backward.counter)}")
        diagonal, given, solved = ir.block_at(start := ir.get("%starts", j)), ir.column(part(j)), zero
        ir.store(zero, part(j))  # The diagonal block then adds nothing to the sums.
        with ir.loop(start, ir.get("%starts", j, 1), [(ir.vector, zero)] * size) as sums:
            block, known = ir.block_at(sums.counter), ir.column(part(ir.get("%rows", sums.counter)))
            sums.values[:] = [ir.less(total, ir.column(block, c), known) for c, total in enumerate(sums.values)]
        for c in reversed(range(size)):
            terms = ("double", ir.lane(given, c)), (ir.vector, ir.less(sums.values[c], ir.column(diagonal, c), solved))
            total = ir.call("double", f"llvm.vector.reduce.fadd.v{ir.lanes}f64", *terms)
            number = ir.let(f"fdiv double {total}, {ir.entry(diagonal, c, c)}")
            solved = ir.let(f"insertelement {ir.vector} {solved}, double {number}, i64 {c}")
        ir.store(solved, part(j))
    return ir.compile("starts", "rows", "blocks", "x")
