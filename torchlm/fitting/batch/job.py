"""The course of one call of `fit_batch`: a run over all fits, and a second look at those that need another way."""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.fitting.batch.gradients import attach_gradients
from torchlm.fitting.batch.objective import Objective, Sample
from torchlm.fitting.batch.search import started
from torchlm.fitting.batch.stage import Chosen, Results, Stage, Unsettled
from torchlm.fitting.settings import Settings
from torchlm.fitting.starts import Search
from torchlm.problem.arrays import Kind
from torchlm.problem.batch import Batch
from torchlm.problem.probe import points_near
from torchlm.reporting.batch_log import BatchLog
from torchlm.reporting.progress import progress_bar
from torchlm.solver.batch import BatchState
from torchlm.solver.options import Options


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
        options = self.settings.options
        single = Settings.of(
            search.minimize, {"loss": options.loss, "f_scale": options.f_scale}, self.batch.place.device
        )
        first, *others = started(self.batch, search, single.quiet())
        self.main, results = self._solve_from(first, self.settings.compile, self.settings.writer)
        for batch in others:
            results.improve(self._solve_from(batch, self.main.compiled, None)[1])
        return results

    def with_gradients(self, results: Results) -> Tensor:
        main = self.main
        return (
            results.x if main is None else attach_gradients(main.objective, main.sample, results.x, results.status > 0)
        )

    def _empty_results(self) -> Results:
        return Results.empty(len(self.batch.free), self.batch.size, self.batch.place.dtype, self.home)

    def _solve_from(self, batch: Batch, compile: bool | str, writer: Any, probes: bool = True) -> tuple[Stage, Results]:
        stage, results = (
            self._prepare(batch, self.settings.options.jacobian == "central", probes),
            self._empty_results(),
        )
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
        batch, model = stage.batch, stage.objective.model
        if (place := batch.place._replace(dtype=Kind(True, batch.place.device).dtype)) == batch.place:
            return None
        try:
            wider = self._prepare(dataclasses.replace(batch, place=place), not model.is_exact, probes)
        except (RuntimeError, ValueError):  # It holds float32 tensors that it will not mix with others.
            return None
        return wider if wider.objective.model.eps < model.eps else None

    def _settle(self, stage: Stage, results: Results, unsettled: Unsettled, probes: bool) -> None:
        """Where a single fit would change to QR, go on in double precision; and to differences, likewise."""
        imprecise, singular = map(Chosen.join, unsettled)
        if imprecise and (wider := self._more_precise(stage, probes)):
            wider.solve(results, imprecise)
        if singular and stage.objective.model.is_exact:
            self._prepare(stage.batch, True, probes).solve(results, singular)
