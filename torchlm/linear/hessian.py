"""Newton's system: the exact Hessian, shifted until it is positive definite."""

import torch
from torch import Tensor

from torchlm.linear.cholesky import Factor
from torchlm.linear.system import Solver


class Hessian(Solver):
    """Solves (H + μ DᵀD) h = −g. `diagonal` holds |Hⱼⱼ|, which stands in for the squared column norms."""

    name, squares = "cholesky", 4

    def __init__(self, gradient: Tensor, matrix: Tensor) -> None:
        self.gradient, self.matrix = gradient, (matrix + matrix.T) / 2
        self.diagonal = self.matrix.diagonal().abs()

    def factor(self, mu: float, scale: Tensor | None) -> Tensor:
        shift = mu if scale is None else mu * scale
        self.factored = Factor(self.matrix, shift, self.coupled)
        return self.factored.pivot

    def solve(self, right: Tensor) -> Tensor:
        return self.factored.solve(self.masked(right))

    def curvature(self, step: Tensor) -> Tensor:
        return step @ (self.matrix @ step)


class Isotropic(Solver):
    """The Hessian taken as a multiple of the identity, from one product Hg: all that steepest descent can afford."""

    name = "none"

    def __init__(self, gradient: Tensor, product: Tensor) -> None:
        self.gradient = gradient
        self.level = ((gradient @ product) / (gradient @ gradient)).nan_to_num(0).abs()
        self.diagonal = self.level.expand_as(gradient)

    def factor(self, mu: float, scale: Tensor | None) -> Tensor:
        return torch.ones_like(self.level)

    def solve(self, right: Tensor) -> Tensor:
        return self.masked(right) / self.level

    def curvature(self, step: Tensor) -> Tensor:
        return self.level * (step @ step)
