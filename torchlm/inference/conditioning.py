"""How far the solution of A x = b can move when A and b do.

With K = ‖A‖‖A⁺‖ and relative changes a of A and b of the right side, ‖Δx‖/‖x‖ is at most

    square   K/(1 − Ka) · (a + b)
    tall     K/(1 − Ka) · (a + b·‖b‖/(‖A‖‖x‖) + a·K‖r‖/(‖A‖‖x‖))      (Wedin, 1973)
    wide     K/(1 − Ka) · (a + b) + Ka
"""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.linalg import matrix_norm, vector_norm

from torchlm.basics.checks import check_number
from torchlm.basics.scalars import divide
from torchlm.basics.stored import Stored, public


@public()
@dataclass(frozen=True, eq=False)
class Conditioning(Stored):
    """The condition of a linear problem, or of a fit at its solution."""

    number: float
    """‖A‖‖A⁺‖; infinite if A lacks rank."""
    rank: int
    singular_values: Any
    """From the largest to the least."""
    norm: float = 2
    _rhs_weight: float = field(default=1.0, repr=False)
    _residual_weight: float = field(default=0.0, repr=False)
    _null_weight: float = field(default=0.0, repr=False)

    def bound(self, matrix: float = 0, rhs: float = 0) -> float:
        """The largest ‖Δx‖/‖x‖ for ‖ΔA‖ ≤ matrix·‖A‖ and ‖Δb‖ ≤ rhs·‖b‖; infinite if A could become singular."""
        a, b, number = check_number("matrix", matrix), check_number("rhs", rhs), self.number
        if self.norm != 2 and (self._residual_weight or self._null_weight or self._rhs_weight != 1):
            raise ValueError("least squares minimizes the 2-norm, so a matrix that is not square has a bound in norm=2")
        if not a and not b:
            return 0.0
        if not number * a < 1:
            return math.inf
        change = (a and a * (1 + number * self._residual_weight)) + (b and b * self._rhs_weight)
        return number / (1 - number * a) * change + number * a * self._null_weight


def rank_of(values: Tensor, shape: tuple[int, ...]) -> int:
    """How many singular values stand out from rounding."""
    return int((values > max(shape) * torch.finfo(values.dtype).eps * values[0]).sum())


def condition_of(matrix: Tensor, norm: float, right: Tensor | None = None) -> Conditioning:
    rows, columns = matrix.shape
    left, values, directions = torch.linalg.svd(matrix, full_matrices=False)
    rank = rank_of(values, matrix.shape)
    if rank < len(values):
        return Conditioning(math.inf, rank, values, norm)
    number = (values[0] / values[-1]).item()
    if norm != 2:
        number = (matrix_norm(matrix, norm) * matrix_norm(directions.mH / values @ left.mH, norm)).item()
    if rows <= columns:
        return Conditioning(number, rank, values, norm, _null_weight=float(rows < columns))
    if right is None:  # ‖r‖ ≤ ‖Ax‖ ≤ ‖A‖‖x‖
        return Conditioning(number, rank, values, norm, math.sqrt(2), 1.0)
    right = right.reshape(rows, -1)
    explained = left.mH @ right
    size = (values[0] * vector_norm(explained / values[:, None])).item()
    weights = (divide(vector_norm(part).item(), size) for part in (right, right - left @ explained))
    return Conditioning(number, rank, values, norm, *(math.inf if math.isnan(each) else each for each in weights))
