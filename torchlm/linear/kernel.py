"""Damped solves by Cholesky of the kernel JJᵀ, for wide problems."""

import torch
from torch import Tensor

from torchlm.basics.tolerances import half_digits
from torchlm.linear.cholesky import Factor
from torchlm.linear.system import LeastSquaresSolver


class Kernel(LeastSquaresSolver):
    """The m × m form, for m < n: h = −W Jᵀ (J W Jᵀ + μ I)⁻¹ r with W = (DᵀD)⁻¹.

    Without a penalty J W Jᵀ serves every trial. With one, W = (λ + μ DᵀD)⁻¹ and the identity has weight 1.
    """

    name, squares, squares_condition = "kernel", 3, True
    kernel: Tensor | None = None

    @classmethod
    def side(cls, shape: tuple[int, int]) -> int:
        return shape[0]

    def factor(self, mu: float, scale: Tensor | None) -> Tensor:
        self.__dict__.pop("factored", None)
        penalized = self.system.prior_precision is not None
        if self.kernel is None or penalized:
            shift = self.shift(mu if penalized else 1.0, scale)
            if penalized and not mu:
                shift = torch.where(shift > 0, shift, half_digits(torch.finfo(shift.dtype).eps) * self.diagonal.amax())
            self.kernel = None
            self.weights = self.masked(shift.reciprocal_())
            self.kernel = self.system.jacobian.kernel(self.weights, uniform=scale is None and self.coupled is None)
        self.ridge = 1.0 if penalized else min(mu, torch.finfo(self.kernel.dtype).max)
        self.factored = Factor(self.kernel, self.ridge)
        return self.factored.pivot

    def solve_residuals(self, residuals: Tensor) -> Tensor:
        return self.system.jacobian.transposed_times(self.factored.solve(residuals)).mul_(self.weights)

    def step(self) -> Tensor:
        if self.system.prior_gradient is None:
            return self.solve_residuals(self.system.residuals).neg_()
        drift = self.weights * self.system.prior_gradient
        return -drift - self.solve_residuals(self.system.residuals - self.system.jacobian.times(drift))

    def solve(self, right: Tensor) -> Tensor:
        """Woodbury's identity. It cancels when μ is small, which is why `step` does not go through it."""
        plain = self.weights * right
        return (plain - self.solve_residuals(self.system.jacobian.times(plain))) / self.ridge
