"""Array parameters in a batch. Its fits know only numbers, so each entry is a parameter of its own, such as c[2].

The user's functions get the entries put together again, and so do the results.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.problem.constraints import entry_labels
from torchlm.problem.fields import Shapes, as_array
from torchlm.problem.space import Parameter
from torchlm.problem.ties import Formula, Ties

Shape = tuple[int, ...]


def labels_of(name: str, shape: Shape) -> list[str]:
    return entry_labels(name, [range(size) for size in shape])


def _stacked(values: Sequence[Any], shape: Shape) -> Any:
    """In the library of the values, with any axes that they have after those of the parameter."""
    if not shape:
        return values[0]
    stack = torch.stack(list(values)) if isinstance(values[0], Tensor) else np.stack(list(values))
    return stack if len(shape) == 1 else stack.reshape(*shape, *stack.shape[1:])


@dataclass(frozen=True)
class Together:
    """A function (x, *parameters) of these shapes, as one of their entries."""

    function: Callable[..., Any]
    shapes: tuple[Shape, ...]

    def __call__(self, x: Any, *values: Any) -> Any:
        rest = iter(values)
        return self.function(x, *(_stacked([next(rest) for _ in range(math.prod(each))], each) for each in self.shapes))


@dataclass(frozen=True)
class _ByLabel:
    function: Together
    labels: tuple[str, ...]
    index: Shape

    def __call__(self, **values: Any) -> Any:
        output = self.function(None, *(values[label] for label in self.labels))
        return output[self.index] if self.index else output


def formula_of_entries(formula: Formula, shapes: Mapping[str, Shape], index: Shape = ()) -> Formula:
    """With `index`, for one entry of its value."""
    labels = tuple(label for name in formula.names for label in labels_of(name, shapes[name]))
    return Formula(_ByLabel(Together(formula, tuple(shapes[name] for name in formula.names)), labels, index), labels, 0)


def ties_of_entries(ties: Ties, shapes: Mapping[str, Shape]) -> Ties:
    formulas = {
        label: formula_of_entries(formula, shapes, index)
        for name, formula in ties.formulas.items()
        for label, index in zip(labels_of(name, shapes[name]), np.ndindex(*shapes[name]), strict=True)
    }
    return Ties(tuple(label for name in ties.names for label in labels_of(name, shapes[name])), formulas)


def folded(values: Mapping[str, Tensor], shapes: Mapping[str, Shape]) -> dict[str, Tensor]:
    """From a tensor for each entry to one for each parameter, whose own axes come last."""
    if not shapes:
        return dict(values)
    parts = {
        name: [values[label] for label in labels_of(name, shape) if label in values] for name, shape in shapes.items()
    }
    return {name: torch.stack(own, -1).view(own[0].shape + shapes[name]) for name, own in parts.items() if own}


def unfolded(values: Mapping[str, Any], axes: int) -> dict[str, Any]:
    """The reverse, for a batch of so many axes."""
    return {
        label: array[(..., *index)] if index else array
        for name, array in values.items()
        for label, index in zip(labels_of(name, array.shape[axes:]), np.ndindex(*array.shape[axes:]), strict=True)
    }


def with_shape(parameter: Parameter, shapes: Shapes, prefers_arrays: bool) -> Parameter:
    """With the shape that its values have for one fit. A value of the batch's own shape has a number for each fit.

    It is instead an array that all fits share if the parameter is known to have that shape, or if `prefers_arrays`.
    """
    given: dict[str, Any] = {
        field: as_array(value, parameter.label(field))
        for field, value in parameter.given().items()
        if not isinstance(value, Real)
    }
    items = {field: shapes.item(tuple(array.shape), prefers_arrays) for field, array in given.items()}
    if not any(items.values()):
        return parameter
    try:
        shape = np.broadcast_shapes(*items.values())
    except ValueError:
        seen = ", and ".join(f"{parameter.label(field)} has shape {tuple(each.shape)}" for field, each in given.items())
        raise ValueError(f"{seen}; give each one number, or an array of the parameter's shape") from None
    if 0 in shape:
        raise ValueError(f"{parameter.name} is given as an empty array; give it at least one value")
    for field, array in given.items():
        item = shape if tuple(array.shape) == shape else items[field]
        leading = tuple(array.shape[: min(array.ndim - len(item), len(shapes.batch))])
        array = array.reshape(leading + (1,) * (len(shape) - len(item)) + item)
        given[field] = (torch.broadcast_to if isinstance(array, Tensor) else np.broadcast_to)(array, leading + shape)
    return parameter._replace(shape=shape, **given)


def entries_of(parameter: Parameter) -> list[Parameter]:
    def entry(label: str, index: Shape) -> Parameter:
        own = parameter.converted(lambda value, _: value if isinstance(value, Real) else value[(..., *index)])
        return own._replace(name=label, shape=())

    pairs = zip(labels_of(parameter.name, parameter.shape), np.ndindex(*parameter.shape), strict=True)
    return [entry(*pair) for pair in pairs] if parameter.shape else [parameter]
