"""Matrix products and convolutions of entries."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchlm.native.elementary import fused
from torchlm.native.entries import Entries, entries_of, mapped, reduced, row, values_of
from torchlm.native.graph import Graph, Node, Type
from torchlm.tracing.tape import Untraceable

_FEW = 16  # So many terms, or rows, are written out.
_ROWS = 6  # at a time: their sums, two registers each, and the operands just fit in 16
_LARGEST = 1 << 23  # entries of a matrix


def matrix_product(graph: Graph, left: Entries, right: Entries, type: Type) -> Entries:
    if len(left) < right.shape[1]:
        return matrix_product(graph, right.T, left.T, type).T
    return np.stack([times(graph, left, column, type) for column in right.T], 1)


def times(graph: Graph, matrix: Entries, vector: Entries, type: Type) -> Entries:
    """The product of a matrix and a vector."""
    count, length = matrix.shape
    if length <= _FEW < count:
        return mapped(graph, _dot, [*matrix.T, *vector[:, None]], type)[0]
    if count <= _FEW:
        terms = [mapped(graph, lambda a, b: [a * b], [each, vector], type)[0] for each in matrix]
        return np.concatenate([reduced(graph, "sum", each[None], type) for each in terms])
    _check_size(matrix.size)
    factors = row(graph, vector, type)
    if factors.op == "constant":
        # Constants are cheaper to load than vectors, so let them be the matrix.
        distinct, columns = np.unique(matrix, return_inverse=True)
        if len(distinct) <= 2 * (count + length):
            weights = np.zeros((count, len(distinct)), type)
            np.add.at(weights, (np.arange(count)[:, None], columns.reshape(matrix.shape)), factors.data)
            return _dots(graph, weights[:, distinct != 0], distinct[distinct != 0], type)
    values = values_of(graph, matrix, type)
    return _dots(graph, matrix if values is None else values, vector, type)


def _dot(*operands: Node) -> list[Node]:
    (a, b), *rest = zip(operands[: len(operands) // 2], operands[len(operands) // 2 :], strict=True)
    return [reduce(lambda total, pair: fused(pair[0], pair[1], total), rest, a * b)]


def _dots(graph: Graph, matrix: Entries, vector: Entries, type: Type) -> Entries:
    """The matrix holds entries, or numbers. Its zeros on either side of a band are skipped.

    That of a convolution has constant diagonals or antidiagonals, and only one of each is kept.
    """
    is_constant, count = matrix.dtype == type, len(matrix)
    if not len(vector):
        return np.zeros(count, np.int64)
    if is_constant:  # Subnormal factors are very slow on some processors.
        matrix = np.where(abs(matrix) < np.finfo(type).tiny, 0, matrix).astype(type)
    backwards = np.array_equal(matrix[1:, 1:], matrix[:-1, :-1])
    matrix = matrix[::-1] if backwards else matrix
    sliding = np.array_equal(matrix[1:, :-1], matrix[:-1, 1:])
    extra = -count % _ROWS
    stride, kept = (1, np.concatenate([matrix[0], matrix[1:, -1]])) if sliding else (len(vector), matrix.ravel())
    kept = np.pad(kept, (0, extra * stride))
    used = np.pad(matrix != 0, ((0, extra), (0, 0))).reshape(-1, _ROWS, len(vector)).any(1)
    first = used.argmax(1)
    ranges = np.stack([first, np.where(np.any(used, 1), len(vector) - np.fliplr(used).argmax(1), first + 1)], 1)
    operands = [graph.constant(kept, type) if is_constant else row(graph, kept, type), row(graph, vector, type)]
    entries = entries_of(graph.node("dots", type, operands, (stride, ranges), count + extra), count)
    return entries[::-1] if backwards else entries


def convolution(
    graph: Graph,
    signal: Entries,
    weight: Entries,
    type: Type,
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    groups: int,
) -> Entries:
    """As torch's, on any number of axes, without the bias."""
    axes = range(2, signal.ndim)
    stride, padding, dilation = (np.broadcast_to(each, len(axes)).tolist() for each in (stride, padding, dilation))
    padded = np.pad(signal, [(0, 0), (0, 0), *((each, each) for each in padding)])
    reach = [step * (size - 1) + 1 for size, step in zip(weight.shape[2:], dilation, strict=True)]
    steps = tuple(slice(None, None, step) for step in (*stride, *dilation))
    index: Any = (..., *steps)
    windows = sliding_window_view(padded, reach, tuple(axes))[index]
    _check_size(windows.size)
    shape, results = windows.shape[2 : signal.ndim], []
    for channels, filters in zip(np.split(windows, groups, 1), np.split(weight, groups), strict=True):
        patches = np.moveaxis(channels, 1, signal.ndim - 1).reshape(len(signal), math.prod(shape), -1)
        results += [[times(graph, each, taps.ravel(), type) for each in patches] for taps in filters]
    return np.array(results).swapaxes(0, 1).reshape(len(signal), len(weight), *shape)


def _check_size(size: int) -> None:
    if size > _LARGEST:
        raise Untraceable(f"it has a product or a convolution of more than {_LARGEST:,} terms")
