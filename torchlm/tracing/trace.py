"""The trace of a model: the torch calls that it makes in one evaluation, as Python wrote them."""

import math
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchlm.basics.memory import default_limit, in_words
from torchlm.basics.trees import leaves
from torchlm.tracing.operation import ELEMENTWISE, Operation, name_of, storage_of
from torchlm.tracing.structure import Structure, structure_of

_CONVERSIONS = (Tensor.__float__, Tensor.__complex__, Tensor.__int__)
_VAST = 2**27  # numbers


class Trace(TorchFunctionMode):
    """Records the torch calls that are made inside `with`."""

    def __init__(self) -> None:
        super().__init__()
        self.operations: list[Operation] = []
        self.uses_numpy = False

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        self.uses_numpy |= func is Tensor.__array__
        _refuse_vast_broadcast(func, args)
        # torch warns of float(p), which `structure_of` deals with.
        result = func(args[0].detach()) if func in _CONVERSIONS else func(*args, **(kwargs or {}))
        tracked = any(each.requires_grad for each in leaves(result, Tensor))
        self.operations.append(Operation(func, args, kwargs or {}, result, tracked))
        return result

    def writes_to(self, tensors: Iterable[Tensor]) -> bool:
        written = {storage_of(target) for each in self.operations for target in each.targets}
        return bool(written) and any(storage_of(each) in written for each in tensors)

    def structure(self, predictors: Iterable[Tensor], parameters: Iterable[Tensor], output: Tensor) -> Structure:
        """`parameters` required gradients, unless the model refuses such tensors."""
        return structure_of(self.operations, predictors, parameters, output)


def _refuse_vast_broadcast(function: Any, arguments: Sequence[Any]) -> None:
    """The system may grant more memory than it has, and then end the process."""
    if len(arguments) < 2 or not (isinstance(a := arguments[0], Tensor) and isinstance(b := arguments[1], Tensor)):
        return
    if a.numel() * b.numel() < _VAST or name_of(function) not in ELEMENTWISE:
        return
    shape = tuple(map(max, zip_longest(a.shape[::-1], b.shape[::-1], fillvalue=1)))[::-1]
    size = math.prod(shape) * a.element_size()
    if math.prod(shape) > max(a.numel(), b.numel()) and size > (free := 2 * default_limit(a.device)):
        raise MemoryError(
            f"shapes {tuple(a.shape)} and {tuple(b.shape)} broadcast to {shape}, which takes {in_words(size)}, but "
            f"{in_words(free)} are free"
        )
