"""Gaussian priors, of which weight decay is one."""

from typing import NamedTuple

from torch import Tensor


class Prior(NamedTuple):
    """Adds ½ Σ λⱼ (θⱼ − cⱼ)² to the cost. The parameters are on axis 0."""

    precision: Tensor
    """λ = 1/sd², and 0 for a parameter that has no prior."""
    mean: Tensor | float = 0.0

    def gradient(self, x: Tensor) -> Tensor:
        return self.precision * (x - self.mean)

    def cost(self, x: Tensor) -> Tensor:
        return 0.5 * (self.gradient(x) * (x - self.mean)).sum(0)

    @property
    def observations(self) -> Tensor:
        """Each prior counts as one more observation."""
        return self.precision.sign().sum(0)
