"""Cholesky for many small matrices, written out entry by entry so that each operation runs along the batch."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchlm.linear.normal import diagonal_of, triangle


class UnrolledFactor:
    """L Lᵀ = JᵀJ + diag(shift), for each fit. A failure leaves NaN in that fit alone."""

    def __init__(self, gram: Tensor, shift: Tensor | None = None, coupled: Tensor | None = None) -> None:
        """A parameter that is not `coupled` keeps only its diagonal entry, and so takes a step of its own."""
        matrix, diagonal = triangle(gram), diagonal_of(gram)
        diagonal = diagonal if shift is None else diagonal + shift
        diagonal = diagonal.masked_fill(diagonal == 0, 1)  # An unused parameter; its gradient is zero too.
        kept = None if coupled is None else coupled.to(gram.dtype).unbind()
        self.lower: list[list[Tensor]] = []
        """The rows of L, without the diagonal."""
        self.reciprocals: list[Tensor] = []
        """1/Lᵢᵢ."""
        pivots = []
        for i, (entries, entry) in enumerate(zip(matrix, diagonal.unbind(), strict=True)):
            row = self._forward(entries[:i] if kept is None else [entries[j] * (kept[i] * kept[j]) for j in range(i)])
            square = _less_products(entry, row, row)
            self.lower.append(row)
            self.reciprocals.append(square.rsqrt())
            pivots.append(square / entry)
        self.pivot = reduce(torch.minimum, pivots)
        """The least squared pivot, relative to its diagonal entry."""

    def _forward(self, right: Sequence[Tensor], first: int = 0) -> list[Tensor]:
        """L⁻¹ right, for a right side whose entries before `first` are zero and left out."""
        solved: list[Tensor] = []
        for i, entry in enumerate(right, first):
            solved.append(_less_products(entry, self.lower[i][first:], solved) * self.reciprocals[i])
        return solved

    def solve(self, right: Tensor) -> Tensor:
        half, count = self._forward(right.unbind()), len(right)
        solved: list[Tensor] = []
        for i in reversed(range(count)):
            column = [self.lower[j][i] for j in range(i + 1, count)]
            solved.insert(0, _less_products(half[i], column, solved) * self.reciprocals[i])
        return torch.stack(solved)

    def metric(self, vector: Tensor) -> Tensor:
        """vᵀ (L Lᵀ)⁻¹ v."""
        return _squared_norm(self._forward(vector.unbind()))

    def inverse_diagonal(self) -> Tensor:
        count, one, zero = len(self.lower), torch.ones_like(self.pivot), torch.zeros_like(self.pivot)
        return torch.stack([_squared_norm(self._forward([one] + [zero] * (count - 1 - j), j)) for j in range(count)])


def _less_products(total: Tensor, left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    for a, b in zip(left, right, strict=True):
        total = torch.addcmul(total, a, b, value=-1)
    return total


def _squared_norm(entries: Sequence[Tensor]) -> Tensor:
    return reduce(lambda total, entry: torch.addcmul(total, entry, entry), entries[1:], entries[0] * entries[0])
