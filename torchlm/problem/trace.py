"""The trace of a model: the operations that one call performs, and the structure that they prove.

Values play no part, so a zero amplitude or an overflow cannot hide anything. An operation that is not known here proves
nothing, and neither does a call whose course depended on a value.
"""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import Any, NamedTuple

from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from torchlm.basics.memory import default_limit, in_words
from torchlm.basics.trees import leaves

ELEMENTWISE = frozenset(
    """abs absolute acos acosh add addcdiv addcmul and angle arccos arccosh arcsin arcsinh arctan arctan2 arctanh asin
    asinh atan atan2 atanh bool ceil clamp clamp_max clamp_min clip clone complex conj contiguous copysign cos cosh
    deg2rad digamma div divide double elu entr eq erf erfc erfcx erfinv exp exp2 expit expm1 float float_power floor
    fmax fmin fmod frac gammaln ge gelu gt heaviside hypot i0 i0e i1 i1e imag invert isfinite isinf isnan le leaky_relu
    lerp lgamma log log10 log1p log2 log_ndtr log_sigmoid logaddexp logical_and logical_not logical_or logit lt
    masked_fill maximum minimum mod mul multiply nan_to_num ndtr ndtri ne neg negative or polar pos positive pow rad2deg
    real reciprocal relu remainder round rsqrt rsub sgn sigmoid sign silu sin sinc sinh softplus sqrt square sub
    subtract tan tanh to true_divide truediv trunc type_as where xlog1py xlogy xor as_tensor data detach
    full_like ones_like zeros_like""".split()  # noqa: SIM905
)
_METADATA = {"dtype", "device", "layout", "requires_grad", "is_complex", "is_floating_point", "is_cpu", "is_cuda"}
_SHAPES = {"shape", "size", "len", "ndim", "dim", "numel", "nelement"}
_SELECTIONS = {"getitem", "unbind", "T"}
_CONVERSIONS = (Tensor.__float__, Tensor.__complex__, Tensor.__int__)
_VAST = 2**27  # numbers


class Operation(NamedTuple):
    function: Any
    arguments: Sequence[Any]
    keywords: dict[str, Any]
    result: Any
    tracked: bool
    """Whether autograd followed it."""

    @property
    def spelling(self) -> str:
        name = getattr(self.function, "__name__", "")
        return getattr(self.function.__self__, "__name__", "") if name == "__get__" else name

    @property
    def name(self) -> str:
        """The same for a function, a method, its in-place form and an operator on either side."""
        name = self.spelling.removeprefix("special_")
        bare = name.strip("_")
        return bare[1:] if name.startswith(("__r", "__i")) and bare[1:] in ELEMENTWISE else bare

    @property
    def target(self) -> Tensor | None:
        """The tensor that it writes to."""
        spelling = self.spelling
        is_operator = spelling == "__setitem__" or (spelling.startswith("__i") and spelling[3:-2] in ELEMENTWISE)
        in_place = is_operator or (spelling.endswith("_") and not spelling.endswith("__"))
        target = self.arguments[0] if in_place and self.arguments else self.keywords.get("out")
        return target if isinstance(target, Tensor) else None

    @property
    def operands(self) -> list[Tensor]:
        return leaves((self.arguments, self.keywords), Tensor)


class Structure(NamedTuple):
    """What a trace proves of a model. The defaults assume nothing."""

    differentiable: bool = False
    """No parameter leaves autograd on its way to the output."""
    branches: bool = True
    """Python looked at a value, so another call may perform other operations."""
    elementwise: bool = False
    """Parameters meet elementwise operations alone, and so may be arrays that broadcast against the points."""
    separable: bool = False
    """Each point depends on its own predictors alone, so that rows may be picked."""
    broadcasts: bool = False
    """Both hold, and every input may have one more axis at the end."""


class Trace(TorchFunctionMode):
    """Records the torch calls that are made inside `with`."""

    def __init__(self) -> None:
        super().__init__()
        self.operations: list[Operation] = []
        self.uses_numpy = False

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        self.uses_numpy |= func is Tensor.__array__
        _refuse_vast_broadcast(func, args)
        # torch warns of float(p), which the reading of the trace deals with.
        result = func(args[0].detach()) if func in _CONVERSIONS else func(*args, **(kwargs or {}))
        tracked = any(each.requires_grad for each in leaves(result, Tensor))
        self.operations.append(Operation(func, args, kwargs or {}, result, tracked))
        return result

    def writes_to(self, tensors: Iterable[Tensor]) -> bool:
        written = {_storage(target) for each in self.operations if (target := each.target) is not None}
        return bool(written) and any(_storage(each) in written for each in tensors)

    def structure(self, predictors: Iterable[Tensor], parameters: Iterable[Tensor], output: Tensor) -> Structure:
        """`parameters` required gradients, unless the model refuses such tensors."""
        reading = _Reading(predictors, parameters, output)
        for operation, following in zip(self.operations, [*self.operations[1:], None], strict=False):
            if operation.name != "dim" or following is None or following.name != "unbind":  # As in `u, v = x`.
                reading.follow(operation)
        return reading.conclude()


def _refuse_vast_broadcast(function: Any, arguments: Sequence[Any]) -> None:
    """The system may grant more memory than it has, and then end the process."""
    if len(arguments) < 2 or not (isinstance(a := arguments[0], Tensor) and isinstance(b := arguments[1], Tensor)):
        return
    if a.numel() * b.numel() < _VAST or Operation(function, (), {}, None, False).name not in ELEMENTWISE:
        return
    shape = tuple(map(max, zip_longest(a.shape[::-1], b.shape[::-1], fillvalue=1)))[::-1]
    size = math.prod(shape) * a.element_size()
    if math.prod(shape) > max(a.numel(), b.numel()) and size > (free := 2 * default_limit(a.device)):
        raise MemoryError(
            f"shapes {tuple(a.shape)} and {tuple(b.shape)} broadcast to {shape}, which takes {in_words(size)}, but "
            f"{in_words(free)} are free"
        )


# Where a tensor comes from, as bits.
_PARAMETER, _PREDICTOR = 1, 2
_DETACHED = 4  # It depends on a parameter in a way that autograd cannot see.
_VECTOR = 8  # It holds several parameters.


class _Reading:
    """One pass over a trace, which follows where each tensor comes from."""

    def __init__(self, predictors: Iterable[Tensor], parameters: Iterable[Tensor], output: Tensor) -> None:
        self.origins = {id(each): _PREDICTOR for each in predictors}
        self.origins |= {id(each): _PARAMETER | _VECTOR * (each.ndim > 0) for each in parameters}
        self.written: dict[int, int] = {}
        """What was written in place, by storage, since every view of it changes too."""
        self.output = output
        self.escapes = self.branches = False
        self.elementwise = self.separable = self.broadcasts = True

    def origin(self, tensor: Tensor) -> int:
        origin = self.origins.get(id(tensor))
        if tensor.grad_fn is not None and (origin is None or isinstance(tensor.grad_fn, BackwardCFunction)):
            self.elementwise = self.separable = False  # TorchScript or a custom Function, which hides its operations.
            return ((origin or 0) | _PARAMETER) & ~_DETACHED
        return (origin or 0) | (self.written.get(_storage(tensor), 0) if self.written else 0)

    def follow(self, operation: Operation) -> None:
        name, operands, results = operation.name, operation.operands, leaves(operation.result, Tensor)
        if name in _METADATA:
            return
        origins, origin = [self.origin(each) for each in operands], 0
        for each in origins:
            origin |= each
        if (target := operation.target) is not None:
            results = [target]
        if origin and not results:
            self._look(name, origin, operands)
        elif origin:
            origin = self._compute(operation, name, operands, origins, origin)
        if origin and target is not None:
            self.written[_storage(target)] = origin
            self._write(target, origins, origin)
        for result in results:
            is_smooth = result.is_floating_point() or result.is_complex()  # A mask or an index has no derivative.
            self.origins[id(result)] = origin if is_smooth else origin & ~_DETACHED

    def _look(self, name: str, origin: int, operands: Sequence[Tensor]) -> None:
        """Python gets a shape or a value."""
        self.elementwise &= not origin & _PARAMETER
        self.separable &= not origin & _PREDICTOR
        if name not in _SHAPES:
            self.branches = True
            is_tracked = origin & _DETACHED or any(each.requires_grad for each in operands)
            self.escapes |= bool(is_tracked) and name not in ("bool", "equal", "allclose", "repr", "format")

    def _compute(self, operation: Operation, name: str, operands: list[Tensor], origins: list[int], origin: int) -> int:
        selects = name in _SELECTIONS and len(operands) == 1
        if origin & _VECTOR:
            self.elementwise &= selects and name != "T" and _is_leading(operation)
            return self._passed_on(operation, name, operands, origin & ~_VECTOR) | _VECTOR * _has_axes(operation.result)
        is_search = name == "where" and len(operation.arguments) + len(operation.keywords) != 3
        takes_number = name == "masked_fill" and len(operands) == 3 and origins[2]  # Its value cannot be an array.
        if name in ELEMENTWISE and not is_search and not takes_number:
            if any(each.numel() > 1 for each, source in zip(operands, origins, strict=True) if not source & _PREDICTOR):
                self.separable = False  # A curve that the model closes over cannot follow the rows that are picked.
        else:
            self.elementwise &= not origin & _PARAMETER
            if origin & _PREDICTOR:
                self.separable &= selects and self._keeps_points(operation, operands[0])
                self.broadcasts &= selects and name != "T" and _is_leading(operation)
        return self._passed_on(operation, name, operands, origin)

    def _passed_on(self, operation: Operation, name: str, operands: list[Tensor], origin: int) -> int:
        read = operands[name.endswith("_like") or name.startswith("new_") :]  # The first lends only its shape.
        read = read[:1] if name in ("to", "type_as", "expand_as", "view_as", "reshape_as") else read
        dropped = not operation.tracked and operation.target is None and any(each.requires_grad for each in read)
        return origin | _DETACHED * dropped

    def _keeps_points(self, operation: Operation, table: Tensor) -> bool:
        """Whether it takes whole rows or columns of a table of predictors, whose other axis has another length."""
        shape, index = self.output.shape, operation.arguments[1:] if operation.name == "getitem" else ()
        is_plain = all(type(each) is int or each is Ellipsis or each == slice(None) for each in leaves(index))
        is_table = table.ndim == len(shape) + 1 and table.numel() // max(1, shape.numel()) not in shape
        results = leaves(operation.result, Tensor)
        return is_plain and is_table and all(operation.name == "T" or each.shape == shape for each in results)

    def _write(self, target: Tensor, origins: list[int], origin: int) -> None:
        """A tensor that is written to cannot grow to the shape of what it is given."""
        if not origins[0] & _PARAMETER and any(origins[1:]):
            self.broadcasts = False
            self.elementwise &= not origin & _PARAMETER or target.shape == self.output.shape

    def conclude(self) -> Structure:
        origin = self.origin(self.output)
        differentiable = self.output.requires_grad and not self.escapes and not origin & _DETACHED
        elementwise = self.elementwise and not self.branches and not origin & _VECTOR
        separable = self.separable and not self.branches and (bool(origin & _PREDICTOR) or self.output.numel() == 1)
        return Structure(
            differentiable, self.branches, elementwise, separable, elementwise & separable & self.broadcasts
        )


def _has_axes(result: Any) -> bool:
    return any(each.ndim for each in leaves(result, Tensor))


def _is_leading(operation: Operation) -> bool:
    """Whether a selection counts its axes from the first."""
    index = leaves((operation.arguments[1:], operation.keywords))
    if operation.name == "unbind":
        return all(axis >= 0 for axis in index)
    return all(type(each) in (int, slice) for each in index)


def _storage(tensor: Tensor) -> int:
    with suppress(RuntimeError):  # A sparse tensor, or one inside a `torch.func` transform, has none.
        return tensor.untyped_storage().data_ptr()
    return id(tensor)
