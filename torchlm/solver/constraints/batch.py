"""One pass over a batch under constraints. Nothing branches on a value, so it compiles to a kernel.

A kernel cannot loop over a quadratic program, so the primal active-set method (Nocedal and Wright, 2006, 16.5) is
spread over the passes. Each takes the damped step along a working set of constraints and bounds, as far as the first
other that is in the way, which joins the set. After a whole step, the worst multiplier of the wrong sign leaves it. A
fit has converged once the set stays and a stopping test holds for the gradient of the Lagrangian.

The working rows enter JᵀJ as stiff springs, whose give a few updates of the multipliers remove. So redundant rows do no
harm, and the one factorization is as large as without them. The curvature of the constraints is learnt from the steps.
A fit that this does not settle is fitted alone.
"""

import math
from collections import namedtuple
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchlm.basics.records import Status
from torchlm.basics.scalars import is_finite
from torchlm.basics.tolerances import central_increment, half_digits, residual_rounding, weak_pivot
from torchlm.linear.normal import Normal, diagonal_of, gram_of, triangle
from torchlm.linear.operator import positive
from torchlm.linear.system import is_sound
from torchlm.linear.unrolled import UnrolledFactor
from torchlm.problem.bounds import Bounds
from torchlm.solver import batch, stopping
from torchlm.solver.acceptance import StepMeasures, evaluate_step
from torchlm.solver.batch import Arrays, BatchProblem, BatchState, choose, scaled_norm
from torchlm.solver.damping import DampingState, TrialResult, first_damping, next_damping
from torchlm.solver.scaling import extremes_of, scale_of, scaling_of
from torchlm.solver.stopping import Change

_UPDATES = 3  # of the multipliers in a solve
_CORRECTIONS = 3  # of a step's end, under constraints that bend
_SECANT = 1e-2  # The least cosine at which a step updates the curvature of the constraints.
_MOST_RESTORATIONS, _MOST_REJECTIONS = 20, 40  # passes in a row


class Rows(NamedTuple):
    """The constraints of each fit at a point."""

    values: Tensor
    """(k, B)."""
    normals: Tensor
    """(n, k, B)."""
    low: Tensor
    high: Tensor

    def times(self, step: Tensor) -> Tensor:
        return (self.normals * step[:, None]).sum(0)

    def transposed_times(self, multipliers: Tensor) -> Tensor:
        return (self.normals * multipliers).sum(1)

    def lengths(self, scale: Tensor) -> Tensor:
        """Of the gradients, in the metric of a diagonal DᵀD."""
        return (self.normals.square() / scale[:, None]).sum(0).sqrt()

    def tolerance(self, x: Tensor, scale: Tensor, eps: float) -> Tensor:
        """Within this of its limit, a row is on it. A parameter at 0 has the rounding of the others."""
        sizes = residual_rounding(eps) * x.abs() + eps * scaled_norm(x, scale) * scale.rsqrt()
        return (self.normals.abs() * sizes[:, None]).sum(0) + residual_rounding(eps) * self.values.abs()

    def active(self, x: Tensor, scale: Tensor, eps: float) -> Tensor:
        return torch.minimum(self.values - self.low, self.high - self.values) <= self.tolerance(x, scale, eps)

    def misses(self, sides: Tensor) -> Tensor:
        """How far each must move: onto the limit on its side, −1 or 1, or else to between them."""
        nearest = torch.minimum(torch.maximum(self.values, self.low), self.high)
        return torch.where(sides > 0, self.high, torch.where(sides < 0, self.low, nearest)) - self.values


class _Springs:
    """The system `gram` + diag(`shift`) for the `free` parameters, with the `working` rows held."""

    def __init__(self, gram: Tensor, shift: Tensor, rows: Rows, working: Tensor, free: Tensor | None = None) -> None:
        self.rows, self.free, lengths = rows, free, rows.lengths(positive((diagonal_of(gram) + shift).abs()))
        stiffness = 1 / central_increment(torch.finfo(gram.dtype).eps)
        self.weights = torch.where(working & (lengths > 0), stiffness / lengths.square(), 0)
        springs = gram_of((rows.normals * self.weights).unbind(), rows.normals.unbind())
        self.factor = UnrolledFactor(gram + springs, shift, free)

    def solve(self, gradient: Tensor, targets: Tensor | float, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """The step that moves the rows by `targets`, and their multipliers, from a guess of these."""
        multipliers = torch.where(self.weights > 0, multipliers, 0)
        for _ in range(_UPDATES):
            right = gradient + self.rows.transposed_times(multipliers - self.weights * targets)
            step = -self.factor.solve(right if self.free is None else torch.where(self.free, right, 0))
            multipliers = multipliers + self.weights * (self.rows.times(step) - targets)
        return step, multipliers


def _times(gram: Tensor, vector: Tensor) -> Tensor:
    lower, entries = triangle(gram), vector.unbind()
    count = range(len(lower))
    return torch.stack([torch.stack([lower[max(i, j)][min(i, j)] * entries[j] for j in count]).sum(0) for i in count])


def restricted_variances(gram: Tensor, rows: Rows, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The diagonal of Z(ZᵀAZ)⁻¹Zᵀ for A = `gram`; the number of directions in Z; and where both have their digits.

    With M for A plus the springs, M⁻¹AM⁻¹ differs from it by the square of their give.
    """
    diagonal, eps = diagonal_of(gram), torch.finfo(gram.dtype).eps
    factor = _Springs(gram, 0 * diagonal, rows, active).factor
    units = torch.eye(len(diagonal), dtype=gram.dtype, device=gram.device)[..., None]
    columns = [factor.solve(unit.expand_as(diagonal)) for unit in units]
    products = [_times(gram, column) for column in columns]
    variances = torch.stack([(column * product).sum(0) for column, product in zip(columns, products, strict=True)])
    trace = torch.stack([product[j] for j, product in enumerate(products)]).sum(0)
    sound = (factor.pivot > 100 * weak_pivot(eps)) & ((trace - trace.round()).abs() < 1e-3)
    return torch.where(variances * diagonal > half_digits(eps), variances, 0), trace.round(), sound


def have_travelled(state: Any, faint: Tensor) -> Tensor:
    """The parameters whose way from the start has shown in the residuals, while their columns kept their size.

    Such a one is on no plateau, even if it ends at 0, as fractions often do.
    """
    diagonal = diagonal_of(state.gram)
    kept = (diagonal <= state.scale * 4) & (state.scale <= diagonal * 4)
    return kept & (diagonal.sqrt() * (state.x - state.start).abs() > faint)


def _bent(bending: Tensor, step: Tensor, change: Tensor, metric: Tensor) -> Tensor:
    """The symmetric rank-one update, after which it takes a step to the `change` of Σ λᵢ∇cᵢ along it."""
    miss = change - _times(bending, step)
    product = (miss * step).sum(0)
    is_clear = product.abs() > _SECANT * scaled_norm(miss, metric.reciprocal()) * scaled_norm(step, metric)
    columns = miss[:, None].unbind()
    return torch.where(is_clear, bending + gram_of(columns, columns) / product, bending)


def _shares(slack_below: Tensor, slack_above: Tensor, change: Tensor, counts: Tensor) -> Tensor:
    """How much of a step each row allows."""
    return torch.where(counts, torch.where(change > 0, slack_above, slack_below).clamp(min=0) / change.abs(), math.inf)


_FIELDS = *BatchState._fields, "working", "bending", "start"
State = cast(Any, namedtuple("State", _FIELDS))
"""`working` has the side, −1, 0 or 1, of each row and of each bound, and then the multipliers of the rows.
`bending` is the estimate of Σ λᵢ∇²cᵢ, packed as `gram` is."""


def passes_of(problem: BatchProblem) -> tuple[Callable[[Tensor], BatchState], Callable[..., BatchState]]:
    """What makes the first state from the starts, and what makes the next."""
    if problem.constraints is None:
        return BatchState.at, batch.advance
    count = 2 * len(problem.constraints.are_given)

    def begin(x: Tensor) -> Any:
        return State(*(plain := BatchState.at(x)), x.new_zeros(count + len(x), x.shape[1]), plain.gram, x)

    return begin, advance


def advance(problem: BatchProblem, state: Any, data: Arrays) -> Any:
    """The `State` after one more evaluation of each fit."""
    options, tolerances, constraints = problem.options, problem.tolerances, problem.constraints
    assert constraints is not None
    here, eps = Normal(state.cost, state.gradient, state.gram), torch.finfo(state.x.dtype).eps
    fresh, running, (bounds, count) = state.iterations < 0, state.running > 0, problem.limits(data)
    bounds = bounds or Bounds(torch.full_like(state.x, -math.inf), torch.full_like(state.x, math.inf))
    rows: Rows = constraints.rows(state.x, data)
    sides, held, multipliers = state.working.split([len(rows.values), len(state.x), len(rows.values)])
    sides, free = torch.where(rows.low == rows.high, 1, sides), held == 0
    diagonal = torch.where(is_finite(here.diagonal), here.diagonal, 0)
    metric, (scale, largest) = positive(diagonal), scale_of(scaling_of(options.scaling), diagonal, state.scale)
    scale = torch.ones_like(diagonal) if scale is None else scale
    tolerance = rows.tolerance(state.x, metric, constraints.eps)
    starting = fresh | ~(rows.misses(sides).abs() <= tolerance).all(0) | ~is_finite(here.cost)

    # The damped step along the working set, and the gradient of the Lagrangian.
    model = here if constraints.is_linear else here._replace(gram=here.gram + state.bending)
    weakest, strongest = extremes_of(diagonal / scale)
    first = first_damping(options.rule, options.first_tau, strongest, scaled_norm(state.x, scale), state.cost)
    before = choose(state.nu == 0, first, DampingState(state.mu, state.nu, state.radius))

    def probe(mu: Tensor) -> tuple[Tensor, Tensor]:
        springs = _Springs(model.gram, mu * scale, rows, sides != 0, free)
        step = springs.solve(here.gradient, 0.0, multipliers)[0]
        length = torch.where(is_sound(springs.factor.pivot, mu, eps), scaled_norm(step, scale), math.nan)
        return length, springs.factor.metric(scale * step) / length

    mu = options.rule.choose(before, probe)
    springs = _Springs(model.gram, mu * scale, rows, sides != 0, free)
    step, multipliers = springs.solve(here.gradient, 0.0, multipliers)
    sound = is_sound(springs.factor.pivot, mu, eps) & is_finite(step.sum(0)) & ~starting
    step, multipliers = torch.where(sound, step, 0), torch.where(sound, multipliers, 0)
    pull = here.gradient + rows.transposed_times(multipliers)
    gradient = torch.where(free, pull, 0)
    point, weights = stopping.measure_point(state.x, here.cost, gradient, metric, None, tolerances.eps)
    noise = stopping.cost_error(point, count, tolerances.eps)

    # The first row in its way, or else the row that it should leave.
    lengths, changes, reach = rows.lengths(metric), rows.times(step), half_digits(eps) * scaled_norm(step, metric)
    counts = torch.cat([(sides == 0) & (changes.abs() > reach * lengths), free & (step.abs() * metric.sqrt() > reach)])
    values, changes = torch.cat([rows.values, state.x]), torch.cat([changes, step])
    low, high = (
        torch.cat([a.expand_as(rows.values), b.expand_as(state.x)]) for a, b in zip(rows[2:], bounds, strict=True)
    )
    shares, working = _shares(values - low, high - values, changes, counts), torch.cat([sides, held])
    share = shares.amin(0).clamp(max=1)
    forces = torch.cat([multipliers * lengths, -(pull + _times(model.gram, step)) * metric.rsqrt()]) * working
    forces = torch.where(low == high, 0, forces)
    is_blocked, least = share < 1, forces.amin(0)
    floor = half_digits(tolerances.eps) / 10 * (2 * here.cost).sqrt() + 10 * tolerances.eps * point.size
    releases = sound & ~is_blocked & (least < -floor)
    is_changed = is_blocked | releases
    following = torch.where(is_blocked & (shares <= share), changes.sign(), working)
    step = step * share

    # Its end, back on the constraints. A start that breaks them takes these corrections alone.
    (sides, held), x = following.split([len(sides), len(held)]), state.x + step
    x = torch.where(held > 0, bounds.high, torch.where(held < 0, bounds.low, bounds.project(x)))
    for _ in range(1 if constraints.is_linear else _CORRECTIONS):
        there = constraints.rows(x, data)
        misses = there.misses(sides)
        sides = torch.where((sides == 0) & (misses.abs() > tolerance), -misses.sign(), sides)
        correction = _Springs(torch.zeros_like(here.gram), metric, there, sides != 0, held == 0)
        moved = x + correction.solve(torch.zeros_like(x), misses, torch.zeros_like(misses))[0]
        x = torch.where(is_finite(moved.sum(0)) & ~fresh, bounds.project(moved), x)
        held = torch.where(starting & ~fresh & (x != moved), (moved - x).sign(), held)
    there = constraints.rows(x, data)
    misses, tolerance = there.misses(sides), there.tolerance(x, metric, constraints.eps)
    is_feasible = (misses.abs() <= tolerance).all(0)
    sides = torch.where(starting & (misses * sides > tolerance), 0, sides)
    following, bending = torch.cat([sides, held]), state.bending
    if not constraints.is_linear:
        turn = there.transposed_times(multipliers) - rows.transposed_times(multipliers)
        is_long = scaled_norm(step, metric) > central_increment(eps) * point.size
        bending = torch.where(sound, torch.where(is_long, _bent(bending, x - state.x, turn, metric), bending), 0)

    ahead = problem.evaluate(x, data)
    finite = is_finite(ahead.cost + (ahead.diagonal + ahead.gradient).sum(0))
    actual = torch.where(finite & sound & is_feasible, here.cost - ahead.cost, math.nan)
    descent = torch.where(sound, -(gradient * step).sum(0), math.nan)
    change = Change(actual, descent, model.curvature(step), stopping.relative_step(step, weights))

    def look_ahead() -> tuple[Tensor, Tensor]:
        after = torch.where(free, ahead.gradient + there.transposed_times(multipliers), 0)
        return (after * (x - state.x)).sum(0), springs.factor.metric(after) < springs.factor.metric(gradient)

    status, length = stopping.convergence(point, change, noise, tolerances) * sound, scaled_norm(step, scale)
    earlier = state.length, state.rejections == 0, state.gradient_trials
    evaluation = evaluate_step(
        StepMeasures(point, noise, change, change.lowers_cost, status, length, *earlier), tolerances, look_ahead
    )
    result = TrialResult(mu, evaluation.change.gain_ratio, evaluation.accepted, length)
    only_swaps = is_changed & stopping.is_lost_in(noise, change) & (actual >= -100 * noise)
    damping = next_damping(options.rule, before, result, evaluation.too_short, weakest, eps)
    damping = choose(only_swaps, before, damping)
    damping = choose(starting, DampingState(state.mu, state.nu, state.radius), damping)

    status = torch.where(is_changed, 0, evaluation.status)
    status = torch.where((damping.mu < math.inf) & (state.trials < _MOST_REJECTIONS), status, Status.STALLED.value)
    is_undefined = (is_feasible & ~finite) | ~is_finite(there.values.sum(0)) | (count == 0)
    has_failed = ~is_feasible & (state.iterations >= min(_MOST_RESTORATIONS, problem.max_iter - 1))
    at_start = torch.where(is_undefined, Status.NONFINITE.value, has_failed * Status.INFEASIBLE.value)
    status = torch.where(starting, at_start, status).to(x.dtype)
    taken = (evaluation.accepted | only_swaps | starting) & running
    working = torch.where(taken, following, working)
    working = torch.where(releases & (forces <= least), 0, working)
    largest = state.scale if largest is None else torch.where(starting, 0, largest)
    state = state._replace(
        scale=largest, working=torch.cat([working, multipliers]), bending=bending, **damping._asdict()
    )
    return batch.after_trial(problem, data, state, x, ahead, evaluation, length, taken, status)
