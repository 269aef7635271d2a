"""The trial steps of a single problem from one linearization.

Everything that the acceptance test needs comes to the host in one read per trial; the first read also brings the
measures of the point itself.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.basics.accuracy import Listener
from torchlm.basics.records import Status
from torchlm.basics.scalars import read
from torchlm.basics.tolerances import half_digits
from torchlm.linear.operator import positive
from torchlm.solver import stopping
from torchlm.solver.acceptance import StepMeasures, evaluate_step
from torchlm.solver.linearization import Curvature, Linearization
from torchlm.solver.objective import Policy
from torchlm.solver.scaling import LEAP, Scaling, rescale_after_leap
from torchlm.solver.state import State
from torchlm.solver.stopping import Change, Point, Tolerances

_ARMIJO = 1e-4


class BadStart(ValueError):
    """The cost is not finite at the point that a step starts from."""


class BadJacobian(Exception):
    """The Jacobian is not finite, or failed its check. The iteration catches this and asks for another."""

    def __init__(self, nonfinite: bool) -> None:
        self.nonfinite = nonfinite


class OutOfRange(Exception):
    """Squares overflow or underflow at the point. The iteration catches this and tries other units."""


class Acceptance(Enum):
    """What a method asks of a trial's cost."""

    LOWER = auto()
    ARMIJO = auto()
    FINITE = auto()


class Decision(Enum):
    ACCEPTED = auto()
    REJECTED = auto()
    TOO_SHORT = auto()
    SINGULAR = auto()
    """The factorization failed: add damping."""
    REPEAT = auto()
    """The solver or the scale has changed: solve again."""


class Proposal(NamedTuple):
    step: Tensor
    mu: float = 0.0
    pivot: Tensor | None = None
    scale: Tensor | None = None
    """DᵀD, in which the step's length is measured."""
    correction: Tensor | None = None
    """Added to the step, but not to the prediction."""
    veto: Tensor | None = None
    """The step is rejected unless this is at most 1."""
    end: tuple[Tensor, Tensor] | None = None
    """Where the corrected step leads, and the residuals there, if they have been evaluated."""


class Trial(NamedTuple):
    decision: Decision
    x: Tensor
    residuals: Tensor
    costs: list[float]
    change: Change
    mu: float
    pivot: float
    step_norm: float
    scaled_norm: float


class Start(NamedTuple):
    """The point, on the host."""

    point: Point
    noise: float
    gradient_norm: float
    costs: list[float]
    extremes: list[float]
    """The least and the largest diagonal entry of the scaled JᵀJ, if the method asked for them."""


class Trials:
    """Takes a method's proposals until one is accepted, a test holds or the budget is spent."""

    def __init__(self, local: Linearization, policy: Policy, watches_range: bool = False) -> None:
        self.local, self.problem, self.policy = local, local.problem, policy
        options, self.watches_range = self.problem.options, watches_range
        self.tolerances = Tolerances.of(self.problem.source.eps, options.gtol, options.xtol, policy.ftol)
        self.count = self.rejections = self.gradient_trials = 0
        self.last: Trial | None = None
        self.status, self.message = Status.UNFINISHED, ""
        self.ahead: Linearization | None = None
        """The linearization at the accepted point, if judging it made one."""
        self.true_scale: Tensor | None = None
        """A better DᵀD, if the last trial showed that the one it was given was far too small."""
        self.extremes: list[Tensor] = []
        self._by_trapezoid = self._grew = False
        self._start: Start | None = None

    @property
    def accepted(self) -> bool:
        return self.last is not None and self.last.decision is Decision.ACCEPTED

    @property
    def wanted(self) -> bool:
        return not self.accepted and self.status == Status.UNFINISHED and self.count < self.policy.max_trials

    @property
    def gain_ratio(self) -> float:
        """That of the last trial, for the record. Reductions that are both mere rounding count as equal."""
        if self.last is None:
            return math.nan
        change, noise = self.last.change, self.start.noise
        lost = stopping.is_lost_in(noise, change) and abs(change.actual) <= 2 * noise
        return 1.0 if lost and not (self._by_trapezoid and self.accepted) else change.gain_ratio

    @property
    def start(self) -> Start:
        if self._start is None:
            self.read([])
        assert self._start is not None
        return self._start

    def read(self, values: list[Tensor]) -> list[float]:
        """One host read. The first also fetches the point, and raises if it cannot be used."""
        if self._start is not None:
            return read(values)
        local = self.local
        check_error = local.costs[0].new_zeros(()) if local.check_error is None else local.check_error
        head = [*local.point, vector_norm(local.free_gradient), vector_norm(local.x, math.inf), check_error]
        numbers = iter(read([*head, *self.extremes, *local.costs, *values]))
        point = Point(*(next(numbers) for _ in local.point))
        gradient_norm, largest, error = next(numbers), next(numbers), next(numbers)
        extremes = [next(numbers) for _ in self.extremes]
        costs = [next(numbers) for _ in local.costs]
        noise = stopping.cost_error(point, local.count, self.tolerances.eps)
        self._start = Start(point, noise, gradient_norm, costs, extremes)
        if self.watches_range and stopping.is_out_of_range(point, largest, local.x.dtype):
            raise OutOfRange
        if not math.isfinite(point.cost):
            raise BadStart(_describe_bad_start(local))
        if not math.isfinite(point.influence) or not error <= 1:
            raise BadJacobian(nonfinite=not math.isfinite(point.influence))
        return list(numbers)

    def attempt(self, proposal: Proposal, accept: Acceptance = Acceptance.LOWER) -> Trial:
        self.count += 1
        self.ahead, self.true_scale, self._by_trapezoid = None, None, False
        trial, vetoed = self._measure(proposal)
        local = self.local
        if proposal.pivot is not None and local.sharpen(trial.pivot, essential=accept is not Acceptance.LOWER):
            trial = trial._replace(decision=Decision.REPEAT)
        elif not local.solver.is_sound(trial.pivot, trial.mu, torch.finfo(local.x.dtype).eps):
            trial = trial._replace(decision=Decision.SINGULAR, change=trial.change._replace(actual=math.nan))
            self.rejections += 1
        elif proposal.scale is not None and self._leaps(trial, proposal.scale):
            trial = trial._replace(decision=Decision.REPEAT)
        else:
            trial = self._judge(trial, accept, vetoed)
            self.rejections += trial.decision is Decision.REJECTED
        self.last = trial
        return trial

    def _leaps(self, trial: Trial, scale: Tensor) -> bool:
        """The linearization that this takes is the next iteration's, unless the step does leap."""
        local = self.local
        if not (self._grew and trial.change.lowers_cost) or not isinstance(self.problem.scaling, Scaling):
            return False
        x, step = local.x, trial.x - local.x
        # Of thousands of parameters some are always near zero, and grow manyfold in any step.
        if local.is_sparse and not (step.abs() > LEAP * (x := x.abs().clamp(min=1))).any():
            return False
        diagonals, costs = (local.diagonal, self._linearize(trial).diagonal), (self.start.point.cost, trial.costs[0])
        leapt, scale = rescale_after_leap(x, step, scale, diagonals, costs, self.tolerances.eps)
        if leapt.any():
            self.ahead, self.true_scale = None, scale
        return self.true_scale is not None

    def _linearize(self, trial: Trial) -> Linearization:
        self.ahead = self.ahead or Linearization(self.problem, trial.x, self.local.needs, State(pivot=trial.pivot))
        return self.ahead

    def _measure(self, proposal: Proposal) -> tuple[Trial, bool]:
        """A step to a bound on which the model turns out to be undefined ends just short of it."""
        origin, bounds = self.local.x, self.problem.bounds
        x = self.local.move(origin, proposal.step)
        trial, vetoed = self._measure_at(x, proposal)
        if bounds is None or math.isfinite(trial.costs[0]) or (inside := bounds.short_of(x, origin)).equal(x):
            return trial, vetoed
        return self._measure_at(inside, proposal._replace(correction=None))

    def _measure_at(self, x: Tensor, proposal: Proposal) -> tuple[Trial, bool]:
        local, problem = self.local, self.problem
        step = x - local.x
        length = vector_norm(step)
        values = [
            *self._model_of(step),
            length if proposal.scale is None else vector_norm(step * proposal.scale.sqrt()),
        ]
        if proposal.correction is None:
            x, residuals = local.trial_at(x)
        else:
            is_known = local.constrained is None and proposal.end
            x, residuals = is_known or local.trial_at(local.move(x, proposal.correction))
            length = vector_norm(x - local.x)
        growth = None if proposal.scale is None else x.abs().sub_(local.x.abs(), alpha=LEAP).amax()
        checks = [check for check in (growth, proposal.pivot, proposal.veto) if check is not None]
        slope, curvature, relative, scaled, norm, *rest = self.read(
            [*values, length, *checks, *problem.costs(x, residuals)]
        )
        self._grew = growth is not None and rest.pop(0) > 0
        pivot = 1.0 if proposal.pivot is None else rest.pop(0)
        vetoed = proposal.veto is not None and not rest.pop(0) <= 1
        actual = self.start.point.cost - rest[0] if math.isfinite(rest[0]) else math.nan
        change = Change(actual, -slope, curvature, relative)
        return Trial(Decision.REJECTED, x, residuals, rest, change, proposal.mu, pivot, norm, scaled), vetoed

    def _judge(self, trial: Trial, accept: Acceptance, vetoed: bool) -> Trial:
        point, noise, change = self.start.point, self.start.noise, trial.change
        if accept is Acceptance.LOWER or stopping.is_lost_in(noise, change):
            good = change.lowers_cost
        elif accept is Acceptance.ARMIJO:
            good = change.actual > _ARMIJO * change.descent > 0
        else:
            good = math.isfinite(change.actual)
        tested = change._replace(curvature=change.descent) if self._damping_hides_nothing(trial) else change
        status = Status(stopping.convergence(point, tested, noise, self.tolerances))
        if status > Status.GTOL and self.local.needs is Curvature.NONE:
            status = Status(stopping.convergence(point, tested := self._along_valley(), noise, self.tolerances))
        if (
            not status
            and self.local.route == "central"
            and self.tolerances.ftol
            and stopping.is_in_noise(point, change, noise)
        ):
            self.status, self.message = (
                Status.FTOL,
                f"converged to the function's noise, {abs(change.actual):.2g} in the cost",
            )
            return trial
        lengths = trial.step_norm, self.last.step_norm if self.last else 0.0
        earlier = not self.rejections and accept is not Acceptance.FINITE, self.gradient_trials
        measures = StepMeasures(point, noise, change, good, status, *lengths, *earlier, self.problem.shortening)
        evaluation = evaluate_step(measures, self.tolerances, lambda: self._look_ahead(trial))
        self.gradient_trials += evaluation.by_gradient
        accepted = evaluation.accepted and (evaluation.by_gradient or not vetoed)
        self.ahead = self.ahead if accepted else None
        if status:
            self._finish(status, stopping.describe(status, point, tested, self.tolerances), trial)
        elif evaluation.status > 0:
            self._reach_rounding(trial)
        elif evaluation.status:
            self.stall()
        decision = Decision.ACCEPTED if accepted else Decision.TOO_SHORT if evaluation.too_short else Decision.REJECTED
        return trial._replace(decision=decision, change=evaluation.change)

    def _damping_hides_nothing(self, trial: Trial) -> bool:
        """Among thousands of blocks a few may recede for ever, as far points of a scene do, and keep every step damped.

        Such a step counts as undamped if μ is slight, the function and not μ limits it, and the parabola through
        the trial promises less than `ftol` however far it is followed.
        """
        change, ftol = trial.change, self.tolerances.ftol
        is_slight = self.local.is_sparse and trial.mu <= ftol and change.gain_ratio < 0.9 and not change.undamped
        bend = change.descent - change.actual  # A share t of the step gains descent·t − bend·t².
        return is_slight and change.descent * change.descent < 4 * bend * ftol * self.start.point.cost

    def _along_valley(self) -> Change:
        """What the step of the local model promises. A gradient step is short wherever the valley is narrow."""
        local = self.local
        step = self.problem.move(local.x, local.solve(self.tolerances.eps, positive(local.diagonal))[0]) - local.x
        slope, curvature, relative = self.read(self._model_of(step))
        return Change(-slope - curvature / 2, -slope, curvature, relative)

    def _model_of(self, step: Tensor) -> list[Tensor]:
        local = self.local
        return [local.slope(step), local.solver.curvature(step), stopping.relative_step(step, local.step_weights)]

    def _look_ahead(self, trial: Trial) -> tuple[float, bool]:
        local, ahead, self._by_trapezoid = self.local, self._linearize(trial), True
        metric = local.solver.masked if local.needs is Curvature.NONE else local.solver.solve
        slope, before, after = self.read(
            [ahead.gradient @ (trial.x - local.x), *(g @ metric(g) for g in (local.gradient, ahead.gradient))]
        )
        return slope, after < before

    def _reach_rounding(self, trial: Trial) -> None:
        start = self.start
        limit = stopping.negligible_reduction(start.point, start.noise)
        if self.local.needs is Curvature.NONE and not self._along_valley().predicted <= limit:
            return self.stall()
        return self._finish(Status.XTOL, stopping.describe_rounding(start.point, start.noise), trial)

    def _finish(self, status: Status, message: str, trial: Trial) -> None:
        if status > 0 and self.local.needs is Curvature.HESSIAN and trial.mu > half_digits(self.tolerances.eps):
            status = Status.STALLED
            message = "stalled on a saddle or a maximum: the Hessian has a negative eigenvalue; move the start a little"
        self.status, self.message = status, message

    def stall(self) -> None:
        self.status = Status.STALLED
        self.message = (
            f"stalled: no step lowers the cost, yet the gradient cosine is {stopping.cosine(self.start.point):.2g} "
            f"(gtol {self.tolerances.gtol:.2g}); look for a kink, noise or a wrong derivative in the model"
        )


def _describe_bad_start(local: Linearization) -> str:
    bad = (~local.residuals.reshape(-1).isfinite()).nonzero()[:, 0].tolist()
    if not local.x.isfinite().all():
        return "the start gives NaN because some parameters are NaN or inf; set them to finite values"
    if bad:
        with Listener() as heard:
            if local.problem.source.eps > torch.finfo(local.x.dtype).eps:  # It may have an integrator.
                local.problem.source.values(local.x)
        advice = heard.failure or "check the data for NaN, and start where the model is defined"
        return (
            f"the start gives NaN or inf: {len(bad)} of {local.residuals.numel()} residuals are not finite, the first "
            f"at index {bad[0]}; {advice}"
        )
    return (
        f"the start gives a cost that is not finite: it overflows {local.x.dtype}, or another rank has NaN; "
        "start closer to the solution, or rescale the residuals"
    )
