"""Where to start: quasi-random draws from a distribution for each parameter, which learns the parameter's scale.

A parameter is *lively* in a region if moving it across the region changes the form of the curve. Far below its scale it
does nothing, and far above it does nothing more, so a scan for liveliness finds the scale whatever the units are.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.quasirandom import SobolEngine

from torchlm.basics.tolerances import half_digits
from torchlm.problem.bounds import Bounds
from torchlm.starts.landscape import Landscape
from torchlm.starts.scales import Region

_NUDGE = 1e-6  # of a region
_LEARNT, _PRIOR = np.array([0.3, 0.45]), 0.3
"""The weights of a parameter's two scans, and of what the data suggest."""


class _Axis:
    """The distribution of one parameter: a mixture of regions, cut to its bounds."""

    def __init__(self, shared: Sequence[Region], low: float, high: float, given: float) -> None:
        total = sum(region.weight for region in shared)
        own = [region._replace(weight=region.weight * total) for region in _own_regions(low, high, given)]
        lows, highs, weights, logarithmic = np.array([*shared, *own], dtype=float).T
        self.low, self.high, self.logarithmic = lows.clip(low, high), highs.clip(low, high), logarithmic > 0
        self.open = self.low < self.high
        self.prior = _normalized(weights * ((self.high - self.low) / (highs - lows)) ** 0.5)
        self.weights, self.lively = self.prior, np.zeros((2, len(self.prior)))
        """Where it is lively with the other parameters at 0, and with them at good values."""

    def values(self, region: np.ndarray, along: np.ndarray) -> np.ndarray:
        low, high = self.low[region], self.high[region]
        logarithmic = self.logarithmic[region] & self.open[region]
        ratio = np.divide(high, low, out=np.ones_like(low), where=logarithmic)
        return np.where(logarithmic, low * ratio**along, low + (high - low) * along).clip(low, high)

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        (regions,) = self.weights.nonzero()
        weights = self.weights[regions]
        edges = weights.cumsum()
        place = np.searchsorted(edges, shares).clip(max=len(regions) - 1)
        return self.values(regions[place], (1 - (edges[place] - shares) / weights[place]).clip(0, 1))


def _own_regions(low: float, high: float, given: float) -> list[Region]:
    """What the caller's bounds and start suggest, with weights relative to all that the data suggest."""
    regions = [Region(low, high, 1.0)] if high - low < math.inf else []
    if low * high > 0 and high - low < math.inf:
        regions.append(Region(low, high, 0.5, logarithmic=True))
    regions += [Region(edge - abs(edge), edge + abs(edge), 0.1) for edge in (low, high) if 0 < abs(edge) < 1e300]
    if 0 < abs(given) < 1e300:
        for factor, weight in ((1.1, 0.2), (3, 0.6), (30, 0.4)):
            ends = sorted((given / factor, given * factor))
            regions.append(Region(ends[0], ends[1], weight, logarithmic=True))
    return regions


def _normalized(weights: np.ndarray) -> np.ndarray:
    return weights / (weights.sum() or 1)


class Proposals:
    """Every draw comes from `random` or from an engine that it seeds, and none from a global generator."""

    def __init__(self, regions: Sequence[Region], bounds: Bounds, given: Tensor, random: np.random.Generator) -> None:
        """`given` is the caller's start, with NaN where there is none."""
        self.bounds, self.given, self.random = bounds, given, random
        self.scanned = False
        ends = zip(bounds.low.tolist(), bounds.high.tolist(), given.tolist(), strict=True)
        self.axes = [_Axis(regions, *each) for each in ends]
        with torch.device("cpu"):
            self.engine = SobolEngine(len(given), scramble=True, seed=int(random.integers(2**62)))

    def fresh(self, count: int) -> Tensor:
        """(count, k). Of a partial start, some draws keep the part that is given."""
        with torch.device("cpu"):
            shares = self.engine.draw(count, dtype=torch.float64).numpy()
        drawn = self.given.new_tensor(np.stack([axis.quantiles(shares[:, j]) for j, axis in enumerate(self.axes)], 1))
        if self.given.isnan().any():
            drawn[: count // 4] = torch.where(self.given.isnan(), drawn[: count // 4], self.given)
        return self.bounds.project(drawn)

    def varied(self, parents: Tensor, groups: int, size: int) -> Tensor:
        """(groups, size, k). A group shares a parent, best first, and redraws the same few parameters.

        That moves a term which is wasted on noise to a feature that was missed, while the others stay in place.
        """
        random, count = self.random, len(self.axes)
        odds = _normalized(1 / np.arange(1, len(parents) + 1))
        kept = parents[random.choice(len(parents), groups, p=odds).tolist()][:, None]
        chosen = random.random((groups, count)).argsort(1) <= random.integers(3, size=(groups, 1))
        redrawn = self.fresh(groups * size).unflatten(0, (groups, size))
        return torch.where(torch.as_tensor(chosen, device=kept.device)[:, None], redrawn, kept)

    def learn(self, landscape: Landscape, anchors: Tensor, points: int) -> None:
        """Scan each parameter over its regions, with the others held at each anchor. The data have so many points.

        Anchors share the faults of the best fits so far, so the first scan also has the others out of the way, at 0.
        """
        at_origin, self.scanned = int(not self.scanned), True
        anchors = torch.cat([self.bounds.project(torch.zeros_like(anchors[:at_origin])), anchors])
        for j, axis in enumerate(self.axes):
            (regions,) = axis.open.nonzero()
            along = self.random.uniform(0, 1 - _NUDGE, (len(anchors), len(regions)))
            nudge = max(_NUDGE, half_digits(landscape.predict.eps))
            values = np.stack([axis.values(regions, along), axis.values(regions, along + nudge)], -1)
            pairs = anchors[:, None, None].repeat(1, len(regions), 2, 1)
            pairs[..., j] = anchors.new_tensor(values)
            change = landscape.in_chunks(lambda part: _change_of_form(landscape, part), pairs.flatten(0, 1))
            speed = change.reshape(along.shape).cpu().numpy() / nudge
            # A fast change needs dense draws, until it is faster than the points can resolve.
            worth = np.where(speed < 8 * points, np.minimum(speed, np.sqrt(speed)).clip(max=8), 0)
            worth *= (axis.prior[regions] / axis.prior.max()) ** 0.25
            worth /= worth.sum(1, keepdims=True).clip(min=0.1)
            axis.lively[:, regions] += worth[:at_origin].sum(0), worth[at_origin:].sum(0)
            learnt = _LEARNT @ (axis.lively / axis.lively.sum(1, keepdims=True).clip(min=0.3))
            axis.weights = _normalized(learnt + _PRIOR * axis.prior)


def _change_of_form(landscape: Landscape, pairs: Tensor) -> Tensor:
    """(b, 2, k) → (b,). The size of a linear column is no part of the form, nor is a term too small to show."""
    terms = landscape.terms(pairs.flatten(0, 1))
    sizes = terms.abs().amax(2, keepdim=True)
    sizes[:, 0] += landscape.target.abs().amax()
    first, second = (terms / sizes).nan_to_num(0, 0, 0).unflatten(0, (-1, 2)).unbind(1)
    return (vector_norm(second - first, dim=2) / vector_norm(first, dim=2).clamp(min=1)).amax(1)
