"""One call of a NumPy function, recorded as a list of steps.

The function gets proxies, which hold NumPy's own values and note what is done with them. Whatever cannot be noted (an
unknown function, a value that Python looks at) abandons the recording. Nothing is raised inside the user's code: from
then on the proxies act as the values that they hold.
"""

import dis
import inspect
import operator
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchlm.basics.arrays import to_numpy
from torchlm.basics.trees import leaves, map_arrays
from torchlm.tracing.numpy_functions import (
    ARITHMETIC,
    FUNCTIONS,
    array,
    assigned,
    assigned_in_turn,
    item,
    translate_ufunc,
)

LONGEST = 500
"""Steps. A longer recording comes from a Python loop, which NumPy runs many times faster than torch."""

_LITERALS = (int, bool, str, type(None), type(Ellipsis), type, np.dtype)
_NO_PICKS = (slice, type(None), type(Ellipsis))


class Instruction(NamedTuple):
    """values[result] = function(*(values[k] for k in operands))."""

    name: str
    """NumPy's name for it, such as "multiply", "exp", "erf" or "getitem"."""
    function: Callable[..., Any]
    """Written with torch."""
    operands: tuple[int, ...]
    result: int


class ArrayType(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


class Recording(NamedTuple):
    """Values are numbered. The first are the arrays in the function's arguments, in their order."""

    steps: list[Instruction]
    constants: dict[int, Any]
    """NumPy's arrays, which a replay makes tensors of, and plain Python values."""
    arrays: dict[int, ArrayType]
    """What NumPy made of each value that is an array or one of its scalars."""
    output: int


class OtherShape(RuntimeError):
    """The function looked at a shape, which is not what it was when the recording was made."""


def _require_shape(tensor: Tensor, shape: tuple[int, ...]) -> None:
    if tensor.shape != shape:
        raise OtherShape(f"the model was recorded for shape {shape}, not {tuple(tensor.shape)}")


def _rows(tensor: Tensor, count: int) -> tuple[Tensor, ...]:
    if len(rows := tensor.unbind()) != count:
        raise OtherShape(f"the model was recorded for {count} rows, not {len(rows)}")
    return rows


def _with_keywords(function: Callable[..., Any], names: tuple[str, ...], *values: Any) -> Any:
    return function(*values[: -len(names)], **dict(zip(names, values[-len(names) :], strict=True)))


def _packed(kind: Callable[..., Any], *values: Any) -> Any:
    return kind(values)


def _plain(tree: Any) -> Any:
    return map_arrays(operator.attrgetter("_value"), tree, _Proxy)


class _ReferenceCount:
    """`array += _ReferenceCount()` gives the count that `__array_ufunc__` sees of an array with one name."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        return sys.getrefcount(inputs[0])


def _references_of_one_name() -> int:
    total: Any = np.zeros(1)
    total += _ReferenceCount()
    return total


def _replaces_its_array(callee: FrameType | None, references: int) -> bool:
    """Whether the caller is at `total += …`, with `total` a local variable whose array has no other name or view."""
    if callee is None or (frame := callee.f_back) is None:
        return False
    instructions = (each.opname for each in dis.get_instructions(frame.f_code) if each.offset >= frame.f_lasti)
    is_augmented = next(instructions, "").startswith(("BINARY_OP", "INPLACE_"))
    return is_augmented and next(instructions).startswith("STORE_FAST") and references == _references_of_one_name()


class _Recorder:
    def __init__(self) -> None:
        self.steps: list[Instruction] = []
        self.constants: dict[int, Any] = {}
        self.arrays: dict[int, ArrayType] = {}
        self.count, self.abandoned = 0, False
        self.issued: list[weakref.ref[_Proxy]] = []

    def _next(self) -> int:
        self.count += 1
        return self.count - 1

    def proxy(self, value: Any, slot: int | None = None) -> "_Proxy":
        kind = _ArrayProxy if type(value) is np.ndarray else _Proxy
        proxy = kind(self, value, self._next() if slot is None else slot)
        self.issued.append(weakref.ref(proxy))
        self.arrays[proxy._slot] = ArrayType(value.shape, value.dtype)
        return proxy

    def constant(self, value: Any) -> int:
        self.constants[slot := self._next()] = value
        return slot

    def step(self, name: str, function: Callable[..., Any], *operands: int) -> int:
        self.steps.append(Instruction(name, function, operands, self._next()))
        self.abandoned |= len(self.steps) > LONGEST
        return self.count - 1

    def slot(self, value: Any) -> int:
        """Of an argument. Whole numbers stay Python's, as they may be axes or indices."""
        if isinstance(value, _Proxy):
            self.abandoned |= value._recorder is not self
            return value._slot
        if isinstance(value, np.integer | np.bool_):
            return self.constant(value.item())
        if isinstance(value, _LITERALS):
            return self.constant(value)
        if type(value) is slice:
            return self.step("slice", slice, *map(self.slot, (value.start, value.stop, value.step)))
        if type(value) is tuple or (type(value) is list and _plain(value) is not value):
            return self.step("tuple", partial(_packed, type(value)), *map(self.slot, value))
        is_plain = type(value) in (np.ndarray, list, range) or isinstance(value, float | complex | np.inexact)
        constant = np.array(value, order="C") if is_plain else np.array(None)
        self.abandoned |= constant.dtype.kind not in "biufc"
        return self.constant(constant)

    def operand(self, value: Any, kind: str, takes_numbers: bool = False) -> int:
        """Of a ufunc, as the kind of number that NumPy computes with. torch would make float32 of a mask times 2.0."""
        if takes_numbers and isinstance(value, int | float | complex | np.number) and not isinstance(value, _Proxy):
            return self.constant(value.item() if isinstance(value, np.number) else value)
        if not isinstance(value, _Proxy):
            if type(value) in (list, tuple) and _plain(value) is not value:
                return self.step("array", array, self.slot(value))
            if isinstance(value, int | np.integer | np.bool_ | list | tuple) or type(value) is np.ndarray:
                value = np.asarray(value)
                value = value.astype(float) if kind in "fc" and value.dtype.kind in "biu" else value
            return self.slot(value)
        own = value._value.dtype.kind
        if (own in "biu" and kind in "fc") or (own == "b" and kind in "iu"):
            return self.cast(value, float if kind in "fc" else int)
        return self.slot(value)

    def cast(self, value: "_Proxy", kind: Any) -> int:
        return self.step("astype", Tensor.type_as, self.slot(value), self.constant(np.zeros((), kind)))

    def result(self, value: Any, slot: int, sources: Any = ()) -> Any:
        """The proxy for what a step gave, or the value itself if the recording has ended."""
        self.abandoned |= not (type(value) is np.ndarray or isinstance(value, np.number | np.bool_))
        if self.abandoned:
            return value
        proxy = self.proxy(value, slot)
        for source in leaves(sources, _Proxy):
            if np.may_share_memory(value, source._value):
                source._is_shared = proxy._is_shared = True
        return proxy

    def call(self, name: str, value: Any, in_torch: Any, arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
        """Note a call that gave `value`."""
        self.abandoned |= in_torch is None
        if self.abandoned:
            return value
        in_torch = partial(_with_keywords, in_torch, tuple(keywords)) if keywords else in_torch
        slot = self.step(name, in_torch, *map(self.slot, (*arguments, *keywords.values())))
        return self.result(value, slot, (arguments, keywords))

    def ufunc(self, ufunc: np.ufunc, *inputs: Any) -> Any:
        value = ufunc(*(plain := [each._value if isinstance(each, _Proxy) else _plain(each) for each in inputs]))
        in_torch = translate_ufunc(ufunc)
        if self.abandoned or in_torch is None or not isinstance(value, np.ndarray | np.generic):
            self.abandoned = True
            return value
        kind, takes_numbers = value.dtype.kind, ufunc.__name__ in ARITHMETIC
        if kind == "b" and takes_numbers:  # A comparison is made in the common type of its operands.
            kind = np.result_type(*map(np.asarray, plain)).kind
        operands = [self.operand(each, kind, takes_numbers) for each in inputs]
        return self.result(value, self.step(ufunc.__name__, in_torch, *operands))

    def check_index(self, index: Any) -> None:
        """Abandon the recording unless torch reads the index as NumPy does, and gives a shape that no value changes."""
        for part in leaves(index):
            ends = (part.start, part.stop, part.step) if type(part) is slice else ()
            self.abandoned |= any(isinstance(end, _Proxy) for end in ends)
            # torch takes bytes for a mask.
            self.abandoned |= isinstance(part, _Proxy) and part._value.dtype not in (np.int32, np.int64)
        # NumPy puts the axis of the list in a[0, :, [1, 2]] first, and torch leaves it in its place.
        parts = _plain(index) if type(index) is tuple else ()
        picks = {k: np.ndim(part) for k, part in enumerate(parts) if not isinstance(part, _NO_PICKS)}
        is_mixed = any(picks.values()) and not all(picks.values())
        self.abandoned |= is_mixed and max(picks) - min(picks) >= len(picks)


class _Proxy:
    """For one of NumPy's scalars."""

    _recorder: _Recorder
    _value: Any
    _slot: int
    _is_shared: bool

    def __init__(self, recorder: _Recorder, value: Any, slot: int) -> None:
        vars(self).update(_recorder=recorder, _value=value, _slot=slot, _is_shared=False)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            vars(self)[name] = value
        else:  # As in `z.imag = …`.
            setattr(self._escaped(), name, _plain(value))

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that `isinstance` and `np.isscalar` take the branch that they take for the value."""
        return type(self._value)

    def _escaped(self) -> Any:
        """The value, for a use that cannot be recorded."""
        self._recorder.abandoned = True
        return self._value

    def _with_shape_guard(self) -> Any:
        """The value, for a look at its shape, which every replay must then find again."""
        recorder = self._recorder
        if not recorder.abandoned:
            recorder.step("shape", _require_shape, self._slot, recorder.constant(self._value.shape))
        return self._value

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return (np.array if copy else np.asarray)(self._escaped(), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        references, recorder = sys.getrefcount(inputs[0]), self._recorder
        for other in inputs:
            if hasattr(type(other), "takes_proxies"):
                return other.__array_ufunc__(ufunc, method, *inputs, **keywords)
        recorder.abandoned |= "raise" in np.geterr().values()  # The function may catch the error, and branch.
        if method == "__call__" and not keywords:
            return recorder.ufunc(ufunc, *inputs)
        # A write to a plain array cannot be followed. But where nothing can see the array again, a proxy may take
        # its place.
        total = inputs[0]
        is_own = type(total) is np.ndarray and total.flags.owndata and not recorder.abandoned
        if is_own and _replaces_its_array(inspect.currentframe(), references):
            result = recorder.ufunc(ufunc, *inputs)
            if isinstance(result, _ArrayProxy) and _is_like(result._value, total):
                return result
        recorder.abandoned = True
        return getattr(ufunc, method)(*_plain(inputs), **_plain(keywords))

    def __array_function__(self, function: Any, types: Any, arguments: Sequence[Any], keywords: Any) -> Any:
        if any(hasattr(each, "takes_proxies") for each in types):
            return NotImplemented
        if function in (np.shape, np.ndim, np.size) and arguments and arguments[0] is self:
            return function(self._with_shape_guard(), *arguments[1:], **keywords)
        plain = _plain(tuple(arguments))
        value = getattr(function, "__wrapped__", function)(*plain, **_plain(keywords))
        return self._recorder.call(function.__name__, value, FUNCTIONS.get(function), arguments, keywords)

    def __getattr__(self, name: str) -> Any:
        if name == "_value":  # A copy that is still being made.
            raise AttributeError(name)
        found = getattr(self._value, name)
        if name in ("shape", "ndim", "size"):
            self._with_shape_guard()
        elif name in _ATTRIBUTES:
            return _ATTRIBUTES[name](self)
        elif name in _METHODS and not self._recorder.abandoned:
            return partial(_METHODS[name], self)
        elif name != "dtype":
            self._escaped()
        return found

    def _conjugate(self) -> Any:
        """Unlike the function, the method gives a real array itself."""
        return np.conjugate(self) if self._value.dtype.kind == "c" else self

    def __getitem__(self, index: Any) -> Any:
        self._recorder.check_index(index)
        return self._recorder.call("getitem", self._value[_plain(index)], item, (self, index), {})

    def _astype(self, dtype: Any, **keywords: Any) -> Any:
        value, recorder = self._value.astype(dtype, **keywords), self._recorder
        recorder.abandoned |= value.dtype not in (np.float64, np.complex128, np.int64, np.bool_)
        return recorder.result(value, recorder.cast(self, value.dtype), [self])


class _ArrayProxy(_Proxy):
    """A write makes it stand for a new value, which is right as long as no view shares the old one."""

    def __len__(self) -> int:
        return len(self._with_shape_guard())

    def __iter__(self) -> Iterator[Any]:
        recorder = self._recorder
        recorder.abandoned |= len(self._value) > LONGEST
        if recorder.abandoned:
            return iter(self._value)
        return self._each(self._slot, recorder.step("iter", _rows, self._slot, recorder.constant(len(self._value))))

    def _each(self, slot: int, rows: int) -> Iterator[Any]:
        recorder = self._recorder
        for k, row in enumerate(self._value):
            recorder.abandoned |= self._slot != slot  # The loop has written to the array that it goes over.
            yield recorder.result(row, recorder.step("getitem", operator.getitem, rows, recorder.constant(k)), [self])

    def __setitem__(self, index: Any, value: Any) -> None:
        recorder = self._recorder
        recorder.check_index(index)
        recorder.abandoned |= self._is_shared
        self._value[_plain(index)] = _plain(value)
        if not recorder.abandoned:
            in_torch = assigned_in_turn if self._may_repeat(index) else assigned
            self._slot = recorder.step("setitem", in_torch, self._slot, recorder.slot(index), recorder.slot(value))

    def _may_repeat(self, index: Any) -> bool:
        """Whether an index names a place twice, or is computed and so may come to."""
        if _plain(index) is not index:
            return True
        named = np.zeros(self._value.shape, bool)
        named[index] = True
        return bool(np.count_nonzero(named) < named[index].size)

    def _update(self, ufunc: np.ufunc, other: Any) -> "_ArrayProxy":
        result = self._recorder.ufunc(ufunc, self, other)
        self._recorder.abandoned |= self._is_shared or not _is_like(_plain(result), self._value)
        self._value[...] = _plain(result)
        self._slot = result._slot if isinstance(result, _Proxy) else self._slot
        return self

    def __pow__(self, exponent: Any) -> Any:
        """The operator inverts by `reciprocal`, whose zeros have other signs than those of `power`."""
        is_inverse = type(exponent) is int and exponent == -1 and self._value.dtype.kind == "c"
        return np.reciprocal(self) if is_inverse else self.__array_ufunc__(np.power, "__call__", self, exponent)


def _is_like(first: Any, second: Any) -> bool:
    return bool(first.shape == second.shape and first.dtype == second.dtype)


_ATTRIBUTES: dict[str, Any] = {"T": np.transpose, "real": np.real, "imag": np.imag}
_METHODS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("sum", "mean", "std", "var", "prod", "max", "min", "cumsum", "cumprod")},
    "clip": lambda array, min=None, max=None: np.clip(array, min, max),
    **{name: getattr(np, name) for name in ("dot", "ravel", "squeeze", "copy", "round")},
    **dict.fromkeys(("conj", "conjugate"), _Proxy._conjugate),
    "flatten": lambda a, *order: np.copy(np.ravel(a, *order)),
    "reshape": lambda a, *shape, **order: np.reshape(a, shape[0] if len(shape) == 1 else shape, **order),
    "transpose": lambda a, *axes: np.transpose(a, axes[0] if len(axes) == 1 else axes or None),
    "astype": _Proxy._astype,
}
_BINARY: dict[str, np.ufunc] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "pow": np.power,
    "mod": np.mod,
}
_BINARY |= {"floordiv": np.floor_divide, "matmul": np.matmul, "and": np.bitwise_and, "or": np.bitwise_or}
_BINARY |= {"xor": np.bitwise_xor}
_OTHERS: dict[str, np.ufunc] = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
}
_OTHERS |= {"ne": np.not_equal, "neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert}
_ESCAPING = "bool float int complex index round hash str repr format contains copy deepcopy reduce_ex"


def _define_operators() -> None:
    def define(kind: type, name: str, method: Callable[..., Any], detail: Any) -> None:
        setattr(kind, f"__{name}__", lambda self, *others: method(self, detail, *others))

    for name, ufunc in (_BINARY | _OTHERS).items():
        define(_Proxy, name, lambda self, ufunc, *other: self.__array_ufunc__(ufunc, "__call__", self, *other), ufunc)
    for name, ufunc in _BINARY.items():
        define(_Proxy, f"r{name}", lambda self, ufunc, left: self.__array_ufunc__(ufunc, "__call__", left, self), ufunc)
        define(_ArrayProxy, f"i{name}", _ArrayProxy._update, ufunc)
    for name in _ESCAPING.split():
        define(_Proxy, name, lambda self, name, *others: getattr(self._escaped(), name)(*others), f"__{name}__")


_define_operators()


def is_recorded(value: Any) -> bool:
    """Whether it is a proxy. `isinstance` takes one for what it stands for."""
    return type(value) in (_Proxy, _ArrayProxy)


def value_of(array: Any) -> Any:
    """What a proxy stands for, for a look that the recording does not depend on."""
    return array._value if is_recorded(array) else array


def recorded_call(name: str, in_numpy: Callable[..., Any], in_torch: Callable[..., Any], arrays: Sequence[Any]) -> Any:
    """in_numpy(*arrays). If any of them is a proxy, the recording gets one step for the whole call."""
    value = in_numpy(*map(value_of, arrays))
    proxy = next(filter(is_recorded, arrays), None)
    return value if proxy is None else proxy._recorder.call(name, value, in_torch, arrays, {})


def record(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Recording | None:
    """Call function(*arguments), where each tensor among the arguments stands for a NumPy array of its values."""
    recorder = _Recorder()
    try:
        with np.errstate(all="ignore"):
            output = function(*map_arrays(lambda each: recorder.proxy(to_numpy(each).copy()[()]), arguments))
        output = list(output.values()) if isinstance(output, dict) else output
        slot = recorder.operand(output, "f")
    except Exception:  # It ran on plain arrays, so the proxies are at fault.
        return None
    finally:
        output, is_whole, recorder.abandoned = None, not recorder.abandoned, True
    keeps_values = any(reference() is not None for reference in recorder.issued)
    if not is_whole or keeps_values:
        return None
    return Recording(recorder.steps, recorder.constants, recorder.arrays, slot)
