"""The start of a whole model, and the forms of it that give one curve.

A sum of ready terms is pursued at once. The factors of a product are pursued in turn, each under the envelope of the
other. Of a plain function nothing is known: it keeps its defaults, or 1, and a line stands in for it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, permutations, product

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.models.composition import OwnTerm, Part, Product, added, by_part
from torchlm.models.pursuit import pursue
from torchlm.models.terms.responses import polynomial_term
from torchlm.models.terms.term import Points, Term

_STAND_INS = {1: polynomial_term("intercept", "slope"), 2: polynomial_term("offset")}
_ORDERS = 24

_Guess = tuple[list[Tensor], Tensor]
"""The parameters, each (…, 1), and the curve that they give."""


def guess(parts: Sequence[Part], points: Points, counts: bool) -> list[Tensor]:
    """The parameters in order, each (…, 1). For `counts` the curve is positive, where the model allows that."""
    if all(isinstance(part, Term) for part in parts) and not counts:
        return pursue([part for part in parts if isinstance(part, Term)], points)
    values, curve = _of_sum(parts, points)
    return _positive(parts, values, curve, points) if counts else values


def _of_sum(parts: Sequence[Part], points: Points) -> _Guess:
    """Backfitting: each product, and then all the ready terms, take what the rest leaves."""
    terms = [part for part in parts if isinstance(part, Term)]
    products = {place: part for place, part in enumerate(parts) if isinstance(part, Product)}
    has_own = any(isinstance(part, OwnTerm) for part in parts)
    stand_in = _STAND_INS[len(points.predictors)]
    if has_own and (terms or products) and len(added([*terms, stand_in])) > len(terms):
        terms.append(stand_in)
    found: dict[int, _Guess] = {}

    def left_for(place: int) -> Points:
        others = [curve for other, (_, curve) in found.items() if other != place]
        weight = 1 if points.envelope is None else points.envelope
        return points.with_y(torch.where(points.present, points.y - weight * sum(others), 0)) if others else points

    for _ in range(3 if products and len(products) + bool(terms) > 1 else 1):
        if terms:
            values = pursue(terms, left_for(-1))
            curves = [term.at(points, own) for term, own in zip(terms, by_part(terms, values), strict=True)]
            found[-1] = values, sum(curves[1:], curves[0])
        for place, factors in products.items():
            found[place] = _of_product(factors, left_for(place))
    ready, one = iter(found[-1][0] if terms else ()), torch.ones_like(points.y[..., :1])
    values = []
    for place, part in enumerate(parts):
        if isinstance(part, OwnTerm):
            values += [part.signature.defaults.get(name, 1.0) * one for name in part.names]
        else:
            values += found[place][0] if place in products else [next(ready) for _ in part.names]
    curves = [curve for _, curve in found.values()] or [torch.ones_like(points.y)]
    return values, sum(curves[1:], curves[0])


def _of_product(part: Product, points: Points) -> _Guess:
    """Each factor goes first once, and the better result stays."""
    sides, results = (part.left, part.right), []
    outer = torch.ones_like(points.y) if points.envelope is None else points.envelope
    for first in (0, 1):
        found: dict[int, _Guess] = {}
        for side in (first, 1 - first, first):
            envelope = outer * found[1 - side][1] if found else outer
            found[side] = _of_sum(sides[side], replace(points, envelope=envelope))
        curve = found[0][1] * found[1][1]
        misfit = vector_norm(torch.where(points.present, outer * curve - points.y, 0), dim=-1, keepdim=True)
        results.append((misfit.nan_to_num(torch.inf, torch.inf), [*found[0][0], *found[1][0], curve]))
    (misfit, ones), (rival, others) = results
    *values, curve = (torch.where(rival < misfit, other, one) for one, other in zip(ones, others, strict=True))
    return values, curve


def _positive(parts: Sequence[Part], values: list[Tensor], curve: Tensor, points: Points) -> list[Tensor]:
    """Least squares does not know that an expected count is positive. Lift the background, or turn the dips over."""
    lowest = curve.amin(-1, keepdim=True)
    groups = by_part(parts, values)
    terms = [(part, own) for part, own in zip(parts, groups, strict=True) if isinstance(part, Term)]
    for _, own in ((term, own) for term, own in terms if not term.propose):
        floor = 0.05 * points.y.sum(-1, keepdim=True) / points.count
        own[0] = torch.where(lowest > 0, own[0], own[0] + floor - lowest)
        break
    else:
        for term, own in terms:
            for j in term.linear[: 1 if term.polar else None]:
                own[j] = torch.where(lowest > 0, own[j], own[j].abs())
    return [value for own in groups for value in own]


def tidied(parts: Sequence[Part], values: Sequence[Tensor]) -> list[Tensor]:
    """The same curve in its conventional form: positive widths, and like terms in order."""
    groups = [torch.stack(_tidied(part, own)) for part, own in zip(parts, by_part(parts, values), strict=True)]
    for term, places in _like_terms(parts):
        if term.order:
            ranks = torch.stack([term.order(*groups[place]) for place in places]).argsort(dim=0, stable=True)
            ordered = torch.stack([groups[place] for place in places]).take_along_dim(ranks[:, None], 0)
            for place, group in zip(places, ordered, strict=True):
                groups[place] = group
    return [value for group in groups for value in group]


def _tidied(part: Part, values: list[Tensor]) -> list[Tensor]:
    if isinstance(part, Product):
        count = sum(len(each.names) for each in part.left)
        return tidied(part.left, values[:count]) + tidied(part.right, values[count:])
    return list(part.tidy(*values)) if isinstance(part, Term) and part.tidy else values


def reorderings(parts: Sequence[Part], values: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """The values as they are, and then with like terms in other orders."""
    groups, families = by_part(parts, values), [places for _, places in _like_terms(parts)]
    for orders in islice(product(*(islice(permutations(places), _ORDERS) for places in families)), _ORDERS):
        source = {new: old for pair in zip(families, orders, strict=True) for new, old in zip(*pair, strict=True)}
        yield [value for place in range(len(parts)) for value in groups[source.get(place, place)]]


def _like_terms(parts: Sequence[Part]) -> list[tuple[Term, list[int]]]:
    terms = dict.fromkeys(part for part in parts if isinstance(part, Term))
    families = [(term, [place for place, part in enumerate(parts) if part == term]) for term in terms]
    return [(term, places) for term, places in families if len(places) > 1]
