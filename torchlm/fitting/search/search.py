"""A fit without a start: explore, polish the best ends with the single-fit solver, and say what was found."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.core.options import check_count
from torchlm.core.records import Status
from torchlm.core.trials import BadStart
from torchlm.fitting.search.basins import same_curve
from torchlm.fitting.search.curve import Curve
from torchlm.fitting.search.evaluation import Budget, Predictor
from torchlm.fitting.search.exploration import Exploration
from torchlm.fitting.search.landscape import Landscape, cost_of
from torchlm.fitting.search.symmetry import Twins
from torchlm.fitting.search.verdict import Found, Minimum, is_constant, rival_note, spell
from torchlm.models.model import Model

Polish = Callable[[Tensor, int | None], Any]
"""(start, most iterations or None for the caller's own limit) → a run with `x`, `cost`, `status` and `message`."""

_POLISHED = 4
_SHORT_POLISH = 40
_LISTED = 10
_NEAR = 1.5
"""An end whose cost is within this factor of the best may yet turn out better."""


@dataclass(eq=False)
class _End:
    theta: Tensor
    cost: float
    count: int
    variants: list[Tensor]
    run: Any = None
    """The polish, if it had one."""
    short: bool = False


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
) -> Found:
    """Find the lowest minimum. `start` has NaN where the caller gave none; `names` are those of its entries.

    Raises:
        BadStart: If the cost is finite at no point that was tried.
    """
    starts = None if starts is None else check_count("starts", starts)
    budget = None if budget is None else check_count("search_budget", budget)
    random = np.random.default_rng(None if seed is None else check_count("seed", seed, least=0))
    with torch.no_grad():
        exploration = Exploration(curve, start, random, budget)
        guess = _guess(curve, ready, names, start)
        own = exploration.bounds.project(torch.where(start.isnan(), guess, start))
        seeds = [] if own.isnan().any() else [own]
        exploration.run(seeds, starts, guessed=bool(seeds and start.isnan().any()))
        exploration.budget.limit = math.inf
    return _Finish(exploration, polish, names, ready).found(own, starts)


def _guess(curve: Curve, ready: Model | None, names: Sequence[str], start: Tensor) -> Tensor:
    if ready is None or curve.y.is_complex() or not start.isnan().any():
        return start
    x = [each.expand(curve.y.shape).flatten() for each in ready._split(curve.x)]
    values = ready.guess(x if len(x) == 2 else x[0], curve.y.flatten())
    return torch.stack([values[name] for name in names]).to(start.dtype)


class _Finish:
    """From the ends of the exploration to the result."""

    def __init__(self, exploration: Exploration, polish: Polish, names: Sequence[str], ready: Model | None) -> None:
        self.exploration, self.polish, self.names, self.ready = exploration, polish, names, ready
        self.curve = exploration.curve
        self.whole = Landscape(Predictor(self.curve, Budget(math.inf)), exploration.bounds, [], 1.0)
        self.floor = 10 * exploration.predict.eps**0.5 * self.whole.size
        self.twin: Tensor | None = None

    def found(self, own: Tensor, starts: int | None) -> Found:
        """`own` is the caller's start, completed by a ready model's guess."""
        ends = self._ends(own)
        best = ends[0]
        self._make_plain(best, own)
        minima = [Minimum(self._named(end.theta), end.cost, end.count) for end in ends[:_LISTED]]
        return Found(best.run, *self._status(best, starts), minima, self._notes(best, minima))

    def _ends(self, own: Tensor) -> list[_End]:
        """The distinct minima, best first. The best has been polished, and may be no minimum."""
        basins, exact = self.exploration.basins.found, self.exploration.is_exact
        ends: list[_End] = []
        rest: list[_End] = []
        tries = 0
        for basin in basins:
            near = not ends or basin.cost <= _NEAR * basins[0].cost + self.floor**2
            if tries < (_POLISHED if ends else 3 * _POLISHED) and (near or not exact):
                tries += 1
                ends += self._polished(basin.theta, _SHORT_POLISH if ends else None, basin.count, basin.variants)
            elif exact and basin.converged:
                rest.append(_End(basin.theta, basin.cost, basin.count, []))
        # The caller's own start goes first: a search never does worse than no search, and loses a tie to it.
        if not ends or not own.isnan().any():
            ends = self._polished(self.exploration.bounds.project(own.nan_to_num(1)), None, 0, []) + ends
        if not ends:
            raise BadStart(self._nowhere())
        least = min(end.cost for end in ends)
        best, *others = self._distinct(ends + [end for end in rest if end.cost > least][:_LISTED])
        if best.run.status == Status.UNFINISHED and best.short:
            (best,) = self._polished(best.theta, None, best.count, best.variants) or [best]
        return [best, *(end for end in others if end.run is None or end.run.status > 0)]

    def _polished(self, theta: Tensor, max_iter: int | None, count: int, variants: list[Tensor]) -> list[_End]:
        try:
            run = self.polish(theta.clone(), max_iter)
        except BadStart:
            return []
        except (ArithmeticError, ValueError, RuntimeError):
            if not self.exploration.basins.found:  # The model fails everywhere: its own error says why.
                raise
            return []
        return [_End(run.x.detach(), run.cost, count, list(variants), run, short=max_iter is not None)]

    def _distinct(self, ends: list[_End]) -> list[_End]:
        kept: list[tuple[_End, Tensor]] = []
        for end in ends:
            residuals = self.whole.true_residuals(end.theta[None])
            for place, (other, theirs) in enumerate(kept):
                if same_curve(vector_norm(residuals - theirs), theirs, self.floor):
                    winner = end if end.run is not None and self._beats(end, other) else other
                    winner.count, winner.variants = end.count + other.count, other.variants + end.variants
                    kept[place] = winner, theirs
                    break
            else:
                kept.append((end, residuals))
        for end, _ in kept:
            end.count = max(end.count, 1)
        return sorted((end for end, _ in kept), key=lambda end: end.cost)

    def _beats(self, end: _End, other: _End) -> bool:
        """Whether one polished end is better than another by more than rounding."""
        eps = self.exploration.predict.eps
        slack = eps**0.6 * other.cost + 10 * eps * self.whole.size * math.sqrt(2 * other.cost)
        if abs(end.cost - other.cost) > slack:
            return end.cost < other.cost
        return bool(end.run.status > 0 >= other.run.status)

    def _make_plain(self, best: _End, own: Tensor) -> None:
        """Exchange the best end for its plainest twin."""
        exploration, theta = self.exploration, best.theta
        landscape = exploration.landscape
        with torch.no_grad():
            if landscape.nonlinear and exploration.finished:
                base = theta
                if not exploration.is_exact:  # Twins are compared at the minimum of the problem that was searched.
                    base = landscape.complete(landscape.descend(theta[None, landscape.nonlinear], 15).x.T)[0]
                twins = Twins(exploration.basins, base, own)
                plainest = twins.plainest(best.variants)
                theta, self.twin = theta if plainest.equal(base) else plainest, twins.rival(plainest)
            if self.ready is not None and exploration.given.isnan().all() and len(self.names) == len(self.ready.names):
                tidy = torch.stack(self.ready._tidy(theta.unbind()))
                if exploration.bounds.project(tidy).equal(tidy) and not tidy.equal(theta):
                    theta, self.twin = tidy, None
        if not theta.equal(best.theta):
            for plain in self._polished(theta, None, best.count, []):
                # A phase of 1e10 has so much rounding that its cost may be a little lower by luck.
                if (plain.run.status > 0 and plain.cost < (1 + 1e-4) * best.cost) or not self._beats(best, plain):
                    best.theta, best.cost, best.run = plain.theta, plain.cost, plain.run

    def _status(self, best: _End, starts: int | None) -> tuple[Status, str]:
        exploration = self.exploration
        if is_constant(self.curve.y) and (idle := self._idle(best)):
            return Status.UNDETERMINED, (
                f"y is constant, so the data do not determine {', '.join(idle)}; check the data, or fit a constant"
            )
        if not exploration.finished:
            return Status.UNFINISHED, (
                f"the search spent its budget ({exploration.budget.used:,} evaluations) before it could tell whether "
                "this minimum is the lowest; raise search_budget, or give p0 or bounds"
            )
        if best.run.status > 0 and best.count < 2 and not exploration.is_confirmed and exploration.given.isnan().any():
            return Status.UNFINISHED, (
                f"only one of {exploration.basins.starts} starts reached this minimum, so a lower one may have been "
                f"missed; {'raise starts, or ' if starts else ''}give p0 or bounds"
            )
        return best.run.status, best.run.message

    def _idle(self, best: _End) -> list[str]:
        """The nonlinear parameters that can be halved without harm."""
        landscape = self.exploration.landscape
        if not landscape.nonlinear:
            return []
        shape = best.theta[landscape.nonlinear]
        with torch.no_grad():
            costs = cost_of(landscape.residuals(landscape.bounds.project(shape - (shape / 2).diag())))
        harmless = (costs <= 20 * best.cost + self.floor**2) if best.cost < 1e-6 * self.whole.size**2 else costs <= 0
        return [self.names[j] for j, idle in zip(landscape.nonlinear, harmless.tolist(), strict=True) if idle]

    def _notes(self, best: _End, minima: list[Minimum]) -> list[str]:
        exploration = self.exploration
        notes = rival_note(minima, len(self.whole.target) - len(self.names))
        if self.twin is not None:
            notes.append(f"other values give the same curve, and so fit as well: {spell(self._named(self.twin))}")
        misfit = exploration.misfit(best.theta)
        if misfit.is_poor and not is_constant(self.curve.y):
            notes.append(
                f"the best fit found leaves {min(misfit.unexplained, 1):.0%} of the variation in y unexplained; unless "
                "the data are that noisy, the model does not suit them or the search missed a narrow minimum"
            )
        if exploration.finite_share < 0.1:
            notes.append(
                f"the model is NaN or inf at {1 - exploration.finite_share:.1%} of the values tried, so the search saw "
                "little of its domain; bounds would show it where to look"
            )
        if exploration.landscape.nonlinear and exploration.basins.starts:
            total = max(exploration.basins.starts, best.count)
            notes.append(f"searched from {total} starts, of which {best.count} reached this minimum")
        return notes

    def _nowhere(self) -> str:
        return (
            f"the model is NaN or inf at all the {self.exploration.budget.used:,} sets of parameters that the search "
            "tried; give p0 or bounds inside its domain"
        )

    def _named(self, theta: Tensor) -> dict[str, float]:
        return dict(zip(self.names, theta.tolist(), strict=True))
