"""A function that is written for one member, called for many: the fits of a batch, groups, or candidates for a start.

One whose structure allows it is simply broadcast. Any other is mapped with `vmap`, or failing that in a loop.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import torch
from torch import Tensor

from torchlm.basics.checks import ignoring
from torchlm.basics.refusals import REFUSALS, is_fault

Inputs = Mapping[str, Tensor]
"""For many members each tensor has one more axis, by default the last. It has length 1 if they share the tensor."""

OfOne = Callable[[Inputs, Sequence[Tensor]], Tensor]
"""(inputs, parameters) → values. The members share no parameter."""


def broadcast(function: OfOne, inputs: Inputs, parameters: Sequence[Tensor]) -> Tensor:
    return function(inputs, parameters)


def mapped(function: OfOne, inputs: Inputs, parameters: Sequence[Tensor], axis: int = -1) -> Tensor:
    shared, own = _split(inputs, axis)
    with ignoring("There is a performance drop"):
        return torch.vmap(lambda own, values: function(shared | own, values), axis, axis)(own, tuple(parameters))


def looped(function: OfOne, inputs: Inputs, parameters: Sequence[Tensor]) -> Tensor:
    """A member that the function refuses gets NaN. If any takes a branch that leaves autograd, none has a graph."""
    outputs = []
    for own, values in members(inputs, parameters):
        try:
            outputs.append(function(own, values))
        except REFUSALS as error:
            if is_fault(error):
                raise
            outputs.append(values[0] * torch.nan)
    stacked = torch.stack(torch.broadcast_tensors(*outputs), -1)
    return stacked if all(each.requires_grad for each in outputs) else stacked.detach()


def members(inputs: Inputs, parameters: Sequence[Tensor], axis: int = -1) -> Iterator[tuple[Inputs, Sequence[Tensor]]]:
    """The arguments of each member in turn."""
    shared, own = _split(inputs, axis)
    for each in zip(*(tensor.unbind(axis) for tensor in (*own.values(), *parameters)), strict=True):
        yield shared | dict(zip(own, each, strict=False)), each[len(own) :]


def of_some(tensor: Tensor, some: Tensor | slice) -> Tensor:
    """What some of the members have of a tensor, which they may share."""
    return tensor if tensor.shape[-1] == 1 else tensor[..., some]


def _split(inputs: Inputs, axis: int) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    shared = {name: tensor.squeeze(axis) for name, tensor in inputs.items() if tensor.shape[axis] == 1}
    return shared, {name: tensor for name, tensor in inputs.items() if name not in shared}
