"""The fitted curve at any x, with its bands and its components."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.basics.arrays import named_predictors
from torchlm.basics.checks import check_choice
from torchlm.basics.trees import map_arrays
from torchlm.models.model import Model
from torchlm.problem.names import ByKeyword
from torchlm.problem.noise import Poisson
from torchlm.problem.ties import Tied
from torchlm.results.estimate import Estimate


class Band(NamedTuple):
    """What is asked for around a curve."""

    interval: str | None = None
    level: float = 0.95
    sigma: Tensor | None = None

    def check(self) -> None:
        if self.interval is not None:
            check_choice("interval", self.interval, ("confidence", "prediction"))
        if self.sigma is not None and (self.interval != "prediction" or not (self.sigma.real > 0).all()):
            raise ValueError('sigma must be positive, and goes with interval="prediction" alone')


def _prediction(estimate: Estimate, values: Sequence[Tensor], x: Any, index: Tensor | None) -> Tensor:
    data = estimate.curve.data
    prediction = estimate.evaluate(x, values, index).to(data.y.dtype)
    if prediction.numel() == 1 and estimate.curve.predict(estimate.x).shape != data.y.shape:  # A constant model.
        plain_x = all(part.shape == data.y.shape for part in named_predictors(data.x).values())
        shapes = [part.shape for part in named_predictors(x).values()]
        shape = data.y.shape if x is None else torch.broadcast_shapes(*shapes) if plain_x else ()
        prediction = prediction.reshape(()).expand(shape)
    return prediction.clone()


def curves(
    estimate: Estimate, values: Sequence[Tensor], band: Band, x: Any = None, index: Tensor | None = None
) -> list[Tensor]:
    """The prediction, and then the edges of any band. `index` is the group of all of x, or of each point."""
    band.check()
    data, prediction, sigma = estimate.curve.data, _prediction(estimate, values, x, index), band.sigma
    if band.interval is None:
        return [prediction]
    plain = prediction.detach()
    points, index = (data.x, data.index) if x is None else (map_arrays(Tensor.detach, x), index)
    variances = estimate.variances(points, plain, index)
    if band.interval == "prediction":
        if sigma is not None and sigma.numel() > 1 and sigma.shape != plain.shape:
            raise ValueError(f"sigma has shape {tuple(sigma.shape)}, but the prediction {tuple(plain.shape)}")
        if (scatter := estimate.scatter(plain, sigma, x is None)) is None:
            raise ValueError("the fitted points had different sigma, so a prediction band at new x needs sigma= too")
        variances = variances + scatter
    width = estimate.critical(band.level) * variances.sqrt()
    width = (torch.view_as_complex(width.view(-1, 2)) if plain.is_complex() else width).view(plain.shape)
    edges = [plain - width, plain + width]
    return [prediction, *([edge.clamp(min=0) for edge in edges] if isinstance(data.noise, Poisson) else edges)]


def ready_model(estimate: Estimate) -> Model | None:
    """The user's model, from under its ties and keywords, if it is a ready one."""
    function = estimate.curve.model.function
    while isinstance(function, Tied | ByKeyword):
        function = function.model
    return function if isinstance(function, Model) else None


def components(estimate: Estimate, values: Sequence[Tensor], x: Any, index: Tensor | None) -> dict[str, Tensor]:
    """The terms of a ready model; none for any other."""
    if (model := ready_model(estimate)) is None:
        return {}
    data, space = estimate.curve.data, estimate.curve.space
    x, index = (data.x, data.index) if x is None else (x, index)
    named = {name: value[index] if name in space.per_group else value for name, value in space.named(values).items()}
    terms = model.components(x, **named)
    return dict(zip(terms, (each.clone() for each in torch.broadcast_tensors(*terms.values())), strict=True))
