"""The ways to call a function of one fit on many, and to differentiate it. The batch is the last axis throughout.

A pointwise function is simply broadcast, with its own copy of the parameters at each point: one backward pass then
gives every column of every Jacobian. Any other is mapped with `vmap`, or failing that in a loop, and each column takes
a pass.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.core.bounds import Bounds
from torchlm.derivatives.batched.differences import differences

Inputs = Mapping[str, Tensor]
"""For a batch, each tensor has one more axis at the end: the fits, or 1 if they share it."""

Function = Callable[[Inputs, Sequence[Tensor]], Tensor]
"""(inputs, parameters) → M real values."""


def broadcast(function: Function, inputs: Inputs, parameters: Sequence[Tensor]) -> Tensor:
    return function(inputs, parameters)


def mapped(function: Function, inputs: Inputs, parameters: Sequence[Tensor]) -> Tensor:
    shared = {name: tensor[..., 0] for name, tensor in inputs.items() if tensor.shape[-1] == 1}
    own = {name: tensor for name, tensor in inputs.items() if name not in shared}
    return torch.vmap(lambda own, values: function(shared | own, values), -1, -1)(own, tuple(parameters))


def looped(function: Function, inputs: Inputs, parameters: Sequence[Tensor]) -> Tensor:
    members = enumerate(zip(*(values.unbind() for values in parameters), strict=True))
    return torch.stack([function(member(inputs, index), values) for index, values in members], -1)


def member(inputs: Inputs, index: int) -> dict[str, Tensor]:
    return {name: tensor[..., index if tensor.shape[-1] > 1 else 0] for name, tensor in inputs.items()}


class Route(NamedTuple):
    function: Function
    points: int
    call: Callable[[Function, Inputs, Sequence[Tensor]], Tensor]
    jacobian: str
    """One of "pointwise", "autograd" and "central"."""
    eps: float
    """The precision of the function's values."""

    def values(self, inputs: Inputs, parameters: Sequence[Tensor]) -> Tensor:
        """(M, B), from n parameters of shape (B,)."""
        like = parameters[0]
        if self.jacobian == "pointwise":
            parameters = [values.expand(self.points, -1) for values in parameters]
        return self.call(self.function, inputs, parameters).to(like.dtype).expand(self.points, like.shape[-1])

    def linearize(self, inputs: Inputs, x: Tensor, bounds: Bounds | None = None) -> tuple[Tensor, Sequence[Tensor]]:
        """The values at x, (n, B), and the n columns of the Jacobian: all of shape (M, B)."""
        if self.jacobian == "central":
            centre = self.values(inputs, x.unbind())
            return centre, differences(lambda moved: self.values(inputs, moved), x, centre, bounds, self.eps)
        if self.jacobian == "pointwise":
            return self.by_points(inputs, [row.expand(self.points, -1) for row in x])
        return self._by_columns(inputs, x.unbind())

    def by_points(self, inputs: Inputs, parameters: Sequence[Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
        """From parameters of shape (M, B)."""
        with torch.enable_grad():
            leaves = [values.detach().requires_grad_() for values in parameters]
            values = self.values(inputs, leaves)
            return values.detach(), pull_back(values, leaves, _ones(values))

    def _by_columns(self, inputs: Inputs, parameters: Sequence[Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
        """Jᵀu is linear in u, and the derivative of its entry j is column j."""
        with torch.enable_grad():
            leaves = [values.detach().requires_grad_() for values in parameters]
            values = self.values(inputs, leaves)
            seed = torch.ones_like(values, requires_grad=True)
            slopes = pull_back(values, leaves, seed, create_graph=True)
            return values.detach(), [pull_back(slope, [seed], _ones(slope), retain_graph=True)[0] for slope in slopes]


def _ones(like: Tensor) -> Tensor:
    return like.new_ones(()).expand(like.shape)


def pull_back(output: Tensor, leaves: Sequence[Tensor], seed: Tensor, **options: bool) -> Sequence[Tensor]:
    """A backward pass, with zeros for whatever the output does not depend on."""
    found = torch.autograd.grad(output, leaves, seed, allow_unused=True, **options) if output.requires_grad else None
    pairs = zip(found or [None] * len(leaves), leaves, strict=True)
    return [torch.zeros_like(leaf) if gradient is None else gradient for gradient, leaf in pairs]
