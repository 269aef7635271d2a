"""Curves to be fitted with no start: measured ones, and synthetic ones that trap a local solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tests.support import data


class Problem(NamedTuple):
    model: Callable
    x: Any
    y: np.ndarray
    near: tuple
    """A start in the basin of the lowest minimum, for a peer to find that minimum from."""

    def sum_of_squares(self, parameters):
        return float(np.sum(np.abs(self.model(self.x, *parameters) - self.y) ** 2))

    def lowest(self):
        """SciPy's sum of squares from `near`."""
        from scipy.optimize import least_squares

        scale, size = np.abs(self.near), np.abs(self.y).max()

        def residuals(relative):
            misfit = (self.model(self.x, *(relative * scale)) - self.y) / size
            return np.ascontiguousarray(misfit).view(float).ravel()

        found = least_squares(residuals, np.sign(self.near), method="lm", xtol=1e-15, ftol=1e-15, gtol=1e-15)
        return self.sum_of_squares(found.x * scale)


def _rows(name, **equal):
    table = data.table(name)
    keep = np.logical_and.reduce([table[key] == value for key, value in equal.items()])
    return {key: column[keep] for key, column in table.items()} if equal else table


def puromycin(state="treated"):
    rows = _rows("puromycin", state=state)
    return Problem(lambda c, v, k: v * c / (k + c), rows["conc"], rows["rate"], (200, 0.05))


def bod():
    rows = _rows("bod")
    return Problem(lambda t, a, k: a * (1 - np.exp(-k * t)), rows["Time"], rows["demand"], (20, 0.5))


def dnase(run=1):
    rows = _rows("dnase", Run=run)
    return Problem(lambda c, a, m, s: a / (1 + np.exp((m - np.log(c)) / s)), rows["conc"], rows["density"], (3, 1, 1))


def indometh(subject=1):
    rows = _rows("indometh", Subject=subject)
    return Problem(
        lambda t, a, k, b, m: a * np.exp(-k * t) + b * np.exp(-m * t), rows["time"], rows["conc"], (2, 2, 0.2, 0.2)
    )


def theoph(subject=1):
    rows = _rows("theoph", Subject=subject)

    def oral(t, ke, ka, clearance):
        return rows["Dose"][0] * ke * ka / (clearance * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))

    return Problem(oral, rows["Time"], rows["conc"], (0.08, 1.5, 0.04))


def wtloss():
    rows = _rows("wtloss")
    return Problem(lambda t, a, b, h: a + b * 2 ** (-t / h), rows["Days"], rows["Weight"], (90, 95, 120))


def battery_impedance():
    frequency, real, imaginary = np.loadtxt(data.path("real/battery_impedance.csv"), delimiter=",").T

    def circuit(f, r0, r1, c1, r2, c2, s):
        w = 2j * np.pi * f
        return r0 + r1 / (1 + w * r1 * c1) + r2 / (1 + w * r2 * c2) + s / np.sqrt(w)

    keep = imaginary < 0
    return Problem(circuit, frequency[keep], (real + 1j * imaginary)[keep], (0.01, 0.01, 0.1, 0.01, 3, 0.005))


MEASURED = {each.__name__: each for each in (puromycin, bod, dnase, indometh, theoph, wtloss, battery_impedance)}


def _bell(x, a, c, w):
    return a * np.exp(-0.5 * ((x - c) / w) ** 2)


def _wave(x, a, w, phase, level):
    return a * np.sin(w * x + phase) + level


def synthetic(seed=0):
    """The problems by name. The seed draws x and the noise."""
    rng = np.random.default_rng(seed)

    def problem(model, x, truth, noise=0.02):
        clean = model(x, *truth)
        return Problem(model, x, clean + noise * np.ptp(clean) * rng.standard_normal(clean.shape), truth)

    def scattered(low, high, count=200):
        return rng.uniform(low, high, count)

    return {
        "plateau": problem(lambda x, a, b, c: a - b * np.exp(-c * x), np.linspace(0, 4, 50), (823.5, 5.3, 8.2)),
        "sine of 80 periods": problem(_wave, np.linspace(0.3, 10, 400), (2, 51.7, 0.8, 5), 0.1),
        "sine of 3,000 periods": problem(_wave, scattered(0, 1, 30_000), (2, 18_900, -1, 1), 0.3),
        "two sines": problem(
            lambda x, a, f, p, b, g, q: _wave(x, a, f, p, 0) + _wave(x, b, g, q, 0),
            scattered(0, 20, 300),
            (1, 7.3, 1, 0.5, 7.9, -2),
        ),
        "chirp": problem(lambda x, a, w, k: a * np.sin(w * x + k * x**2), scattered(0, 5), (3, 4, 1.2), 0.05),
        "waves in two predictors": problem(
            lambda x, a, b, c, d: a * np.sin(b * x[0]) + c * np.cos(d * x[1]), scattered(0, 10, (2, 150)), (2, 3, 1, 5)
        ),
        "narrow peak on a slope": problem(
            lambda x, a, c, w, m, b: _bell(x, a, c, w) + m * x + b, np.linspace(0, 1e3, 20_000), (6, 613, 0.3, 0.01, 2)
        ),
        "peak in Unix time": problem(
            lambda x, a, c, w, b: _bell(x, a, c, w) + b, 1.7e9 + scattered(0, 600), (4, 1.7e9 + 410, 15, 1)
        ),
        "four peaks": problem(
            lambda x, a, b, c, d, e, f, g, h, i, j, k, m: (
                _bell(x, a, b, c) + _bell(x, d, e, f) + _bell(x, g, h, i) + _bell(x, j, k, m)
            ),
            np.linspace(400, 700, 300),
            (3, 450, 6, 5, 520, 12, 2, 548, 7, 1, 640, 4),
            0.01,
        ),
        "peak with x in 1e-12, y in 1e12": problem(
            lambda x, a, c, w, k, b: _bell(x, a, c, w) + b * np.exp(-k * x),
            scattered(0, 1e-11),
            (2e12, 6e-12, 4e-13, 2e11, 5e12),
        ),
        "rational with x in 1e12": problem(
            lambda x, a, b, c, d: (a + b * x) / (1 + c * x + d * x**2), scattered(0, 1e13), (1, 2e-12, -3e-13, 8e-26)
        ),
        "parameters in 1e±12": problem(
            lambda x, a, k, w, p: a * np.exp(-1e12 * k * x) * np.cos(1e-12 * w * x + p),
            scattered(0, 10),
            (3, 2e-13, 4e12, 1),
        ),
        "no linear parameter": problem(
            lambda x, a, b, c, d: np.log(np.exp(a - b * x) + np.exp(c - d * x)), scattered(0, 50), (9, 0.8, 2, 0.05)
        ),
        "Arrhenius": problem(lambda t, a, e: a * np.exp(-e / (8.314 * t)), scattered(300, 400, 30), (3e13, 9e4)),
        "broken line": problem(
            lambda x, a, b, c, knee: a + b * x + c * np.maximum(x - knee, 0), scattered(1950, 2020), (9, 0.1, 1, 1991)
        ),
        "small domain": problem(
            lambda x, a, c, r: a * np.sqrt(r**2 - (x - c) ** 2), scattered(95, 105), (2, 100.5, 6.5), 0.01
        ),
    }
