"""One run of the single loop for the fitting functions: the descent, the check at its answer, and the review."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchlm.basics.records import Iteration, Minimum, Status
from torchlm.inference.covariance import Information, reduced
from torchlm.inference.restriction import Standing
from torchlm.jacobians.evaluator import REFUSALS
from torchlm.jacobians.source import CachedSource, defined_start
from torchlm.linear.operator import Jacobian
from torchlm.logs import tensorboard
from torchlm.logs.progress import watching
from torchlm.problem.space import Space
from torchlm.solver.constraints.region import Region
from torchlm.solver.constraints.review import ConstrainedReview
from torchlm.solver.constraints.start import feasible_start, standing_at
from torchlm.solver.descent import Descent
from torchlm.solver.objective import Problem
from torchlm.solver.review.diagnosis import diagnose, mask_of
from torchlm.solver.review.review import RESUME, Review, ReviewResult
from torchlm.solver.review.scan import Idle
from torchlm.solver.scaling import Scaling, scaling_of
from torchlm.solver.settings import Settings
from torchlm.solver.single import Budget, Termination

_RESUMPTIONS = 30


@dataclass
class Solution:
    problem: Problem
    source: CachedSource
    x: Tensor
    active: Tensor
    cost: float
    residuals: Tensor
    jacobian: Jacobian
    """At x, without the weights of a robust loss."""
    column_error: float
    status: Status
    message: str
    history: Sequence[Iteration]
    nfev: int
    njev: int
    idle: dict[int, Idle]
    minima: Sequence[Minimum] = ()
    notes: Sequence[str] = ()
    warning: str = ""
    """The note that a caller who has no notes must be given another way."""
    inverse: np.ndarray | None = None
    """(JᵀJ + Λ)⁻¹, with the weights of any robust loss, if a kernel gave this answer."""
    is_constant: bool = False
    """Whether it is known that nothing which the answer depends on requires gradients."""

    @property
    def compiled(self) -> bool:
        return self.inverse is not None

    @property
    def needs_differences(self) -> bool:
        """Whether autograd has failed the function."""
        return not self.compiled and self.source.needs_differences

    @property
    def gradient(self) -> Tensor:
        """Of the cost without its prior."""
        loss = self.problem.loss
        return self.jacobian.transposed_times(self.residuals if loss is None else loss.influence(self.residuals))

    @property
    def pinned(self) -> Tensor:
        """The parameters that get no gradient: those at a bound, and all if the run failed."""
        return (self.active != 0) | (self.status <= 0)

    @cached_property
    def standing(self) -> Standing | None:
        """That of the constraints, if there are any."""
        return None if self.problem.region is None else standing_at(self.problem, self.x)

    @cached_property
    def information(self) -> Information:
        idle, normals = mask_of(self.idle, self.x), self.standing and self.standing.restricting
        return Information(reduced(self.jacobian), self.column_error, self.problem.prior, idle, normals)


class Head(NamedTuple):
    """The first part of a run, which a kernel has made."""

    x: Tensor
    history: list[Iteration]
    nfev: int


def _problem(source: CachedSource, space: Space, settings: Settings, scaling: Scaling | Tensor) -> Problem:
    if space.constraints is not None and settings.method not in ("lm", "gauss_newton"):
        raise ValueError(f'method={settings.method!r} cannot keep constraints; use method="lm" or "gauss_newton"')
    region = Region.of(space, source.memory_limit)
    return Problem(source, settings.options, scaling, space.prior, space.bounds, region=region)


def minimize(
    source: CachedSource, space: Space, settings: Settings, wants_errors: bool = True, head: Head | None = None
) -> Solution:
    """Descend from the space's start, and again for as long as the check or the review finds a way on.

    If errors are wanted, parameters without effect are looked for even in an exact fit.
    """
    problem = _problem(source, space, settings, scaling_of(settings.options.scaling))
    max_iter = settings.max_iter or settings.max_nfev or 2000 + 100 * len(space.start)
    budget, is_thorough = Budget(max_iter, settings.max_nfev or math.inf, nfev=1), settings.shortfall is None
    kind = Review if problem.region is None else ConstrainedReview
    review = kind(problem, [source], space.start, lambda: space.labels, wants_errors, is_thorough, budget)
    start = defined_start(source, space.start, space.bounds)
    if problem.region is not None:
        start, failure = feasible_start(problem, start)
        if failure is not None:
            return solution_at_start(source, replace(space, start=start), settings, failure)
    notes, x = list[str](), start
    with watching(settings.progress, settings.callback) as watch:
        descent = Descent(problem, source, settings, budget, watch)
        if head is not None:
            x, descent.start, descent.history, budget.nfev = head.x, start, head.history, head.nfev
            budget.iterations = len(head.history)
        for _ in range(_RESUMPTIONS):
            stop = descent.descend(x)
            # A run that spent max_nfev on the user's own function claims no success, and may not call it again.
            is_spent = stop.status == Status.UNFINISHED and settings.max_nfev and source.fallback.untouched is None
            if (mismatch := None if is_spent or stop.status == Status.CALLBACK else source.confirm(descent.x)) is None:
                found = review.of(stop, descent.x, descent.last and descent.last.state)
            elif mismatch.is_corrected:
                found = ReviewResult(RESUME, _lower(problem, descent.x, start) if mismatch.in_values else descent.x)
            else:
                found = ReviewResult(
                    Termination(Status.STALLED, f"stalled: {mismatch.describe(space.labels)}"), descent.x
                )
            x, notes = found.x, [*notes, found.note]
            if (stop := found.stop) is not RESUME or (stop := budget.spent() or RESUME) is not RESUME:
                break
        else:
            stop = Termination(
                Status.STALLED, "stalled: lower points keep turning up off the derivatives' way; is the model smooth?"
            )
    tensorboard.flush(settings.writer)
    residuals, jacobian = source.checked(x)
    warning = source.mismatch.describe(space.labels) if source.mismatch and source.mismatch.is_corrected else ""
    last = descent.last if x is descent.x and not warning else None
    cost, notes = last.record.cost if last else problem.costs(x, residuals)[0].item(), [warning, *notes]
    end = x, space.active(x), cost, residuals, jacobian, source.column_error, *stop
    counts = descent.history, budget.nfev, source.linearizations
    return Solution(problem, source, *end, *counts, found.idle, notes=list(filter(None, notes)), warning=warning)


def _lower(problem: Problem, end: Tensor, start: Tensor) -> Tensor:
    """A stand-in that was wrong may have led anywhere."""
    with suppress(*REFUSALS):
        if problem.costs(end, problem.residuals(end))[0] <= problem.costs(start, problem.residuals(start))[0]:
            return end
    return start


def solution_at_start(source: CachedSource, space: Space, settings: Settings, stop: Termination) -> Solution:
    """The solution that a run which is not ours, such as a batch's, has left at the space's start."""
    problem, x = _problem(source, space, settings, Scaling.RUNNING_MAX), space.start
    residuals, jacobian = source.verified(x)
    idle = diagnose(problem, x, residuals, jacobian, x, True).idle
    end = x, space.active(x), problem.costs(x, residuals)[0].item(), residuals, jacobian, source.column_error, *stop
    return Solution(problem, source, *end, [], 1, 1, idle)
