"""A run that takes the model's kernel if it has one, and the Python loop for whatever is left.

The kernel's answer stands if the review would have nothing to look at, and if the user's own function bears it out, at
the answer and at a point nearby. Equal values at both show that the kernel is of this function, slopes included. The
difference between the two shows that the Jacobian is the function's.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch

from torchlm.basics.arrays import to_numpy
from torchlm.basics.checks import warn
from torchlm.basics.records import Status
from torchlm.basics.tolerances import exact_column_error, residual_rounding, rounding
from torchlm.jacobians.evaluator import forgiving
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
from torchlm.solver.compiled.iteration import EPS, TURNS, History, termination_of
from torchlm.solver.compiled.kernel import Kernel, arrays_of
from torchlm.solver.objective import Problem
from torchlm.solver.options import Options
from torchlm.solver.run import Head, Solution, minimize
from torchlm.solver.scaling import scaling_of
from torchlm.solver.settings import Settings
from torchlm.solver.single import Termination
from torchlm.solver.stopping import Tolerances
from torchlm.tracing.captured import Captured
from torchlm.tracing.translation import Translated

_MOST_PARAMETERS = 16  # A trust region factors eleven times in each step, and all is written out.
_MODEL, _ITERATION, _EACH_PAIR = 50, 250, 20  # The price of a model's routine, and of n parameters' iteration.
_AROUND, _NUMBERS = 4, 40_000  # Besides its evaluations a fit costs so many more; so many entries of J cost one more.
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
def _others(kind: type) -> list[tuple[str, Any]]:
    return [(each.name, each.default) for each in dataclasses.fields(kind) if each.name not in _HONOURED[kind].split()]


def _obstacle(data: Data, space: Space, settings: Settings) -> str:
    """Why no kernel can take this fit, whatever its model; or nothing."""
    options, count = settings.options, len(space.start)
    for each in (settings, options, data, data.noise, space):
        if type(each) not in _HONOURED:
            return f"kernels do not have {type(each).__name__.lower()} noise"
        for name, default in _others(type(each)):
            if (value := getattr(each, name)) is not default and not (
                type(value) is type(default) and value == default
            ):
                return f"kernels do not have the option {name}"
    if not type(options.damping) is type(options.scaling) is type(options.loss) is str or options.geodesic is True:
        return "kernels have only the named kinds of damping, scaling and loss, and no geodesic steps"
    if settings.progress or not space.start.is_cpu:
        return "the kernel of a single fit runs on the CPU, and shows no progress"
    size, limit = data.y.numel(), options.memory_limit or math.inf
    if count > _MOST_PARAMETERS or not 1 < size < LARGE or 64 * size * count > limit:
        return f"the kernel of a single fit takes up to {_MOST_PARAMETERS} parameters, and 2 to {LARGE:,} points"
    return ""


def _look_up(function: Any, data: Data, space: Space) -> tuple[Account, list[Any]]:
    """The account of a fit, and the leaves of its x and its model."""
    noise, points = data.noise, data.y.numel()
    captured = Captured((data.x, function), points)
    forms = [(each.dtype, *[-1 if size == points else size for size in each.shape]) for each in arrays_of(data, space)]
    key = *captured.key, *forms, type(noise), noise.scale is None, *space.shapes.items(), *space.fixed
    return account_of(key), captured.leaves


def recalled(
    trace: Callable[[], Curve], function: Any, data: Data, space: Space, settings: Settings, prefers_numpy: bool
) -> Curve:
    """The curve that `trace` would give. That of a model with a kernel is not traced, unless the kernel gives up."""
    if settings.compile is False or _obstacle(data, space, settings) or math.isnan(sum(space.start.tolist())):
        return trace()
    account = _look_up(function, data, space)[0]
    if not account.kernels or (model := account.adapters.get(prefers_numpy)) is None:
        curve = trace()
        model = replace(curve.model, function=None, translated=curve.model.translated and Translated(None))  # type: ignore[arg-type]
        account.adapters = {prefers_numpy: model} if not _unsuited(curve) else {}
        return curve
    model = replace(model, function=function, translated=model.translated and Translated(function))
    probe = Probe(model, data, space, lambda: points_near(space.start, space))
    return Curve(model, data, space, settings.options.robust_loss, EPS, probe, trace=cache(trace))


def _unsuited(curve: Curve) -> str:
    structure = curve.model.structure
    if not structure.differentiable:
        return "its derivatives come from central differences"
    if structure.branches:
        return "it branches on a value (use torch.where for an if)"
    return "" if curve.eps == EPS else "it computes in single precision"


@lru_cache(8)
def _built_in(damping: str, scaling: str, tau: float | None, max_trials: int) -> Options:
    return Options(damping=damping, scaling=scaling, tau=tau, max_trials=max_trials)


class Run:
    """One fit, and its account. `source` makes that of the Python loop for a curve."""

    def __init__(self, curve: Curve, settings: Settings, source: Callable[[Curve], CachedSource]) -> None:
        self.curve, self.settings, self.source_of, options = curve, settings, source, settings.options
        self.options = _built_in(options.damping, options.scaling, options.tau, options.max_trials)  # type: ignore[arg-type]

    def minimize(self, wants_errors: bool = True) -> Solution:
        curve, settings, account, found = self.curve, self.settings, None, None
        reason = "" if settings.compile is False else _obstacle(curve.data, curve.space, settings) or _unsuited(curve)
        if settings.compile is not False and not reason:
            account, leaves = _look_up(curve.model.function, curve.data, curve.space)
            try:
                if (kernel := self._kernel(account, leaves)) is not None:
                    found, account = self._through(kernel, leaves, account), None
            except CannotCompile as why:
                reason = str(why)
        if isinstance(found, Solution):
            return found
        if reason and settings.compile is True:
            message = f"this fit cannot be compiled, and gives the same results more slowly: {reason}"
            warn(f"{message}. Pass compile=False to silence this", RuntimeWarning)
        solution = minimize(self.source_of(curve.traced()), curve.space, settings, wants_errors, found)
        if account is not None:
            account.work += (solution.nfev + _AROUND) * (1 + math.prod(solution.jacobian.shape) / _NUMBERS)
        return solution

    def _kernel(self, account: Account, leaves: list[Any]) -> Kernel | None:
        """The first model of its size pays for the iteration too."""
        curve, count = self.curve, len(self.curve.space.start)
        kernel, shared = account.find(leaves, curve.data.y.numel()), account_of((count, self.options))
        price = _MODEL * (kernel is None) + (_ITERATION + _EACH_PAIR * count**2) * (shared.work == 0)
        if self.settings.compile is not True and not account.has_paid(price):
            return None
        if kernel is None:
            if reason := _unsuited(curve := curve.traced()):
                raise CannotCompile(reason)
            kernel = account.compile(curve, leaves)
        shared.work = 1
        return kernel

    def _through(self, kernel: Kernel, leaves: list[Any], account: Account) -> Solution | Head | None:
        """The answer, or a point to go on from, or nothing if the Python loop is to begin at the start."""
        curve, settings, options, layout = self.curve, self.settings, self.settings.options, kernel.layout
        space, y, at = curve.space, curve.data.y, layout.at
        iterate, conclude = kernel.chains(self.options, options.loss)  # type: ignore[arg-type]
        count = y.numel() * (1 + y.is_complex())
        memory = kernel.memory(max(iterate.work, conclude.work), leaves, arrays_of(curve.data, space), count)
        numbers, rows = memory.numbers, memory.rows[: 1 + len(space.start)]
        tolerances = Tolerances.of(EPS, options.gtol, options.xtol, options.ftol)
        numbers[: layout.given.start] = layout.first
        numbers[layout.given] = count, *tolerances[:3], settings.max_iter or TURNS, options.f_scale
        numbers[at["x"]] = space.start.numpy()
        for limits in filter(None, (space.bounds, space.prior)):
            for name, values in zip(limits._fields, limits, strict=True):
                numbers[at[name]] = to_numpy(values)
        nfev = iterate(memory, min(TURNS, settings.max_nfev or TURNS))
        numbers[at["trial x"]] = x = numbers[at["x"]].copy()
        conclude(memory)
        numbers[at["trial x"]] = nearby = numbers[at["nearby"]].copy()
        here = rows.copy()
        kernel.evaluate(memory)

        source, status, theta = self.source_of(curve), numbers[at["status"].start], torch.from_numpy(x)
        residuals = torch.from_numpy(here[0])
        function = forgiving(source.fallback.untouched or source.evaluator.values, residuals)
        own = to_numpy(function(theta)), to_numpy(function(torch.from_numpy(nearby)))
        with np.errstate(all="ignore"):
            is_same, is_smooth = _compared(own, here, rows, nearby - x, numbers[at["size"].start], curve.data.noise)
        if not is_same:
            account.drop(kernel)
            if settings.compile is True and kernel.uses:  # It is stale, and a new one may be right.
                return self._through(account.compile(curve.traced(), leaves), leaves, account)
            raise CannotCompile("its kernel and the model disagree")
        log = numbers[at["log"]].reshape(TURNS, -1)[:nfev].copy()
        if not (status > 0 and is_smooth and numbers[at["clear"].start]):
            is_early = 2 * nfev < min(settings.max_iter or math.inf, settings.max_nfev or math.inf)
            has_ended = status not in (Status.UNFINISHED, Status.NONFINITE) and is_early
            return Head(theta, list(History(log, Termination(Status.UNFINISHED, ""))), nfev) if has_ended else None
        stop = termination_of(numbers, layout, tolerances)
        problem = Problem(source, options, scaling_of(options.scaling), space.prior, space.bounds)
        jacobian = Dense("autograd", torch.from_numpy(here[1:].T), source.memory_limit)
        end = theta, space.active(theta), numbers[at["cost"].start].item(), residuals, jacobian, exact_column_error(EPS)
        inverse = numbers[at["inverse"]].reshape(len(x), -1)
        return Solution(
            problem, source, *end, *stop, History(log, stop), nfev, nfev, {}, inverse=(inverse + inverse.T) / 2
        )


def _compared(
    own: tuple[np.ndarray, np.ndarray],
    here: np.ndarray,
    nearby: np.ndarray,
    step: np.ndarray,
    size: float,
    noise: Noise,
) -> tuple[bool, bool]:
    """Whether the user's residuals at two points are the kernel's, and whether they differ by what its slopes say.

    `here` and `nearby` have r and the columns of J as rows. The trapezoid leaves no term of the second order.
    """
    if own[0].shape != here[0].shape or own[1].shape != here[0].shape:
        return False, False
    linear = step @ (here[1:] + nearby[1:]) / 2
    errors = np.array([own[0] - here[0], own[1] - nearby[0], own[1] - own[0] - linear, linear])
    first, second, slopes, change = np.sqrt((errors * errors).sum(1)).tolist()
    if not first + second <= rounding(EPS) * size:  # The data may be much larger than all that the parameters do.
        size += torch.linalg.vector_norm(noise.whiten(noise.y)).item()
        pairs = zip(own, (here[0], nearby[0]), strict=True)
        allowed = rounding(EPS) * size if math.isfinite(size) else math.inf
        if not all(np.allclose(*pair, 0, allowed, equal_nan=True) for pair in pairs):
            return False, False
    return True, slopes <= AGREEMENT / 10 * change / math.sqrt(len(step)) + residual_rounding(EPS) * size
