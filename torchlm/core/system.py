"""The linear problem of one iteration, and what every solver of it answers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlm.core.jacobian import Jacobian
from torchlm.core.ranks import Alone


@dataclass
class System:
    """Minimize ‖J h + r‖² + Σ λⱼ (θⱼ − cⱼ + hⱼ)² + μ‖Dh‖² over h."""

    jacobian: Jacobian
    residuals: Tensor
    stiffness: Tensor | None
    """λ, if there is a penalty."""
    pull: Tensor | None
    """λ (θ − c), the penalty's gradient."""
    ranks: Alone


class Solver(ABC):
    """Solves (A + μ DᵀD) h = −g, where A is JᵀJ + diag(λ) or a Hessian. What does not depend on μ is done once."""

    name: str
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

    @abstractmethod
    def curvature(self, step: Tensor) -> Tensor:
        """hᵀ A h."""

    def step(self) -> Tensor:
        return -self.solve(self.gradient)

    def is_sound(self, pivot: float, mu: float, eps: float) -> bool:
        """Whether the factorization can be used. Without damping, a pivot of the size of rounding means singular."""
        return pivot > (0 if mu else 100 * eps)

    def masked(self, vector: Tensor) -> Tensor:
        return vector if self.coupled is None else torch.where(self.coupled, vector, 0)


class LeastSquaresSolver(Solver):
    """A solver whose A comes from a Jacobian."""

    def __init__(self, system: System, gradient: Tensor, diagonal: Tensor) -> None:
        self.system = system
        self.gradient = gradient if system.pull is None else gradient + system.pull
        self.diagonal = diagonal if system.stiffness is None else diagonal + system.stiffness

    def shift(self, mu: float, scale: Tensor | None) -> Tensor:
        """λ + μ DᵀD."""
        largest = torch.finfo(self.gradient.dtype).max / 4
        mu = min(mu, largest)
        damping = torch.full_like(self.gradient, mu) if scale is None else mu * scale
        if mu > 1:
            damping.clamp_(max=largest)
        return damping if self.system.stiffness is None else damping + self.system.stiffness

    def solve_residuals(self, residuals: Tensor) -> Tensor:
        """(A + μ DᵀD)⁻¹ Jᵀ residuals."""
        return self.solve(self.system.jacobian.transposed_times(residuals))

    def curvature(self, step: Tensor) -> Tensor:
        squared = self.squared_change(step)
        return squared if self.system.stiffness is None else squared + step @ (self.system.stiffness * step)

    def squared_change(self, step: Tensor) -> Tensor:
        """‖Jh‖²."""
        change = self.system.jacobian.times(step)
        return self.system.ranks.sum(change @ change)
