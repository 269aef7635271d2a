"""The user's arrays, of any library, as tensors; and results in the kind of array that came in."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchlm.basics.tolerances import rounding
from torchlm.basics.trees import leaves, map_arrays

_CPU = torch.device("cpu")
_NARROWER = {torch.float64: torch.float32, torch.complex128: torch.complex64}
_NO_TENSORS = frozenset({type(None), np.ndarray, float, int, bool})


def to_numpy(tensor: Tensor) -> np.ndarray:
    """A view where the tensor is on the CPU, and otherwise a copy."""
    return tensor.numpy(force=True)


def is_tracked(values: Iterable[Any]) -> bool:
    """Whether any tensor among these trees requires gradients, or carries a tangent of forward mode."""
    for value in values:
        if type(value) in _NO_TENSORS:  # To ask whether these are tensors takes longer.
            continue
        if isinstance(value, Tensor):
            if value.requires_grad or unpack_dual(value).tangent is not None:
                return True
        elif type(value) in (tuple, list, dict) and is_tracked(leaves(value, Tensor)):
            return True
    return False


def in_double(tree: Any) -> Any:
    """The same nest, with its floating tensors in double precision and on the CPU."""

    def widened(tensor: Tensor) -> Tensor:
        is_narrow = tensor.dtype in (torch.float32, torch.complex64)
        return tensor.cpu().to(torch.promote_types(tensor.dtype, torch.float64)) if is_narrow else tensor

    return map_arrays(widened, tree)


def _is_long_list_of_numbers(part: Any) -> bool:
    return isinstance(part, list) and len(part) > 1000 and isinstance(part[0], int | float)


def _tensors_in(value: Any) -> list[Tensor]:
    if type(value) in (list, tuple) and _NO_TENSORS.issuperset(map(type, value)):
        return []
    return leaves(value, Tensor, skip=_is_long_list_of_numbers)


def has_float64(device: torch.device) -> bool:
    """MPS has none, nor have some of Intel's GPUs."""
    if device == _CPU or device.type in ("cpu", "cuda"):
        return True
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def placed(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """On a device, in a dtype or the nearest that it has. It is narrowed before the move, and widened after it."""
    if tensor.device == device:
        return tensor if dtype is None else tensor.to(dtype)
    dtype = dtype or tensor.dtype
    if dtype in _NARROWER and not has_float64(device):
        dtype = _NARROWER[dtype]
    return tensor.to(dtype).to(device) if dtype.itemsize <= tensor.dtype.itemsize else tensor.to(device).to(dtype)


class NotReal(TypeError, ValueError):
    """SciPy raises ValueError here."""


class Kind(NamedTuple):
    """Where a fit computes, and whether its results are tensors or NumPy's."""

    tensors: bool = False
    device: torch.device = _CPU

    @classmethod
    def of(cls, **arguments: Any) -> "Kind":
        """Tensors if any argument holds one. Those on the CPU follow the others to their device."""
        has_tensors, places = False, {}
        for name, value in arguments.items():
            for tensor in (
                () if type(value) in _NO_TENSORS else [value] if type(value) is Tensor else _tensors_in(value)
            ):
                has_tensors = True
                if not tensor.is_cpu:
                    places[tensor.device] = name
        if len(places) > 1:
            listed = " and ".join(f"{name} is on {device}" for device, name in places.items())
            raise ValueError(f"{listed}; keep them on one device")
        return cls(has_tensors, next(iter(places), _CPU))

    @property
    def dtype(self) -> torch.dtype:
        """float64, where the device has it."""
        return torch.float64 if has_float64(self.device) else torch.float32

    def take(self, value: Any, name: str, *, real: bool = False) -> Tensor:
        """A private copy in the working precision. A tensor keeps its autograd graph."""
        if type(value) is np.ndarray and value.dtype == np.float64 and self.device == _CPU:
            return torch.from_numpy(value.copy())
        if type(value) is Tensor and value.dtype == torch.float64 and value.is_cpu and self.device == _CPU:
            return value.clone(memory_format=torch.contiguous_format)
        tensor = as_tensor(value, name)
        if real and tensor.is_complex():
            raise NotReal(f"{name} must be real, not complex")
        dtype = self.dtype.to_complex() if tensor.is_complex() else self.dtype
        moved = placed(tensor, self.device, dtype)
        return moved.clone(memory_format=torch.contiguous_format) if moved is tensor else moved.contiguous()

    def numbers(self, values: Any) -> Tensor:
        if self.device == _CPU:
            return torch.from_numpy(np.array(values, float))
        return torch.tensor(values, dtype=self.dtype, device=self.device)

    def give(self, tensor: Tensor) -> Any:
        """A result: the tensor itself, or a NumPy array, or a NumPy scalar if it has no axes."""
        if self.tensors:
            return tensor
        array = to_numpy(tensor)
        return array if array.ndim else array[()]

    def give_copy(self, tensor: Tensor) -> Any:
        """The same, with memory of its own."""
        is_number = not (self.tensors or tensor.ndim) and tensor.dtype == torch.float64
        return np.float64(tensor.item()) if is_number else self.give(tensor.clone())


def as_tensor(value: Any, name: str) -> Tensor:
    """Numbers of any kind as a floating or complex tensor, which may share the caller's memory: never write to it.

    float32 stays; integers and Python numbers become float64; masked entries, None and pandas' NA become NaN.
    """
    if isinstance(value, Tensor):
        return value if value.is_floating_point() or value.is_complex() else value.to(Kind(True, value.device).dtype)
    if isinstance(value, tuple | list) and (tensors := _tensors_in(value)):
        device = Kind.of(**{f"{name}[{j}]": each for j, each in enumerate(tensors)}).device
        parts = [placed(as_tensor(part, name), device) for part in value]
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"{name} is ragged: its rows have shapes {', '.join(str(tuple(p.shape)) for p in parts)}")
        return torch.stack(parts)
    array = _as_array(value, name)
    if any(stride <= 0 or stride % array.itemsize for stride in array.strides) or not array.flags.writeable:
        array = array.copy()
    return torch.from_numpy(array)


def _filled(value: Any) -> Any:
    """With NaN for masked entries, also inside lists, where NumPy would drop the masks."""
    if isinstance(value, list | tuple):
        is_nested = any(issubclass(each, list | tuple | np.ma.MaskedArray) for each in set(map(type, value)))
        return [_filled(each) for each in value] if is_nested else value
    return np.where(value.mask, np.nan, value.data) if np.ma.is_masked(value) else value


def _as_array(value: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(_filled(value) if isinstance(value, list | tuple | np.ndarray) else value)
        if array.dtype.kind == "O" and hasattr(value, "isna"):
            array = np.where(np.asarray(value.isna()), np.nan, array)
        if value is None or array.dtype.kind not in "biufcO":
            raise TypeError(f"it is {'None' if value is None else f'of dtype {array.dtype}'}")
        if array.dtype not in (np.float32, np.float64, np.complex64, np.complex128):
            array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
    except (TypeError, ValueError) as error:
        rows = value if isinstance(value, list | tuple) else ()
        if len(lengths := sorted({len(row) if hasattr(row, "__len__") else 1 for row in rows})) > 1:
            raise ValueError(f"{name} is ragged: its rows have different lengths, {lengths}") from None
        raise TypeError(f"{name} must be an array of numbers, but {error}; convert it first") from None
    return array


def _is_array(value: Any) -> bool:
    return bool(getattr(value, "ndim", isinstance(value, list | tuple | range)))


def as_predictors(
    x: Any, convert: Callable[[Any, str], Any] = as_tensor, name: str = "x", settings: bool = False
) -> Any:
    """`x` as the model will get it: a tensor, a tuple of tensors, or a dict of them for a dict or a data frame.

    With `settings`, a part that is no array stays as it is, and one of text or dates becomes a NumPy array.
    """

    def read(part: Any, key: Any) -> Any:
        if settings and not (_is_array(part) or isinstance(part, Tensor | np.ndarray)):
            return part
        try:
            return convert(part, f"{name}[{key!r}]")
        except TypeError:
            if not settings:
                raise
            return np.array(part) if hasattr(part, "ndim") else part

    if isinstance(x, Mapping) or hasattr(x, "columns"):
        return {key: read(x[key], key) for key in getattr(x, "columns", x)}
    if isinstance(x, np.ndarray) and x.dtype.names:
        return {key: read(x[key], key) for key in x.dtype.names}
    if isinstance(x, tuple) and any(map(_is_array, x)):
        return tuple(read(part, index) for index, part in enumerate(x))
    return convert(x, name)


def named_predictors(x: Any, name: str = "x") -> dict[str, Tensor]:
    """Each tensor of `as_predictors`, under the name that a message gives it."""
    if isinstance(x, dict | tuple):
        parts = x.items() if isinstance(x, dict) else enumerate(x)
        return {f"{name}[{key!r}]": part for key, part in parts if isinstance(part, Tensor)}
    return {name: x} if isinstance(x, Tensor) else {}


def first_index(mask: Tensor) -> str:
    """Where a mask first holds, in words."""
    index = mask.nonzero()[0].tolist()
    return f"index {index[0] if len(index) == 1 else tuple(index)}" if index else "its only entry"


Refuse = Callable[[Tensor, str, str], None]
"""(where it is wrong, the complaint, the cure). A batch has one that names the fit."""


def refuse(bad: Tensor, complaint: str, cure: str) -> None:
    if bad.any():
        others = int(bad.sum()) - 1
        place = f" at {first_index(bad)}" * (bad.numel() > 1) + f" and {others} more" * (others > 0)
        raise ValueError(f"{complaint}{place}; {cure}")


def real_vector(values: Tensor) -> Tensor:
    """Real and imaginary parts take turns."""
    if values.is_complex():
        values = torch.view_as_real(values.resolve_conj())
    return values if values.ndim == 1 else values.reshape(-1)


def shaped_like(residuals: Tensor, y: Tensor) -> Tensor:
    """A copy of a `real_vector`, in the shape of y and complex if that is."""
    flat = residuals.clone()
    return (torch.view_as_complex(flat.view(-1, 2)) if y.is_complex() else flat).view(y.shape)


def agree(first: Tensor, second: Tensor, share: Callable[[float], float] = rounding) -> bool:
    """Whether two outputs of a model are the same, but for a share that follows from their precision."""
    if first.shape != second.shape or first.is_complex() != second.is_complex():
        return False
    if first.dtype == second.dtype and first.equal(second):
        return True
    tolerance = share(max(torch.finfo(first.dtype).eps, torch.finfo(second.dtype).eps))
    size = first.abs().nan_to_num(0, 0, 0).amax().item()
    return torch.allclose(first, second.to(first.dtype), tolerance, tolerance * size, equal_nan=True)


def survives(values: np.ndarray, dtype: torch.dtype) -> bool:
    """Whether rounding to a precision keeps the differences between the values, as float32 does not for Unix time."""
    if dtype.to_real() == torch.float64 or not (finite := values[np.isfinite(values)]).size:
        return True
    with np.errstate(all="ignore"):
        error = np.abs(finite.astype(np.complex64 if finite.dtype.kind == "c" else np.float32) - finite).max()
    spread = np.abs(finite - finite[0]).max() or np.abs(finite[0])
    return bool(error <= rounding(torch.finfo(dtype).eps) * spread)
