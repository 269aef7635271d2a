"""Where a sparse Jacobian has entries: groups of rows, each dense over a few columns."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")

_WIDE = 200


class RowGroups(NamedTuple):
    """G groups of `depth` rows, such as the two residuals of each observation. An index of −1 is padding."""

    columns: Tensor
    """(G, w): the columns that each group touches. The values of a repeated column add up."""
    depth: int = 1
    rows: Tensor | None = None
    """(G, depth). By default they are consecutive, and follow those of the term before."""


class Placed(NamedTuple):
    """A term as the pattern keeps it. Padding points one past the end, and no group has a column twice."""

    columns: Tensor
    depth: int
    rows: Tensor | slice
    first: Tensor | None
    """(G, w): for each position, the first with the same column. None if there are no repeats."""
    padding: Tensor | None
    """Broadcasts to (G, depth, w). None if there is none."""

    def row_numbers(self) -> Tensor:
        if isinstance(self.rows, Tensor):
            return self.rows
        return torch.arange(self.rows.start, self.rows.stop, device=self.columns.device).view(-1, self.depth)

    def take(self, padded: Tensor) -> Tensor:
        """(G, depth) from a vector over the rows that has a spare zero at its end."""
        return padded[self.rows].view(len(self.columns), self.depth)

    def tidy(self, values: Tensor) -> Tensor:
        if self.first is not None:
            values = torch.zeros_like(values).scatter_add_(2, self.first[:, None].expand_as(values), values)
        return values if self.padding is None else values.masked_fill_(self.padding, 0)


def labels(count: int) -> np.ndarray:
    """Random 64-bit numbers, always the same. Two sets are equal if the sums of their members' labels are."""
    return np.random.default_rng(0).integers(-(2**63), 2**63 - 1, count)


def distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One position of each distinct key, in the order of the keys, and for each position the number of its key."""
    order = np.argsort(keys)
    ordered = keys[order]
    is_new = np.ones(len(keys), bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    numbers = np.empty(len(keys), np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return order[is_new], numbers


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of a table of indices, and for each row its number among them."""
    kept, numbers = _in_order(*distinct(table @ labels(table.shape[1])))
    return table[kept], numbers


def _in_order(kept: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The result of `distinct`, numbered by position and not by key, which suits the cache."""
    is_kept = np.zeros(len(numbers), bool)
    is_kept[kept] = True
    return np.flatnonzero(is_kept), (np.cumsum(is_kept) - 1)[kept][numbers]


def ranks_within(numbers: np.ndarray) -> np.ndarray:
    """For each entry, how many earlier ones have the same number."""
    order, sizes = np.argsort(numbers, kind="stable"), np.bincount(numbers)
    ranks = np.empty(len(numbers), np.int64)
    ranks[order] = np.arange(len(numbers)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return ranks


def _place(term: RowGroups, start: int, shape: tuple[int, int]) -> Placed:
    columns, first = term.columns.masked_fill(term.columns < 0, shape[1]), None
    table = columns.cpu().numpy()
    ordered = np.sort(table, 1)
    if len(repeating := np.flatnonzero(((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] < shape[1])).any(1))):
        positions = np.arange(table.shape[1])
        order, ordered = np.argsort(table[repeating], 1, kind="stable"), ordered[repeating]
        run_starts = np.maximum.accumulate(np.where(np.diff(ordered, prepend=-1) != 0, positions, 0), 1)
        targets = np.tile(positions, (len(table), 1))
        targets[repeating[:, None], order] = np.take_along_axis(order, run_starts, 1)
        first = torch.as_tensor(targets, device=columns.device)
        columns = columns.masked_fill(torch.as_tensor(targets != positions, device=columns.device), shape[1])
    padding = (columns == shape[1])[:, None]
    rows: Tensor | slice = slice(start, start + len(columns) * term.depth)
    if term.rows is not None:
        rows, padding = term.rows.masked_fill(term.rows < 0, shape[0]), padding | (term.rows < 0)[:, :, None]
    return Placed(columns.contiguous(), term.depth, rows, first, padding if padding.any() else None)


class Pattern:
    """The structure of an m × n matrix. A row belongs to at most one group. It keeps what solvers find out about it."""

    def __init__(self, terms: Sequence[RowGroups], shape: tuple[int, int]) -> None:
        self.shape, self.terms, start = shape, list[Placed](), 0
        for term in terms:
            self.terms.append(_place(term, start, shape))
            start += len(term.columns) * term.depth
        self._analyses: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_analyses": {}}

    def analysis(self, make: Callable[..., T], *arguments: Any) -> T:
        """make(self, *arguments), computed once."""
        if (key := (make, *arguments)) not in self._analyses:
            self._analyses[key] = make(self, *arguments)
        return self._analyses[key]

    @cached_property
    def narrow(self) -> tuple[list[int], "Pattern"] | None:
        """The terms and the pattern that remain without a few rows so wide as to fill JᵀJ; None if there are none."""
        kept = [i for i, term in enumerate(self.terms) if term.columns.shape[1] <= _WIDE]
        wide = sum(len(term.columns) * term.depth for term in self.terms if term.columns.shape[1] > _WIDE)
        if not kept or not 0 < wide <= _WIDE:
            return None
        rest = Pattern([], self.shape)
        rest.terms = [self.terms[i] for i in kept]
        return kept, rest

    @cached_property
    def entries(self) -> int:
        return sum(term.columns.numel() * term.depth for term in self.terms)

    @cached_property
    def tables(self) -> list[np.ndarray]:
        """The columns of each term, on the host."""
        return [term.columns.cpu().numpy() for term in self.terms]

    @cached_property
    def blocks(self) -> np.ndarray:
        """The parameter block of each column, or −1 if no row touches it. A block's columns always occur together."""
        sums, start = np.zeros(self.shape[1] + 1, np.int64), 0
        tags = labels(sum(map(len, self.tables)))
        for table in self.tables:
            np.add.at(sums, table.ravel(), np.repeat(tags[start : (start := start + len(table))], table.shape[1]))
        blocks, used = np.full(self.shape[1], -1), np.flatnonzero(sums[:-1])
        blocks[used] = _in_order(*distinct(sums[used]))[1]
        return blocks


class Compressed:
    """The pattern of a CSR matrix with sorted indices and no repeats, and where its values go.

    Consecutive rows with the same columns are a group, and groups of about the same size are a term.
    """

    def __init__(self, matrix: Any, device: torch.device) -> None:
        self.indptr, self.indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        lengths, self.device = np.diff(self.indptr), device
        sums = np.concatenate([[0], np.cumsum(labels(matrix.shape[1])[self.indices])])
        tags = np.diff(sums[self.indptr])
        starts = np.flatnonzero(np.concatenate([[True], tags[1:] != tags[:-1]])[: len(tags)])
        depths, widths = np.diff(starts, append=len(tags)), lengths[starts]
        starts, depths, widths = (each[widths > 0] for each in (starts, depths, widths))
        kinds = np.ceil(np.log2(depths)) * 256 + np.ceil(2 * np.log2(widths))
        terms, self.sources = [], []
        for kind in np.unique(kinds):
            start, depth, width = (each[kinds == kind][:, None] for each in (starts, depths, widths))
            down, across = np.arange(depth.max()), np.arange(width.max())
            rows = np.where(down < depth, start + down, -1)
            sources = np.minimum(self.indptr[rows][:, :, None] + across, len(self.indices) - 1)
            columns = np.where(across < width, self.indices[sources[:, 0]], -1)
            terms.append(RowGroups(self._tensor(columns), len(down), self._tensor(rows)))
            self.sources.append(self._tensor(sources))
        self.pattern = Pattern(terms, matrix.shape)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.device)

    def matches(self, matrix: Any) -> bool:
        same = np.array_equal(self.indptr, matrix.indptr) and np.array_equal(self.indices, matrix.indices)
        return same and self.pattern.shape == matrix.shape

    def values(self, data: Tensor) -> list[Tensor]:
        """Those of each term, from the matrix's entries in CSR order."""
        return [data.index_select(0, each.view(-1)).view(each.shape) for each in self.sources]
