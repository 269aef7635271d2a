"""The check of a model's indices that the CPU makes, for devices that do not.

A model is tried on subsets of its points and at parameters that nobody chose, where an index may be out of range. The
CPU then raises an error, which the caller can catch. A GPU ends its context, and with it all work on that device.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.arrays import to_numpy
from torchlm.basics.torch_private import intercepting, parameter_names
from torchlm.basics.trees import map_arrays
from torchlm.tracing.operation import name_of

_FROM_EITHER_END = {"index", "index_put", "index_put_impl", "take", "put", "index_fill"}
_FROM_THE_START = {"index_select", "index_add", "index_reduce", "index_copy", "embedding", "gather"}
_FROM_THE_START |= {"scatter", "scatter_add", "scatter_reduce"}


def checking_indices() -> AbstractContextManager[Any]:
    """Inside it, an index out of range raises the CPU's error before it reaches the device, also under `vmap`."""
    return intercepting(_checked) or nullcontext()


def _checked(operator: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    if (name := name_of(operator)) in _FROM_EITHER_END or name in _FROM_THE_START:
        for index, size in _indices(dict(zip(parameter_names(operator), args, strict=False)) | kwargs):
            # Not by `item`, which a tape that is being recorded would take for a branch.
            for each in to_numpy(torch.stack(index.aminmax())) if index.numel() else ():
                if not -size * (name in _FROM_EITHER_END) <= each < size:
                    on_host, options = map_arrays(Tensor.cpu, (args, kwargs))
                    operator(*on_host, **options)  # The kind of error decides whether a trial is rejected.
                    raise IndexError(f"index {each} is out of bounds for a dimension of size {size}")
    return operator(*args, **kwargs)


def _indices(named: dict[str, Any]) -> Iterator[tuple[Tensor, int]]:
    """Each tensor of integers, with the length of the axis that it goes along."""
    if "weight" in named:
        yield named["indices"], len(named["weight"])
        return
    shape, axis = named["self"].shape or (1,), 0
    if "index" in named:
        yield named["index"], shape[named["dim"]] if "dim" in named else named["self"].numel()
    for index in named.get("indices", ()):
        is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
        if index is not None and not is_mask:
            yield index, shape[axis]
        axis += index.ndim if is_mask else 1
