"""A run that takes the model's kernel if it has one, and the Python loop for whatever is left.

The kernel's answer stands if the review would have nothing to look at, and if the user's own function bears it out, at
the answer and at a point nearby. Equal values at both show that the kernel is of this function, slopes included. The
difference between the two shows that the Jacobian is the function's.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from operator import attrgetter, is_
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import is_tracked, real_vector, to_numpy
from torchlm.basics.checks import warn
from torchlm.basics.records import Iteration, Status
from torchlm.basics.tolerances import exact_column_error, rounding
from torchlm.basics.trees import map_arrays
from torchlm.jacobians.slopes import AGREEMENT
from torchlm.jacobians.source import CachedSource
from torchlm.linear.operator import Dense
from torchlm.native.kernel import CannotCompile
from torchlm.problem.curve import LARGE, Curve
from torchlm.problem.data import Data
from torchlm.problem.noise import Noise, Poisson, Relative, SplitNoise
from torchlm.problem.probe import Probe, points_near
from torchlm.problem.space import Space
from torchlm.solver.compiled.accounts import Account, account_of
from torchlm.solver.compiled.iteration import EPS, TURNS, BuiltIn, End, History
from torchlm.solver.compiled.kernel import Kernel, arrays_of
from torchlm.solver.objective import Problem
from torchlm.solver.options import Options
from torchlm.solver.review.review import RESUME
from torchlm.solver.run import Head, Solution, minimize
from torchlm.solver.scaling import scaling_of
from torchlm.solver.settings import Settings
from torchlm.solver.single import Termination
from torchlm.solver.stopping import Tolerances
from torchlm.tracing.captured import Captured

_MOST_PARAMETERS = 16  # A trust region factors eleven times in each step, and all is written out.
_NOISES = Noise, Relative, SplitNoise, Poisson
_HONOURED: dict[type, str] = {
    Settings: "options max_iter max_nfev progress compile",
    Options: "damping scaling tau geodesic loss f_scale gtol xtol ftol max_trials memory_limit",
    Data: "x noise kept x_name y_name",
    Space: "shapes fixed start bounds prior ties",
    **dict.fromkeys(_NOISES, "y scale present stated"),
}
"""The fields that a kernel knows of. Any other must have its default, so that no option can be ignored."""


@cache
def _others(kind: type) -> tuple[Callable[[Any], Any], tuple[Any, ...], list[str]]:
    """What reads those fields, their defaults, and their names."""
    fields = [each for each in dataclasses.fields(kind) if each.name not in _HONOURED[kind].split()]
    names = [each.name for each in fields]
    return attrgetter("__class__", "__class__", *names), (kind, kind, *(each.default for each in fields)), names


def _obstacle(data: Data, space: Space, settings: Settings) -> str:
    """Why no kernel can take this fit, whatever its model; or nothing."""
    options, count = settings.options, space.start.numel()
    for each in (settings, options, data, data.noise, space):
        kind: Any = type(each)
        if kind not in _HONOURED:
            return f"kernels do not have {kind.__name__.lower()} noise"
        read, defaults, names = _others(kind)
        if not all(map(is_, values := read(each), defaults)):
            for name, value, default in zip(names, values[2:], defaults[2:], strict=True):
                if type(value) is not type(default) or value != default:
                    return f"kernels do not have the option {name}"
    if not type(options.damping) is type(options.scaling) is type(options.loss) is str or options.geodesic is True:
        return "kernels have only the named kinds of damping, scaling and loss, and no geodesic steps"
    if settings.progress or not space.start.is_cpu:
        return "the kernel of a single fit runs on the CPU, and shows no progress"
    size, limit = data.y.numel(), options.memory_limit or math.inf
    if count > _MOST_PARAMETERS or not 1 < size < LARGE or 64 * size * count > limit:
        return f"the kernel of a single fit takes up to {_MOST_PARAMETERS} parameters, and 2 to {LARGE:,} points"
    return ""


def _unsuited(curve: Curve) -> str:
    structure = curve.model.structure
    if not structure.differentiable:
        return "its derivatives come from central differences"
    if structure.branches:
        return "it branches on a value (use torch.where for an if)"
    return "" if curve.eps == EPS else "it computes in single precision"


class _Lookup:
    """The account of a fit, and the inputs of its kernel. As a curve's `trace`, it spares a run the same work."""

    trace: Callable[[], Curve]

    def __init__(self, function: Any, data: Data, space: Space, settings: Settings) -> None:
        self.given, noise, points = (data, space, settings), data.noise, data.y.numel()
        self.x, self.arrays = map_arrays(to_numpy, data.x), list(map(to_numpy, arrays_of(data, space)))
        self.fixed: dict[str, Any] = {name: to_numpy(value)[()] for name, value in space.fixed.items()}
        self.leaves = (captured := Captured((self.x, function), points)).leaves
        forms = [(each.dtype, *[-1 if size == points else size for size in each.shape]) for each in self.arrays]
        key: Any = *captured.key, *forms, type(noise), noise.scale is None, *space.shapes.items(), *space.fixed
        self.account = account_of(key)

    @cached_property
    def _traced(self) -> Curve:
        return self.trace()

    def __call__(self) -> Curve:
        return self._traced


def recalled(
    trace: Callable[[], Curve], function: Any, data: Data, space: Space, settings: Settings, prefers_numpy: bool
) -> Curve:
    """The curve that `trace` would give. That of a model with a kernel is not traced, unless the kernel gives up."""
    if settings.compile is False or _obstacle(data, space, settings) or space.has_gaps:
        return trace()
    account = (lookup := _Lookup(function, data, space, settings)).account
    if not account.kernels or (model := account.recall(function, prefers_numpy)) is None:
        curve = trace()
        account.remember(None if _unsuited(curve) else curve.model, prefers_numpy)
        return curve
    probe, lookup.trace = Probe(model, data, space, lambda: points_near(space.start, space)), trace
    return Curve(model, data, space, settings.options.robust_loss, EPS, probe, trace=lookup)


def account_of_function(function: Any, extras: Any, space: Space, settings: Settings) -> Account | None:
    """For a function of one vector, whose number of residuals is not known before a call: all numbers share it."""
    if settings.compile is False or (count := space.start.numel()) > _MOST_PARAMETERS:
        return None
    return account_of((count, *Captured((extras, function), None).key))


class Run:
    def __init__(
        self,
        curve: Curve,
        settings: Settings,
        source: Callable[[Curve], CachedSource],
        own: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        """`source` makes that of the Python loop. `own` is the user's own function, if the curve's model is not."""
        self.curve, self.settings, self.source_of, self.own = curve, settings, source, own
        self.is_tracked = False
        """Whether the user's function gave a tensor that requires gradients."""

    def minimize(self, wants_errors: bool = True) -> Solution:
        curve, settings, lookup, found, reason = self.curve, self.settings, self.curve.trace, None, ""
        given = curve.data, curve.space, settings
        if not (isinstance(lookup, _Lookup) and all(map(is_, lookup.given, given))):
            reason = "it was not asked for" if settings.compile is False else _obstacle(*given) or _unsuited(curve)
            lookup = None if reason else _Lookup(curve.model.function, *given)
        try:
            if lookup is not None and (kernel := self._kernel(lookup)) is not None:
                found, lookup = self._through(kernel, lookup), None
        except CannotCompile as why:
            reason = str(why)
        if isinstance(found, Solution):
            return found
        if reason and settings.compile is True:
            message = f"this fit cannot be compiled, and gives the same results more slowly: {reason}"
            warn(f"{message}. Pass compile=False to silence this", RuntimeWarning)
        solution = minimize(self.source_of(curve.traced()), curve.space, settings, wants_errors, found)
        if lookup is not None:
            lookup.account.charge(solution.nfev, solution.jacobian.shape, solution.source.evaluator.tolerance)
        return solution

    def _built_in(self, eps: float) -> BuiltIn:
        options: Any = self.settings.options
        return BuiltIn(
            self.curve.space.start.numel(), options.damping, options.scaling, options.tau, options.max_trials, eps
        )

    def _kernel(self, lookup: _Lookup) -> Kernel | None:
        curve, account = self.curve, lookup.account
        kernel = account.find(lookup.leaves, lookup.arrays[0].size)
        built_in = self._built_in(account.eps if kernel is None else kernel.eps)
        if not account.affords(kernel is None, built_in, self.settings.compile is True):
            return None
        if kernel is None and (reason := _unsuited(curve := curve.traced())):
            raise CannotCompile(reason)
        return kernel or account.compile(curve, lookup.leaves)

    def _through(self, kernel: Kernel, lookup: _Lookup) -> Solution | Head | None:
        """The answer, or a point to go on from, or nothing if the Python loop is to begin at the start."""
        curve, settings, options, space = self.curve, self.settings, self.settings.options, self.curve.space
        tolerances = Tolerances.of(kernel.eps, options.gtol, options.xtol, options.ftol)
        given = *tolerances[:3], settings.max_iter or TURNS, options.f_scale
        chains = kernel.chains(self._built_in(kernel.eps), options.loss)  # type: ignore[arg-type]
        end = kernel.run(chains, lookup.leaves, lookup.arrays, space, given, min(TURNS, settings.max_nfev or TURNS))
        with np.errstate(all="ignore"):
            try:
                own = [self._residuals(lookup, each) for each in self._predictions(lookup, (end.x, end["nearby"]))]
            except Exception:  # If the model is at fault, the Python loop will say so.
                own = [np.array(math.nan)] * 2
            is_same, is_smooth = _compared(own, end, curve.data.noise, kernel.eps)
        if not is_same:
            lookup.account.drop(kernel)
            if settings.compile is True and kernel.uses:  # It is stale, and a new one may be right.
                return self._through(lookup.account.compile(curve.traced(), lookup.leaves), lookup)
            raise CannotCompile("its kernel and the model disagree")
        if end.status in (Status.UNFINISHED, Status.NONFINITE) or end.went_astray:
            return None
        if end.status > 0 and end.is_clear and is_smooth:
            is_constant = curve.trace is lookup and not (self.is_tracked or space.ties)  # Its data were not detached.
            return _KernelSolution.of(self, end, tolerances, is_constant)
        is_early = 2 * end.turns < min(settings.max_iter or math.inf, settings.max_nfev or math.inf)
        return Head(torch.from_numpy(end.x), list(History(end.log, RESUME)), end.turns) if is_early else None

    def _predictions(self, lookup: _Lookup, points: Sequence[np.ndarray]) -> list[Any]:
        """By the user's own function. Converting its arguments takes longer than a small model does."""
        curve, model, space = self.curve, self.curve.model, self.curve.space
        is_numpy = model.has_numpy_fallback
        if self.own is not None or any(space.shapes.values()) or (is_numpy and model.mutates_arguments):
            return [(self.own or curve.untouched().predict)(torch.from_numpy(x.copy())) for x in points]
        if is_numpy:  # A list is quicker to go through than an array.
            scalars = [[*map(np.float64, x.tolist())] for x in points]
            return [np.array(model.function(lookup.x, *space.complete(each, lookup.fixed))) for each in scalars]
        values, count = torch.from_numpy(np.concatenate(points)).unbind(), len(points[0])
        return [model(curve.data.x, *space.complete(values[k : k + count])) for k in (0, count)]

    def _residuals(self, lookup: _Lookup, prediction: Any) -> np.ndarray:
        noise = self.curve.data.noise
        if type(prediction) is not np.ndarray:
            self.is_tracked |= is_tracked([prediction])
            prediction = to_numpy(prediction)
        if type(noise) is not Noise or noise.present is not None or lookup.arrays[0].dtype.kind == "c":
            return to_numpy(real_vector(noise.residuals(torch.tensor(prediction, device="cpu"))))
        residuals: np.ndarray = prediction - lookup.arrays[0]
        return (residuals if noise.scale is None else residuals * lookup.arrays[1]).ravel()


def _compared(own: Sequence[np.ndarray], end: End, noise: Noise, eps: float) -> tuple[bool, bool]:
    """Whether the user's residuals at both points are the kernel's, and whether they differ by what its slopes say.

    The trapezoid leaves no term of the second order.
    """
    rows, allowed = end.rows.reshape(-1, end.rows.shape[2]), rounding(eps) * end.size
    ours = rows[0], rows[len(rows) // 2]
    if not {own[0].shape, own[1].shape} <= {ours[0].shape, ()}:
        return False, False
    first, second, slopes = own[0] - ours[0], own[1] - ours[1], end["trapezoid"].dot(rows)
    if not math.sqrt(abs(first.dot(first) + second.dot(second))) <= allowed:
        # The data may be much larger than all that the parameters do.
        allowed += rounding(eps) * torch.linalg.vector_norm(noise.whiten(noise.y)).item()
        limit = allowed if math.isfinite(allowed) else math.inf
        if not all(np.allclose(*pair, 0, limit, equal_nan=True) for pair in zip(own, ours, strict=True)):
            return False, False
    return True, math.sqrt(slopes.dot(slopes)) <= AGREEMENT / 10 * end.change + allowed


class _KernelSolution(Solution):
    """All but the answer and its inverse is made when it is asked for."""

    _run: Run
    _end: End
    _tolerances: Tolerances
    standing = None  # No fit with constraints has a kernel.

    @classmethod
    def of(cls, run: Run, end: End, tolerances: Tolerances, is_constant: bool) -> Solution:
        self, x = cls.__new__(cls), end.x
        self._run, self._end, self._tolerances, self.is_constant, self.idle = run, end, tolerances, is_constant, {}
        self.x, self.cost, self.status, self.nfev, self.njev = (
            torch.from_numpy(x),
            end.cost,
            end.status,
            end.turns,
            end.turns,
        )
        self.inverse, self.column_error = end["inverse"].reshape(len(x), -1), exact_column_error(tolerances.eps)
        return self

    @cached_property
    def source(self) -> CachedSource:  # type: ignore[override]
        return self._run.source_of(self._run.curve)

    @cached_property
    def problem(self) -> Problem:  # type: ignore[override]
        options, space = self._run.settings.options, self._run.curve.space
        return Problem(self.source, options, scaling_of(options.scaling), space.prior, space.bounds)

    @cached_property
    def active(self) -> Tensor:  # type: ignore[override]
        return self._run.curve.space.active(self.x)

    @cached_property
    def residuals(self) -> Tensor:  # type: ignore[override]
        return torch.from_numpy(self._end.rows[0, 0].copy())

    @cached_property
    def jacobian(self) -> Dense:  # type: ignore[override]
        matrix = torch.from_numpy(self._end.rows[0, 1:].copy().T)
        return Dense("autograd", matrix, self._run.settings.derivatives.memory_limit)

    @cached_property
    def message(self) -> str:  # type: ignore[override]
        return self._end.message(self._tolerances)

    @cached_property
    def history(self) -> Sequence[Iteration]:  # type: ignore[override]
        return History(self._end.log, Termination(self.status, self.message))
