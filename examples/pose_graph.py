"""A robot drives three laps of a figure of eight. Its odometry drifts, and loop closures correct the drift."""

import math

import matplotlib.pyplot as plt
import torch

import torchlm

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
LAP, NOISE = 200, torch.tensor([0.01, 0.01, 0.01])


def between(a, b):
    """Pose b as seen from pose a. A pose is (x, y, heading)."""
    dx, dy, turn = (b - a).unbind(-1)
    cos, sin = a[..., 2].cos(), a[..., 2].sin()
    return torch.stack([cos * dx + sin * dy, cos * dy - sin * dx, torch.atan2(turn.sin(), turn.cos())], -1)


t = torch.arange(3 * LAP) * 2 * math.pi / LAP
truth = torch.stack([10 * t.sin(), 5 * (2 * t).sin(), torch.atan2((2 * t).cos(), t.cos())], 1)
again = torch.arange(0, 2 * LAP, 10)
crossing = torch.arange(0, 2 * LAP + 1, LAP)
first = torch.cat([torch.arange(3 * LAP - 1), again, crossing])
second = torch.cat([torch.arange(1, 3 * LAP), again + LAP, crossing + LAP // 2])
measured = between(truth[first], truth[second]) + NOISE * torch.randn(len(first), 3)

path = [truth[0]]
for dx, dy, turn in measured[: 3 * LAP - 1]:
    cos, sin = path[-1][2].cos(), path[-1][2].sin()
    path.append(path[-1] + torch.stack([cos * dx - sin * dy, sin * dx + cos * dy, turn]))
start = torch.stack(path)
free = start[1:].clone().requires_grad_()


def closure():
    poses = torch.cat([truth[:1], free])  # The first pose is known.
    return between(measured, between(poses[first], poses[second])) / NOISE


optimizer = torchlm.LevenbergMarquardt([free], ftol=1e-6)
result = optimizer.minimize(closure)
before, error = ((each[-599:, :2] - truth[1:, :2]).norm(dim=1).mean() for each in (start, free.detach()))
print(f"{result.nit} steps by {optimizer.last.solver}; mean error of position {before:.2f} m, then {error:.2f} m")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharex=True, sharey=True, layout="constrained")
for panel, poses, title in zip(axes, (start, free.detach()), ("odometry alone", "with loop closures"), strict=True):
    panel.plot(truth[: LAP + 1, 0], truth[: LAP + 1, 1], "k--", linewidth=1, zorder=3, label="truth")
    panel.plot(poses[:, 0], poses[:, 1], linewidth=1, label="estimate")
    panel.set(title=title, xlabel="x (m)", aspect="equal")
axes[0].set_ylabel("y (m)")
axes[1].legend(loc="upper center")
figure.savefig("pose_graph.png")
