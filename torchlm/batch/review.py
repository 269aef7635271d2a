"""The second look at the fits of a batch that have not ended at a clear minimum.

They go on together as far as possible: in double precision, by differences, or from other points. The few that are left
are fitted one at a time, and so get the review of a single fit.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.records import Status
from torchlm.basics.tolerances import half_digits
from torchlm.batch.check import check_answers
from torchlm.batch.escape import WAYS, improvable, off_their_plateaus
from torchlm.batch.saddles import off_their_saddles
from torchlm.batch.settings import ONE_RUN, BatchSettings
from torchlm.batch.stage import Chosen, Results, Stage, Unsettled
from torchlm.inference.errors import Scatter
from torchlm.inference.linearized import Linearized
from torchlm.jacobians.evaluator import REFUSALS
from torchlm.problem.batch import Batch
from torchlm.solver.review.diagnosis import mask_of
from torchlm.solver.review.restart import ITERATIONS
from torchlm.solver.run import Solution, minimize

_CONFIRMATIONS = 12  # Infeasible fits in a row that are so alone too, after which the rest are believed.
_SLOW = 10  # How many ordinary fits an undetermined one is worth, in iterations.


class Review(NamedTuple):
    settings: BatchSettings
    results: Results
    """They are improved in place."""

    def settle(self, stage: Stage, unsettled: Unsettled) -> None:
        """Where a single fit would change to QR or to other units, go on in double precision; and so on."""
        if undefined := Chosen.join(unsettled.undefined):
            bounds = stage.batch.space(undefined.position).bounds
            assert bounds is not None
            inside = undefined._replace(x=bounds.inside(undefined.x)).where((bounds.active(undefined.x) != 0).any(0))
            if len(inside.position):
                unsettled = unsettled.plus(self._resume(stage, inside))
        harder = Chosen.join(unsettled.imprecise + unsettled.singular + unsettled.out_of_range)
        if harder and (wider := stage.in_double()):
            unsettled = self._resume(wider, harder)
        if (singular := Chosen.join(unsettled.singular)) and stage.objective.model.is_exact:
            more = self._resume(Stage.of(stage.batch.without("autograd"), stage.settings), singular)
            unsettled = unsettled.plus(more)
            unsettled.out_of_range.extend(more.singular)
        if stalled := Chosen.join(unsettled.imprecise):
            stalled = stalled.where(self.results.of(stalled.position).status.to(stalled.x.device) == Status.STALLED)
        for fits in map(self._unspent, filter(None, [stalled, *unsettled.out_of_range])):
            for position, x in zip(fits.position.tolist(), fits.x.T, strict=True):
                with suppress(*REFUSALS):
                    self._fit_alone(stage.batch.in_double() or stage.batch, position, x)

    def finish_constrained(self, stage: Stage) -> str:
        """The fits that the working set of a batch has not settled. Returns why the first is infeasible, if one is.

        Where all fits have the same constraints and bounds, the first shows the others a feasible point, or that
        there is none.
        """
        results, batch, verdict = self.results, stage.batch.in_double() or stage.batch, ""
        if len(lost := (results.status == Status.INFEASIBLE).nonzero()[:, 0]) and batch.shares_region:
            verdict = self._refit(batch, int(lost[0]), at_start=True)
            if verdict:
                return verdict
            if len(rest := lost[1:].to(batch.place.device)) and results.x[:, lost[0]].isfinite().all():
                point = results.x[:, lost[:1]].to(batch.place.device).expand(-1, len(rest))
                self.settle(stage, self._resume(stage, Chosen(rest, point)))
        left, confirmed = (results.status == Status.INFEASIBLE).nonzero()[:, 0].tolist(), 0
        for position in left[:1] + np.random.default_rng(0).permutation(left[1:]).tolist():
            message = self._refit(batch, position, at_start=True)
            verdict, confirmed = verdict or message, (confirmed + 1) * bool(message)
            if confirmed == _CONFIRMATIONS:
                break
        self._leave_saddles(stage)
        if self.settings.max_iter >= ONE_RUN:
            for position in (results.status == Status.UNFINISHED).nonzero()[:, 0].tolist():
                self._refit(batch, position, at_start=False)
        return verdict

    def _refit(self, batch: Batch, position: int, at_start: bool) -> str:
        """The message, if the fit is infeasible."""
        if not self._left(position):
            return ""
        x = batch.start(*batch.read(slice(position, position + 1)))[:, 0] if at_start else self.results.x[:, position]
        with suppress(*REFUSALS):
            run = self._fit_alone(batch, position, x.to(batch.place.device))
            return run.message if run.status == Status.INFEASIBLE else ""
        return ""

    def escape(self, stage: Stage) -> None:
        if self.settings.max_iter >= ONE_RUN:  # A single fit also starts again once it has run that long.
            self._try_other_ways(stage, Status.UNFINISHED)
        self._try_other_ways(stage, Status.UNDETERMINED)

    def _try_other_ways(self, stage: Stage, status: Status) -> None:
        """The fits of this status take each of its ways in turn, and keep their lowest cost."""
        results, settings = self.results, self.settings._replace(max_iter=min(self.settings.max_iter, ITERATIONS))
        left = improvable(stage.objective, results, (results.status == status).nonzero()[:, 0], status)
        stage = (stage.in_double() if len(left) else None) or stage
        for way, changes in WAYS[status]:
            if not len(left):
                return
            options = replace(settings.options, **changes)
            stage = Stage(stage.objective, stage.sample, settings._replace(options=options))
            if settings.compile:
                stage.compile(only_if_it_repays=True, size=_SLOW * len(left))
            is_lower = self._keep_lower(stage, way(stage.objective, results, left))
            left = improvable(stage.objective, results, left[is_lower] if way is off_their_plateaus else left, status)

    def _leave_saddles(self, stage: Stage) -> None:
        assert stage.objective.constraints is not None
        if stage.objective.constraints.is_linear:
            return
        for _ in stage.batch.free:
            chosen = off_their_saddles(stage.objective, self.results)
            if chosen is None or not self._keep_lower(stage, chosen).any():
                return

    def _keep_lower(self, stage: Stage, chosen: Chosen) -> Tensor:
        """Go on from other points. Returns which fits have ended lower; the others keep what they had."""
        results, positions = self.results, chosen.position.to(self.results.status.device)
        before = results.of(positions)
        self.settle(stage, self._resume(stage, chosen))
        after = results.of(positions)
        is_lower = after.cost < before.cost * (1 - 10 * half_digits(torch.finfo(after.cost.dtype).eps))
        is_lower &= (after.status != Status.NONFINITE) & (after.status != Status.INFEASIBLE)
        kept = Results(*(torch.where(is_lower, *pair) for pair in zip(after, before, strict=True)))
        results.put(positions, **kept._replace(iterations=after.iterations)._asdict())
        return is_lower

    def _unspent(self, chosen: Chosen) -> Chosen:
        """Those that have iterations left. The others needed more, so they have not succeeded."""
        ends = self.results.of(chosen.position)
        has_left = self.settings.left_after(ends.iterations) > 0
        self.results.put(chosen.position, status=ends.status.where(has_left, ends.status.clamp(max=Status.UNFINISHED)))
        return chosen.where(has_left.to(chosen.x.device))

    def _resume(self, stage: Stage, chosen: Chosen) -> Unsettled:
        if not len((chosen := self._unspent(chosen)).position):
            return Unsettled([], [], [], [])
        unsettled = stage.solve(self.results, chosen)
        check_answers(stage, self.results, chosen.position)
        return unsettled

    def _left(self, position: int) -> int:
        return int(self.settings.left_after(self.results.iterations[position]))

    def _fit_alone(self, batch: Batch, position: int, x: Tensor) -> Solution:
        """A single fit has a review, which knows kinks and noise, and it can change its units."""
        curve, settings = batch.curve(position, x.to(batch.place.dtype)).detached(), self.settings.for_one_fit(batch)
        settings, results = replace(settings, max_iter=self._left(position)), self.results
        run = minimize(settings.derivatives.source(curve), curve.space, settings)
        known_noise = self.settings.absolute_sigma or curve.data.noise.known
        scatter = Scatter(run.cost, curve.data.count, curve.space.prior, known_noise, curve.loss, run.residuals)
        linearized = Linearized.of(curve, settings.derivatives, run.x, run)
        information, _, variance, _ = linearized.errors(curve.space, mask_of(run.idle, run.x), scatter)
        stderr = information.standard_errors(float(variance))
        status = Status.UNDETERMINED if run.status > 0 and information.undetermined.any() else run.status
        counts = {"status": int(status), "iterations": int(results.iterations[position]) + len(run.history)}
        cost = torch.inf if status == Status.INFEASIBLE else run.cost
        numbers = {name: run.x.new_tensor([value]) for name, value in (counts | {"cost": cost}).items()}
        results.put(torch.tensor([position]), x=run.x[:, None], stderr=stderr[:, None], **numbers)
        return run
