"""Robertson's reactions, whose rate constants span nine decades, from noisy traces of all three species.

The equations are stiff, which `odeint` finds out for itself. The intermediate is 100,000 times scarcer than the other
two, so each species has a noise level of its own.
"""

import matplotlib.pyplot as plt
import numpy as np

import torchlm


def reactions(t, y, k1, k2, k3):
    a, b, c = y
    return [-k1 * a + k3 * b * c, k1 * a - k2 * b**2 - k3 * b * c, k2 * b**2]


def species(t, log_k1, log_k2, log_k3):
    return torchlm.odeint(reactions, [1, 0, 0], t, args=(10**log_k1, 10**log_k2, 10**log_k3), t0=0, atol=1e-13)


t, truth, noise = np.geomspace(1e-4, 1e6, 60), np.log10([0.04, 3e7, 1e4]), np.array([0.02, 1e-6, 0.01])
measured = species(t, *truth) + noise * np.random.default_rng(0).normal(size=(len(t), 3))

fit = torchlm.fit(species, t, measured, p0=[-1, 7, 3], sigma="per_output")
print(fit)
print("\nthe truth is", truth.round(3), "with noise levels", noise)

figure, panels = plt.subplots(3, sharex=True, figsize=(6.4, 6), layout="constrained")
for panel, name, points, curve in zip(panels, "ABC", measured.T, fit.predict().T, strict=True):
    panel.semilogx(t, points, ".", t, curve)
    panel.set(ylabel=f"[{name}]")
panels[0].legend(["measured", "fitted"])
panels[-1].set(xlabel="seconds")
figure.savefig("stiff_kinetics.png")
