"""The run over all fits of a batch, from each start, and again without any stand-in that fails the check."""

import torch
from torch import Tensor

from torchlm.basics.records import Status
from torchlm.batch.check import Disagreement, check_answers
from torchlm.batch.gradients import attach_gradients
from torchlm.batch.review import Review
from torchlm.batch.search import started
from torchlm.batch.settings import BatchSettings
from torchlm.batch.stage import Results, Stage, warn_of_no_kernel
from torchlm.logs.batch_log import BatchLog
from torchlm.logs.progress import progress_bar
from torchlm.native.kernel import CannotCompile
from torchlm.problem.batch import Batch, StandIn
from torchlm.solver.batch import BatchState
from torchlm.starts.curve_search import Search

_NOTES: dict[StandIn, str] = {
    "kernel": "the compiled kernel disagreed with the model, so the batch was run without it",
    "translation": "the model's translation to torch disagreed with it, so it was called with NumPy's arrays",
    "broadcasting": "the model gave other values for many fits at once than for each alone, so it was not broadcast",
    "vmap": "the model gave other values under vmap, so it was called for one fit at a time",
    "autograd": "the derivatives from autograd did not match the model, so they were taken by differences",
}


class Job:
    def __init__(self, batch: Batch, home: torch.device, settings: BatchSettings) -> None:
        """The results go to the device `home`."""
        self.batch, self.home, self.settings = batch, home, settings
        self.main: Stage | None = None
        self.refuted: list[StandIn] = []
        """The stand-ins that disagreed with the user's function."""
        self.failures: list[str] = []

    @property
    def account(self) -> tuple[str, bool]:
        """How the derivatives were computed, and whether by a kernel."""
        return ("pointwise", False) if self.main is None else (self.main.objective.model.name, self.main.compiled)

    @property
    def notes(self) -> list[str]:
        return [_NOTES[each] for each in self.refuted] + self.failures

    @property
    def avoided(self) -> frozenset[StandIn]:
        """What any later call of the model must do without."""
        is_differenced = self.main is not None and not self.main.objective.model.is_exact
        return self.batch.avoided.union(self.refuted, ["autograd"] if is_differenced else [])

    @torch.no_grad()
    def solve(self, search: Search) -> Results:
        if not self.batch.size:
            return self._empty_results()
        first, *others = started(self.batch, search, self.settings)
        self.main, results = self._solve_from(first, self.settings)
        for batch in others:
            results.improve(self._solve_from(batch, self.settings._replace(compile=self.main.compiled, writer=None))[1])
        if self.batch.limits is not None:
            for numbers in results[:3]:
                numbers.masked_fill_(results.status == Status.INFEASIBLE, torch.nan)
        return results

    def with_gradients(self, results: Results) -> Tensor:
        main = self.main
        return (
            results.x if main is None else attach_gradients(main.objective, main.sample, results.x, results.status > 0)
        )

    def _empty_results(self) -> Results:
        return Results.empty(len(self.batch.free), self.batch.size, self.batch.place.dtype, self.home)

    def _solve_from(self, batch: Batch, settings: BatchSettings) -> tuple[Stage, Results]:
        """A stand-in that fails the check, or a kernel that fails to run, sends the whole batch back to its start."""
        while True:
            try:
                return self._attempt(batch.without(*self.refuted), settings)
            except Disagreement as found:
                assert found.culprit not in self.refuted
                self.refuted.append(found.culprit)
            except CannotCompile as failure:
                self.failures.append(f"the compiled kernel failed, so the batch was run without it: {failure}")
                if settings.compile != "auto":
                    warn_of_no_kernel(failure)
                settings = settings._replace(compile=False)

    def _attempt(self, batch: Batch, settings: BatchSettings) -> tuple[Stage, Results]:
        results, stage = self._empty_results(), Stage.of(batch, settings)
        if settings.compile:
            stage.compile(only_if_it_repays=settings.compile == "auto")
        log = None if settings.writer is None else BatchLog(settings.writer, batch.size)

        def watch(position: Tensor, state: BatchState) -> None:
            assert log is not None
            log.note(position, state.iterations, state.cost, state.mu, state.rho)

        with progress_bar(settings.progress, batch.size, " fits") as bar:
            unsettled = stage.solve(results, None, None if log is None else watch, bar)
        check_answers(stage, results, None)
        review = Review(settings, results)
        review.settle(stage, unsettled)
        if batch.limits is not None:
            self.failures += filter(None, [review.finish_constrained(stage)])
        review.escape(stage)
        if log is not None:
            log.write(results.iterations, results.status > 0)
        return stage, results
