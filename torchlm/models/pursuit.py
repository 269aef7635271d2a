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
_FINE = (0.05, 0.02, 0.008)
_SWEEPS = 2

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
    if (
        sum(map(len, best.shapes.values())) == 1
    ):  # Cheap, and worth it in the narrow valley of a·exp(bx) far from x = 0.
        best.refine(shaped, _FINE)
    for _ in range(_SWEEPS if len(shaped) > 1 else 0):
        for pair in permutations(shaped, 2):
            for shapes in _rearranged(terms, best.shapes, *pair):
                rival = _Best(terms, points, {**best.shapes, **shapes})
                rival.refine(pair, _REFINEMENTS if len(shaped) < 4 else _REFINEMENTS[:1])
                best.offer(rival.shapes)
        for place in shaped:
            best.choose(place)
        best.refine(shaped)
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
        """A term keeps what the shape that it is dealt lacks: the fraction of a pseudo-Voigt peak."""
        pairs = ((place, first), (other, second))
        return {each: (*shape, *shapes[each][len(shape) :])[: len(shapes[each])] for each, shape in pairs}

    # One may have covered two features, and left the other to patch up the difference.
    yield dealt(*split(*shapes[place]))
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
        cost = self.misfit({**self.shapes, **changes})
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
        for shape in propose(self.points.with_y(self.solve(others)[1].nan_to_num(0, 0, 0))):
            if place in self.shapes:
                self.offer({place: shape})
            else:
                self.shapes[place] = shape
                self.cost = self.misfit(self.shapes)

    def refine(self, places: Sequence[int], shares: Sequence[float] = _REFINEMENTS) -> None:
        """A compass search with shrinking steps."""
        for share in shares:
            for place in places:
                steps = self.terms[place].steps
                for j, step in enumerate(steps(self.points, *self.shapes[place]) if steps else ()):
                    shape = self.shapes[place]
                    for move in (share, -share):
                        self.offer({place: (*shape[:j], shape[j] + move * step, *shape[j + 1 :])})
