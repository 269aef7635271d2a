"""A drug's concentration after one dose: the fit, its uncertainty and the half-life."""

import math

import torch

import torchlm


def decay(hours, dose, rate):
    return dose * torch.exp(-rate * hours)


hours = [0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8]
concentration = [19.21, 18.15, 15.36, 14.10, 12.89, 9.32, 7.45, 5.24, 3.01]

fit = torchlm.fit(decay, hours, concentration, p0={"dose": 10, "rate": 0.5})
print(fit)

half_life, error = fit.derive(lambda rate: math.log(2) / rate)
print(f"\nhalf-life {half_life:.2f} ± {error:.2f} h")

figure = fit.plot(interval="prediction")
figure.axes[0].set_ylabel("concentration")
figure.savefig("exponential_decay.png")
