"""One pass over a batch: every fit proposes a step, evaluates it and judges it. Nothing branches on a value.

The rules and tests are those of a single fit, and the verdicts follow `core.trials`. One thing differs. A trial is
linearized at once, as most trials are accepted and the model's value comes with its derivatives; so a trial whose
derivatives are not finite is rejected. A fit's first pass only evaluates its start, which lets new fits join a batch
at any time.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchlm.core import scaling, stopping
from torchlm.core.batch.cholesky import Factor
from torchlm.core.batch.normal import Normal
from torchlm.core.bounds import Bounds, binds
from torchlm.core.damping import DampingState, Outcome, felt, first_radius
from torchlm.core.options import Options
from torchlm.core.records import Status
from torchlm.core.stopping import Change, Point, Tolerances

Data = Mapping[str, Tensor]
"""What the residuals depend on besides the parameters. The last axis of each tensor is the batch, or 1 if shared.

The iteration itself reads "count", the number of residuals, and the bounds "low" and "high" if they are there.
"""


class Problem(NamedTuple):
    evaluate: Callable[[Tensor, Data], Normal]
    options: Options
    tolerances: Tolerances
    max_iter: Tensor | int


class State(NamedTuple):
    """Counts and codes have the dtype of the parameters, which keeps a compiled loop at one vector width."""

    x: Tensor
    cost: Tensor
    gradient: Tensor
    gram: Tensor
    scale: Tensor
    """The running maximum of diag(JᵀJ)."""
    mu: Tensor
    nu: Tensor
    radius: Tensor
    rho: Tensor
    """Of the last trial."""
    length: Tensor
    """‖Dh‖ of the last trial, or 0 if it was accepted."""
    trials: Tensor
    """Since the last accepted step, like the next two."""
    rejections: Tensor
    gradient_trials: Tensor
    iterations: Tensor
    """−1 until the start has been evaluated."""
    status: Tensor
    running: Tensor
    """1 until a test holds or the budget is spent."""

    @classmethod
    def at(cls, x: Tensor) -> "State":
        count, size = x.shape
        rows = {"gradient": (count,), "gram": (count * (count + 1) // 2,), "scale": (count,)}
        zeros = cls(*(x.new_zeros(*rows.get(name, ()), size) for name in cls._fields))
        return zeros._replace(x=x, iterations=zeros.iterations - 1, running=zeros.running + 1)


class _Trial(NamedTuple):
    step: Tensor
    length: Tensor
    """‖Dh‖."""
    factor: Factor
    ahead: Normal
    change: Change


class _Verdict(NamedTuple):
    accepted: Tensor
    timid: Tensor
    """Too short to tell anything: try a longer one."""
    by_gradient: Tensor
    rho: Tensor
    status: Tensor


def advance(problem: Problem, state: State, data: Data) -> State:
    """The state after one more evaluation of each fit. A fit that has stopped keeps its result."""
    options, eps = problem.options, problem.tolerances.eps
    here = Normal(state.cost, state.gradient, state.gram)
    fresh, running = state.iterations < 0, state.running > 0
    bounds = Bounds(data["low"], data["high"]) if "low" in data else None
    room = None if bounds is None else bounds.room(state.x, here.gradient)
    diagonal = here.diagonal
    point, weights = stopping.measure_point(state.x, here.cost, here.gradient, diagonal, room, eps)
    coupled = None if room is None else ~binds(room, here.gradient, diagonal)
    largest = scaling.running_max(state.scale, diagonal)
    scale = _scale(options, diagonal, largest)
    relative = diagonal / scale
    damping = _damping(options, state, relative, scale)

    mu = options.rule.choose(damping, lambda mu: _probe(here, mu, scale, coupled))
    factor = Factor(here.gram, mu * scale, coupled)
    step = -factor.solve(here.gradient)
    sound = _is_sound(factor, mu) & _is_finite(step.sum(0))
    x = torch.where(sound & running, state.x + step, state.x)
    x = x if bounds is None else bounds.project(x)
    step = x - state.x
    length = (step * step * scale).sum(0).sqrt()

    ahead = problem.evaluate(x, data)
    finite = _is_finite(ahead.cost + (ahead.diagonal + ahead.gradient).sum(0))
    actual = torch.where(finite & sound, here.cost - ahead.cost, math.nan)
    change = Change(actual, -(here.gradient * step).sum(0), here.curvature(step), stopping.relative_step(step, weights))
    noise = stopping.rounding(point, data["count"], eps)
    noise = torch.where(noise < math.inf, noise, 0)
    verdict = _judge(state, _Trial(step, length, factor, ahead, change), sound, point, noise, problem.tolerances)

    weakest = relative.masked_fill(relative == 0, math.inf).amin(0) * torch.finfo(x.dtype).eps ** 2
    timid = verdict.timid
    reach = torch.where(timid, torch.maximum(length, damping.radius), length)
    outcome = Outcome(felt(mu, weakest), torch.where(timid, 1, verdict.rho), verdict.accepted | timid, reach)
    damping = options.rule.update(damping, outcome)

    status = torch.where(damping.mu < math.inf, verdict.status, Status.STALLED.value)
    status = torch.where(fresh, torch.where(finite, 0, Status.NONFINITE.value), status).to(x.dtype)
    taken = (verdict.accepted & running) | fresh
    trials = state.trials + 1
    ended = running & (taken | (status != 0) | ((trials / options.max_trials).frac() == 0))
    kept, iterations = (~taken).to(x.dtype), state.iterations + ended
    return State(
        torch.where(taken, x, state.x),
        *_choose(taken, ahead, here),
        largest,
        *damping,
        verdict.rho,
        torch.where(taken, 0, length),
        trials * kept,
        (state.rejections + ~timid) * kept,
        (state.gradient_trials + verdict.by_gradient) * kept,
        iterations,
        torch.where(running, status, state.status),
        (running & (status == 0) & (iterations < problem.max_iter)).to(x.dtype),
    )


_Fields = TypeVar("_Fields", Normal, DampingState)


def _choose(condition: Tensor, yes: _Fields, no: _Fields) -> _Fields:
    return type(no)(*(torch.where(condition, a, b) for a, b in zip(yes, no, strict=True)))


def _is_finite(value: Tensor) -> Tensor:
    return value.abs() < math.inf


def _is_sound(factor: Factor, mu: Tensor) -> Tensor:
    """Without damping, a pivot of the size of rounding means singular."""
    return factor.pivot > (1 - mu.sign()) * (100 * torch.finfo(mu.dtype).eps)


def _scale(options: Options, diagonal: Tensor, largest: Tensor) -> Tensor:
    if isinstance(options.scaling, Tensor):
        return options.scaling.square()[:, None]
    if options.scaling == "identity":
        return torch.ones_like(diagonal)
    return scaling.positive(diagonal if options.scaling == "diagonal" else largest)


def _damping(options: Options, state: State, relative: Tensor, scale: Tensor) -> DampingState:
    """The rule's state, which is started at a fit's first trial."""
    largest, size = relative.amax(0), (scale * state.x * state.x).sum(0).sqrt()
    radius = first_radius(size, (2 * state.cost / largest).sqrt())
    first = options.rule.start(options.tau * scaling.positive(largest), radius)
    return _choose(state.iterations + state.trials <= 0, first, DampingState(state.mu, state.nu, state.radius))


def _probe(here: Normal, mu: Tensor, scale: Tensor, coupled: Tensor | None) -> tuple[Tensor, Tensor]:
    factor = Factor(here.gram, mu * scale, coupled)
    step = factor.solve(here.gradient if coupled is None else here.gradient * coupled)
    length = torch.where(_is_sound(factor, mu), (step * step * scale).sum(0).sqrt(), math.nan)
    return length, factor.metric(scale * step) / length


def _judge(state: State, trial: _Trial, sound: Tensor, point: Point, noise: Tensor, tolerances: Tolerances) -> _Verdict:
    change = trial.change
    status = stopping.convergence(point, change, noise, tolerances) * sound
    good, unrejected = change.lowers_cost, state.rejections == 0
    moved, damped = trial.step.abs().amax(0) > 0, ~change.undamped
    unclear = sound & (status == 0) & stopping.is_lost_in(noise, change) & ~(good & (change.actual > noise))
    by_gradient = unclear & stopping.is_stationary(point, noise, tolerances)
    astray = unclear & ~by_gradient

    # At a stationary point, the trapezoid of the gradients measures what the difference of the costs cannot.
    refined = change._replace(actual=(change.descent - (trial.ahead.gradient * trial.step).sum(0)) / 2)
    measured = by_gradient & moved & (change.actual >= -stopping.negligible_reduction(point, noise))
    free = trial.step != 0
    before, after = (trial.factor.metric(gradient * free) for gradient in (state.gradient, trial.ahead.gradient))
    accepted = (good & ~unclear) | (measured & refined.lowers_cost & (after < before))
    spent = state.gradient_trials >= stopping.GRADIENT_TRIALS - 1
    rho = torch.where(measured, refined.gain_ratio, change.gain_ratio)
    growing = measured & damped & (rho > 0.5) & (trial.length > 1.05 * state.length)
    short = (astray & (damped | ~moved)) | growing | (by_gradient & ~moved & ~spent)
    timid = short & unrejected & ~accepted
    at_rounding = by_gradient & ~accepted & ~timid & (spent | ~moved)
    status = torch.where(astray & ~timid, Status.STALLED.value, torch.where(at_rounding, Status.XTOL.value, status))
    return _Verdict(accepted, timid, by_gradient, rho, status)
