"""A model of two predictors, passed as a tuple."""

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchlm


def waves(x, a, b, c, d):
    u, v = x
    return a * torch.sin(b * u) + c * torch.cos(d * v)


random = np.random.default_rng(0)
u, v = random.uniform(0, 6, (2, 300))
y = 2 * np.sin(1.5 * u) + 3 * np.cos(2.5 * v) + 0.3 * random.normal(size=300)

fit = torchlm.fit(waves, (u, v), y, p0=[1, 1.4, 2, 2.4])
print(fit)

grid = np.meshgrid(np.linspace(0, 6, 120), np.linspace(0, 6, 120))
figure, axes = plt.subplots(layout="constrained")
colours = {"cmap": "RdBu_r", "vmin": -5.5, "vmax": 5.5}
surface = axes.pcolormesh(*grid, fit.predict(grid), **colours)
axes.scatter(u, v, c=y, edgecolors="black", linewidths=0.4, **colours)
axes.set(xlabel="u", ylabel="v", title="The data (dots) on the fitted surface")
figure.colorbar(surface, label="y")
figure.savefig("two_predictors.png")
