"""Many independent fits of a model that was written for one."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.checks import check_choice, check_count, suggestion
from torchlm.fitting.batch.job import BatchSettings, Job
from torchlm.fitting.batch.result import BatchFit
from torchlm.fitting.batch.stage import Results
from torchlm.fitting.settings import outside_inference_mode
from torchlm.fitting.starts import Search
from torchlm.models.model import Model
from torchlm.problem.arrays import Kind
from torchlm.problem.batch import Batch
from torchlm.problem.fields import Array, Field, Placement, Shapes, as_array
from torchlm.problem.losses import LOSSES
from torchlm.problem.names import declare, is_named, read_signature
from torchlm.problem.noise import Relative, noise_kind
from torchlm.reporting.tensorboard import check_writer
from torchlm.solver.options import Options

_OPTIONS = ("damping", "scaling", "tau", "gtol", "xtol", "ftol", "max_trials", "memory_limit", "jacobian")
_ONLY = {
    "method": ("lm",),
    "solver": ("auto", "cholesky"),
    "jacobian": ("auto", "autograd", "central"),
    "geodesic": (False,),
    "line_search": (False,),
    "callback": (),
    "max_nfev": (),
}
"""Options of `fit`, with the values that a batch can honour."""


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
    loss: str = "linear",
    f_scale: float = 1.0,
    nan_policy: Literal["omit", "raise"] = "omit",
    starts: int | None = None,
    seed: int | None = 0,
    search_budget: int | None = None,
    compile: bool | Literal["auto"] = "auto",
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    max_iter: int = 200,
    progress: bool | None = None,
    writer: Any = None,
    **options: Any,
) -> BatchFit:
    """Fit a model to each of many curves. Every fit has its own damping, stopping and status.

    Args:
        model: `model(x, a, b, …)`, written for one curve as for `fit`; or a ready model of `torchlm.models`.
        x: A predictor, or a tuple or dict of them. Each has the shape (M,) if all fits share it, (…, M) if each has its
            own, or (…, 1) for one value a fit.
        y: Shape (…, M): a curve of M points for each index of the leading axes, which are the batch. It is read in
            chunks, so it may be a `numpy.memmap`. NaN marks a missing point.
        p0: The start: a dict by name, a sequence, or an array of shape (…, n). Here and in `bounds`, `fixed` and
            `prior`, each value is a number or has the batch's shape. A ready model guesses what is left out for each
            fit; for any other model, `fit` searches a few of the curves and all start from what it finds.
        sigma: The standard deviation of each point, shaped like a predictor.
        absolute_sigma: Take `sigma` as it is. Otherwise each fit's errors are scaled to the scatter of its residuals.
        weights: 1/σ², where 0 leaves a point out; or "relative", for 1/y².
        bounds: `{"rate": (0, None)}`, or a pair (lows, highs).
        fixed: `{"dose": 20}`.
        prior: `{"rate": (mean, sd)}`.
        loss: "linear"; the robust "soft_l1", "huber", "cauchy" or "arctan"; or "poisson", for counts.
        f_scale: The residual from which a robust loss gives way.
        nan_policy: "omit" leaves out a point that has a NaN; "raise" refuses it.
        starts: Search as `fit` does, even though `p0` is given. Each fit is run from every minimum found.
        seed: Of that search.
        search_budget: The most evaluations of the model for each curve that is searched.
        compile: Whether to compile the iteration. "auto" does once the work on this model would have repaid it.
        device: Where to compute, a chunk at a time. The results go to where the data are.
        dtype: torch.float32 or torch.float64. By default that of y, and float64 for integers.
        max_iter: The most iterations of a fit.
        progress: Whether to show a bar. By default, only for a long run that someone is watching.
        writer: A TensorBoard `SummaryWriter`, for the share converged and the spread of cost, μ and ρ.
        **options: `damping`, `scaling`, `tau`, `gtol`, `xtol`, `ftol` and `max_trials` as for `LevenbergMarquardt`;
            `jacobian="central"`; and `memory_limit`, roughly the bytes that a chunk may take.

    Returns:
        Arrays of the batch's shape: tensors if any argument is one, and otherwise NumPy's. A fit that fails has its own
        status, and changes no other. If anything that the fits depend on requires gradients, `params` carry them.

    Raises:
        ValueError: For shapes that do not match or could mean two things, unknown names, σ ≤ 0, negative counts, fewer
            points than parameters, or a start outside its bounds.

    >>> t = torch.linspace(0, 4, 9, dtype=torch.float64)
    >>> curves = 10 * torch.exp(-torch.tensor([[0.5], [1.0], [2.0]]) * t)
    >>> fits = fit_batch(lambda t, dose, rate: dose * torch.exp(-rate * t), t, curves, p0={"dose": 5, "rate": 1})
    >>> fits.params["rate"].round(decimals=6).tolist(), fits.success.all().item()
    ([0.5, 1.0, 2.0], True)
    """
    if compile is not True and compile is not False and compile != "auto":
        raise ValueError(f'compile must be True, False or "auto", not {compile!r}')
    if absolute_sigma not in (True, False):
        raise ValueError(f"absolute_sigma must be True or False, not {absolute_sigma!r}; the errors go in sigma")
    check_choice("nan_policy", nan_policy, ("omit", "raise"))
    solver = _options(loss, f_scale, options)
    kind = Kind.of(x=x, y=y, p0=p0, sigma=sigma, weights=weights, bounds=bounds, fixed=fixed, prior=prior)
    with outside_inference_mode():
        y = as_array(y, "y")
        shapes = _shapes(y)
        signature = read_signature(model, shapes.starts_for_signature(p0), fixed)
        if p0 is not None and not is_named(p0):
            p0 = shapes.starts(p0, (len(signature.names), len(signature.names) - len(fixed or ())))
        observed = Field.over("y", y, shapes.batch)
        noise = noise_kind(sigma, weights, loss == "poisson", observed.is_complex)
        batch = Batch(
            signature.function,
            shapes,
            Placement(_precision(y, dtype, kind), kind.device if device is None else torch.device(device)),
            not kind.tensors,
            observed,
            Batch.predictors_of(shapes, x),
            noise,
            None if sigma is None else shapes.per_point("sigma", sigma),
            None if weights is None or noise is Relative else shapes.per_point("weights", weights),
            [each.converted(shapes.per_parameter) for each in declare(signature, p0, bounds, fixed, prior)],
            solver.robust_loss,
            partial(model._guess, counts=loss == "poisson") if isinstance(model, Model) and model._terms else None,
            omit=nan_policy == "omit",
        )
        batch.check()
        settings = BatchSettings(
            solver, check_count("max_iter", max_iter), bool(absolute_sigma), compile, progress, check_writer(writer)
        )
        job = Job(batch, kind.device, settings)
        results = job.solve(Search(model, starts, seed, search_budget))
        return _result(job, results, kind)


def _options(loss: str, f_scale: float, given: dict[str, Any]) -> Options:
    given = {name: value for name, value in given.items() if value is not None or name not in (*_OPTIONS, *_ONLY)}
    for name, value in given.items():
        if name in _ONLY and value not in _ONLY[name]:
            choices = f"choose {' or '.join(map(repr, _ONLY[name]))}" if _ONLY[name] else "leave it out"
            raise ValueError(f"fit_batch cannot honour {name}={value!r}; {choices}, or call fit for each curve")
        if name not in (*_OPTIONS, *_ONLY):
            known = (*inspect.signature(fit_batch).parameters, *_OPTIONS)
            raise TypeError(f"fit_batch() has no argument {name!r}{suggestion(name, known)}")
    check_choice("loss", loss, (*LOSSES, "poisson"))
    chosen = {name: value for name, value in given.items() if name in _OPTIONS}
    return Options(loss="linear" if loss == "poisson" else loss, f_scale=f_scale, **chosen)


def _shapes(y: Array) -> Shapes:
    if y.ndim == 0 or y.shape[-1] == 0:
        raise ValueError(
            f"y has shape {tuple(y.shape)}, so its fits have no points; give it the shape (fits, points), where fits "
            "may be 0"
        )
    return Shapes(tuple(y.shape[:-1]), y.shape[-1])


def _precision(y: Array, dtype: Any, kind: Kind) -> torch.dtype:
    """Half precision cannot hold JᵀJ, so it becomes float32."""
    if dtype is not None:
        named = {"float32": torch.float32, "float64": torch.float64}
        name = getattr(dtype, "__name__", str(dtype)).removeprefix("torch.")
        if name not in named:
            raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}")
        return named[name]
    if isinstance(y, Tensor):
        short = (y.is_floating_point() or y.is_complex()) and torch.finfo(y.dtype).bits <= 32
    else:
        short = y.dtype.kind in "fc" and np.finfo(y.dtype).bits <= 32
    return torch.float32 if short else kind.dtype


def _result(job: Job, results: Results, kind: Kind) -> BatchFit:
    batch, like = job.batch, results.cost
    x = job.with_gradients(results)
    kind = kind._replace(tensors=kind.tensors or x.requires_grad)

    def give(values: Tensor) -> Any:
        return kind.give(values.reshape(batch.shapes.batch))

    free = [each.name for each in batch.free]
    params, stderr = dict(zip(free, x, strict=True)), dict(zip(free, results.stderr, strict=True))
    for name, field in batch.fixed.items():
        params[name] = field.take(slice(0, batch.size), Placement(like.dtype, like.device)).expand_as(like).clone()
        stderr[name] = torch.zeros_like(like)
    params, stderr = ({each.name: give(values[each.name]) for each in batch.parameters} for values in (params, stderr))
    return BatchFit(params, stderr, give(results.cost), give(results.status), give(results.iterations), *job.account)
