"""The pattern of any autograd graph, and its Jacobian by coloured products.

A NaN in the seed of a product reaches every entry that depends on it, even where the derivative happens to be zero. So
one product tells which rows touch a range of columns. The ranges are split until they are single columns, and ranges
that are known to share no row are probed together.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.jacobians.autograd import passes_at_once, pull_back_many, transpose
from torchlm.jacobians.graph import Graph
from torchlm.jacobians.sparse.colouring import ColouredPattern, colour_columns
from torchlm.jacobians.sparse.gathers import Unsuited

_PARTS = 4
_MOST_APART = 64


def _passes(graph: Graph, labels: Tensor, count: int, value: float, memory_limit: int) -> Iterator[Tensor]:
    """Chunks of backward passes, of which the k-th has `value` in its seed wherever the label is k."""
    like = graph.residuals.detach()
    for chunk in torch.arange(count, device=like.device).split(passes_at_once(graph, memory_limit)) if count else ():
        yield pull_back_many(
            graph, like.new_zeros(len(chunk), len(labels)).masked_fill_(labels == chunk[:, None], value)
        )


def _reached(graph: Graph, labels: np.ndarray, count: int, memory_limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Each label, and each entry of the gradient that its NaN reaches."""
    found, start = [np.zeros((2, 0), np.int64)], 0
    for chunk in _passes(graph, torch.as_tensor(labels, device=graph.residuals.device), count, math.nan, memory_limit):
        label, entry = np.nonzero(chunk.isnan().cpu().numpy())
        found.append(np.stack([label + start, entry]))
        start += len(chunk)
    label, entry = np.concatenate(found, 1)
    return label, entry


def _numbered(members: np.ndarray, length: int) -> np.ndarray:
    labels = np.full(length, -1)
    labels[members] = np.arange(len(members))
    return labels


def row_width(graph: Graph, row: int) -> int:
    """How many columns one row touches."""
    seed = torch.zeros_like(graph.residuals)
    seed[row] = math.nan
    return int(graph.pull_back(seed).isnan().sum())


def _matrix(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Any:
    from scipy.sparse import csr_matrix

    return csr_matrix((np.ones(len(rows), bool), (rows, columns)), shape)


def detect(graph: Graph, most_colours: int, memory_limit: int) -> tuple[Any, np.ndarray]:
    """The pattern in CSR form, and the few rows that are so wide that each is worth a backward pass of its own."""
    (height, width), transposed = graph.shape, transpose(graph)
    span = _PARTS ** max(1, math.ceil(math.log(width, _PARTS) - 1e-9))
    rows, ranges, apart = np.arange(height), np.zeros(height, np.int64), np.zeros(0, np.int64)
    while span > 1:
        colours = colour_columns(_matrix(rows, ranges, (height, -(-width // span))))
        count = int(colours.max()) + 1
        if count > most_colours or 48 * len(rows) > memory_limit:
            raise Unsuited
        range_of = _matrix(rows, colours[ranges], (height, max(1, count))).astype(np.int64)
        range_of.data = ranges[np.lexsort((colours[ranges], rows))] + 1
        whole, part = np.divmod(np.arange(width), span)
        span //= _PARTS
        labels = np.where(colours[whole] < 0, -1, colours[whole] * _PARTS + part // span)
        label, rows = _reached(transposed, labels, count * _PARTS, memory_limit)
        parent = np.asarray(range_of[rows, label // _PARTS]).ravel() - 1 if len(rows) else rows
        ranges = parent * _PARTS + label % _PARTS
        is_real = (parent >= 0) & (ranges * span < width)  # An infinite derivative makes a NaN of every seed.
        wide = _too_wide(np.bincount(rows[is_real], minlength=height), _MOST_APART - len(apart))
        apart, kept = np.concatenate([apart, wide]), is_real & ~np.isin(rows, wide)
        rows, ranges = rows[kept], ranges[kept]
    number, columns = _reached(graph, _numbered(apart, height), len(apart), memory_limit)
    return _matrix(np.concatenate([rows, apart[number]]), np.concatenate([ranges, columns]), graph.shape), apart


def _too_wide(widths: np.ndarray, most: int) -> np.ndarray:
    """The rows whose removal saves far more colours than it costs passes."""
    widest = np.argsort(-widths, kind="stable")[: most + 1]
    return widest[: np.argmin(widths[widest] + np.arange(len(widest)) + _PARTS * (np.arange(len(widest)) > 0))]


class Coloured:
    """The plan for graphs of one pattern."""

    def __init__(self, matrix: Any, device: torch.device, memory_limit: int, apart: np.ndarray | None = None) -> None:
        """`matrix` is the pattern in CSR form. The rows `apart`, by default the widest, get a backward pass each."""
        apart = _too_wide(np.diff(matrix.indptr), _MOST_APART) if apart is None else apart
        self.matrix, self.colouring, self.memory_limit = matrix, ColouredPattern(matrix, device, apart), memory_limit
        self.pattern, self.passes = self.colouring.compressed.pattern, self.colouring.count + len(apart)
        self.numbers = torch.as_tensor(_numbered(apart, matrix.shape[0]), device=device)

    @classmethod
    def detected(cls, graph: Graph, most_colours: int, memory_limit: int, before: "Coloured | None") -> "Coloured":
        """A pattern that is mostly the one `before` is joined to it, so that branches which come and go stay in."""
        matrix, apart = detect(graph, most_colours, memory_limit)
        if before is not None and (joined := before.matrix + matrix).nnz < 1.5 * matrix.nnz:
            matrix, apart = joined, np.union1d(apart, before.colouring.apart)
        if (plan := cls(matrix, graph.residuals.device, memory_limit, apart)).passes > most_colours:
            raise Unsuited
        return plan

    def values(self, graph: Graph) -> list[Tensor]:
        colouring, nothing = self.colouring, graph.residuals.detach()[:0]
        products = _passes(transpose(graph), colouring.colours, colouring.count, 1, self.memory_limit)
        rows = _passes(graph, self.numbers, len(colouring.apart), 1, self.memory_limit)
        found = torch.cat([nothing, *(each.reshape(-1) for each in (*products, *rows))])
        return colouring.compressed.values(found.take(colouring.places))
