"""Which rows of the Jacobian each observation owns.

A tall site has one slice for each of G observations. Sites of the same height form a family, and a row may depend on
one observation of one family. Either way of finding it may be wrong, so the Jacobian is always checked.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlm.jacobians import check
from torchlm.jacobians.sparse.sites import FEW, Tangents

Owners = tuple[np.ndarray, np.ndarray]
"""For each row, the height of its family, or 0 if it has none; and its observation."""


def observation_axis(shape: Sequence[int], height: int | None) -> int | None:
    """None for a site that is not tall. `height` is that of the table which the site feeds, if it feeds one."""
    if height is not None and height > 1 and height in shape:
        return list(shape).index(height)
    return int(np.argmax(shape)) if max(shape, default=0) > FEW else None


def from_shapes(shapes: Sequence[Sequence[int]], heights: Sequence[int]) -> Owners:
    """What the shapes of the residuals suggest: an axis of a family's height, or that axis flattened with others."""
    families, observations = [], []
    for shape in shapes:
        count = math.prod(shape)
        axis = next((axis for axis, length in enumerate(shape) if length in heights), None)
        if axis is None:
            height = max((height for height in heights if count and count % height == 0), default=0)
            observations.append(np.arange(count) * height // max(1, count))
        else:
            height = shape[axis]
            observations.append(np.arange(count) // max(1, math.prod(shape[axis + 1 :])) % height)
        families.append(np.full(count, height))
    return np.concatenate(families), np.concatenate(observations)


def from_products(tangents: Tangents, sites: dict[int, Tensor], axes: dict[int, int]) -> Owners:
    """A change of each observation, times its number, changes its rows by that factor. Digits keep the ratio exact."""
    like = tangents.seed.detach().reshape(-1)
    families, observations = np.zeros(len(like), np.int64), np.zeros(len(like), np.int64)
    base = 2**20 if all(each.dtype == torch.float64 for each in (like, *sites.values())) else 16
    for height in sorted({sites[i].shape[axis] for i, axis in axes.items()}):
        members = {i: axis for i, axis in axes.items() if sites[i].shape[axis] == height}
        changes = {i: check.probe(sites[i].numel(), like.dtype, like.device, i).view(sites[i].shape) for i in members}
        plain, numbers, unit = tangents.push(changes), torch.zeros_like(like, dtype=torch.int64), 1
        while unit < height:
            digits = torch.arange(height, device=like.device) // unit % base
            scaled = {i: changes[i] * digits.view(-1, *[1] * (sites[i].ndim - 1 - axis)) for i, axis in members.items()}
            numbers += unit * (tangents.push(scaled) / plain).nan_to_num(0, 0, 0).round().clamp(0, base - 1).long()
            unit *= base
        felt = (plain.nan_to_num(0) != 0).cpu().numpy()
        families[felt], observations[felt] = height, numbers.clamp(max=height - 1).cpu().numpy()[felt]
    return families, observations
