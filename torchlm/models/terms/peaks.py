"""Peaks and spots. Each amplitude is a height, and a negative one is a dip."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlm.models.terms.term import Points, Shape, Term, ladder

_WIDTHS = 8


def _gaussian(x: Tensor, amplitude: Tensor, center: Tensor, sigma: Tensor) -> Tensor:
    return amplitude * torch.exp(-0.5 * ((x - center) / sigma) ** 2)


def _lorentzian(x: Tensor, amplitude: Tensor, center: Tensor, half_width: Tensor) -> Tensor:
    return amplitude / (1 + ((x - center) / half_width) ** 2)


def _pseudo_voigt(x: Tensor, amplitude: Tensor, center: Tensor, half_width: Tensor, fraction: Tensor) -> Tensor:
    gaussian = _gaussian(x, amplitude, center, half_width / math.sqrt(2 * math.log(2)))
    return gaussian + fraction * (_lorentzian(x, amplitude, center, half_width) - gaussian)


def _spot(x: Sequence[Tensor], amplitude: Tensor, center_x: Tensor, center_y: Tensor, sigma: Tensor) -> Tensor:
    return amplitude * torch.exp(-0.5 * (((x[0] - center_x) / sigma) ** 2 + ((x[1] - center_y) / sigma) ** 2))


def propose_peak(points: Points) -> Iterator[Shape]:
    """For each width, the places where a window of that width stands highest and lowest."""
    x, order = points.x.expand_as(points.y).contiguous().sort(-1)
    sums, counts = (pad(each.gather(-1, order).cumsum(-1), (1, 0)) for each in (points.y, points.present))
    for width in ladder(points.span / 2, points.span / points.count / 1.5, _WIDTHS):
        left, right = torch.searchsorted(x, x - width), torch.searchsorted(x, x + width, right=True)
        total, count = (each.gather(-1, right) - each.gather(-1, left) for each in (sums, counts))
        score = total / count.clamp(min=1).sqrt()
        for place in (score.argmax(-1, keepdim=True), score.argmin(-1, keepdim=True)):
            yield x.gather(-1, place), width


def _peak_steps(points: Points, center: Tensor, width: Tensor, *rest: Tensor) -> Shape:
    return width, width


def _split_peak(center: Tensor, width: Tensor) -> tuple[Shape, Shape]:
    return (center - 0.7 * width, 0.55 * width), (center + 0.7 * width, 0.55 * width)


def _tidy_peak(amplitude: Tensor, center: Tensor, width: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
    return amplitude, center, width.abs(), *rest


def _center(amplitude: Tensor, center: Tensor, *rest: Tensor) -> Tensor:
    return center


def _propose_spot(points: Points) -> Iterator[Shape]:
    """The centroid and the area of what lies above half the height, and the extreme pixel; bright, then dark."""
    x, y = (each.expand_as(points.y) for each in points.predictors)
    height = points.predictors[1].amax(-1, keepdim=True) - points.predictors[1].amin(-1, keepdim=True)
    pixel = points.span.sqrt() * height.sqrt() / (points.count.sqrt() - 1)
    for values in (points.y, -points.y):
        top, place = values.max(-1, keepdim=True)
        weights = (values / top - 0.4).clamp(min=0)
        sigma = pixel * ((weights > 0).sum(-1, keepdim=True) / (2 * math.pi * math.log(2))).sqrt()
        weights = weights / weights.sum(-1, keepdim=True)
        yield (weights * x).sum(-1, keepdim=True), (weights * y).sum(-1, keepdim=True), sigma
        yield x.gather(-1, place), y.gather(-1, place), 0.7 * sigma
    # In a dim spot the brightest pixel is noise.
    weights = points.y.clamp(min=0).square()
    weights = weights / weights.sum(-1, keepdim=True)
    yield (weights * x).sum(-1, keepdim=True), (weights * y).sum(-1, keepdim=True), points.span.expand_as(top) / 5


def _spot_steps(points: Points, center_x: Tensor, center_y: Tensor, sigma: Tensor) -> Shape:
    return sigma, sigma, sigma


def _tidy_spot(amplitude: Tensor, center_x: Tensor, center_y: Tensor, sigma: Tensor) -> tuple[Tensor, ...]:
    return amplitude, center_x, center_y, sigma.abs()


def _propose_mixed_peak(points: Points) -> Iterator[Shape]:
    for center, width in propose_peak(points):
        yield center, width, torch.full_like(width, 0.5)


peak_term = partial(Term, steps=_peak_steps, split=_split_peak, tidy=_tidy_peak, order=_center)

GAUSSIAN = peak_term(_gaussian, ("amplitude", "center", "sigma"), propose=propose_peak)
LORENTZIAN = peak_term(_lorentzian, ("amplitude", "center", "half_width"), propose=propose_peak)
PSEUDO_VOIGT = peak_term(_pseudo_voigt, ("amplitude", "center", "half_width", "fraction"), propose=_propose_mixed_peak)
SPOT = Term(
    _spot,
    ("amplitude", "center_x", "center_y", "sigma"),
    propose=_propose_spot,
    steps=_spot_steps,
    refined=False,
    tidy=_tidy_spot,
    order=_center,
    predictors=2,
)
