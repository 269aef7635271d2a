"""A physics-informed network for Burgers' equation u_t + u u_x = ν u_xx, on points that follow its front."""

import math

import matplotlib.pyplot as plt
import torch
from matplotlib.colors import CenteredNorm
from torch import nn

import torchlm

VISCOSITY = 0.1 / math.pi  # The usual 0.01/π needs four layers of 20 units, 4,000 points and a few minutes.


def solution(points):
    """Whatever the weights, u(x, 0) = −sin πx and u(±1, t) = 0."""
    x, t = points.unbind(1)
    return t * (1 - x * x) * model(points)[:, 0] - torch.sin(math.pi * x)


def gradient(values, points):
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0].unbind(1)


def residuals(points):
    u = solution(points)
    u_x, u_t = gradient(u, points)
    return u_t + u * u_x - VISCOSITY * gradient(u_x, points)[0]


def draw(count):
    """More points where the residual is large."""
    candidates = torch.rand(5 * count, 2) * torch.tensor([2, 1]) - torch.tensor([1, 0])
    sizes = residuals(candidates.requires_grad_()).detach().abs()
    return candidates.detach()[torch.multinomial(sizes + sizes.mean(), count)].requires_grad_()


def exact(points):
    """Cole and Hopf's integral."""
    nodes = torch.linspace(-10, 10, 201)
    angles = math.pi * (points[:, :1] - (4 * VISCOSITY * points[:, 1:]).sqrt() * nodes)
    return -((-nodes * nodes - angles.cos() / (2 * math.pi * VISCOSITY)).softmax(1) * angles.sin()).sum(1)


torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
model = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1))
optimizer = torchlm.LevenbergMarquardt(model.parameters())
for _ in range(5):
    points = draw(1000)
    optimizer.minimize(lambda: residuals(points), max_iter=10)

grid = torch.cartesian_prod(torch.linspace(-1, 1, 200), torch.linspace(0, 1, 50))
found = solution(grid).detach()
error = found - exact(grid)
print(f"relative L2 error after {optimizer.last.index + 1} steps: {error.norm() / exact(grid).norm():.1e}")
figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for panel, values, title in zip(axes, (found, error), ("u, and the last points", "u − exact"), strict=True):
    style = {"origin": "lower", "extent": (0, 1, -1, 1), "aspect": "auto", "cmap": "RdBu_r", "norm": CenteredNorm()}
    figure.colorbar(panel.imshow(values.view(200, 50).numpy(), **style))
    panel.set(title=title, xlabel="t", ylabel="x")
axes[0].scatter(*points.detach().flip(1).T.numpy(), s=1, c="black")
figure.savefig("burgers.png")
