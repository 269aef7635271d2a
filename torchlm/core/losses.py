"""Robust losses, as SciPy defines them.

With z = (r / f_scale)², a residual costs ½ f_scale² ρ(z). Weighting r and the rows of J by √ρ′(z) gives a
least-squares model with the exact gradient and a positive curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Loss(NamedTuple):
    """ρ(z) and ρ′(z), elementwise."""

    value: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]

    def costs(self, residuals: Tensor, f_scale: float) -> Tensor:
        """The cost of each residual. An infinite residual is never cheap, even where ρ is bounded."""
        costs = (0.5 * f_scale**2) * self.value((residuals / f_scale).square())
        return torch.where(residuals.abs() < torch.inf, costs, torch.nan)

    def weights(self, residuals: Tensor, f_scale: float) -> Tensor:
        """√ρ′ of each residual."""
        return self.slope((residuals / f_scale).square()).sqrt()


LOSSES: dict[str, Loss | None] = {
    "linear": None,
    "soft_l1": Loss(lambda z: 2 * z / ((1 + z).sqrt() + 1), lambda z: (1 + z).rsqrt()),
    "huber": Loss(lambda z: torch.where(z <= 1, z, 2 * z.clamp(min=1).sqrt() - 1), lambda z: z.clamp(min=1).rsqrt()),
    "cauchy": Loss(torch.log1p, lambda z: 1 / (1 + z)),
    "arctan": Loss(torch.atan, lambda z: 1 / (1 + z.square())),
}
