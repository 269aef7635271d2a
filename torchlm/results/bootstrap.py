"""Bootstrap intervals: the percentiles of fits to data that are simulated from the fitted curve.

Known noise is drawn from its distribution. Otherwise the residuals are drawn with replacement and given random signs,
and each sample scales them by √(dof/χ²) for a random χ², as the size of the noise is itself uncertain. Without that
the intervals of small data sets are too short; with it those of a linear model are Student's. A prior is one more
observation, and is drawn afresh too.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import to_numpy
from torchlm.basics.checks import check_count
from torchlm.problem.noise import Poisson
from torchlm.results.estimate import Estimate
from torchlm.results.refits import at_once, counted_residuals, refit_all


def _simulated(estimate: Estimate, random: np.random.Generator, samples: int) -> tuple[Tensor, Tensor | None]:
    """The changes of the observations, and the means of the priors."""
    curve, rows, dof = estimate.curve, counted_residuals(estimate.curve), estimate.dof
    residuals, scale = to_numpy(estimate.residuals[rows]), np.ones((samples, 1))
    shape, count = (samples, len(residuals)), len(residuals)
    if isinstance(curve.data.noise, Poisson):
        means, counts = (to_numpy(each.reshape(-1)[rows]) for each in (estimate.prediction, curve.data.y))
        changes = random.poisson(means.clip(min=0), shape) - counts
    elif estimate.known_noise and curve.loss is None:
        changes = residuals + random.standard_normal(shape)
    else:
        scale = np.sqrt(dof / random.chisquare(dof, (samples, 1)))
        # Residuals are smaller than the noise, by what the parameters took up.
        plain = curve.loss is None and residuals.any()
        size = estimate.variance / np.mean(residuals**2) if plain else count / dof
        changes = residuals + math.sqrt(size) * scale * random.choice(np.concatenate([residuals, -residuals]), shape)
        scale = scale * math.sqrt(estimate.variance)
    if (prior := curve.space.prior) is None:
        return estimate.x.new_tensor(changes), None
    deviations = prior.precision.rsqrt().nan_to_num(0, 0)
    draws = estimate.x.new_tensor(scale * random.standard_normal((samples, len(estimate.x))))
    return estimate.x.new_tensor(changes), estimate.x + deviations * draws


def bootstrap_intervals(
    estimate: Estimate, level: float, names: Sequence[str], samples: int, seed: int | None
) -> dict[str, tuple[Tensor, Tensor]]:
    """What the data do not determine keeps its Wald interval, which reaches the bounds."""
    wald, tail, space = estimate.intervals(level, "wald", names), (1 - level) / 2, estimate.space
    if check_count("samples", samples) < (least := math.ceil(round(1 / tail, 6))):
        raise ValueError(f"{samples:,} samples have no tails to show a level of {level:g}; take at least {least:,}")
    random = np.random.default_rng(None if seed is None else check_count("seed", seed, least=0))
    if not 0 < estimate.variance < math.inf:
        return wald
    step, runs = at_once(estimate), []
    for size in (min(step, samples - first) for first in range(0, samples, step)):
        runs.append(refit_all(estimate, estimate.x.expand(size, -1), (), *_simulated(estimate, random, size)))
    x, failed = torch.cat([run.x for run in runs]), sum(int((~run.success).sum()) for run in runs)
    if failed > tail * samples:
        raise RuntimeError(
            f"{failed:,} of the {samples:,} bootstrap fits failed, enough to decide the ends of the intervals; "
            'use method="profile"'
        )
    # A fit that ran off still shows on which side it lies.
    found = [estimate.kept.tied_space.named(space.values(row)) for row in x[x.isfinite().all(1)]]
    intervals = {}
    for name in names if found else ():
        draws, lost = to_numpy(torch.stack([each[name] for each in found])), estimate.errors[name].isinf()
        ends = estimate.x.new_tensor(np.nanquantile(draws, [tail, 1 - tail], 0, method="weibull"))
        intervals[name] = (ends[0].where(~lost, wald[name][0]), ends[1].where(~lost, wald[name][1]))
    return intervals or wald
