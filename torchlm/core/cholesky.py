"""Damped solves by Cholesky: of JᵀJ for tall problems, and of the kernel JJᵀ for wide ones."""

import math

import torch
from torch import Tensor

from torchlm.core.system import LeastSquaresSolver, System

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
        diagonal.masked_fill_(diagonal == 0, 1)  # An unused parameter; its gradient is zero too.
        sizes, info = diagonal.clone(), matrix.new_empty((), dtype=torch.int32)
        self.upper = shifted.T  # The transpose is in LAPACK's order, so it can be factored in place.
        torch.linalg.cholesky_ex(self.upper, upper=True, out=(self.upper, info))
        diagonal.masked_fill_(info != 0, math.nan)  # So that no solve with a failed factor passes for a step.
        self.pivot = (diagonal.square() / sizes).amin()

    def solve(self, right: Tensor) -> Tensor:
        if len(right) <= _SMALL:
            return torch.cholesky_solve(right[:, None], self.upper, upper=True)[:, 0]
        half = torch.linalg.solve_triangular(self.upper.T, right[:, None], upper=False)
        return torch.linalg.solve_triangular(self.upper, half, upper=True)[:, 0]


class Cholesky(LeastSquaresSolver):
    """The normal equations. JᵀJ is formed once and serves every trial."""

    name = "cholesky"

    def __init__(self, system: System) -> None:
        self.gram, gradient = system.jacobian.normal_equations(system.residuals)
        super().__init__(system, gradient, self.gram.diagonal())
        self.factored: Factor

    def factor(self, mu: float, scale: Tensor | None) -> Tensor:
        self.__dict__.pop("factored", None)  # Free the last factor before making the next.
        self.factored = Factor(self.gram, self.shift(mu, scale), self.coupled)
        return self.factored.pivot

    def solve(self, right: Tensor) -> Tensor:
        return self.factored.solve(self.masked(right))

    def squared_change(self, step: Tensor) -> Tensor:
        # hᵀ(JᵀJ)h cancels badly just where a network in float32 works, and there no QR takes over.
        return super().squared_change(step) if self.system.jacobian.factored else step @ (self.gram @ step)


class Kernel(LeastSquaresSolver):
    """The m × m form, for m < n: h = −W Jᵀ (J W Jᵀ + μ I)⁻¹ r with W = (DᵀD)⁻¹.

    Without a penalty J W Jᵀ serves every trial. With one, W = (λ + μ DᵀD)⁻¹ and the identity has weight 1.
    """

    name = "kernel"

    def __init__(self, system: System) -> None:
        super().__init__(system, system.jacobian.transposed_times(system.residuals), system.jacobian.diagonal())
        self.kernel: Tensor | None = None

    def factor(self, mu: float, scale: Tensor | None) -> Tensor:
        self.__dict__.pop("factored", None)
        penalized = self.system.stiffness is not None
        if self.kernel is None or penalized:
            shift = self.shift(mu if penalized else 1.0, scale)
            if penalized and not mu:
                shift = torch.where(shift > 0, shift, torch.finfo(shift.dtype).eps ** 0.5 * self.diagonal.amax())
            self.kernel = None
            self.weights = self.masked(shift.reciprocal_())
            self.kernel = self.system.jacobian.kernel(self.weights, uniform=scale is None and self.coupled is None)
        self.ridge = 1.0 if penalized else min(mu, torch.finfo(self.kernel.dtype).max)
        self.factored = Factor(self.kernel, self.ridge)
        return self.factored.pivot

    def solve_residuals(self, residuals: Tensor) -> Tensor:
        return self.system.jacobian.transposed_times(self.factored.solve(residuals)).mul_(self.weights)

    def step(self) -> Tensor:
        if self.system.pull is None:
            return self.solve_residuals(self.system.residuals).neg_()
        drift = self.weights * self.system.pull
        return -drift - self.solve_residuals(self.system.residuals - self.system.jacobian.times(drift))

    def solve(self, right: Tensor) -> Tensor:
        """Woodbury's identity. It cancels when μ is small, which is why `step` does not go through it."""
        plain = self.weights * right
        return (plain - self.solve_residuals(self.system.jacobian.times(plain))) / self.ridge
