"""The operations that a function performs on the tensors of one fit, those of its backward passes included.

Whatever does not depend on these tensors is the same for every fit: torch computes it, and the tape holds its values.
A tensor that varies is known by its place in a storage, so views need no record, and writing in place none of its own.
Two equal tapes compute the same thing, which makes a tape the key of a cache.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.basics.torch_private import intercepting, parameter_names
from torchlm.basics.trees import leaves
from torchlm.tracing.operation import Operation, name_of, storage_of, takes_only_shape


class Untraceable(Exception):
    """Why a function cannot become a kernel."""


class Varying(NamedTuple):
    """A tensor that differs from fit to fit."""

    storage: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    dtype: torch.dtype
    conjugated: bool = False
    negated: bool = False


@dataclass(frozen=True)
class Constant:
    """A tensor that all fits share."""

    values: Tensor = field(compare=False)
    shape: tuple[int, ...]
    dtype: torch.dtype
    digest: bytes

    @classmethod
    def of(cls, tensor: Tensor) -> "Constant":
        values = torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu").copy_(tensor.detach())
        digest = hashlib.sha256(values.reshape(-1).view(torch.uint8).numpy().data).digest()
        return cls(values, tuple(tensor.shape), tensor.dtype, digest)


class Statement(NamedTuple):
    """An `Operation` with descriptions in place of its tensors, so that it can be compared and hashed."""

    operator: Any
    arguments: tuple[tuple[str, Any], ...]
    """By name, in the operator's order, with tuples for lists."""
    results: tuple[Varying, ...]

    @property
    def name(self) -> str:
        return name_of(self.operator)

    @property
    def operands(self) -> list[Varying]:
        return leaves([value for _, value in self.arguments], Varying)


class Tape(NamedTuple):
    inputs: tuple[Varying, ...]
    statements: tuple[Statement, ...]
    outputs: tuple[Varying | Constant, ...]


def record(function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> Tape:
    """Call function(*inputs). What no output depends on is left out."""
    recorder = _Recorder()
    copies = [each.detach().clone(memory_format=torch.contiguous_format) for each in inputs]
    given = tuple(map(recorder.vary, copies))
    if (interception := intercepting(recorder.call)) is None:
        raise Untraceable("this version of torch does not show its operations")
    with interception:
        returned = function(*copies)
    if recorder.obstacle:  # Raised here, since the function may catch what is raised inside it.
        raise Untraceable(recorder.obstacle)
    outputs = tuple(map(recorder.describe, returned))
    needed, statements = {each.storage for each in leaves(outputs, Varying)}, []
    for statement in reversed(recorder.statements):
        if any(result.storage in needed for result in statement.results):
            needed.update(each.storage for each in statement.operands)
            statements.append(statement)
    return Tape(given, tuple(reversed(statements)), outputs)


class _Recorder:
    def __init__(self) -> None:
        self.statements: list[Statement] = []
        self.obstacle = ""
        self.storages: dict[int, tuple[int, Tensor]] = {}
        """Those that vary, by address: a number, and a tensor that keeps the address from being used again."""

    def varies(self, tensor: Tensor) -> bool:
        return (storage := storage_of(tensor)) > 0 and storage in self.storages  # Without memory it is all zeros.

    def vary(self, tensor: Tensor) -> Varying:
        number, first = self.storages.setdefault(storage_of(tensor), (len(self.storages), tensor))
        if first.dtype.to_real() != tensor.dtype.to_real():
            self.obstacle = f"it reads the bits of {first.dtype} as {tensor.dtype}"
        layout = tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset())
        return Varying(number, *layout, tensor.dtype, tensor.is_conj(), tensor.is_neg())

    def describe(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self.vary(value) if self.varies(value) else Constant.of(value)
        return tuple(map(self.describe, value)) if isinstance(value, list | tuple) else value

    def call(self, operator: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        operation, name, tags = Operation(operator, args, kwargs), name_of(operator), operator.tags
        if torch.Tag.nondeterministic_seeded in tags:
            self.obstacle = "it draws random numbers"
        if takes_only_shape(name) or torch.Tag.inplace_view in tags or not any(map(self.varies, operation.operands)):
            return operator(*args, **kwargs)
        for target in (targets := operation.targets):
            if not self.varies(target):
                self._adopt(target)
        named = dict(zip(parameter_names(operator), args, strict=False)) | kwargs
        arguments = tuple((key, self.describe(value)) for key, value in named.items() if key != "out")
        result = operator(*args, **kwargs)
        results = leaves(result, Tensor) or targets
        if torch.Tag.data_dependent_output in tags or (torch.Tag.dynamic_output_shape in tags and name != "index"):
            self.obstacle = "it branches on a value (use torch.where for an if)"
        elif name == "index" and any(each.dtype == torch.bool for each in leaves(arguments[1][1], Varying)):
            self.obstacle = "it picks points by a mask that differs from fit to fit (use torch.where)"
        elif targets or not all(map(self.varies, results)):
            self.statements.append(Statement(operator, arguments, tuple(map(self.vary, results))))
        return result

    def _adopt(self, target: Tensor) -> None:
        """From now on its whole storage varies, beginning with what it holds."""
        whole = target.detach().as_strided((target.untyped_storage().nbytes() // target.element_size(),), (1,), 0)
        self.statements.append(
            Statement(torch.ops.aten.clone.default, (("self", Constant.of(whole)),), (self.vary(whole),))
        )
