"""Damped solves by QR, which needs cond(J) digits where the normal equations need cond(J)²."""

import torch
from torch import Tensor

from torchlm.linear.operator import triangle
from torchlm.linear.system import LeastSquaresSolver


class QR(LeastSquaresSolver):
    """[J r] is reduced to a triangle once. Each trial stacks √(λ + μ DᵀD) under it and reduces that.

    Without damping the triangle may be singular. Its SVD then gives the step of least norm.
    """

    name, squares = "qr", 12
    inverse: Tensor | None = None

    def prepare(self) -> tuple[Tensor, Tensor]:
        jacobian, residuals = self.system.jacobian, self.system.residuals
        self.reduced = jacobian.triangle(residuals)
        self.upper = self.reduced[:, :-1]
        return jacobian.transposed_times(residuals), self.upper.square().sum(0)

    def factor(self, mu: float, scale: Tensor | None) -> Tensor:
        count, shift = len(self.gradient), self.shift(mu, scale)
        root = shift.sqrt()
        stacked = torch.cat([self.reduced, root.new_zeros(count, count + 1)])
        stacked[-count:].diagonal().copy_(root)
        if self.system.prior_gradient is not None:
            stacked[-count:, -1] = self.masked(torch.where(root > 0, self.system.prior_gradient / root, 0))
        if self.coupled is not None:
            stacked[:-count, :-1] *= self.coupled
        if not mu:
            return self._factor_undamped(stacked)
        reduced = triangle(stacked)
        self.inverse, self.damped, self.projected = None, reduced[:count, :-1], reduced[:count, -1:]
        return (self.damped.diagonal().square() / (self.diagonal + shift)).amin()

    def _factor_undamped(self, stacked: Tensor) -> Tensor:
        """Rank is judged on unit columns, so that units cannot change it; the norm is that of the parameters."""
        matrix = stacked[:, :-1].nan_to_num(0, 0, 0)
        norms = torch.linalg.vector_norm(matrix, dim=0)
        norms.masked_fill_(norms == 0, 1)
        left, values, right = torch.linalg.svd(matrix / norms, full_matrices=False)
        kept = values > values[0] * torch.finfo(values.dtype).eps * 4 * len(values)
        directions = right.T / norms[:, None]
        null = torch.linalg.qr(directions.flip(1)).Q * ~kept.flip(0)
        inverse = directions * torch.where(kept, 1 / values, 0)
        self.inverse = inverse - null @ (null.T @ inverse)
        self.projected = left.T @ stacked[:, -1:]
        return values[-1].square()

    def is_sound(self, pivot: float, mu: float, eps: float) -> bool:
        return pivot > 0 or not mu

    def step(self) -> Tensor:
        if self.inverse is not None:
            return self.masked(-(self.inverse @ self.projected)[:, 0])
        return self.masked(-torch.linalg.solve_triangular(self.damped, self.projected, upper=True)[:, 0])

    def solve(self, right: Tensor) -> Tensor:
        return self.solve_many(right[:, None])[:, 0]

    def solve_many(self, right: Tensor) -> Tensor:
        if self.inverse is not None:
            return self.masked(self.inverse @ (self.inverse.T @ self.masked(right)))
        return torch.cholesky_solve(self.masked(right), self.damped, upper=True)

    def squared_change(self, step: Tensor) -> Tensor:
        change = self.upper @ step
        return change @ change
