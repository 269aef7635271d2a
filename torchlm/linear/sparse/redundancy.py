"""Directions within one parameter block that change no residual, such as the length of a quaternion.

Damping by column norms fills them badly. Near q = (0, 0, ε, 1) a turn by δ comes from δ in z, or equally from −δ/ε in
w, whose column is ε times as long. The damped step takes half of each, and w leaves the reach of the local model. So
the step is made orthogonal to these directions, as it would be on the manifold. That leaves Jh as it was.
"""

from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchlm.linear.sparse.blocks import inverse_factors, padded, products
from torchlm.linear.system import LeastSquaresSolver

_NULL = 1e-12  # An eigenvalue of a block of JᵀJ, scaled to a unit diagonal, below which it is rounding.
_UNCHANGED = 1e-8  # Of ‖Jh‖², for a block's part of the step.


class Redundancy:
    """The redundant directions of some blocks, as an orthonormal basis for each block that has any."""

    def __init__(self, columns: Tensor, gram: Tensor, diagonal: Tensor) -> None:
        """`columns` (G, w) are padded with the number of parameters, and `gram` (G, w, w) has their blocks of JᵀJ.

        `diagonal` is that of JᵀJ with any prior, which makes a direction matter. It is 0 for a parameter that is held.
        """
        self.nulls, width = list[Tensor](), columns.shape[1]
        if width < 2 or not len(columns):
            return
        norms = padded(diagonal).to(gram.dtype).sqrt().take(columns)
        scale = torch.where(norms > 0, 1 / norms, 0)
        unit = (gram * scale[:, :, None]).mul_(scale[:, None])
        unit.diagonal(0, 1, 2).fill_(1 + _NULL)
        roots = inverse_factors(unit)[0]
        if not len(chosen := (roots.flatten(1).norm(dim=1).square() > 0.5 / _NULL).nonzero()[:, 0]):
            return
        kept = (each.index_select(0, chosen) for each in (roots, scale, columns, norms, unit))
        roots, scale, self.columns, self.norms, self.unit = kept
        self.unit.diagonal(0, 1, 2).fill_(1)
        projector = products(len(roots), roots, roots).mul_(_NULL)  # On the null space of the scaled block.
        weights = projector.diagonal(0, 1, 2)
        while len(self.nulls) < width - 1 and (is_left := weights.sum(1, keepdim=True) > 0.5).any():
            null = projector.gather(1, weights.argmax(1)[:, None, None].expand(-1, 1, width))[:, 0]
            null = normalize(_times(projector, null)) * is_left
            projector.addcmul_(null[:, :, None], null[:, None], value=-1)
            null = null * scale
            self.nulls.append(normalize(null - self._along(null), eps=torch.finfo(null.dtype).tiny))

    def _along(self, vectors: Tensor) -> Tensor:
        return sum((null * (null * vectors).sum(1, keepdim=True) for null in self.nulls), torch.zeros_like(vectors))

    def remove(self, step: Tensor) -> Tensor:
        """A direction that is very weak, and not redundant, stays if it counts for the step's change of residuals."""
        if not self.nulls:
            return step
        whole = padded(step)
        removed = self._along(given := whole.take(self.columns).to(self.unit.dtype))
        lost, kept = ((h * _times(self.unit, h)).sum(1) for h in (removed * self.norms, given * self.norms))
        moved = torch.where((lost <= _UNCHANGED * kept)[:, None], given - removed, given)
        return whole.index_put_((self.columns,), moved.to(step.dtype))[:-1]


def _times(symmetric: Tensor, vectors: Tensor) -> Tensor:
    return products(len(vectors), symmetric, vectors[:, :, None])[:, :, 0]


class BlockSolver(LeastSquaresSolver):
    """One that knows the blocks on the diagonal of JᵀJ, and so keeps its steps off their redundant directions."""

    @abstractmethod
    def diagonal_blocks(self) -> Iterable[tuple[Tensor, Tensor]]:
        """Tables of columns, each with its blocks."""

    @cached_property
    def _redundancies(self) -> list[Redundancy]:
        diagonal = self.masked(self.diagonal)
        return [Redundancy(columns, gram, diagonal) for columns, gram in self.diagonal_blocks()]

    def _least(self, step: Tensor) -> Tensor:
        for each in self._redundancies:
            step = each.remove(step)
        return step

    def step(self) -> Tensor:
        return self._least(super().step())

    def solve_residuals(self, residuals: Tensor) -> Tensor:
        return self._least(super().solve_residuals(residuals))
