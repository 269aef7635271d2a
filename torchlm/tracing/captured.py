"""What a function reads besides its arguments: its closure, defaults and globals, and whatever these hold.

Two functions with the same `key` differ in their `leaves` alone, as far as can be seen from outside. An attribute of a
module, a file or the inside of a library's object cannot be seen, so whoever relies on a key checks the result.
"""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from operator import attrgetter
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import to_numpy
from torchlm.basics.kept import Copier, names_in
from torchlm.tracing.effects import is_library

_NUMBERS = frozenset({float, int, np.float64, np.float32, np.int64, np.int32, complex, np.complex128})
_LITERALS = frozenset({bool, str, type(None), np.ufunc, ModuleType})
_TENSORS = Tensor, torch.nn.Parameter
_DTYPES = torch.float64, torch.float32, torch.complex128, torch.complex64, torch.int64, torch.int32, torch.bool
_HASHED = 2**18  # bytes
_CONTENTS = attrgetter("cell_contents")


class Captured(Copier):
    def __init__(
        self, values: Sequence[Any], points: int | None, replacements: Mapping[int, Any] | None = None
    ) -> None:
        """`copy` is the values with some leaves replaced, by their position. An axis of so many `points` has the
        length −1 in the key; with None, every axis has.
        """
        super().__init__()
        self.points, self.replacements = points, replacements or {}
        self.key: list[Any] = []
        self.leaves: list[Any] = []
        """The numbers and the arrays."""
        self.copy = [*map(self.of, values)]

    def of(self, value: Any) -> Any:
        self.key.append(kind := type(value))
        if kind in _LITERALS:
            self.key.append(value)
            return value
        if (kind is np.ndarray and value.dtype.kind in "biufc") or (kind in _TENSORS and _is_plain(value)):
            self.key += value.dtype, *[-1 if self.points in (size, None) else size for size in value.shape]
        elif kind not in _NUMBERS:
            return self._composite(value, kind)
        self.leaves.append(value)
        return self.replacements.get(len(self.leaves) - 1, value)

    def _composite(self, value: Any, kind: type) -> Any:
        if kind is FunctionType and (named := _literals_of(value)) is not None:  # It has no leaves, and needs no copy.
            self.key += value.__code__, *named
            return value
        is_ours = str(kind.__module__).startswith("torchlm.")
        if is_ours and dataclasses.is_dataclass(value):  # One of the wrappers around a model.
            given = [each.name for each in dataclasses.fields(value) if each.compare]
            return kind(**{name: self.of(getattr(value, name)) for name in given})
        twin = super().of(value)
        if twin is value and kind not in (tuple, list, dict):
            self.key.append(getattr(value, "__name__", id(value)) if is_ours else id(value))
        elif kind is not MethodType:
            self.key.append(value.__code__ if kind is FunctionType else kind in (tuple, list, dict) and len(value))
        return twin

    def is_shared(self, scope: dict[str, Any]) -> bool:
        """The user's model may be in an installed package."""
        return is_library(scope.get("__name__"))

    def release(self) -> None:
        """The copied functions and their globals refer to each other, which would keep the replacements alive."""
        for scope in self.scopes.values():
            scope.clear()


def _literals_of(function: FunctionType) -> list[Any] | None:
    """All that it reads besides its arguments, if those are literals."""
    if function.__defaults__ or function.__kwdefaults__:
        return None
    try:
        named = [
            *map(function.__globals__.get, names_in(function.__code__)),
            *map(_CONTENTS, function.__closure__ or ()),
        ]
    except ValueError:  # A variable has no value yet.
        return None
    return named if _LITERALS.issuperset(map(type, named)) else None


def _is_plain(tensor: Tensor) -> bool:
    return tensor.is_cpu and tensor.layout == torch.strided and tensor.dtype in _DTYPES and not tensor.is_nested


def fingerprint(leaf: Any) -> Hashable:
    """Equal for equal leaves. A large array is not read."""
    if not isinstance(leaf, np.ndarray | Tensor):
        return repr(leaf)
    if leaf.nbytes > _HASHED:
        return None
    return hash((to_numpy(leaf) if isinstance(leaf, Tensor) else leaf).tobytes())
