"""Burgers' equation u_t + u u_x = ν u_xx for x in [−1, 1] and t in [0, 1], from −sin πx, with u = 0 at both ends."""

import math

import torch

from tests.support.networks import derivative, mlp


def cole_hopf(points, viscosity):
    """The exact solution. The trapezoidal rule converges geometrically on its two Gaussian integrals."""
    nodes = torch.linspace(-14, 14, 351, dtype=points.dtype, device=points.device)
    angles = math.pi * (points[:, :1] - (4 * viscosity * points[:, 1:]).sqrt() * nodes)
    weights = (-nodes * nodes - angles.cos() / (2 * math.pi * viscosity)).softmax(1)
    return -(weights * angles.sin()).sum(1)


class Burgers:
    """A tanh network whose output has the initial and boundary values built in."""

    def __init__(self, viscosity, widths, device="cpu"):
        self.viscosity, self.kind = viscosity, {"dtype": torch.float64, "device": device}
        self.model = mlp(2, *widths, 1).to(**self.kind)

    def solution(self, points):
        x, t = points.unbind(1)
        return t * (1 - x * x) * self.model(points)[:, 0] - torch.sin(math.pi * x)

    def residuals(self, points):
        slope = derivative(u := self.solution(points), points)
        return slope[:, 1] + u * slope[:, 0] - self.viscosity * derivative(slope[:, 0], points)[:, 0]

    def draw(self, count, candidates):
        """Points from so many uniform `candidates`, with a probability in proportion to |residual| + its mean."""
        x, t = torch.rand(2, candidates, **self.kind)
        points = torch.stack([2 * x - 1, t], 1)
        sizes = torch.cat([self.residuals(part.requires_grad_()).detach().abs() for part in points.split(count)])
        return points[torch.multinomial(sizes + sizes.mean(), count)].requires_grad_()

    def error(self, times=100):
        """The relative L2 error on a grid of 256 places."""
        grid = torch.cartesian_prod(torch.linspace(-1, 1, 256, **self.kind), torch.linspace(0, 1, times, **self.kind))
        exact = cole_hopf(grid, self.viscosity)
        return ((self.solution(grid) - exact).norm() / exact.norm()).item()
