"""The model at many parameter values at once, by the fastest way that gives what one call at a time gives."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlm.fitting.search.curve import Curve

_WITNESSES = 3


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


class Predictor:
    """Parameters, each of a shape that broadcasts to (b, u) → predictions (b, u, *y.shape).

    A parameter that is constant along an axis keeps the size 1 there, so that the costly parts of a model are computed
    once for all its linear columns. Where the model raises, the prediction is NaN: the search visits values that the
    model's author never meant it for.
    """

    def __init__(self, curve: Curve, budget: Budget) -> None:
        self.curve, self.budget = curve, budget
        self.way: Callable[[Sequence[Tensor]], Tensor] | None = None
        """None calls the model once for each value."""
        self.eps = torch.finfo(curve.y.dtype).eps
        """The precision in which the model computes."""

    def __call__(self, parameters: Sequence[Tensor]) -> Tensor:
        batch = torch.broadcast_shapes(*(each.shape for each in parameters))
        self.budget.spend(math.prod(batch))
        if self.way is not None:
            # Code that accumulates in place needs the full shape from the outset.
            for given in (parameters, [each.expand(batch) for each in parameters]):
                if (output := self._attempt(self.way, given, (*batch, *self.curve.y.shape))) is not None:
                    return output
        rows = torch.stack(torch.broadcast_tensors(*parameters), -1).flatten(0, 1)
        return torch.stack([self._single(row) for row in rows]).unflatten(0, batch)

    def at(self, theta: Tensor) -> Tensor:
        """(b, n) → (b, *y.shape)."""
        return self(theta[..., None].unbind(1))[:, 0]

    def choose_way(self, theta: Tensor) -> None:
        """Try broadcasting and `vmap` on some rows of parameters, and hold them to single calls."""
        for way in (self._broadcast, self._vmap):
            self.budget.spend(len(theta))
            output = self._attempt(way, theta[..., None].unbind(1), (len(theta), 1, *self.curve.y.shape))
            if output is None:
                continue
            flat = self.curve.flatten(output[:, 0])
            variety = ((flat - flat[:, :1]).abs() / flat.abs().amax(1, keepdim=True)).mean(1).nan_to_num(-1, -1)
            rows = variety.argsort(descending=True, stable=True)[:_WITNESSES].tolist()
            self.budget.spend(len(rows))
            if all(self.agree(output[row, 0], self._single(theta[row])) for row in rows):
                self.way = way
                return

    def agree(self, first: Tensor, second: Tensor) -> bool:
        """Whether two predictions are the same, allowing for a model that loses half its digits."""
        tolerance = self.eps**0.5 * second.abs().nan_to_num(0, 0, 0).amax().item()
        return torch.allclose(first, second, 0, tolerance, equal_nan=True)

    def _single(self, theta: Tensor) -> Tensor:
        y = self.curve.y
        output = self._attempt(self._plain, theta.unbind(), y.shape)
        return torch.full_like(y, math.nan) if output is None else output

    def _attempt(
        self, way: Callable[[Sequence[Tensor]], Tensor], parameters: Sequence[Tensor], shape: Sequence[int]
    ) -> Tensor | None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                output = way([each.clone() for each in parameters]).detach()
            self.eps = max(self.eps, torch.finfo(output.dtype).eps)
            if output.is_complex() and not self.curve.y.is_complex():
                output = torch.where(output.imag == 0, output.real, math.nan)
            return output.to(self.curve.y.dtype).expand(*shape)
        except Exception:
            return None

    def _plain(self, parameters: Sequence[Tensor]) -> Tensor:
        return self.curve.model(self.curve.x, *parameters)

    def _broadcast(self, parameters: Sequence[Tensor]) -> Tensor:
        return self._plain([each.reshape(*each.shape, *[1] * self.curve.y.ndim) for each in parameters])

    def _vmap(self, parameters: Sequence[Tensor]) -> Tensor:
        rows = torch.stack(torch.broadcast_tensors(*parameters), -1)
        output = torch.vmap(lambda row: self._plain(row.unbind()).expand(self.curve.y.shape))(rows.flatten(0, 1))
        return output.unflatten(0, rows.shape[:2])
