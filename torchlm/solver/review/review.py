"""The review of a run that has come to rest, for the fitting functions and the optimizers alike.

A stopping test knows only the local model. The review asks the function itself: whether a parameter has lost its
effect, whether a valley goes on, and whether a stall is a minimum on a kink or in the function's noise. Before
it reports a failure, it tries other runs from the start. It gives either the final status, or a point to go on from.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.basics.records import Status
from torchlm.basics.tolerances import half_digits
from torchlm.basics.wording import named
from torchlm.jacobians.evaluator import REFUSALS
from torchlm.jacobians.noise import MOST_NOISE, learn_noise
from torchlm.jacobians.source import Source, checked
from torchlm.linear.operator import Jacobian
from torchlm.problem.bounds import Bounds
from torchlm.solver.objective import Problem
from torchlm.solver.review.diagnosis import AT_ROUNDING, Diagnosis, diagnose, is_at_rounding, mask_of, weak_directions
from torchlm.solver.review.nonsmooth import bundle_descent
from torchlm.solver.review.restart import restart
from torchlm.solver.review.scan import Idle
from torchlm.solver.review.valley import Valley
from torchlm.solver.review.weak import MOST_DENSE
from torchlm.solver.single import Budget, Termination, descend
from torchlm.solver.state import State
from torchlm.solver.units import in_units

_HELD_ITERATIONS = 200
_BY_COST = Status.FTOL, Status.FTOL_AND_XTOL
RESUME = Termination(Status.UNFINISHED, "")


class ReviewResult(NamedTuple):
    stop: Termination
    """`RESUME` if the run should resume from x."""
    x: Tensor
    idle: dict[int, Idle] = {}  # noqa: RUF012
    note: str = ""


class Review(NamedTuple):
    problem: Problem
    sources: Sequence[Source]
    """The parts of the problem's source."""
    start: Tensor
    labels: Callable[[], Sequence[str]]
    wants_errors: bool = False
    """Whether to look for parameters without effect even in an exact fit."""
    is_thorough: bool = True
    """Whether to spend iterations on looking for a lower point. Not for a network, or a run told to stop early."""
    budget: Budget | None = None
    """That of the fit, which pays for the restarts."""

    def of(self, stop: Termination, x: Tensor, state: State | None) -> ReviewResult:
        """`state` is that of the last iteration."""
        if not (stop.status > 0 or stop.status == Status.STALLED):
            return ReviewResult(stop, x)
        units = None if state is None else state.units
        # In a large problem the test for weak directions costs a factorization, so the last one answers if it can.
        is_regular = len(x) > MOST_DENSE and stop.status in _BY_COST and self._was_undamped(state)
        if units is None:
            return self._conclude(stop, x, is_regular)
        problem, original = in_units(self.problem, units)
        found = self._replace(problem=problem, start=self.start / units[:-1])._conclude(
            stop, z := x / units[:-1], is_regular
        )
        return found._replace(x=x if found.x is z else original(found.x))

    def _was_undamped(self, state: State | None) -> bool:
        """Whether μ was too small to hide a weak direction, or a gain above the caller's `ftol`."""
        if state is None or state.damping is None:
            return False
        return state.damping.mu <= max(state.pivot / 100, self.problem.options.ftol or 0.0)

    def _conclude(self, stop: Termination, x: Tensor, is_regular: bool) -> ReviewResult:
        problem = self.problem
        residuals, jacobian = checked(problem.source, x)
        found = self._examine(stop, x, residuals, jacobian, is_regular)
        if found.stop.status < 0 and is_at_rounding(problem, x):
            return ReviewResult(AT_ROUNDING, x)
        if found.stop.status < 0 and self.is_thorough:
            cost = problem.costs(x, residuals)[0].item()
            if (lower := restart(problem, self.start, x, cost, self.budget or Budget())) is not None:
                return ReviewResult(RESUME, lower)
        return found

    def _examine(
        self, stop: Termination, x: Tensor, residuals: Tensor, jacobian: Jacobian, is_regular: bool
    ) -> ReviewResult:
        problem, source = self.problem, self.problem.source
        diagnosis = diagnose(problem, x, residuals, jacobian, self.start, self.wants_errors, not is_regular)
        if diagnosis.lower is not None:
            return ReviewResult(RESUME, diagnosis.lower)
        is_stalled = stop.status == Status.STALLED and not diagnosis.those(Idle.PLATEAU)
        is_noisy = any(each.evaluator.noise for each in self.sources)
        with suppress(*REFUSALS):
            if is_stalled and (found := self._flat_minimum(diagnosis, x)):
                return found
            if (is_stalled or is_noisy) and (found := self._noise(x)):  # Before kinks, as noise has them everywhere.
                return found
            if is_stalled and self.is_thorough and (found := self._kink(diagnosis, x)):
                return found
            if stop.status > 0 and not (diagnosis.exact or is_regular) and self.is_thorough:
                held = mask_of(diagnosis.idle, x) | (False if problem.bounds is None else problem.bounds.active(x) != 0)
                valley = Valley(problem, x, residuals, weak_directions(problem, x, residuals, jacobian, held))
                if (lower := valley.lower_point()) is not None:
                    return ReviewResult(RESUME, lower)
        note = f"the model is noisy, to about {source.eps:.0e} of its size, and the fit is as exact as that allows"
        return ReviewResult(self._on_plateau(stop, diagnosis), x, diagnosis.idle, note * (is_noisy and stop.status > 0))

    def _flat_minimum(self, diagnosis: Diagnosis, x: Tensor) -> ReviewResult | None:
        """As for a in a² + 1, whose linear model promises gains to the last. The others go on with it held."""
        if not (flat := diagnosis.those(Idle.FLAT)):
            return None
        if len(flat) == len(x):
            message = "converged: the derivatives vanish, and the cost rises on every side"
            return ReviewResult(Termination(Status.XTOL, message), x, diagnosis.idle)
        last, moved = descend(_holding(self.problem, x, flat), x, _HELD_ITERATIONS)
        before = self.problem.costs(x, self.problem.source.values(x))[0]
        if last.cost < (1 - half_digits(self.problem.source.eps)) * before:
            return ReviewResult(RESUME, moved)
        return ReviewResult(Termination(last.status, last.message), moved, diagnosis.idle) if last.status > 0 else None

    def _noise(self, x: Tensor) -> ReviewResult | None:
        """If the function is noisier than its precision says, go on with tolerances and increments that suit it."""
        if (share := learn_noise(self.problem.source, self.sources, x, self.problem.bounds)) > MOST_NOISE:
            return ReviewResult(Termination(Status.STALLED, "stalled: the model's noise or jumps hide its slope"), x)
        return ReviewResult(RESUME, x) if share else None

    def _kink(self, diagnosis: Diagnosis, x: Tensor) -> ReviewResult | None:
        bundle = bundle_descent(self.problem, x)
        if bundle.x is not x:
            return ReviewResult(RESUME, bundle.x)
        if not bundle.is_minimum:
            return None
        message, note = "converged to the function's noise: no step promises more than 1e-08 of the cost", ""
        if bundle.kinked:
            message = f"converged on a kink in {(who := self._named(bundle.kinked))}: the cost rises on every side"
            note = f"the minimum is on a kink in {who}, so the errors hold for one side of it"
        return ReviewResult(self._on_plateau(Termination(Status.XTOL, message), diagnosis), x, diagnosis.idle, note)

    def _on_plateau(self, stop: Termination, diagnosis: Diagnosis) -> Termination:
        stuck = diagnosis.those(Idle.PLATEAU)
        at_rest = stop.status > 0 or 0 < len(stuck) < len(self.start)
        if diagnosis.exact or not at_rest or not (culprits := stuck or diagnosis.runaways):
            return stop
        who = self._named(culprits)
        why = f"the residuals do not depend on {who} here" if stuck else f"{who} ran off together towards a limit"
        advice = "so this need not be a minimum; start somewhere else, or set bounds"
        return Termination(Status.UNDETERMINED, f"stopped on a plateau: {why}, {advice}")

    def _named(self, indices: Sequence[int]) -> str:
        return named(self.labels(), indices)


def _holding(problem: Problem, x: Tensor, indices: list[int]) -> Problem:
    bounds = problem.bounds or Bounds(torch.full_like(x, -math.inf), torch.full_like(x, math.inf))
    low, high = (limit.clone() for limit in bounds)
    low[indices] = high[indices] = x[indices]
    return replace(problem, bounds=Bounds(low, high))
