"""Noise that is estimated together with the parameters: a function of the prediction, or a level for each output.

A prior needs the size of the noise too, as the cost ½‖r‖²/v + ½ Σ λⱼ (θⱼ − cⱼ)² shows. The priors' precision is
multiplied by the variance v, which gives the same minimum and leaves the residuals and `f_scale` in the caller's units.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.arrays import named_predictors
from torchlm.basics.kept import Kept
from torchlm.basics.tolerances import rounding
from torchlm.problem.data import Data
from torchlm.problem.noise import Noise
from torchlm.tracing.adapter import Adapter
from torchlm.tracing.detection import adapt

_SUBJECT = "the function in sigma="
_TYPICAL = 0.03
"""The noise, as a share of the spread of y, that the first round assumes."""
_LEAST = 1e-7
"""The share that stands in for the noise of exact data. With less, a prior would be lost in the rounding of JᵀJ."""
NOT_POSITIVE = (
    f"{_SUBJECT} is 0, negative or not finite at the fitted curve",
    "add a constant, as in lambda f: 0.01 + 0.1 * abs(f), or leave out the points where the model is 0",
)


class SigmaFunction:
    """The caller's σ as a function of the prediction, written with NumPy or torch."""

    def __init__(self, function: Callable[[Any], Any], sample: Tensor, prefers_numpy: bool) -> None:
        self.one = sample.real.new_ones(())  # A parameter, by which the trace tells whether autograd can follow.
        self.model: Adapter = adapt(
            lambda f, one: function(f * one), sample.detach(), [self.one], prefers_numpy=prefers_numpy, subject=_SUBJECT
        )[0]

    def __call__(self, prediction: Tensor, with_graph: bool = False) -> Tensor:
        sigma = (self.model if with_graph else self.model.plain)(prediction, self.one)
        if sigma.is_complex():
            raise TypeError(f"{_SUBJECT} must return real numbers; for complex y write it with abs(f)")
        if sigma.numel() != 1 and sigma.shape != prediction.shape:
            raise ValueError(
                f"{_SUBJECT} returned shape {tuple(sigma.shape)} for a prediction of shape {tuple(prediction.shape)}; "
                "return one standard deviation for each point"
            )
        return (sigma.reshape(()) if sigma.numel() == 1 else sigma).to(self.one.dtype).expand(prediction.shape)


def guess_and_floor(noise: Noise, eps: float) -> tuple[Tensor, Tensor]:
    """A first guess of the noise in the weighted residuals along axis 0, and the least that it is taken to be."""
    noise = noise.map(Tensor.detach)
    count = noise.masked(torch.ones_like(noise.y.real)).sum(0)
    centred = noise.y - noise.masked(noise.y).sum(0) / count
    spread, size = (torch.linalg.vector_norm(noise.whiten(each), dim=0) / count.sqrt() for each in (centred, noise.y))
    lost = (rounding(eps) * size).nan_to_num(0, 0)
    spread = spread.where(spread > lost, size.where(lost > 0, 1))
    return torch.maximum(_TYPICAL * spread, lost), torch.maximum(_LEAST * spread, lost)


@dataclass(frozen=True)
class NoiseModel:
    """What a fit estimates of its noise. The last two fields are set once that has settled."""

    function: Kept | None = None
    outputs: list[str] | None = None
    """The names of the columns of y, if each has its own level."""
    prefers_numpy: bool = True
    prior_scale: float | None = None
    """The variance by which the precision of the priors is multiplied, if it is estimated."""
    levels: Tensor | None = None
    """σ of each output."""

    @classmethod
    def of(cls, sigma: Any, y: Any, data: Data, is_robust: bool, prefers_numpy: bool) -> "NoiseModel":
        """From a `sigma` that is a function or a word. `y` is as the caller gave it."""
        if callable(sigma):
            return cls(Kept(sigma, _SUBJECT), None, prefers_numpy)
        if sigma != "per_output":
            raise ValueError(f'sigma must be numbers, a function of the prediction or "per_output", not {sigma!r}')
        shape, lengths = tuple(data.y.shape), {x.shape for x in named_predictors(data.x).values() if x.ndim}
        if len(shape) < 2 or (lengths == {shape[-1:]} and shape[-1] not in shape[:-1]):
            raise ValueError(
                f'sigma="per_output" needs y with a row for each point and a column for each output, but y has shape '
                f"{shape}; {'transpose it and the output of the model' if shape[1:] else 'leave sigma out'}"
            )
        if is_robust or data.sigma_x is not None:
            raise ValueError(
                f'sigma="per_output" estimates Gaussian noise in y, so it cannot go with '
                f"{'a robust loss' if is_robust else 'sigma_x'}; give the sigma of each column, with shape (1, columns)"
            )
        return cls(None, [str(name) for name in getattr(y, "columns", (f"y[:, {k}]" for k in range(shape[-1])))])

    @property
    def sets_weights(self) -> bool:
        return self.function is not None or self.outputs is not None

    @cached_property
    def _adapted(self) -> list[SigmaFunction]:
        return []

    def adapted(self, sample: Tensor) -> SigmaFunction:
        """The function, which is traced at its first call."""
        assert self.function is not None
        if not self._adapted:
            self._adapted.append(SigmaFunction(self.function.get(), sample, self.prefers_numpy))
        return self._adapted[0]

    def first_sigma(self, data: Data, eps: float) -> Tensor:
        """Of each point, from the data alone."""
        if self.function is not None:
            return self.sigma(data, data.y.detach(), eps)
        return data.selected(guess_and_floor(_by_output(data), eps)[0])

    def sigma(self, data: Data, prediction: Tensor, eps: float) -> Tensor:
        """Of each point. A function gets the shape of the caller's y, with the mean at the points that do not count."""
        if self.function is None:
            return data.selected(self.levels_at(data, prediction, eps).nan_to_num(1))
        mean = data.noise.masked(prediction).sum() / (data.count // (1 + data.y.is_complex()))
        whole = data.restored(prediction, mean)
        return data.selected(self.adapted(whole)(whole, with_graph=prediction.requires_grad))

    def levels_at(self, data: Data, prediction: Tensor, eps: float) -> Tensor:
        """The most likely σ of each output: the root of its mean squared residual. NaN if it has no points."""
        noise = _by_output(data)
        assert noise.present is not None
        misses = data.restored(data.noise.masked(prediction) - data.y, 0).view(noise.y.shape)
        squares = (misses * misses.conj()).real.sum(0)
        count, floor = noise.present.sum(0) * (1 + misses.is_complex()), guess_and_floor(noise, eps)[1]
        return torch.maximum(squares / count.clamp(min=1), floor * floor).sqrt().masked_fill(count == 0, math.nan)

    def fitted_exactly(self, data: Data, parameters: int, eps: float) -> list[str]:
        """The outputs whose few points the model passes through, which makes their likelihood infinite."""
        if self.outputs is None or self.levels is None:
            return []
        noise = _by_output(data)
        assert noise.present is not None
        is_lost = (self.levels < 2 * guess_and_floor(noise, eps)[1]) & (noise.present.sum(0) <= parameters)
        return [name for name, lost in zip(self.outputs, is_lost.tolist(), strict=True) if lost]

    def of_new_points(self, prediction: Tensor) -> Tensor | None:
        """σ of new measurements, if the prediction tells it."""
        if self.function is not None:
            return self.adapted(prediction)(prediction).detach().abs()
        return self.levels if self.levels is not None and prediction.shape[-1:] == self.levels.shape else None

    def saved(self) -> tuple[Any, ...]:
        return self.function and self.function.saved(), self.outputs, self.prefers_numpy, self.prior_scale, self.levels

    @classmethod
    def loaded(cls, saved: tuple[Any, ...]) -> "NoiseModel":
        return replace(cls(*saved), function=saved[0] and Kept.loaded(saved[0], _SUBJECT))


AS_GIVEN = NoiseModel()


def _by_output(data: Data) -> Noise:
    """The observations with a column for each output."""
    y, present = data.restored(data.y, 0), data.restored(torch.ones_like(data.y, dtype=torch.bool), False)
    return Noise(y.flatten(0, -2), None, present.flatten(0, -2))
