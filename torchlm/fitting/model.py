"""The user's function, written with torch or with NumPy, as a function from tensors to a tensor.

One trial call tells which. Autograd is trusted only if no value that depends on a parameter left the graph on the way
(through `math.exp`, `float`, `torch.tensor([a, b])` and the like), as the derivatives would then be silently wrong.
A function of operators alone runs in both libraries, and gets torch's exact derivatives if the two agree.
"""

import warnings
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchlm.fitting.arrays import as_tensor, leaves, map_arrays, to_numpy

_EXITS = {"__float__", "__int__", "__complex__", "item", "tolist", "detach", "tensor", "new_tensor", "full", "linspace"}
_EXITS |= {"full_like", "new_full", "arange", "logspace"}
_READ_ONLY = ("read-only", "readonly", "writable", "writeable")


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else id(tensor)


class _Watch(TorchFunctionMode):
    """Notes whether values leave autograd's graph, NumPy is handed a tensor, or an argument is written to."""

    leaks = uses_numpy = writes = False
    arguments: Collection[int] = ()

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name == "__array__":
            self.uses_numpy = True
        elif name in _EXITS or (name in ("as_tensor", "asarray") and args and isinstance(args[0], list | tuple)):
            values = args[1:] if name in ("new_tensor", "new_full", "full_like") else args
            self.leaks |= any(isinstance(value, Tensor) and value.requires_grad for value in leaves(values))
        in_place = name == "__setitem__" or name.startswith("__i") or (name.endswith("_") and not name.endswith("__"))
        target = args[0] if in_place and args else (kwargs or {}).get("out")
        if isinstance(target, Tensor):
            with suppress(RuntimeError):  # A tensor inside a `torch.func` transform has no storage.
                self.writes |= _storage(target) in self.arguments
        return func(*args, **(kwargs or {}))


@dataclass(frozen=True)
class Model:
    """Call it as model(x, *parameters), with tensors. `x` may be any nest of tensors and other things."""

    function: Callable[..., Any]
    subject: str = "the model"
    library: str = "torch"
    """Whose arrays the function gets: "torch" or "numpy"."""
    differentiable: bool = True
    """Whether autograd can follow it."""
    bilingual: bool = False
    """Whether it also runs in NumPy, which then serves any branch that torch cannot take."""
    copies: bool = False
    """Whether it writes to its arguments, and so needs fresh ones each time."""
    precision: torch.dtype | None = None
    """The dtype that its arguments must have, if it cannot take the working precision."""

    def __call__(self, x: Any, *parameters: Tensor) -> Tensor:
        if self.library == "numpy":
            values = [to_numpy(value).copy()[()] for value in parameters]
            return self.in_numpy(map_arrays(to_numpy, x), *values).to(parameters[0].device)
        if self.precision is not None:
            x, parameters = map_arrays(lambda a: a.to(self.precision) if a.is_floating_point() else a, (x, parameters))
        if self.copies:
            x, parameters = map_arrays(torch.clone, (x, parameters))
        try:
            output = self.function(x, *parameters)
        except (TypeError, RuntimeError, AttributeError, DeprecationWarning):
            if not self.bilingual or parameters[0].ndim > 1 or (len(parameters) > 1 and parameters[0].ndim):
                raise
            return replace(self, library="numpy")(x, *parameters)
        if isinstance(output, Tensor) and (output.is_floating_point() or output.is_complex()):
            return output
        return self.tensor(output).to(parameters[0].device)

    def in_numpy(self, x: Any, *parameters: Any) -> Tensor:
        """The call of a NumPy function, for callers that hold NumPy's arrays already."""
        with np.errstate(all="ignore"):  # A trial outside the domain is rejected; it is nothing to warn of.
            output = self.function(map_arrays(np.copy, x, np.ndarray) if self.copies else x, *parameters)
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


@dataclass
class _Attempt:
    model: Model
    output: Tensor | None = None
    error: Exception | None = None
    uses_numpy: bool = False
    has_graph: bool = False
    uses_torch: bool = False


def _attempt(model: Model, x: Any, parameters: Sequence[Tensor], track: bool) -> _Attempt:
    """Call the model on copies, and note what it does. Writes are caught in the act: `x -= 0` leaves no trace."""
    watch, returned = _Watch(), []

    def read_only(*arguments: Any) -> Any:
        for array in leaves(arguments):
            if isinstance(array, np.ndarray) and not model.copies and not any(array is each for each in leaves(x)):
                array.flags.writeable = False
        returned.append(model.function(*arguments))
        return returned[-1]

    try:
        with warnings.catch_warnings(), torch.inference_mode(False), torch.enable_grad():
            warnings.simplefilter("ignore")
            given = map_arrays(lambda tensor: tensor.detach().clone(), x)
            values = [value.detach().clone().requires_grad_(track).clone() for value in parameters]
            if model.library == "numpy":
                output = replace(model, function=read_only)(given, *values)
            else:
                watch.arguments = {_storage(each) for each in leaves((given, values)) if isinstance(each, Tensor)}
                with watch:
                    output = model(given, *values)
    except Exception as error:  # Whatever it is, it is raised again if no other way of calling works.
        if model.library == "numpy" and not model.copies and any(word in str(error) for word in _READ_ONLY):
            return _attempt(replace(model, copies=True), x, parameters, track)
        return _Attempt(model, error=error, uses_numpy=watch.uses_numpy)
    exact = track and output.requires_grad and not watch.leaks
    model = replace(model, differentiable=exact, copies=model.copies or watch.writes)
    return _Attempt(
        model, output.detach(), None, watch.uses_numpy, output.requires_grad, any(map(torch.is_tensor, returned))
    )


def agree(first: Tensor, second: Tensor) -> bool:
    """Whether two outputs are the same but for rounding."""
    if first.shape != second.shape or first.is_complex() != second.is_complex():
        return False
    if first.dtype == second.dtype and first.equal(second):
        return True
    tolerance = max(torch.finfo(first.dtype).eps, torch.finfo(second.dtype).eps) ** 0.75
    size = first.abs().nan_to_num(0, 0, 0).amax().item()
    return torch.allclose(first, second.to(first.dtype), tolerance, tolerance * size, equal_nan=True)


def adapt(
    function: Callable[..., Any],
    x: Any,
    parameters: Sequence[Tensor],
    *,
    native: str = "torch",
    subject: str = "the model",
    jacobian: str = "auto",
) -> tuple[Model, Tensor]:
    """Find out how to call function(x, *parameters). Returns the model and its output; no argument is changed.

    `native` is the library of the caller's data, "torch" or "numpy". It decides where the two disagree (`x.std()`).
    `jacobian` is the user's choice of a path: "central" needs no autograd, and the others but "auto" insist on it.
    """
    in_torch, in_numpy = Model(function, subject), Model(function, subject, "numpy")
    if jacobian == "central" and native == "numpy":
        plain = _attempt(in_numpy, x, parameters, track=False)
        if plain.output is not None:
            return plain.model, plain.output
    first = _attempt(in_torch, x, parameters, track=True)
    if jacobian not in ("auto", "central"):
        if first.output is None or not first.has_graph:
            raise ValueError(
                f'jacobian="{jacobian}" needs {subject} to be written with torch, but autograd cannot follow it; '
                'use jacobian="auto"'
            ) from first.error
        return replace(first.model, differentiable=True), first.output
    attempts = [first]
    clean = first.model.differentiable and first.output is not None and not first.uses_numpy
    if not clean or native == "numpy":
        attempts.append(second := _attempt(in_numpy, x, parameters, track=False))
        if second.output is not None and not (second.uses_torch and first.output is not None and not first.uses_numpy):
            if clean and first.output is not None and agree(first.output, second.output):
                return replace(first.model, bilingual=True), first.output
            return second.model, second.output
    if first.output is None:
        attempts.append(_attempt(in_torch, x, parameters, track=False))
        if attempts[-1].output is None and "dtype" in str(first.error):  # A float32 network, say.
            attempts.append(_attempt(replace(in_torch, precision=torch.float32), x, parameters, track=True))
    for attempt in attempts:
        if attempt.output is not None:
            return attempt.model, attempt.output
    raise _likeliest(attempts[0], attempts[1], native)


def _likeliest(in_torch: _Attempt, in_numpy: _Attempt, native: str) -> Exception:
    """The error from the library that the function seems to be written with."""
    wants_tensors = "Tensor" in str(in_numpy.error)
    chosen, other = in_numpy, in_torch
    if wants_tensors or (native == "torch" and not in_torch.uses_numpy):
        chosen, other = other, chosen
    assert chosen.error is not None
    if str(chosen.error) != str(other.error):
        chosen.error.add_note(
            f"torchlm called {chosen.model.subject} with {chosen.model.library} arrays. With {other.model.library} "
            f"arrays it raised {other.error!r}. Write it with one library throughout."
        )
    return chosen.error
