"""The course of one call of `fit_batch`: a run over all fits, and a second look at those that need another way."""

import dataclasses
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.fitting.batch.gradients import attach_gradients
from torchlm.fitting.batch.objective import Objective, Sample
from torchlm.fitting.batch.search import started
from torchlm.fitting.batch.stage import Chosen, Results, Stage, Unsettled
from torchlm.fitting.estimate import Estimate
from torchlm.fitting.run import minimize
from torchlm.fitting.settings import Settings
from torchlm.fitting.starts import Search
from torchlm.jacobians.evaluator import REFUSALS, forgiving
from torchlm.jacobians.line import Line
from torchlm.problem.batch import Batch
from torchlm.problem.probe import points_near
from torchlm.reporting.batch_log import BatchLog
from torchlm.reporting.progress import progress_bar
from torchlm.solver.batch import BatchState
from torchlm.solver.options import Options
from torchlm.solver.records import Status

_MOST_ALONE = 256
"""The most members that get a second look as single fits, each of which takes milliseconds."""


class BatchSettings(NamedTuple):
    options: Options
    max_iter: int
    absolute_sigma: bool
    compile: bool | str
    progress: bool | None
    writer: Any


class Job:
    def __init__(self, batch: Batch, home: torch.device, settings: BatchSettings) -> None:
        """The results go to the device `home`."""
        self.batch, self.home, self.settings = batch, home, settings
        self.main: Stage | None = None

    @property
    def account(self) -> tuple[str, bool]:
        """How the derivatives were computed, and whether by a kernel."""
        return ("pointwise", False) if self.main is None else (self.main.objective.model.name, self.main.compiled)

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
        options = self.settings.options
        return Settings.of(
            minimize, {"loss": options.loss, "f_scale": options.f_scale}, self.batch.place.device
        ).quiet()

    def with_gradients(self, results: Results) -> Tensor:
        main = self.main
        return (
            results.x if main is None else attach_gradients(main.objective, main.sample, results.x, results.status > 0)
        )

    def _empty_results(self) -> Results:
        return Results.empty(len(self.batch.free), self.batch.size, self.batch.place.dtype, self.home)

    def _solve_from(self, batch: Batch, compile: bool | str, writer: Any, probes: bool = True) -> tuple[Stage, Results]:
        results = self._empty_results()
        stage = self._prepare(batch, self.settings.options.jacobian == "central", probes)
        if compile:
            stage.compile(only_if_it_repays=compile == "auto")
        log = None if writer is None else BatchLog(writer, batch.size)

        def watch(position: Tensor, state: BatchState) -> None:
            assert log is not None
            log.note(position, state.iterations, state.cost, state.mu, state.rho)

        with progress_bar(self.settings.progress, batch.size, " fits") as bar:
            unsettled = stage.solve(results, None, None if log is None else watch, bar)
        curve, found = stage.sample.curve, results.x[:, stage.sample.position].to(stage.sample.x)
        if not curve.probe.holds_at(lambda: points_near(found, curve.space)):
            return self._solve_from(batch, False, writer, probes=False)
        if self._has_wrong_derivatives(stage, found):
            self.settings = self.settings._replace(
                options=dataclasses.replace(self.settings.options, jacobian="central")
            )
            return self._solve_from(batch, False, writer, probes)
        self._settle(stage, results, unsettled, probes)
        if log is not None:
            log.write(results.iterations, results.status > 0)
        return stage, results

    def _prepare(self, batch: Batch, by_differences: bool, probes: bool) -> Stage:
        sample, settings = Sample.of(batch), self.settings
        sample = sample if probes else sample._replace(curve=sample.curve.probed_at(None))
        objective = Objective.of(batch, sample, "central" if by_differences else "auto")
        stage = Stage(objective, sample, settings.options, settings.max_iter, settings.absolute_sigma)
        # Differences in float32 have three digits.
        return stage if objective.model.is_exact else self._more_precise(stage, probes) or stage

    def _more_precise(self, stage: Stage, probes: bool) -> Stage | None:
        """The same in double precision, if the device and the model can."""
        if (batch := stage.batch.in_double()) is None:
            return None
        model = stage.objective.model
        try:
            wider = self._prepare(batch, not model.is_exact, probes)
        except (RuntimeError, ValueError):  # It holds float32 tensors that it will not mix with others.
            return None
        return wider if wider.objective.model.eps < model.eps else None

    def _has_wrong_derivatives(self, stage: Stage, x: Tensor) -> bool:
        """Autograd may have been given a wrong backward function, unless the trace knows every operation."""
        curve, model = stage.sample.curve, stage.objective.model
        if not model.is_exact or curve.model.structure.elementwise or not x.isfinite().all():
            return False
        source = self._single.derivatives.source(curve)
        residuals, jacobian = source.checked(x)
        values = forgiving(source.values, residuals)
        return Line(values, x, residuals, jacobian, curve.space.bounds, source.eps).contradicts()

    def _settle(self, stage: Stage, results: Results, unsettled: Unsettled, probes: bool) -> None:
        """Where a single fit would change to QR or to other units, go on in double precision; and so on."""
        if undefined := Chosen.join(unsettled.undefined):
            bounds = stage.batch.space(undefined.position).bounds
            assert bounds is not None
            inside = undefined._replace(x=bounds.inside(undefined.x)).where((bounds.active(undefined.x) != 0).any(0))
            if len(inside.position):
                more = stage.solve(results, inside)
                unsettled = Unsettled(*(a + b for a, b in zip(unsettled, more, strict=True)))
        harder = Chosen.join(unsettled.imprecise + unsettled.singular + unsettled.out_of_range)
        if harder and (wider := self._more_precise(stage, probes)):
            unsettled = wider.solve(results, harder)
        if (singular := Chosen.join(unsettled.singular)) and stage.objective.model.is_exact:
            more = self._prepare(stage.batch, True, probes).solve(results, singular)
            unsettled = Unsettled(*(a + b for a, b in zip(unsettled, more, strict=True)))
            unsettled.out_of_range.extend(more.singular)
        stalled = Chosen.join(unsettled.imprecise)
        stalled = stalled and stalled.where(results.status[stalled.position].to(stalled.x.device) == Status.STALLED)
        for fits in filter(None, [stalled, *unsettled.out_of_range]):
            for position, x in zip(fits.position[:_MOST_ALONE].tolist(), fits.x.T, strict=False):
                with suppress(*REFUSALS):
                    self._fit_alone(stage.batch.in_double() or stage.batch, position, x, results)

    def _fit_alone(self, batch: Batch, position: int, x: Tensor, results: Results) -> None:
        """A single fit has a review, which knows kinks and noise, and it can change its units."""
        curve, settings = batch.curve(position, x.to(batch.place.dtype)).detached(), self._single
        settings = dataclasses.replace(settings, max_iter=self.settings.max_iter)
        run = minimize(settings.derivatives.source(curve), curve.space, settings)
        estimate = Estimate(curve, settings, run.x, run.idle, self.settings.absolute_sigma, run)
        status = Status.UNDETERMINED if run.status > 0 and estimate.information.undetermined.any() else run.status
        counts = {"status": int(status), "iterations": int(results.iterations[position]) + len(run.history)}
        numbers = {name: run.x.new_tensor([value]) for name, value in (counts | {"cost": run.cost}).items()}
        results.put(torch.tensor([position]), x=run.x[:, None], stderr=estimate.standard_errors[:, None], **numbers)
