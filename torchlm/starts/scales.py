"""What the data say about the values that a parameter might have, before anything is known of its role."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchlm.models.terms.kinetics import spectrum
from torchlm.models.terms.term import Points
from torchlm.starts.features import Features, flatten

_UNITS = {
    (0, 0): 3.0,
    (1, 0): 2.0,
    (-1, 0): 3.0,
    (0, 1): 1.5,
    (2, 0): 0.5,
    (-2, 0): 0.7,
    (3, 0): 0.15,
    (-3, 0): 0.3,
    (-1, 1): 0.5,
    (1, 1): 0.25,
    (-2, 1): 0.15,
    (0, -1): 0.25,
    (1, -1): 0.25,
}
"""How common a parameter of the unit xᵖ·y^q is, by (p, q)."""
_DECADES = 30
_LANDMARKS = 4
_NEGATIVE = 0.3


class Region(NamedTuple):
    """An interval of values, and the weight that it deserves."""

    low: float
    high: float
    weight: float
    logarithmic: bool = False


def data_regions(features: Features) -> tuple[list[Region], list[Region]]:
    """Decades of either sign, the ranges of the data, and the places and frequencies that stand out in them.

    Returns a cautious choice and a full one. The first leaves out the decades that no simple unit suggests, at which
    a simulation might run for hours.
    """
    y = flatten(features.y, features.y).cpu().numpy()
    predictors = [each[each.isfinite()].cpu().numpy() for each in features.predictors]
    predictors = [x for x in predictors if len(x) and x.min() < x.max()]
    regions = [Region(-math.pi, math.pi, 0.5), Region(y.min(), y.max(), 0.4)]
    for x in predictors:
        low, high, span, share = x.min(), x.max(), np.ptp(x), 1 / len(predictors)
        regions += [Region(low, high, 3 * share), Region(-high, -low, 0.3 * share)]
        regions += [Region(low - span, low, 0.3 * share), Region(high, high + span, 0.3 * share)]
        regions += [Region(0, turn * len(x) / 2 / span, 0.3 * share) for turn in (1, 2 * math.pi)]
    prominence = features.prominence
    for along, order in zip(features.coordinates, features.orders, strict=True):
        landmarks = _places(along[order], prominence[order]) + _frequencies(along, features.y.flatten().real)
        regions += [region._replace(weight=region.weight / len(features.orders)) for region in landmarks]
    regions = [region for region in regions if 0 < region.high - region.low < math.inf]
    return _decades(predictors, y, cautious=True) + regions, _decades(predictors, y, cautious=False) + regions


def _decades(predictors: list[np.ndarray], y: np.ndarray, cautious: bool) -> list[Region]:
    y_range = np.log10([np.ptp(y) or np.abs(y).max() or 1, np.abs(y).max() or 1])
    intervals = []
    for x_range in [_magnitudes(x) for x in predictors] or [np.zeros(2)]:
        for (p, q), weight in _UNITS.items():
            if cautious and abs(p) + abs(q) > 1:
                continue
            ends = np.sort(p * x_range) + np.sort(q * y_range)
            margin = 1 if p else 2
            intervals.append((ends[0] - margin, ends[1] + margin, weight / max(len(predictors), 1)))
    if not cautious:
        intervals += [(-8, 8, 1.0), (-_DECADES, _DECADES, 1.0)]
    lows, highs, weights = np.array(intervals).T
    powers = np.arange(max(math.floor(lows.min()), -150), min(math.ceil(highs.max()), 150), dtype=float)
    overlap = (np.minimum(powers[:, None] + 1, highs) - np.maximum(powers[:, None], lows)).clip(min=0)
    regions = []
    for power, weight in zip(powers, overlap @ (weights / (highs - lows)), strict=True):
        if weight > 0:
            regions.append(Region(10**power, 10 ** (power + 1), weight * (1 - _NEGATIVE), logarithmic=True))
            regions.append(Region(-(10 ** (power + 1)), -(10**power), weight * _NEGATIVE, logarithmic=True))
    return regions


def _magnitudes(x: np.ndarray) -> np.ndarray:
    """The logarithms of a small and a large length."""
    small = min(np.ptp(x) / min(len(x), 30), np.quantile(np.abs(x[x != 0]), 0.05))
    return np.log10([small, np.abs(x).max()])


def _places(x: Tensor, prominence: Tensor) -> list[Region]:
    """The most prominent points of sorted data: narrow targets, which a blind draw would take long to hit."""
    spacing = (x[-1] - x[0]).item() / len(x)
    places = x[_summits(prominence, max(len(x) // 100, 2))].tolist()
    return [Region(place - 2 * spacing, place + 2 * spacing, 0.3 / rank) for rank, place in enumerate(places, 1)]


def _frequencies(x: Tensor, y: Tensor) -> list[Region]:
    """Likewise the spectral lines of y less its trend, as frequencies and periods, in cycles and in radians."""
    x, y = x - x.mean(), y - y.mean()
    lines, step = spectrum(Points.of([x], y - x * (x @ y) / (x @ x)))
    regions = []
    for rank, line in enumerate(_summits(lines, 5), 1):
        for turn in (1, 2 * math.pi):
            low, high = ((line + 1 + side) * turn * step.item() for side in (-0.9, 0.9))
            regions += [Region(low, high, 0.2 / rank), Region(1 / high, 1 / low, 0.15 / rank)]
    return regions


def _summits(heights: Tensor, apart: int) -> list[int]:
    heights, found = heights.clone(), list[int]()
    while len(found) < _LANDMARKS and heights.max() > 0:
        found.append(place := int(heights.argmax()))
        heights[max(place - apart, 0) : place + apart + 1] = 0
    return found
