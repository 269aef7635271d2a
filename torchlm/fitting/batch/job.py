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
    def solve(self, starts: int | None, seed: int) -> Results:
        batch, settings = self.batch, self.settings
        results = Results.empty(len(batch.parameters.free), batch.size, batch.place.dtype, self.kind.device)
        if not batch.size:
            return results
        run = self.main = self._prepare(batch, settings.options)
        if settings.compile:
            run.compile(only_if_it_repays=settings.compile == "auto")
        log = None if settings.writer is None else BatchLog(settings.writer, batch.size)

        def watch(position: Tensor, state: State) -> None:
            assert log is not None
            log.note(position, state.iterations, state.cost, state.mu, state.rho)

        with progress_bar(settings.progress, batch.size, " fits") as bar:
            self._settle(run, results, run.solve(results, None, log and watch, bar))
        if log is not None:
            log.write(results.iterations, results.status > 0)
        return results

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
        if objective.route.jacobian == "central" and (wider := _widened(batch)) is not None:
            return self._prepare(wider, options)  # Differences in float32 have three digits.
        return Run(batch, objective, sample, self.settings.max_iter, self.settings.absolute_sigma)

    def _settle(self, run: Run, results: Results, unsettled: Unsettled) -> None:
        """What a single fit does by changing to QR, or to differences: go on in double precision, or without autograd."""
        options, wider = self.settings.options, _widened(run.batch)
        imprecise, singular = (Chosen.join(parts) if parts else None for parts in unsettled)
        if imprecise and len(imprecise.position) and wider is not None:
            closer = self._prepare(wider, options)
            if closer.objective.route.eps < run.objective.route.eps:
                closer.solve(results, imprecise)
        if singular and len(singular.position) and run.objective.route.jacobian != "central":
            self._prepare(run.batch, dataclasses.replace(options, jacobian="central")).solve(results, singular)


def _widened(batch: Batch) -> Batch | None:
    """In double precision, if it is not yet and the device has it."""
    widest = Kind(True, batch.place.device).dtype
    return None if batch.place.dtype == widest else dataclasses.replace(batch, place=batch.place._replace(dtype=widest))
