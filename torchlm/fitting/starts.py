"""A fit whose start is missing, partial or in doubt: the bridge to the search."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchlm.fitting import search
from torchlm.fitting.curve import Curve
from torchlm.fitting.driver import Solution
from torchlm.fitting.long import minimize_curve
from torchlm.models.model import Model


def _as_searched(curve: Curve) -> search.Curve:
    data, parameters, options = curve.data, curve.parameters, curve.settings.options
    whitener = None
    if data.factor is not None:
        identity = torch.eye(len(data.factor), dtype=data.factor.dtype, device=data.factor.device)
        whitener = torch.linalg.solve_triangular(data.factor, identity, upper=False)
    return search.Curve(
        lambda x, *free: curve.model(x, *parameters.complete(free)),
        data.x,
        data.y,
        weights=data.scale,
        whitener=whitener,
        loss="poisson" if data.poisson else options.loss,
        f_scale=options.f_scale,
        penalty=parameters.penalty,
        bounds=parameters.bounds,
    )


def find(curve: Curve, model: Any, starts: Any, seed: Any, budget: Any) -> tuple[Solution, search.Found]:
    """`model` is the user's own object, which may be a ready model."""
    settings = curve.settings
    origins: dict[int, tuple[Solution, Tensor]] = {}

    def polish(start: Tensor, max_iter: int | None) -> Solution:
        limit = min(filter(None, (max_iter, settings.max_iter)), default=None)
        solution = minimize_curve(curve, start, replace(settings.quiet(), max_iter=limit))
        origins[id(solution)] = solution, start
        return solution

    found = search.search(
        _as_searched(curve),
        curve.parameters.start,
        polish,
        names=curve.parameters.free,
        ready=model if isinstance(model, Model) else None,
        starts=starts,
        seed=seed,
        budget=budget,
        progress=settings.progress,
    )
    solution = found.best
    if settings.writer is not None or settings.callback is not None or settings.progress:
        solution = curve.minimize(origins[id(solution)][1])  # The same run again, for those who watch.
    if solution.status > 0 or solution is found.best:
        solution = replace(solution, status=found.status, message=found.message)
    return solution, found
