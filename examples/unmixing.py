"""Unmix every pixel of a spectral image into three materials, whose fractions are positive and sum to one."""

import matplotlib.pyplot as plt
import numpy as np

import torchlm

wavelength = np.linspace(400, 700, 40)
spectra = np.exp(-0.5 * ((wavelength[:, None] - [500, 550, 600]) / 45) ** 2)
row, column = np.mgrid[0:1:32j, 0:1:32j]
amounts = np.stack([(0.45 - np.hypot(row - 0.35, column - 0.35)).clip(0), (column - 0.5).clip(0), 0.1 * row + 0.01], -1)
truth = amounts / amounts.sum(-1, keepdims=True)
image = truth @ spectra.T + np.random.default_rng(0).normal(0, 0.03, (32, 32, 40))


def mixture(wavelength, fractions):
    return spectra @ fractions


def total(fractions):
    return fractions.sum()


whole = torchlm.Constraint(total, 1, 1)
fits = torchlm.fit_batch(mixture, wavelength, image, {"fractions": [1 / 3] * 3}, bounds=(0, 1), constraints=whole)
print(fits, fits[10, 10], sep="\n\n")

figure, panels = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
for material, panel in enumerate(panels):
    picture = panel.imshow(fits.params["fractions"][..., material], vmin=0, vmax=1)
    panel.set(title=f"material {material}", xticks=[], yticks=[])
figure.colorbar(picture, ax=panels, label="fraction")
figure.savefig("unmixing.png")
