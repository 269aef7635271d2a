"""What `func` gets for t and y. NumPy and torch hand every operation on a symbol to it, and it to its recorder."""

import math
import operator
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.trees import leaves
from torchlm.ode.operations import ALIASES
from torchlm.tracing.operation import Operation, name_of

Term = tuple[int, Any]
"""A sign, and a number or an array that is no symbol."""


def is_floating(value: Any) -> bool:
    """Whether an argument of a conversion leaves fractions as they are."""
    if isinstance(value, type | np.dtype):
        return np.dtype(value).kind == "f"
    return (
        bool(value.is_floating_point) if isinstance(value, torch.dtype) else value is None or not isinstance(value, int)
    )


class Symbol:
    """One number that depends on t or y. NumPy can put it in an array of objects."""

    __slots__ = ("is_mask", "lag", "recorder", "shape", "slot")
    __hash__ = None  # type: ignore[assignment]
    takes_proxies = True
    """The recording of a NumPy model leaves to it the operations that both take part in."""

    def __init__(self, recorder: Any, slot: int, shape: tuple[int, ...]) -> None:
        self.recorder, self.slot, self.shape, self.is_mask = recorder, slot, shape, False
        self.lag: tuple[Term, ...] | None = None
        """If it is t less some terms: those."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> Any:
        return _Size(self.shape)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("dtype", "device"):
            return getattr(self.recorder, name)
        if name in ("dim", "numel"):
            return lambda: self.ndim if name == "dim" else int(self.size)
        if name == "item" and self.lag == ():
            return lambda: self
        if name == "T":
            return self.recorder.apply(name, [self], {})
        if name == "where":
            return lambda condition, other: self.recorder.apply(name, [condition, self, other], {})
        return lambda *args, **keywords: self.recorder.apply(name, (self, *args), keywords)

    def __bool__(self) -> bool:
        return self.recorder.ask(self)

    def __float__(self) -> float:
        return float(self.recorder.refuse("t or y as a float"))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        if method != "__call__" or keywords:
            self.recorder.refuse(f"{ufunc.__name__} in place, or with options")
        return self.recorder.apply(ufunc.__name__, inputs, keywords)

    def __array_function__(self, function: Any, types: Any, args: Sequence[Any], keywords: Any) -> Any:
        if function in (np.shape, np.ndim, np.size):
            return function(np.empty(self.shape, bool), *args[1:], **keywords)
        return self.recorder.apply(function.__name__, args, keywords)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        recorder = leaves((args, *kwargs.values()), Symbol)[0].recorder
        recorder.uses_torch = True
        if Operation(func, args, kwargs).targets:
            recorder.refuse(f"{func.__name__}, which writes to a tensor")
        return recorder.apply(name_of(func), (args[1], args[0], *args[2:]) if func is Tensor.where else args, kwargs)


class _Size(int):
    """NumPy's attribute `size`, and torch's method."""

    shape: tuple[int, ...]

    def __new__(cls, shape: tuple[int, ...]) -> "_Size":
        (size := super().__new__(cls, math.prod(shape))).shape = shape
        return size

    def __call__(self, dim: int | None = None) -> Any:
        return self.shape if dim is None else self.shape[dim]


class Array(Symbol):
    """Its views and writes are NumPy's own, on the array of expressions that it stands for."""

    __slots__ = ()

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Symbol]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Symbol:
        if type(index) is int and -self.shape[0] <= index < self.shape[0]:
            return self.recorder.add((_picking(index), (self.slot,)), self.shape[1:])
        return self.recorder.on_arrays(operator.getitem, [self], index)

    def __setitem__(self, index: Any, value: Any) -> None:
        self.recorder.apply("setitem", [self, value, index], {})

    def update(self, name: str, other: Any) -> "Array":
        self[...] = self.recorder.apply(name, [self, other], {})
        return self


_picking = cache(operator.itemgetter)


def _define_operators() -> None:
    def define(spelling: str) -> None:
        name = ALIASES.get(spelling, spelling)
        setattr(Symbol, f"__{spelling}__", lambda self, *others: self.recorder.apply(name, (self, *others), {}))
        if spelling in ("add", "sub", "mul", "truediv", "floordiv", "pow", "mod", "and", "or", "matmul"):
            setattr(Symbol, f"__r{spelling}__", lambda self, left: self.recorder.apply(name, (left, self), {}))
            setattr(Array, f"__i{spelling}__", lambda self, right: self.update(name, right))

    for spelling in "add sub mul truediv floordiv pow mod and or matmul lt le gt ge eq ne neg pos abs invert".split():  # noqa: SIM905
        define(spelling)


_define_operators()
