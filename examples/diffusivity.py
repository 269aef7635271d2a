"""An inverse problem: recover κ in the heat equation ∂u/∂t = κ ∂²u/∂x² from 60 noisy temperatures."""

import math

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchlm

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
TRUTH = 0.15
sensors, inside = torch.rand(60, 2), torch.rand(400, 2, requires_grad=True)  # (x, t)
temperatures = torch.sin(math.pi * sensors[:, 0]) * torch.exp(-TRUTH * math.pi**2 * sensors[:, 1])
temperatures += 0.002 * torch.randn(60)

model = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1))
diffusivity = nn.Parameter(torch.tensor(0.5))


def closure():
    (slope,) = torch.autograd.grad(model(inside).sum(), inside, create_graph=True)
    (bend,) = torch.autograd.grad(slope[:, 0].sum(), inside, create_graph=True)
    return {"equation": slope[:, 1] - diffusivity * bend[:, 0], "data": 10 * (model(sensors)[:, 0] - temperatures)}


optimizer = torchlm.LevenbergMarquardt([{"params": model.parameters()}, {"params": [diffusivity], "bounds": (0, None)}])
estimates = [diffusivity.item()]
optimizer.minimize(closure, max_iter=50, callback=lambda _: estimates.append(diffusivity.item()))

print(f"Jacobian: {optimizer.last.jacobian}; κ = {estimates[-1]:.4f} (truth {TRUTH})")
plt.plot(estimates, ".-", label="estimate")
plt.axhline(TRUTH, color="gray", linestyle="--", label="truth")
plt.gca().set(xlabel="iteration", ylabel="κ")
plt.legend()
plt.savefig("diffusivity.png")
