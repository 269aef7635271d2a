"""The points of one fit, checked: predictors beside observations, and which belong to which."""

import cmath
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import Kind, is_tracked, named_predictors, refuse, to_numpy
from torchlm.basics.checks import check_choice
from torchlm.basics.trees import map_arrays
from torchlm.problem.noise import Correlated, Noise, Relative, noise_kind, read_noise

_ONE_THREAD = 5000  # entries
_OMIT = 'remove those points, or pass nan_policy="omit"'


@dataclass(frozen=True)
class Data:
    x: Any
    noise: Noise
    kept: Tensor | None = None
    """Which of the caller's points these are, if some were dropped."""
    x_name: str = "x"
    y_name: str = "y"
    index: Tensor | None = None
    """The number of the group of each row of y."""
    sigma_x: Any = None
    """Nested and shaped as x is, with None for a predictor that is exact."""

    @property
    def y(self) -> Tensor:
        return self.noise.y

    @property
    def count(self) -> int:
        """The real numbers that are fitted."""
        y, present = self.noise.y, self.noise.present
        return (y.numel() if present is None else int(present.sum())) * (1 + y.is_complex())

    def counts(self, groups: int) -> Tensor:
        """The real numbers that are fitted in each of the groups."""
        assert self.index is not None
        y, present = self.y, self.noise.present
        counted = torch.ones_like(y, dtype=torch.long) if present is None else present.long()
        return counted.new_zeros(groups).index_add_(0, self.index, counted.reshape(len(y), -1).sum(1)) * (
            1 + y.is_complex()
        )

    def detached(self) -> "Data":
        if not is_tracked([self.x, self.sigma_x, *vars(self.noise).values()]):
            return self
        x, sigma_x = map_arrays(Tensor.detach, (self.x, self.sigma_x))
        return replace(self, x=x, sigma_x=sigma_x, noise=self.noise.map(Tensor.detach))

    def axis_of(self, predictor: Tensor) -> int | None:
        """Where y's axes lie among a predictor's: last as in SciPy, or first as in a table."""
        shape, extra = self.y.shape, predictor.ndim - self.y.ndim
        return next((axis for axis in (extra, 0) if extra >= 0 and predictor.shape[axis:][: len(shape)] == shape), None)

    @property
    def aligned(self) -> bool:
        """Whether each point has its own predictors, so that points can be picked."""
        parts = [part for part in named_predictors(self.x).values() if part.ndim]
        return self.y.ndim > 0 and bool(parts) and all(self.axis_of(part) is not None for part in parts)

    def row_axis(self, predictor: Tensor) -> int | None:
        """The axis of a predictor that goes with y's first, if it has one."""
        axis = self.axis_of(predictor)
        return 0 if axis is None and predictor.shape[:1] == self.y.shape[:1] else axis

    def take(self, rows: slice | Tensor) -> "Data":
        """Some rows, or the points of a mask over aligned data. Predictors that have no rows stay whole."""
        index, (x, sigma_x) = self.index, self.rows_of((self.x, self.sigma_x), rows)
        if index is not None and isinstance(rows, Tensor) and rows.ndim > index.ndim:
            index = index.view(-1, *[1] * (rows.ndim - 1)).expand(rows.shape)
        index = None if index is None else index[rows]
        return replace(self, x=x, noise=self.noise.take(rows), index=index, sigma_x=sigma_x)

    def rows_of(self, predictors: Any, rows: slice | Tensor) -> Any:
        def pick(array: Any) -> Any:
            if (axis := self.row_axis(array) if array.ndim else None) is None:
                return array
            is_text = isinstance(array, np.ndarray) and isinstance(rows, Tensor)
            return array[(*[slice(None)] * axis, to_numpy(rows) if is_text else rows)]  # type: ignore[arg-type]

        return map_arrays(pick, predictors, Tensor | np.ndarray)

    def group(self, number: int) -> "Data":
        assert self.index is not None
        return replace(self.take((self.index == number).nonzero()[:, 0]), index=None, kept=None)

    def sample(self, count: int) -> Tensor:
        """Rows from all over the data, with no period of their own: the same ones each time."""
        y = self.y
        count = min(len(y), max(2, count * len(y) // y.numel()))
        steps = torch.arange(count, dtype=torch.float64, device="cpu")
        jitter = (steps * steps * (math.sqrt(5) - 1) / 2).frac()
        return ((steps + jitter) * (len(y) / count)).long().clamp(max=len(y) - 1).unique().to(y.device)

    def dropped(self) -> "Data":
        """Aligned data without the points that do not count."""
        if (present := self.noise.present) is None:
            return self
        rest = self.take(present)
        return replace(rest, noise=replace(rest.noise, present=None), kept=self._keeping(present))

    def _keeping(self, points: Tensor) -> Tensor:
        return points if self.kept is None else self.kept.masked_scatter(self.kept, points)

    def restored(self, values: Tensor, fill: Any) -> Tensor:
        """A value for each point, on the last axes, in the shape of the caller's y, with `fill` at the omitted ones."""
        values = self.noise.masked(values, fill)
        if self.kept is None:
            return values
        return (
            (values.new_zeros(*values.shape[:-1], *self.kept.shape) + fill).to(values).masked_scatter(self.kept, values)
        )

    def selected(self, values: Tensor) -> Tensor:
        """The reverse, for values that broadcast to the caller's y."""
        return values.expand(self.y.shape) if self.kept is None else values.expand(self.kept.shape)[self.kept]

    def flattened(self) -> "Data":
        """Aligned data as one list of points."""
        everything = torch.ones_like(self.y, dtype=torch.bool)
        return replace(self.take(everything), kept=self._keeping(everything))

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
    if value.shape == shape:
        return value
    if value.numel() == 1:
        return value.reshape(()).expand(shape)
    if value.ndim == len(shape) and all(size in (1, full) for size, full in zip(value.shape, shape, strict=True)):
        return value.expand(shape)
    raise ValueError(
        f"{name} has {_size(value)} but {data.y_name} has {_size(data.y)}; give one number, or one for each point{also}"
    )


def _is_finite(array: Tensor) -> bool:
    """False also if its sum overflows. NumPy is quicker to start, but the threads of its BLAS would hold up torch's."""
    if array.is_cpu and array.numel() < _ONE_THREAD:
        return cmath.isfinite(np.vdot(values := to_numpy(array), values))
    return cmath.isfinite(array.detach().sum().item())


def _gaps(name: str, array: Tensor) -> Tensor | None:
    """Where an array is NaN, if anywhere. Refuses inf."""
    if _is_finite(array):
        return None
    refuse(array.isinf(), f"{name} is inf", 'remove those points, or set them to NaN and pass nan_policy="omit"')
    return gaps if (gaps := array.isnan()).any() else None


def _gaps_in_x(data: Data, omit: bool) -> list[Tensor]:
    found = []
    errors = {} if data.sigma_x is None else named_predictors(data.sigma_x, "sigma_x")
    for name, array in (named_predictors(data.x, data.x_name) | errors).items():
        if (gaps := _gaps(name, array)) is None:
            continue
        if not omit:
            refuse(gaps, f"{name} is NaN", _OMIT)
        if not data.aligned or not array.ndim:
            refuse(gaps, f"{name} is NaN", f"it cannot be omitted, as {data.mismatch() or 'all points share it'}")
        shape, first = data.y.shape, data.axis_of(array) == 0
        found.append(gaps.reshape(*shape, -1).any(-1) if first else gaps.reshape(-1, *shape).any(0))
    return found


def read_data(
    data: Data, kind: Kind, sigma: Any, weights: Any, counts: bool, nan_policy: str, check_x: bool = True
) -> Data:
    """Add the noise to bare data, and check all of it. Points to be omitted are masked, or dropped if x is missing."""
    check_choice("nan_policy", nan_policy, ("raise", "omit"))
    y, omit, covariance = data.y, nan_policy == "omit", None
    if not (size := y.numel()):
        raise ValueError(f"{data.y_name} is empty; there is nothing to fit")
    family = noise_kind(sigma, weights, counts, y.is_complex())
    if weights is not None:
        weights = None if family is Relative else _like_y(kind.take(weights, "weights", real=True), "weights", data)
    if sigma is not None:
        sigma = kind.take(sigma, "sigma")
        if size > 1 and sigma.shape == (size, size):
            if sigma.is_complex():
                raise TypeError("sigma must be real if it is a covariance matrix; a complex one is for each point")
            sigma, covariance = None, sigma
        else:
            sigma = _like_y(sigma, "sigma", data, f", or a {size} × {size} covariance matrix")
    in_x = _gaps_in_x(data, omit) if check_x else []
    gaps = in_x.copy()
    for name, array in ((data.y_name, y), ("sigma", sigma), ("weights", weights)):
        if array is not None and (found := _gaps(name, array)) is not None:
            refuse(found & (not omit), f"{name} is NaN", _OMIT)
            gaps.append(found)
    if covariance is not None and (found := _gaps("sigma", covariance)) is not None:
        whole = found.diagonal() & omit
        refuse(found & ~whole & ~whole[:, None], "sigma is NaN", "a covariance matrix must be finite")
        gaps.append(whole.view(y.shape))
    noise = read_noise(family, y, sigma, weights, gaps, refuse)
    if noise.present is not None and not noise.present.any():
        raise ValueError(f"no points are left: each has a NaN, or a weight of 0, so {data.y_name} is empty")
    if family is Relative:
        refuse(noise.y == 0, f"{data.y_name} is 0", 'weights="relative" divides by it, so remove it or pass sigma')
    if covariance is not None:
        if data.sigma_x is not None:
            raise ValueError(
                "sigma_x needs independent points, so sigma cannot be a covariance matrix; give one for each"
            )
        noise = Correlated(noise.y, None, noise.present, stated=True, covariance=covariance)
    data = (
        data if family is Noise and noise.scale is noise.present is covariance is None else replace(data, noise=noise)
    )
    data = data.dropped() if in_x else data
    return data.flattened() if data.index is not None and data.index.ndim > 1 else data
