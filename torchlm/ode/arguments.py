"""The arguments of `odeint`, and how to call the user's functions with real numbers."""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import Kind, as_tensor, placed, to_numpy
from torchlm.basics.checks import check_choice
from torchlm.basics.trees import leaves
from torchlm.tracing.recording import is_recorded, value_of

ATOL, _MOST_SOLVES = 1e-10, 12
_PLAIN, _TIMES = (int, float), (("t",), ("time",))


class Settings(NamedTuple):
    method: str
    rtol: float
    solves: int
    margin: float = 0.0
    """For these two, see `Schedule`."""

    def in_dtypes(self, given: torch.dtype, computed: torch.dtype) -> "Settings":
        return self._replace(rtol=max(self.rtol, 10 * torch.finfo(computed).eps), margin=4 * torch.finfo(given).eps)


class Call(NamedTuple):
    func: Callable[..., Any]
    y0: Any
    t: Any
    args: tuple[Any, ...]
    t0: Any
    jumps: list[tuple[Any, Any]]
    atol: Any
    settings: Settings
    tensors: list[Tensor]
    """Those among the arguments."""

    @classmethod
    def of(
        cls, func: Any, y0: Any, t: Any, args: Any, t0: Any, jumps: Any, rtol: Any, atol: Any, method: str
    ) -> "Call":
        check_choice("method", method, ("auto", "nonstiff", "stiff"))
        if not callable(func):
            raise TypeError(f"func must be a function of (t, y), not {type(func).__name__}; call odeint(func, y0, t)")
        names = func.__code__.co_varnames[: func.__code__.co_argcount] if type(func) is FunctionType else ()
        if names[1:2] in _TIMES and names[:1] not in _TIMES:
            raise TypeError(
                f"func takes ({', '.join(names)}), as for SciPy's odeint; here the time comes first: (t, y)"
            )
        if not isinstance(args, tuple | list):
            raise TypeError(f"args must be a tuple, such as (k,), not {type(args).__name__}")
        if not 0 < rtol < 1 or not (atol >= 0 if type(atol) in _PLAIN else (as_tensor(atol, "atol") >= 0).all()):
            raise ValueError(f"rtol must lie between 0 and 1, and atol be at least 0, not {rtol} and {atol}")
        t, jumps, is_given = _times(t), list(map(_pair, jumps)), t0 is not None
        t0 = t0 if is_given else t[0]
        if type(t0) in _PLAIN or not (is_given or is_recorded(t) or isinstance(t, Tensor)):  # Then no fit moves it.
            for time in (time for time, _ in jumps if type(time) in _PLAIN and time < t0):
                raise ValueError(
                    f"a jump at {time:g} lies before t0 = {t0:g}, which defaults to t[0]; pass t0={time:g}"
                )
        tensors = leaves((y0, t, t0, args, jumps), Tensor)
        settings = Settings(method, float(rtol), _MOST_SOLVES if type(atol) is float and atol == ATOL else 1)
        return cls(func, y0, t, tuple(args), t0, jumps, atol, settings, tensors)


def _times(t: Any) -> Any:
    if not (isinstance(t, Tensor) or is_recorded(t) or (type(t) is np.ndarray and t.dtype == float)):
        t = stacked(t, "t") if isinstance(t, list | tuple) and leaves(t, Tensor) else to_numpy(as_tensor(t, "t"))
    if len(shape := value_of(t).shape) != 1 or not shape[0]:
        raise ValueError(f"t must be a list or a vector of times, but has shape {tuple(shape)}")
    return t


def _pair(jump: Any) -> tuple[Any, Any]:
    if not isinstance(jump, tuple | list) or len(jump) != 2:
        raise TypeError(f"each of jumps must be a pair, such as (12, [100, 0]), not {jump!r}")
    return jump[0], jump[1]


def dtype_of(tensors: Iterable[Tensor]) -> torch.dtype:
    dtypes = {each.dtype.to_real() for each in tensors}
    return reduce(torch.promote_types, [each for each in dtypes if each.is_floating_point] or [torch.float64])


def is_jump(size: Any, shape: tuple[int, ...], state: tuple[int, ...]) -> bool:
    """Whether something of this shape may be added to the state. One number for many states is ambiguous, but for 0."""
    if (type(size) in _PLAIN and size == 0) or (math.prod(state) == 1 and not shape):
        return True
    return bool(shape) and shape == state[-len(shape) :]


def stacked(value: Any, name: str) -> Tensor:
    """A nest of tensors and numbers as one tensor, with its graph."""
    if not isinstance(value, list | tuple) or not (tensors := leaves(value, Tensor)):
        return as_tensor(value, name)
    parts = [each if isinstance(each, Tensor) else stacked(each, name) for each in value]
    dtype, device = dtype_of(tensors), Kind.of(value=tensors).device
    dtype = dtype.to_complex() if any(each.is_complex() for each in parts) else dtype
    if len(shapes := {tuple(each.shape) for each in parts} - {()}) > 1:
        raise ValueError(f"the parts of {name} have the shapes {sorted(shapes)}; join them into one flat array")
    return torch.stack(torch.broadcast_tensors(*(placed(each, device, dtype) for each in parts)))


class Adapted:
    """The user's functions, on flat real tensors."""

    def __init__(self, call: Call, y0: Tensor, in_numpy: bool, dtype: torch.dtype) -> None:
        self.args, self.shape, self.is_complex = call.args, tuple(y0.shape), y0.is_complex()
        self.in_numpy, self.dtype, self.device = in_numpy, dtype, Kind.of(arguments=call.tensors).device

    def real(self, value: Any, name: str) -> Tensor:
        if (tensor := stacked(value, name)).is_complex():
            raise ValueError(f"{name} is complex; it must be real, unless it belongs to the state and y0 is complex")
        return placed(tensor, self.device, self.dtype)

    def flat(self, value: Any, name: str) -> Tensor:
        if value is None:
            raise TypeError(f"{name} is None (is a `return` missing?)")
        tensor = stacked(value, name)
        if tensor.shape != self.shape and not tensor.numel() == math.prod(self.shape) == 1:
            raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but y has shape {self.shape}; they must agree")
        if self.is_complex:
            tensor = torch.view_as_real(tensor.to(self.dtype.to_complex()).resolve_conj())
        return self.real(tensor, name).reshape(-1)

    def state(self, y: Tensor) -> Tensor:
        """From the last axis."""
        y = torch.view_as_complex(y.unflatten(-1, (-1, 2)).contiguous()) if self.is_complex else y
        return y.reshape(y.shape[:-1] + self.shape)

    def returned(self, func: Callable[..., Any], t: Any, y: Tensor) -> Any:
        """It gets its own copy of y, since it may write to it."""
        if self.in_numpy:
            return func(float(t), to_numpy(self.state(y)).copy()[()], *self.args)
        return func(t if isinstance(t, Tensor) else y.new_full((), t), self.state(y).clone(), *self.args)
