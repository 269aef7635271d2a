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
class Common:
    """A tensor that all fits share."""

    values: Tensor = field(compare=False)
    shape: tuple[int, ...]
    dtype: torch.dtype
    digest: bytes

    @classmethod
    def of(cls, tensor: Tensor) -> "Common":
        values = torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu").copy_(tensor.detach())
        digest = hashlib.sha256(values.reshape(-1).view(torch.uint8).numpy().data).digest()
        return cls(values, tuple(tensor.shape), tensor.dtype, digest)


class Statement(NamedTuple):
    operator: Any
    arguments: tuple[tuple[str, Any], ...]
    """By name, in the operator's order, with tuples for lists."""
    results: tuple[Varying, ...]

    @property
    def name(self) -> str:
        """The same for the form that writes in place."""
        return _name(self.operator)

    @property
    def operands(self) -> list[Varying]:
        return leaves(self.arguments, Varying)


class Tape(NamedTuple):
    inputs: tuple[Varying, ...]
    statements: tuple[Statement, ...]
    outputs: tuple[Varying | Common, ...]


def record(function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> Tape:
    """Call function(*inputs). What no output depends on is left out."""
    recorder = _Taping()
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


class _Taping:
    def __init__(self) -> None:
        self.statements: list[Statement] = []
        self.obstacle = ""
        self.storages: dict[int, tuple[int, Tensor]] = {}
        """Those that vary, by address: a number, and a tensor that keeps the address from being used again."""

    def varies(self, tensor: Tensor) -> bool:
        return _address(tensor) in self.storages

    def vary(self, tensor: Tensor) -> Varying:
        number, first = self.storages.setdefault(_address(tensor) or -id(tensor), (len(self.storages), tensor))
        if first.dtype.to_real() != tensor.dtype.to_real():
            self.obstacle = f"it reads the bits of {first.dtype} as {tensor.dtype}"
        layout = tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset())
        return Varying(number, *layout, tensor.dtype, tensor.is_conj(), tensor.is_neg())

    def describe(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self.vary(value) if self.varies(value) else Common.of(value)
        return tuple(map(self.describe, value)) if isinstance(value, list | tuple) else value

    def call(self, operator: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        name, tags = _name(operator), operator.tags
        if torch.Tag.nondeterministic_seeded in tags:
            self.obstacle = "it draws random numbers"
        operands = leaves((args, kwargs), Tensor)
        only_shape = name.endswith("_like") or name.startswith("new_") or torch.Tag.inplace_view in tags
        if only_shape or not any(map(self.varies, operands)):
            return operator(*args, **kwargs)
        target = args[0] if operator.overloadpacket.__name__.endswith("_") else kwargs.get("out")
        if target is not None and not self.varies(target):
            self._adopt(target)
        named = dict(zip(parameter_names(operator), args, strict=False)) | kwargs
        arguments = tuple((key, self.describe(value)) for key, value in named.items() if key != "out")
        result = operator(*args, **kwargs)
        results = leaves(result, Tensor)
        if torch.Tag.data_dependent_output in tags or (torch.Tag.dynamic_output_shape in tags and name != "index"):
            self.obstacle = "it branches on a value (use torch.where for an if)"
        elif name == "index" and any(each.dtype == torch.bool for each in leaves(arguments[1], Varying)):
            self.obstacle = "it picks points by a mask that differs from fit to fit (use torch.where)"
        elif target is not None or not all(map(self.varies, results)):
            self.statements.append(Statement(operator, arguments, tuple(map(self.vary, results))))
        return result

    def _adopt(self, target: Tensor) -> None:
        """From now on its whole storage varies, beginning with what it holds."""
        whole = target.detach().as_strided((target.untyped_storage().nbytes() // target.element_size(),), (1,), 0)
        self.statements.append(
            Statement(torch.ops.aten.clone.default, (("self", Common.of(whole)),), (self.vary(whole),))
        )


def _name(operator: Any) -> str:
    return operator.overloadpacket.__name__.strip("_")


def _address(tensor: Tensor) -> int:
    """0 for a tensor without memory, such as the zeros of autograd."""
    try:
        return tensor.untyped_storage().data_ptr()
    except RuntimeError:
        return 0
