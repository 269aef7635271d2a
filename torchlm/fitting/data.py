"""The points of one fit, checked, with the noise model that turns predictions into residuals."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlm.core.options import check_choice
from torchlm.fitting.arrays import Kind, first_index, map_arrays, named_predictors
from torchlm.residuals import poisson

_OMIT = 'remove those points, or pass nan_policy="omit"'


@dataclass(frozen=True)
class Data:
    x: Any
    y: Tensor
    sigma: Tensor | None = None
    """Of y's shape."""
    weights: Tensor | None = None
    covariance: Tensor | None = None
    """Of the flattened y."""
    relative: bool = False
    poisson: bool = False
    used: Tensor | None = None
    """Which points count, if not all. The others hold harmless values, and their residuals are 0."""
    kept: Tensor | None = None
    """Which of the caller's points these are, if some were dropped."""
    x_name: str = "x"
    y_name: str = "y"

    @cached_property
    def scale(self) -> Tensor | None:
        """1/σ of each point."""
        scale = None
        if self.sigma is not None:
            scale = self.sigma.reciprocal()
        elif self.weights is not None:
            scale = self.weights.sqrt()
        elif self.relative:
            scale = self.y.abs().reciprocal()
        if self.used is None:
            return scale
        return self.used.to(self.y.real.dtype) if scale is None else scale * self.used

    @cached_property
    def factor(self) -> Tensor | None:
        """L, with L Lᵀ the covariance of y."""
        if self.covariance is None:
            return None
        matrix = self.covariance
        if self.used is not None:
            flat = self.used.reshape(-1)
            matrix = torch.where(flat[:, None] & flat, matrix, torch.diag(~flat))
        lower, info = torch.linalg.cholesky_ex(matrix)
        sizes = matrix.diagonal().abs().sqrt()
        if info or ((matrix - matrix.T).abs() > 1e-6 * sizes * sizes[:, None]).any():
            raise ValueError("sigma, as a covariance matrix, must be symmetric and positive definite")
        return lower.to(self.y.dtype)

    @property
    def count(self) -> int:
        """The real numbers that are fitted."""
        return (self.y.numel() if self.used is None else int(self.used.sum())) * (1 + self.y.is_complex())

    def whiten(self, difference: Tensor) -> Tensor:
        """Divide by σ. The last axes are y's."""
        if self.scale is not None:
            difference = difference * self.scale
        if self.factor is None:
            return difference
        columns = difference.reshape(-1, self.y.numel()).T.to(self.factor.dtype)
        return torch.linalg.solve_triangular(self.factor, columns, upper=False).T.reshape(difference.shape)

    def residuals(self, prediction: Tensor) -> Tensor:
        if self.poisson:
            prediction = prediction.to(self.y.dtype)
            return self.whiten(poisson(prediction if self.used is None else prediction.where(self.used, 1), self.y))
        return self.whiten(prediction - self.y)

    def detached(self) -> "Data":
        return replace(self, **map_arrays(Tensor.detach, self._arrays("x", "y", "sigma", "weights", "covariance")))

    def _arrays(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    def axis_of(self, predictor: Tensor) -> int | None:
        """Where y's axes lie among a predictor's: last as in SciPy, or first as in a table."""
        shape, extra = self.y.shape, predictor.ndim - self.y.ndim
        return next((axis for axis in (extra, 0) if extra >= 0 and predictor.shape[axis:][: len(shape)] == shape), None)

    @property
    def aligned(self) -> bool:
        """Whether each point has its own predictors, so that points can be picked."""
        parts = [part for part in named_predictors(self.x).values() if part.ndim]
        return self.y.ndim > 0 and bool(parts) and all(self.axis_of(part) is not None for part in parts)

    def take(self, rows: slice | Tensor) -> "Data":
        """Some rows of aligned data, or the points of a mask."""

        def pick(array: Tensor) -> Tensor:
            return array[(*[slice(None)] * (self.axis_of(array) or 0), rows)] if array.ndim else array

        return replace(self, **map_arrays(pick, self._arrays("x", "y", "sigma", "weights", "used")))

    def sample(self, count: int) -> Tensor:
        """Rows from all over the data, with no period of their own: the same ones each time."""
        y = self.y
        count = min(len(y), max(2, count * len(y) // y.numel()))
        steps = torch.arange(count, dtype=torch.float64, device="cpu")
        jitter = (steps * steps * (math.sqrt(5) - 1) / 2).frac()
        return ((steps + jitter) * (len(y) / count)).long().clamp(max=len(y) - 1).unique().to(y.device)

    def dropped(self) -> "Data":
        """Aligned data without the points that do not count."""
        assert self.used is not None
        flat = self.used.reshape(-1)
        covariance = None if self.covariance is None else self.covariance[flat][:, flat]
        return replace(self.take(self.used), used=None, kept=self.used, covariance=covariance)

    def mismatch(self) -> str:
        """Words for predictors whose lengths are not y's; empty if there are none."""
        odd = [
            f"{name} has {_size(part)}"
            for name, part in named_predictors(self.x, self.x_name).items()
            if part.ndim and self.axis_of(part) is None
        ]
        return f"{', '.join(odd)} but {self.y_name} has {_size(self.y)}" if odd else ""

    def check_output(self, output: Tensor) -> None:
        """Refuse a prediction that would broadcast against y. A single number is a constant model."""
        y = self.y_name
        constant = output.ndim == 0 or (output.shape == (1,) and not self.mismatch())
        if output.shape != self.y.shape and not constant:
            shapes = f"the model returned shape {tuple(output.shape)}, but {y} has shape {tuple(self.y.shape)}"
            if output.numel() != self.y.numel() and (mismatch := self.mismatch()):
                raise ValueError(f"{mismatch}, and {shapes}; give them the same length")
            raise ValueError(
                f"{shapes}; they must be the same, or they would broadcast by accident. Reshape {self.x_name}, {y} or "
                "the model's output"
            )
        if output.is_complex() and not self.y.is_complex():
            raise ValueError(
                f"the model returned complex values, but {y} is real; return their real part or magnitude, or pass a "
                f"complex {y}"
            )


def _size(array: Tensor) -> str:
    return f"length {len(array)}" if array.ndim == 1 else f"shape {tuple(array.shape)}"


def _like_y(value: Tensor, name: str, data: Data, also: str = "") -> Tensor:
    shape = data.y.shape
    if value.numel() == 1:
        return value.reshape(()).expand(shape)
    if value.ndim == len(shape) and all(size in (1, full) for size, full in zip(value.shape, shape, strict=True)):
        return value.expand(shape)
    raise ValueError(
        f"{name} has {_size(value)} but {data.y_name} has {_size(data.y)}; give one number, or one for each point{also}"
    )


def _refuse(bad: Tensor, name: str, what: str, cure: str) -> None:
    if bad.any():
        count = int(bad.sum())
        raise ValueError(f"{name} {what} at {first_index(bad)}{f' and {count - 1} more' * (count > 1)}; {cure}")


def _with_noise(data: Data, kind: Kind, sigma: Any, weights: Any) -> Data:
    if sigma is not None and weights is not None:
        raise ValueError("sigma and weights say the same thing (weights = 1/sigma²); pass one of them")
    if data.poisson and (sigma is not None or weights is not None):
        raise ValueError('loss="poisson" takes the variance from the model; leave out sigma and weights')
    if data.poisson and data.y.is_complex():
        raise TypeError(f'loss="poisson" needs counts, but {data.y_name} is complex')
    if isinstance(weights, str):
        check_choice("weights", weights, ("relative",))
        return replace(data, relative=True)
    if weights is not None:
        return replace(data, weights=_like_y(kind.take(weights, "weights", real=True), "weights", data))
    if sigma is None:
        return data
    sigma, count = kind.take(sigma, "sigma", real=True), data.y.numel()
    if count > 1 and sigma.shape == (count, count):
        return replace(data, covariance=sigma)
    return replace(data, sigma=_like_y(sigma, "sigma", data, f", or a {count} × {count} covariance matrix"))


def _missing(data: Data, omit: bool, check_x: bool) -> tuple[Tensor | None, bool]:
    """Which points have a NaN, and whether a predictor has. Refuses inf, and NaN unless they are to be omitted."""
    predictors = named_predictors(data.x, data.x_name) if check_x else {}
    others = {data.y_name: data.y, "sigma": data.sigma if data.covariance is None else data.covariance}
    missing, in_x = None, False
    for name, array in {**predictors, **others, "weights": data.weights}.items():
        if array is None or array.detach().sum().isfinite():
            continue
        _refuse(array.isinf(), name, "is inf", 'remove those points, or set them to NaN and pass nan_policy="omit"')
        gaps = array.isnan()
        if array is data.covariance:
            whole = gaps.diagonal() if omit else torch.zeros_like(gaps[0])
            _refuse(gaps & ~whole & ~whole[:, None], name, "is NaN", "a covariance matrix must be finite")
            gaps = whole.view(data.y.shape)
        elif not omit:
            _refuse(gaps, name, "is NaN", _OMIT)
        elif name in predictors:
            if not data.aligned or not array.ndim:
                _refuse(gaps, name, "is NaN", f"it cannot be omitted, as {data.mismatch() or 'all points share it'}")
            first = data.axis_of(array) == 0
            gaps = gaps.reshape(*data.y.shape, -1).any(-1) if first else gaps.reshape(-1, *data.y.shape).any(0)
            in_x = True
        missing = gaps if missing is None else missing | gaps
    return missing, in_x


def read_data(data: Data, kind: Kind, sigma: Any, weights: Any, nan_policy: str, check_x: bool = True) -> Data:
    """Add the noise to bare data, and check all of it. Points to be omitted are masked, or dropped if x is missing."""
    check_choice("nan_policy", nan_policy, ("raise", "omit"))
    if not data.y.numel():
        raise ValueError(f"{data.y_name} is empty; there is nothing to fit")
    data = _with_noise(data, kind, sigma, weights)
    missing, in_x = _missing(data, nan_policy == "omit", check_x)
    if data.weights is not None:
        _refuse(data.weights < 0, "weights", "is negative", "weights are 1/σ², or 0 to leave a point out")
        if (unwanted := data.weights == 0).any():
            missing = unwanted if missing is None else missing | unwanted
    if missing is not None:
        if missing.all():
            raise ValueError(f"no points are left: each has a NaN, or a weight of 0, so {data.y_name} is empty")
        filled = map_arrays(lambda array: array.masked_fill(missing, 1), data._arrays("y", "sigma", "weights"))
        data = replace(data, used=~missing, **filled)
    if data.sigma is not None:
        _refuse(data.sigma <= 0, "sigma", "is 0 or negative", "standard deviations must be positive")
    if data.relative:
        _refuse(data.y == 0, data.y_name, "is 0", 'weights="relative" divides by it, so remove it or pass sigma')
    if data.poisson:
        _refuse(data.y < 0, data.y_name, "is negative", 'loss="poisson" needs counts, with no background subtracted')
    return data.dropped() if in_x else data
