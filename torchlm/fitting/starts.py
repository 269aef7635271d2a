"""A fit whose start is missing, partial or in doubt: the bridge to the search."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from torchlm.fitting.large_data import minimize_curve
from torchlm.fitting.run import Solution
from torchlm.fitting.settings import Settings
from torchlm.models.model import Model
from torchlm.problem.curve import Curve
from torchlm.starts.search import search


class Search(NamedTuple):
    model: Callable[..., Any]
    """The user's own object, which may be a ready model."""
    starts: int | None
    seed: int | None
    budget: int | None

    def minimize(self, curve: Curve, settings: Settings) -> Solution:
        origins: dict[int, tuple[Solution, Curve, int | None]] = {}

        def polish(start: Tensor, max_iter: int | None) -> Solution:
            limit, started = min(filter(None, (max_iter, settings.max_iter)), default=None), curve.starting_at(start)
            solution = minimize_curve(started, replace(settings.quiet(), max_iter=limit))
            origins[id(solution)] = solution, started, limit
            return solution

        ready = self.model if isinstance(self.model, Model) else None
        found = search(curve.detached(), polish, ready, self.starts, self.seed, self.budget, settings.progress)
        solution, started, limit = origins[id(found.best)]
        if settings.writer is not None or settings.callback is not None:  # The same run again, for those who watch.
            solution = minimize_curve(started, replace(settings, max_iter=limit))
        if solution.status == found.best.status:
            solution = replace(solution, status=found.status, message=found.message)
        return replace(solution, minima=found.minima, notes=found.notes)
