"""Conjugate gradients on a block-sparse Jacobian, for when JᵀJ or its factor would be too full."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.tolerances import rounding
from torchlm.linear.cg import ConjugateGradients
from torchlm.linear.sparse.blocks import add_products, inverse_factors, products
from torchlm.linear.sparse.elimination import block_table
from torchlm.linear.sparse.matrix import BlockSparse
from torchlm.linear.sparse.pattern import Pattern, ranks_within
from torchlm.linear.sparse.redundancy import BlockSolver
from torchlm.linear.sparse.solvers import direct_solver

_PRECONDITIONED = 12  # The widest block of the preconditioner.


def _diagonal_blocks(pattern: Pattern, device: torch.device) -> list[tuple[Tensor, list[tuple[int, Tensor, Tensor]]]]:
    """For each size of block: their columns, and for each term where its groups hold them, and which."""
    used = pattern.blocks >= 0
    blocks = np.full(len(used), -1)
    parts = ranks_within(pattern.blocks[used]) // _PRECONDITIONED
    blocks[used] = np.unique(pattern.blocks[used] * (parts.max(initial=0) + 1) + parts, return_inverse=True)[1]
    sizes, found = np.bincount(blocks[used]), []
    for size in np.unique(sizes):
        numbers = np.where(used & (sizes == size)[blocks], (np.cumsum(sizes == size) - 1)[blocks], -1)
        columns, number_of, places = block_table(numbers, size), np.append(numbers, -1), []
        for term, table in enumerate(pattern.tables):
            group, position = np.nonzero(number_of[table] >= 0)
            column = table[group, position]
            order = np.lexsort((column, number_of[column], group))
            flat = (group * pattern.terms[term].depth * table.shape[1] + position)[order].reshape(-1, 1, size)
            owners = number_of[column[order][::size]]
            places.append((term, torch.as_tensor(flat, device=device), torch.as_tensor(owners, device=device)))
        found.append((torch.as_tensor(columns, device=device), places))
    return found


class BlockJacobi(BlockSolver, ConjugateGradients):
    """Conjugate gradients, preconditioned by the parameter blocks on the diagonal. It forms no more of JᵀJ."""

    step_tolerance = 1e-5

    def prepare(self) -> tuple[Tensor, Tensor]:
        jacobian = self.system.jacobian
        assert isinstance(jacobian, BlockSparse)
        self.blocks = []
        for columns, places in jacobian.pattern.analysis(_diagonal_blocks, jacobian.like.device):
            total = jacobian.like.new_zeros(*columns.shape, columns.shape[1])
            for term, flat, owners in places:
                values = jacobian.values[term]
                part = values.take(flat + values.shape[2] * torch.arange(values.shape[1], device=flat.device)[:, None])
                add_products(total, part, part, owners)
            self.blocks.append((columns, total))
        return super().prepare()

    def diagonal_blocks(self) -> list[tuple[Tensor, Tensor]]:
        return self.blocks

    def factor(self, mu: float, scale: Tensor | None) -> Tensor:
        pivot, self.inverses = super().factor(mu, scale), []
        for columns, total in self.blocks if mu else ():
            live = self.preconditioner[columns] > 0
            blocks = torch.where(live[:, :, None] & live[:, None], total, 0)
            blocks.diagonal(0, 1, 2).add_(self.added[columns].masked_fill(~live, 1))
            roots = inverse_factors(blocks)[0].mul_(live[:, None])
            inverses = products(len(roots), roots, roots)
            failed = ~inverses.isfinite().flatten(1).all(1)[:, None, None]
            self.inverses.append((columns, torch.where(failed, self.preconditioner[columns].diag_embed(), inverses)))
        return pivot

    def precondition(self, vector: Tensor) -> Tensor:
        result = super().precondition(vector)
        for columns, inverses in self.inverses:
            result[columns] = products(len(columns), inverses, vector.take(columns)[:, :, None])[:, :, 0]
        return result


class WideRows(ConjugateGradients):
    """Preconditioned by the factor of all but a few wide rows. Each of those costs about one iteration."""

    def prepare(self) -> tuple[Tensor, Tensor]:
        assert isinstance(self.system.jacobian, BlockSparse)
        narrow = self.system.jacobian.without_wide_rows()
        solver = None if narrow is None else direct_solver(narrow)
        assert narrow is not None and solver is not None
        self.inner = solver(replace(self.system, jacobian=narrow, prior_precision=None))
        return super().prepare()

    def factor(self, mu: float, scale: Tensor | None) -> Tensor:
        """The wide rows may be all that fixes a gauge, so the factor always has a little damping."""
        self.added, self.inner.coupled = self.shift(mu, scale), self.coupled
        least = rounding(torch.finfo(self.diagonal.dtype).eps) * self.diagonal
        return 1 + 0 * self.inner.factor(1.0, torch.maximum(self.added, least))

    def precondition(self, vector: Tensor) -> Tensor:
        return self.inner.solve(vector)
