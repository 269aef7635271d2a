"""Many independent fits of a model that was written for one."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import torch

from torchlm.basics.checks import check_choice, check_count, suggestion
from torchlm.basics.modes import fitting_mode
from torchlm.batch.arguments import Arguments
from torchlm.batch.reweighting import solve_with_noise
from torchlm.batch.run import BatchSolution
from torchlm.batch.settings import ONE_RUN, BatchSettings
from torchlm.logs.tensorboard import check_writer
from torchlm.problem.batch import StandIn
from torchlm.problem.constraints import read_constraints
from torchlm.problem.losses import LOSSES
from torchlm.results.batch_fit import BatchFit
from torchlm.solver.options import Options
from torchlm.solver.settings import check_compile
from torchlm.starts.curve_search import Search

_OPTIONS = ("damping", "scaling", "tau", "gtol", "xtol", "ftol", "max_trials", "memory_limit", "jacobian")
_ONLY = {
    "method": ("lm",),
    "solver": ("auto", "cholesky"),
    "jacobian": ("auto", "autograd", "central"),
    "geodesic": (False, "auto"),
    "line_search": (False,),
    "callback": (),
    "max_nfev": (),
}
"""Options of `fit`, with the values that a batch can honour."""
_LONGEST_ARRAY = 64
_MISREAD = IndexError, TypeError, ValueError, RuntimeError


def fit_batch(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    p0: Any = None,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    weights: Any = None,
    bounds: Any = None,
    fixed: Any = None,
    prior: Any = None,
    tied: Any = None,
    groups: Any = None,
    mask: Any = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    nan_policy: Literal["omit", "raise"] = "omit",
    starts: int | None = None,
    seed: int | None = 0,
    search_budget: int | None = None,
    compile: bool | Literal["auto"] = "auto",
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    max_iter: int | None = None,
    progress: bool | None = None,
    writer: Any = None,
    constraints: Any = None,
    **options: Any,
) -> BatchFit:
    """Fit a model to each of many curves. Every fit has its own damping, stopping and status.

    Args:
        model: `model(x, a, b, …)`, written for one curve as for `fit`; or a ready model of `torchlm.models`.
        x: A predictor, or a tuple or dict of them. Each has the shape (M,) if all fits share it, (…, M) if each has its
            own, or (…, 1) for one value a fit.
        y: Shape (…, M): a curve of M points for each index of the leading axes, which are the batch. It is read in
            chunks, so it may be a `numpy.memmap`. NaN marks a missing point. If it is a data frame, the Series and
            frames among the other arguments are matched with it by their labels.
        p0: The start: a dict by name, a sequence, or an array of shape (…, n). Here and in `bounds`, `fixed` and
            `prior`, each value is a number or has the batch's shape. Any other shape makes the parameter an array,
            which may have the axes of the batch first. A ready model guesses what is left out for each
            fit; for any other model, `fit` searches a few of the curves and all start from what it finds.
        sigma: The standard deviation of each point, shaped like a predictor; or a function of one fit's
            prediction, which the weights follow until they settle.
        absolute_sigma: Take `sigma` as it is. Otherwise each fit's errors are scaled to the scatter of its residuals.
        weights: 1/σ², where 0 leaves a point out; or "relative", for 1/y², which minimizes the relative residuals.
        bounds: `{"rate": (0, None)}`, or a pair (lows, highs).
        fixed: `{"dose": 20}`.
        prior: `{"rate": (mean, sd)}`. Unless `sigma` states the size of the noise, each fit estimates it.
        tied: `{"width_2": lambda width_1: width_1}`.
        groups: A label for each point of a y of shape (N,), as in a long table. Each group is a fit, of any
            length. The batch then has the shape (groups,), in the order of the sorted labels.
        mask: Of the batch's shape. The fits where it is False are left out: NaN, with `Status.MASKED`.
        loss: "linear"; the robust "soft_l1", "huber", "cauchy" or "arctan"; or "poisson", for counts.
        f_scale: The residual from which a robust loss gives way.
        nan_policy: "omit" leaves out a point that has a NaN; "raise" refuses it.
        starts: Search as `fit` does, even though `p0` is given. Each fit is run from every minimum found.
        seed: Of that search.
        search_budget: The most evaluations of the model for each curve that is searched.
        compile: Whether to compile the iteration. "auto" does once this batch and the earlier ones of its model have
            cost as much as compiling.
        device: Where to compute, a chunk at a time. The results go to where the data are.
        dtype: torch.float32 or torch.float64. By default that of y; but float64 for integers, and for predictors
            that float32 would spoil, such as Unix time.
        max_iter: The most iterations of a fit, its restarts included. By default it has 200, and 100 for each restart.
        progress: Whether to show a bar. By default, only for a long run that someone is watching.
        writer: A TensorBoard `SummaryWriter`, for the share converged and the spread of cost, μ and ρ.
        constraints: A `Constraint` or a list of them, written for one fit as for `fit`. A limit may have the axes of
            the batch first, for a value in each fit.
        **options: `damping`, `scaling`, `tau`, `gtol`, `xtol`, `ftol` and `max_trials` as for `LevenbergMarquardt`;
            `jacobian="central"`; and `memory_limit`, roughly the bytes that a chunk may take.

    Returns:
        Arrays of the batch's shape: tensors if any argument is one, and otherwise NumPy's. A fit that fails has its own
        status, and changes no other. If anything that the fits depend on requires gradients, `params` carry them.

    Raises:
        ValueError: For shapes that do not match or could mean two things, unknown names, or fewer points than
            parameters. Also for σ ≤ 0, negative counts or a start outside its bounds, if every fit has that fault.

    >>> t = torch.linspace(0, 4, 9, dtype=torch.float64)
    >>> curves = 10 * torch.exp(-torch.tensor([[0.5], [1.0], [2.0]]) * t)
    >>> fits = fit_batch(lambda t, dose, rate: dose * torch.exp(-rate * t), t, curves, p0={"dose": 5, "rate": 1})
    >>> fits.params["rate"].round(decimals=6).tolist(), fits.success.all().item()
    ([0.5, 1.0, 2.0], True)
    """
    check_compile(compile)
    if absolute_sigma not in (True, False):
        raise ValueError(f"absolute_sigma must be True or False, not {absolute_sigma!r}; the errors go in sigma")
    check_choice("nan_policy", nan_policy, ("omit", "raise"))
    solver = _options(loss, f_scale, options)
    data = sigma, bool(absolute_sigma), weights, bounds, fixed, prior, tied, groups, mask
    avoided: frozenset[StandIn] = frozenset(["autograd"] if solver.jacobian == "central" else [])
    rules = [tuple(rule) for rule in read_constraints(constraints)] or None
    arguments = Arguments(model, x, y, p0, *data, loss, f_scale, nan_policy, device, dtype, avoided, constraints=rules)
    settings = BatchSettings(solver, ONE_RUN, bool(absolute_sigma), compile, progress, check_writer(writer))
    settings = settings if max_iter is None else settings.limited_to(check_count("max_iter", max_iter))
    with fitting_mode(device):
        solution = _solve(arguments, settings, Search(model, starts, seed, search_budget))
        return BatchFit._of(solution, solver.memory_limit)


def _solve(arguments: Arguments, settings: BatchSettings, search: Search) -> BatchSolution:
    """Five numbers for five fits are one for each, unless the model fails so and takes them as an array."""
    try:
        return solve_with_noise(arguments, settings, search)
    except _MISREAD:
        other = replace(arguments, prefers_arrays=True)
        if _suits(arguments) or not _suits(other):
            raise
    return solve_with_noise(other, settings, search)


def _suits(arguments: Arguments) -> bool:
    with suppress(*_MISREAD):
        if len(arguments.shape) == 1 and arguments.shape[0] <= _LONGEST_ARRAY:
            replace(arguments, sigma=None).tables[0].batch.curve(0)
            return True
    return False


def _options(loss: str, f_scale: float, given: dict[str, Any]) -> Options:
    given = {name: value for name, value in given.items() if value is not None or name not in (*_OPTIONS, *_ONLY)}
    for name, value in given.items():
        if name in _ONLY and value not in _ONLY[name]:
            choices = f"choose {' or '.join(map(repr, _ONLY[name]))}" if _ONLY[name] else "leave it out"
            raise ValueError(f"fit_batch cannot honour {name}={value!r}; {choices}, or call fit for each curve")
        if name in ("shared", "sigma_x"):
            raise TypeError(
                f"fit_batch() has no argument {name!r}, as it solves each fit apart and takes x for exact; use fit"
            )
        if name not in (*_OPTIONS, *_ONLY):
            known = (*inspect.signature(fit_batch).parameters, *_OPTIONS)
            raise TypeError(f"fit_batch() has no argument {name!r}{suggestion(name, known)}")
    check_choice("loss", loss, (*LOSSES, "poisson"))
    chosen = {name: value for name, value in given.items() if name in _OPTIONS}
    return Options(loss="linear" if loss == "poisson" else loss, f_scale=f_scale, **chosen)
