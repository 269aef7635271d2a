"""Trial steps from one linearization, and the verdict on each.

Everything that a verdict needs comes to the host in one read per trial; the first read also brings the measures of
the point itself.

Near a minimum, differences of cost drown in rounding long before the gradient does. There a step is judged by the
gradient at its end: the trapezoid −½ (g + g₊)ᵀh is its reduction, and it must shrink the gradient in the metric of the
local model, which pure noise cannot do for long. That is where the last digits come from.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.core import stopping
from torchlm.core.linearization import Linearization
from torchlm.core.records import Status
from torchlm.core.scalars import read
from torchlm.core.scaling import positive
from torchlm.core.state import State
from torchlm.core.stopping import Change, Point

_ARMIJO = 1e-4


class BadStart(ValueError):
    """The cost is not finite at the point that a step starts from."""


class BadJacobian(Exception):
    """The Jacobian is not finite, or failed its check. The iteration catches this and asks for another."""

    def __init__(self, nonfinite: bool) -> None:
        self.nonfinite = nonfinite


class Verdict(Enum):
    ACCEPTED = auto()
    REJECTED = auto()
    TIMID = auto()
    """Too short to tell anything: try a longer one."""
    SINGULAR = auto()
    """The factorization failed: add damping."""
    REPEAT = auto()
    """The solver has changed: solve again."""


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


class Trial(NamedTuple):
    verdict: Verdict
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
    extras: dict[str, float]


class Trials:
    """Takes a method's proposals until one is accepted, a test holds or the budget is spent."""

    def __init__(self, local: Linearization) -> None:
        self.local, self.problem, self.tolerances = local, local.problem, local.problem.tolerances
        self.count = self.rejections = self.gradient_trials = 0
        self.last: Trial | None = None
        self.status, self.message = Status.UNFINISHED, ""
        self.ahead: Linearization | None = None
        """The linearization at the accepted point, if judging it made one."""
        self.extras: dict[str, Tensor] = {}
        """Further numbers to bring over with the point."""
        self._start: Start | None = None

    @property
    def accepted(self) -> bool:
        return self.last is not None and self.last.verdict is Verdict.ACCEPTED

    @property
    def wanted(self) -> bool:
        return not self.accepted and self.status == Status.UNFINISHED and self.count < self.problem.options.max_trials

    @property
    def gain_ratio(self) -> float:
        """That of the last trial, for the record. Reductions that are both mere rounding count as equal."""
        if self.last is None:
            return math.nan
        change, noise = self.last.change, self.start.noise
        unmeasured = self.ahead is None and stopping.is_lost_in(noise, change) and abs(change.actual) <= 2 * noise
        return 1.0 if unmeasured else change.gain_ratio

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
        doubt = local.costs[0].new_zeros(()) if local.doubt is None else local.doubt
        head = [*local.point, vector_norm(local.free_gradient), doubt, *self.extras.values(), *local.costs]
        numbers = iter(read(head + values))
        point = Point(*(next(numbers) for _ in local.point))
        gradient_norm, error = next(numbers), next(numbers)
        extras = {name: next(numbers) for name in self.extras}
        costs = [next(numbers) for _ in local.costs]
        noise = stopping.rounding(point, local.count, self.tolerances.eps)
        self._start = Start(point, noise if math.isfinite(noise) else 0.0, gradient_norm, costs, extras)
        if not math.isfinite(point.cost):
            raise BadStart(_describe_bad_start(local))
        if not math.isfinite(point.influence) or not error <= 1:
            raise BadJacobian(nonfinite=not math.isfinite(point.influence))
        return list(numbers)

    def attempt(self, proposal: Proposal, accept: str = "lower") -> Trial:
        """Evaluate a proposal. `accept` asks for a "lower" cost, a "sufficient" decrease, or merely a "finite" cost."""
        self.count += 1
        trial, vetoed = self._measure(proposal)
        local = self.local
        if proposal.pivot is not None and local.sharpen(trial.pivot, essential=accept != "lower"):
            trial = trial._replace(verdict=Verdict.REPEAT)
        elif not local.solver.is_sound(trial.pivot, trial.mu, torch.finfo(local.x.dtype).eps):
            trial = trial._replace(verdict=Verdict.SINGULAR, change=trial.change._replace(actual=math.nan))
            self.rejections += 1
        else:
            trial = self._judge(trial, accept, vetoed)
            self.rejections += trial.verdict is Verdict.REJECTED
        self.last = trial
        return trial

    def _measure(self, proposal: Proposal) -> tuple[Trial, bool]:
        local, problem = self.local, self.problem
        x = problem.move(local.x, proposal.step)
        step = x - local.x
        length = vector_norm(step)
        values = [
            *self._model_of(step),
            length if proposal.scale is None else vector_norm(step * proposal.scale.sqrt()),
        ]
        if proposal.correction is not None:
            x = problem.move(x, proposal.correction)
            length = vector_norm(x - local.x)
        residuals = problem.residuals(x)
        checks = [check for check in (proposal.pivot, proposal.veto) if check is not None]
        slope, curvature, relative, scaled, norm, *rest = self.read(
            [*values, length, *checks, *problem.costs(x, residuals)]
        )
        pivot = 1.0 if proposal.pivot is None else rest.pop(0)
        vetoed = proposal.veto is not None and not rest.pop(0) <= 1
        actual = self.start.point.cost - rest[0] if math.isfinite(rest[0]) else math.nan
        change = Change(actual, -slope, curvature, relative)
        return Trial(Verdict.REJECTED, x, residuals, rest, change, proposal.mu, pivot, norm, scaled), vetoed

    def _judge(self, trial: Trial, accept: str, vetoed: bool) -> Trial:
        point, noise, change = self.start.point, self.start.noise, trial.change
        lost = stopping.is_lost_in(noise, change)
        if accept == "lower" or lost:
            good = change.lowers_cost
        elif accept == "sufficient":
            good = change.actual > _ARMIJO * change.descent > 0
        else:
            good = math.isfinite(change.actual)
        judged = trial._replace(verdict=Verdict.ACCEPTED) if good and not vetoed else trial
        status = Status(stopping.convergence(point, change, noise, self.tolerances))
        if status > Status.GTOL and self.local.needs == "none":
            change = self._along_valley()
            status = Status(stopping.convergence(point, change, noise, self.tolerances))
        if status:
            self._finish(status, stopping.describe(status, point, change, self.tolerances), trial)
            return judged
        if not lost or (good and change.actual > noise):
            return judged
        if stopping.is_stationary(point, noise / self.problem.shortening, self.tolerances):
            return self._judge_by_gradient(trial)
        if accept != "finite" and self._may_lengthen(trial):
            return trial._replace(verdict=Verdict.TIMID)
        self.stall()
        return trial

    def _may_lengthen(self, trial: Trial) -> bool:
        """Whether damping, which has not just been raised, is what keeps the step short."""
        damped = 2 * trial.change.curvature < self.problem.shortening * trial.change.descent
        return not self.rejections and (trial.step_norm == 0 or damped)

    def _along_valley(self) -> Change:
        """What the step of the local model promises. A gradient step is short wherever the valley is narrow."""
        local = self.local
        step = self.problem.move(local.x, local.solve(self.tolerances.eps, positive(local.diagonal))[0]) - local.x
        slope, curvature, relative = self.read(self._model_of(step))
        return Change(-slope - curvature / 2, -slope, curvature, relative)

    def _model_of(self, step: Tensor) -> list[Tensor]:
        local = self.local
        return [local.gradient @ step, local.solver.curvature(step), stopping.relative_step(step, local.step_weights)]

    def _judge_by_gradient(self, trial: Trial) -> Trial:
        local, change, start = self.local, trial.change, self.start
        self.gradient_trials += 1
        if trial.step_norm > 0 and change.actual >= -stopping.negligible_reduction(start.point, start.noise):
            ahead = Linearization(self.problem, trial.x, local.needs, State(pivot=trial.pivot))
            metric = local.solver.masked if local.needs == "none" else local.solver.solve
            slope, before, after = self.read(
                [ahead.gradient @ (trial.x - local.x), *(g @ metric(g) for g in (local.gradient, ahead.gradient))]
            )
            change = change._replace(actual=(change.descent - slope) / 2)
            trial = trial._replace(change=change)
            if change.lowers_cost and after < before:
                self.ahead = ahead
                return trial._replace(verdict=Verdict.ACCEPTED)
            growing = self.last is None or trial.step_norm > 1.05 * self.last.step_norm
            if growing and self._may_lengthen(trial) and change.gain_ratio > 0.5:
                return trial._replace(verdict=Verdict.TIMID)
        elif trial.step_norm == 0 and self._may_lengthen(trial) and self.gradient_trials < stopping.GRADIENT_TRIALS:
            return trial._replace(verdict=Verdict.TIMID)
        if trial.step_norm == 0 or self.gradient_trials >= stopping.GRADIENT_TRIALS:
            self._reach_rounding(trial)
        return trial

    def _reach_rounding(self, trial: Trial) -> None:
        start = self.start
        limit = stopping.negligible_reduction(start.point, start.noise)
        if self.local.needs == "none" and not self._along_valley().predicted <= limit:
            return self.stall()
        message = f"converged to rounding: no step gains more than {limit:.2g}"
        return self._finish(Status.XTOL, f"{message} (gradient cosine {stopping.cosine(start.point):.2g})", trial)

    def _finish(self, status: Status, message: str, trial: Trial) -> None:
        if status > 0 and self.local.needs == "hessian" and trial.mu > math.sqrt(self.tolerances.eps):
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
        return (
            f"the start gives NaN or inf: {len(bad)} of {local.residuals.numel()} residuals are not finite, the first "
            f"at index {bad[0]}; check the data for NaN, and start where the model is defined"
        )
    return (
        f"the start gives a cost that is not finite: it overflows {local.x.dtype}, or another rank has NaN; "
        "start closer to the solution, or rescale the residuals"
    )
