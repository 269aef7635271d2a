"""A Jacobian held as dense blocks."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.linear.operator import Jacobian
from torchlm.linear.sparse.blocks import padded, products
from torchlm.linear.sparse.pattern import Compressed, Pattern

_INDIRECTION = 10  # An entry of a sparse product takes as long as so many of a dense one.
_SHALLOW = 8  # rows of a group


class BlockSparse(Jacobian):
    factored = True
    compressed: Compressed | None = None
    """The CSR pattern that it was read from, if it was."""

    def __init__(
        self, name: str, pattern: Pattern, values: Sequence[Tensor], memory_limit: int, like: Tensor | None = None
    ) -> None:
        """`values` has a (G, depth, w) tensor for each term, whose padding it zeroes. With no term, give `like`."""
        super().__init__(name, pattern.shape, (values[0] if like is None else like).new_empty(0), memory_limit)
        self.pattern = pattern
        self.values = [term.tidy(each) for term, each in zip(pattern.terms, values, strict=True)]

    def solvers(self) -> tuple[str, ...]:
        return "schur", "sparse_cholesky", "cg"

    def work_per_row(self) -> float:
        return _INDIRECTION * self.pattern.entries / max(1, self.shape[0])

    def times(self, v: Tensor) -> Tensor:
        total, v = self.like.new_zeros(self.shape[0] + 1), padded(v)
        for term, values in zip(self.pattern.terms, self.values, strict=True):
            part = products(
                len(values), values.mT, v.index_select(0, term.columns.view(-1)).view(*term.columns.shape, 1)
            )[:, :, 0]
            total[term.rows] = part if isinstance(term.rows, Tensor) else part.reshape(-1)
        return total[:-1]

    def transposed_times(self, u: Tensor) -> Tensor:
        u, pairs = padded(u), zip(self.pattern.terms, self.values, strict=True)
        return self._by_column([products(len(each), term.take(u)[:, :, None], each) for term, each in pairs])

    def diagonal(self) -> Tensor:
        return self._by_column([_column_squares(values) for values in self.values])

    def _by_column(self, parts: Sequence[Tensor]) -> Tensor:
        total = self.like.new_zeros(self.shape[1] + 1)
        for term, part in zip(self.pattern.terms, parts, strict=True):
            total.scatter_add_(0, term.columns.view(-1), part.reshape(-1))
        return total[:-1]

    def weighted(self, weights: Tensor) -> "BlockSparse":
        weights, pairs = padded(weights), zip(self.pattern.terms, self.values, strict=True)
        values = [each * term.take(weights)[:, :, None] for term, each in pairs]
        return BlockSparse(self.name, self.pattern, values, self.memory_limit, self.like)

    def absolute(self) -> "BlockSparse":
        """|J|, entry by entry."""
        return BlockSparse(self.name, self.pattern, [each.abs() for each in self.values], self.memory_limit, self.like)

    def without_wide_rows(self) -> "BlockSparse | None":
        """With zeros in their place. None if there are none."""
        if self.pattern.narrow is None:
            return None
        kept, pattern = self.pattern.narrow
        return BlockSparse(self.name, pattern, [self.values[i] for i in kept], self.memory_limit)

    def triplets(self) -> tuple[Tensor, Tensor, Tensor]:
        """The row, column and value of each entry."""
        nothing = self.like.new_zeros(0, dtype=torch.int64)
        parts = [(nothing, nothing, self.like)]
        for term, values in zip(self.pattern.terms, self.values, strict=True):
            rows, columns = torch.broadcast_tensors(term.row_numbers()[:, :, None], term.columns[:, None])
            real = ((rows < self.shape[0]) & (columns < self.shape[1])).reshape(-1).nonzero()[:, 0]
            rows, columns, values = (each.reshape(-1).index_select(0, real) for each in (rows, columns, values))
            parts.append((rows, columns, values))
        rows, columns, values = map(torch.cat, zip(*parts, strict=True))
        return rows, columns, values

    def sparse(self) -> Tensor:
        rows, columns, values = self.triplets()
        keys = (rows * self.shape[1] + columns).cpu().numpy()  # None occurs twice, and most are in order already.
        order = torch.as_tensor(np.argsort(keys, kind="stable"), device=rows.device)
        indices = torch.stack([rows.index_select(0, order), columns.index_select(0, order)])
        with torch.sparse.check_sparse_tensor_invariants(False):
            return torch.sparse_coo_tensor(indices, values[order], self.shape, is_coalesced=True)

    def to_scipy(self) -> Any:
        """J as a CSR matrix."""
        from scipy.sparse import csr_matrix

        rows, columns, values = (each.cpu().numpy() for each in self.triplets())
        return csr_matrix((values, (rows, columns)), self.shape)

    def row_blocks(self) -> Iterator[Tensor]:
        matrix, chunk = self.to_scipy(), self.chunk(self.shape[1])
        for start in range(0, max(1, self.shape[0]), chunk):
            yield torch.as_tensor(matrix[start : start + chunk].toarray(), device=self.like.device)

    def gram(self) -> Tensor:
        matrix = self.to_scipy()
        return torch.as_tensor((matrix.T @ matrix).toarray(order="C"), device=self.like.device)


def _column_squares(values: Tensor) -> Tensor:
    if not 0 < values.shape[1] <= _SHALLOW:
        return values.square().sum(1)
    first, *others = values.unbind(1)  # With no copy of all the values.
    total = first * first
    for row in others:
        total.addcmul_(row, row)
    return total


def from_compressed(name: str, compressed: Compressed, data: Tensor, memory_limit: int) -> BlockSparse:
    """From the entries in CSR order."""
    jacobian = BlockSparse(name, compressed.pattern, compressed.values(data), memory_limit, data)
    jacobian.compressed = compressed
    return jacobian


def canonical(matrix: Any) -> Any:
    """A copy of an array or a tensor, dense or sparse, in CSR form with sorted indices and no repeats."""
    from scipy.sparse import coo_matrix, csr_matrix

    if isinstance(matrix, Tensor):
        entries = matrix.detach().cpu().to_sparse_coo().coalesce()
        matrix = coo_matrix((entries.values().numpy(), tuple(entries.indices().numpy())), entries.shape)
    matrix = csr_matrix(matrix, copy=True)
    matrix.sum_duplicates()
    return matrix


def from_scipy(
    name: str, matrix: Any, like: Tensor, memory_limit: int, previous: BlockSparse | None = None
) -> BlockSparse:
    """From any sparse matrix of SciPy's. The analysis of `previous` is kept if the pattern is the same."""
    matrix, compressed = canonical(matrix), None if previous is None else previous.compressed
    if compressed is None or not compressed.matches(matrix):
        compressed = Compressed(matrix, like.device)
    data = torch.as_tensor(np.asarray(matrix.data, np.float64)).to(like)
    return from_compressed(name, compressed, data, memory_limit)
