"""The course of one call of `fit_batch`: a run over all fits, and a second look at those that need another way."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.basics.records import Status
from torchlm.basics.tolerances import half_digits
from torchlm.batch.check import Disagreement, check_answers
from torchlm.batch.escape import WAYS, improvable, off_their_plateaus
from torchlm.batch.gradients import attach_gradients
from torchlm.batch.objective import Objective, Sample
from torchlm.batch.search import started
from torchlm.batch.stage import Chosen, Results, Stage, Unsettled
from torchlm.inference.errors import Scatter
from torchlm.inference.linearized import Linearized
from torchlm.jacobians.evaluator import REFUSALS
from torchlm.logs.batch_log import BatchLog
from torchlm.logs.progress import progress_bar
from torchlm.problem.batch import Batch, StandIn
from torchlm.solver.batch import BatchState
from torchlm.solver.options import Options
from torchlm.solver.review.diagnosis import mask_of
from torchlm.solver.review.restart import ITERATIONS
from torchlm.solver.run import minimize
from torchlm.solver.settings import Settings
from torchlm.starts.curve_search import Search

_SLOW = 10  # How many ordinary fits an undetermined one is worth, in iterations.
_NOTES: dict[StandIn, str] = {
    "kernel": "the compiled kernel disagreed with the model, so the batch was run without it",
    "translation": "the model's translation to torch disagreed with it, so it was called with NumPy's arrays",
    "broadcasting": "the model gave other values for many fits at once than for each alone, so it was not broadcast",
    "vmap": "the model gave other values under vmap, so it was called for one fit at a time",
    "autograd": "the derivatives from autograd did not match the model, so they were taken by differences",
}


class BatchSettings(NamedTuple):
    options: Options
    max_iter: int = 200
    absolute_sigma: bool = False
    compile: bool | str = "auto"
    progress: bool | None = None
    writer: Any = None


class Job:
    def __init__(self, batch: Batch, home: torch.device, settings: BatchSettings) -> None:
        """The results go to the device `home`."""
        self.batch, self.home, self.settings = batch, home, settings
        self.main: Stage | None = None
        self.refuted: list[StandIn] = []
        """The stand-ins that disagreed with the user's function."""

    @property
    def account(self) -> tuple[str, bool]:
        """How the derivatives were computed, and whether by a kernel."""
        return ("pointwise", False) if self.main is None else (self.main.objective.model.name, self.main.compiled)

    @property
    def notes(self) -> list[str]:
        return [_NOTES[each] for each in self.refuted]

    @property
    def avoided(self) -> frozenset[StandIn]:
        """What any later call of the model must do without."""
        is_differenced = self.main is not None and not self.main.objective.model.is_exact
        return self.batch.avoided.union(self.refuted, ["autograd"] if is_differenced else [])

    @torch.no_grad()
    def solve(self, search: Search) -> Results:
        if not self.batch.size:
            return self._empty_results()
        first, *others = started(self.batch, search, self._single)
        self.main, results = self._solve_from(first, self.settings.compile, self.settings.writer)
        for batch in others:
            results.improve(self._solve_from(batch, self.main.compiled, None)[1])
        return results

    @property
    def _single(self) -> Settings:
        """For a member that is fitted alone."""
        options, jacobian = self.settings.options, "central" if "autograd" in self.avoided else "auto"
        given = {"loss": options.loss, "f_scale": options.f_scale, "jacobian": jacobian}
        return Settings.of(minimize, given, self.batch.place.device).quiet()

    def with_gradients(self, results: Results) -> Tensor:
        main = self.main
        return (
            results.x if main is None else attach_gradients(main.objective, main.sample, results.x, results.status > 0)
        )

    def _empty_results(self) -> Results:
        return Results.empty(len(self.batch.free), self.batch.size, self.batch.place.dtype, self.home)

    def _solve_from(self, batch: Batch, compile: bool | str, writer: Any) -> tuple[Stage, Results]:
        """A stand-in that fails the check sends the whole batch back to its start, to go on without it."""
        while True:
            try:
                return self._attempt(replace(batch, avoided=batch.avoided.union(self.refuted)), compile, writer)
            except Disagreement as found:
                assert found.culprit not in self.refuted
                self.refuted.append(found.culprit)

    def _attempt(self, batch: Batch, compile: bool | str, writer: Any) -> tuple[Stage, Results]:
        results, stage = self._empty_results(), self._prepare(batch)
        if compile:
            stage.compile(only_if_it_repays=compile == "auto")
        log = None if writer is None else BatchLog(writer, batch.size)

        def watch(position: Tensor, state: BatchState) -> None:
            assert log is not None
            log.note(position, state.iterations, state.cost, state.mu, state.rho)

        with progress_bar(self.settings.progress, batch.size, " fits") as bar:
            unsettled = stage.solve(results, None, None if log is None else watch, bar)
        check_answers(stage, results, None)
        self._settle(stage, results, unsettled)
        self._escape(stage, results, bool(compile))
        if log is not None:
            log.write(results.iterations, results.status > 0)
        return stage, results

    def _prepare(self, batch: Batch) -> Stage:
        sample, settings = Sample.of(batch), self.settings
        objective = Objective.of(batch, sample)
        stage = Stage(objective, sample, settings.options, settings.max_iter, settings.absolute_sigma)
        # Differences in float32 have three digits.
        return stage if objective.model.is_exact else self._more_precise(stage) or stage

    def _more_precise(self, stage: Stage) -> Stage | None:
        """The same in double precision, if the device and the model can."""
        if (batch := stage.batch.in_double()) is None:
            return None
        model = stage.objective.model
        try:
            wider = self._prepare(batch if model.is_exact else _differenced(batch))
        except (RuntimeError, ValueError):  # It holds float32 tensors that it will not mix with others.
            return None
        return wider if wider.objective.model.eps < model.eps else None

    def _settle(self, stage: Stage, results: Results, unsettled: Unsettled) -> None:
        """Where a single fit would change to QR or to other units, go on in double precision; and so on."""
        if undefined := Chosen.join(unsettled.undefined):
            bounds = stage.batch.space(undefined.position).bounds
            assert bounds is not None
            inside = undefined._replace(x=bounds.inside(undefined.x)).where((bounds.active(undefined.x) != 0).any(0))
            if len(inside.position):
                unsettled = unsettled.plus(_resume(stage, results, inside))
        harder = Chosen.join(unsettled.imprecise + unsettled.singular + unsettled.out_of_range)
        if harder and (wider := self._more_precise(stage)):
            unsettled = _resume(wider, results, harder)
        if (singular := Chosen.join(unsettled.singular)) and stage.objective.model.is_exact:
            more = _resume(self._prepare(_differenced(stage.batch)), results, singular)
            unsettled = unsettled.plus(more)
            unsettled.out_of_range.extend(more.singular)
        stalled = Chosen.join(unsettled.imprecise)
        stalled = stalled and stalled.where(results.status[stalled.position].to(stalled.x.device) == Status.STALLED)
        for fits in filter(None, [stalled, *unsettled.out_of_range]):
            for position, x in zip(fits.position.tolist(), fits.x.T, strict=True):
                with suppress(*REFUSALS):
                    self._fit_alone(stage.batch.in_double() or stage.batch, position, x, results)

    def _escape(self, stage: Stage, results: Results, may_compile: bool) -> None:
        """Undetermined fits take each of the other ways in turn, and keep their lowest cost."""
        left = improvable(stage.objective, results, (results.status == Status.UNDETERMINED).nonzero()[:, 0])
        stage, settings = (self._more_precise(stage) if len(left) else None) or stage, self.settings
        for way, changes in WAYS:
            if not len(left):
                return
            options = replace(settings.options, **changes)
            stage = Stage(
                stage.objective, stage.sample, options, min(settings.max_iter, ITERATIONS), settings.absolute_sigma
            )
            if may_compile:
                stage.compile(only_if_it_repays=True, size=_SLOW * len(left))
            before = results.of(left)
            self._settle(stage, results, _resume(stage, results, way(stage.objective, results, left)))
            after = results.of(left)
            is_lower = after.cost < before.cost * (1 - 10 * half_digits(torch.finfo(after.cost.dtype).eps))
            is_lower &= after.status != Status.NONFINITE
            kept = Results(*(torch.where(is_lower, *pair) for pair in zip(after, before, strict=True)))
            results.put(left, **kept._replace(iterations=after.iterations)._asdict())
            left = improvable(stage.objective, results, left[is_lower] if way is off_their_plateaus else left)

    def _fit_alone(self, batch: Batch, position: int, x: Tensor, results: Results) -> None:
        """A single fit has a review, which knows kinks and noise, and it can change its units."""
        curve, settings = batch.curve(position, x.to(batch.place.dtype)).detached(), self._single
        settings = replace(settings, max_iter=self.settings.max_iter)
        run = minimize(settings.derivatives.source(curve), curve.space, settings)
        known_noise = self.settings.absolute_sigma or curve.data.noise.known
        scatter = Scatter(run.cost, curve.data.count, curve.space.prior, known_noise, curve.loss, run.residuals)
        linearized = Linearized.of(curve, settings.derivatives, run.x, run)
        information, _, variance, _ = linearized.errors(curve.space, mask_of(run.idle, run.x), scatter)
        stderr = information.standard_errors(float(variance))
        status = Status.UNDETERMINED if run.status > 0 and information.undetermined.any() else run.status
        counts = {"status": int(status), "iterations": int(results.iterations[position]) + len(run.history)}
        numbers = {name: run.x.new_tensor([value]) for name, value in (counts | {"cost": run.cost}).items()}
        results.put(torch.tensor([position]), x=run.x[:, None], stderr=stderr[:, None], **numbers)


def _resume(stage: Stage, results: Results, chosen: Chosen) -> Unsettled:
    unsettled = stage.solve(results, chosen)
    check_answers(stage, results, chosen.position)
    return unsettled


def _differenced(batch: Batch) -> Batch:
    return replace(batch, avoided=batch.avoided | {"autograd"})
