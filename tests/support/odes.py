"""Models that integrate an ODE. Each returns (parameters, closure)."""

import torch
import torchdiffeq
from torch import nn

from tests.support.networks import mlp


class Field(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.network = mlp(2, width, 2)

    def forward(self, t, y):
        return self.network(y)


def neural(method, adjoint=False, width=32, times=20, samples=16, dtype=torch.float64, device="cpu", arrange=None):
    """A network learns a damped rotation. The residuals are (time, sample, state), as torchdiffeq returns them."""
    torch.manual_seed(0)
    field, start = Field(width).to(device, dtype), torch.randn(samples, 2, dtype=dtype).to(device)
    t = torch.linspace(0, 2, times, dtype=dtype, device=device)
    data = start @ torch.linalg.matrix_exp(t[:, None, None] * start.new_tensor([[-0.1, 1.0], [-1.0, -0.1]]))
    solve = torchdiffeq.odeint_adjoint if adjoint else torchdiffeq.odeint

    def closure():
        residuals = solve(field, start, t, method=method, rtol=1e-6, atol=1e-8) - data
        return residuals if arrange is None else arrange(residuals)

    return list(field.parameters()), closure


def predator_and_prey(steps=48, dtype=torch.float64, device="cpu"):
    """The four rates of Lotka and Volterra's equations, (1.5, 1, 3, 1), through a hand-written RK4."""

    def trajectory(rates):
        def slope(y):
            return torch.stack([rates[0] * y[0] - rates[1] * y[0] * y[1], rates[3] * y[0] * y[1] - rates[2] * y[1]])

        y, h, path = rates.new_tensor([2.0, 1.0]), 3 / steps, []
        for _ in range(steps):
            k1 = slope(y)
            k2 = slope(y + h / 2 * k1)
            k3 = slope(y + h / 2 * k2)
            k4 = slope(y + h * k3)
            path.append(y := y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
        return torch.stack(path)

    data = trajectory(torch.tensor([1.5, 1.0, 3.0, 1.0], dtype=dtype, device=device))
    rates = torch.tensor([1.3, 0.9, 2.7, 1.2], dtype=dtype, device=device, requires_grad=True)
    return [rates], lambda: trajectory(rates) - data


def dosing(solve=torchdiffeq.odeint, doses=3, **options):
    """(model, hours, concentrations) of oral doses of 100 every 12 hours, at (ka, ke, volume) = (1.2, 0.15, 20)."""

    def model(t, ka, ke, volume):
        def rates(_, y):
            return torch.stack([-ka * y[0], ka * y[0] - ke * y[1]])

        state, parts = t.new_zeros(2), []
        extra = {"adjoint_params": (ka, ke)} if solve is torchdiffeq.odeint_adjoint else {}
        for dose, hours in enumerate(t.view(doses, -1)):
            times = torch.cat([t.new_tensor([12 * dose]), hours])
            path = solve(rates, state + t.new_tensor([100, 0]), times, **options, **extra)
            state, parts = path[-1], [*parts, path[1:, 1]]
        return torch.cat(parts) / volume

    given = 12 * torch.arange(doses, dtype=torch.float64)[:, None]
    t = (given + torch.tensor([0.5, 1, 2, 3, 4, 6, 9, 12])).flatten()
    since = (t - given).clamp(min=0)
    exact = (100 * 1.2 / 20 / 1.05 * ((-0.15 * since).exp() - (-1.2 * since).exp())).sum(0)
    return model, t, exact * (1 + 0.03 * torch.cos(37 * t**2))
