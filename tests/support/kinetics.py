"""ODE models of real data, with their published minima. Each `rates(t, y, p, xp)` runs with any array library `xp`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import torchlm
from tests.support import data


def pinene(t, y, p, xp):
    return [
        -(p[0] + p[1]) * y[0],
        p[0] * y[0],
        p[1] * y[0] - (p[2] + p[3]) * y[2] + p[4] * y[4],
        p[2] * y[2],
        p[3] * y[2] - p[4] * y[4],
    ]


def gasoil(t, y, p, xp):
    return [-(p[0] + p[2]) * y[0] ** 2, p[0] * y[0] ** 2 - p[1] * y[1]]


def methanol(t, y, p, xp):
    d = (p[1] + p[4]) * y[0] + y[1]
    return [
        -(2 * p[1] - p[0] * y[1] / d + p[2] + p[3]) * y[0],
        p[0] * y[0] * (p[1] * y[0] - y[1]) / d + p[2] * y[0],
        p[0] * y[0] * (y[1] + p[4] * y[0]) / d + p[3] * y[0],
    ]


def lynx(t, y, p, xp):
    return [p[0] * y[0] - p[1] * y[0] * y[1], -p[2] * y[1] + p[3] * y[0] * y[1]]


def boehm(t, y, p, xp):
    """The dimerisation of STAT5 (Boehm et al., 2014)."""
    degradation, export_mixed, export_pure, import_mixed, import_pure, phosphorylation = p
    a, b, aa, ab, bb, nuclear_aa, nuclear_ab, nuclear_bb = (y[k] for k in range(8))
    e, r = 1.25e-7 * xp.exp(-degradation * t) * phosphorylation, 0.45 / 1.4
    return [
        -2 * e * a * a - e * a * b + r * (2 * export_pure * nuclear_aa + export_mixed * nuclear_ab),
        -2 * e * b * b - e * a * b + r * (2 * export_pure * nuclear_bb + export_mixed * nuclear_ab),
        e * a * a - import_pure * aa,
        e * a * b - import_mixed * ab,
        e * b * b - import_pure * bb,
        import_pure * aa / r - export_pure * nuclear_aa,
        import_mixed * ab / r - export_mixed * nuclear_ab,
        import_pure * bb / r - export_pure * nuclear_bb,
    ]


def _boehm_outputs(y, xp):
    c, (a, b, aa, ab, bb) = 0.107, (y[:, k] for k in range(5))
    first, second = ab + c * a + 2 * c * aa, ab + (1 - c) * b + 2 * (1 - c) * bb
    shares = (ab + 2 * c * aa) / first, (ab + 2 * (1 - c) * bb) / second, first / (first + second)
    return 100 * xp.stack(shares, 1)


class Case(NamedTuple):
    file: str
    rates: Callable
    y0: Callable
    """Of the parameters."""
    start: list
    least: float
    """The sum of squares, in units of `sigma`."""
    minimum: list | None = None
    bounds: tuple = (0, np.inf)
    sigma: tuple = (1.0,)
    constants: Callable = lambda p: p
    """What `rates` gets of the parameters."""
    outputs: Callable = lambda y, xp: y
    is_stiff: bool = False

    def data(self):
        """t from 0, y and sigma."""
        table = np.loadtxt(data.path(f"ode/{self.file}.csv"), delimiter=",", skiprows=1)
        return table[:, 0] - 1900 * (table[0, 0] == 1900), table[:, 1:], np.broadcast_to(self.sigma, table[:, 1:].shape)

    def model(self, xp=np, **options):
        rates = partial(self.rates, xp=xp)

        def model(t, p):
            y = torchlm.odeint(rates, self.y0(p), t, args=(self.constants(p),), t0=0, **options)
            return self.outputs(y, xp)

        return model


CASES = {
    "pinene": Case(
        *("pinene", pinene, lambda p: [100.0, 0.0, 0.0, 0.0, 0.0], [1e-5] * 5, 19.8721),
        [5.92585e-5, 2.96340e-5, 2.04728e-5, 27.4468e-5, 3.99795e-5],
    ),
    "gasoil": Case("gasoil", gasoil, lambda p: [1.0, 0.0], [1.0] * 3, 5.2366e-3, [11.84674, 8.34452, 1.00144]),
    "methanol": Case(
        "methanol", methanol, lambda p: [1.0, 0.0, 0.0], [1.0] * 5, 9.02229e-3, [1.77517, 2.16798, 1.85756, 1.80245, 0]
    ),
    "lynx": Case(
        *("lynx_hare", lynx, lambda p: [p[4], p[5]], [0.52, 0.026, 0.84, 0.026, 34, 5.9], 594.74456),
        [0.481199, 0.0248318, 0.926018, 0.0275329, 34.9143, 3.86187],
        constants=lambda p: p[:4],
    ),
    "boehm": Case(
        *("boehm", boehm, lambda p: [207.6 * 0.693, 207.6 * 0.307, *[0.0] * 6], [-2, -3, -2, -2, 3, 4], 47.9766),
        bounds=(-5, 5),
        sigma=(3.852612, 6.591478, 3.152713),
        constants=lambda p: [10**each for each in p],
        outputs=_boehm_outputs,
        is_stiff=True,
    ),
}


def absorption(t, y, ka, ke):
    """From the gut into the body, and out."""
    return [-ka * y[0], ka * y[0] - ke * y[1]]


def bateman(t, ka, ke, dose):
    """What `absorption` leaves in the body of a dose at t = 0, in torch."""
    since = t.clamp(min=0)
    return dose * ka / (ka - ke) * ((-ke * since).exp() - (-ka * since).exp())


def in_python(func):
    """The same function, which cannot be compiled."""

    def opaque(t, y, *args):
        y.tolist()
        return func(t, y, *args)

    return opaque
