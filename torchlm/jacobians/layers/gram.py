"""JᵀJ from layer factors, in chunks of rows.

The diagonal block of a layer is Σᵢ (gᵢgᵢᵀ) ⊗ (aᵢaᵢᵀ). Both factors are symmetric, so it has only a quarter as many
distinct entries as it has places: they are the products of the distinct pairs gⱼgₖ with the distinct pairs aₚa_q. That
is half the work of a symmetric rank-k update, and a quarter of a plain product.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate

import torch
from torch import Tensor

from torchlm.jacobians.layers.columns import Columns
from torchlm.linear.operator import add_lower_gram, mirror

_LARGE = 12  # A layer with fewer inputs or outputs gains nothing from its pairs.
_ROWS = 1024  # at a time; more fall out of the cache


def transposed_block(columns: Sequence[Columns]) -> Tensor:
    """These columns of J, as a matrix of shape (columns, rows)."""
    sizes = [each.size for each in columns]
    block = columns[0].left.new_empty(sum(sizes), len(columns[0].left))
    for each, out in zip(columns, block.split(sizes), strict=True):
        each.write_transposed(out)
    return block


def _pairs(factor: Tensor) -> Tensor:
    """The products of row j and row (j + d) mod k of a k-row matrix, for d up to k/2: each pair, in one operation."""
    count, length = factor.shape
    shape = (count // 2 + 1, count, length)
    shifted = torch.cat([factor, factor[: count // 2]]).as_strided(shape, (length, length, 1))
    return torch.mul(shifted, factor, out=factor.new_empty(shape)).view(-1, length)


@lru_cache(maxsize=32)
def _pair_index(count: int, device: torch.device) -> Tensor:
    """Where `_pairs` puts the product of rows j and k, for each (j, k) in order."""
    first = torch.arange(count, device=device)[:, None].expand(count, count)
    low, high = torch.minimum(first, first.T), torch.maximum(first, first.T)
    gap = high - low
    return torch.where(gap <= count // 2, gap * count + low, (count - gap) * count + high).reshape(-1)


def _is_large(columns: Columns) -> bool:
    left, right = columns
    return right is not None and left.shape[1] == 1 and min(left.shape[2], right.shape[2]) >= _LARGE


def gram(columns: Sequence[Columns], most_rows: int) -> Tensor:
    sums, count = _Sums(columns), len(columns[0].left)
    length = math.ceil(count / math.ceil(count / min(most_rows, _ROWS)))
    for start in range(0, count, length):
        sums.add([each.some(slice(start, start + length)) for each in columns])
    return sums.matrix()


class _Sums:
    """JᵀJ in parts: among the small parameters, of each large layer with them, and of each large layer with itself."""

    def __init__(self, columns: Sequence[Columns]) -> None:
        like, self.sizes = columns[0].left, [each.size for each in columns]
        self.spans = [slice(stop - size, stop) for size, stop in zip(self.sizes, accumulate(self.sizes), strict=True)]
        self.outputs = {index: each.left.shape[2] for index, each in enumerate(columns) if _is_large(each)}
        """Of each large layer."""
        self.small = [index for index in range(len(columns)) if index not in self.outputs]
        width = sum(self.sizes[index] for index in self.small)
        self.total = like.new_zeros(sum(self.sizes), sum(self.sizes))
        self.among_small = like.new_zeros(width, width) if self.outputs else self.total
        self.across = {index: like.new_zeros(self.sizes[index], width) for index in self.outputs}
        self.pairs: dict[int, Tensor] = {}

    def add(self, columns: Sequence[Columns]) -> None:
        small = [columns[index] for index in self.small]
        rest = transposed_block(small).T if small else self.total.new_zeros(len(columns[0].left), 0)
        add_lower_gram(self.among_small, rest)
        blocks: dict[int, Tensor] = {}
        for index in self.outputs:
            left, right = (factor[:, 0].T.contiguous() for factor in columns[index] if factor is not None)
            block = (left[:, None] * right).flatten(0, 1)
            self.across[index].addmm_(block, rest)
            for other, earlier in blocks.items():
                self.total[self.spans[index], self.spans[other]].addmm_(block, earlier.T)
            blocks[index] = block
            factors = _pairs(left), _pairs(right).T
            self.pairs[index] = self.pairs[index].addmm_(*factors) if index in self.pairs else torch.mm(*factors)

    def matrix(self) -> Tensor:
        total, spans, widths = self.total, self.spans, [self.sizes[index] for index in self.small]
        mirror(self.among_small)
        if self.outputs and self.small:
            for index, rows in zip(self.small, self.among_small.split(widths), strict=True):
                for other, piece in zip(self.small, rows.split(widths, 1), strict=True):
                    total[spans[index], spans[other]] = piece
        for index, outputs in self.outputs.items():
            own = spans[index]
            _spread(self.pairs.pop(index), outputs, total[own, own])
            for other, piece in zip(self.small, self.across[index].split(widths or 1, 1), strict=False):
                total[own, spans[other]], total[spans[other], own] = piece, piece.T
            for other in (other for other in self.outputs if other < index):
                total[spans[other], own] = total[own, spans[other]].T
        return total


def _spread(pairs: Tensor, outputs: int, block: Tensor) -> None:
    """Fill a layer's own block from the products of its pairs."""
    inputs = len(block) // outputs
    tiles = pairs.index_select(1, _pair_index(inputs, pairs.device)).view(-1, inputs, inputs)
    for rows, wanted in zip(block.split(inputs), _pair_index(outputs, pairs.device).split(outputs), strict=True):
        rows.unflatten(1, (outputs, inputs)).copy_(tiles.index_select(0, wanted).transpose(0, 1))
