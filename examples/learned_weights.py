"""A small network learns to weight points so that the fit behind it ignores outliers.

Nobody tells it which points are outliers. Its only signal is the error of the fitted parameters, whose gradient comes
back through `fit_batch`.
"""

import matplotlib.pyplot as plt
import torch

import torchlm
from torchlm.models import exponential_decay as decay

torch.manual_seed(0)
t = torch.linspace(0, 4, 40)


def simulate(count):
    """Decays with noise, and with spikes at one point in seven."""
    truth = torch.stack([2 + 2 * torch.rand(count), 0.5 + torch.rand(count)], 1)
    spikes = (torch.rand(count, len(t)) < 1 / 7) * (0.5 + 2 * torch.rand(count, len(t)))
    return decay(t, truth[:, :1], truth[:, 1:]) + 0.05 * torch.randn(count, len(t)) + spikes, truth


def estimate(y, weights=None):
    fits = torchlm.fit_batch(decay, t, y, {"amplitude": 3, "rate": 1}, weights=weights)
    return torch.stack([fits.params["amplitude"], fits.params["rate"]], 1)


network = torch.nn.Sequential(
    torch.nn.Conv1d(1, 16, 7, padding="same", padding_mode="replicate"),
    torch.nn.ReLU(),
    torch.nn.Conv1d(16, 16, 1),
    torch.nn.ReLU(),
    torch.nn.Conv1d(16, 1, 1),
    torch.nn.Sigmoid(),
)


def weigh(y):
    return network(y[:, None])[:, 0] + 1e-4


optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
for _ in range(100):
    y, truth = simulate(64)
    loss = (estimate(y, weigh(y)) / truth - 1).abs().mean()
    optimizer.zero_grad()
    loss.backward()
    torch.nn.utils.clip_grad_norm_(network.parameters(), 0.1)
    optimizer.step()

y, truth = simulate(1000)
with torch.no_grad():
    weights = weigh(y)
estimates = {"equal weights": estimate(y), "learned weights": estimate(y, weights)}
for name, values in estimates.items():
    print(f"{name}: median error of the parameters {(values / truth - 1).abs().median():.1%}")

figure, axes = plt.subplots(layout="constrained")
points = axes.scatter(t, y[0], c=weights[0], cmap="viridis_r", zorder=3)
for name, values in estimates.items():
    axes.plot(t, decay(t, *values[0]), label=name)
axes.plot(t, decay(t, *truth[0]), "k:", label="truth")
axes.set(xlabel="t", ylabel="y")
axes.legend()
figure.colorbar(points, label="learned weight")
figure.savefig("learned_weights.png")
