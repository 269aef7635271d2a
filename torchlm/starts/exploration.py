"""The rounds of the search: draw, screen, race, and go on while that still finds something better."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlm.problem.bounds import Bounds
from torchlm.problem.curve import Curve
from torchlm.problem.probe import points_near
from torchlm.starts.basins import Basins
from torchlm.starts.evaluation import Budget, Predictor, Spent
from torchlm.starts.features import SUBSAMPLE, Features
from torchlm.starts.landscape import Landscape, cost_of
from torchlm.starts.linearity import linear_parameters
from torchlm.starts.proposals import Proposals
from torchlm.starts.scales import data_regions

_BUDGET = 3_000_000
_BUDGET_OF_SINGLE_CALLS = 150_000
_AMPLE = 500_000
"""A budget below this makes the rounds smaller."""
_TRIALS, _PROBES = 100, 48
_DRAWS = 24
"""Of so many draws, the best becomes a start."""
_PARENTS = 6
_SCANS = 3
_GAIN = 1e-3


class Exploration:
    """Call `run`. What it found stays in `basins` when the budget cuts it short."""

    def __init__(self, curve: Curve, random: np.random.Generator, budget: int | None) -> None:
        self.curve, self.features, self.given, self.random = curve, Features(curve.data), curve.space.start, random
        infinite = torch.full_like(given := self.given, math.inf)
        self.bounds = curve.space.bounds or Bounds(-infinite, infinite)
        self.limited, self.budget = budget is not None, Budget(budget or _BUDGET)
        self.predict = Predictor(curve, self.budget, None)
        self.importance: Tensor | None = None
        """Of each point of the subsample, if the search is on one."""
        self.basins = Basins(Landscape(self.predict, self.bounds))
        self.cautious, self.regions = data_regions(self.features)
        self.finite_share = 1.0
        """Of the blind draws, those at which the model could be evaluated."""
        self.finished = False
        self.fallback = self.bounds.project(given.nan_to_num(1))
        """The best start so far, for when no race has ended."""
        self.whole = Landscape(Predictor(curve, Budget(math.inf), None), self.bounds)
        """All the points and all the parameters, outside the budget."""

    @property
    def landscape(self) -> Landscape:
        return self.basins.landscape

    @property
    def is_exact(self) -> bool:
        """Whether the minima of the landscape are those of the problem, and not merely near them."""
        return self.importance is None and self.whole.is_quadratic

    def run(self, seeds: Sequence[Tensor], starts: int | None, guessed: bool) -> None:
        """`seeds` are whole parameter vectors to begin with. `guessed` says that they are likely to be right."""
        try:
            self._prepare(seeds)
            if len(probes := self._probe(seeds)):
                self.fallback = probes[0]
                seeds = self._separate(probes, seeds)
                self._rounds(seeds, probes, starts, guessed)
            self.finished = True
        except Spent:
            pass

    def _prepare(self, seeds: Sequence[Tensor]) -> None:
        """Learn on which points, and in which way, to call the model."""
        drawn = Proposals(self.cautious, self.bounds, self.given, self.random).fresh(_TRIALS)
        curve = self.curve.probed_at(torch.cat([*(points_near(seed, self.curve.space) for seed in seeds), drawn]))
        curve, self.importance = self.features.subsample(curve, self.random) or (curve, None)
        self.predict = Predictor.fastest(curve, self.budget)
        self.basins = Basins(Landscape(self.predict, self.bounds, importance=self.importance))
        if self.predict.way is None:
            self.regions = self.cautious
            self.budget.limit = self.budget.limit if self.limited else _BUDGET_OF_SINGLE_CALLS

    def _probe(self, seeds: Sequence[Tensor]) -> Tensor:
        """Parameters of many scales at which the model is finite."""
        proposals = Proposals(self.regions, self.bounds, self.given, self.random)
        found, drawn, wanted = [self._finite(torch.stack(list(seeds)))] if seeds else [], 0, self._share(_PROBES, 24)
        known = sum(map(len, found))
        while sum(map(len, found)) < wanted and drawn < self.budget.limit / 30:
            size = min(max(2 * wanted, drawn), 4096)
            found.append(self._finite(proposals.fresh(size)))
            drawn += size
        self.finite_share = (sum(map(len, found)) - known) / max(drawn, 1)
        return torch.cat(found)[:wanted]

    def _finite(self, theta: Tensor) -> Tensor:
        def is_finite(part: Tensor) -> Tensor:
            return cost_of(self.predict.flat(part)).isfinite()

        return theta[self.landscape.in_chunks(is_finite, theta)]

    def _separate(self, probes: Tensor, seeds: Sequence[Tensor]) -> Sequence[Tensor]:
        linear = linear_parameters(self.predict, probes, self.bounds)
        lengths = [self.curve.data.y.abs().amax().item(), *(x.abs().amax().item() for x in self.features.predictors)]
        reach = 1e3 * max(1, lengths[0]) * max([1, *(1 / length for length in lengths[1:] if length > 0)])
        landscape = Landscape(self.predict, self.bounds, linear, reach, self.importance)
        if not landscape.nonlinear and not landscape.is_quadratic:  # The solution is only a start under a loss.
            seeds = [*seeds, landscape.complete(probes[:1, :0])[0]]
            landscape = Landscape(self.predict, self.bounds, [], reach, self.importance)
        self.basins = Basins(landscape)
        return seeds

    def _rounds(self, seeds: Sequence[Tensor], probes: Tensor, starts: int | None, guessed: bool) -> None:
        landscape, basins, free = self.landscape, self.basins, self.landscape.nonlinear
        if not free:
            basins.starts = 1
            basins.add(basins.measure(landscape.complete(probes[:1, :0]), [True], [1]))
            return
        proposals = Proposals(self.regions, landscape.bounds, (seeds[0] if guessed else self.given)[free], self.random)
        size = self._share(min(32 * len(free), 160) // (2 if guessed else 1), least=6)
        if starts is not None:
            size = max(min(size, math.ceil(starts / 3)), math.ceil(starts / 8))
        pending = [seed[None, free] for seed in seeds][:starts]
        anchors = torch.cat([*pending, probes[:, free], proposals.fresh(self._share(512, least=16))])
        anchors = anchors[landscape.costs(anchors).argsort(stable=True)[:_PARENTS]]
        self.fallback = landscape.complete(anchors[:1])[0]
        quiet, draws, best, number = 0, self._share(_DRAWS, least=8), math.inf, 0
        while starts is None or basins.starts < starts:
            parents = torch.stack([basin.theta[free] for basin in basins.found[:_PARENTS]]) if basins.found else anchors
            if number < _SCANS and not guessed:  # A guess has the scales already.
                proposals.learn(
                    landscape, parents[: self._share(3 if len(free) < 6 else 1, least=1)], self.curve.data.y.numel()
                )
            count = (size if starts is None else min(size, starts - basins.starts)) - len(pending)
            varied = count // 2 if len(free) > 1 and number else 0
            if count > 0:
                groups = proposals.fresh((count - varied) * draws).unflatten(0, (-1, draws))
                if varied:
                    groups = torch.cat([groups, proposals.varied(parents, varied, draws)])
                pending.append(self._winners(groups))
            basins.race(torch.cat(pending))
            pending, number = [], number + 1
            cost = basins.found[0].cost if basins.found else math.inf
            quiet = 0 if cost < (1 - _GAIN) * best - basins.floor**2 else quiet + 1
            best = min(best, cost)
            patience = self._patience(guessed)
            if starts is None and quiet >= patience and (self.is_confirmed or quiet >= patience + 4):
                return

    def _winners(self, groups: Tensor) -> Tensor:
        """The best of each group. Taking the best of all instead would crowd them into the widest basin."""
        costs = self.landscape.costs(groups.flatten(0, 1)).reshape(groups.shape[:2])
        return groups.take_along_dim(costs.argmin(1)[:, None, None], 1)[:, 0]

    @property
    def is_confirmed(self) -> bool:
        """Whether more than one start reached the best cost."""
        found = self.basins.found
        near = [basin for basin in found if basin.cost <= (1 + _GAIN) * found[0].cost + self.basins.floor**2]
        return bool(near) and (sum(basin.count for basin in near) > 1 or not self.landscape.nonlinear)

    def _patience(self, guessed: bool) -> int:
        """How many rounds without gain end the search."""
        count, found = len(self.landscape.nonlinear), self.basins.found
        if found and found[0].cost <= self.basins.floor**2:
            return 0
        return int(count >= 3) if guessed and found else 1 + (count >= 2) + (count >= 5) + (count >= 8)

    def _share(self, full: int, least: int) -> int:
        """A size, reduced where the budget is small or evaluations are dear."""
        effort = min(self.budget.limit / _AMPLE, max(2 * SUBSAMPLE / self.predict.curve.data.y.numel(), 0.2), 1)
        return max(round(full * effort), least)
