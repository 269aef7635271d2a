"""Fits with no start

Each solver gets only the model and the data. A problem counts as solved when the sum of squares is within 1e-6 of the
reference: NIST's certified value, or for the other curves SciPy's minimum from a start beside it. Lanczos1's residuals
are rounding, so there 1e-22 is allowed besides.

- **torchlm** is `fit(model, x, y)` with its defaults. NIST's models are written with torch, the others with NumPy.
- **curve_fit** is SciPy's, from its default start of ones, with its default tolerances and 20,000 evaluations.
- **Differential evolution** is SciPy's, vectorised over the population, with `tol=1e-8`, 1,000 generations and a final
  polish by `least_squares`. It needs a box, which the other two do not get. The *blind* box is ±10⁴ throughout.
  The *informed* box gives away each parameter's order of magnitude: ±10 times its reference value.

The synthetic curves are written to trap a local solver. Times are of one run each, taken in turn after a warm-up.
"""

import statistics
import time
import warnings

import numpy as np
from scipy.optimize import curve_fit, differential_evolution, least_squares

import torchlm
from benchmarks.measure import table
from tests.support import nist, starts


def ours(problem):
    return list(torchlm.fit(problem.model, problem.x, problem.y).params.values())


def default_start(problem):
    def split(values):
        return np.ascontiguousarray(values).view(float)

    def model(_, *parameters):
        return split(problem.model(problem.x, *parameters))

    return curve_fit(model, None, split(problem.y), np.ones(len(problem.near)), maxfev=20_000)[0]


def evolution(problem, limits):
    def costs(population):
        misfit = problem.model(problem.x, *population[..., None]) - problem.y
        return np.nan_to_num(np.sum(misfit**2, -1), nan=1e150).clip(max=1e150)

    box = np.stack([-limits, limits], 1)
    best = differential_evolution(costs, box, tol=1e-8, polish=False, vectorized=True, updating="deferred", rng=0).x
    settings = {"method": "lm", "x_scale": "jac", "ftol": 1e-14, "xtol": 1e-14}
    return least_squares(lambda p: problem.model(problem.x, *p) - problem.y, best, **settings).x


def attempt(solver, problem, reference):
    """The sum of squares over the reference, or 1 if it is reached; and the seconds."""
    begun = time.perf_counter()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            parameters = solver(problem)
        except (RuntimeError, ValueError):
            return np.nan, time.perf_counter() - begun
        seconds = time.perf_counter() - begun
        total = problem.sum_of_squares(parameters)
    allowance = 1e-6 * reference + (1e-22 if 1e-26 < reference < 1e-24 else 0)
    return (1 if total <= reference + allowance else total / reference), seconds


def compare(title, problems, solvers):
    """`problems` maps a name to a problem and its reference."""
    runs = {name: [attempt(solver, *each) for solver in solvers.values()] for name, each in problems.items()}
    summary = []
    for solver, results in zip(solvers, zip(*runs.values(), strict=True), strict=True):
        ratios, times = zip(*results, strict=True)
        solved = f"{ratios.count(1)} of {len(ratios)}"
        summary.append([solver, solved, f"{statistics.median(times):.2g} s", f"{max(times):.2g} s"])
    return table([title, "Solved", "Median", "Slowest"], summary)


def report():
    certified, in_torch = {}, {}
    for name in nist.NAMES:
        problem = nist.load(name)
        model = nist.NUMPY_MODELS[name]
        certified[name] = starts.Problem(model, problem.x, problem.y, problem.certified), problem.sum_of_squares
        in_torch[model] = nist.TORCH_MODELS[name]
    others = {name: make() for name, make in starts.MEASURED.items()} | starts.synthetic()
    ours(others["bod"])
    solvers = {
        "torchlm": lambda problem: ours(problem._replace(model=in_torch[problem.model])),
        "curve_fit": default_start,
        "Evolution, blind": lambda problem: evolution(problem, np.full(len(problem.near), 1e4)),
        "Evolution, informed": lambda problem: evolution(problem, 10 * np.abs(problem.near)),
    }
    references = {name: (problem, problem.lowest()) for name, problem in others.items()}
    second = compare("Measured and synthetic curves", references, {"torchlm": ours, "curve_fit": default_start})
    return compare("NIST", certified, solvers) + "\n\n" + second


if __name__ == "__main__":
    print(report())
