"""The review of a run that has come to rest, for the fitting functions and the optimizers alike.

A stopping test knows only the local model. The review asks the function itself: whether a parameter has lost its
effect, whether a valley goes on, and whether a stall is a minimum on a kink or in the function's noise. Before
it reports a failure, it tries other roads from the start. It either gives the verdict, or a point to go on from.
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
from torchlm.basics.wording import listed
from torchlm.jacobians.evaluator import REFUSALS, forgiving
from torchlm.jacobians.line import MOST_NOISE, Line
from torchlm.jacobians.source import Source, checked
from torchlm.problem.bounds import Bounds
from torchlm.solver.objective import Problem
from torchlm.solver.review.diagnosis import Diagnosis, diagnose, mask_of, weak_directions
from torchlm.solver.review.nonsmooth import bundle_descent
from torchlm.solver.review.restart import restart
from torchlm.solver.review.scan import Idle
from torchlm.solver.review.valley import Valley
from torchlm.solver.review.weak import MOST_DENSE
from torchlm.solver.single import Termination, descend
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
        found = self._examine(stop, x, is_regular)
        if found.stop.status < 0 and self.is_thorough and (lower := restart(self.problem, self.start, x)) is not None:
            return ReviewResult(RESUME, lower)
        return found

    def _examine(self, stop: Termination, x: Tensor, is_regular: bool) -> ReviewResult:
        problem, source = self.problem, self.problem.source
        residuals, jacobian = checked(source, x)
        values = forgiving(source.values, residuals)

        def line() -> Line:
            return Line(values, x, residuals, jacobian, problem.bounds, source.eps)

        noisy = any(each.evaluator.noise for each in self.sources)
        if noisy and (found := self._with_noise(line(), x)):
            return found
        diagnosis = diagnose(problem, values, x, residuals, jacobian, self.start, self.wants_errors, not is_regular)
        if diagnosis.lower is not None:
            return ReviewResult(RESUME, diagnosis.lower)
        if stop.status == Status.STALLED and not diagnosis.those(Idle.PLATEAU):
            with suppress(*REFUSALS):
                if found := self._after_stall(diagnosis, x, line()) or (None if noisy else self._with_noise(line(), x)):
                    return found
        if stop.status > 0 and not (diagnosis.exact or is_regular) and self.is_thorough:
            held = mask_of(diagnosis.idle, x) | (False if problem.bounds is None else problem.bounds.active(x) != 0)
            with suppress(*REFUSALS):
                valley = Valley(problem, x, residuals, weak_directions(problem, x, residuals, jacobian, held))
                if (lower := valley.lower_point()) is not None:
                    return ReviewResult(RESUME, lower)
        note = f"the model is noisy, to about {source.eps:.0e} of its size, and the fit is as exact as that allows"
        return ReviewResult(self._on_plateau(stop, diagnosis), x, diagnosis.idle, note * (noisy and stop.status > 0))

    def _with_noise(self, line: Line, x: Tensor) -> ReviewResult | None:
        """If the function is noisier than its precision says, go on with tolerances and increments that suit it."""
        share = line.relative_noise()
        if share <= 10 * self.problem.source.eps:
            return None
        if share > MOST_NOISE:
            return ReviewResult(Termination(Status.STALLED, "stalled: the model's noise or jumps hide its slope"), x)
        for each in self.sources:
            each.learn_noise(share)
        return ReviewResult(RESUME, x)

    def _after_stall(self, diagnosis: Diagnosis, x: Tensor, line: Line) -> ReviewResult | None:
        flat = diagnosis.those(Idle.FLAT)
        if len(flat) == len(x):
            message = "converged: the derivatives vanish, and the cost rises on every side"
            return ReviewResult(Termination(Status.XTOL, message), x, diagnosis.idle)
        if flat:  # As for a in a² + 1, whose linear model promises gains to the last.
            stop, moved = descend(_holding(self.problem, x, flat), x, _HELD_ITERATIONS)
            before, after = (self.problem.costs(at, self.problem.source.values(at))[0] for at in (x, moved))
            if after < (1 - half_digits(self.problem.source.eps)) * before:
                return ReviewResult(RESUME, moved)
            if stop.status > 0:
                return ReviewResult(stop, moved, diagnosis.idle)
        if not self.is_thorough:
            return None
        bundle = bundle_descent(self.problem, x)
        if bundle.x is not x:
            return ReviewResult(RESUME, bundle.x)
        if not bundle.is_minimum:
            return None
        if not bundle.kinked:
            stop = Termination(
                Status.XTOL, "converged to the function's noise: no step promises more than 1e-08 of the cost"
            )
            return ReviewResult(self._on_plateau(stop, diagnosis), x, diagnosis.idle)
        if found := self._with_noise(line, x):  # Noise has kinks everywhere.
            return found
        who = self._named(bundle.kinked)
        stop = Termination(Status.XTOL, f"converged on a kink in {who}: the cost rises on every side")
        note = f"the minimum is on a kink in {who}, so the errors hold for one side of it"
        return ReviewResult(self._on_plateau(stop, diagnosis), x, diagnosis.idle, note)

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
        labels = self.labels()
        return listed([*(labels[j] for j in indices[:8]), *[f"{len(indices) - 8} more"] * (len(indices) > 8)])


def _holding(problem: Problem, x: Tensor, indices: list[int]) -> Problem:
    bounds = problem.bounds or Bounds(torch.full_like(x, -math.inf), torch.full_like(x, math.inf))
    low, high = (limit.clone() for limit in bounds)
    low[indices] = high[indices] = x[indices]
    return replace(problem, bounds=Bounds(low, high))
