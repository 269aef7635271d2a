"""Sums of products of many small matrices, which is nearly all the arithmetic of the sparse solvers."""

import torch
from torch import Tensor

from torchlm.linear.sparse.compiled import try_compiled

_AT_ONCE = 2**17  # numbers; what stays in the cache


def add_products(
    total: Tensor,
    left: Tensor,
    right: Tensor,
    totals: Tensor | None = None,
    lefts: Tensor | None = None,
    rights: Tensor | None = None,
) -> Tensor:
    """total[totals[i]] += left[lefts[i]]ᵀ right[rights[i]] for every i. An index that is left out is i itself."""
    count = len(left if lefts is None else lefts)
    (depth, height), width = left.shape[1:], right.shape[2]
    if not count * depth * height * width:
        return total
    if try_compiled(count, [(total, totals), (left, lefts), (right, rights)]):
        return total
    chunk = max(16, _AT_ONCE // max(height * width, depth * (height + width)))
    for start in range(0, count, chunk):
        part = slice(start, start + chunk)
        a = left[part] if lefts is None else left.index_select(0, lefts[part])
        b = right[part] if rights is None else right.index_select(0, rights[part])
        if len(total) == 1:
            total[0].addmm_(a.reshape(-1, height).T, b.reshape(-1, width))
        elif totals is None:
            total[part] += a.mT @ b
        else:
            total.index_add_(0, totals[part], a.mT @ b)
    return total


def products(
    count: int,
    left: Tensor,
    right: Tensor,
    totals: Tensor | None = None,
    lefts: Tensor | None = None,
    rights: Tensor | None = None,
) -> Tensor:
    """`add_products` into so many blocks of zeros."""
    total = left.new_empty(count, left.shape[2], right.shape[2])
    is_one_each = totals is None and count == len(left if lefts is None else lefts) and total.numel() and left.numel()
    if is_one_each and try_compiled(count, [(total, None), (left, lefts), (right, rights)], adds=False):
        return total
    return add_products(total.zero_(), left, right, totals, lefts, rights)


def inverse_factors(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """L⁻¹ for the Cholesky factor L of each matrix, and the squared pivots. A failure leaves NaN or inf.

    The loop is over the few columns, with every matrix in each operation: LAPACK would take them one at a time.
    """
    size = matrices.shape[1]
    work = matrices.new_zeros(size, 2 * size, len(matrices))
    work[:, :size] = matrices.permute(1, 2, 0)
    work[:, size:].diagonal().fill_(1)
    pivots = matrices.new_empty(size, len(matrices))
    for j in range(size):  # The row operations that turn [A I] into [Lᵀ L⁻¹].
        pivots[j], active = work[j, j], slice(j + 1, size + j + 1)
        row = work[j, active].mul_(pivots[j].rsqrt())
        work[j + 1 :, active].addcmul_(row[: size - j - 1, None], row, value=-1)
    return work[:, size:].permute(2, 0, 1).contiguous(), pivots.T


def padded(vector: Tensor, value: float = 0) -> Tensor:
    """With one more entry, or row, which is where padding points."""
    return torch.cat([vector, vector.new_full((1, *vector.shape[1:]), value)])
