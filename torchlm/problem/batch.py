"""A batch of fits as the user gave it, and its chunks as the iteration reads them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.problem.arrays import as_predictors, leaves
from torchlm.problem.bounds import Bounds
from torchlm.problem.curve import Curve
from torchlm.problem.data import Data
from torchlm.problem.fields import Array, Field, Members, Placement, Shapes, as_array
from torchlm.problem.losses import Loss
from torchlm.problem.noise import Noise, read_noise
from torchlm.problem.prior import Prior
from torchlm.problem.space import Parameter, Space

_SCAN = 1 << 18  # numbers at a time

Guess = Callable[[Any, Tensor], dict[str, Tensor]]
Chunk = Mapping[str, Tensor]
"""Some fits, on the last axis of each tensor, which has length 1 where they share it.

"y" (M, B), with NaN at every missing point, and the imaginary parts after the real ones; "count", the number of points
present; "scale", 1/σ; "low", "high", "precision" and "mean" (n, B); and the model's inputs, by name.
"""


def bounds_of(chunk: Chunk) -> Bounds | None:
    return Bounds(chunk["low"], chunk["high"]) if "low" in chunk else None


def prior_of(chunk: Chunk) -> Prior | None:
    return Prior(chunk["precision"], chunk["mean"]) if "mean" in chunk else None


@dataclass(frozen=True)
class Batch:
    function: Callable[..., Any]
    shapes: Shapes
    place: Placement
    prefers_numpy: bool
    y: Field
    x: Any
    """The predictors, as the model takes them, with fields for arrays."""
    noise_kind: type[Noise]
    sigma: Field | None
    weights: Field | None
    parameters: Sequence[Parameter]
    """With fields for values."""
    loss: Loss | None
    guess: Guess | None
    omit: bool
    """Whether NaN marks a missing point, and not a mistake."""

    @staticmethod
    def predictors_of(shapes: Shapes, x: Any) -> Any:
        arrays: dict[str, Array] = {}

        def note(value: Any, name: str) -> Any:
            arrays[name] = as_array(value, name)
            return name

        names = as_predictors(x, note)
        fields = {field.name: field for field in shapes.predictors(arrays)}
        return _nest(names, fields.__getitem__)

    @property
    def size(self) -> int:
        return math.prod(self.shapes.batch)

    @property
    def rows(self) -> int:
        """The residuals of a fit."""
        return self.shapes.points * (2 if self.y.is_complex else 1)

    @cached_property
    def predictors(self) -> list[Field]:
        return list(leaves(self.x))

    @cached_property
    def free(self) -> list[Parameter]:
        return [each for each in self.parameters if each.fixed is None]

    @cached_property
    def fixed(self) -> dict[str, Field]:
        return {each.name: each.fixed for each in self.parameters if each.fixed is not None}

    @property
    def unknown(self) -> list[str]:
        """The parameters that have no start."""
        return [each.name for each in self.free if each.start is None and each.default is None]

    @cached_property
    def inputs(self) -> list[Field]:
        """What the model takes besides the free parameters."""
        return [*self.predictors, *self.fixed.values()]

    @cached_property
    def own(self) -> set[str]:
        """The keys of a chunk that differ from fit to fit."""
        limits = [side for each in self.free for side in (each.low, each.high)]
        sources = {"low": limits, "high": limits, "scale": [self.sigma or self.weights or self.y]}
        sources |= {"mean": [each.mean for each in self.free], "precision": [each.deviation for each in self.free]}
        sources |= {field.name: [field] for field in self.inputs}
        return {"y", "count"} | {key for key, fields in sources.items() if any(f and not f.shared for f in fields)}

    def check(self) -> None:
        """What can be refused before any chunk is read."""
        if self.rows + sum(each.deviation is not None for each in self.free) < len(self.free):
            raise ValueError(
                f"each fit has {self.rows} point{'s' * (self.rows > 1)} but {len(self.free)} free parameters; "
                "the points are the last axis of y, so transpose it if they are not, or fix some parameters"
            )
        for parameter in self.parameters:
            parameter.converted(lambda field, _: field.array if field.shared else None).check_finite()

    def predictors_from(self, inputs: Chunk) -> Any:
        return _nest(self.x, lambda field: inputs[field.name])

    def chunks(self, numbers: int = _SCAN) -> Iterator[slice]:
        step = max(1, numbers // self.rows)
        return (slice(first, min(first + step, self.size)) for first in range(0, self.size, step))

    def space(self, members: Members) -> Space:
        given = [
            each.converted(lambda field, _: field.take(members, self.place)).detached() for each in self.parameters
        ]
        for parameter in given:
            parameter.check(partial(self._refuse, members))
        return Space.of(given, torch.zeros(1, dtype=self.place.dtype, device=self.place.device))

    def read(self, members: Members) -> tuple[Space, dict[str, Tensor]]:
        """A chunk, checked. It keeps the autograd graph of the arguments."""
        space, chunk = self.space(members), {field.name: field.take(members, self.place) for field in self.predictors}
        noise = self._noise(members, chunk)
        if noise.y.is_complex():
            noise = replace(noise.map(_twice), y=torch.cat([noise.y.real, noise.y.imag]))
        y, present = noise.y, noise.present
        count = y.new_full(y.shape[1:], len(y)) if present is None else present.sum(0, dtype=y.dtype)
        chunk |= {"y": noise.masked(y, math.nan), "count": count} | (
            {} if noise.scale is None else {"scale": noise.scale}
        )
        chunk |= {self.fixed[name].name: value for name, value in space.fixed.items()}
        for limits in (space.bounds, space.prior):
            chunk |= {} if limits is None else limits._asdict()
        return space, chunk

    def start(self, space: Space, chunk: Chunk) -> Tensor:
        """The free parameters (n, B) that a chunk starts from. The model guesses those that `p0` leaves out."""
        if unknown := self.unknown:
            guessed, given = self._guessed(chunk), torch.full_like(chunk["count"], math.nan)
            space = space.starting_from(
                torch.stack([guessed[name] if name in unknown else given for name in space.free])
            )
        return space.start.expand(-1, len(chunk["count"]))

    def curve(self, position: int, start: Tensor | None = None) -> Curve:
        """One fit of the batch on its own, by default from the start that the caller gave."""
        members = slice(position, position + 1)
        space, chunk = self.read(members)
        noise = self._noise(members, chunk).map(lambda array: array[..., 0].expand(self.shapes.points))
        inputs = {name: tensor[..., 0] for name, tensor in self.with_safe_predictors(chunk, everywhere=False).items()}
        fixed = {name: value[0] for name, value in space.fixed.items()}
        start = space.start[:, 0] if start is None else start
        space = Space(space.shapes, fixed, start, bounds_of(inputs), prior_of(inputs))
        data = Data(self.predictors_from(inputs), noise)
        try:
            return Curve.of(self.function, data, space, self.loss, self.prefers_numpy, "auto")
        except (RuntimeError, ValueError, IndexError, TypeError) as error:
            if all(field.item in ((), (self.shapes.points,)) for field in self.predictors) and not self.may_be_rows:
                raise
            raise ValueError(f"the model does not suit one fit: {error}. {self.readings()}") from error

    @property
    def may_be_rows(self) -> bool:
        """Whether x, read as a row for each fit, might have been meant as a row for each predictor."""
        return isinstance(self.x, Field) and not self.x.shared and len(self.shapes.batch) == 1

    def readings(self) -> str:
        seen = [f"{f.name} of shape {f.item}, {'shared' if f.shared else 'its own'}" for f in self.predictors]
        rows = ". The rows of x could mean either fits or predictors: several predictors go in a tuple, as tuple(x)"
        return f"It was given {'; '.join(seen)}, {self.shapes.advice()}{rows * self.may_be_rows}"

    def with_safe_predictors(self, chunk: Chunk, everywhere: bool) -> Chunk:
        """Those of a present point stand in for each NaN, or if `everywhere`, for all those of a missing point."""
        missing = chunk["y"][: self.shapes.points].isnan()
        if not missing.any():
            return chunk
        first, safe = missing.to(torch.uint8).argmin(0), dict(chunk)
        for field in self.predictors:
            if field.item[-1:] == (self.shapes.points,):
                values = chunk[field.name]
                spread = values.expand(*field.item, missing.shape[-1])
                stand_in = spread.gather(-2, first.expand(*field.item[:-1], 1, -1))
                safe[field.name] = torch.where(missing if everywhere else values.isnan(), stand_in, spread)
        return safe

    def _guessed(self, chunk: Chunk) -> dict[str, Tensor]:
        assert self.guess is not None
        parts, step = [], max(1, _SCAN // self.rows)
        for first in range(0, chunk["y"].shape[-1], step):
            some = slice(first, first + step)

            def points_last(field: Field, some: slice = some) -> Tensor:
                tensor = chunk[field.name]
                tensor = tensor if field.item else tensor[None]
                return tensor[..., 0] if field.shared else tensor[..., some].movedim(-1, -2)

            parts.append(self.guess(_nest(self.x, points_last), chunk["y"][:, some].T))
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def _noise(self, members: Members, predictors: Chunk) -> Noise:
        fields = [self.y, self.sigma, self.weights]
        y, sigma, weights = arrays = [None if field is None else field.take(members, self.place) for field in fields]
        assert y is not None
        gaps, refuse = [], partial(self._refuse, members)
        for field, values in [*zip(fields, arrays, strict=True), *((f, predictors[f.name]) for f in self.predictors)]:
            if values is not None and field and field.item[-1:] in ((), y.shape[:1]) and values.detach().sum().isnan():
                gaps.append(values.isnan().flatten(0, -3).any(0) if values.ndim > 2 else values.isnan())
                refuse(gaps[-1] & (not self.omit), f"{field.name} is NaN", 'nan_policy="omit" leaves such points out')
        return read_noise(self.noise_kind, y, sigma, weights, gaps, refuse)

    def _refuse(self, members: Members, bad: Tensor, complaint: str, cure: str) -> None:
        if not bad.any():
            return
        place, *point = bad.movedim(-1, 0).nonzero()[0].tolist()
        where = [f"point {point[0]}"] if point else []
        if self.shapes.batch and bad.shape[-1] > 1:
            position = members.start + place if isinstance(members, slice) else int(members[place])
            index = [int(each) for each in np.unravel_index(position, self.shapes.batch)]
            where.append(f"fit {index[0] if len(index) == 1 else tuple(index)}")
        raise ValueError(f"{complaint}{' at ' * bool(where)}{' of '.join(where)}; {cure}")


def _nest(tree: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(tree, dict):
        return {key: change(leaf) for key, leaf in tree.items()}
    return tuple(map(change, tree)) if isinstance(tree, tuple) else change(tree)


def _twice(values: Tensor) -> Tensor:
    """For the real and the imaginary part of each point."""
    return values.repeat(2, 1) if values.ndim == 2 else values
