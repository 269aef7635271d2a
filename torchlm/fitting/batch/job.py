"""The course of one call of `fit_batch`: a run over all fits, and a second look at those that need another way."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.core.batch.iteration import State
from torchlm.core.options import Options
from torchlm.fitting.arrays import Kind
from torchlm.fitting.batch.batch import Batch
from torchlm.fitting.batch.gradients import attach_gradients
from torchlm.fitting.batch.model import find_sample, objective_of, try_model
from torchlm.fitting.batch.run import Chosen, Results, Run, Unsettled
from torchlm.fitting.batch.search import Search
from torchlm.reporting.batch_log import BatchLog
from torchlm.reporting.progress import progress_bar


class Settings(NamedTuple):
    options: Options
    max_iter: int
    absolute_sigma: bool
    compile: bool | str
    progress: bool | None
    writer: Any


class Job:
    def __init__(self, batch: Batch, function: Callable[..., Any], kind: Kind, settings: Settings) -> None:
        self.batch, self.function, self.kind, self.settings = batch, function, kind, settings
        self.main: Run | None = None

    @property
    def account(self) -> tuple[str, bool]:
        """How the derivatives were computed, and whether by a kernel."""
        return ("pointwise", False) if self.main is None else (self.main.objective.route.jacobian, self.main.compiled)

    @torch.no_grad()
    def solve(self, search: Search) -> Results:
        if not self.batch.size:
            return self._empty_results()
        first, *others = search.started(self.batch, self.settings.options, self.kind)
        self.main, results = self._solve_from(first, self.settings.compile, self.settings.writer)
        for batch in others:
            results.improve(self._solve_from(batch, self.main.compiled, None)[1])
        return results

    def _empty_results(self) -> Results:
        batch = self.batch
        return Results.empty(len(batch.parameters.free), batch.size, batch.place.dtype, self.kind.device)

    def _solve_from(self, batch: Batch, compile: bool | str, writer: Any) -> tuple[Run, Results]:
        run, results = self._prepare(batch, self.settings.options), self._empty_results()
        if compile:
            run.compile(only_if_it_repays=compile == "auto")
        log = None if writer is None else BatchLog(writer, batch.size)

        def watch(position: Tensor, state: State) -> None:
            assert log is not None
            log.note(position, state.iterations, state.cost, state.mu, state.rho)

        with progress_bar(self.settings.progress, batch.size, " fits") as bar:
            self._settle(run, results, run.solve(results, None, None if log is None else watch, bar))
        if log is not None:
            log.write(results.iterations, results.status > 0)
        return run, results

    def with_gradients(self, results: Results) -> Tensor:
        run = self.main
        return (
            results.x
            if run is None
            else attach_gradients(run.batch, run.objective, run.sample, results.x, results.status > 0)
        )

    def _prepare(self, batch: Batch, options: Options) -> Run:
        sample = find_sample(batch)
        model, output = try_model(batch, self.function, sample, "torch" if self.kind.tensors else "numpy")
        objective = objective_of(batch, model, output, sample, options)
        run = Run(batch, objective, sample, self.settings.max_iter, self.settings.absolute_sigma)
        # Differences in float32 have three digits.
        return (self._more_precise(run) or run) if objective.route.jacobian == "central" else run

    def _more_precise(self, run: Run) -> Run | None:
        """The same in double precision, if the device and the model can."""
        place = run.batch.place._replace(dtype=Kind(True, run.batch.place.device).dtype)
        if place == run.batch.place:
            return None
        try:
            wider = self._prepare(dataclasses.replace(run.batch, place=place), run.objective.options)
        except (RuntimeError, ValueError):  # It holds float32 tensors that it will not mix with others.
            return None
        return wider if wider.objective.route.eps < run.objective.route.eps else None

    def _settle(self, run: Run, results: Results, unsettled: Unsettled) -> None:
        """Where a single fit would change to QR, go on in double precision; and to differences, likewise."""
        imprecise, singular = map(Chosen.join, unsettled)
        if imprecise and (wider := self._more_precise(run)):
            wider.solve(results, imprecise)
        if singular and run.objective.route.jacobian != "central":
            options = dataclasses.replace(run.objective.options, jacobian="central")
            self._prepare(run.batch, options).solve(results, singular)
