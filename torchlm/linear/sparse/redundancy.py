"""Directions within one parameter block that change no residual, such as the length of a quaternion.

Damping by column norms fills them badly. Near q = (0, 0, ε, 1) a turn by δ comes from δ in z, or equally from −δ/ε in
w, whose column is ε times as long. The damped step takes half of each, and w leaves the reach of the local model. So
the step is made orthogonal to these directions, as it would be on the manifold. That leaves Jh as it was.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchlm.linear.sparse.blocks import inverse_factors, padded, products

_NULL = 1e-12  # An eigenvalue of a block of JᵀJ, scaled to a unit diagonal, below which it is rounding.
_UNCHANGED = 1e-12  # Of ‖Jh‖², for a block's part of the step.


def without_redundancy(step: Tensor, columns: Tensor, gram: Tensor, live: Tensor, prior: Tensor | None) -> Tensor:
    """`columns` (G, w) are padded with the length of the step, and `gram` (G, w, w) has their blocks of JᵀJ.

    Only the `live` parameters count. The precision of a `prior` makes a direction matter.
    """
    if columns.shape[1] < 2 or not len(columns):
        return step
    squares, live = gram.diagonal(0, 1, 2), padded(live, False).take(columns)
    diagonal = squares if prior is None else squares + padded(prior).take(columns)
    scale = torch.where(live, diagonal.rsqrt(), 0)
    unit = gram * scale[:, :, None] * scale[:, None]
    unit.diagonal(0, 1, 2).fill_(1 + _NULL)
    roots = inverse_factors(unit)[0]
    if not len(chosen := (roots.flatten(1).norm(dim=1).square() > 0.5 / _NULL).nonzero()[:, 0]):
        return step
    roots, columns, scale, unit = (each.index_select(0, chosen) for each in (roots, columns, scale, unit))
    projector = products(len(roots), roots, roots).mul_(_NULL)  # On the null space of the scaled block.
    whole, nulls = padded(step), list[Tensor]()
    given = whole.take(columns).to(gram.dtype)
    removed = torch.zeros_like(given)
    for _ in range(columns.shape[1] - 1):
        weights = projector.diagonal(0, 1, 2)
        if not (is_left := weights.sum(1, keepdim=True) > 0.5).any():
            break
        null = projector.gather(1, weights.argmax(1)[:, None, None].expand(-1, 1, columns.shape[1]))[:, 0]
        null = normalize(_times(projector, null)) * is_left
        projector.addcmul_(null[:, :, None], null[:, None], value=-1)
        null = null * scale
        for other in nulls:
            null -= other * (other * null).sum(1, keepdim=True)
        nulls.append(null := normalize(null, eps=torch.finfo(null.dtype).tiny))
        removed += null * (null * given).sum(1, keepdim=True)
    unit.diagonal(0, 1, 2).fill_(1)
    lost, kept = (
        (h * _times(unit, h)).sum(1) for h in (torch.where(scale > 0, h / scale, 0) for h in (removed, given))
    )
    moved = torch.where((lost <= _UNCHANGED * kept)[:, None], given - removed, given)
    return whole.index_put_((columns,), moved.to(step.dtype))[:-1]


def _times(symmetric: Tensor, vectors: Tensor) -> Tensor:
    return products(len(vectors), symmetric, vectors[:, :, None])[:, :, 0]
