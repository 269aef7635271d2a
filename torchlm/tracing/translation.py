"""A NumPy function as a torch function, which replays its recording."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import Kind, in_double, placed, survives
from torchlm.basics.trees import flatten, map_arrays
from torchlm.tracing.branch_cuts import with_signed_zeros
from torchlm.tracing.recording import ArrayType, OtherShape, Recording, record

_RECORDINGS = 8  # Kept for one function: a fit sees a few shapes, and predictions may see any number.
_DTYPES: dict[type, tuple[torch.dtype, ...]] = {
    **{getattr(np, name): (getattr(torch, name),) for name in ("float64", "complex128", "int64", "int16", "int8")},
    **{np.bool_: (torch.bool,), np.uint8: (torch.uint8,), np.int32: (torch.int32, torch.int64)},
    **{np.float32: (torch.float32, torch.float64), np.complex64: (torch.complex64, torch.complex128)},
}
"""Those that may stand for each of NumPy's: none rounds more, truncates, or wraps around elsewhere."""


class _Replayer:
    """A recording, with the arguments other than arrays that it holds for."""

    def __init__(self, recording: Recording, layout: list[Any]) -> None:
        self.recording, self.layout = recording, layout
        last_use = {slot: k for k, step in enumerate(recording.steps) for slot in step.operands}
        last_use.pop(recording.output, None)
        self._steps = [
            (function, operands, result, [slot for slot in operands if last_use.get(slot) == k])
            for k, (_, function, operands, result) in enumerate(with_signed_zeros(recording))
        ]
        self._constants: dict[tuple[torch.dtype, torch.device], dict[int, Any]] = {}

    def constants(self, dtype: torch.dtype, device: torch.device) -> dict[int, Any]:
        if (found := self._constants.get((dtype, device))) is None:
            with torch.inference_mode(False):
                found = {slot: _placed(value, dtype, device) for slot, value in self.recording.constants.items()}
            if all(type(each) is Tensor for each in found.values() if isinstance(each, Tensor)):  # Not a compiler's.
                self._constants[dtype, device] = found
        return found

    def replay(self, inputs: list[Tensor]) -> Tensor:
        last = inputs[-1]
        values = self.constants(last.dtype.to_real(), last.device) | dict(enumerate(inputs))
        for function, operands, result, spent in self._steps:
            values[result] = function(*[values[slot] for slot in operands])
            for slot in spent:
                values[slot] = None
        return values[self.recording.output]

    def keeps_types(self, inputs: list[Tensor]) -> bool:
        """Whether each step gives NumPy's shape and dtype for the recorded inputs. No zero can hide a fault here."""
        arrays = self.recording.arrays
        values = self.constants(torch.float64, torch.device("cpu")) | dict(enumerate(inputs))
        for function, operands, result, spent in self._steps:
            try:
                values[result] = function(*[values[slot] for slot in operands])
            except Exception:  # An argument that the translation lacks, or a dtype that torch refuses.
                return False
            if result in arrays and not _stands_for(values[result], arrays[result]):
                return False
            values.update(dict.fromkeys(spent))
        return True


def _stands_for(tensor: Tensor, array: ArrayType) -> bool:
    dtypes = _DTYPES.get(array.dtype.type, ())
    return isinstance(tensor, Tensor) and tensor.shape == array.shape and tensor.dtype in dtypes


def _placed(constant: Any, dtype: torch.dtype, device: torch.device) -> Any:
    """An array takes the precision of the parameters, unless that would lose what tells its entries apart."""
    if not isinstance(constant, np.ndarray):
        return constant
    if constant.dtype.kind in "biu":
        return torch.from_numpy(constant if constant.dtype.kind == "b" else constant.astype(np.int64)).to(device)
    is_complex = constant.dtype.kind == "c"
    constant = constant.astype(complex if is_complex else float, copy=False)
    dtype = dtype if survives(constant, dtype) else Kind(True, device).dtype
    return placed(torch.from_numpy(constant), device, dtype.to_complex() if is_complex else dtype)


def _is_same(first: list[Any], second: list[Any]) -> bool:
    pairs = zip(first, second, strict=False)
    return len(first) == len(second) and all(a is b or (type(a) in (int, float, str) and a == b) for a, b in pairs)


class Translated:
    """Call it like the function, with tensors. Arguments that no recording holds for are recorded in their turn."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._replayers: list[_Replayer] = []

    def learn(self, *arguments: Any) -> bool:
        """Record a call, if that can be done."""
        arguments = in_double(map_arrays(lambda each: each.detach().cpu(), arguments))
        if (recording := record(self.function, arguments)) is None:
            return False
        inputs, layout = flatten(arguments)
        if not (replayer := _Replayer(recording, layout)).keeps_types(inputs):
            return False
        self._replayers[_RECORDINGS - 1 :] = [replayer]
        return True

    def __call__(self, *arguments: Any) -> Tensor:
        inputs, layout = flatten(arguments)
        for replayer in self._replayers:
            if _is_same(replayer.layout, layout):
                try:
                    return replayer.replay(inputs)
                except OtherShape:
                    continue
        # No step depends on a value, and a tensor inside `vmap` has none to give.
        if not self.learn(*map_arrays(lambda each: _ones(tuple(each.shape), each.dtype), arguments)):
            raise RuntimeError("the model cannot be translated from NumPy for these arguments")
        return self._replayers[-1].replay(inputs)

    def __reduce__(self) -> tuple[Any, ...]:
        return Translated, (self.function,)


def _ones(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    return torch.ones(shape, dtype=dtype, device="cpu")
