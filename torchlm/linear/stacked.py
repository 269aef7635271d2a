"""A Jacobian as consecutive blocks of rows, which are either stored or computed again for each product."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchlm.linear.operator import Jacobian


def summed(terms: Iterator[Tensor]) -> Tensor:
    """Their sum, with one in memory at a time."""
    result = next(terms).clone()
    for term in terms:
        result += term
    return result


class Stacked(Jacobian):
    has_kernel = False

    def __init__(
        self, block: Callable[[int], Jacobian], sizes: Sequence[int], x: Tensor, memory_limit: int, is_narrow: bool
    ) -> None:
        """`block` gives one by its index, and `sizes` has their rows. If J `is_narrow`, JᵀJ is small and is kept."""
        super().__init__("", (sum(sizes), len(x)), x, memory_limit)
        self._block, self.sizes, self.is_narrow = block, list(sizes), is_narrow
        self._gram: Tensor | None = None

    def block(self, index: int) -> Jacobian:
        block = self._block(index)
        self.name = self.name or block.name
        return block

    def times(self, v: Tensor) -> Tensor:
        return torch.cat([self.block(index).times(v) for index in range(len(self.sizes))])

    def transposed_times(self, u: Tensor) -> Tensor:
        return summed(self.block(index).transposed_times(piece) for index, piece in enumerate(u.split(self.sizes)))

    def row_blocks(self) -> Iterator[Tensor]:
        for index in range(len(self.sizes)):
            yield from self.block(index).row_blocks()

    def weighted(self, weights: Tensor) -> "Stacked":
        pieces = weights.split(self.sizes)

        def block(index: int) -> Jacobian:
            return self.block(index).weighted(pieces[index])

        return Stacked(block, self.sizes, self.like, self.memory_limit, self.is_narrow)

    def diagonal(self) -> Tensor:
        if self.is_narrow:
            return self.gram().diagonal()
        return summed(self.block(index).diagonal() for index in range(len(self.sizes)))

    def gram(self) -> Tensor:
        if not self.is_narrow:
            return super().gram()
        if self._gram is None:
            self._gram = summed(self.block(index).gram() for index in range(len(self.sizes)))
        return self._gram

    def normal_equations(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        if self._gram is not None:
            return self._gram, self.transposed_times(residuals)
        pieces = residuals.split(self.sizes)
        gram, gradient = self.block(0).normal_equations(pieces[0])
        for index in range(1, len(pieces)):
            more_gram, more_gradient = self.block(index).normal_equations(pieces[index])
            gram += more_gram
            gradient += more_gradient
        self._gram = gram if self.is_narrow else None
        return gram, gradient
