"""The loop of `blocks.add_products` in machine code, unrolled for one size of block.

torch gathers both factors, multiplies and scatters in three passes over memory. This takes one, about ten times faster.
"""

import ctypes
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.jit import IRBuilder, MachineCode

_TYPES = {torch.float64: "double", torch.float32: "float"}
_FEWEST = 1000  # products; fewer do not repay the compilation
_LONGEST = 600  # Vector instructions. Larger blocks run well in BLAS.
_OPERANDS = "total", "left", "right"


def _text(
    dtype: torch.dtype, adds: bool, depth: int, height: int, width: int, left: tuple[int, ...], right: tuple[int, ...]
) -> str:
    """`left` and `right` are the strides within a block. A null list of indices stands for 0, 1, 2, …"""
    ir, scalar, size = IRBuilder(), _TYPES[dtype], dtype.itemsize
    vector, align = f"<{width} x {scalar}>", f"align {size}"

    def block_of(name: str) -> str:
        is_null = ir.let(f"icmp eq ptr %{name}s, null")
        place = ir.let(f"select i1 {is_null}, ptr {counter}, ptr {ir.offset(f'%{name}s', loop.counter, 8)}")
        return ir.offset(f"%{name}", ir.let(f"load i64, ptr {place}"), f"%{name}.stride")

    def entry(block: str, strides: tuple[int, ...], row: int, column: int) -> str:
        return ir.offset(block, (row * strides[0] + column * strides[1]) * size)

    def row_of_right(k: int) -> str:
        if right[1] == 1:
            return ir.let(f"load {vector}, ptr {entry(right_block, right, k, 0)}, {align}")
        row = "poison"
        for j in range(width):
            number = ir.let(f"load {scalar}, ptr {entry(right_block, right, k, j)}")
            row = ir.let(f"insertelement {vector} {row}, {scalar} {number}, i64 {j}")
        return row

    counter = ir.let("alloca i64")
    with ir.loop(0, "%count") as loop:
        ir.do(f"store i64 {loop.counter}, ptr {counter}")
        total_block, left_block, right_block = map(block_of, _OPERANDS)
        rows = [row_of_right(k) for k in range(depth)]
        for i in range(height):
            target = entry(total_block, (width, 1), i, 0)
            total = ir.let(f"load {vector}, ptr {target}, {align}") if adds else "zeroinitializer"
            for k, row in enumerate(rows):
                factor = ir.splat(scalar, ir.let(f"load {scalar}, ptr {entry(left_block, left, k, i)}"), width)
                product = ir.let(f"fmul contract {vector} {factor}, {row}")
                total = ir.let(f"fadd contract {vector} {total}, {product}")
            ir.do(f"store {vector} {total}, ptr {target}, {align}")
    ir.do("ret void")
    arguments = ", ".join(f"ptr %{name}, ptr %{name}s, i64 %{name}.stride" for name in _OPERANDS)
    return ir.module(f"define void @add_products(i64 %count, {arguments})")


@lru_cache(maxsize=256)
def _function(*description: Any) -> Any:
    try:
        code = MachineCode(_text(*description))
    except (ImportError, OSError):
        return None
    return code.function("add_products", ctypes.c_int64, *[ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64] * 3)


def try_compiled(count: int, operands: list[tuple[Tensor, Tensor | None]], adds: bool = True) -> bool:
    """`operands` are the total, the left and the right factors, each with its indices. Returns whether it ran.

    Unless it `adds`, each product overwrites its block of the total.
    """
    if operands[0][0].shape[2] == 1:  # A column is laid out as a row is, and rows are what fill the vectors.
        operands = [(operands[0][0].mT, operands[0][1]), operands[2], operands[1]]
    total, left, right = (blocks for blocks, _ in operands)
    (depth, height), width = left.shape[1:], right.shape[2]
    if count < _FEWEST or depth * (height + 4) * -(-width // 4) > _LONGEST or not total.is_contiguous():
        return False
    if not all(each.is_cpu and each.dtype == total.dtype and not each.requires_grad for each in (total, left, right)):
        return False
    function = _function(total.dtype, adds, depth, height, width, left.stride()[1:], right.stride()[1:])
    if function is None:
        return False
    lists = [None if indices is None else indices.long().contiguous() for _, indices in operands]
    arguments: list[int | None] = []
    for blocks, indices in zip((total, left, right), lists, strict=True):
        stride = blocks.stride(0) * blocks.element_size()
        arguments += blocks.data_ptr(), None if indices is None else indices.data_ptr(), stride
    function(count, *arguments)
    return True
