"""SciPy's `curve_fit`."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import Kind, agree, as_tensor, to_numpy
from torchlm.basics.checks import ignoring
from torchlm.basics.memory import default_limit
from torchlm.basics.modes import fitting_mode
from torchlm.basics.records import Status
from torchlm.basics.tolerances import half_digits
from torchlm.basics.wording import listed
from torchlm.inference.covariance import Information, reduced, require_room_for_errors
from torchlm.inference.errors import Scatter
from torchlm.inference.gradients import attached
from torchlm.jacobians.evaluator import REFUSALS
from torchlm.jacobians.route import Route
from torchlm.jacobians.supplied import ComplexStep, Supplied, as_real_rows, user_jacobian
from torchlm.problem.curve import Curve
from torchlm.problem.data import Data, read_data
from torchlm.problem.names import UNBOUNDED, declare, is_named, read_signature, space_of_one_fit, start_as_list
from torchlm.problem.noise import Noise
from torchlm.problem.space import Space
from torchlm.scipy.equations import scipy_jacobian
from torchlm.scipy.options import (
    TooFewPoints,
    Translation,
    minpack_information,
    rename_leastsq_options,
    translate,
    warn_as_scipy,
)
from torchlm.solver.compiled.run import recalled
from torchlm.solver.large_data import confirmed, minimize_curve
from torchlm.solver.review.diagnosis import mask_of
from torchlm.solver.run import Solution
from torchlm.solver.settings import PLAIN, Settings
from torchlm.solver.trials import BadStart
from torchlm.starts.curve_search import Search

_ARRAYS = np.ndarray, list, tuple, Tensor
_NO_START = "; torchlm.fit needs no start"


def _space(f: Any, p0: Any, bounds: Any, kind: Kind) -> tuple[Space, Callable[..., Any]]:
    if isinstance(p0, dict) or is_named(bounds):
        raise TypeError("curve_fit takes p0 and bounds in the model's order; torchlm.fit takes them by name")
    start = None if p0 is None else start_as_list(p0, "p0", kind)
    signature = read_signature(f, start)
    if start is not None and len(start) != len(signature.names):
        raise TooFewPoints(f"p0 has length {len(start)}, but the model's parameters are {', '.join(signature.names)}")
    if bounds is UNBOUNDED:
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(signature.names, ())
        return Space(shapes, {}, kind.numbers(start or [1] * len(shapes))), signature.function
    if isinstance(bounds, tuple | list):  # SciPy reads a Series by position.
        bounds = [side.to_numpy() if hasattr(side, "to_numpy") else side for side in bounds]
    space = space_of_one_fit(declare(signature._replace(defaults={}), start, bounds), kind)
    return space.starting_from(space.ones) if start is None else space, signature.function


@lru_cache(8, typed=True)
def _translation(jac: Any, count: int, kind: Kind, _free_memory: int, /, **options: Any) -> Translation:
    """A loop gives the same options each time, and reading them takes a tenth of a compiled fit."""
    rename_leastsq_options(options, count, kind)
    return translate(curve_fit, options, jac, count, kind)


def _predictors(xdata: Any, kind: Kind) -> list[Any]:
    """What to hand the model, in the order to try it. SciPy makes arrays of sequences and passes the rest through.

    A Series goes as an array, which can be traced, for as long as the model does not tell the two apart.
    """
    if isinstance(xdata, _ARRAYS):
        return [kind.take(xdata, "xdata")]
    try:
        if hasattr(xdata, "columns") or isinstance(xdata, dict):
            return [xdata, _columns(xdata, kind)]
        return [kind.take(xdata, "xdata"), xdata] if hasattr(xdata, "__len__") else [xdata]
    except (TypeError, ValueError):
        return [xdata]


def _tells_apart(function: Callable[..., Any], xdata: Any, x: Any, space: Space, theta: Tensor) -> bool:
    """Whether the model gives other values for the array that stands in for xdata, as x.std() does for a Series."""
    if isinstance(xdata, _ARRAYS) or not isinstance(x, Tensor):
        return False
    values = [to_numpy(each).copy()[()] for each in space.values(theta)]
    with suppress(Exception), ignoring():  # One that is written with torch takes neither.
        given, array = (as_tensor(function(each, *values), "f") for each in (copy.copy(xdata), to_numpy(x).copy()))
        return not agree(given, array)
    return False


def _columns(xdata: Any, kind: Kind) -> dict[Any, Tensor]:
    return {key: kind.take(xdata[key], f"xdata[{key!r}]") for key in getattr(xdata, "columns", xdata)}


def _supplied(curve: Curve, jac: Any, transposed: bool, prefers_numpy: bool) -> Route | None:
    data, is_complex = curve.data, curve.data.y.is_complex()
    if callable(jac):
        shape = tuple(data.y.shape)
        columns = user_jacobian(jac, data.x, Tensor.unbind, curve.space.start, shape, prefers_numpy, transposed)
        return Supplied(lambda theta: as_real_rows(data.noise.whiten(columns(theta)), is_complex))
    return ComplexStep(curve.residuals, is_complex) if jac == "cs" and not curve.model.differentiable else None


def _minimize(curve: Curve, settings: Settings) -> Solution:
    """A run that ends on a plateau is returned only if a search finds nothing lower."""
    solution = minimize_curve(curve, settings)
    if solution.status != Status.UNDETERMINED:
        return solution
    search, quiet = Search(curve.model.function, None, 0, None), replace(settings.quiet(), supplied=None)
    with suppress(*REFUSALS):
        found = search.minimize(curve.detached().starting_at(torch.full_like(solution.x, math.nan)), quiet)
        if found.cost < (1 - half_digits(curve.eps)) * solution.cost and _is_usable(found):
            return replace(found, nfev=solution.nfev + found.nfev)
    return solution


def _is_usable(solution: Solution) -> bool:
    """A noisy or piecewise model can stall with less than a standard error to go, where SciPy reports success."""
    if solution.status != Status.STALLED:
        return solution.status > 0 or solution.status == Status.UNDETERMINED
    information = Information(reduced(solution.jacobian), solution.column_error, idle=solution.active != 0)
    promise = (information.root @ solution.gradient.masked_fill(solution.active != 0, 0)).square().sum().item()
    return not solution.idle and information.rank > 0 and promise * len(solution.residuals) < 2 * solution.cost


def _covariance(curve: Curve, solution: Solution, absolute_sigma: bool) -> Tensor:
    """SciPy's: it counts every parameter against the degrees of freedom, and has its own weights for a robust loss."""
    x, scatter = solution.x, Scatter(solution.cost, curve.data.count, None, absolute_sigma)
    variance, _ = scatter.scales(scatter.freedom(x.numel()))
    if solution.inverse is not None and curve.loss is None and variance < math.inf:
        return torch.from_numpy(variance * solution.inverse)
    information = Information(reduced(scipy_jacobian(solution)), solution.column_error, idle=mask_of(solution.idle, x))
    lost = [curve.space.labels[j] for group in information.groups for j in group]
    reason = f"the data do not determine {listed(lost)}" if lost else ""
    if variance == math.inf:
        reason = "there are no more points than parameters"
    if solution.status == Status.UNDETERMINED:
        reason = f"the fit {solution.message}{_NO_START}"
    if solution.status == Status.STALLED:
        warn_as_scipy(f"The fit is within a standard error of the minimum, but {solution.message}")
    if reason:
        warn_as_scipy(f"Covariance of the parameters could not be estimated: {reason}")
    return information.covariance(variance)


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = UNBOUNDED,
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit ydata ≈ f(xdata, *params), with the arguments and the results of `scipy.optimize.curve_fit`.

    Args:
        f: Written with torch or NumPy. It gets exact derivatives where it can be traced, and otherwise differences.
        xdata: Shape (m,) or (k, m), or any object that `f` understands.
        ydata: Shape (m,), or whatever shape `f` returns; real or complex.
        p0: The start, of shape (n,). By default ones, moved inside the bounds.
        sigma: The standard deviations of `ydata`, one or m; or its (m, m) covariance matrix.
        absolute_sigma: Whether `sigma` is the true size of the noise, or is to be rescaled by the residuals.
        check_finite: False lets NaN and inf in `xdata` through to `f`.
        bounds: (lows, highs), each one number or n; or SciPy's `Bounds`.
        method: As for `least_squares`.
        jac: jac(xdata, *params) → the (m, n) Jacobian of `f`; or a string, as for `least_squares`.
        full_output: Whether to return `infodict`, `mesg` and `ier` too.
        nan_policy: "raise", the default, or "omit" to leave out the points with a NaN.
        **kwargs: The options of `least_squares`; or `maxfev`, `epsfcn`, `diag`, `factor` and `col_deriv`.

    Returns:
        The parameters (n,) and their covariance (n, n): tensors if any input is one, and otherwise NumPy's. A
        parameter that the data do not determine has an infinite variance, and a warning names it.

    Raises:
        ValueError: For bad data, or an argument that cannot be honoured.
        RuntimeError: If the fit does not converge.

    >>> import numpy as np, torchlm
    >>> t = np.linspace(0, 4, 20)
    >>> popt, pcov = torchlm.curve_fit(lambda t, a, b: a * np.exp(-b * t), t, 3 * np.exp(-t / 2))
    >>> popt.round(9).tolist()
    [3.0, 0.5]
    """
    for name in ("args", "kwargs", "Dfun"):
        if name in kwargs:
            cure = "pass it as jac" if name == "Dfun" else "bind extra arguments with functools.partial"
            raise ValueError(f"{name!r} is not a supported keyword argument; {cure}")
    if callable(sigma):
        raise TypeError("sigma must be numbers; for a function of the prediction, use torchlm.fit")
    kind = Kind.of(xdata=xdata, ydata=ydata, p0=p0, sigma=sigma)
    with fitting_mode():
        space, function = _space(f, p0, bounds, kind)
        count, transposed = len(space.shapes), bool(kwargs.pop("col_deriv", False))
        is_plain = "verbose" not in kwargs and PLAIN.issuperset(map(type, (method, jac, *kwargs.values())))
        read = _translation if is_plain else _translation.__wrapped__
        translation = read(jac, count, kind, default_limit(kind.device), method=method, **kwargs)
        settings, solver = translation.settings, translation.settings.options
        require_room_for_errors(count, space.start, settings.derivatives.memory_limit)
        policy = "raise" if nan_policy is None or (check_finite and nan_policy == "omit") else nan_policy
        requested = "central" if callable(jac) else solver.jacobian
        y, errors = kind.take(ydata, "ydata"), []
        if sigma is not None and (sigma := kind.take(sigma, "sigma")).shape in (y.shape, ()) and not sigma.is_complex():
            sigma = sigma.clamp(max=torch.finfo(sigma.dtype).max)  # As in SciPy, inf gives a point no weight.
        for x in _predictors(xdata, kind):
            if _tells_apart(function, xdata, x, space, space.start):
                continue
            is_level = not y.ndim and isinstance(x, Tensor) and x.ndim  # SciPy broadcasts one number.
            data = Data(x, Noise(y.expand(x.shape[-1]) if is_level else y), x_name="xdata", y_name="ydata")
            data = read_data(
                data, kind, sigma, None, False, policy, check_finite is not False or nan_policy is not None
            )
            data = data.dropped() if data.noise.present is not None and data.aligned else data
            try:
                trace = partial(Curve.of, function, data, space, solver.robust_loss, not kind.tensors, requested)
                curve = recalled(trace, function, data, space, settings, not kind.tensors) if jac is None else trace()
            except (AttributeError, TypeError, LookupError, RuntimeError) as error:  # It may want the next form.
                errors.append(error)
                continue
            if data.count < count and method in (None, "lm") and space.bounds is None:
                raise TooFewPoints(
                    f"ydata has {data.count} points, fewer than the model's {count} parameters; add data or fix some"
                )
            supplied = None if jac is None else _supplied(curve.detached(), jac, transposed, not kind.tensors)
            settings = settings if supplied is settings.supplied else replace(settings, supplied=supplied)
            try:
                curve, solution = confirmed(curve, partial(_minimize, settings=settings))
            except BadStart as error:
                raise BadStart(f"{error}{_NO_START * (p0 is None)}") from None
            if not _tells_apart(function, xdata, x, space, solution.x):
                break
        else:
            raise errors[0]
        translation.conclude(solution)
        if not _is_usable(solution):
            message = solution.message.replace("max_iter", "maxfev").replace("max_nfev", "maxfev")
            raise RuntimeError(f"Optimal parameters not found: {message}{_NO_START}")
        popt = solution.x if solution.is_constant else attached(curve, solution.x, solution.pinned)
        pcov = _covariance(curve, solution, absolute_sigma)
    give = (kind._replace(tensors=True) if popt.requires_grad else kind).give
    if not full_output:
        return give(popt), give(pcov)
    return give(popt), give(pcov), minpack_information(solution, give), solution.message, solution.status
