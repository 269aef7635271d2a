"""What the search reads from the data alone, and the smaller problem that stands in for a large one."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.trees import leaves
from torchlm.problem.curve import Curve
from torchlm.problem.data import Data

SUBSAMPLE = 600
"""About as many points as a subsample has."""
_BLOCKS = 48  # of the running median


def flatten(values: Tensor, y: Tensor) -> Tensor:
    """(…, *y.shape) → real (…, m). Real and imaginary parts alternate."""
    values = values.flatten(values.ndim - y.ndim)
    return torch.view_as_real(values.resolve_conj()).flatten(-2) if values.is_complex() else values


@dataclass(frozen=True, eq=False)
class Features:
    data: Data

    @property
    def y(self) -> Tensor:
        return self.data.y

    @cached_property
    def predictors(self) -> list[Tensor]:
        """Each real predictor as a vector: the rows or columns of a table count separately."""
        vectors = []
        for leaf in leaves(self.data.x):
            if isinstance(leaf, Tensor) and leaf.numel() > 1:
                leaf = (leaf.abs() if leaf.is_complex() else leaf).to(self.y.real.dtype)
                if leaf.ndim <= self.y.ndim or leaf.numel() == self.y.numel():
                    vectors.append(leaf.flatten())
                else:
                    first = leaf.shape[1:] == self.y.shape or leaf.shape[0] < leaf.shape[-1]
                    vectors += [part.flatten() for part in leaf.unbind(0 if first else -1)]
        return vectors

    @cached_property
    def coordinates(self) -> list[Tensor]:
        """The predictors that vary and have a value for each point."""
        whole = [x for x in self.predictors if len(x) == self.y.numel()]
        return [x for x in whole if x.isfinite().all() and x.min() < x.max()]

    @cached_property
    def spacing(self) -> float | None:
        """The step of the grid on which x lies, if it lies on one. It may have gaps."""
        if len(self.coordinates) != 1 or len(gaps := self.coordinates[0].unique().diff()) < 2:
            return None
        steps = gaps / gaps.min()
        return (gaps.sum() / steps.round().sum()).item() if (steps - steps.round()).abs().max() < 1e-3 else None

    @cached_property
    def prominence(self) -> Tensor:
        """How far each point stands from its neighbours."""
        values = self.y.flatten().abs() if self.y.is_complex() else self.y.flatten()
        order = (
            self.coordinates[0].argsort(stable=True)
            if self.coordinates
            else torch.arange(len(values), device=values.device)
        )
        blocks = values[order].split(max(math.ceil(len(values) / _BLOCKS), 15))
        distances = torch.cat([(block - block.median()).abs() for block in blocks])
        distances = torch.empty_like(values).index_copy(0, order, distances)
        noise = self.data.noise
        return noise.masked(distances.view_as(self.y) / noise.sigma).flatten()

    def subsample(self, curve: Curve, random: np.random.Generator) -> tuple[Curve, Tensor] | None:
        """Some of the points, each with the root of the number that it stands for.

        Half of the draw favours the points that stand out, or a narrow peak would be missed.
        """
        if self.y.numel() <= 2 * SUBSAMPLE or not self.data.noise.independent or not curve.separable:
            return None
        energy = self.prominence.square()
        chance = (SUBSAMPLE / 2 * ((energy / energy.sum()).nan_to_num(1 / len(energy)) + 1 / len(energy))).clamp(max=1)
        kept = chance.new_tensor(random.random(len(chance))) < chance
        return curve.take(kept.view(self.y.shape)), chance[kept].rsqrt()
