"""The arguments of a batch as fields: arrays that all fits share, or that have an entry for each.

An array is not converted until a chunk of it is wanted, so it may be a memory map, or lie on another device.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import as_tensor, placed
from torchlm.problem.names import is_named

Array = Tensor | np.ndarray
Members = slice | Tensor
"""Some of the fits, by their positions in the flattened batch."""


class Placement(NamedTuple):
    dtype: torch.dtype
    device: torch.device


def as_array(value: Any, name: str) -> Array:
    """A tensor or a NumPy array of numbers; the value itself, if it is one."""
    is_numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and not isinstance(value, np.matrix)
    return value if is_numeric or isinstance(value, Tensor) else as_tensor(value, name)


@dataclass(frozen=True)
class Field:
    name: str
    array: Array
    """The axes of the batch, unless it is shared, and then those of one fit."""
    batch: tuple[int, ...] | None = None
    """None if it is shared."""

    @classmethod
    def over(cls, name: str, array: Array, batch: tuple[int, ...]) -> "Field":
        """From an array whose leading axes broadcast to the batch."""
        leading, item = array.shape[: len(batch)], tuple(array.shape[len(batch) :])
        if tuple(leading) != batch and math.prod(leading) == 1:
            return cls(name, array.reshape(item))
        if tuple(leading) != batch:
            stretch = torch.broadcast_to if isinstance(array, Tensor) else np.broadcast_to
            array = stretch(_unmasked(array, name), batch + item)
        if _is_flat(array, len(batch)):
            return cls(name, array.reshape(math.prod(batch), *item), (math.prod(batch),))
        return cls(name, array, batch)

    @property
    def shared(self) -> bool:
        return self.batch is None

    @property
    def item(self) -> tuple[int, ...]:
        """The shape that one fit sees."""
        return tuple(self.array.shape[len(self.batch or ()) :])

    @property
    def is_complex(self) -> bool:
        return self.array.is_complex() if isinstance(self.array, Tensor) else self.array.dtype.kind == "c"

    def take(self, members: Members, place: Placement) -> Tensor:
        """The entries of some fits, which are the last axis; it has length 1 if they share them. Never write to it."""
        dtype = place.dtype.to_complex() if self.is_complex else place.dtype
        if self.batch is None:
            return placed(as_tensor(self.array, self.name), place.device, dtype).clone()[..., None]
        chunk = self.array[self._index(members, self.batch)]
        return placed(as_tensor(chunk, self.name), place.device, dtype).movedim(0, -1)

    def _index(self, members: Members, batch: tuple[int, ...]) -> Any:
        if isinstance(members, slice) and len(batch) == 1:
            return members
        positions = np.arange(members.start, members.stop) if isinstance(members, slice) else members.cpu().numpy()
        index = np.unravel_index(positions, batch)
        if isinstance(self.array, Tensor):
            return tuple(torch.as_tensor(axis, device=self.array.device) for axis in index)
        return index


def _unmasked(array: Array, name: str) -> Any:
    return as_tensor(array, name).numpy() if np.ma.is_masked(array) else array


def _is_flat(array: Array, axes: int) -> bool:
    """Whether the leading axes merge into one without a copy."""
    strides = array.stride() if isinstance(array, Tensor) else array.strides
    steps = [(size, stride) for size, stride in zip(array.shape[:axes], strides, strict=False) if size != 1]
    return 0 in array.shape or all(outer == size * inner for (_, outer), (size, inner) in pairwise(steps))


class Shapes(NamedTuple):
    """Reads the shape of each argument against that of y, which is (*batch, points)."""

    batch: tuple[int, ...]
    points: int

    def per_parameter(self, value: Any, name: str) -> Field:
        """One number for each fit."""
        array = as_array(value, name)
        shape = tuple(array.shape)
        if math.prod(shape) == 1:
            field = Field(name, array.reshape(()))
        elif self._leads(shape) and shape[len(self.batch) :] in ((), (1,)):
            field = Field.over(name, array.reshape(shape[: len(self.batch)]), self.batch)
        else:
            raise ValueError(
                f"{name} has shape {shape}; give one number for all fits, or one for each, of shape {self.batch}"
                + (" (an axis of length 1 shares it along that axis)" if len(self.batch) > 1 else "")
            )
        return _real(field)

    def item(self, shape: tuple[int, ...], prefers_arrays: bool) -> tuple[int, ...]:
        """The shape for one fit of a parameter's value: () unless the parameter is an array."""
        if math.prod(shape) == 1:
            return ()
        if not self._leads(shape) or (prefers_arrays and shape == self.batch):
            return shape
        return () if shape[len(self.batch) :] == (1,) else shape[len(self.batch) :]

    def per_point(self, name: str, value: Any, real: bool = True) -> Field:
        """One number for each point of each fit."""
        field = self.predictor(name, value, sole=False)
        field = _real(field) if real else field
        if field.item not in ((), (self.points,)):
            raise ValueError(f"{name} has shape {tuple(as_array(value, name).shape)}, {self.advice()}")
        return field

    def predictor(self, name: str, value: Any, sole: bool) -> Field:
        """Any array that the model takes. The `sole` one that could run along the points is taken to do so."""
        array = as_array(value, name)
        shape, axes = tuple(array.shape), len(self.batch)
        if shape == self.batch == (self.points,) and self.points > 1 and not sole:
            raise ValueError(
                f"{name} has shape {shape}, and y holds {self.points} fits of {self.points} points, so it could mean "
                f"either; write {name}[None, :] for one value a point, shared by all fits, or {name}[:, None] for one "
                "value a fit"
            )
        if shape == (self.points,) or not self._leads(shape):
            if axes > 1 and len(shape) > 1 and shape == (*self.batch, self.points)[-len(shape) :]:
                raise ValueError(
                    f"{name} has shape {shape}, like the last axes of y, so it could mean several things. The points "
                    "of a fit are the last axis of y alone: if each fit is an image, flatten its pixels in both, as in "
                    f"y.reshape(-1, {math.prod(shape)}) and {name}.reshape(-1). To share {name} along the first axes "
                    f"of the batch, give it the shape {(1,) * (axes + 1 - len(shape)) + shape}. Several predictors go "
                    "in a tuple"
                )
            return Field(name, array)
        if shape[axes:] == (1,) and self.points > 1:
            array = array.reshape(shape[:axes])
        return Field.over(name, array, self.batch)

    def predictors(self, arrays: dict[str, Array]) -> list[Field]:
        along = [name for name, array in arrays.items() if tuple(array.shape[-1:]) == (self.points,)]
        return [self.predictor(name, array, along == [name]) for name, array in arrays.items()]

    def starts(self, p0: Any, counts: Sequence[int]) -> Any:
        """A `p0` that is not a dict, with one entry for each parameter. `counts` are the lengths that it may have."""
        if isinstance(p0, list | tuple):
            if not p0 or not all(
                hasattr(row, "__len__") and np.shape(row) in [(count,) for count in counts] for row in p0
            ):
                return p0
            if len(p0) in counts and np.shape(p0[0]) == self.batch:
                if self.batch == (len(p0),) and len(p0) > 1:
                    raise ValueError(
                        f"p0 has {len(p0)} rows, and there are as many fits and parameters, so a row could mean "
                        "either; write p0 as a dict by parameter name"
                    )
                return p0
        array = as_array(p0, "p0")
        shape = tuple(array.shape)
        if shape == self.batch and 1 in counts:
            return [array]
        if len(shape) <= 1:
            return array
        if shape[-1] in counts and len(shape) == len(self.batch) + 1 and self._leads(shape):
            return [array[..., index] for index in range(shape[-1])]
        raise ValueError(
            f"p0 has shape {shape}; give it the shape {(counts[0],)} for one start, or {(*self.batch, counts[0])} for "
            "a start for each fit, or write it as a dict by parameter name"
        )

    def starts_for_signature(self, p0: Any) -> Any:
        """Something of the length that `p0` gives to the parameters, for a model with *args or defaults."""
        if p0 is None or is_named(p0):
            return p0
        rows = isinstance(p0, list | tuple) and (len(p0),) == self.batch and all(np.ndim(row) == 1 for row in p0)
        if rows and len(p0) and len({len(row) for row in p0}) == 1:
            return range(len(p0[0]))
        shape: tuple[int, ...] = getattr(p0, "shape", ())
        return range(shape[-1]) if len(shape) > 1 else p0

    def advice(self) -> str:
        return (
            f"but y holds fits of {self.points} points in a batch of shape {self.batch}. Write what all fits share as "
            f"{(self.points,)}, what each has of its own as {(*self.batch, self.points)}, and one value a fit as "
            f"{(*self.batch, 1)}"
        )

    def _leads(self, shape: tuple[int, ...]) -> bool:
        pairs = zip(shape, self.batch, strict=False)
        return len(shape) >= len(self.batch) and all(size in (1, wanted) for size, wanted in pairs)


def _real(field: Field) -> Field:
    if field.is_complex:
        raise TypeError(f"{field.name} must be real, not complex")
    return field
