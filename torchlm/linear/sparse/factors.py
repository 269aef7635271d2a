"""Cholesky factorizations of a sparse matrix, by LAPACK or SuperLU, whichever the pattern makes quickest.

A matrix is given by the entries of its lower triangle, whose keys are row × size + column. A `Factorization` follows
from the keys alone, and makes a `Factors` of each set of values.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.linear.sparse.ordering import PIVOT_ON_DIAGONAL, minimum_degree, narrow_band
from torchlm.linear.sparse.selected import selected_inverse

# What an operation, and an entry of the factor, cost beside an operation of a dense factorization.
_BANDED, _BANDED_ENTRY = 1.5, 60
_SPARSE, _SPARSE_ENTRY = 10, 1500


class Factors(NamedTuple):
    pivots: Tensor
    """Squared, in the order of the columns. Some are NaN or not positive if it failed."""
    solve: Callable[[Tensor], Tensor]
    """For a matrix of right-hand sides."""
    inverse: Callable[[], Tensor]
    """The inverse, at the entries that the matrix has."""


def _failed(entries: Tensor, size: int) -> Factors:
    return Factors(entries.new_full((size,), math.nan), lambda right: right * math.nan, lambda: entries * math.nan)


class Factorization(ABC):
    need: float
    """Bytes."""
    work: float
    """The time, in operations of a dense factorization."""

    @abstractmethod
    def factor(self, entries: Tensor) -> Factors: ...


class Full(Factorization):
    """Dense, on the device of the entries."""

    def __init__(self, size: int, keys: Tensor | None = None) -> None:
        """Without `keys` the entries are the whole square."""
        self.size, self.keys, self.need, self.work = size, keys, 16 * size**2, size**3 / 3

    def factor(self, entries: Tensor) -> Factors:
        keys = None if self.keys is None else self.keys.to(entries.device)
        square = entries if keys is None else entries.new_zeros(self.size**2).index_put_((keys,), entries)
        upper, info = torch.linalg.cholesky_ex(square.view(self.size, self.size).T, upper=True)
        pivots = upper.diagonal().masked_fill_(info != 0, math.nan).square()

        def solve(right: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(upper.T, right, upper=False)
            return torch.linalg.solve_triangular(upper, half, upper=True)

        def inverse() -> Tensor:
            whole = solve(torch.eye(self.size, dtype=upper.dtype, device=upper.device)).reshape(-1)
            return whole if keys is None else whole[keys]

        return Factors(pivots, solve, inverse)


class _Permuted(Factorization):
    """On the host, with rows and columns in an order that keeps the factor small."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, order: np.ndarray) -> None:
        self.order, self.position, self.size = order, np.argsort(order), len(order)
        rows, columns = self.position[rows], self.position[columns]
        self.rows, self.columns = np.maximum(rows, columns), np.minimum(rows, columns)

    @abstractmethod
    def _factor(self, entries: np.ndarray) -> tuple[np.ndarray, Callable[[Any], Any], Callable[[], Any]] | None:
        """The squared pivots, a solver, and a function that returns L in CSC form."""

    def factor(self, entries: Tensor) -> Factors:
        values = entries.cpu().double().numpy()
        if not np.isfinite(values).all() or (found := self._factor(values)) is None:
            return _failed(entries, self.size)
        pivots, solver, lower = found

        def solve(right: Tensor) -> Tensor:
            return torch.as_tensor(solver(right.cpu().double().numpy()[self.order])[self.position]).to(right)

        def inverse() -> Tensor:
            return torch.as_tensor(selected_inverse(lower(), self.rows, self.columns)).to(entries)

        return Factors(torch.as_tensor(pivots[self.position]).to(entries), solve, inverse)


class Banded(_Permuted):
    def __init__(self, rows: np.ndarray, columns: np.ndarray, order: np.ndarray) -> None:
        super().__init__(rows, columns, order)
        self.height = int((self.rows - self.columns).max()) + 1
        self.places = self.columns * self.height + (self.rows - self.columns)
        self.need = 8 * self.size * self.height
        self.work = self.size * self.height * (_BANDED * self.height + _BANDED_ENTRY)

    def _factor(self, entries: np.ndarray) -> tuple[np.ndarray, Callable[[Any], Any], Callable[[], Any]] | None:
        from scipy.linalg.lapack import dpbtrf, dpbtrs
        from scipy.sparse import dia_matrix

        band = np.zeros(self.size * self.height)
        band[self.places] = entries
        band, info = dpbtrf(band.reshape(self.size, self.height).T, lower=1, overwrite_ab=1)
        if info:
            return None
        return (
            band[0] ** 2,
            lambda right: dpbtrs(band, right, lower=1)[0],
            lambda: dia_matrix((band, -np.arange(self.height)), (self.size, self.size)).tocsc(),
        )


class Supernodal(_Permuted):
    """SuperLU with its pivots on the diagonal, which makes U = DLᵀ."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, order: np.ndarray, fill: float, work: float) -> None:
        super().__init__(rows, columns, order)
        self.need, self.work = 60 * fill, _SPARSE * work + _SPARSE_ENTRY * fill
        self.layout: Any = None

    def _lay_out(self) -> Any:
        """Both triangles in CSC form, with the number of each entry for its value."""
        from scipy.sparse import csc_matrix

        numbers, below = np.arange(len(self.rows)), self.rows > self.columns
        places = np.concatenate([self.rows, self.columns[below]]), np.concatenate([self.columns, self.rows[below]])
        return csc_matrix((np.concatenate([numbers, numbers[below]]), places), (self.size, self.size))

    def _factor(self, entries: np.ndarray) -> tuple[np.ndarray, Callable[[Any], Any], Callable[[], Any]] | None:
        from scipy.sparse import csc_matrix, diags
        from scipy.sparse.linalg import splu

        layout = self.layout = self._lay_out() if self.layout is None else self.layout
        matrix = csc_matrix((entries[layout.data], layout.indices, layout.indptr), layout.shape)
        try:
            factors = splu(matrix, "NATURAL", **PIVOT_ON_DIAGONAL)
        except RuntimeError:  # A column of zeros.
            return None
        pivots, natural = factors.U.diagonal(), np.arange(self.size)
        if not ((pivots > 0) & (factors.perm_r == natural) & (factors.perm_c == natural)).all():
            return None
        return pivots, factors.solve, lambda: (factors.L @ diags(np.sqrt(pivots))).tocsc()


def choose_factorization(keys: np.ndarray, blocks: np.ndarray, memory_limit: int) -> Factorization:
    """The quickest that fits; failing that, the smallest. `blocks` has the parameter block of each column."""
    size = len(blocks)
    rows, columns = np.divmod(keys, size)
    blocks = np.where(blocks < 0, blocks.max() + 1 + np.arange(size), blocks)
    blocks = np.unique(blocks, return_inverse=True)[1]
    choices = [Full(size, torch.as_tensor(keys)), Banded(rows, columns, narrow_band(rows, columns, blocks))]
    least = min((each.work for each in choices if each.need <= memory_limit), default=math.inf)
    most_fill = min(least / _SPARSE_ENTRY, memory_limit / 60)
    if most_fill > len(keys) and (found := minimum_degree(rows, columns, blocks, most_fill)) is not None:
        choices.append(Supernodal(rows, columns, *found))
    return min(choices, key=lambda each: (max(each.need, memory_limit), each.work))
