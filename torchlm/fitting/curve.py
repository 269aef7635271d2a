"""A model, its data and its parameters as a least-squares problem, with the fastest derivatives that are right."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.core.jacobian import Jacobian
from torchlm.derivatives.central import Moves
from torchlm.derivatives.chunked import Chunked
from torchlm.derivatives.explicit import Context, Differenced, Explicit, Supplied, real_vector
from torchlm.derivatives.pointwise import Pointwise
from torchlm.fitting.arrays import map_arrays, to_numpy
from torchlm.fitting.data import Data
from torchlm.fitting.driver import Settings, Solution, minimize
from torchlm.fitting.model import Model, adapt, agree
from torchlm.fitting.parameters import Parameters

_SAMPLE = 2048
"""Points on which a model is tried first. One that misreads copies of its parameters may make their square."""
_LONG = 100_000
_CHUNK = {"torch": 2**16, "numpy": 2**15}


@dataclass(frozen=True)
class Curve:
    model: Model
    data: Data
    parameters: Parameters
    settings: Settings
    context: Context
    derivative: tuple[Callable[[Tensor], Tensor], str] | None = None
    """A Jacobian of the residuals that the user asked for, and its name."""
    shares: Sequence[float] | None = None
    """The user's increments for differences."""
    one_sided: bool = False
    """Whether the chunks of a long fit may take forward differences."""

    @classmethod
    def of(
        cls, function: Callable[..., Any], data: Data, parameters: Parameters, settings: Settings, native: str
    ) -> "Curve":
        """Try the model, and check what it returns."""
        failures = []
        for point in parameters.trial_points():
            values = parameters.complete(point.unbind())
            try:
                model, output = _try(function, data, values, native, settings.options.jacobian)
                break
            except (ArithmeticError, ValueError) as error:  # Such as `math.log` at a value that nobody asked for.
                failures.append(error)
        else:
            raise failures[0]
        if data.used is not None and data.aligned and _is_unchanged(model, data, data.used, values, output):
            data = data.dropped()
        return cls(model, data, parameters, settings, settings.context(parameters.bounds, output))

    def detached(self) -> "Curve":
        return replace(self, data=self.data.detached(), parameters=self.parameters.detached())

    def take(self, rows: slice | Tensor) -> "Curve":
        return replace(self, data=self.data.take(rows))

    def holding(self, index: int, start: Tensor) -> "Curve":
        parameters = self.parameters.holding(index, start)
        return replace(self, parameters=parameters, context=self.context._replace(bounds=parameters.bounds))

    @cached_property
    def _numpy(self) -> tuple[Any, Parameters]:
        fixed: dict[str, Any] = {name: to_numpy(value)[()] for name, value in self.parameters.fixed.items()}
        return map_arrays(to_numpy, self.data.x), replace(self.parameters, fixed=fixed)

    def predict(self, theta: Tensor) -> Tensor:
        """At the data's own points."""
        if self.model.library == "torch":
            return self.model(self.data.x, *self.parameters.complete(theta.unbind()))
        x, parameters = self._numpy
        return self.model.in_numpy(x, *parameters.complete(list(to_numpy(theta)))).to(theta.device)

    def residuals(self, theta: Tensor) -> Tensor:
        return self.data.residuals(self.predict(theta))

    def _around(self, theta: Tensor, moves: Moves) -> Tensor:
        """The residuals of a NumPy model at many points, with one conversion for all."""
        (x, parameters), function, y = self._numpy, self.model.function, self.data.y
        values, centre = torch.empty((len(moves), *y.shape), dtype=y.dtype, device="cpu"), list(to_numpy(theta))
        with np.errstate(all="ignore"):
            for row, (j, value) in zip(values.numpy()[:, None], moves, strict=True):
                row[0] = function(x, *parameters.complete([*centre[:j], np.float64(value), *centre[j + 1 :]]))
        return real_vector(self.data.residuals(values.to(y.device))).view(len(moves), -1)

    @property
    def is_long(self) -> bool:
        data = self.data
        return data.y.numel() >= _LONG and data.aligned and data.covariance is None and self.derivative is None

    @property
    def _by_differences(self) -> bool:
        return not self.model.differentiable or self.context.path == "central" or self.shares is not None

    def _direct(self) -> Explicit:
        if not self._by_differences:
            return Pointwise(self.residuals, self.context, tuple(self.data.y.shape))
        in_bulk = self.model.library == "numpy" and not self.model.copies
        return Differenced(self.residuals, self.context, self._around if in_bulk else None, self.shares)

    def sampled(self, start: Tensor) -> tuple[Explicit, Tensor] | None:
        """The source of a sample of the rows, if the model can take one."""
        rows = self.data.sample(_SAMPLE)
        sample = self.take(rows)
        try:
            sample.data.check_output(sample.predict(start))
        except Exception:  # It needs all its rows; that call is known to work.
            return None
        source = sample._direct()
        return (source, rows) if source.holds(start) else None

    def _chunked(self, sample: Explicit, rows: Tensor) -> Chunked:
        y = self.data.y
        count = math.ceil(y.numel() / _CHUNK[self.model.library]) if y.is_cpu else 1
        length = math.ceil(len(y) / count)
        parts = [self.take(slice(first, first + length))._direct() for first in range(0, len(y), length)]
        for part in parts:
            if isinstance(part, Differenced) and isinstance(sample, Differenced):
                part.guide, part.one_sided = sample, self.one_sided
        return Chunked(
            self.residuals, sample.context, parts, sample, lambda flat: flat.view(len(y), -1)[rows].flatten()
        )

    def sources(self, start: Tensor) -> Iterator[Explicit]:
        """From the fastest to the one that assumes nothing."""
        if self.derivative is not None:
            yield Supplied(self.residuals, self.context, *self.derivative)
        data, small = self.data, self.data.y.numel() <= _SAMPLE
        free = self.context.path in ("auto", "central") and data.covariance is None
        sampled = self.sampled(start) if free and not small and data.aligned else None
        if sampled and self.is_long:
            yield self._chunked(*sampled)
        if self._by_differences or (free and (small or sampled)):
            yield self._direct()
        yield Explicit(self.residuals, self.context)

    def source_at(self, theta: Tensor) -> Explicit:
        return next(source for source in self.sources(theta) if source.holds(theta))

    def prediction_jacobian(self, theta: Tensor, x: Any, like: Tensor) -> Jacobian:
        """That of the model itself at any x, where its output has the shape and dtype of `like`."""
        return replace(self, data=Data(x, torch.zeros_like(like))).source_at(theta).jacobian(theta)

    def minimize(self, start: Tensor, settings: Settings | None = None) -> Solution:
        parameters = self.parameters
        return minimize(self.sources(start), start, settings or self.settings, parameters.penalty, parameters.free)


def _try(
    function: Callable[..., Any], data: Data, values: Sequence[Tensor], native: str, jacobian: str
) -> tuple[Model, Tensor]:
    if data.y.numel() >= _LONG and data.aligned and data.used is None:
        with suppress(Exception):  # If it cannot take a sample, it gets all the points.
            sample = data.take(data.sample(_SAMPLE))
            model, output = adapt(function, sample.x, values, native=native, jacobian=jacobian)
            sample.check_output(output)
            return model, output
    try:
        model, output = adapt(function, data.x, values, native=native, jacobian=jacobian)
    except (ValueError, RuntimeError, IndexError) as error:
        if mismatch := data.mismatch():
            raise ValueError(f"{mismatch}, and the model raised {error!r}; give them the same length") from error
        raise
    data.check_output(output)
    return model, output


def _is_unchanged(model: Model, data: Data, used: Tensor, values: Sequence[Tensor], output: Tensor) -> bool:
    """Whether dropping points leaves the model's values at the others as they were. A convolution's change."""
    try:
        return output.ndim == 0 or agree(model(data.take(used).x, *values).detach(), output[used])
    except Exception:  # It needs all its points; that call is known to work.
        return False
