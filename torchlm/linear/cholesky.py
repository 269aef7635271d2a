"""Damped solves by Cholesky: of JᵀJ."""

import math

import torch
from torch import Tensor

from torchlm.linear.system import LeastSquaresSolver

_SMALL = 64  # Above this size `cholesky_solve`, which copies the factor, is slower than two triangular solves.


class Factor:
    """The Cholesky factor of a symmetric matrix, given by its lower triangle, plus a diagonal.

    The rounding errors of Cholesky do not change when rows and columns are rescaled, so the matrix is factored as it
    stands and only the pivots are compared with their diagonal entries.
    """

    def __init__(self, matrix: Tensor, shift: Tensor | float, coupled: Tensor | None = None) -> None:
        shifted = matrix.clone() if coupled is None else torch.where(coupled[:, None] & coupled, matrix, 0)
        diagonal = shifted.diagonal()
        diagonal += shift
        diagonal.masked_fill_(diagonal.logical_not(), 1)  # An unused parameter; its gradient is zero too.
        sizes, info = diagonal.clone(), matrix.new_empty((), dtype=torch.int32)
        self.upper = shifted.T  # The transpose is in LAPACK's order, so it can be factored in place.
        torch.linalg.cholesky_ex(self.upper, upper=True, out=(self.upper, info))
        diagonal.masked_fill_(info.bool(), math.nan)  # So that no solve with a failed factor passes for a step.
        self.pivot = (diagonal * diagonal).div_(sizes).amin()

    def solve(self, right: Tensor) -> Tensor:
        if right.shape[0] <= _SMALL:
            return torch.cholesky_solve(right.unsqueeze(1), self.upper, upper=True).squeeze(1)
        half = torch.linalg.solve_triangular(self.upper.T, right[:, None], upper=False)
        return torch.linalg.solve_triangular(self.upper, half, upper=True)[:, 0]


class Cholesky(LeastSquaresSolver):
    """The normal equations. JᵀJ is formed once and serves every trial."""

    name, squares, squares_condition = "cholesky", 3, True

    factored: Factor

    def prepare(self) -> tuple[Tensor, Tensor]:
        self.gram, gradient = self.system.jacobian.normal_equations(self.system.residuals)
        return gradient, self.gram.diagonal()

    def factor(self, mu: float, scale: Tensor | None) -> Tensor:
        self.__dict__.pop("factored", None)  # Free the last factor before making the next.
        self.factored = Factor(self.gram, self.shift(mu, scale), self.coupled)
        return self.factored.pivot

    def solve(self, right: Tensor) -> Tensor:
        return self.factored.solve(self.masked(right))

    def squared_change(self, step: Tensor) -> Tensor:
        # hᵀ(JᵀJ)h cancels badly just where a network in float32 works, and there no QR takes over.
        return super().squared_change(step) if self.system.jacobian.factored else step.dot(self.gram.mv(step))
