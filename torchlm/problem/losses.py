"""Robust losses, as SciPy defines them.

With z = (r / scale)², a residual costs ½ scale² ρ(z). Weighting r and the rows of J by √ρ′(z) gives a least-squares
model with the exact gradient and a positive curvature. With `loss_dim`, z is summed over an observation.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Loss(NamedTuple):
    """ρ(z) and ρ′(z), elementwise."""

    value: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]
    scale: float = 1.0
    shapes: tuple[tuple[int, ...], ...] = ()
    """Those of the tensors in the flat residuals, if ρ sees the squared norm along their axis `dim`."""
    dim: int = -1

    def over(self, shapes: Sequence[tuple[int, ...]], dim: int) -> "Loss":
        """The loss of whole observations. A tensor with fewer than two axes has one in each entry."""
        if not any(len(shape) > 1 for shape in shapes):
            raise ValueError(
                f"loss_dim={dim} names the axis along which one observation lies, but the residuals have shape "
                f"{', '.join(map(str, shapes))}; return them with shape (observations, components), not flattened"
            )
        for shape in shapes:
            if len(shape) > 1 and not -len(shape) <= dim < len(shape):
                raise ValueError(f"loss_dim={dim} is not an axis of the residuals of shape {shape}")
        return self._replace(shapes=tuple(shapes), dim=dim)

    def _pooled(self, values: Tensor) -> Tensor:
        """For each residual, the sum of the values of its observation."""
        if not self.shapes:
            return values
        parts = zip(values.split([math.prod(shape) for shape in self.shapes]), self.shapes, strict=True)
        return torch.cat(
            [
                part.view(shape).sum(self.dim, True).expand(shape).reshape(-1) if len(shape) > 1 else part
                for part, shape in parts
            ]
        )

    def _z(self, residuals: Tensor) -> Tensor:
        return self._pooled((residuals / self.scale).square())

    def costs(self, residuals: Tensor) -> Tensor:
        """The cost of each residual; those of an observation share it. An infinite one is never cheap."""
        costs = (0.5 * self.scale**2) * self.value(self._z(residuals))
        if self.shapes:
            costs = costs / self._pooled(torch.ones_like(costs))
        return torch.where(residuals.abs() < torch.inf, costs, torch.nan)

    def weights(self, residuals: Tensor) -> Tensor:
        """√ρ′ of each residual."""
        return self.slope(self._z(residuals)).sqrt()

    def influence(self, residuals: Tensor) -> Tensor:
        """ψ = rρ′, the derivative of each residual's cost."""
        return residuals * self.slope(self._z(residuals))

    def curvature(self, residuals: Tensor) -> Tensor:
        """∂ψ/∂r = ρ′ + 2 (r / scale)² ρ″."""
        z, is_tracked = self._z(residuals), residuals.requires_grad and torch.is_grad_enabled()
        z = z if is_tracked else z.detach().requires_grad_()
        with torch.enable_grad():
            slope = self.slope(z)
            bend = torch.autograd.grad(slope.sum(), z, create_graph=is_tracked)[0] if slope.requires_grad else 0
        return (slope if is_tracked else slope.detach()) + 2 * (residuals / self.scale).square() * bend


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
