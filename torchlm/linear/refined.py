"""Double-precision steps from a single-precision JᵀJ.

For a large network nearly all the time goes into JᵀJ and its factor, and float32 halves that (on most GPUs it saves far
more). While μ is well above float32's rounding, that factor is so good a preconditioner that a few conjugate-gradient
iterations, on exact products with J, restore the lost digits.
"""

import math

import torch
from torch import Tensor

from torchlm.linear.cg import conjugate_gradients
from torchlm.linear.cholesky import Factor
from torchlm.linear.system import LeastSquaresSolver

_ITERATIONS = 6  # Fixed, so that the solve needs no host read.
_TOLERANCE = 1e-6


class Refined(LeastSquaresSolver):
    name, squares, squares_condition = "cholesky", 3, True

    def prepare(self) -> tuple[Tensor, Tensor]:
        self.gram = self.system.jacobian.rough_gram()
        return self.system.jacobian.transposed_times(self.system.residuals), self.gram.diagonal().double()

    def factor(self, mu: float, scale: Tensor | None) -> Tensor:
        """The step is solved for here, so that the pivot can be NaN if it has not converged."""
        self.__dict__.pop("factored", None)
        self.added = self.shift(mu, scale)
        self.factored = Factor(self.gram, self.added.float(), self.coupled)
        self.solution, error = self._refine(self.gradient)
        return torch.where(error <= _TOLERANCE, self.factored.pivot.double(), math.nan)

    def _refine(self, right: Tensor) -> tuple[Tensor, Tensor]:
        def precondition(vector: Tensor) -> Tensor:
            size = vector.abs().amax().clamp(min=torch.finfo(vector.dtype).tiny)  # Keep within float32's range.
            return self.factored.solve(self.masked(vector / size).float()) * size.expand_as(vector)

        return conjugate_gradients(self.system.jacobian, self.added, precondition, right, _ITERATIONS)

    def step(self) -> Tensor:
        return -self.solution

    def solve(self, right: Tensor) -> Tensor:
        return self._refine(right)[0]
