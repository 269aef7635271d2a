"""A bad start converges too, but to a local minimum. `starts=` searches further."""

import matplotlib.pyplot as plt
import torch

import torchlm


def wave(t, amplitude, frequency):
    return amplitude * torch.sin(frequency * t)


torch.manual_seed(0)
t = (10 * torch.rand(80)).sort().values
y = wave(t, 2, 3) + 0.3 * torch.randn(80)

start = {"amplitude": 1, "frequency": 2.1}
fits = {"one start": torchlm.fit(wave, t, y, start), "100 starts": torchlm.fit(wave, t, y, start, starts=100)}

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
frequencies, grid = torch.linspace(1, 5, 400), torch.linspace(0, 10, 400)
shapes = torch.sin(frequencies[:, None] * t)
right.plot(frequencies, (y @ y - (shapes @ y) ** 2 / shapes.square().sum(1)) / 2, color="gray")
right.axvline(start["frequency"], color="black", linestyle=":", label="start")
left.plot(t, y, ".", color="gray")
for label, fit in fits.items():
    print(f"{label}: frequency {fit.params['frequency']:.4f}, cost {fit.cost:.2f}, {fit.message}")
    left.plot(grid, fit.predict(grid), label=label)
    right.plot(fit.params["frequency"], fit.cost, "o", label=label)
left.set(xlabel="t", ylabel="y")
right.set(xlabel="frequency", ylabel="cost at the best amplitude")
right.legend()
figure.savefig("local_minimum.png")
