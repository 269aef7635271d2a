"""One pass over a batch: every fit proposes a step, evaluates it and judges it. Nothing branches on a value.

The damping rules, the stopping tests, the acceptance test and the approach to a bound are those of a single fit. The
rest differs. The step always comes from a Cholesky factorization, with no QR, geodesic correction or change of units,
and a step to a bound on which the model is undefined is rejected, not shortened. A trial is linearized at once, as most
trials are accepted and the model's value comes with its derivatives; so one whose derivatives are not finite is
rejected, and every accepted step is tested for a leap. A fit's first pass only evaluates its start, which lets new fits
join a batch at any time.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchlm.basics.records import Status
from torchlm.basics.scalars import Scalar, is_finite
from torchlm.basics.tolerances import half_digits, residual_rounding
from torchlm.linear.normal import Normal
from torchlm.linear.system import is_sound
from torchlm.linear.unrolled import UnrolledFactor
from torchlm.problem.bounds import Bounds, binds
from torchlm.solver import stopping
from torchlm.solver.acceptance import StepEvaluation, StepMeasures, evaluate_step
from torchlm.solver.damping import DampingState, TrialResult, first_damping, next_damping
from torchlm.solver.options import Options
from torchlm.solver.scaling import extremes_of, rescale_after_leap, scale_of, scaling_of
from torchlm.solver.stopping import Change, Point, Tolerances

_MOST_REJECTIONS = 150  # in a row, so that one hopeless fit does not hold up the others

Arrays = Mapping[str, Tensor]
"""What the residuals depend on besides the parameters. The last axis of each tensor is the batch, or 1 if shared.

Any "budget" has the most iterations of each fit, in place of `max_iter`.
"""


class BatchProblem(NamedTuple):
    evaluate: Callable[[Tensor, Arrays], Normal]
    limits: Callable[[Arrays], tuple[Bounds | None, Tensor]]
    """The bounds of each fit, and the number of its residuals."""
    options: Options
    tolerances: Tolerances
    max_iter: int
    constraints: Any = None
    """What gives their rows at a point, for the pass of `solver.constraints.batch`."""


class BatchState(NamedTuple):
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
    def at(cls, x: Tensor) -> "BatchState":
        count, size = x.shape
        rows = {"gradient": (count,), "gram": (count * (count + 1) // 2,), "scale": (count,)}
        zeros = cls(*(x.new_zeros(*rows.get(name, ()), size) for name in cls._fields))
        return zeros._replace(x=x, iterations=zeros.iterations - 1, running=zeros.running + 1)


class Trial(NamedTuple):
    """One more evaluation of each fit: the state after it, and what the record of a single fit needs."""

    state: BatchState
    x: Tensor
    mu: Tensor
    taken: Tensor
    is_usable: Tensor
    """Whether the cost and its derivatives are finite there, and the step did not leap."""
    point: Point
    change: Change
    noise: Tensor
    test: Tensor
    """The code of the stopping test that holds, or 0."""


def advance(problem: BatchProblem, state: BatchState, data: Arrays) -> BatchState:
    """The state after one more evaluation of each fit. A fit that has stopped keeps its result."""
    return take_trial(problem, state, data).state


def take_trial(problem: BatchProblem, state: BatchState, data: Arrays) -> Trial:
    options, tolerances, eps = problem.options, problem.tolerances, torch.finfo(state.x.dtype).eps
    here = Normal(state.cost, state.gradient, state.gram)
    fresh, running = state.iterations < 0, state.running > 0
    bounds, count = problem.limits(data)
    room, diagonal = None if bounds is None else bounds.room(state.x, here.gradient), here.diagonal
    point, weights = stopping.measure_point(state.x, here.cost, here.gradient, diagonal, room, tolerances.eps)
    coupled = None if room is None else ~binds(room, here.gradient, diagonal)
    scale, largest = scale_of(scaling_of(options.scaling), diagonal, state.scale)
    scale = torch.ones_like(diagonal) if scale is None else scale
    weakest, strongest = extremes_of(diagonal / scale)
    first = first_damping(options.rule, options.first_tau, strongest, scaled_norm(state.x, scale), state.cost)
    damping = choose(state.iterations + state.trials <= 0, first, DampingState(state.mu, state.nu, state.radius))

    mu = options.rule.choose(damping, lambda mu: _probe(here, mu, scale, coupled, room))
    factor = UnrolledFactor(here.gram, mu * scale, coupled)
    step = -factor.solve(here.gradient)
    sound = is_sound(factor.pivot, mu, eps) & is_finite(step.sum(0))
    x = torch.where(sound & running, state.x + step, state.x)
    x = x if bounds is None or coupled is None else bounds.approach(state.x, x, coupled)
    step = x - state.x
    length = scaled_norm(step, scale)

    ahead = problem.evaluate(x, data)
    finite = is_finite(ahead.cost + (ahead.diagonal + ahead.gradient).sum(0))
    if largest is not None:  # A step that leaps is rejected, and the next has the scale that it found.
        diagonals, costs = (diagonal, ahead.diagonal), (here.cost, ahead.cost)
        leapt, rescaled = rescale_after_leap(state.x, step, scale, diagonals, costs, tolerances.eps)
        leapt = leapt & finite & ~fresh & (ahead.cost < here.cost)
        largest, finite = torch.where(leapt, rescaled, largest), finite & ~leapt.any(0)
    actual = torch.where(finite & sound, here.cost - ahead.cost, math.nan)
    descent = torch.where(sound, -(here.gradient * step).sum(0), math.nan)
    change = Change(actual, descent, here.curvature(step), stopping.relative_step(step, weights))
    noise = stopping.cost_error(point, count, tolerances.eps)

    def look_ahead() -> tuple[Tensor, Tensor]:
        before, after = (factor.metric(gradient * (step != 0)) for gradient in (here.gradient, ahead.gradient))
        return (ahead.gradient * step).sum(0), after < before

    test = stopping.convergence(point, change, noise, tolerances) * sound
    earlier = state.length, state.rejections == 0, state.gradient_trials
    evaluation = evaluate_step(
        StepMeasures(point, noise, change, change.lowers_cost, test, length, *earlier), tolerances, look_ahead
    )
    result = TrialResult(mu, evaluation.change.gain_ratio, evaluation.accepted, length)
    damping = next_damping(options.rule, damping, result, evaluation.too_short, weakest, eps)

    goes_on = (damping.mu < math.inf) & (state.trials < _MOST_REJECTIONS)
    status = torch.where(goes_on, evaluation.status, Status.STALLED.value)
    status = torch.where(fresh, torch.where(finite, 0, Status.NONFINITE.value), status).to(x.dtype)
    taken = (evaluation.accepted & running) | fresh
    state = state._replace(scale=state.scale if largest is None else largest, **damping._asdict())
    following = after_trial(problem, data, state, x, ahead, evaluation, length, taken, status)
    return Trial(following, x, mu, taken, finite, point, evaluation.change, noise, test)


def after_trial(
    problem: BatchProblem,
    data: Arrays,
    state: BatchState,
    x: Tensor,
    ahead: Normal,
    evaluation: StepEvaluation,
    length: Tensor,
    taken: Tensor,
    status: Tensor,
) -> BatchState:
    """Move the fits whose step to x is `taken`, and count the trial. `state` has the next damping and scale already."""
    running, trials = state.running > 0, state.trials + 1
    ended = running & (taken | (status != 0) | ((trials / problem.options.max_trials).frac() == 0))
    kept, iterations = (~taken).to(x.dtype), state.iterations + ended
    return state._replace(
        x=torch.where(taken, x, state.x),
        **choose(taken, ahead, Normal(state.cost, state.gradient, state.gram))._asdict(),
        rho=evaluation.change.gain_ratio,
        length=torch.where(taken, 0, length),
        trials=trials * kept,
        rejections=(state.rejections + ~evaluation.too_short) * kept,
        gradient_trials=(state.gradient_trials + evaluation.by_gradient) * kept,
        iterations=iterations,
        status=torch.where(running, status, state.status),
        running=(running & (status == 0) & (iterations < data.get("budget", problem.max_iter))).to(x.dtype),
    )


_Fields = TypeVar("_Fields", Normal, DampingState)


def choose(condition: Tensor, yes: _Fields, no: _Fields) -> _Fields:
    return type(no)(*(torch.where(condition, a, b) for a, b in zip(yes, no, strict=True)))


def scaled_norm(vector: Tensor, scale: Tensor) -> Tensor:
    return (vector * vector * scale).sum(0).sqrt()


def _probe(
    here: Normal, mu: Tensor, scale: Tensor, coupled: Tensor | None, room: Tensor | None
) -> tuple[Tensor, Tensor]:
    """A parameter that is not coupled takes its own step, as far as its bound lets it."""
    factor = UnrolledFactor(here.gram, mu * scale, coupled)
    step = free = factor.solve(here.gradient)
    if coupled is not None and room is not None:
        stopped = ~coupled & (step.abs() > room)
        step, free = torch.where(stopped, room, step), torch.where(stopped, 0, step)
    length = torch.where(is_sound(factor.pivot, mu, torch.finfo(mu.dtype).eps), scaled_norm(step, scale), math.nan)
    return length, factor.metric(scale * free) / length


def is_level(normal: Normal, x: Tensor, bounds: Bounds | None, share: Scalar = None) -> Tensor:
    """Whether the undamped step promises next to nothing, or this share of the cost.

    In a narrow valley float32 stops before that.
    """
    share = half_digits(torch.finfo(x.dtype).eps) if share is None else share
    return ~(promise(normal, x, bounds) > negligible(normal, x, share))


def promise(normal: Normal, x: Tensor, bounds: Bounds | None) -> Tensor:
    """Twice the gain of the undamped step in the parameters that no bound holds; NaN if there is no such step."""
    if bounds is None:
        return UnrolledFactor(normal.gram).metric(normal.gradient)
    free = bounds.room(x, normal.gradient) > 0
    return UnrolledFactor(normal.gram, 2 * normal.diagonal.abs() * ~free, free).metric(normal.gradient * free)


def negligible(normal: Normal, x: Tensor, share: Scalar) -> Tensor:
    rounding = residual_rounding(torch.finfo(x.dtype).eps) ** 2 * (normal.diagonal * x * x).sum(0)
    return share * normal.cost + rounding / 1e3


def is_out_of_range(x: Tensor, cost: Tensor, diagonal: Tensor) -> Tensor:
    size = (diagonal * x * x).sum(0).sqrt()
    return stopping.is_out_of_range(Point(cost, 0, 0, size, diagonal.amax(0)), x.abs().amax(0), x.dtype)
