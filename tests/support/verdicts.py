"""Every entry point, and SciPy's, on a random problem; and whether what each claims is true."""

import functools
import inspect
import warnings
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch

import torchlm
from tests.support.random_problems import FAMILIES, draw, judge_minimum, judge_root
from torchlm import Status

ITERATIONS = 100
"""The budget of a run. It keeps the hopeless ones short, and those that spend it are counted apart."""


class Answer(NamedTuple):
    theta: np.ndarray | None
    claim: str  # "success", "failure" or "budget"
    message: str


class Verdict(NamedTuple):
    seed: int
    entry: str
    outcome: str  # "success", "failure", "budget", "false success", "false failure" or "exception"
    detail: str


def _posed(problem, device, library=None):
    """The model, x, y and sigma as a user of that library and precision has them."""
    xp = torch if (library or problem.library) == "torch" else np
    formula = FAMILIES[problem.family].formula

    def model(x, *parameters):
        return formula(xp, x, *parameters)

    model.__signature__ = inspect.signature(functools.partial(formula, xp))
    arrays = [None if each is None else each.astype(problem.dtype) for each in (problem.x, problem.y, problem.sigma)]
    return model, *(each if each is None or xp is np else torch.tensor(each, device=device) for each in arrays)


def _residuals(problem, device, library=None):
    model, x, y, sigma = _posed(problem, device, library)
    start = torch.tensor(problem.start, dtype=x.dtype, device=device) if torch.is_tensor(x) else problem.start
    return (lambda theta: model(x, *theta) - y if sigma is None else (model(x, *theta) - y) / sigma), start


def _options(problem):
    return {"bounds": problem.bounds, "loss": problem.loss, "f_scale": problem.f_scale}


def _answer(values, status, message):
    claim = "success" if status > 0 else "budget" if status == Status.UNFINISHED else "failure"
    return Answer(np.array([float(value) for value in values]), claim, message)


def _fit(problem, device, compile=False):
    model, x, y, sigma = _posed(problem, device)
    options = {"sigma": sigma, "max_iter": ITERATIONS, **_options(problem)}
    fit = torchlm.fit(model, x, y, problem.start, compile=compile, **options)
    return _answer(fit.params.values(), fit.status, fit.message)


def _fit_batch(problem, device, compile=False):
    model, x, y, sigma = _posed(problem, device)
    options = {"sigma": sigma, "max_iter": ITERATIONS, **_options(problem)}
    fits = torchlm.fit_batch(model, x, y[None], problem.start, compile=compile, **options)
    status = Status(int(fits.status[0]))
    return _answer([values[0] for values in fits.params.values()], status, status.name)


def _any_curve_fit(function, problem, device, library, **options):
    """A warning about the covariance withdraws the claim of success."""
    model, x, y, sigma = _posed(problem, device, library)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values, _ = function(model, x, y, problem.start, sigma, **options)
    doubts = [
        str(each.message) for each in caught if "ovariance" in str(each.message) or "determin" in str(each.message)
    ]
    return _answer(values, Status.UNDETERMINED if doubts else Status.FTOL, "; ".join(doubts))


def _curve_fit(problem, device, compile=False):
    """A failure gives no point, so a callback notes it. A kernel has none, and takes that of `fit`."""
    path = [problem.start]
    options = {"max_iter": ITERATIONS, **_options(problem)}
    options |= {"compile": True} if compile else {"callback": lambda theta: path.append(theta)}
    try:
        return _any_curve_fit(torchlm.curve_fit, problem, device, None, **options)
    except RuntimeError as error:
        if "not found" not in str(error):
            raise
        status = Status.UNFINISHED if "not converged after" in str(error) else Status.STALLED
        return _answer(_fit(problem, device, True).theta if compile else path[-1], status, str(error))


def _least_squares(problem, device, compile=False):
    options = {"max_iter": ITERATIONS, "compile": compile, **_options(problem)}
    result = torchlm.least_squares(*_residuals(problem, device), **options)
    return _answer(result.x, result.status, result.message)


def _solve(problem, device, compile=False):
    result = torchlm.solve(*_residuals(problem, device), bounds=problem.bounds, max_iter=ITERATIONS, compile=compile)
    return _answer(result.x, result.status, result.message)


def _minimize(problem, device):
    residuals, theta = _residuals(problem, device, "torch")
    group = {"params": [theta.requires_grad_()]}
    if np.isfinite(problem.bounds).any():
        group["bounds"] = tuple(theta.new_tensor(side) for side in problem.bounds)
    optimizer = torchlm.LevenbergMarquardt([group], loss=problem.loss, f_scale=problem.f_scale)
    result = optimizer.minimize(lambda: residuals(theta), max_iter=ITERATIONS)
    return _answer(theta.detach(), result.status, result.message)


def _scipy_least_squares(problem, device):
    result = scipy.optimize.least_squares(*_residuals(problem, device, "numpy"), **_options(problem))
    return _answer(result.x, result.status, result.message)


def _scipy_curve_fit(problem, device):
    options = {"bounds": problem.bounds} if problem.loss == "linear" else {"method": "trf", **_options(problem)}
    try:
        return _any_curve_fit(scipy.optimize.curve_fit, problem, device, "numpy", **options)
    except RuntimeError as error:
        return Answer(None, "budget", str(error))


OURS = {
    "fit": _fit,
    "fit_batch": _fit_batch,
    "curve_fit": _curve_fit,
    "least_squares": _least_squares,
    "solve": _solve,
    "minimize": _minimize,
}
KERNELS = {f"{name}, compiled": functools.partial(OURS[name], compile=True) for name in OURS if name != "minimize"}
SCIPYS = {"SciPy least_squares": _scipy_least_squares, "SciPy curve_fit": _scipy_curve_fit}
ENTRIES = OURS | KERNELS | SCIPYS


def verdicts_on(seed, entries=tuple(OURS), device="cpu"):
    """One for each entry point. `solve` gets the problem without its noise."""
    drawn, verdicts, points = draw(seed), [], {}
    for entry in entries:
        problem, judge = (drawn.as_equations(), judge_root) if entry.startswith("solve") else (drawn, judge_minimum)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                answer = ENTRIES[entry](problem, device)
        except Exception as error:
            verdicts.append(Verdict(seed, entry, "exception", repr(error)))
            continue
        outcome, detail = answer.claim, f"{answer.theta}: {answer.message}"
        if outcome != "budget":
            if (key := (judge, answer.theta.tobytes())) not in points:
                points[key] = judge(problem, answer.theta)
            point = points[key]
            is_false = point.fault if outcome == "success" else point.is_right
            outcome, detail = "false " * bool(is_false) + outcome, f"{detail}\n    {point.fault} {point.evidence}"
        verdicts.append(Verdict(seed, entry, outcome, detail))
    return verdicts
