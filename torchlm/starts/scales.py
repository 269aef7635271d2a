"""What the data say about the values that a parameter might have, before anything is known of its role."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchlm.models.terms.kinetics import spectrum
from torchlm.models.terms.term import Points
from torchlm.starts.features import Features, flatten

_UNITS = {(0, 0): 3.0, (1, 0): 2.0, (-1, 0): 3.0, (0, 1): 1.5}
"""How common a parameter of the unit xᵖ·y^q is, by (p, q)."""
_RARE_UNITS = {(2, 0): 0.5, (-2, 0): 0.7, (3, 0): 0.15, (-3, 0): 0.3, (-1, 1): 0.5, (1, 1): 0.25, (0, -1): 0.25}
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
    """Decades of either sign, the ranges of the data, and the frequencies that stand out in them.

    Returns a cautious choice and a full one. The first leaves out the decades that no simple unit suggests, at which
    a simulation might run for hours.
    """
    y = flatten(features.y, features.y).cpu().numpy()
    predictors = [each[each.isfinite()].cpu().numpy() for each in features.predictors]
    predictors = [x for x in predictors if len(x) and x.min() < x.max()]
    regions = [Region(-math.pi, math.pi, 0.5), Region(y.min(), y.max(), 0.4)]
    regions += [Region(x.min(), x.max(), 3 / len(predictors)) for x in predictors]
    for along in features.coordinates:
        lines = _frequencies(along, features.y.flatten().real)
        regions += [region._replace(weight=region.weight / len(features.coordinates)) for region in lines]
    regions = [region for region in regions if 0 < region.high - region.low < math.inf]
    return _decades(predictors, y, cautious=True) + regions, _decades(predictors, y, cautious=False) + regions


def _decades(predictors: list[np.ndarray], y: np.ndarray, cautious: bool) -> list[Region]:
    y_range = np.log10([np.ptp(y) or np.abs(y).max() or 1, np.abs(y).max() or 1])
    intervals = []
    for x_range in [_magnitudes(x) for x in predictors] or [np.zeros(2)]:
        for (p, q), weight in (_UNITS if cautious else _UNITS | _RARE_UNITS).items():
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


def _frequencies(x: Tensor, y: Tensor) -> list[Region]:
    """The spectral lines of y less its trend, which a blind draw would miss: as frequencies and as periods."""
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
