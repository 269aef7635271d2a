"""Many small linear least-squares problems at once, for the parameters that enter a model linearly.

Modified Gram-Schmidt on the columns and the target together gives a residual as accurate as QR's. Unlike a batched
LAPACK call it neither raises on a member that is NaN nor needs full rank.
"""

import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm

from torchlm.basics.tolerances import half_digits


def project(columns: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients (…, L) of columns (…, L, M) that best give a target (…, M), and target − fit.

    A column that is nearly a combination of those before it gets the coefficient 0: it could lower the cost only by
    cancelling huge terms, which the model itself would not survive.
    """
    info, count = torch.finfo(target.dtype), columns.shape[-2]
    size = columns.abs().amax(-1, keepdim=True)
    scale = torch.where(size > info.tiny**0.75, 1 / size, 0)
    rest = list((columns * scale).unbind(-2))
    least = [half_digits(info.eps) * vector_norm(column, dim=-1) for column in rest]
    rest.append(target)
    pivots, products = [], []
    for j in range(count):
        norm = vector_norm(rest[j], dim=-1)
        pivots.append(torch.where(norm > least[j], 1 / norm, 0))
        unit = rest[j] * pivots[j][..., None]
        products.append({k: vecdot(unit, rest[k]) for k in range(j + 1, count + 1)})
        for k, product in products[j].items():
            rest[k] = torch.addcmul(rest[k], unit, product[..., None], value=-1)
    solved: dict[int, Tensor] = {}
    for j in reversed(range(count)):
        solved[j] = (products[j][count] - sum(products[j][k] * value for k, value in solved.items())) * pivots[j]
    return torch.stack([solved[j] for j in range(count)], -1) * scale[..., 0], rest[count]
