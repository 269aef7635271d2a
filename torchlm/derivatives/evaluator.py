"""The user's code, seen as a function from the flat parameters to the flat residuals."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.derivatives.layout import Layout, flatten


class Trace(NamedTuple):
    """Residuals with their autograd graph, and the tensors whose entries, in order, are the parameters."""

    residuals: Tensor
    leaves: Sequence[Tensor]

    def pull_back(self, seed: Tensor | None, create_graph: bool = False) -> Tensor:
        """Jᵀ seed. The graph is kept."""
        gradients: Sequence[Tensor | None] = [None] * len(self.leaves)
        if self.residuals.requires_grad:
            gradients = torch.autograd.grad(
                self.residuals, self.leaves, seed, retain_graph=True, create_graph=create_graph, allow_unused=True
            )
        flat = [
            leaf.new_zeros(leaf.numel()) if gradient is None else gradient.to_dense().reshape(-1)
            for leaf, gradient in zip(self.leaves, gradients, strict=True)
        ]
        return flat[0] if len(flat) == 1 else torch.cat(flat)

    @property
    def shape(self) -> tuple[int, int]:
        return self.residuals.numel(), sum(leaf.numel() for leaf in self.leaves)


class Evaluator(ABC):
    subject = "the function"
    """What errors call the user's code."""
    layout: Layout | None = None

    @abstractmethod
    def values(self, x: Tensor) -> Tensor:
        """The residuals, without a graph."""

    @abstractmethod
    def trace(self, x: Tensor) -> Trace: ...

    @abstractmethod
    def pure(self, x: Tensor) -> Tensor:
        """The residuals as a function of x that `torch.func` can transform."""

    def settle(self, x: Tensor) -> None:  # noqa: B027
        """Make the graph that was traced at x usable again, after evaluations elsewhere."""

    def rewind(self) -> None:  # noqa: B027
        """Prepare for `pure`, which may change nothing outside itself."""

    def flat(self, output: Any, x: Tensor) -> Tensor:
        residuals, layout = flatten(output, x, self.subject)
        if self.layout is not None and layout.shapes != self.layout.shapes:
            before, now = (", ".join(map(str, each.shapes)) for each in (self.layout, layout))
            raise ValueError(
                f"{self.subject} returned residuals of shape {before}, then of shape {now}; the shape must not change "
                "between trials, so choose the data outside it, and mask residuals to zero instead of dropping them"
            )
        self.layout = layout
        return residuals


class Function(Evaluator):
    """A function of one flat tensor."""

    def __init__(self, function: Callable[[Tensor], Any]) -> None:
        self.function = function

    def values(self, x: Tensor) -> Tensor:
        return self.pure(x).detach()

    def trace(self, x: Tensor) -> Trace:
        leaf = x.detach().requires_grad_()
        with torch.enable_grad():
            return Trace(self.pure(leaf), [leaf])

    def pure(self, x: Tensor) -> Tensor:
        return self.flat(self.function(x), x)


class Gradient(Evaluator):
    """The gradient of total(residuals). Its Jacobian, by any path, is the Hessian."""

    def __init__(
        self, inner: Evaluator, total: Callable[[Tensor], Tensor], by_values: Callable[[Tensor], Tensor]
    ) -> None:
        self.inner, self.total, self.by_values = inner, total, by_values

    def values(self, x: Tensor) -> Tensor:
        return self.by_values(x)

    def trace(self, x: Tensor) -> Trace:
        return self.of(self.inner.trace(x))

    def of(self, trace: Trace) -> Trace:
        with torch.enable_grad():
            return Trace(Trace(self.total(trace.residuals), trace.leaves).pull_back(None, True), trace.leaves)

    def pure(self, x: Tensor) -> Tensor:
        return torch.func.grad(lambda point: self.total(self.inner.pure(point)))(x)

    def settle(self, x: Tensor) -> None:
        self.inner.settle(x)

    def rewind(self) -> None:
        self.inner.rewind()
