"""The cost of each fit of a batch: the model under its weights, its missing points, a loss and the priors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.core.batch.iteration import Data
from torchlm.core.batch.normal import Normal, normal_equations, under_loss
from torchlm.core.bounds import Bounds
from torchlm.core.options import Options
from torchlm.core.problem import Penalty
from torchlm.derivatives.batched.routes import Route
from torchlm.residuals import poisson


class Linear(NamedTuple):
    """Residuals and the columns of their Jacobian, each (M, B). A missing point has zeros."""

    residuals: Tensor
    columns: Sequence[Tensor]
    deviance: Tensor | None
    """The residuals that make up the cost, if they are others."""
    prediction: Tensor
    weight: Tensor | None


def bounds_of(data: Data) -> Bounds | None:
    return Bounds(data["low"], data["high"]) if "low" in data else None


def penalty_of(data: Data) -> Penalty | None:
    return Penalty(data["stiffness"], data["centre"]) if "stiffness" in data else None


@dataclass(frozen=True)
class Objective:
    route: Route
    inputs: tuple[str, ...]
    """The entries of a chunk that the model takes."""
    options: Options
    counts: bool
    """Whether the cost is the Poisson likelihood."""
    gaps: bool = True
    """Whether points may be missing. Looking for them takes time, unless the pass is compiled."""

    def normal(self, x: Tensor, data: Data) -> Normal:
        residuals, columns, deviance, *_ = self.linear(x, data)
        cost, weights = self._under_loss(residuals if deviance is None else deviance)
        if weights is not None:
            residuals, columns = residuals * weights, [column * weights for column in columns]
        normal = normal_equations(torch.where(data["count"] > 0, cost, torch.nan), residuals, columns)
        penalty = penalty_of(data)
        return normal if penalty is None else normal.penalized(penalty, x)

    def linear(self, x: Tensor, data: Data) -> Linear:
        """Before any robust loss. For counts it is Fisher scoring: JᵀJ is the information, and Jᵀr the exact score."""
        prediction, columns = self.route.linearize(self._inputs(data), x, bounds_of(data))
        y, weight, deviance = data["y"], data.get("weight"), None
        if self.counts:
            info = torch.finfo(x.dtype)
            deviation = prediction.clamp(min=info.eps).sqrt()
            residuals = (1 - y / prediction.clamp(min=info.tiny)) * deviation
            weight, deviance = deviation.reciprocal(), poisson(prediction, y)
        else:
            residuals = prediction - y if weight is None else (prediction - y) * weight
        if weight is not None:
            columns = [column * weight for column in columns]
        if self.gaps:
            present = y == y
            residuals, *columns = (torch.where(present, each, 0) for each in (residuals, *columns))
            deviance = None if deviance is None else torch.where(present, deviance, 0)
        return Linear(residuals, columns, deviance, prediction, weight)

    def distance(self, linear: Linear, x: Tensor, data: Data) -> Tensor:
        """How far the model at x is from where it was linearized, under the weights that it had there."""
        change = self.route.values(self._inputs(data), x.unbind()) - linear.prediction
        change = change if linear.weight is None else change * linear.weight
        return change.masked_fill(data["y"].isnan(), 0).square().sum(0).sqrt()

    def residuals(self, x: Tensor, data: Data) -> Tensor:
        """Those that make up the cost. No NaN of a missing y enters the arithmetic, or so the gradients."""
        present = data["y"] == data["y"]
        prediction = torch.where(present, self.route.values(self._inputs(data), x.unbind()), 1)
        y = torch.where(present, data["y"], 1)
        return poisson(prediction, y) if self.counts else (prediction - y) * data.get("weight", 1)

    def cost(self, x: Tensor, data: Data) -> Tensor:
        cost, penalty = self._under_loss(self.residuals(x, data))[0], penalty_of(data)
        return cost if penalty is None else cost + penalty.cost(x)

    def _inputs(self, data: Data) -> Data:
        return {name: data[name] for name in self.inputs}

    def _under_loss(self, residuals: Tensor) -> tuple[Tensor, Tensor | None]:
        return under_loss(residuals, self.options.robust_loss, self.options.f_scale)
