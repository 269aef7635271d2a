"""The linear problem of one iteration, and what every solver of it answers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlm.basics.scalars import Scalar
from torchlm.basics.tolerances import singular_pivot
from torchlm.linear.operator import Jacobian
from torchlm.linear.ranks import Alone


def is_sound(pivot: Scalar, mu: Scalar, eps: float) -> Scalar:
    """Whether a factorization can be used. Without damping, a pivot of the size of rounding means singular."""
    return (pivot > singular_pivot(eps)) | ((mu > 0) & (pivot > 0))


@dataclass
class System:
    """Minimize ‖J h + r‖² + Σ λⱼ (θⱼ − cⱼ + hⱼ)² + μ‖Dh‖² over h."""

    jacobian: Jacobian
    residuals: Tensor
    prior_precision: Tensor | None
    """λ, if there is a prior."""
    prior_gradient: Tensor | None
    """λ (θ − c)."""
    ranks: Alone


class Solver(ABC):
    """Solves (A + μ DᵀD) h = −g, where A is JᵀJ + diag(λ) or a Hessian. What does not depend on μ is done once."""

    name: str
    squares_condition = False
    """Whether it factors JᵀJ or JJᵀ, and so may lose digits that QR would keep."""
    gradient: Tensor
    diagonal: Tensor
    """diag(A)."""
    coupled: Tensor | None = None
    """With bounds: which parameters are in the system. The others get zero."""

    @abstractmethod
    def factor(self, mu: float, scale: Tensor | None) -> Tensor:
        """Prepare for a damping μ and a diagonal DᵀD, None for the identity.

        Returns the least squared pivot, relative to its diagonal entry: a bound on 1/cond of the scaled matrix.
        """

    @abstractmethod
    def solve(self, right: Tensor) -> Tensor:
        """(A + μ DᵀD)⁻¹ right."""

    def solve_many(self, right: Tensor) -> Tensor:
        """`solve` for each column of an n × k matrix."""
        return torch.stack([self.solve(column) for column in right.unbind(1)], 1) if right.numel() else right.clone()

    @abstractmethod
    def curvature(self, step: Tensor) -> Tensor:
        """hᵀ A h."""

    def step(self) -> Tensor:
        return -self.solve(self.gradient)

    def is_sound(self, pivot: float, mu: float, eps: float) -> bool:
        return is_sound(pivot, mu, eps)

    def masked(self, vector: Tensor) -> Tensor:
        """A vector, or the columns of a matrix, with zeros for the parameters that are not coupled."""
        if self.coupled is None:
            return vector
        return torch.where(self.coupled if vector.ndim == 1 else self.coupled[:, None], vector, 0)


class LeastSquaresSolver(Solver):
    """A solver whose A comes from a Jacobian."""

    squares = 0
    """How many square matrices it holds at its peak."""

    def __init__(self, system: System) -> None:
        self.system = system
        gradient, diagonal = self.prepare()
        self.gradient = gradient if system.prior_gradient is None else gradient + system.prior_gradient
        self.diagonal = diagonal if system.prior_precision is None else diagonal + system.prior_precision

    @classmethod
    def side(cls, shape: tuple[int, int]) -> int:
        """That of its square matrices, for a Jacobian of this shape."""
        return shape[1]

    def prepare(self) -> tuple[Tensor, Tensor]:
        """Do what no damping changes. Returns Jᵀr and diag(JᵀJ)."""
        jacobian = self.system.jacobian
        return jacobian.transposed_times(self.system.residuals), jacobian.diagonal()

    def shift(self, mu: float, scale: Tensor | None) -> Tensor:
        """λ + μ DᵀD."""
        largest = torch.finfo(self.gradient.dtype).max / 4
        mu = min(mu, largest)
        damping = torch.full_like(self.gradient, mu) if scale is None else mu * scale
        if mu > 1:
            damping.clamp_(max=largest)
        return damping if self.system.prior_precision is None else damping + self.system.prior_precision

    def solve_residuals(self, residuals: Tensor) -> Tensor:
        """(A + μ DᵀD)⁻¹ Jᵀ residuals."""
        return self.solve(self.system.jacobian.transposed_times(residuals))

    def inverse_diagonal(self, columns: Tensor) -> Tensor:
        """These entries of the diagonal of (A + μ DᵀD)⁻¹."""
        count, entries = len(self.gradient), []
        for part in columns.split(self.system.jacobian.chunk(4 * count)):
            solved = self.solve_many(self.gradient.new_zeros(count, len(part)).scatter_(0, part[None], 1.0))
            entries.append(solved.gather(0, part[None])[0])
        return torch.cat(entries)

    def curvature(self, step: Tensor) -> Tensor:
        squared = self.squared_change(step)
        return squared if self.system.prior_precision is None else squared + step @ (self.system.prior_precision * step)

    def squared_change(self, step: Tensor) -> Tensor:
        """‖Jh‖²."""
        change = self.system.jacobian.times(step)
        return self.system.ranks.sum(change @ change)
