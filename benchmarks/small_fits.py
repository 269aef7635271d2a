"""One small fit

a exp(−kx) + c on 100 points, from ones, with standard errors and each library's defaults: the median of 200 calls,
taken in turns. The costly model is an absorption and an elimination integrated by `odeint` at its default tolerances,
on 11 points, for which the figure is every call of the model, whatever it is for.
"""

import lmfit
import numpy as np
import scipy.optimize
import torch
from scipy.integrate import odeint

import torchlm
from benchmarks.measure import interleaved, table

TRF = "SciPy `trf`"


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


def times():
    x = np.linspace(0, 4, 100)
    y, ones, peer = (
        decay(x, 2.5, 1.3, 0.5) + 0.05 * np.random.default_rng(0).normal(size=100),
        [1, 1, 1],
        lmfit.Model(decay),
    )
    tensors, peak = (
        (torch.tensor(x), torch.tensor(y)),
        y[::-1] - decay(x, 2.5, 1.3, 0.5)[::-1] + np.exp(-4 * (x - 2) ** 2),
    )
    gaussian = lmfit.models.GaussianModel()
    contenders = {
        "`curve_fit`, NumPy model": lambda: torchlm.curve_fit(decay, x, y, ones),
        "`curve_fit`, torch model": lambda: torchlm.curve_fit(
            lambda x, a, k, c: a * torch.exp(-k * x) + c, *tensors, ones
        ),
        TRF: lambda: scipy.optimize.curve_fit(decay, x, y, ones, method="trf"),
        "lmfit": lambda: peer.fit(y, x=x, a=1, k=1, c=1),
        "MINPACK, SciPy's default": lambda: scipy.optimize.curve_fit(decay, x, y, ones),
        "`fit`, a ready Gaussian, no start": lambda: torchlm.fit(torchlm.models.gaussian, x, peak),
        "lmfit, the same": lambda: gaussian.fit(peak, gaussian.guess(peak, x), x=x),
    }
    found = interleaved(contenders, 200)
    return table(
        ["Solver", "ms", "× `trf`"], [[name, f"{1e3 * t:.2f}", f"{t / found[TRF]:.1f}"] for name, t in found.items()]
    )


def calls():
    t, count = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]), [0]

    def model(t, absorption, elimination, volume):
        count[0] += 1
        return (
            odeint(lambda u, _: [-absorption * u[0], absorption * u[0] - elimination * u[1]], [4, 0], t)[:, 1] / volume
        )

    def mean_calls(home):
        random, truth, count[0] = np.random.default_rng(0), model(t, 1.8, 0.06, 0.4), 0
        for _ in range(20):
            home.curve_fit(model, t, truth + 0.4 * random.normal(size=len(t)), [1.2, 0.1, 0.5])
        return count[0] / 20

    ours, theirs = mean_calls(torchlm), mean_calls(scipy.optimize)
    return table(
        ["Calls of an `odeint` model, mean of 20 fits", "SciPy's", "Ratio"], [[ours, theirs, f"{ours / theirs:.1f}"]]
    )


def report():
    return f"{times()}\n\n{calls()}"


if __name__ == "__main__":
    print(report())
