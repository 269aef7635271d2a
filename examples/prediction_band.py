"""A network on 60 noisy points with a gap. The weight decay is estimated, and the band widens away from the data.

The band covers the truth in the gap. Beyond the data it does not, since nothing tells the network that a sine goes on.
"""

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchlm

torch.manual_seed(0)
x = torch.cat([1.2 * torch.rand(30, 1) - 1.6, 1.2 * torch.rand(30, 1) + 0.4])
y = torch.sin(3 * x) + 0.1 * torch.randn(60, 1)
model = nn.Sequential(nn.Linear(1, 20), nn.Tanh(), nn.Linear(20, 1))


def closure():
    return model(x) - y


optimizer = torchlm.LevenbergMarquardt(model.parameters(), weight_decay="evidence")
optimizer.minimize(closure, max_iter=200)
uncertainty = optimizer.uncertainty(closure)
grid = torch.linspace(-2.2, 2.2, 400)[:, None]
curve, spread = (each[:, 0] for each in uncertainty.predict(lambda: model(grid)))
_, scatter = uncertainty.predict(lambda: model(x), noise=True)
covered = (closure().abs() < 1.96 * scatter).float().mean()
print(f"{uncertainty}; {covered:.0%} of the points are in their 95% interval")

plt.fill_between(grid[:, 0], curve - 1.96 * spread, curve + 1.96 * spread, alpha=0.3, label="95% band of the curve")
plt.plot(grid, curve, label="network")
plt.plot(grid, torch.sin(3 * grid), "--", color="gray", label="truth")
plt.plot(x, y, "k.", label="data")
plt.gca().set(xlabel="x", ylabel="y")
plt.legend(loc="upper center", bbox_to_anchor=(0.5, 1.15), ncols=2)
plt.savefig("prediction_band.png")
