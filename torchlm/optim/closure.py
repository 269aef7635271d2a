"""A closure that reads `nn.Parameter`s, as a function of their values."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchlm.jacobians.evaluator import Evaluator
from torchlm.jacobians.graph import Graph
from torchlm.optim.replay import Replay
from torchlm.problem.space import Space


class Parameters:
    """The user's tensors, written from a vector of the space."""

    def __init__(self, tensors: Sequence[Tensor], space: Space) -> None:
        self.tensors, self.split, self.start, self.bounds = tensors, space.split, space.start, space.bounds
        self._loaded: Tensor | None = self.start

    def load(self, x: Tensor) -> None:
        """Writes go through `data`, so a graph made at some x is valid again once that x is loaded again."""
        if x is not self._loaded:
            self._loaded = None
            for tensor, piece in zip(self.tensors, self.split(x), strict=True):
                tensor.data.copy_(piece)
            self._loaded = x

    def refresh(self) -> Tensor:
        """The values that the tensors have now, which others may have written."""
        self._loaded = now = torch.cat([tensor.detach().reshape(-1) for tensor in self.tensors])
        return now


class _Substitute(TorchFunctionMode):
    """Hands torch a stand-in wherever it is given one of some tensors."""

    def __init__(self, stand_ins: dict[int, Tensor]) -> None:
        super().__init__()
        self.stand_ins = stand_ins

    def swap(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self.swap, value))
        return self.stand_ins.get(id(value), value)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*self.swap(args), **{name: self.swap(value) for name, value in (kwargs or {}).items()})


class Closure(Evaluator):
    subject = "closure"

    def __init__(self, closure: Callable[[], Any], parameters: Parameters, replay: Replay) -> None:
        self.closure, self.parameters, self.replay = closure, parameters, replay
        self.key = object()
        self.detached_terms: list[str | int] = []
        """The names or places of those that the audit found to have no graph."""

    def output(self, x: Tensor) -> Any:
        """Grad mode is always on, because a closure may differentiate its own model."""
        self.parameters.load(x)
        with torch.enable_grad():
            return self.replay.run(self.key, self.closure)

    def values(self, x: Tensor) -> Tensor:
        residuals = self.flat(self.output(x), x).detach()
        return residuals.clone()  # The closure may have returned a parameter itself, or a buffer that it reuses.

    def graph(self, x: Tensor) -> Graph:
        with torch.enable_grad():
            return Graph(self.flat(self.output(x), x).clone(), self.parameters.tensors)

    def pure(self, x: Tensor) -> Tensor:
        """`torch.func` sees only tensors that come from its argument: on its own it would find a Jacobian of zeros."""
        stand_ins = dict(zip(map(id, self.parameters.tensors), self.parameters.split(x), strict=True))
        for buffer in self.replay.buffers(self.key):  # A transformed function may only change tensors that it made.
            stand_ins[id(buffer)] = torch.empty_like(buffer).copy_(buffer)
        with _Substitute(stand_ins):
            output = self.closure()
        return self.flat(output, x)

    def settle(self, x: Tensor) -> None:
        self.parameters.load(x)

    def rewind(self) -> None:
        self.replay.rewind(self.key)
