"""A start for a fit in groups, from searches on single groups.

A few groups are searched whole, and the best of their minima gives the shared parameters. With those held, the groups
are independent: each tries every minimum that has been found for any, and those that fit worst are searched in turn.
"""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlm.basics.arrays import real_vector
from torchlm.jacobians.grouped import Arrow
from torchlm.models.model import Model
from torchlm.problem.curve import Curve
from torchlm.problem.grouped import GroupedCurve
from torchlm.problem.noise import Noise
from torchlm.solver.settings import Settings
from torchlm.solver.trials import BadStart
from torchlm.starts.curve_search import Search

_WHOLE = 4  # groups that are searched with their shared parameters
_PATIENCE = 8  # searches in a row that gain nothing
_MOST_SEARCHES, _WORK = 200, 2e7  # The second is in searches × points.
_PASSES = 25
_GAIN = 0.05


class GroupStarts:
    def __init__(self, curve: GroupedCurve, search: Search, settings: Settings) -> None:
        if not (noise := curve.data.noise).independent:
            curve = replace(curve, data=replace(curve.data, noise=Noise(noise.y, 1 / noise.sigma, noise.present)))
        self.curve, self.space, self.search, self.settings = curve, curve.space, search, settings.quiet()
        self.arrow, self.own = Arrow.of_curve(curve), ~curve.space.is_shared
        self.source = settings.derivatives._replace(requested="auto").source(curve)
        self.notes: list[str] = []

    def best(self) -> Tensor:
        space, sizes = self.space, self.curve.counts
        enough = (sizes >= max(len(self.own), sizes.max().item() / 2)).nonzero()[:, 0]
        curves = [self.curve.group(g) for g in enough[:: math.ceil(len(enough) / _WHOLE) or 1].tolist()]
        if sizes.max() < 3 * len(self.own) and self.curve.gathers:  # A small group says little on its own.
            curves.append(self.curve.over(space.in_group(int(sizes.argmax())), replace(self.curve.data, index=None)))
        minima = [found for curve in curves if (found := self._searched(curve)) is not None]
        generic = space.starting_from(space.ones).start
        starts = [self._placed(generic, minimum, slice(None)) for minimum in minima]
        starts += [space.starting_from(each).start for each in starts[:1] if not space.start.isnan().all()]
        x, costs = min(map(self._descended, starts or [generic]), key=lambda end: end[1].sum().item())
        if not self.own.any():
            return x
        for table in [*self._guessed(x), *(minimum[self.own] for minimum in minima)]:
            x, costs = self._better(x, costs, table)
        return self._search_the_worst(x, costs)

    def _searched(self, curve: Curve) -> Tensor | None:
        with suppress(BadStart):
            return self.search.minimize(curve.compact(), self.settings).x.detach()
        return None

    def _guessed(self, x: Tensor) -> list[Tensor]:
        """A ready model's guess of each group's own coordinates."""
        model, data, space = self.search.model, self.curve.data, self.space
        is_plain = isinstance(data.x, Tensor) and data.y.ndim == 1 and data.x.shape == data.y.shape
        if not (isinstance(model, Model) and is_plain) or data.y.is_complex() or space.in_group(0).has_arrays:
            return []
        table, names = x[space.columns[:, self.own]], [name for name in space.free if name in space.per_group]
        t, y = (
            pad(data.x, (0, 1), value=data.x[0].item()),
            pad(data.noise.masked(data.y, math.nan), (0, 1), value=math.nan),
        )
        for members, rows in self.curve.rows.similar:
            try:
                guess = model.guess(t[rows], y[rows])
            except ValueError:  # It has a term that cannot guess.
                return []
            if not all(name in guess for name in names):
                return []
            table[members] = torch.stack([guess[name] for name in names], 1)
        return [table]

    def _search_the_worst(self, x: Tensor, costs: Tensor) -> Tensor:
        """Worst by its cost per point, and by the share of its variation that is unexplained, in turn."""
        curve, space, y = self.curve, self.space, self.curve.data.y
        means = curve.rows.totals(y) / curve.rows.sizes.clamp(min=1).view(-1, *[1] * (y.ndim - 1))
        variation = self._costs(real_vector(curve.data.noise.residuals(means[curve.rows.index])))
        left, quiet = curve.counts > self.own.sum(), 0
        shared = {name: value for name, value in space.by_name(x).items() if name not in space.per_group}
        for turn in range(max(_PATIENCE, min(_MOST_SEARCHES, int(_WORK / y.numel())))):
            if quiet >= _PATIENCE or not left.any():
                return x
            badness = (costs / (variation if turn % 2 else curve.counts)).nan_to_num(0)
            group = int(badness.masked_fill(~left, -1).argmax())
            left[group], one = False, curve.over(space.in_group(group).holding(shared), curve.data.group(group))
            found = self._searched(one)
            if found is not None and one.cost(found) < (1 - _GAIN) * costs[group]:
                (x, costs), quiet = self._better(x, costs, found), 0
            else:
                quiet += 1
        if left.any() and quiet < _PATIENCE / 2:
            self.notes.append(
                "the search for a start was still improving groups when it stopped, so others may be at a wrong "
                "minimum; look at the worst, and give p0 a value for each group"
            )
        return x

    def _placed(self, x: Tensor, values: Tensor, which: Tensor | slice) -> Tensor:
        x, columns = x.clone(), self.space.columns[:, which]
        x[columns] = values.expand(columns.shape)
        return x if self.space.bounds is None else self.space.bounds.project(x)

    def _merged(self, x: Tensor, other: Tensor, wanted: Tensor) -> Tensor:
        columns = self.space.columns[wanted][:, self.own]
        return x.index_put((columns,), other[columns])

    def _better(self, x: Tensor, costs: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        """Each group descends from another start, and stays there if that is lower by more than rounding."""
        other, theirs = self._descended(self._placed(x, start, self.own))
        lower = theirs < (1 - 1e-3) * costs
        return self._merged(x, other, lower), theirs.where(lower, costs)

    def _costs(self, residuals: Tensor) -> Tensor:
        each = residuals.square() / 2 if self.curve.loss is None else self.curve.loss.costs(residuals)
        return self.arrow.partition.totals(each).nan_to_num(math.inf, math.inf)

    def _descended(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """With the shared held and a damping for each group, so that one with a bad start cannot slow the others."""
        totals, loss = self.arrow.partition.totals, self.curve.loss
        costs = torch.full_like(x[self.space.columns[:, 0]], math.inf)
        with suppress(ArithmeticError, ValueError):  # The model may refuse a trial.
            costs, damping = self._costs(self.source.residuals(x)), torch.full_like(costs, 1e-3)
            for _ in range(_PASSES if self.own.any() else 0):
                residuals, jacobian = self.source.linearize(x)
                weights = torch.ones_like(residuals) if loss is None else loss.weights(residuals)
                rows = (self.arrow.entries(jacobian)[:, self.own] * weights[:, None]).nan_to_num(0, 0, 0)
                gram, gradient = totals(rows[:, None] * rows[..., None]), totals(rows * (weights * residuals)[:, None])
                diagonal = gram.diagonal(dim1=1, dim2=2)
                diagonal += damping[:, None] * diagonal + (diagonal == 0)
                step = torch.linalg.solve_ex(gram, gradient).result.nan_to_num(0, 0, 0)
                trial = self._placed(x, x[self.space.columns[:, self.own]] - step, self.own)
                lower = (reached := self._costs(self.source.residuals(trial))) < costs
                done = ~((gradient * step).sum(1) > 1e-4 * costs)
                x, costs = self._merged(x, trial, lower), reached.where(lower, costs)
                damping = torch.where(lower, damping / 5, damping * 10)
                if done.all():
                    break
        return x, costs
