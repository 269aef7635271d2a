"""Two fits with no starting values: a sum of ready models, and a function of one's own."""

import matplotlib.pyplot as plt
import numpy as np

import torchlm
from torchlm import models

rng = np.random.default_rng(0)

spectrum = models.gaussian + models.gaussian + models.line
wavelength = np.linspace(400, 700, 150)
intensity = spectrum(wavelength, 80, 520, 12, 45, 555, 9, 150, -0.15) + rng.normal(0, 3, 150)
peaks = torchlm.fit(spectrum, wavelength, intensity)
print(peaks, end="\n\n")


def chirp(t, amplitude, frequency, sweep):
    return amplitude * np.sin(2 * np.pi * (frequency + sweep * t) * t)


time = rng.uniform(0, 5, 150)
signal = chirp(time, 2, 0.6, 0.25) + rng.normal(0, 0.3, 150)
searched = torchlm.fit(chirp, time, signal)
trapped = torchlm.fit(chirp, time, signal, p0=(1, 1, 1))
print(searched)
print(f"\nFrom a start of ones the cost is {trapped.cost:.1f}, against {searched.cost:.1f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.plot(wavelength, intensity, "k.", wavelength, peaks.predict(wavelength), "C0")
left.set(xlabel="wavelength (nm)", ylabel="intensity", title="gaussian + gaussian + line")
grid = np.linspace(0, 5, 1000)
right.plot(time, signal, "k.")
right.plot(grid, searched.predict(grid), label="no start")
right.plot(grid, trapped.predict(grid), alpha=0.6, label="from ones")
right.set(xlabel="time (s)", ylabel="signal", title="chirp", ylim=(-3, 3.6))
right.legend(ncols=2)
figure.savefig("no_start.png")
