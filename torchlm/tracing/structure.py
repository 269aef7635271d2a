"""What the operations of one call prove about a model, by following where each tensor comes from.

Values play no part, so a zero amplitude or an overflow cannot hide anything. An operation that is not known here proves
nothing, and neither does a call whose course depended on a value.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.autograd.function import BackwardCFunction

from torchlm.basics.trees import leaves
from torchlm.tracing.operation import ELEMENTWISE, Operation, storage_of, takes_only_shape

_METADATA = {"dtype", "device", "layout", "requires_grad", "is_complex", "is_floating_point", "is_cpu", "is_cuda"}
_SHAPES = {"shape", "size", "len", "ndim", "dim", "numel", "nelement"}
_SELECTIONS = {"getitem", "unbind", "T"}
_LONG = 500
"""The operations from which the work of a Jacobian matters more than its last digits."""
_EVALUATIONS, _TRACING = 12, 8
"""What a Jacobian by autograd costs in plain evaluations, of which differences take 2n: the graph, its transpose, the
passes over that and their check; and for a model that branches, the trace of each call."""

# Where a tensor comes from, as bits.
_PARAMETER, _PREDICTOR = 1, 2
_DETACHED = 4  # It depends on a parameter in a way that autograd cannot see.
_VECTOR = 8  # It holds several parameters.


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
    favours_differences: bool = False
    """It is a long chain of operations on few parameters, as an integrator is, so that differences are less work."""


def structure_of(
    operations: Sequence[Operation], predictors: Iterable[Tensor], parameters: Iterable[Tensor], output: Tensor
) -> Structure:
    analysis = _Analysis(predictors, parameters := list(parameters), output)
    for operation, following in zip(operations, [*operations[1:], None], strict=False):
        if operation.name != "dim" or following is None or following.name != "unbind":  # As in `u, v = x`.
            analysis.follow(operation)
    structure, columns = analysis.conclude(), sum(each.numel() for each in parameters)
    if structure.elementwise or 2 * columns > _EVALUATIONS + _TRACING * structure.branches:
        return structure
    is_long = sum(each.tracked for each in operations) >= _LONG
    return structure._replace(favours_differences=is_long and output.dtype.to_real().itemsize == 8)


class _Analysis:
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
        return (origin or 0) | (self.written.get(storage_of(tensor), 0) if self.written else 0)

    def follow(self, operation: Operation) -> None:
        if (name := operation.name) in _METADATA:
            return
        operands, targets = operation.operands, operation.targets
        origins, origin = [self.origin(each) for each in operands], 0
        for each in origins:
            origin |= each
        results = targets or leaves(operation.result, Tensor)
        if origin and not results:
            self._read_by_python(name, origin, operands)
        elif origin:
            origin = self._compute(operation, name, operands, origins, origin)
        for target in targets if origin else ():
            self.written[storage_of(target)] = origin
            self._write(target, origins, origin)
        for result in results:
            is_smooth = result.is_floating_point() or result.is_complex()  # A mask or an index has no derivative.
            self.origins[id(result)] = origin if is_smooth else origin & ~_DETACHED

    def _read_by_python(self, name: str, origin: int, operands: Sequence[Tensor]) -> None:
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
            self.separable &= not origin & _PREDICTOR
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
        read = operands[1:] if takes_only_shape(name) else operands
        read = read[:1] if name in ("to", "type_as", "expand_as", "view_as", "reshape_as") else read
        dropped = not operation.tracked and not operation.targets and any(each.requires_grad for each in read)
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
