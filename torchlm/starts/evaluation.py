"""The model at many parameter values at once, by the fastest way that its structure allows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.checks import ignoring
from torchlm.problem.curve import Curve
from torchlm.starts.features import flatten
from torchlm.tracing.mapping import mapped


class Spent(Exception):
    """The budget does not cover the next evaluations."""


@dataclass
class Budget:
    """Counts evaluations of the whole curve."""

    limit: float
    used: int = 0
    bar: Any = None

    def spend(self, count: int) -> None:
        if self.used + count > self.limit:
            raise Spent
        self.used += count
        if self.bar is not None:
            self.bar.update(count)


Way = Callable[[Curve, Sequence[Tensor]], Tensor]


def _plain(curve: Curve, parameters: Sequence[Tensor]) -> Tensor:
    space = curve.space
    free = space.split(torch.stack(torch.broadcast_tensors(*parameters))) if space.has_arrays else parameters
    return curve.model(curve.data.x, *space.complete(free))


def _broadcast(curve: Curve, parameters: Sequence[Tensor]) -> Tensor:
    return _plain(curve, [each.reshape(*each.shape, *[1] * curve.data.y.ndim) for each in parameters])


def _mapped(curve: Curve, parameters: Sequence[Tensor]) -> Tensor:
    full = torch.broadcast_tensors(*parameters)
    output = mapped(
        lambda _, row: _plain(curve, row).expand(curve.data.y.shape), {}, [each.flatten() for each in full], 0
    )
    return output.unflatten(0, full[0].shape)


class Predictor:
    """Parameters, each of a shape that broadcasts to (b, u) → predictions (b, u, *y.shape).

    A parameter that is constant along an axis keeps the size 1 there, so that the costly parts of a model are computed
    once for all its linear columns. Where the model raises, the prediction is NaN: the search visits values that the
    model's author never meant it for.
    """

    def __init__(self, curve: Curve, budget: Budget, way: Way | None) -> None:
        self.curve, self.budget = curve, budget
        self.way = way
        """None calls the model once for each value."""
        self.eps = max(curve.eps, curve.model.noise)

    @classmethod
    def fastest(cls, curve: Curve, budget: Budget) -> "Predictor":
        structure = curve.model.structure
        if structure.elementwise or (not structure.differentiable and curve.probe.elementwise):
            return cls(curve, budget, _broadcast)
        mapper, ones = cls(curve, budget, _mapped), curve.space.ones.expand(2, 1, -1).unbind(2)
        maps = not structure.branches and mapper._attempt(_mapped, ones, (2, 1, *curve.data.y.shape)) is not None
        return mapper if maps else cls(curve, budget, None)

    def __call__(self, parameters: Sequence[Tensor]) -> Tensor:
        batch = torch.broadcast_shapes(*(each.shape for each in parameters))
        self.budget.spend(math.prod(batch))
        if self.way is not None:
            # Code that accumulates in place needs the full shape from the outset.
            for given in (parameters, [each.expand(batch) for each in parameters]):
                if (output := self._attempt(self.way, given, (*batch, *self.curve.data.y.shape))) is not None:
                    return output
        rows = torch.stack(torch.broadcast_tensors(*parameters), -1).flatten(0, 1)
        return torch.stack([self._single(row) for row in rows]).unflatten(0, batch)

    def at(self, theta: Tensor) -> Tensor:
        """(b, n) → (b, *y.shape)."""
        return self(theta[..., None].unbind(1))[:, 0]

    def flat(self, theta: Tensor) -> Tensor:
        """(b, n) → real (b, m)."""
        return flatten(self.at(theta), self.curve.data.y)

    def _single(self, theta: Tensor) -> Tensor:
        y = self.curve.data.y
        output = self._attempt(_plain, theta.unbind(), y.shape)
        return torch.full_like(y, math.nan) if output is None else output

    def _attempt(self, way: Way, parameters: Sequence[Tensor], shape: Sequence[int]) -> Tensor | None:
        try:
            with ignoring():
                output = way(self.curve, [each.clone() for each in parameters]).detach()
            if output.is_complex() and not self.curve.data.y.is_complex():
                output = torch.where(output.imag == 0, output.real, math.nan)
            return output.to(self.curve.data.y.dtype).expand(*shape)
        except Exception:
            return None
