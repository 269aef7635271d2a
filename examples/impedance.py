"""Complex data: an equivalent circuit fitted to a simulated impedance spectrum with 1% noise."""

import math

import matplotlib.pyplot as plt
import torch

import torchlm


def circuit(frequency, r0, r1, c1, r2, c2, warburg):
    """A resistor, two RC elements and a diffusion term in series."""
    s = 2j * math.pi * frequency
    return r0 + r1 / (1 + s * r1 * c1) + r2 / (1 + s * r2 * c2) + warburg / s.sqrt()


torch.manual_seed(0)
frequency = torch.logspace(-2, 4, 60, dtype=torch.float64)
z = circuit(frequency, 0.016, 0.006, 0.1, 0.009, 4, 0.003)
z += 0.01 * z.abs() * torch.randn_like(z)

fit = torchlm.fit(circuit, frequency, z, p0=[0.01, 0.01, 0.2, 0.01, 3, 0.005], weights="relative")
print(fit)

curve = 1000 * fit.predict(torch.logspace(-2, 4, 400))
figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
axes.plot(1000 * z.real, -1000 * z.imag, "o", markersize=4, label="data")
axes.plot(curve.real, -curve.imag, label="fit")
axes.set(aspect="equal", xlabel="Re Z (mΩ)", ylabel="−Im Z (mΩ)")
axes.legend()
figure.savefig("impedance.png")
