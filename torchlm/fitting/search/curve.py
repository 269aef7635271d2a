"""The problem as the search sees it, and smaller problems that stand in for a large one."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.core.bounds import Bounds
from torchlm.core.losses import LOSSES, Loss
from torchlm.core.problem import Penalty
from torchlm.fitting.arrays import leaves, map_arrays

SAMPLE = 600
"""About as many points as a subsample has."""
_BLOCKS = 48  # of the running median


@dataclass(frozen=True, eq=False)
class Curve:
    model: Callable[..., Tensor]
    """model(x, *parameters), from tensors to a tensor."""
    x: Any
    y: Tensor
    weights: Tensor | None = None
    """What multiplies prediction − y."""
    whitener: Tensor | None = None
    """A matrix that does so."""
    loss: str | Loss = "linear"
    f_scale: float = 1.0
    penalty: Penalty | None = None
    bounds: Bounds | None = None
    importance: Tensor | None = None
    """In a subsample, the root of the number of points that each stands for."""

    @property
    def robust_loss(self) -> Loss | None:
        return LOSSES.get(self.loss) if isinstance(self.loss, str) else self.loss

    def flatten(self, values: Tensor) -> Tensor:
        """(…, *y.shape) → real (…, m). Real and imaginary parts alternate."""
        values = values.flatten(values.ndim - self.y.ndim)
        return torch.view_as_real(values.resolve_conj()).flatten(-2) if values.is_complex() else values

    def whiten(self, values: Tensor) -> Tensor:
        """Flattened, in units of the noise. Counts are left as they are."""
        if self.weights is not None and self.loss != "poisson":
            values = values * self.weights
        if self.whitener is not None:
            flat = values.flatten(values.ndim - self.y.ndim)
            values = (flat @ self.whitener.mT.to(values.dtype)).reshape(values.shape)
        return self.flatten(values)

    def per_residual(self, values: Tensor) -> Tensor:
        """A real number for each point, as one for each residual."""
        return values.expand_as(self.y).flatten().repeat_interleave(2 if self.y.is_complex() else 1)

    @cached_property
    def predictors(self) -> list[Tensor]:
        """Each real predictor as a vector: the rows or columns of a table count separately."""
        vectors = []
        for leaf in leaves(self.x):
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
    def orders(self) -> list[Tensor]:
        """The points in the order of each coordinate."""
        return [x.argsort(stable=True) for x in self.coordinates]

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
        order = self.orders[0] if self.orders else torch.arange(len(values), device=values.device)
        blocks = values[order].split(max(math.ceil(len(values) / _BLOCKS), 15))
        distances = torch.cat([(block - block.median()).abs() for block in blocks])
        distances = torch.empty_like(values).index_copy(0, order, distances)
        return distances if self.weights is None else distances * self.weights.expand_as(self.y).flatten().abs()

    def subsamples(self, random: np.random.Generator) -> Iterator[tuple["Curve", Callable[[Tensor], Tensor]]]:
        """Ways to cut the data down, each with the function that cuts a prediction likewise.

        Whether the model respects a cut is for the caller to check. Half of the draw favours the points that stand out,
        or a narrow peak would be missed; `importance` takes that bias out of the cost.
        """
        if self.y.numel() <= 2 * SAMPLE or self.whitener is not None:
            return
        energy = self.prominence.square()
        energy = (energy / energy.sum()).nan_to_num(1 / len(energy)).reshape(self.y.shape)
        yield self._cut(energy, random, None)
        if self.y.ndim > 1:
            yield self._cut(energy, random, int(np.argmax(self.y.shape)))

    def _cut(
        self, energy: Tensor, random: np.random.Generator, axis: int | None
    ) -> tuple["Curve", Callable[[Tensor], Tensor]]:
        """Keep some of the points, or else some of the slices along one axis."""
        shape = self.y.shape
        share = energy.flatten() if axis is None else energy.movedim(axis, 0).flatten(1).sum(1)
        length = len(share)
        wanted = max(SAMPLE * length / self.y.numel(), SAMPLE / 4)
        chance = (wanted / 2 * (share + 1 / length)).clamp(max=1)
        kept = (chance.new_tensor(random.random(length)) < chance).nonzero()[:, 0]

        def cut(array: Tensor) -> Tensor:
            if axis is not None:
                return array.index_select(array.shape.index(length), kept) if length in array.shape else array
            if array.shape[: len(shape)] == shape:
                return array.flatten(0, len(shape) - 1)[kept]
            tail = array.shape[-len(shape) :]
            if array.ndim and all(size in (1, full) for size, full in zip(tail[::-1], shape[::-1], strict=False)):
                return array.expand(*array.shape[: -len(shape)], *shape).flatten(-len(shape))[..., kept]
            return array

        importance = chance[kept].rsqrt().reshape(-1, *[1] * (0 if axis is None else len(shape) - axis - 1))
        weights = None if self.weights is None else cut(self.weights.expand(shape))
        return replace(self, x=map_arrays(cut, self.x), y=cut(self.y), weights=weights, importance=importance), cut
