"""A fit without a start: explore, polish the best ends, and say what was found."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlm.core.options import check_count
from torchlm.fitting.search.curve import Curve
from torchlm.fitting.search.exploration import Exploration
from torchlm.fitting.search.finish import Finish, Polish
from torchlm.fitting.search.verdict import Found, Minimum, notes_on, verdict
from torchlm.models.model import Model
from torchlm.reporting.progress import progress_bar


def search(
    curve: Curve,
    start: Tensor,
    polish: Polish,
    *,
    names: Sequence[str],
    ready: Model | None = None,
    starts: int | None = None,
    seed: int | None = 0,
    budget: int | None = None,
    progress: bool | None = None,
) -> Found:
    """Find the lowest minimum. `start` has NaN where the caller gave none; `names` are those of its entries.

    Raises:
        BadStart: If the cost is finite at no point that was tried.
    """
    starts = None if starts is None else check_count("starts", starts)
    budget = None if budget is None else check_count("search_budget", budget)
    random = np.random.default_rng(None if seed is None else check_count("seed", seed, least=0))
    with torch.no_grad(), progress_bar(progress, None, " evaluations") as bar:
        exploration = Exploration(curve, start, random, budget)
        exploration.budget.bar = bar
        guess = _guess(curve, ready, names, start)
        own = exploration.bounds.project(torch.where(start.isnan(), guess, start))
        seeds = [] if own.isnan().any() else [own]
        exploration.run(seeds, starts, guessed=bool(seeds and start.isnan().any()))
        exploration.budget.limit, exploration.budget.bar = math.inf, None
    finish = Finish(exploration, polish, ready)
    ends = finish.minima(own)
    minima = [Minimum(dict(zip(names, end.theta.tolist(), strict=True)), end.cost, end.count) for end in ends]
    status, message = verdict(exploration, ends[0], names, starts)
    return Found(ends[0].run, status, message, minima, notes_on(exploration, ends[0], minima, finish.twin))


def _guess(curve: Curve, ready: Model | None, names: Sequence[str], start: Tensor) -> Tensor:
    if ready is None or curve.y.is_complex() or not start.isnan().any():
        return start
    x = [each.expand(curve.y.shape).flatten() for each in ready._split(curve.x)]
    values = ready.guess(x if len(x) == 2 else x[0], curve.y.flatten())
    return torch.stack([values[name] for name in names]).to(start.dtype)
