"""What `func` does, recorded by calling it with symbols for t and y.

Whatever meets a symbol is an *input*: a tensor, an array or a number, from `args` or from anywhere else. `func` is
recorded again at every solve, which takes microseconds an operation, so no change to it can go unseen. Equal recordings
share their machine code. An `if` on a symbol is followed both ways, and becomes a `where`. A time that t is compared
with, or a knot of a table in t, is a *break*, at which the integrator stops.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchlm.basics.trees import leaves
from torchlm.ode.operations import ALIASES, ELEMENTWISE, FILLS, JOINS, KEYWORDS, ON_ARRAYS, interpolated
from torchlm.ode.stand_ins import with_stand_ins
from torchlm.ode.symbols import Array, Symbol, Term, is_floating
from torchlm.tracing.operation import Operation, name_of
from torchlm.tracing.recording import is_recorded
from torchlm.tracing.tape import Untraceable

_MOST_PATHS, _MOST_STEPS, _MOST_BREAKS = 128, 50_000, 1000
_NUMBERS = (float, int, bool, np.float64)
_CASTS = frozenset({"to", "float", "double", "astype", "type_as", "contiguous", "cpu", "as_tensor", "asarray"})
_MASKS = frozenset({"lt", "le", "gt", "ge", "eq", "ne", "logical_and", "logical_or", "logical_not"})
_SWITCHES = frozenset({"lt", "le", "gt", "ge", "heaviside"})
_ARITHMETIC = frozenset({"neg", "add", "sub", "mul", "div"})


Step = tuple[Any, tuple[Any, ...]]
"""A function on arrays of expressions, and the numbers of the steps that are its operands. A leaf has its kind instead
of a function: "time", "state", "input" or "number" with a shape, or "constant" with a value and then a shape.
"""


@dataclass(frozen=True)
class WithOptions:
    """A function of arrays, with the indices or axes that follow them."""

    function: Callable[..., Any]
    static: Sequence[Any] = field(compare=False)
    keywords: dict[str, Any] = field(compare=False)
    spelling: str

    def __call__(self, *arrays: Any) -> Any:
        return self.function(*arrays, *self.static, **self.keywords)


class Recorder(TorchFunctionMode):
    """Inside `with`, it also sees what torch does without symbols."""

    def __init__(self, dtype: Any, device: torch.device) -> None:
        """Symbols claim to have this dtype and device."""
        super().__init__()
        self.dtype, self.device = dtype, device
        self.steps: list[Step] = []
        self.inputs: list[Any] = []
        self.numbers: list[float] = []
        self.uses_torch, self.obstacle = False, ""
        self._known: dict[Hashable, tuple[Symbol, Any]] = {}
        self._origins: dict[int, tuple[str, Sequence[Any], Tensor]] = {}
        self._answers: Iterator[bool] = iter(())
        self._questions: list[Symbol] = []
        self._thresholds: dict[Hashable, tuple[Term, ...]] = {}

    def refuse(self, what: str) -> NoReturn:
        self.obstacle = self.obstacle or f"it uses {what}"  # The function may catch the error.
        raise Untraceable(self.obstacle)

    def add(self, step: Step, shape: tuple[int, ...]) -> Symbol:
        if (slot := len(self.steps)) > _MOST_STEPS:
            self.refuse("too many operations")
        self.steps.append(step)
        return (Array if shape else Symbol)(self, slot, shape)

    def operand(self, value: Any, is_literal: bool = True) -> Symbol:
        """Small whole numbers are built in if `is_literal`. All else may change without a new compilation."""
        kind = type(value)
        if kind is Symbol or kind is Array:
            return value if value.recorder is self else self.refuse("a value from another call of func")
        if kind in _NUMBERS:
            if is_literal and kind is int and -3 <= value <= 3:
                return self.add(("constant", (value,)), ())
            self.numbers.append(value)
            return self.add(("number", ()), ())
        if isinstance(value, Tensor):
            return self._tensor(value)
        if not is_recorded(value):
            if isinstance(value, list | tuple) and not _is_list_of_numbers(value):
                parts = [self.operand(each, is_literal) for each in value]
                return self._joined(_nest, parts, (len(parts), *_broadcast(parts)))
            if (value := np.array(value)).dtype == object and isinstance(nest := value.tolist(), list | Symbol):
                return self.operand(nest, is_literal)
        if value.dtype.kind not in "biuf":
            self.refuse(f"an array of {value.dtype}")
        return self._input(value, id(value))

    def _tensor(self, tensor: Tensor) -> Symbol:
        """One number that `func` has made of others is traced back to them, which makes for fewer sensitivities."""
        self.uses_torch, (name, args, _) = True, self._origins.get(id(tensor), ("", (), None))
        if name in _ARITHMETIC:
            return self.apply(name, args, {})
        if tensor.is_complex():
            self.refuse("complex numbers")
        return self._input(tensor, (id(args[0]), args[1]) if name else id(tensor))

    def _input(self, value: Any, identity: Hashable) -> Symbol:
        if identity not in self._known:
            self.inputs.append(value)
            self._known[identity] = self.add(("input", shape := tuple(value.shape)), shape), value
        return self._known[identity][0]

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        name, kwargs = name_of(func), kwargs or {}
        if Symbol in types or Array in types:
            return Symbol.__torch_function__(func, types, args, kwargs)
        if name in ("tensor", "as_tensor", "new_tensor") and leaves(data := args[name == "new_tensor"], Symbol):
            return self.apply("copy", [data], {})
        if name in FILLS and is_floating(kwargs.get("dtype")):
            self.uses_torch = True
            return self.filled(FILLS[name], args[0] if len(args) == 1 else args)
        if Operation(func, args, kwargs).targets:
            self.refuse("a write to a tensor that was made outside it")
        result = func(*args, **kwargs)
        is_pick = name == "getitem" and type(args[1]) is int
        if (is_pick or (name in _ARITHMETIC and not kwargs)) and torch.is_grad_enabled() and not result.ndim:
            self._origins[id(result)] = name, args[::-1] if func.__name__.startswith("__r") else args, result
        return result

    def filled(self, value: int, shape: Any) -> Symbol:
        shape = np.empty(shape, bool).shape
        return self.add(("constant", (value, *shape)), shape)

    def apply(self, name: str, args: Sequence[Any], keywords: dict[str, Any]) -> Any:
        """A function of either library, by name."""
        if (name := ALIASES.get(name, name)) in _BINARY and len(args) == 2 and not keywords:
            return self.binary(name, *args)
        keywords = {KEYWORDS.get(key, key): v for key, v in keywords.items() if not _is_idle(key, v)}
        if name in ("max", "min") and not keywords:
            is_pair = len(args) == 2 and isinstance(args[1], Symbol | Tensor)
            name = f"{name}imum" if is_pair else f"a{name}" if len(args) == 1 else name
        if name in ELEMENTWISE:
            return self.elementwise(name, args, keywords)
        if name in ON_ARRAYS:
            count, function = ON_ARRAYS[name]
            arrays = [self.operand(each) for each in args[:count] if each is not None]
            return self.on_arrays(function, arrays, *args[count:], **keywords)
        if name in JOINS:
            return self.on_arrays(
                _joining(JOINS[name], len(args[0])), [*map(self.operand, args[0])], *args[1:], **keywords
            )
        if name == "interp" and len(args) == 3 and not keywords:
            self._note_break(x := self.operand(args[0]), np.array(args[1]) if _is_list_of_numbers(args[1]) else args[1])
            return self.on_arrays(_interpolated, [x, *map(self.operand, args[1:])])
        if name in _CASTS and all(map(is_floating, (*args[1:], *keywords.values()))):
            return self.binary("mul", args[0], 1) if getattr(args[0], "is_mask", False) else self.operand(args[0])
        if (kind := name.removeprefix("new_").removesuffix("_like")) in FILLS and not keywords:
            return self.filled(
                FILLS[kind], args[0].shape if len(args) == 1 else args[1] if len(args) == 2 else args[1:]
            )
        if name == "new_tensor":
            return self.apply("copy", args[1:], keywords)
        if name == "unbind":
            axis = (args[1] if len(args) > 1 else keywords.get("axis", 0)) % args[0].ndim
            return tuple(args[0][(*[slice(None)] * axis, k)] for k in range(args[0].shape[axis]))
        self.refuse(name)

    def elementwise(self, name: str, args: Sequence[Any], keywords: dict[str, Any] | None = None) -> Symbol:
        keywords = keywords or {}
        if name == "pow" and type(args[1]) in (int, float) and 2 * args[1] in range(-16, 17):
            args = args[0], self.add(("constant", (args[1],)), ())
        elif name == "clamp":
            limits = zip(("min", "max"), args[1:], strict=False)
            args, keywords = args[:1], {key: each for key, each in limits if each is not None} | keywords
        operands = [*map(self.operand, (*args, *keywords.values()))]
        result = self._joined(_mapping(name, tuple(keywords)), operands, _broadcast(operands))
        result.is_mask = name in _MASKS
        if name in _SWITCHES:
            for symbol, other in ((operands[0], 0),) if name == "heaviside" else zip(operands, args[::-1], strict=True):
                self._note_break(symbol, other)
        return result

    def _note_break(self, symbol: Symbol, other: Any) -> None:
        if symbol.lag is not None and _is_plain(other):
            terms = ((1, other), *symbol.lag)
            self._thresholds[tuple((sign, self._identity(each)) for sign, each in terms)] = terms

    def binary(self, name: str, a: Any, b: Any) -> Symbol:
        """Most of what a `func` does comes here."""
        x = a if type(a) is Symbol and a.recorder is self else self.operand(a)
        y = b if type(b) is Symbol and b.recorder is self else self.operand(b)
        if x.is_mask and y.is_mask and name == "add":
            return self.elementwise("logical_or", (x, y))
        result = self.add((_BINARY[name], (x.slot, y.slot)), x.shape if x.shape == y.shape else _broadcast((x, y)))
        if x.lag is not None and name in ("add", "sub") and _is_plain(b):
            result.lag = (*x.lag, (1 if name == "sub" else -1, b))
        return result

    def _identity(self, value: Any) -> Hashable:
        """The same for what `func` computes again on another way through it."""
        if (origin := self._origins.get(id(value))) is not None:
            return origin[0], *map(self._identity, origin[1])
        return value if type(value) in _NUMBERS else (id(value),)

    def breaks(self) -> list[Symbol]:
        """The times that t has been compared with, each as an input of its own."""
        found = list[Symbol]()
        for (_, time), *terms in self._thresholds.values():
            for sign, each in terms:
                time = time + each if sign > 0 else time - each
            symbol = self._input(time, id(time)) if isinstance(time, Tensor) else self.operand(time, is_literal=False)
            found.extend((symbol.ravel() if symbol.size <= _MOST_BREAKS else ()) if symbol.shape else [symbol])
        return found

    def on_arrays(self, function: Any, operands: Sequence[Symbol], *static: Any, **keywords: Any) -> Symbol:
        static, keywords = self._static(static), {key: self._static(value) for key, value in keywords.items()}
        function = WithOptions(function, static, keywords, repr((static, keywords)))
        return self._joined(function, operands, np.shape(function(*[np.zeros(each.shape) for each in operands])))

    def _joined(self, function: Any, operands: Sequence[Symbol], shape: tuple[int, ...]) -> Symbol:
        return self.add((function, tuple([each.slot for each in operands])), shape)

    def _static(self, value: Any) -> Any:
        """An index or an axis, as plain Python."""
        if isinstance(value, list | tuple):
            return (list if isinstance(value, list) else tuple)(map(self._static, value))
        if isinstance(value, Symbol):
            self.refuse("an index or a mask that depends on t or y")
        return value.tolist() if isinstance(value, Tensor | np.ndarray | np.generic) else value

    def ask(self, condition: Symbol) -> bool:
        if condition.size != 1 or len(self._questions) > _MOST_PATHS:
            self.refuse("a loop whose length depends on t or y")
        self._questions.append(condition)
        return next(self._answers, True)

    def result_of(self, func: Callable[..., Any], shape: tuple[int, ...], args: Sequence[Any]) -> Symbol:
        """func(t, y, *args), over all its branches."""
        self._paths = 0
        result = self._follow(with_stand_ins(func, self), shape, args, [])
        return self.refuse("") if self.obstacle else result

    def _follow(
        self, func: Callable[..., Any], shape: tuple[int, ...], args: Sequence[Any], answers: list[bool]
    ) -> Symbol:
        """All the ways through it on which its first questions get these answers."""
        if (paths := self._paths + 1) > _MOST_PATHS:
            self.refuse(f"more than {_MOST_PATHS} ways through its if statements")
        t, y = self.add(("time", ()), ()), self.add(("state", shape), shape)
        self._paths, self._answers, self._questions = paths, iter(answers), (questions := list[Symbol]())
        t.lag = ()
        with self:
            returned = func(t, y, *args)
        result = self.operand(returned)
        if result.shape != shape:
            result = result.reshape(shape) if result.size == 1 else self.refuse("a result of another shape than y")
        for depth in reversed(range(len(answers), len(questions))):
            other = self._follow(func, shape, args, [*answers, *[True] * (depth - len(answers)), False])
            result = self.elementwise("where", [questions[depth].reshape(()), result, other])
        return result

    def release(self) -> list[Any]:
        """The inputs. Symbols refer back to the recorder, which would otherwise keep them alive."""
        inputs, self.inputs, self._known, self._origins, self._thresholds = self.inputs, [], {}, {}, {}
        return inputs


def _is_plain(value: Any) -> bool:
    return isinstance(value, Tensor | int | float | np.number) or (
        isinstance(value, np.ndarray) and value.dtype != object
    )


def _is_list_of_numbers(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(type(each) in _NUMBERS for each in value)


def _is_idle(key: str, value: Any) -> bool:
    if key in ("p", "ord", "approximate", "inplace"):
        return value in (None, 2, "fro", "none", False)
    return value is None or key == "device" or (key == "dtype" and is_floating(value))


def _broadcast(symbols: Sequence[Symbol]) -> tuple[int, ...]:
    return shapes.pop() if len(shapes := {each.shape for each in symbols}) == 1 else np.broadcast_shapes(*shapes)


def _nest(*parts: Any) -> Any:
    return np.stack(np.broadcast_arrays(*parts))


@cache
def _joining(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    return lambda *args, **keywords: function(args[:count], *args[count:], **keywords)


def _interpolated(x: Any, knots: Any, values: Any) -> Any:
    return x if x.dtype != object else np.frompyfunc(lambda each: interpolated(each, knots, values), 1, 1)(x)


@cache
def _mapping(name: str, names: tuple[str, ...]) -> Callable[..., Any]:
    """An elementwise function, whose last operands have these names."""

    def on_numbers(*args: Any) -> Any:
        count = len(args) - len(names)
        return ELEMENTWISE[name](*args[:count], **dict(zip(names, args[count:], strict=True)))

    return lambda *arrays: np.frompyfunc(on_numbers, len(arrays), 1)(*arrays)


_BINARY = {name: _mapping(name, ()) for name in ("add", "sub", "mul", "div")}
