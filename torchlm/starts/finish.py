"""From the ends of the exploration to distinct minima, the best of them polished by the single-fit solver."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.basics.records import Status
from torchlm.basics.refusals import REFUSALS
from torchlm.basics.tolerances import central_error
from torchlm.models.model import Model
from torchlm.solver.trials import BadStart
from torchlm.starts.basins import same_curve
from torchlm.starts.exploration import Exploration
from torchlm.starts.landscape import cost_of
from torchlm.starts.symmetry import Twins

Polish = Callable[[Tensor, int | None], Any]
"""(start, most iterations or None for the caller's own limit) → the `Solution` of a single run."""

_POLISHED = 4
_SHORT_POLISH = 40
_LISTED = 10
_NEAR = 1.5
"""An end whose cost is within this factor of the best may yet turn out better."""


@dataclass(eq=False)
class End:
    theta: Tensor
    cost: float
    count: int
    variants: list[Tensor]
    run: Any = None
    """The polish, if it had one."""
    short: bool = False


class Finish:
    def __init__(self, exploration: Exploration, polish: Polish, ready: Model | None) -> None:
        self.exploration, self.polish, self.ready = exploration, polish, ready
        self.curve, self.whole = exploration.curve, exploration.whole
        self.floor = exploration.basins.floor
        self.twin: Tensor | None = None
        """Other values that give the best curve, if they are worth a mention."""

    def minima(self, own: Tensor) -> list[End]:
        """Best first. `own` is the caller's start, completed by a ready model's guess."""
        ends = self._ends(own)[:_LISTED]
        if self.curve.space.constraints is None:
            self._make_plain(ends, own)
        else:
            self._drop_signs(ends[0])
        return ends

    def _ends(self, own: Tensor) -> list[End]:
        """The distinct minima, best first. The best has been polished, and may be no minimum."""
        exploration = self.exploration
        candidates = [End(each.theta, each.cost, each.count, each.variants) for each in exploration.basins.found]
        converged = {end for end, basin in zip(candidates, exploration.basins.found, strict=True) if basin.converged}
        if sampled := exploration.importance is not None:
            candidates = candidates[:_LISTED]
            for end in candidates:
                end.cost = cost_of(self.whole.true_residuals(end.theta[None])).item()
            candidates.sort(key=lambda end: end.cost)
        ends: list[End] = []
        rest: list[End] = []
        if self.curve.space.constraints is not None:
            ends, candidates = self._under_constraints(candidates), []
        for place, end in enumerate(candidates):
            near = end.cost <= _NEAR * candidates[0].cost + self.floor**2 or not (exploration.is_exact or sampled)
            if (near and place < _POLISHED) or (not ends and place < 3 * _POLISHED):
                ends += self._polished(end.theta, _SHORT_POLISH if ends else None, end.count, end.variants)
            elif end in converged and (exploration.is_exact or sampled):
                rest.append(end)
        # The caller's own start goes first: a search never does worse than no search, and loses a tie to it.
        if not own.isnan().any():
            ends = self._polished(own, None, 0, []) + ends
        if not (ends := ends or self._polished(exploration.fallback, None, 0, [])):
            raise BadStart(
                f"the model is NaN or inf at all the {exploration.budget.used:,} sets of parameters that the search "
                f"tried; {'' if exploration.finished else 'raise search_budget, or '}give p0 or bounds in its domain"
            )
        others = self._distinct(ends + [end for end in rest if end.cost < math.inf][:_LISTED])
        others.remove(best := next(end for end in others if end.run is not None))
        if best.run.status == Status.UNFINISHED and best.short:
            (best,) = self._polished(best.theta, None, best.count, best.variants) or [best]
        return [best, *(end for end in others if end.run is None or end.run.status > 0)]

    def _under_constraints(self, candidates: list[End]) -> list[End]:
        """The exploration ignores them. Any of its minima may lead to the best that keeps them, by any of its twins."""
        ends = []
        for end in candidates[:_LISTED]:
            twins = [end.theta]
            for theta in end.variants:
                twins += [theta] * (not any(torch.allclose(theta, each, 1e-2, 0) for each in twins))
            for theta in twins[: _LISTED if end is candidates[0] else 2]:
                ends += self._polished(theta, _SHORT_POLISH, end.count * (theta is end.theta), [])
            if ends and min(each.cost for each in ends) <= (1 + 1e-6) * end.cost:  # No later minimum is lower.
                break
        return ends

    def _polished(self, theta: Tensor, max_iter: int | None, count: int, variants: list[Tensor]) -> list[End]:
        try:
            run = self.polish(theta.clone(), max_iter)
        except BadStart:
            return []
        except REFUSALS:
            if not self.exploration.basins.found:  # The model fails everywhere: its own error says why.
                raise
            return []
        cost = math.inf if run.status == Status.INFEASIBLE else run.cost
        return [End(run.x.detach(), cost, count, list(variants), run, short=max_iter is not None)]

    def _distinct(self, ends: list[End]) -> list[End]:
        kept: list[tuple[End, Tensor]] = []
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

    def _beats(self, end: End, other: End) -> bool:
        """Whether one polished end is better than another by more than rounding."""
        eps = self.exploration.predict.eps
        slack = 10 * central_error(eps) * other.cost + 10 * eps * self.whole.size * math.sqrt(2 * other.cost)
        if abs(end.cost - other.cost) > slack:
            return end.cost < other.cost
        return bool(end.run.status > 0 >= other.run.status)

    def _make_plain(self, ends: list[End], own: Tensor) -> None:
        """Exchange the best end for its plainest twin, and give the others the cheap part of that treatment."""
        exploration, best = self.exploration, ends[0]
        landscape, thetas = exploration.landscape, torch.stack([end.theta for end in ends])
        with torch.no_grad():
            if landscape.nonlinear and exploration.finished:
                base = best.theta
                if not exploration.is_exact:  # Twins are compared at the minimum of the problem that was searched.
                    base = landscape.complete(landscape.descend(base[None, landscape.nonlinear], 15).x.T)[0]
                twins = Twins(exploration.basins, base, own, exploration.features.spacing)
                plainest = twins.plainest(best.variants)
                thetas = twins.wrapped(thetas)
                thetas[0], self.twin = best.theta if plainest.equal(base) else plainest, twins.rival(plainest)
            if self._may_tidy():
                assert self.ready is not None
                tidy = torch.stack(self.ready._tidy(thetas.unbind(1)), 1)
                tidy = torch.where((exploration.bounds.project(tidy) == tidy).all(1, keepdim=True), tidy, thetas)
                thetas, self.twin = tidy, self.twin if tidy[0].equal(thetas[0]) else None
        for end, theta in zip(ends[1:], thetas[1:], strict=True):
            end.theta = theta
        for plain in [] if thetas[0].equal(best.theta) else self._polished(thetas[0], None, best.count, []):
            # A phase of 1e10 has so much rounding that its cost may be a little lower by luck.
            if (plain.run.status > 0 and plain.cost < (1 + 1e-4) * best.cost) or not self._beats(best, plain):
                best.theta, best.cost, best.run = plain.theta, plain.cost, plain.run

    def _drop_signs(self, best: End) -> None:
        """Under constraints the terms keep their places, but a sign that has no effect, as a width's, is dropped."""
        for j in (best.theta < 0).nonzero()[:, 0].tolist():
            flipped = best.theta.clone()
            flipped[j], bounds = -flipped[j], self.exploration.bounds
            if bounds.project(flipped).equal(flipped) and self.curve.cost(flipped) == self.curve.cost(best.theta):
                for plain in self._polished(flipped, None, best.count, []):
                    if not self._beats(best, plain):
                        best.theta, best.cost, best.run = plain.theta, plain.cost, plain.run

    def _may_tidy(self) -> bool:
        """Whether the model is a ready one, and the caller has given no term an identity of its own."""
        given = self.exploration.given
        whole = self.ready is not None and len(given) == len(self.ready.names)
        return whole and bool(given.isnan().all()) and self.curve.space.prior is None
