"""Curve fitting against SciPy

**NIST.** The 27 nonlinear regression problems of NIST's Statistical Reference Datasets, each from both of its starts. A
run's digits are those of its worst parameter against the certified value, capped at 11. Every solver has one set of
settings for all runs. Our three other methods stop at 300 iterations. SciPy's solvers get the NumPy models; "tight" is
tolerances of 1e-15, complex-step derivatives, `x_scale="jac"` and 10,000 evaluations. The last column is the time over
that of SciPy's trf with its defaults. That and our two defaults take turns for three rounds and give the median; the
others run once.

**Moré, Garbow and Hillstrom.** Their 35 problems from the standard starts. A problem is solved if the sum of squares is
one of the published minima, to the six digits given. Here "tight" has central differences.

**A million points.** `curve_fit` of both libraries with their defaults, covariance included, in turns. SciPy runs with
its differences and with a hand-written Jacobian. The error is the largest distance of a parameter from the minimum, in
standard errors; the minimum is SciPy's with the Jacobian at tolerances of 1e-15.
"""

import warnings

import numpy as np
import scipy.optimize
import torch

import torchlm
from benchmarks.measure import interleaved, seconds, table
from tests.support import mgh, nist

TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
BEST = TIGHT | {"jac": "cs", "x_scale": "jac", "max_nfev": 10_000}
ZERO = {"ftol": 0, "xtol": 0, "gtol": 0}


def ours(models, **options):
    def solver(model, x, y, start):
        fit = torchlm.fit(model, x, y, start, **options)
        return list(fit.params.values()), fit.success

    return models, solver


def theirs(**options):
    def solver(model, x, y, start):
        result = scipy.optimize.least_squares(lambda b: model(x, *b) - y, start, **options)
        return result.x, result.success

    return nist.NUMPY_MODELS, solver


def simplex(model, x, y, start):
    result = scipy.optimize.minimize(lambda b: np.sum((model(x, *b) - y) ** 2), start, method="Nelder-Mead")
    return result.x, result.success


class NistRuns:
    """Call it to make the 54 runs."""

    def __init__(self, problems, models, solver):
        self.problems, self.models, self.solver = problems, models, solver

    def __call__(self):
        digits, claims = [], []
        for problem in self.problems:
            for start in problem.starts:
                found, success = self.solver(self.models[problem.name], problem.x, problem.y, start)
                digits.append(nist.digits(found, problem.certified))
                claims.append(success)
        self.digits, self.claims = np.array(digits), np.array(claims)

    def cells(self):
        digits = self.digits
        counts = self.claims.sum(), (digits >= 4).sum(), (digits >= 6).sum()
        return [*counts, f"{digits.mean():.1f}", f"{abs(digits.min()):.1f}"]


def nist_table():
    solvers = {
        "torchlm LM, torch model": ours(nist.TORCH_MODELS),
        "torchlm LM, NumPy model": ours(nist.NUMPY_MODELS),
        "SciPy trf": theirs(),
        "torchlm LM, torch model, tolerances 0": ours(nist.TORCH_MODELS, **ZERO),
        "torchlm LM, by differences": ours(nist.NUMPY_MODELS, jacobian="central"),
        "torchlm Gauss-Newton": ours(nist.TORCH_MODELS, method="gauss_newton", max_iter=300),
        "torchlm Newton": ours(nist.TORCH_MODELS, method="newton", max_iter=300),
        "torchlm steepest descent": ours(nist.TORCH_MODELS, method="steepest_descent", max_iter=300),
        "SciPy trf, tight": theirs(**BEST),
        "SciPy lm": theirs(method="lm"),
        "SciPy lm, tight": theirs(method="lm", **BEST),
        "SciPy Nelder-Mead": (nist.NUMPY_MODELS, simplex),
    }
    problems = [nist.load(name) for name in nist.NAMES]
    runs = {name: NistRuns(problems, *solver) for name, solver in solvers.items()}
    times = interleaved(dict(list(runs.items())[:3]), rounds=3)
    times |= {name: seconds(run) for name, run in runs.items() if name not in times}
    header = ["NIST, 54 runs", "reports success", "4 digits", "6 digits", "mean digits", "worst"]
    rows = [
        [name, *runs[name].cells(), f"{times[name]:.2f}", f"{times[name] / times['SciPy trf']:.1f}"]
        for name in sorted(runs, key=lambda name: name.startswith("SciPy"))
    ]
    return table([*header, "seconds", "× trf"], rows)


def mgh_table():
    rows = []
    for name, home, problems, options in [
        ("torchlm LM, torch", torchlm, mgh.TORCH_PROBLEMS, {}),
        ("torchlm LM, NumPy", torchlm, mgh.NUMPY_PROBLEMS, {}),
        ("SciPy trf", scipy.optimize, mgh.NUMPY_PROBLEMS, {}),
        ("SciPy lm", scipy.optimize, mgh.NUMPY_PROBLEMS, {"method": "lm"}),
        ("SciPy trf, tight", scipy.optimize, mgh.NUMPY_PROBLEMS, BEST | {"jac": "3-point"}),
    ]:
        results = {key: home.least_squares(each.residuals, each.start, **options) for key, each in problems.items()}
        rows.append([name, sum(problems[key].is_solved(2 * result.cost) for key, result in results.items())])
    return table(["Moré, Garbow and Hillstrom, 35 problems", "solved"], rows)


def decay(lib):
    return lambda x, a, b, c: a * lib.exp(-b * x) + c


def decay_jacobian(x, a, b, c):
    shape = np.exp(-b * x)
    return np.array([shape, -a * x * shape, np.ones_like(x)])


def peak(lib):
    return lambda x, a, m, s, c, d: a * lib.exp(-0.5 * ((x - m) / s) ** 2) + c + d * x


def peak_jacobian(x, a, m, s, c, d):
    z = (x - m) / s
    shape = np.exp(-0.5 * z * z)
    slope = a / s * z * shape
    return np.array([shape, slope, slope * z, np.ones_like(x), x])


def million_rows(title, model, jacobian, truth, start):
    x = np.linspace(0, 4, 10**6)
    y = model(np)(x, *truth) + 0.2 * np.random.default_rng(0).normal(size=len(x))
    best, covariance = scipy.optimize.curve_fit(model(np), x, y, start, jac=jacobian, col_deriv=True, **TIGHT)
    fits = {
        "torchlm, torch model": lambda: torchlm.curve_fit(model(torch), x, y, start),
        "torchlm, NumPy model": lambda: torchlm.curve_fit(model(np), x, y, start),
        "SciPy": lambda: scipy.optimize.curve_fit(model(np), x, y, start),
        "SciPy with a Jacobian": lambda: scipy.optimize.curve_fit(model(np), x, y, start, jac=jacobian, col_deriv=True),
    }
    errors = {name: np.max(np.abs(fit()[0] - best) / np.sqrt(covariance.diagonal())) for name, fit in fits.items()}
    times = interleaved(fits, rounds=5)
    return [
        [title, name, f"{errors[name]:.0e}", f"{1000 * time:.0f}", f"{times['SciPy'] / time:.1f}"]
        for name, time in times.items()
    ]


def million_table():
    rows = million_rows("decay, 3 parameters", decay, decay_jacobian, (2.5, 1.3, 0.5), (1, 1, 1))
    rows += million_rows("peak on a slope, 5", peak, peak_jacobian, (3, 2, 0.3, 1, 0.2), (2, 1.8, 0.5, 0.5, 0))
    return table(["A million points", "solver", "error", "ms", "speed over SciPy"], rows)


def report():
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # SciPy's trials overflow.
        return "\n\n".join([nist_table(), mgh_table(), million_table()])


if __name__ == "__main__":
    print(report())
