"""Robust losses, as SciPy defines them.

With z = (r / scale)², a residual costs ½ scale² ρ(z). Weighting r and the rows of J by √ρ′(z) gives a least-squares
model with the exact gradient and a positive curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Loss(NamedTuple):
    """ρ(z) and ρ′(z), elementwise."""

    value: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]
    scale: float = 1.0

    def costs(self, residuals: Tensor) -> Tensor:
        """The cost of each residual. An infinite residual is never cheap, even where ρ is bounded."""
        costs = (0.5 * self.scale**2) * self.value((residuals / self.scale).square())
        return torch.where(residuals.abs() < torch.inf, costs, torch.nan)

    def weights(self, residuals: Tensor) -> Tensor:
        """√ρ′ of each residual."""
        return self.slope((residuals / self.scale).square()).sqrt()

    def influence(self, residuals: Tensor) -> Tensor:
        """ψ = rρ′, the derivative of each residual's cost."""
        return residuals * self.slope((residuals / self.scale).square())

    def curvature(self, residuals: Tensor) -> Tensor:
        """ψ′ = ρ′ + 2zρ″."""
        leaf = residuals.detach().requires_grad_()
        with torch.enable_grad():
            return torch.autograd.grad(self.influence(leaf).sum(), leaf)[0]


LOSSES: dict[str, Loss | None] = {
    "linear": None,
    "soft_l1": Loss(lambda z: 2 * z / ((1 + z).sqrt() + 1), lambda z: (1 + z).rsqrt()),
    "huber": Loss(lambda z: torch.where(z <= 1, z, 2 * z.clamp(min=1).sqrt() - 1), lambda z: z.clamp(min=1).rsqrt()),
    "cauchy": Loss(torch.log1p, lambda z: 1 / (1 + z)),
    "arctan": Loss(torch.atan, lambda z: 1 / (1 + z.square())),
}


def misfit(residuals: Tensor, loss: Loss | None) -> Tensor:
    """The cost of the residuals along the first axis."""
    return 0.5 * (residuals * residuals).sum(0) if loss is None else loss.costs(residuals).sum(0)
