"""The user's function, written with torch or with NumPy, as a function from tensors to a tensor.

`detection.adapt` finds out how it must be called, and an `Adapter` then calls it that way.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import as_tensor, placed, to_numpy
from torchlm.basics.trees import map_arrays
from torchlm.tracing.indices import checking_indices
from torchlm.tracing.structure import Structure
from torchlm.tracing.trace import Trace
from torchlm.tracing.translation import Translated


@dataclass(frozen=True)
class Adapter:
    """Call it as model(x, *parameters), with tensors. `x` may be any nest of tensors and other things."""

    function: Callable[..., Any]
    """As the user wrote it."""
    subject: str = "the model"
    is_numpy: bool = False
    """Whether the function gets NumPy's arrays."""
    structure: Structure = Structure()  # noqa: RUF009
    has_numpy_fallback: bool = False
    """Whether it is called with tensors but also runs in NumPy, which then serves any branch that torch cannot take."""
    mutates_arguments: bool = False
    """Whether it writes to its arguments, and so needs fresh ones each time."""
    required_dtype: torch.dtype | None = None
    """The dtype that its arguments must have, if it cannot take the working precision."""
    needs_tensor_scalars: bool = False
    """Whether it needs the plain numbers in x as tensors, as torch.log(x[2]) does."""
    traces_every_call: bool = False
    """Whether every call that autograd follows is traced, because the function branches."""
    translated: Translated | None = None
    """The torch function that is called in place of a NumPy one."""
    noise: float = 0.0
    """The tolerance of the `odeint` that it calls, if it does."""

    @property
    def plain(self) -> "Adapter":
        """Its NumPy fallback, or itself if it has none."""
        if not self.has_numpy_fallback:
            return self
        return Adapter(
            self.function, self.subject, is_numpy=True, mutates_arguments=self.mutates_arguments, noise=self.noise
        )

    @property
    def differentiable(self) -> bool:
        return self.structure.differentiable

    def __call__(self, x: Any, *parameters: Tensor) -> Tensor:
        """The output has no graph if a parameter left autograd on the branch that this call took."""
        if self.is_numpy:
            values = [to_numpy(value).copy()[()] for value in parameters]
            return placed(self.in_numpy(map_arrays(to_numpy, x), *values), parameters[0].device)
        try:
            is_traced = self.traces_every_call and torch.is_grad_enabled()
            if not (is_traced and any(each.requires_grad for each in parameters)):
                return self._in_torch(x, parameters)
            with Trace() as trace:
                output = self._in_torch(x, parameters)
            return output if trace.structure((), parameters, output).differentiable else output.detach()
        except (TypeError, RuntimeError, AttributeError, DeprecationWarning):
            if not self.has_numpy_fallback or parameters[0].ndim > 1 or (len(parameters) > 1 and parameters[0].ndim):
                raise
            return self.plain(x, *parameters)

    def _in_torch(self, x: Any, parameters: Sequence[Tensor]) -> Tensor:
        if not parameters or parameters[0].is_cpu or (self.structure.elementwise and self.structure.separable):
            return self._call(x, parameters)
        with checking_indices():
            return self._call(x, parameters)

    def _call(self, x: Any, parameters: Sequence[Tensor]) -> Tensor:
        if self.translated is not None:
            return self.translated(x, *parameters)
        if self.needs_tensor_scalars:
            x = with_tensor_scalars(x, parameters[0])
        if (dtype := self.required_dtype) is not None:
            x, parameters = map_arrays(lambda a: a.to(dtype) if a.is_floating_point() else a, (x, parameters))
        if self.mutates_arguments:
            x, parameters = map_arrays(torch.clone, (x, parameters))
        output = self.function(x, *parameters)
        if isinstance(output, Tensor) and (output.is_floating_point() or output.is_complex()):
            return output
        return placed(self.tensor(output), parameters[0].device)

    def in_numpy(self, x: Any, *parameters: Any) -> Tensor:
        """The call of a NumPy function, for callers that hold NumPy's arrays already."""
        if self.mutates_arguments:
            x, parameters = map_arrays(np.copy, (x, parameters), np.ndarray)
        with np.errstate(all="ignore"):  # A trial outside the domain is rejected; it is nothing to warn of.
            output = self.function(x, *parameters)
        if type(output) is np.ndarray and output.dtype == np.float64:
            return torch.from_numpy(output.copy())  # The function may use the same buffer again.
        return self.tensor(output).clone()

    def tensor(self, output: Any) -> Tensor:
        if output is None:
            raise TypeError(f"{self.subject} returned None (is its `return` missing?)")
        if isinstance(output, dict):
            output = tuple(output.values())
        if isinstance(output, tuple | list) and output and all(isinstance(part, Tensor) for part in output):
            if len({part.shape for part in output}) > 1:
                return torch.cat([part.reshape(-1) for part in output])
            return torch.stack(tuple(output))
        return as_tensor(output, f"the output of {self.subject}")


def with_tensor_scalars(x: Any, like: Tensor) -> Any:
    """`x` with its plain numbers as tensors."""
    return map_arrays(
        lambda each: like.new_tensor(each, requires_grad=False), x, int | float | np.floating | np.integer
    )
