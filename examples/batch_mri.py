"""A T2 relaxation map: one decay for each pixel of a simulated stack of MRI echoes."""

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchlm


def echo(te, density, t2):
    return density * torch.exp(-te / t2)


x, y = np.meshgrid(*[np.linspace(-1, 1, 192)] * 2)
t2 = np.full(x.shape, np.nan)  # NaN outside the head: those pixels get the status NONFINITE.
for x0, y0, a, b, value in [
    (0, 0, 0.75, 0.92, 100),  # grey matter
    (0, 0, 0.6, 0.77, 70),  # white matter
    (-0.15, -0.05, 0.09, 0.3, 200),  # ventricles
    (0.15, -0.05, 0.09, 0.3, 200),
    (0.3, 0.42, 0.09, 0.09, 140),  # a lesion
]:
    t2[((x - x0) / a) ** 2 + ((y - y0) / b) ** 2 < 1] = value
te = np.arange(15.0, 241.0, 15.0)
stack = 1000 * np.exp(-te / t2[..., None]) + np.random.default_rng(0).normal(0, 20, (*t2.shape, len(te)))

fits = torchlm.fit_batch(echo, te, stack, p0={"density": stack[..., 0], "t2": 80}, bounds={"t2": (1, 2000)})
print(fits)
covered = np.abs(fits.params["t2"] - t2) < 2 * fits.stderr["t2"]
print(f"{covered[fits.success].mean():.1%} of the pixels lie within two standard errors of the truth")

figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
panels = {"First echo": stack[..., 0], "T2 (ms)": fits.params["t2"], "Standard error (ms)": fits.stderr["t2"]}
for axis, (title, image), colours in zip(axes, panels.items(), ("gray", "viridis", "magma"), strict=True):
    figure.colorbar(axis.imshow(image, cmap=colours))
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig("batch_mri.png", dpi=120)
