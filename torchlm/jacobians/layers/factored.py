"""A Jacobian held as the factors of its layers."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchlm.jacobians.layers.columns import Columns, contract
from torchlm.jacobians.layers.gram import gram, transposed_block
from torchlm.linear.operator import Jacobian, add_lower_gram

_KERNEL_PANEL = 256


class Factored(Jacobian):
    factored = True

    def __init__(self, columns: Sequence[Columns], memory_limit: int) -> None:
        self.columns, self.sizes = columns, [each.size for each in columns]
        like = columns[0].left
        super().__init__("layers", (len(like), sum(self.sizes)), like, memory_limit)

    def _with(self, vector: Tensor) -> Iterator[tuple[Columns, Tensor]]:
        return zip(self.columns, vector.split(self.sizes), strict=True)

    @cached_property
    def _chunks(self) -> list[tuple[slice, Sequence[Columns]]]:
        """Rows in groups small enough that a temporary copy of a factor does not matter."""
        widest = max(math.prod(factor.shape[1:]) for each in self.columns for factor in each if factor is not None)
        length = self.chunk(widest)
        if length >= self.shape[0]:
            return [(slice(None), self.columns)]
        groups = (slice(start, start + length) for start in range(0, self.shape[0], length))
        return [(rows, [each.some(rows) for each in self.columns]) for rows in groups]

    def times(self, v: Tensor) -> Tensor:
        total, pieces = v.new_zeros(self.shape[0]), v.split_with_sizes(self.sizes)
        for rows, columns in self._chunks:
            part = total[rows]
            for each, piece in zip(columns, pieces, strict=True):
                each.add_times(piece, part)
        return total

    def transposed_times(self, u: Tensor) -> Tensor:
        total = None
        for rows, columns in self._chunks:
            part, weights = u.new_empty(self.shape[1]), u[rows]
            for each, out in zip(columns, part.split_with_sizes(self.sizes), strict=True):
                each.transposed_times(weights, out)
            total = part if total is None else total.add_(part)
        assert total is not None
        return total

    def diagonal(self) -> Tensor:
        total = self.like.new_zeros(self.shape[1])
        for _, columns in self._chunks:
            for each, out in zip(columns, total.split_with_sizes(self.sizes), strict=True):
                each.add_diagonal(out)
        return total

    def row_blocks(self) -> Iterator[Tensor]:
        length = self.chunk(self.shape[1])
        for start in range(0, self.shape[0], length):
            yield transposed_block([each.some(slice(start, start + length)) for each in self.columns]).T

    def weighted(self, weights: Tensor) -> "Factored":
        return Factored([each.weighted(weights) for each in self.columns], self.memory_limit)

    def gram(self) -> Tensor:
        return gram(self.columns, self.chunk(self.shape[1]))

    def rough_gram(self) -> Tensor:
        rounded = [Columns(left.float(), None if right is None else right.float()) for left, right in self.columns]
        return gram(rounded, self.chunk(self.shape[1]))

    def kernel(self, weights: Tensor, uniform: bool) -> Tensor:
        """A layer adds (GGᵀ) ∘ (AAᵀ), so its columns are never formed. Thin layers are formed, and go in together."""
        count = self.shape[0]
        total = self.like.new_zeros(count, count)
        thin: list[Tensor] = []
        waiting = list(self._with(weights))
        while waiting:
            (left, right), part = waiting.pop(0)
            depth, outputs = left.shape[1:]
            if uniform and right is not None and depth**2 * (outputs + right.shape[2] + 64) < len(part):
                right = right * part[0].sqrt()
                if waiting and waiting[0][0].is_bias_of(left):  # A bias is the weight of one more input, which is 1.
                    right = torch.cat([right, waiting.pop(0)[1][0].sqrt().expand(count, 1, 1)], 2)
                _add_lower_hadamard(total, left, right)
                continue
            inputs = len(part) // outputs
            group = self.chunk(count * inputs)
            for some, piece in zip(left.split(group, 2), part.split(group * inputs), strict=True):
                thin.append(contract(some, right) * piece.sqrt())
                if sum(block.shape[1] for block in thin) >= self.chunk(count):
                    add_lower_gram(total, torch.cat(thin, 1).T)
                    thin = []
        if thin:
            add_lower_gram(total, torch.cat(thin, 1).T)
        return total


def _add_lower_hadamard(total: Tensor, left: Tensor, right: Tensor) -> None:
    depth = left.shape[1]
    panel = max(1, max(_KERNEL_PANEL, len(total) // 16) // depth)
    for start in range(0, len(total), panel):
        stop = start + panel
        lefts, rights = (factor[start:stop].flatten(0, 1) @ factor[:stop].flatten(0, 1).T for factor in (left, right))
        if depth == 1:
            total[start:stop, :stop].addcmul_(lefts, rights)
        else:
            total[start:stop, :stop] += lefts.mul_(rights).view(len(lefts) // depth, depth, -1, depth).sum((1, 3))
