"""A fit whose start is missing, partial or in doubt: the bridge to the search."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.basics.checks import check_count
from torchlm.basics.records import Minimum
from torchlm.models.model import Model
from torchlm.problem.curve import Curve
from torchlm.solver.large_data import minimize_curve
from torchlm.solver.run import Solution
from torchlm.solver.settings import Settings
from torchlm.solver.trials import BadStart
from torchlm.starts.finish import Polish
from torchlm.starts.guessed import guessed_start, is_convincing, is_unconstrained
from torchlm.starts.outcome import Found
from torchlm.starts.search import search

_QUICK = 50
"""Iterations within which a good guess converges."""


class Search(NamedTuple):
    model: Callable[..., Any]
    """The user's own object, which may be a ready model."""
    starts: int | None = None
    seed: int | None = 0
    budget: int | None = None

    def minimize(self, curve: Curve, settings: Settings) -> Solution:
        origins: dict[int, tuple[Solution, Curve, int | None]] = {}

        def polish(start: Tensor, max_iter: int | None) -> Solution:
            limit, started = min(filter(None, (max_iter, settings.max_iter)), default=None), curve.starting_at(start)
            solution = minimize_curve(started, replace(settings.quiet(), max_iter=limit))
            origins[id(solution)] = solution, started, limit
            return solution

        found = self._find(curve.detached(), polish, settings.progress)
        solution, started, limit = origins[id(found.best)]
        if settings.writer is not None or settings.callback is not None:  # The same run again, for those who watch.
            solution = minimize_curve(started, replace(settings, max_iter=limit))
        if solution.status == found.best.status:
            solution = replace(solution, status=found.status, message=found.message)
        return replace(solution, minima=found.minima, notes=[*solution.notes, *found.notes])

    def _find(self, curve: Curve, polish: Polish, progress: bool | None) -> Found:
        ready = self.model if isinstance(self.model, Model) else None
        own = curve.space.start if ready is None else guessed_start(curve, ready)
        if ready and ready._is_plain and self.starts is None and not own.isnan().any():
            for name, value, least in (("search_budget", self.budget, 1), ("seed", self.seed, 0)):
                if value is not None:
                    check_count(name, value, least=least)
            with suppress(BadStart):
                run = _tidied(curve, ready, polish(own, _QUICK), polish)
                if is_convincing(curve, ready, run):
                    minimum = Minimum(dict(zip(curve.space.labels, run.x.tolist(), strict=True)), run.cost, 1)
                    return Found(run, run.status, run.message, [minimum], [])
        return search(curve, polish, ready, own, self.starts, self.seed, self.budget, progress)


def _tidied(curve: Curve, model: Model, run: Solution, polish: Polish) -> Solution:
    """The same minimum in its conventional form, where the bounds allow that."""
    if run.status <= 0 or not is_unconstrained(curve, model):
        return run
    tidy, bounds = torch.stack(model._tidy(run.x.detach().unbind())), curve.space.bounds
    return run if tidy.equal(run.x) or (bounds and not bounds.project(tidy).equal(tidy)) else polish(tidy, _QUICK)
