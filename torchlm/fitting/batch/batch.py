"""A batch of fits as the user gave it, and its chunks as the iteration reads them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.core.bounds import Bounds
from torchlm.fitting.arrays import as_predictors, leaves
from torchlm.fitting.batch.fields import Array, Field, Members, Place, Shapes, as_array
from torchlm.fitting.batch.parameters import Parameters

_SCAN = 1 << 18  # numbers at a time

Guess = Callable[[Any, Tensor], dict[str, Tensor]]


@dataclass(frozen=True)
class Batch:
    """Its chunks are dicts of tensors, whose last axis is the fits, or 1 where they share a tensor:

    "y" (M, B), with NaN at every missing point, and the imaginary parts after the real ones; "count", the number of
    points present; "weight", 1/σ; "low", "high", "stiffness" and "centre" (n, B); and the model's inputs, by name.
    """

    shapes: Shapes
    place: Place
    y: Field
    x: Any
    """The predictors, as the model takes them, with fields for arrays."""
    sigma: Field | None
    weights: Field | str | None
    parameters: Parameters
    guess: Guess | None
    counts: bool
    """Whether y holds Poisson counts."""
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
    def inputs(self) -> list[Field]:
        """What the model takes besides the free parameters."""
        return [*self.predictors, *self.parameters.fixed.values()]

    @cached_property
    def own(self) -> set[str]:
        """The keys of a chunk that differ from fit to fit."""
        given = self.parameters
        spread = self.sigma or (self.y if isinstance(self.weights, str) else self.weights)
        sources = {"low": given.low, "high": given.high, "centre": given.centre, "stiffness": given.deviation}
        sources |= {field.name: [field] for field in self.inputs} | {"weight": [spread] if spread else []}
        return {"y", "count"} | {key for key, fields in sources.items() if not all(field.shared for field in fields)}

    def check(self) -> None:
        """What can be refused before any chunk is read."""
        given = self.parameters
        priors = sum(not field.shared or bool(field.array < math.inf) for field in given.deviation)
        if self.rows + priors < len(given.free):
            raise ValueError(
                f"each fit has {self.rows} point{'s' * (self.rows > 1)} but {len(given.free)} free parameters; "
                "the points are the last axis of y, so transpose it if they are not, or fix some parameters"
            )
        if self.counts and self.y.is_complex:
            raise TypeError('loss="poisson" needs counts, but y is complex')
        for field in (*given.starts.values(), *given.fixed.values()):
            if field.shared and not math.isfinite(field.array.item()):
                raise ValueError(f"{field.name} must be finite, not {field.array.item()}")

    def arguments(self, inputs: Any, parameters: Sequence[Tensor]) -> tuple[Any, list[Tensor]]:
        """The model's x and all its parameters, from a chunk's tensors and the free parameters."""
        fixed, free = self.parameters.fixed, iter(parameters)
        values = [inputs[fixed[name].name] if name in fixed else next(free) for name in self.parameters.names]
        return self.predictors_from(inputs), values

    def predictors_from(self, inputs: Any) -> Any:
        return _nest(self.x, lambda field: inputs[field.name])

    def chunks(self, numbers: int = _SCAN) -> Iterator[slice]:
        step = max(1, numbers // self.rows)
        return (slice(first, min(first + step, self.size)) for first in range(0, self.size, step))

    def read(self, members: Members) -> dict[str, Tensor]:
        """A chunk, checked. It keeps the autograd graph of the arguments."""
        data = {field.name: field.take(members, self.place) for field in self.inputs}
        y = self.y.take(members, self.place)
        if self.counts:
            self._require(~(y < 0), members, "y", 'must not be negative: loss="poisson" takes counts')
        missing = self._gaps(self.y, y, members)
        for field in self.predictors:
            missing += self._gaps(field, data[field.name], members)
        weight = self._weight(members, y, missing)
        if y.is_complex():
            y, missing = torch.cat([y.real, y.imag]), [_twice(each) for each in missing]
            weight = None if weight is None else _twice(weight)
        for each in missing:
            y = y.masked_fill(each, math.nan)
        count = (y == y).sum(0, dtype=y.dtype) if missing else y.new_full(y.shape[1:], len(y))
        return data | {"y": y, "count": count} | ({} if weight is None else {"weight": weight}) | self.limits(members)

    def limits(self, members: Members) -> dict[str, Tensor]:
        """The bounds and priors of a chunk."""
        given, data = self.parameters, {}
        if given.low:
            low, high = data["low"], data["high"] = self._stack(given.low, members), self._stack(given.high, members)
            self._require_each(low < high, members, "bounds", "must have low < high; fixed= holds a parameter still")
        if given.centre:
            centre, deviation = self._stack(given.centre, members), self._stack(given.deviation, members)
            self._require_each(centre.isfinite() & (deviation > 0), members, "prior", "needs a finite mean and sd > 0")
            data |= {"centre": centre, "stiffness": deviation**-2}
        return data

    def start(self, members: Members, data: dict[str, Tensor]) -> Tensor:
        """The free parameters (n, B) that a chunk starts from. The model guesses those that `p0` leaves out."""
        given = {name: field.take(members, self.place) for name, field in self.parameters.starts.items()}
        guessed = {name: data["y"].new_full((1,), value) for name, value in self.parameters.defaults.items()}
        if self.parameters.unknown:
            guessed = self._guessed(data) | guessed
        x = torch.stack([(guessed | given)[name].expand(data["y"].shape[-1]) for name in self.parameters.free])
        if "low" not in data:
            return x
        inside = Bounds(data["low"], data["high"]).project(x)
        stated = [
            (inside[j] == x[j]) | x[j].isnan() | (name not in given) for j, name in enumerate(self.parameters.free)
        ]
        self._require_each(torch.stack(stated), members, "p0", "is outside its bounds; start within them")
        return inside

    def _guessed(self, data: dict[str, Tensor]) -> dict[str, Tensor]:
        assert self.guess is not None
        parts, step = [], max(1, _SCAN // self.rows)
        for first in range(0, data["y"].shape[-1], step):
            some = slice(first, first + step)

            def points_last(field: Field, some: slice = some) -> Tensor:
                tensor = data[field.name]
                tensor = tensor if field.item else tensor[None]
                return tensor[..., 0] if field.shared else tensor[..., some].movedim(-1, -2)

            parts.append(self.guess(_nest(self.x, points_last), data["y"][:, some].T))
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def _weight(self, members: Members, y: Tensor, missing: list[Tensor]) -> Tensor | None:
        """1/σ. Points that have none join the missing, and get a weight that is safe to differentiate."""
        if isinstance(self.weights, str):
            return y.masked_fill(y.isnan(), 1).abs().reciprocal()
        field = self.sigma or self.weights
        if field is None:
            return None
        values = field.take(members, self.place)
        if gaps := self._gaps(field, values, members):
            missing += gaps
            values = values.masked_fill(gaps[0], 1)
        if self.sigma:
            self._require(values > 0, members, "sigma", "must be above 0; NaN marks a point to leave out")
            return values.reciprocal()
        self._require(values >= 0, members, "weights", "must not be negative; 0 leaves a point out")
        if (zero := values == 0).any():
            missing.append(zero)
        return values.masked_fill(zero, 1).sqrt()

    def _gaps(self, field: Field, values: Tensor, members: Members) -> list[Tensor]:
        """The points at which a field is NaN, if there are any."""
        if field.item[-1:] not in ((), (self.shapes.points,)) or not values.detach().sum().isnan():
            return []
        gaps = values.isnan()
        gaps = gaps.flatten(0, -3).any(0) if gaps.ndim > 2 else gaps
        if not self.omit:
            self._require(~gaps, members, field.name, 'is NaN; nan_policy="omit" leaves such points out')
        return [gaps]

    def _stack(self, fields: Sequence[Field], members: Members) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*(field.take(members, self.place) for field in fields)))

    def _require_each(self, holds: Tensor, members: Members, argument: str, complaint: str) -> None:
        if not holds.all():
            for name, row in zip(self.parameters.free, holds, strict=True):
                self._require(row, members, f"{argument}[{name!r}]", complaint)

    def _require(self, holds: Tensor, members: Members, name: str, complaint: str) -> None:
        if holds.all():
            return
        place, *point = (~holds).movedim(-1, 0).nonzero()[0].tolist()
        where = [f"point {point[0]}"] if point else []
        if self.shapes.batch and holds.shape[-1] > 1:
            position = members.start + place if isinstance(members, slice) else int(members[place])
            index = [int(each) for each in np.unravel_index(position, self.shapes.batch)]
            where.append(f"fit {index[0] if len(index) == 1 else tuple(index)}")
        raise ValueError(f"{name}{' at ' * bool(where)}{' of '.join(where)} {complaint}")


def _nest(tree: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(tree, dict):
        return {key: change(leaf) for key, leaf in tree.items()}
    return tuple(map(change, tree)) if isinstance(tree, tuple) else change(tree)


def _twice(values: Tensor) -> Tensor:
    """For the real and the imaginary part of each point."""
    return values.repeat(2, 1) if values.ndim == 2 else values
