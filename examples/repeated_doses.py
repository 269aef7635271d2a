"""Six subjects, each with their own doses and sampling times, under a drug whose elimination saturates.

Michaelis-Menten elimination has no closed form, so the model integrates it. The subjects share the rate of absorption
and the Michaelis constant, and the noise grows with the concentration.
"""

import numpy as np

import torchlm


def concentration(hours, absorption, michaelis, capacity, volume, dose, interval):
    def rates(t, amounts):
        gut, body = amounts
        level = body / volume
        return [-absorption * gut, absorption * gut - capacity * level / (michaelis + level)]

    doses = [(k * interval, [dose, 0]) for k in range(4)]
    return torchlm.odeint(rates, [0, 0], hours, t0=0, jumps=doses)[:, 1] / volume


random = np.random.default_rng(0)
names = np.array(["A", "B", "C", "D", "E", "F"])
dose, interval = np.array([100, 100, 200, 200, 300, 300]), np.array([8, 12, 8, 12, 8, 12])
capacity, volume = 30 * np.exp(0.15 * random.normal(size=6)), 25 * np.exp(0.15 * random.normal(size=6))
times = [np.sort([0.5, 1, *random.uniform(1, 60, count)]) for count in (18, 22, 20, 18, 24, 20)]
levels = np.concatenate(
    [concentration(t, 1.1, 4.0, *own) for t, *own in zip(times, capacity, volume, dose, interval, strict=True)]
)
hours, subject = np.concatenate(times), np.repeat(names, [len(t) for t in times])
measured = levels + (0.05 + 0.06 * levels) * random.normal(size=len(levels))

fit = torchlm.fit(
    concentration,
    hours,
    measured,
    p0={"absorption": 0.7, "michaelis": 2, "capacity": 20, "volume": 20},
    fixed={"dose": dose, "interval": interval},
    groups=subject,
    shared=["absorption", "michaelis"],
    bounds=(0, None),
    sigma=lambda level: 0.05 + 0.06 * level,
)
print(fit)
print("\nthe truth is absorption 1.1, michaelis 4, capacity", capacity.round(1), "and volume", volume.round(1))
fit.plot().savefig("repeated_doses.png")
