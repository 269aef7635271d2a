"""The observations with their noise, which turn a prediction into residuals whose ½‖r‖² is the negative log-likelihood.

A prediction may have more axes than y. All but `Correlated` are elementwise, and so serve any layout of a batch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchlm.basics.arrays import Refuse
from torchlm.basics.checks import check_choice
from torchlm.residuals import poisson


@dataclass(frozen=True)
class Noise:
    """Independent and Gaussian."""

    y: Tensor
    """A missing point holds a harmless value."""
    scale: Tensor | None = None
    """1/σ, up to a factor."""
    present: Tensor | None = None
    """Which points count, if not all. The others have residuals of 0."""
    stated: bool = False
    """Whether the caller gave σ itself, which a plot can then draw."""

    known: ClassVar[bool] = False
    """Whether its size follows from the model, and so is never estimated from the residuals."""
    independent: ClassVar[bool] = True
    residual_name: ClassVar[str] = "weighted residual"

    def masked(self, values: Tensor, fill: float = 0) -> Tensor:
        return values if self.present is None else torch.where(self.present, values, fill)

    def whiten(self, change: Tensor) -> Tensor:
        """A change of the prediction in units of the noise, as far as that does not depend on the prediction."""
        return self.masked(change if self.scale is None else change * self.scale)

    def residuals(self, prediction: Tensor) -> Tensor:
        return self.whiten(self.masked(prediction) - self.y)

    def scoring(self, prediction: Tensor) -> tuple[Tensor, Tensor] | None:
        """For a likelihood that is not Gaussian, the residuals r and row weights w of Fisher's scoring.

        With J the prediction's Jacobian times w, JᵀJ is the information and Jᵀr the exact gradient.
        """
        return None

    def deviations(self, prediction: Tensor) -> Tensor | None:
        """σ of a new measurement, if the prediction tells it."""
        return None

    @property
    def sigma(self) -> Tensor:
        """Of each point, as it was given."""
        return torch.ones_like(self.y.real) if self.scale is None else self.scale.reciprocal()

    def with_y(self, y: Tensor) -> "Noise":
        return replace(self, y=y)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Noise":
        arrays = {each.name: value for each in fields(self) if isinstance(value := getattr(self, each.name), Tensor)}
        changed: dict[str, Any] = {name: change(value) for name, value in arrays.items()}
        return replace(self, **changed)

    def take(self, rows: slice | Tensor) -> "Noise":
        """Some rows of y, or the points of a mask."""
        return self.map(lambda array: array[rows])


@dataclass(frozen=True)
class Relative(Noise):
    """σ in proportion to |y|."""

    residual_name = "relative residual"

    def deviations(self, prediction: Tensor) -> Tensor:
        return prediction.abs()

    def with_y(self, y: Tensor) -> Noise:
        return replace(self, y=y, scale=y.abs().reciprocal())


@dataclass(frozen=True)
class SplitNoise(Noise):
    """The real and the imaginary part of y each have a σ of their own, and `scale` has both as a complex number."""

    def whiten(self, change: Tensor) -> Tensor:
        assert self.scale is not None
        change = change.to(self.scale.dtype)
        return self.masked(torch.complex(change.real * self.scale.real, change.imag * self.scale.imag))

    @property
    def sigma(self) -> Tensor:
        assert self.scale is not None
        return torch.complex(self.scale.real.reciprocal(), self.scale.imag.reciprocal())


@dataclass(frozen=True)
class Poisson(Noise):
    known = True

    def residuals(self, prediction: Tensor) -> Tensor:
        return self.masked(poisson(self.masked(prediction.to(self.y.dtype), 1), self.y))

    def scoring(self, prediction: Tensor) -> tuple[Tensor, Tensor]:
        info = torch.finfo(prediction.dtype)
        deviation = prediction.clamp(min=info.eps).sqrt()
        residuals = (1 - self.y / prediction.clamp(min=info.tiny)) * deviation
        return self.masked(residuals), self.masked(deviation.reciprocal())

    def deviations(self, prediction: Tensor) -> Tensor:
        return prediction.clamp(min=0).sqrt()


@dataclass(frozen=True, kw_only=True)
class Correlated(Noise):
    """Gaussian, with a covariance matrix over the flattened y. The last axes of a prediction are y's."""

    covariance: Tensor
    independent = False

    @cached_property
    def factor(self) -> Tensor:
        """L, with L Lᵀ the covariance."""
        matrix = self.covariance
        if self.present is not None:
            flat = self.present.reshape(-1)
            matrix = torch.where(flat[:, None] & flat, matrix, torch.diag(~flat))
        lower, info = torch.linalg.cholesky_ex(matrix)
        sizes = matrix.diagonal().abs().sqrt()
        if info or ((matrix - matrix.T).abs() > 1e-6 * sizes * sizes[:, None]).any():
            raise ValueError("sigma, as a covariance matrix, must be symmetric and positive definite")
        return lower.to(self.y.dtype)

    def whiten(self, change: Tensor) -> Tensor:
        columns = self.masked(change).reshape(-1, self.y.numel()).T.to(self.factor.dtype)
        return torch.linalg.solve_triangular(self.factor, columns, upper=False).T.reshape(change.shape)

    @property
    def sigma(self) -> Tensor:
        return self.covariance.diagonal().sqrt().view(self.y.shape)

    def take(self, rows: slice | Tensor) -> Noise:
        kept = torch.arange(self.y.numel(), device=self.y.device).view(self.y.shape)[rows].reshape(-1)
        present = None if self.present is None else self.present[rows]
        return replace(self, y=self.y[rows], present=present, covariance=self.covariance[kept][:, kept])


def noise_kind(sigma: Any, weights: Any, counts: bool, is_complex: bool) -> type[Noise]:
    """What the arguments of a fitting function ask for. `counts` is loss="poisson"."""
    if sigma is not None and weights is not None:
        raise ValueError("sigma and weights say the same thing (weights = 1/sigma²); pass one of them")
    if counts and (sigma is not None or weights is not None):
        raise ValueError('loss="poisson" takes the variance from the model; leave out sigma and weights')
    if counts and is_complex:
        raise TypeError('loss="poisson" needs counts, but y is complex')
    if isinstance(weights, str):
        check_choice("weights", weights, ("relative",))
        return Relative
    return Poisson if counts else Noise


def read_noise(
    kind: type[Noise], y: Tensor, sigma: Tensor | None, weights: Tensor | None, gaps: Sequence[Tensor], refuse: Refuse
) -> Noise:
    """Check the noise, and leave out the points that have a weight of 0 or are marked in any of the `gaps`."""
    if weights is not None:
        refuse(weights < 0, "weights is negative", "weights are 1/σ², or 0 to leave a point out")
        gaps = [*gaps, unwanted] if (unwanted := weights == 0).any() else gaps
    present = ~reduce(torch.logical_or, gaps).expand(y.shape) if gaps else None

    def filled(array: Tensor) -> Tensor:
        return array if present is None else torch.where(present, array, 1)

    y, scale = filled(y), None

    def reciprocal(deviation: Tensor, name: str) -> Tensor:
        if deviation.is_cpu and deviation.numel() and deviation.min().item() > 0:
            return deviation.reciprocal()
        refuse(filled(deviation) <= 0, f"{name} is 0 or negative", "standard deviations must be positive")
        return torch.where(deviation > 0, deviation, 1).reciprocal()

    if sigma is not None and sigma.is_complex():
        if not y.is_complex():
            raise TypeError("sigma must be real, as y is; a complex sigma is for the two parts of a complex y")
        parts = reciprocal(sigma.real, "the real part of sigma"), reciprocal(sigma.imag, "the imaginary part of sigma")
        kind, scale = SplitNoise, torch.complex(*parts)
    elif sigma is not None:
        scale = reciprocal(sigma, "sigma")
    if weights is not None:
        scale = torch.where(weights > 0, weights, 1).sqrt()
    if kind is Poisson:
        refuse(y < 0, "y is negative", 'loss="poisson" needs counts, with no background subtracted')
    noise = kind(y, scale, present, sigma is not None)
    return noise.with_y(y) if kind is Relative else noise
