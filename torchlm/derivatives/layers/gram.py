"""JᵀJ from layer factors, in chunks of rows.

The diagonal block of a layer is Σᵢ (gᵢgᵢᵀ) ⊗ (aᵢaᵢᵀ). Both factors are symmetric, so it has only a quarter as many
distinct entries as it has places: they are the products of the distinct pairs gⱼgₖ with the distinct pairs aₚa_q. That
is half the work of a symmetric rank-k update, and a quarter of a plain product.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate

import torch
from torch import Tensor

from torchlm.core.jacobian import add_lower_gram, mirror
from torchlm.derivatives.layers.columns import Columns

_LARGE = 12  # A layer with fewer inputs or outputs gains nothing from its pairs.
_ROWS = 1024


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
    like, length = columns[0].left, min(most_rows, _ROWS)
    stops = list(accumulate(each.size for each in columns))
    spans = [slice(stop - each.size, stop) for each, stop in zip(columns, stops, strict=True)]
    large = [index for index, each in enumerate(columns) if _is_large(each)]
    small = [index for index in range(len(columns)) if index not in large]
    small_size = sum(columns[index].size for index in small)
    total = like.new_zeros(stops[-1], stops[-1])
    among_small = like.new_zeros(small_size, small_size) if large else total
    across = {index: like.new_zeros(columns[index].size, small_size) for index in large}
    pairs: dict[int, Tensor] = {}

    for start in range(0, len(like), length):
        some = [each.some(slice(start, start + length)) for each in columns]
        rest = transposed_block([some[index] for index in small]).T if small else like.new_zeros(len(some[0].left), 0)
        add_lower_gram(among_small, rest)
        blocks: dict[int, Tensor] = {}
        for index in large:
            left, right = (factor[:, 0].T.contiguous() for factor in some[index] if factor is not None)
            block = (left[:, None] * right).flatten(0, 1)
            across[index].addmm_(block, rest)
            for other, earlier in blocks.items():
                total[spans[index], spans[other]].addmm_(block, earlier.T)
            blocks[index] = block
            factors = _pairs(left), _pairs(right).T
            pairs[index] = pairs[index].addmm_(*factors) if start else torch.mm(*factors)

    mirror(among_small)
    if not large:
        return total
    if small:
        places = torch.cat([torch.arange(spans[k].start, spans[k].stop, device=like.device) for k in small])
        total[places[:, None], places] = among_small
    for position, index in enumerate(large):
        own, outputs = spans[index], columns[index].left.shape[2]
        inputs = columns[index].size // outputs
        spread = pairs.pop(index).index_select(1, _pair_index(inputs, like.device)).view(-1, inputs, inputs)
        for rows, wanted in zip(
            total[own, own].split(inputs), _pair_index(outputs, like.device).split(outputs), strict=True
        ):
            rows.unflatten(1, (outputs, inputs)).copy_(spread.index_select(0, wanted).transpose(0, 1))
        for other, piece in zip(small, across[index].split([columns[k].size for k in small], 1), strict=False):
            total[own, spans[other]] = piece
            total[spans[other], own] = piece.T
        for other in large[:position]:
            total[spans[other], own] = total[own, spans[other]].T
    return total
