"""Small fits in a loop

Each loop fits 40 curves of 80 to 120 points, each with its own x, with standard errors and each library's defaults. The
convolved decay has 256 bins and a response of 64. A time is the median of 15 loops, taken in turns. SciPy always gets
the NumPy model: its default is MINPACK, and `trf` is what it uses with bounds. *Before a kernel* is `curve_fit` with
`compile=False`, which is what the first calls cost. The last column counts those calls, as in a new process.

The costly model is an absorption and an elimination integrated by SciPy's `odeint` at its default tolerances, on 11
points, for which the figure is every call of the model, whatever it is for.
"""

from functools import partial
from itertools import count, cycle

import lmfit
import numpy as np
import scipy.optimize
import torch
from scipy.integrate import odeint

import torchlm
from benchmarks.measure import interleaved, table
from torchlm.solver.compiled.accounts import forget_work

CURVES, ROUNDS = 40, 15
RESPONSE = np.exp(-0.5 * ((np.arange(64) - 20) / 4) ** 2) / 10


def models(xp):
    """Each with its true parameters and its start."""
    return {
        "Decay, 3 parameters": (lambda x, a, k, c: a * xp.exp(-k * x) + c, [2.5, 1.3, 0.5], [1, 1, 1]),
        "Peak, 4": (
            lambda x, a, m, s, c: a * xp.exp(-0.5 * ((x - m) / s) ** 2) + c,
            [2, 2, 0.4, 0.5],
            [1, 1.7, 0.6, 0],
        ),
        "Ringing, 5": (
            lambda x, a, k, w, p, c: a * xp.exp(-k * x) * xp.sin(w * x + p) + c,
            [2, 0.5, 3, 1, 0.5],
            [1.5, 0.7, 2.8, 1.2, 0],
        ),
    }


def convolved(x, a, k, c):
    return np.convolve(a * np.exp(-k * x), RESPONSE)[:256] + c


def curves(model, truth, lengths):
    random = np.random.default_rng(0)
    for length in random.integers(*lengths, CURVES, endpoint=True):
        x = np.linspace(0, random.uniform(3.5, 4.5), length)
        yield x, model(x, *truth) + 0.05 * random.normal(size=length)


def loop(function, model, data, start, **options):
    return [function(model, x, y, start, **options) for x, y in data]


def stderr(*arguments):
    return torchlm.fit(*arguments).stderr


def row(name, model, plain, truth, start, lengths=(80, 120)):
    """`plain` is the model in NumPy."""
    arrays = list(curves(plain, truth, lengths))
    data, few = arrays if model is plain else [tuple(map(torch.tensor, each)) for each in arrays], CURVES // 8
    forget_work()
    first = next(k for k, each in zip(count(), cycle(data)) if torchlm.fit(model, *each, start).compiled)
    contenders = {
        "minpack": partial(loop, scipy.optimize.curve_fit, plain, arrays, start),
        "curve_fit": partial(loop, torchlm.curve_fit, model, data, start),
        "fit": partial(loop, stderr, model, data, start),
        "trf": partial(loop, scipy.optimize.curve_fit, plain, arrays[:few], start, method="trf"),
        "python": partial(loop, torchlm.curve_fit, model, data[:few], start, compile=False),
    }
    for ours, theirs in zip(contenders["curve_fit"](), contenders["minpack"](), strict=True):
        assert (abs(np.asarray(ours[0]) - theirs[0]) < 1e-2 * theirs[1].diagonal() ** 0.5).all()
    minpack, ours, fit, trf, python = interleaved(contenders, ROUNDS).values()
    ratios = ours / minpack, fit / minpack, ours / CURVES / (trf / few), python / trf
    return [name, f"{1e6 * minpack / CURVES:.0f}", *(f"{each:.2f}" for each in ratios), first]


def times():
    rows = []
    for (name, (plain, *given)), (in_torch, *_) in zip(models(np).items(), models(torch).values(), strict=True):
        rows += [row(f"{name}, NumPy", plain, plain, *given), row(f"{name}, torch", in_torch, plain, *given)]
    rows.append(row("Convolved decay, 3, NumPy", convolved, convolved, [2.5, 1.3, 0.5], [1, 1, 1], (256, 256)))
    header = ["Model", "MINPACK, µs", "`curve_fit` × MINPACK", "`fit` × MINPACK", "`curve_fit` × `trf`"]
    return table([*header, "Before a kernel × `trf`", "Fits before it"], rows)


def ready():
    x = np.linspace(0, 4, 100)
    y, peer = np.exp(-4 * (x - 2) ** 2) + 0.05 * np.random.default_rng(0).normal(size=100), lmfit.models.GaussianModel()
    contenders = {
        "`fit`, before a kernel": lambda: torchlm.fit(torchlm.models.gaussian, x, y, compile=False),
        "`fit`, compiled": lambda: torchlm.fit(torchlm.models.gaussian, x, y, compile=True),
        "lmfit": lambda: peer.fit(y, peer.guess(y, x), x=x),
    }
    found = interleaved(contenders, 4 * ROUNDS)
    return table(["A ready Gaussian, no start", "ms"], [[name, f"{1e3 * each:.2f}"] for name, each in found.items()])


def calls():
    t, made = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]), [0]

    def model(t, absorption, elimination, volume):
        made[0] += 1
        return (
            odeint(lambda u, _: [-absorption * u[0], absorption * u[0] - elimination * u[1]], [4, 0], t)[:, 1] / volume
        )

    def mean_calls(home):
        random, truth, made[0] = np.random.default_rng(0), model(t, 1.8, 0.06, 0.4), 0
        for _ in range(20):
            home.curve_fit(model, t, truth + 0.4 * random.normal(size=len(t)), [1.2, 0.1, 0.5])
        return made[0] / 20

    ours, theirs = mean_calls(torchlm), mean_calls(scipy.optimize)
    return table(
        ["Calls of an `odeint` model, mean of 20 fits", "SciPy's", "Ratio"], [[ours, theirs, f"{ours / theirs:.1f}"]]
    )


def report():
    return f"{times()}\n\n{ready()}\n\n{calls()}"


if __name__ == "__main__":
    print(report())
