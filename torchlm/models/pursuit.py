"""A start for a sum of terms, by orthogonal matching pursuit, for every member of a batch at once.

Terms enter one at a time. Each proposes shapes for what the others leave unexplained, and the shape that fits best,
with all the linear parameters solved for, stays. No unit enters, and neither does the order of the points.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations

import torch
from torch import Tensor

from torchlm.linear.projection import project
from torchlm.models.terms.term import Points, Shape, Term

_REFINEMENTS = (0.5, 0.25, 0.12)  # of a term's steps
_FINE = (0.06, 5e-3, 2e-4)
_SWEEPS = 2
_TOGETHER = 1 << 16  # values of the curves that are tried in one pass

_Shapes = Mapping[int, Shape]
"""The shapes of the terms that have entered, by their place in the sum."""


def pursue(terms: Sequence[Term], points: Points) -> list[Tensor]:
    """The parameters of all the terms in order, each (…, 1)."""
    size = points.y.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(points.y.dtype).tiny)
    points = points.with_y(points.y / size)
    shaped = [place for place, term in enumerate(terms) if term.propose]
    best = _Best(terms, points, {place: () for place in range(len(terms)) if place not in shaped})
    for place in shaped:
        best.choose(place)
        best.refine([place])
    if sum(map(len, best.shapes.values())) == 1:
        best.interpolate(*shaped)
    for _ in range(_SWEEPS if len(shaped) > 1 else 0):
        for pair in permutations(shaped, 2):
            for shapes in _rearranged(terms, best.shapes, *pair):
                rival = _Best(terms, points, {**best.shapes, **shapes})
                rival.refine(pair, _REFINEMENTS if len(shaped) < 4 else _REFINEMENTS[:1])
                best.offer(rival.shapes)
        for place in shaped:
            best.choose(place)
        best.refine(shaped)
    for place in shaped:  # A descent cannot carry a tail from one side to the other.
        if mirror := terms[place].mirror:
            rival = _Best(terms, points, {**best.shapes, place: mirror(*best.shapes[place])})
            for each in (best, rival):
                each.refine([place])
            best.offer(rival.shapes)
    coefficients = iter((best.solve(best.shapes)[0] * size).split(1, -1))
    return [
        value
        for place, term in enumerate(terms)
        for value in term.assemble([next(coefficients) for _ in term.linear], best.shapes[place])
    ]


def _rearranged(terms: Sequence[Term], shapes: _Shapes, place: int, other: int) -> Iterator[_Shapes]:
    """New shapes for two terms of one family, which no change of one term at a time would reach."""
    split = terms[place].split
    if split is None or split is not terms[other].split:
        return

    def dealt(first: Shape, second: Shape) -> _Shapes:
        """A peak keeps all but its center and width, such as the fraction of a pseudo-Voigt."""
        return {place: (*first[:2], *shapes[place][2:]), other: (*second[:2], *shapes[other][2:])}

    # One may have covered two features, and left the other to patch up the difference.
    yield dealt(*split(*shapes[place][:2]))
    if terms[place] != terms[other] and place < other:  # Each may sit on the feature that suits the other.
        yield dealt(shapes[other], shapes[place])


class _Best:
    """The best shapes so far, member by member."""

    def __init__(self, terms: Sequence[Term], points: Points, shapes: _Shapes) -> None:
        self.terms, self.points, self.shapes = terms, points, dict(shapes)
        self.mask = None if points.present.all() else points.present[..., None, :]
        self.cost = self.misfit(shapes)

    def solve(self, shapes: _Shapes) -> tuple[Tensor, Tensor]:
        columns = [each for place in sorted(shapes) for each in self.terms[place].columns(self.points, shapes[place])]
        if not columns:
            return self.points.y[..., :0], self.points.y
        stacked = torch.stack(torch.broadcast_tensors(*columns), -2)
        return project(stacked if self.mask is None else stacked * self.mask, self.points.y)

    def misfit(self, shapes: _Shapes) -> Tensor:
        return torch.linalg.vector_norm(self.solve(shapes)[1], dim=-1, keepdim=True).nan_to_num(torch.inf, torch.inf)

    def offer(self, changes: _Shapes) -> None:
        self.keep(changes, self.misfit({**self.shapes, **changes}))

    def offer_each(self, place: int, shapes: Sequence[Shape]) -> Tensor:
        """Several shapes for one term, in one pass if the data are small. Returns their misfits."""
        if len(shapes) * self.points.y.numel() > _TOGETHER:
            costs = [self.misfit({**self.shapes, place: shape}) for shape in shapes]
            for shape, cost in zip(shapes, costs, strict=True):
                self.keep({place: shape}, cost)
            return torch.stack(costs)
        stacked = [torch.stack(torch.broadcast_tensors(*each, self.cost)[:-1]) for each in zip(*shapes, strict=True)]
        misfits = self.misfit({**self.shapes, place: tuple(stacked)})
        least, best = misfits.min(0, keepdim=True)
        self.keep({place: tuple(each.gather(0, best)[0] for each in stacked)}, least[0])
        return misfits

    def keep(self, changes: _Shapes, cost: Tensor) -> None:
        better = cost < self.cost
        self.cost = torch.where(better, cost, self.cost)
        for place, shape in changes.items():
            pairs = zip(shape, self.shapes[place], strict=True)
            self.shapes[place] = tuple(torch.where(better, new, old) for new, old in pairs)

    def choose(self, place: int) -> None:
        """Try what one term proposes."""
        propose = self.terms[place].propose
        assert propose is not None
        others = {other: shape for other, shape in self.shapes.items() if other != place}
        rest, envelope = self.solve(others)[1], self.points.envelope
        if envelope is not None:
            rest = rest * (envelope / envelope.abs().amax(-1, keepdim=True))
        shapes = list(propose(self.points.with_y(rest.nan_to_num(0, 0, 0))))
        if place not in self.shapes:
            self.shapes[place], self.cost = shapes[0], torch.full_like(self.cost, torch.inf)
        self.offer_each(place, shapes)

    def refine(self, places: Sequence[int], shares: Sequence[float] = _REFINEMENTS) -> None:
        """A compass search with shrinking steps."""
        for share in shares:
            for place in places:
                steps = self.terms[place].steps if self.terms[place].refined else None
                for j, step in enumerate(steps(self.points, *self.shapes[place]) if steps else ()):
                    shape = self.shapes[place]
                    moved = (shape[j] + move * step for move in (share, -share))
                    self.offer_each(place, [(*shape[:j], value, *shape[j + 1 :]) for value in moved])

    def interpolate(self, place: int) -> None:
        """Parabolas through a shape of one number. Cheap, and worth it in the narrow valley of a·exp(bx) far from 0."""
        steps = self.terms[place].steps
        assert steps is not None
        for share in _FINE:
            (value,), middle = self.shapes[place], self.cost.square()
            step = share * steps(self.points, value)[0]
            above, below = self.offer_each(place, [(value + step,), (value - step,)]).square()
            self.offer({place: (value - step * (above - below) / (2 * (above + below - 2 * middle)),)})
