"""Cholesky factorizations of a sparse matrix: dense, banded or by blocks, whichever the pattern makes quickest.

A `Factorization` follows from the pattern alone. It says where the entries of the lower triangle are stored, which is
where their factor will be, and it makes a `Factors` of each set of values.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.linear.sparse.cholesky import factor_kernel, factor_pattern, lanes_for, solve_kernel
from torchlm.linear.sparse.ordering import (
    distinct_positions,
    minimum_degree,
    narrow_band,
    node_graph,
    nodes_of,
    supernodes,
)
from torchlm.linear.sparse.pattern import ranks_within
from torchlm.linear.sparse.selected import selected_inverse

# What an operation, and an entry of the factor, cost beside an operation of a dense factorization.
_BANDED, _SPARSE, _ENTRY = 1.5, 1.3, 60
_PRODUCT = 40  # Finding the blocks of one product costs so many operations.
_ORDERING = 3000  # So many, for each entry of the graph, when spread over ten factorizations.
_LEAST_WIDTH = 4  # Narrower nodes are merged, to fill a vector.
_INDICES = 48  # bytes for each block


class Factors(NamedTuple):
    pivots: Tensor
    """Squared, in the order of the columns. Some are NaN or not positive if it failed."""
    solve: Callable[[Tensor], Tensor]
    """For a matrix of right-hand sides."""
    inverse: Callable[[np.ndarray, np.ndarray], Tensor]
    """The inverse at some rows and columns, at which the matrix has entries."""


class Factorization(ABC):
    length: int
    """How many numbers it stores."""
    need: float
    """Bytes."""
    work: float
    """The time, in operations of a dense factorization."""

    @abstractmethod
    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(U, f, f) from two tables (U, f): where each entry or its transpose is stored. Padding goes to `length`."""

    @abstractmethod
    def factor(self, entries: Tensor) -> Factors:
        """It may overwrite the entries."""


def _by_rows(rows: np.ndarray, columns: np.ndarray, stride: int, length: int) -> np.ndarray:
    places = np.maximum(rows[:, :, None], columns[:, None])
    places *= stride
    places += np.minimum(rows[:, :, None], columns[:, None])
    return np.minimum(places, length, out=places)


class Full(Factorization):
    """Dense, on the device of the entries."""

    def __init__(self, size: int) -> None:
        self.size, self.length, self.need, self.work = size, size**2, 24 * size**2, size**3 / 3

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return _by_rows(rows, columns, self.size, self.length)

    def factor(self, entries: Tensor) -> Factors:
        upper, info = torch.linalg.cholesky_ex(entries.view(self.size, self.size).T, upper=True)
        pivots = upper.diagonal().masked_fill_(info != 0, math.nan).square()

        def solve(right: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(upper.T, right, upper=False)
            return torch.linalg.solve_triangular(upper, half, upper=True)

        def inverse(rows: np.ndarray, columns: np.ndarray) -> Tensor:
            whole = solve(torch.eye(self.size, dtype=upper.dtype, device=upper.device))
            return whole.take(torch.as_tensor(rows * self.size + columns, device=upper.device))

        return Factors(pivots, solve, inverse)


class _Permuted(Factorization):
    """On the host, with rows and columns in an order that keeps the factor small."""

    position: np.ndarray
    """That of each column."""
    size: int
    """With any padding."""

    @abstractmethod
    def _factor(self, entries: np.ndarray) -> np.ndarray:
        """In place. Returns the diagonal of L, with NaN if it failed."""

    @abstractmethod
    def _solve(self, factor: np.ndarray, rights: np.ndarray) -> np.ndarray:
        """For each row, which it may overwrite."""

    @abstractmethod
    def _lower(self, factor: np.ndarray) -> Any:
        """L in CSC form."""

    def factor(self, entries: Tensor) -> Factors:
        factor, like = entries.cpu().double().numpy(), entries.new_empty(0)
        diagonal = self._factor(factor)[self.position]

        def solve(right: Tensor) -> Tensor:
            rights = np.zeros((right.shape[1], self.size))
            rights[:, self.position] = right.T.cpu().numpy()
            return torch.as_tensor(self._solve(factor, rights).T[self.position]).to(right)

        def inverse(rows: np.ndarray, columns: np.ndarray) -> Tensor:
            if not (diagonal > 0).all():
                return like.new_full(rows.shape, math.nan)
            rows, columns = self.position[rows], self.position[columns]
            found = selected_inverse(self._lower(factor), np.maximum(rows, columns), np.minimum(rows, columns))
            return torch.as_tensor(found).to(like)

        return Factors(torch.as_tensor(diagonal).to(like).square(), solve, inverse)


class Banded(_Permuted):
    """By LAPACK."""

    def __init__(self, position: np.ndarray, height: int) -> None:
        self.position, self.size, self.height = position, len(position), height
        self.length = self.size * height
        self.need, self.work = 8 * self.length, self.length * (_BANDED * height + _ENTRY)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        position = np.append(self.position, self.length)
        rows, columns = position[rows][:, :, None], position[columns][:, None]
        return np.minimum(np.minimum(rows, columns) * (self.height - 1) + np.maximum(rows, columns), self.length)

    def _band(self, entries: np.ndarray) -> np.ndarray:
        return entries.reshape(self.size, self.height).T

    def _factor(self, entries: np.ndarray) -> np.ndarray:
        from scipy.linalg.lapack import dpbtrf

        if dpbtrf(self._band(entries), lower=1, overwrite_ab=1)[1]:
            entries.fill(math.nan)
        return entries[:: self.height]

    def _solve(self, factor: np.ndarray, rights: np.ndarray) -> np.ndarray:
        from scipy.linalg.lapack import dpbtrs

        return dpbtrs(self._band(factor), rights.T, lower=1, overwrite_b=1)[0].T

    def _lower(self, factor: np.ndarray) -> Any:
        from scipy.sparse import dia_matrix

        return dia_matrix((self._band(factor), -np.arange(self.height)), (self.size, self.size)).tocsc()


class Blocked(_Permuted):
    """By the kernels of `cholesky`. Every node is padded to the size of the largest, with ones on the diagonal."""

    def __init__(self, nodes: np.ndarray, row_starts: np.ndarray, columns: np.ndarray) -> None:
        """`nodes` has that of each column, numbered in the order of elimination. The others are L's pattern by rows."""
        from scipy.sparse import csr_matrix

        count, within = len(row_starts) - 1, ranks_within(nodes)
        self.count, self.width = count, int(within.max()) + 1
        self.lanes = lanes_for(self.width)
        self.position, self.size, self.area = nodes * self.lanes + within, count * self.lanes, self.width * self.lanes
        by_columns = csr_matrix((np.arange(len(columns)), columns, row_starts), (count, count)).tocsc()
        self.starts, self.rows = by_columns.indptr.astype(np.int64), by_columns.indices.astype(np.int64)
        slots, is_left = np.empty(len(columns), np.int64), np.ones(len(columns), bool)
        slots[by_columns.data], is_left[by_columns.data[self.starts[:-1]]] = np.arange(len(columns)), False
        self.updates = row_starts - np.arange(count + 1), slots[is_left], self.starts[1:][columns[is_left]]
        heights = np.diff(self.starts)
        self.keys = np.repeat(np.arange(count), heights) * (count + 1) + self.rows
        self.length = len(columns) * self.area
        self.need = 8 * self.length + _INDICES * len(columns)
        products = float(heights @ (heights - 1.0)) / 2
        self.work = products * (2 * _SPARSE * self.width * self.area + _PRODUCT) + _ENTRY * self.length
        lane = np.arange(self.lanes)
        self.diagonal = (self.starts[:-1, None] * self.area + lane % self.width * (self.lanes + 1)).ravel()
        self.padding = np.delete(
            self.diagonal, np.append(self.position, np.flatnonzero(np.tile(lane >= self.width, count)))
        )

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        position = np.append(self.position, self.size)
        nodes, lanes = np.divmod(position, self.lanes)
        (a, of_row), (b, of_column) = distinct_positions(nodes[rows]), distinct_positions(nodes[columns])
        low, high = np.minimum(a[:, :, None], b[:, None]), np.maximum(a[:, :, None], b[:, None])
        slots = np.where(high < self.count, np.searchsorted(self.keys, low * (self.count + 1) + high), len(self.keys))
        places = (slots * self.area).reshape(len(rows), a.shape[1] * b.shape[1])
        places = places.take(of_row[:, None] * b.shape[1] + of_column, 1)
        r, c = lanes.astype(np.uint8)[rows][:, :, None], lanes.astype(np.uint8)[columns][:, None]
        is_below = position[rows][:, :, None] >= position[columns][:, None]
        places += np.where(is_below, c * self.lanes + r, r * self.lanes + c)
        return np.minimum(places, self.length, out=places)

    def _factor(self, entries: np.ndarray) -> np.ndarray:
        entries[self.padding] = 1
        factor_kernel(self.width)(
            self.count, self.starts, self.rows, *self.updates, np.empty_like(self.starts), entries
        )
        return entries[self.diagonal]

    def _solve(self, factor: np.ndarray, rights: np.ndarray) -> np.ndarray:
        for right in rights:
            solve_kernel(self.width)(self.count, self.starts, self.rows, factor, right)
        return rights

    def _lower(self, factor: np.ndarray) -> Any:
        from scipy.sparse import bsr_matrix, diags

        blocks = np.pad(factor.reshape(-1, self.width, self.lanes), ((0, 0), (0, self.lanes - self.width), (0, 0)))
        upper = bsr_matrix((blocks, self.rows, self.starts), (self.size, self.size)).tocsr()
        return (upper + diags(1.0 * (np.arange(self.size) % self.lanes >= self.width))).T


def _pattern(graph: Any, rank: np.ndarray, most: int) -> tuple[np.ndarray, ...] | None:
    """`factor_pattern` with the nodes renumbered. Several may get one number."""
    from scipy.sparse import csr_matrix

    rows, columns = np.repeat(rank, np.diff(graph.indptr)), rank[graph.indices]
    is_lower = rows >= columns
    lower = csr_matrix((graph.data[is_lower], (rows[is_lower], columns[is_lower])))
    return factor_pattern(lower.indptr, lower.indices, most)


def _blocked(graph: Any, nodes: np.ndarray, most_work: float, memory_limit: int) -> list[Blocked]:
    """Empty if it is sure to exceed the limits."""
    width = int(np.bincount(nodes).max())
    area = width * lanes_for(width)
    most = int(min(most_work / (_ENTRY * area), memory_limit / (8 * area)))
    if most_work < _ORDERING * graph.nnz or (found := _pattern(graph, rank := minimum_degree(graph), most)) is None:
        return []
    rank = supernodes(found[2], max(1, _LEAST_WIDTH // width))[rank]
    return [] if (found := _pattern(graph, rank, most)) is None else [Blocked(rank[nodes], *found[:2])]


def choose_factorization(
    tiles: Iterable[tuple[np.ndarray, np.ndarray]], blocks: np.ndarray, memory_limit: int
) -> Factorization:
    """The quickest that fits; failing that, the smallest. `blocks` has the parameter block of each column."""
    graph = node_graph(tiles, nodes := nodes_of(blocks))
    choices = [Full(len(blocks)), Banded(*narrow_band(graph, nodes))]
    least = min((each.work for each in choices if each.need <= memory_limit), default=math.inf)
    with suppress(ImportError, OSError):  # The system allows no machine code.
        choices += _blocked(graph, nodes, least, memory_limit)
    return min(choices, key=lambda each: (max(each.need, memory_limit), each.work))
