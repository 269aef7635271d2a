"""A global fit of four enzyme preparations: each has its own Vmax, and all share one Michaelis constant Km."""

import numpy as np

import torchlm
from torchlm import models

random = np.random.default_rng(1)
speeds = {"fresh": 12, "frozen": 9, "heated": 3, "old": 6}
batch = np.repeat(list(speeds), 10)
substrate = np.tile(np.geomspace(0.1, 8, 10), 4)
rate = np.repeat(list(speeds.values()), 10) * substrate / (0.8 + substrate) + 0.25 * random.normal(size=40)

fit = torchlm.fit(models.michaelis_menten, substrate, rate, groups=batch, shared=["km"])
print(fit)
apart = torchlm.fit(models.michaelis_menten, substrate, rate, groups=batch)
print(f"\nF-test against a separate km for each preparation: p = {torchlm.compare(fit, apart).p_value:.2f}")
kept, error = fit.derive(lambda vmax: vmax[1] / vmax[0])
print(f"freezing keeps {kept:.0%} ± {error:.0%} of the activity")

figure = fit.plot()  # A panel for each group, above its residuals.
for curve, residuals in zip(figure.axes[::2], figure.axes[1::2], strict=True):
    curve.set_ylabel("rate")
    residuals.set_xlabel("substrate (mM)")
figure.savefig("global_fit.png")
