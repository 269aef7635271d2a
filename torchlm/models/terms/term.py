"""What a ready model is made of: terms that are linear in some parameters, and that propose values for the rest."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

Shape = tuple[Tensor, ...]
"""The parameters of a term that are not linear, each (…, 1)."""


@dataclass(frozen=True, eq=False)
class Points:
    """Data of shape (…, M). A missing point has the predictors of a point that is present, and y = 0."""

    predictors: tuple[Tensor, ...]
    y: Tensor
    present: Tensor
    envelope: Tensor | None = None
    """What the terms are multiplied by: the other factor of a product."""

    @classmethod
    def of(cls, predictors: Sequence[Tensor], y: Tensor) -> "Points":
        present = y.isfinite()
        for x in predictors:
            present = present & x.isfinite()
        if not present.all():
            first = present.byte().argmax(-1, keepdim=True)
            predictors = [torch.where(present, x, x.expand_as(y).gather(-1, first)) for x in predictors]
        return cls(tuple(predictors), torch.where(present, y, 0), present)

    def with_y(self, y: Tensor) -> "Points":
        return replace(self, y=y)

    @property
    def x(self) -> Tensor:
        return self.predictors[0]

    @cached_property
    def low(self) -> Tensor:
        return self.x.amin(-1, keepdim=True)

    @cached_property
    def high(self) -> Tensor:
        return self.x.amax(-1, keepdim=True)

    @cached_property
    def span(self) -> Tensor:
        return self.high - self.low

    @cached_property
    def count(self) -> Tensor:
        return self.present.sum(-1, keepdim=True).to(self.y.dtype)

    def least_above(self, floor: Tensor | float) -> Tensor:
        return torch.where(self.x > floor, self.x, self.high).amin(-1, keepdim=True)


@dataclass(frozen=True)
class Term:
    function: Callable[..., Tensor]
    """f(x, *parameters)."""
    names: tuple[str, ...]
    linear: tuple[int, ...] = (0,)
    """Which parameters are solved for. The others, in order, are the shape."""
    propose: Callable[[Points], Iterable[Shape]] | None = None
    """Shapes worth trying on data from which the other terms are taken out. A background has none."""
    steps: Callable[..., Shape] | None = None
    """(points, *shape) → a change of each that alters the curve markedly."""
    refined: bool = True
    """Whether the best proposal is improved by such steps."""
    split: Callable[..., tuple[Shape, Shape]] | None = None
    """Two shapes that together look like the given one. It sees a rate, or a center and a width, alone."""
    mirror: Callable[..., Shape] | None = None
    """A shape in the same place, with its tail on the other side."""
    tidy: Callable[..., tuple[Tensor, ...]] | None = None
    """The conventional one among the parameter values that give one curve."""
    order: Callable[..., Tensor] | None = None
    """The key by which several terms of this kind are sorted."""
    polar: bool = False
    """Whether the two linear parameters are an amplitude and a phase."""
    predictors: int = 1
    """0 for a term that takes any number."""

    def parameters(self, linear: Sequence[Tensor], shape: Shape) -> list[Tensor]:
        solved, rest = dict(zip(self.linear, linear, strict=True)), iter(shape)
        return [solved[j] if j in solved else next(rest) for j in range(len(self.names))]

    def at(self, points: Points, parameters: Sequence[Tensor]) -> Tensor:
        return self.function(points.predictors if self.predictors == 2 else points.x, *parameters)

    def columns(self, points: Points, shape: Shape) -> list[Tensor]:
        """The curves of which the term is a linear combination."""
        units = torch.eye(len(self.linear), dtype=points.y.dtype, device=points.y.device)
        if self.polar:
            units = units.new_tensor([[1, 0], [1, torch.pi / 2]])
        columns = [self.at(points, self.parameters(unit.unbind(), shape)) for unit in units]
        return columns if points.envelope is None else [column * points.envelope for column in columns]

    def assemble(self, coefficients: Sequence[Tensor], shape: Shape) -> list[Tensor]:
        """All the parameters, from the coefficients of the columns."""
        if self.polar:
            sine, cosine = coefficients
            coefficients = torch.hypot(sine, cosine), torch.atan2(cosine, sine)
        return self.parameters(coefficients, shape)


def ladder(low: Tensor, high: Tensor, count: int) -> list[Tensor]:
    """Values in geometric progression."""
    return [low * (high / low) ** (rung / (count - 1)) for rung in range(count)]
