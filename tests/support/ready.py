"""For each ready model: its formula written afresh with NumPy, a truth, and the units of its parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from torchlm import models


class Case(NamedTuple):
    model: models.Model
    formula: Callable
    truth: tuple
    units: tuple  # For each parameter, its powers of the units of x and y. A power may depend on the truth.
    span: tuple = (0, 10)

    def sample(self, rng, x_unit=1.0, y_unit=1.0, fits=(), points=200, noise=0.01):
        """Unsorted x, noisy y of shape (*fits, points), and the truth in those units."""
        x = rng.uniform(*self.span, (2, points) if self.model is models.gaussian_2d else points)
        clean = self.formula(x, *self.truth)
        y = clean + noise * np.ptp(clean) * rng.standard_normal((*fits, points))
        truth = np.array([value * x_unit**p * y_unit**q for value, (p, q) in zip(self.truth, self.units, strict=True)])
        return (tuple(x * x_unit) if x.ndim == 2 else x * x_unit), y * y_unit, truth


def bell(x, a, c, s):
    return a * np.exp(-((x - c) ** 2) / (2 * s * s))


def voigt(x, a, c, w, f):
    return a * (f * w * w / (w * w + (x - c) ** 2) + (1 - f) * 2 ** (-(((x - c) / w) ** 2)))


def true_voigt(x, a, c, s, g):
    return a * special.voigt_profile(x - c, s, g) / special.voigt_profile(0, s, g)


def doniach(x, a, c, w, asymmetry):
    return a * (np.exp(0.5j * np.pi * asymmetry) / (1 - 1j * (x - c) / w) ** (1 - asymmetry)).real


Y, X, PER_X, PURE = (0, 1), (1, 0), (-1, 0), (0, 0)
PEAK = (Y, X, X)

CASES = {
    "exponential_decay": Case(models.exponential_decay, lambda x, a, k: a * np.exp(-k * x), (5, 0.7), (Y, PER_X)),
    "exponential_growth": Case(models.exponential_growth, lambda x, a, k: a * np.exp(k * x), (-2, 0.3), (Y, PER_X)),
    "two_exponentials": Case(
        models.two_exponentials,
        lambda x, a, k, b, m: a * np.exp(-k * x) + b * np.exp(-m * x),
        (5, 2.0, 3, 0.2),
        (Y, PER_X) * 2,
    ),
    "power_law": Case(models.power_law, lambda x, a, p: a * x**p, (2, 1.7), ((-1.7, 1), PURE)),
    "gaussian": Case(models.gaussian, bell, (4, 6.2, 0.5), PEAK),
    "lorentzian": Case(models.lorentzian, lambda x, a, c, w: voigt(x, a, c, w, 1), (-4, 3.1, 0.4), PEAK),
    "pseudo_voigt": Case(models.pseudo_voigt, voigt, (4, 5.5, 0.8, 0.4), (*PEAK, PURE)),
    "voigt": Case(models.voigt, true_voigt, (4, 5.5, 0.5, 0.3), (*PEAK, X)),
    "skewed_gaussian": Case(
        models.skewed_gaussian,
        lambda x, a, c, s, k: a * s * np.sqrt(2 * np.pi) * stats.skewnorm.pdf(x, k, c, s),
        (4, 6, 1.2, -3),
        (*PEAK, PURE),
    ),
    "exponential_gaussian": Case(
        models.exponential_gaussian,
        lambda x, a, c, s, k: a * s * np.sqrt(2 * np.pi) * stats.exponnorm.pdf(x, 1 / (s * k), c, s),
        (4, 3, 0.4, 0.8),
        (*PEAK, PER_X),
    ),
    "doniach": Case(models.doniach, doniach, (4, 6.5, 0.4, 0.2), (*PEAK, PURE)),
    "gaussian_2d": Case(
        models.gaussian_2d,
        lambda x, a, u, v, s, b: bell(np.hypot(x[0] - u, x[1] - v), a, 0, s) + b,
        (50, 4.2, 6.1, 1.3, 10),
        (Y, X, X, X, Y),
    ),
    "logistic": Case(models.logistic, lambda x, a, c, k: a / (1 + np.exp(-k * (x - c))), (7, 4.4, 1.6), (Y, X, PER_X)),
    "dose_response": Case(
        models.dose_response, lambda x, b, t, e, h: b + (t - b) / (1 + (e / x) ** h), (2, 9, 2.5, -2), (Y, Y, X, PURE)
    ),
    "michaelis_menten": Case(models.michaelis_menten, lambda x, v, k: v * x / (k + x), (200, 1.2), (Y, X)),
    "oral_dose": Case(
        models.oral_dose,
        lambda x, a, ka, ke: a * ka / (ka - ke) * (np.exp(-ke * x) - np.exp(-ka * x)),
        (11, 1.8, 0.2),
        (Y, PER_X, PER_X),
    ),
    "damped_sine": Case(
        models.damped_sine,
        lambda x, a, k, f, p: a * np.exp(-k * x) * np.sin(2 * np.pi * f * x + p),
        (3, 0.25, 1.3, -2.0),
        (Y, PER_X, PER_X, PURE),
    ),
    "polynomial": Case(
        models.polynomial(3),
        lambda x, *c: np.polyval(c[::-1], x),
        (20, -8, 3, -0.25),
        tuple((-power, 1) for power in range(4)),
    ),
    "decay to a level": Case(
        models.exponential_decay + models.constant,
        lambda x, a, k, b: a * np.exp(-k * x) + b,
        (-5, 1.5, 800),
        (Y, PER_X, Y),
    ),
    "two peaks on a slope": Case(
        models.gaussian + models.gaussian + models.line,
        lambda x, a, c, s, b, d, t, m, n: bell(x, a, c, s) + bell(x, b, d, t) + m + n * x,
        (3, 4.0, 0.5, 5, 5.8, 0.6, 2, 0.4),
        (*PEAK, *PEAK, Y, (-1, 1)),
    ),
}
