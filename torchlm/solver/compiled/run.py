"""A run that takes the model's kernel if it has one, and the Python loop for whatever is left.

The kernel's answer stands if the review would have nothing to look at, and if the user's own function bears it out, at
the answer and at a point nearby. Equal values at both show that the kernel is of this function, slopes included. The
difference between the two shows that the Jacobian is the function's.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import cache, cached_property, partial
from operator import attrgetter, is_
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import is_tracked, real_vector, to_numpy
from torchlm.basics.checks import warn
from torchlm.basics.records import Status
from torchlm.basics.refusals import REFUSALS
from torchlm.basics.tolerances import exact_column_error, rounding
from torchlm.jacobians.slopes import AGREEMENT
from torchlm.jacobians.source import CachedSource
from torchlm.linear.operator import Dense
from torchlm.native.kernel import CannotCompile
from torchlm.problem.curve import LARGE, Curve
from torchlm.problem.data import Data
from torchlm.problem.noise import Noise, Poisson, Relative, SplitNoise
from torchlm.problem.probe import Probe, points_near
from torchlm.problem.space import Space
from torchlm.solver.compiled.accounts import account_of
from torchlm.solver.compiled.iteration import EPS, TURNS, BuiltIn, End, History
from torchlm.solver.compiled.kernel import Kernel, arrays_of
from torchlm.solver.objective import Problem
from torchlm.solver.options import Options
from torchlm.solver.review.review import RESUME
from torchlm.solver.run import Head, Solution, minimize
from torchlm.solver.scaling import scaling_of
from torchlm.solver.settings import Settings
from torchlm.solver.stopping import Tolerances
from torchlm.tracing.adapter import Adapter
from torchlm.tracing.captured import Captured
from torchlm.tracing.translation import Translated

_MOST_PARAMETERS = 16  # A trust region factors eleven times in each step, and all is written out.
_MODEL, _ITERATION, _EACH_PAIR = 50, 250, 20  # The price of a model's routine, and of n parameters' iteration.
_AROUND, _NUMBERS = 4, 40_000  # Besides its evaluations a fit costs so many more; so many entries of J cost one more.
_ROUNDING, _COLUMN_ERROR = rounding(EPS), exact_column_error(EPS)
_NOISES = Noise, Relative, SplitNoise, Poisson
_HONOURED = {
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
        if type(each) not in _HONOURED:
            return f"kernels do not have {type(each).__name__.lower()} noise"
        read, defaults, names = _others(type(each))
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
        captured = Captured((data.x, function), points)
        self.leaves, self.arrays = captured.leaves, arrays_of(data, space)
        forms = [(each.dtype, *[-1 if size == points else size for size in each.shape]) for each in self.arrays]
        key = *captured.key, *forms, type(noise), noise.scale is None, *space.shapes.items(), *space.fixed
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
    if not account.kernels or (known := account.adapters.get(prefers_numpy)) is None:
        curve = trace()
        known = vars(curve.model) | {"function": None, "translated": curve.model.translated and True}
        account.adapters = {} if _unsuited(curve) else {prefers_numpy: known}
        return curve
    model = Adapter(**(known | {"function": function, "translated": known["translated"] and Translated(function)}))
    probe, lookup.trace = Probe(model, data, space, lambda: points_near(space.start, space)), trace
    return Curve(model, data, space, settings.options.robust_loss, EPS, probe, trace=lookup)


class _Deferred(CachedSource):
    """A source that is made if it is used, which after a kernel's run it seldom is."""

    def __init__(self, make: Callable[[], CachedSource]) -> None:
        self._make = make

    def __getattr__(self, name: str) -> Any:
        if "_make" in vars(self):
            vars(self).update(vars(vars(self).pop("_make")()))
        return object.__getattribute__(self, name)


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
            lookup.account.work += (solution.nfev + _AROUND) * (1 + math.prod(solution.jacobian.shape) / _NUMBERS)
        return solution

    @property
    def _built_in(self) -> BuiltIn:
        options: Any = self.settings.options
        return BuiltIn(
            self.curve.space.start.numel(), options.damping, options.scaling, options.tau, options.max_trials
        )

    def _kernel(self, lookup: _Lookup) -> Kernel | None:
        """The first model of its size pays for the iteration too."""
        curve, account, shared = self.curve, lookup.account, account_of(built_in := self._built_in)
        kernel = account.find(lookup.leaves, curve.data.y.numel())
        price = _MODEL * (kernel is None) + (_ITERATION + _EACH_PAIR * built_in.size**2) * (shared.work == 0)
        if self.settings.compile is not True and not account.has_paid(price):
            return None
        if kernel is None:
            if reason := _unsuited(curve := curve.traced()):
                raise CannotCompile(reason)
            kernel = account.compile(curve, lookup.leaves)
        shared.work = 1
        return kernel

    def _through(self, kernel: Kernel, lookup: _Lookup) -> Solution | Head | None:
        """The answer, or a point to go on from, or nothing if the Python loop is to begin at the start."""
        curve, settings, options, space = self.curve, self.settings, self.settings.options, self.curve.space
        tolerances = Tolerances.of(EPS, options.gtol, options.xtol, options.ftol)
        given = *tolerances[:3], settings.max_iter or TURNS, options.f_scale
        chains = kernel.chains(self._built_in, options.loss)  # type: ignore[arg-type]
        end = kernel.run(chains, lookup.leaves, lookup.arrays, space, given, min(TURNS, settings.max_nfev or TURNS))
        with np.errstate(all="ignore"):
            is_same, is_smooth = _compared([self._residuals(x) for x in end.points], end, curve.data.noise)
        if not is_same:
            lookup.account.drop(kernel)
            if settings.compile is True and kernel.uses:  # It is stale, and a new one may be right.
                return self._through(lookup.account.compile(curve.traced(), lookup.leaves), lookup)
            raise CannotCompile("its kernel and the model disagree")
        x, status, nfev = torch.from_numpy(end.points[0]), end.status, len(end.log)
        if not (status > 0 and end.is_clear and is_smooth):
            is_early = 2 * nfev < min(settings.max_iter or math.inf, settings.max_nfev or math.inf)
            has_ended = status not in (Status.UNFINISHED, Status.NONFINITE) and is_early
            return Head(x, list(History(end.log, RESUME)), nfev) if has_ended else None
        source, stop = _Deferred(partial(self.source_of, curve)), end.termination(tolerances)
        problem = Problem(source, options, scaling_of(options.scaling), space.prior, space.bounds)
        jacobian = Dense("autograd", torch.from_numpy(end.rows[0][1:].T), options.memory_limit or 0)
        at = x, torch.from_numpy(end.active), end.cost, torch.from_numpy(end.rows[0][0]), jacobian, _COLUMN_ERROR
        is_constant = curve.trace is lookup and not (self.is_tracked or space.ties)  # Its data needed no detaching.
        counts = History(end.log, stop), nfev, nfev
        return Solution(problem, source, *at, *stop, *counts, {}, inverse=end.inverse, is_constant=is_constant)

    def _residuals(self, x: np.ndarray) -> np.ndarray:
        """By the user's own function, and without torch if the noise allows."""
        noise = self.curve.data.noise
        try:
            values = self.curve.own_prediction(x) if self.own is None else self.own(torch.from_numpy(x))
        except REFUSALS:
            return np.array(math.nan)
        if type(values) is not np.ndarray:
            self.is_tracked |= is_tracked([values := self.curve.model.tensor(values)])
            values = to_numpy(values)
        if type(noise) is not Noise or noise.present is not None or noise.y.is_complex():
            return to_numpy(real_vector(noise.residuals(torch.tensor(values, device="cpu"))))
        values = values - to_numpy(noise.y)
        return (values if noise.scale is None else values * to_numpy(noise.scale)).ravel()  # type: ignore[no-any-return]


def _compared(own: list[np.ndarray], end: End, noise: Noise) -> tuple[bool, bool]:
    """Whether the user's residuals at both points are the kernel's, and whether they differ by what its slopes say.

    The trapezoid leaves no term of the second order.
    """
    (x, nearby), (here, there), size = end.points, end.rows, end.size
    if not {own[0].shape, own[1].shape} <= {here.shape[1:], ()}:
        return False, False
    linear = (nearby - x) @ (here[1:] + there[1:]) / 2
    errors = own[0] - here[0], own[1] - there[0], own[1] - own[0] - linear, linear
    first, second, slopes, change = (math.sqrt(abs(each @ each)) for each in errors)
    if not first + second <= _ROUNDING * size:  # The data may be much larger than all that the parameters do.
        size += torch.linalg.vector_norm(noise.whiten(noise.y)).item()
        allowed = _ROUNDING * size if math.isfinite(size) else math.inf
        if not all(
            np.allclose(*pair, 0, allowed, equal_nan=True) for pair in zip(own, (here[0], there[0]), strict=True)
        ):
            return False, False
    return True, slopes <= AGREEMENT / 10 * change / math.sqrt(len(x)) + _ROUNDING * size
