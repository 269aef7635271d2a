"""The user's code, seen as a function from the flat parameters to the flat residuals."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.accuracy import Listener
from torchlm.basics.arrays import real_vector
from torchlm.basics.memory import in_words
from torchlm.basics.refusals import REFUSALS
from torchlm.jacobians.differences import Evaluate, Moves, one_by_one
from torchlm.jacobians.graph import Graph
from torchlm.jacobians.layout import Layout, flatten
from torchlm.linear.operator import Dense
from torchlm.problem.bounds import Bounds


def forgiving(function: Callable[[Tensor], Tensor], like: Tensor) -> Callable[[Tensor], Tensor]:
    """For points that nobody asked for: NaN wherever the function refuses."""

    def values(x: Tensor) -> Tensor:
        try:
            return function(x)
        except REFUSALS:
            return torch.full_like(like, torch.nan)

    return values


class Evaluator(ABC):
    subject = "the function"
    """What errors call the user's code."""
    layout: Layout | None = None
    noise = 0.0
    """The relative error that the user's code was measured to have, as from an integrator."""
    tolerance = 0.0
    """That of the `odeint` which it calls."""

    @contextmanager
    def listening(self) -> Iterator[None]:
        with Listener() as heard:
            yield
        self.tolerance = max(self.tolerance, heard.noise)

    @property
    def eps(self) -> float:
        """The precision in which the user's code computes."""
        assert self.layout is not None
        return max(self.layout.eps, self.noise, self.tolerance)

    @abstractmethod
    def values(self, x: Tensor) -> Tensor:
        """The residuals, without a graph."""

    @abstractmethod
    def graph(self, x: Tensor) -> Graph: ...

    @abstractmethod
    def pure(self, x: Tensor) -> Tensor:
        """The residuals as a function of x that `torch.func` can transform."""

    def around(self, x: Tensor, moves: Moves) -> Tensor:
        """The residuals with one parameter changed at a time."""
        return one_by_one(self.values)(x, moves)

    def settle(self, x: Tensor) -> None:  # noqa: B027
        """Make the graph that was made at x usable again, after evaluations elsewhere."""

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
    """A function of one flat tensor, which gives the same residuals whenever it gets the same point."""

    def __init__(self, function: Callable[[Tensor], Tensor], eps: float, in_bulk: Evaluate | None = None) -> None:
        """`in_bulk` takes all the points of a difference in one call, which spares conversions."""
        self.function, self._eps, self.in_bulk = function, eps, in_bulk

    @property
    def eps(self) -> float:
        # A float32 prediction minus float64 data looks more precise than it is.
        return max(self._eps, self.noise, self.tolerance)

    def values(self, x: Tensor) -> Tensor:
        return real_vector(self.function(x).detach()).to(x.dtype)

    def around(self, x: Tensor, moves: Moves) -> Tensor:
        return (self.in_bulk or super().around)(x, moves)

    def graph(self, x: Tensor) -> Graph:
        leaf = x.detach().requires_grad_()
        with torch.enable_grad():
            residuals = self.pure(leaf)  # The routes read a graph, and x itself has none.
            return Graph(residuals.clone() if residuals is leaf else residuals, [leaf])

    def pure(self, x: Tensor) -> Tensor:
        return self.flat(real_vector(self.function(x)).to(x.dtype), x)


class Gradient(Evaluator):
    """The gradient of total(residuals). Its Jacobian, by any route, is the Hessian."""

    def __init__(self, inner: Evaluator, total: Callable[[Tensor], Tensor]) -> None:
        self.inner, self.total, self.subject = inner, total, inner.subject

    @property
    def eps(self) -> float:
        return self.inner.eps

    def values(self, x: Tensor) -> Tensor:
        return self.graph(x).residuals.detach()

    def graph(self, x: Tensor) -> Graph:
        return self.of(self.inner.graph(x))

    def of(self, graph: Graph) -> Graph:
        with torch.enable_grad():
            return Graph(Graph(self.total(graph.residuals), graph.leaves).pull_back(None, True), graph.leaves)

    def pure(self, x: Tensor) -> Tensor:
        return torch.func.grad(lambda point: self.total(self.inner.pure(point)))(x)

    def settle(self, x: Tensor) -> None:
        self.inner.settle(x)

    def rewind(self) -> None:
        self.inner.rewind()


class Evaluation:
    """The user's code at one point. Each part is computed when a route first asks for it."""

    def __init__(self, evaluator: Evaluator, x: Tensor, bounds: Bounds | None, memory_limit: int) -> None:
        self.evaluator, self.x, self.bounds, self.memory_limit = evaluator, x, bounds, memory_limit

    @cached_property
    def graph(self) -> Graph:
        return self.evaluator.graph(self.x)

    @cached_property
    def residuals(self) -> Tensor:
        return self.graph.residuals.detach() if "graph" in vars(self) else self.evaluator.values(self.x)

    def dense(self, name: str, matrix: Tensor) -> Dense:
        return Dense(name, matrix, self.memory_limit)

    def require_dense(self, name: str) -> None:
        rows, columns = len(self.residuals), len(self.x)
        if (size := rows * columns * self.x.element_size()) > self.memory_limit / 2:
            raise MemoryError(
                f'jacobian="{name}" holds the whole {rows:,} × {columns:,} Jacobian and needs {in_words(2 * size)}, '
                f'but memory_limit is {in_words(self.memory_limit)}; raise it, use jacobian="auto" on a function that '
                "is written with torch, or give least_squares a jac_sparsity"
            )
