"""A batch of fits as the user gave it, and its chunks as the iteration reads them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import islice
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import Kind, Refuse, as_predictors
from torchlm.basics.trees import leaves, map_arrays
from torchlm.problem.bounds import Bounds
from torchlm.problem.constraints import Rule, formula_of
from torchlm.problem.curve import Curve
from torchlm.problem.data import Data
from torchlm.problem.entries import Shape, folded, formula_of_entries
from torchlm.problem.fields import Array, Field, Members, Placement, Shapes, as_array
from torchlm.problem.losses import Loss
from torchlm.problem.noise import Noise, SplitNoise, read_noise
from torchlm.problem.prior import Prior
from torchlm.problem.space import Parameter, Space
from torchlm.problem.ties import Ties

_SCAN, _FIRST = 1 << 18, 1 << 12  # numbers at a time, and in the first look

StandIn = Literal["kernel", "translation", "broadcasting", "vmap", "autograd"]
"""What may be called, or differentiated, in place of the user's function on one fit."""
Guess = Callable[[Any, Tensor], dict[str, Tensor]]
Chunk = Mapping[str, Tensor]
"""Some fits, on the last axis of each tensor, which has length 1 where they share it.

"y" (M, B), with NaN at every missing point, and the imaginary parts after the real ones; "count", the number of points
present; "scale", 1/σ; "low", "high", "precision" and "mean" (n, B); "floor" and "ceiling" (k, B), the limits of the
constraints; and the model's inputs, by name.
"""


def bounds_of(chunk: Chunk) -> Bounds | None:
    return Bounds(chunk["low"], chunk["high"]) if "low" in chunk else None


def prior_of(chunk: Chunk) -> Prior | None:
    return Prior(chunk["precision"], chunk["mean"]) if "mean" in chunk else None


class Whole(NamedTuple):
    """The model as the user wrote it, where a batch has taken its array parameters apart."""

    function: Callable[..., Any]
    ties: Ties | None
    shapes: dict[str, Shape]
    """Of all its parameters."""
    reason: str
    """The arguments that made them arrays, in words."""


class Limits(NamedTuple):
    """The constraints, with the limits of all their entries in two fields."""

    rules: Sequence[Rule]
    shapes: Sequence[Shape]
    floor: Field
    ceiling: Field
    equations: int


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
    ties: Ties | None = None
    chosen: Tensor | None = None
    """The fits that count, by their places among all, if not all do. Members are then positions in this list."""
    padding: Field | None = None
    """1 at the points that only fill a short fit up."""
    avoided: frozenset[StandIn] = frozenset()
    prior_scale: Field | None = None
    """The estimated variance by which the precision of the priors is multiplied."""
    whole: Whole | None = None
    limits: Limits | None = None

    @staticmethod
    def predictors_of(shapes: Shapes, x: Any) -> Any:
        arrays: dict[str, Array] = {}

        def note(value: Any, name: str) -> Any:
            arrays[name] = as_array(value, name)
            return Field(name, arrays[name])

        bare = as_predictors(x, note, settings=True)
        fields = {field.name: field for field in shapes.predictors(arrays)}
        return _nest(bare, lambda field: fields[field.name])

    @property
    def size(self) -> int:
        return math.prod(self.shapes.batch) if self.chosen is None else len(self.chosen)

    @property
    def rows(self) -> int:
        """The residuals of a fit."""
        return self.shapes.points * (2 if self.y.is_complex else 1)

    @cached_property
    def predictors(self) -> list[Field]:
        return leaves(self.x, Field)

    @cached_property
    def free(self) -> list[Parameter]:
        return [each for each in self.parameters if each.fixed is None]

    @cached_property
    def fixed(self) -> dict[str, Field]:
        return {each.name: each.fixed for each in self.parameters if each.fixed is not None}

    @property
    def arrays(self) -> dict[str, Shape]:
        """The shapes of all the user's parameters, if any is an array."""
        return {} if self.whole is None else self.whole.shapes

    @property
    def limit_fields(self) -> list[Field]:
        return [] if self.limits is None else [self.limits.floor, self.limits.ceiling]

    @property
    def shares_region(self) -> bool:
        """Whether the same parameters are feasible in every fit."""
        sides = [side for each in self.free for side in (each.low, each.high)]
        return all(field.shared for field in filter(None, [*sides, *self.fixed.values(), *self.limit_fields]))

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
        sources["scale"] += [self.y] * bool(self.sigma and self.sigma.is_complex)
        sources |= {"mean": [each.mean for each in self.free], "precision": [each.deviation for each in self.free]}
        sources["precision"] += [self.prior_scale]
        sources |= {field.name: [field] for field in filter(None, [*self.inputs, self.prior_scale, *self.limit_fields])}
        return {"y", "count"} | {key for key, fields in sources.items() if any(f and not f.shared for f in fields)}

    def check(self) -> None:
        """What can be refused before any chunk is read."""
        others = sum(each.deviation is not None for each in self.free) + (self.limits.equations if self.limits else 0)
        if self.chosen is None and self.rows + others < len(self.free):
            raise ValueError(
                f"each fit has {self.rows} point{'s' * (self.rows > 1)} but {len(self.free)} free parameters; "
                "the points are the last axis of y, so transpose it if they are not, or fix some parameters"
                + self._arrays_read()
            )
        for parameter in self.parameters:
            parameter.converted(lambda field, _: field.array if field.shared else None).check_finite()
        if self.size:  # A fault of some fits gives them their own status, but a fault of all is the caller's.
            members = slice(0, min(self.size, max(2, _FIRST // self.rows)))

            def refuse(bad: Tensor, complaint: str, cure: str) -> None:
                is_shared = bad.shape[-1] == 1
                if is_shared or (members.stop == self.size and bad.reshape(-1, bad.shape[-1]).any(0).all()):
                    self._refuse(members, bad, complaint, cure)

            self.space(members, refuse)
            self._noise(members, {field.name: self.take(field, members) for field in self.predictors}, refuse)

    def in_double(self) -> "Batch | None":
        """None if it is so already, or if the device cannot."""
        place = self.place._replace(dtype=Kind(True, self.place.device).dtype)
        return None if place == self.place else replace(self, place=place)

    def without(self, *stand_ins: StandIn) -> "Batch":
        return self if self.avoided.issuperset(stand_ins) else replace(self, avoided=self.avoided.union(stand_ins))

    def take(self, field: Field, members: Members) -> Tensor:
        chosen = self.chosen
        places = members if chosen is None else chosen[members if isinstance(members, slice) else members.cpu()]
        return field.take(places, self.place)

    def predictors_from(self, inputs: Chunk) -> Any:
        return _nest(self.x, lambda field: inputs[field.name])

    @property
    def step(self) -> int:
        """The fits that are read at a time. On a GPU each operation has a fixed cost, which more fits share."""
        return max(1, _SCAN * (1 if self.place.device.type == "cpu" else 16) // self.rows)

    def chunks(self) -> Iterator[slice]:
        return (slice(first, min(first + self.step, self.size)) for first in range(0, self.size, self.step))

    def lengths(self) -> Tensor | None:
        """The points of each fit: those present if a predictor of it has NaN, or else all. None if none has."""
        along = [field for field in self.predictors if field.item[-1:] == (self.shapes.points,)]
        if not (self.omit and along):
            return None

        def has_gaps(members: slice) -> Tensor:
            gaps = (self.take(field, members).isnan().flatten(0, -2).any(0) for field in along)
            return reduce(torch.logical_or, gaps).expand(members.stop - members.start)

        looked_at = islice(self.chunks(), 1 if all(field.shared for field in along) else None)
        if not any(self.take(field, each).detach().sum().isnan() for each in looked_at for field in along):
            return None
        counts = torch.cat([self._present(each).sum(0) * has_gaps(each) for each in self.chunks()]).cpu()
        return counts.masked_fill(counts == 0, self.shapes.points)

    def cut(self, members: Tensor, length: int) -> tuple["Batch", Tensor]:
        """These fits alone, with the first so many of the points that are present; and those points, (B, length)."""
        points, size = torch.arange(length, device="cpu").expand(len(members), -1), (len(members),)
        if length < self.shapes.points:
            points = self._present(members).T.nonzero()[:, 1].view(-1, length).cpu()
        exact = self.in_double() or self

        def cut(field: Field | None, *_: str) -> Any:
            is_along = field is not None and field.item[-1:] == (self.shapes.points,)
            if field is None or (field.shared and not is_along):
                return field
            values = exact.take(field, members).movedim(-1, 0).expand(*size, *field.item)
            if is_along:
                index = points.to(values.device).view(*size, *[1] * (values.ndim - 2), length)
                values = values.take_along_dim(index, -1)
            return Field(field.name, values, size)

        arrays = {name: cut(getattr(self, name)) for name in ("y", "sigma", "weights", "padding", "prior_scale")}
        if self.limits is not None and not self.limits.floor.shared:
            floor, ceiling = (Field(each.name, exact.take(each, members).T, size) for each in self.limit_fields)
            arrays["limits"] = self.limits._replace(floor=floor, ceiling=ceiling)
        parameters, shapes = [each.converted(cut) for each in self.parameters], Shapes(size, length)
        return replace(self, shapes=shapes, x=_nest(self.x, cut), parameters=parameters, chosen=None, **arrays), points

    def _present(self, members: Members) -> Tensor:
        return ~self.read(members)[1]["y"][: self.shapes.points].isnan()

    def space(self, members: Members, refuse: Refuse | None = None) -> Space:
        given = [each.converted(lambda field, _: self.take(field, members)).detached() for each in self.parameters]
        for parameter in given if refuse else ():
            parameter.check(refuse)  # type: ignore[arg-type]
        space = Space.of(given, torch.zeros(1, dtype=self.place.dtype, device=self.place.device))
        return space if self.prior_scale is None else space.with_prior_scale(self.take(self.prior_scale, members))

    def read(self, members: Members) -> tuple[Space, dict[str, Tensor]]:
        """A chunk, with the autograd graph of the arguments. A fit whose arguments are unusable counts no points."""
        faults: list[Tensor] = []

        def note(bad: Tensor, *_: str) -> None:
            faults.extend([bad.reshape(-1, bad.shape[-1]).any(0)] if bad.any() else [])

        space, chunk = self.space(members, note), {field.name: self.take(field, members) for field in self.predictors}
        noise = self._noise(members, chunk, note)
        if noise.y.is_complex():
            scale = (
                noise.scale.expand_as(noise.y) if isinstance(noise, SplitNoise) and noise.scale is not None else None
            )
            noise = replace(noise.map(_twice), y=torch.cat([noise.y.real, noise.y.imag]))
            noise = noise if scale is None else replace(noise, scale=torch.cat([scale.real, scale.imag]))
        y, present = noise.y, noise.present
        count = y.new_full(y.shape[1:], len(y)) if present is None else present.sum(0, dtype=y.dtype)
        for fault in faults:
            count = count.masked_fill(fault, 0)
        chunk |= {"y": noise.masked(y, math.nan), "count": count} | (
            {} if noise.scale is None else {"scale": noise.scale}
        )
        chunk |= {self.fixed[name].name: value for name, value in space.fixed.items()}
        chunk |= {} if self.prior_scale is None else {"prior_scale": self.take(self.prior_scale, members)}
        chunk |= {field.name: self.take(field, members) for field in self.limit_fields}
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

    def space_of_fit(self, space: Space, whole: bool) -> Space:
        """From that of a chunk of one fit. If `whole`, its array parameters are arrays again."""
        shapes, fixed, ties = space.shapes, {name: value[0] for name, value in space.fixed.items()}, self.ties
        if whole and self.whole is not None:
            ties, fixed = self.whole.ties, folded(fixed, self.arrays)
            shapes = {name: shape for name, shape in self.arrays.items() if not ties or name not in ties.formulas}
        sides, terms = map_arrays(lambda each: each[:, 0], (tuple(space.bounds or ()), tuple(space.prior or ())))
        bounds, prior = space.bounds and Bounds(*sides), space.prior and Prior(*terms)
        return Space(shapes, fixed, space.start[:, 0], bounds, prior, ties)

    def _rules(self, chunk: Chunk, whole: bool) -> list[Rule]:
        """With the limits of a chunk of one fit."""
        assert self.limits is not None
        rules, shapes = list(self.limits.rules), self.limits.shapes
        if self.arrays and not whole:
            formulas = [formula_of_entries(formula_of(rule, list(self.arrays)), self.arrays) for rule in rules]
            rules = [rule._replace(function=formula) for rule, formula in zip(rules, formulas, strict=True)]
        lows, highs = (chunk[each.name][:, 0].split(list(map(math.prod, shapes))) for each in self.limit_fields)
        parts = zip(rules, lows, highs, shapes, strict=True)
        return [rule._replace(low=low.view(shape), high=high.view(shape)) for rule, low, high, shape in parts]

    def _arrays_read(self) -> str:
        """For an error that a value of the wrong shape may have caused."""
        cure = f"give one number for all fits, or one for each, of shape {self.shapes.batch}"
        return f". {self.whole.reason}, which makes an array; if that is not meant, {cure}" if self.whole else ""

    def curve(self, position: int, start: Tensor | None = None, whole: bool = False) -> Curve:
        """One fit of the batch on its own, by default from the start that the caller gave."""
        members = torch.tensor([position], device="cpu")  # An index copies, where a slice would share the user's array.
        space, chunk = self.read(members)
        noise = self._noise(members, chunk, lambda *_: None).map(lambda array: array[..., 0].expand(self.shapes.points))
        inputs = {name: tensor[..., 0] for name, tensor in self.with_safe_predictors(chunk, everywhere=False).items()}
        space = self.space_of_fit(space, whole)
        space = space if start is None else replace(space, start=start)
        function = self.whole.function if whole and self.whole else self.function
        data = Data(self.predictors_from(inputs), noise)
        try:
            curve = Curve.of(function, data, space, self.loss, self.prefers_numpy, "auto")
        except (RuntimeError, ValueError, IndexError, TypeError) as error:
            if self.arrays:
                raise ValueError(f"the model does not suit one fit: {error}{self._arrays_read()}") from error
            if all(field.item in ((), (self.shapes.points,)) for field in self.predictors) and not self.may_be_rows:
                raise
            raise ValueError(f"the model does not suit one fit: {error}. {self.readings()}") from error
        if self.limits is not None:
            curve = curve.under(self._rules(chunk, whole), self.prefers_numpy)
        if "translation" not in self.avoided:
            return curve
        space = replace(space, constraints=curve.space.constraints and curve.space.constraints.plain)
        return replace(curve, model=curve.model.plain).over(space)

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
        parts, step = [], self.step
        for first in range(0, chunk["y"].shape[-1], step):
            some = slice(first, first + step)

            def points_last(field: Field, some: slice = some) -> Tensor:
                tensor = chunk[field.name]
                tensor = tensor if field.item else tensor[None]
                return tensor[..., 0] if field.shared else tensor[..., some].movedim(-1, -2)

            parts.append(self.guess(_nest(self.x, points_last), chunk["y"][:, some].T))
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def _noise(self, members: Members, predictors: Chunk, refuse: Refuse) -> Noise:
        fields = [self.y, self.sigma, self.weights]
        y, sigma, weights = arrays = [None if field is None else self.take(field, members) for field in fields]
        assert y is not None
        gaps = [] if self.padding is None else [self.take(self.padding, members) > 0]
        for field, values in [*zip(fields, arrays, strict=True), *((f, predictors[f.name]) for f in self.predictors)]:
            if values is not None and field and field.item[-1:] in ((), y.shape[:1]) and values.detach().sum().isnan():
                gaps.append(values.isnan().flatten(0, -3).any(0) if values.ndim > 2 else values.isnan())
                cure = 'nan_policy="omit" leaves such points out'
                self._refuse(members, gaps[-1] & (not self.omit), f"{field.name} is NaN", cure)
        return read_noise(self.noise_kind, y, sigma, weights, gaps, refuse)

    def _refuse(self, members: Members, bad: Tensor, complaint: str, cure: str) -> None:
        if not bad.any():
            return
        place, *point = bad.movedim(-1, 0).nonzero()[0].tolist()
        where = [f"point {point[0]}"] if point else []
        if self.shapes.batch and bad.shape[-1] > 1:
            position = members.start + place if isinstance(members, slice) else int(members[place])
            position = position if self.chosen is None else int(self.chosen[position])
            index = [int(each) for each in np.unravel_index(position, self.shapes.batch)]
            where.append(f"fit {index[0] if len(index) == 1 else tuple(index)}")
        raise ValueError(f"{complaint}{' at ' * bool(where)}{' of '.join(where)}; {cure}")


def _nest(tree: Any, change: Callable[[Field], Any]) -> Any:
    return map_arrays(change, tree, Field)


def _twice(values: Tensor) -> Tensor:
    """For the real and the imaginary part of each point."""
    return values.repeat(2, 1) if values.ndim == 2 else values
