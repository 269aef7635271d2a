"""A fit without a start: explore, polish the best ends, and say what was found."""

import math

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.checks import check_count
from torchlm.basics.records import Minimum
from torchlm.logs.progress import progress_bar
from torchlm.models.model import Model
from torchlm.problem.curve import Curve
from torchlm.starts.exploration import Exploration
from torchlm.starts.finish import Finish, Polish
from torchlm.starts.outcome import Found, notes_on, status_of


def search(
    curve: Curve,
    polish: Polish,
    ready: Model | None,
    own: Tensor,
    starts: int | None,
    seed: int | None,
    budget: int | None,
    progress: bool | None,
) -> Found:
    """Find the lowest minimum. Where the caller gave no start, the curve's has NaN and `own` any guess.

    Raises:
        BadStart: If the cost is finite at no point that was tried.
    """
    start, names = curve.space.start, curve.space.labels
    starts = None if starts is None else check_count("starts", starts)
    budget = None if budget is None else check_count("search_budget", budget)
    random = np.random.default_rng(None if seed is None else check_count("seed", seed, least=0))
    with torch.no_grad(), progress_bar(progress, None, " evaluations") as bar:
        exploration = Exploration(curve, random, budget)
        if starts is not None and starts > exploration.budget.limit and budget is None:
            raise ValueError(
                f"starts={starts:,} needs at least as many evaluations, but search_budget is "
                f"{exploration.budget.limit:,}; lower it, or raise search_budget"
            )
        exploration.budget.bar = bar
        seeds = [] if own.isnan().any() else [own]
        exploration.run(seeds, starts, guessed=bool(seeds and ready and ready._is_plain and start.isnan().any()))
        exploration.budget.limit, exploration.budget.bar = math.inf, None
    finish = Finish(exploration, polish, ready)
    ends = finish.minima(own)
    minima = [Minimum(dict(zip(names, end.theta.tolist(), strict=True)), end.cost, end.count) for end in ends]
    status, message = status_of(exploration, ends[0], names, starts)
    return Found(ends[0].run, status, message, minima, notes_on(exploration, ends[0], minima, finish.twin))
