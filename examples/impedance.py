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

figure, (parts, plane) = plt.subplots(2, figsize=(6.4, 6.4), layout="constrained")
parts.set(xlabel="frequency (Hz)", ylabel="Z (Ω)")
plane.set(xlabel="Re Z (Ω)", ylabel="−Im Z (Ω)")
fit.plot(None, ax=parts)
fit.plot(ax=plane, complex_plane=True)
figure.savefig("impedance.png")
