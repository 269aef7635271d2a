"""Differences for a closure whose backward passes are far dearer than its values.

That is so for a few parameters under a deep graph of tiny operations, such as a hand-written integrator: all the points
of a difference then go through one call, under `vmap`. And it is so where each row of J would take a backward pass that
cannot be batched, as the adjoint method's cannot, and m such passes run more operations than 2n evaluations. The choice
reads the graph and counts operations, and never reads the clock, so runs repeat.
"""

from collections.abc import Callable
from contextlib import nullcontext
from itertools import count
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.checks import ignoring
from torchlm.basics.tolerances import central_increment
from torchlm.basics.torch_private import intercepting
from torchlm.jacobians import autograd, check
from torchlm.jacobians.central import Central
from torchlm.jacobians.differences import Differences, Moves
from torchlm.jacobians.evaluator import Evaluation
from torchlm.jacobians.graph import entries_in, nodes_under
from torchlm.jacobians.route import Reason, Route
from torchlm.linear.operator import Jacobian

_FEW, _DEEP, _TINY = 16, 500, 100  # parameters; nodes; entries a node
_SLOW = 10_000
"""The operations in all the backward passes below which exact derivatives are worth their price."""
_DEAREST = 100
"""The most evaluations that a backward pass is believed to cost."""
_AGREEMENT, _ROUGH_AGREEMENT = 1e-2, 0.1
"""The second is with an adjoint solve, which is itself an approximation."""


def _with_work(function: Callable[[], Tensor]) -> tuple[Tensor, int]:
    """Its result, and how many operations it ran."""
    counter = count()

    def counted(operator: Any, arguments: Any, keywords: dict[str, Any]) -> Any:
        next(counter)
        return operator(*arguments, **keywords)

    with intercepting(counted) or nullcontext():
        return function(), next(counter)


class Deep(Route):
    def __init__(self) -> None:
        self.way: str | None = None
        """"mapped" or "looped", once the graph has been read; "none" if autograd is better."""
        self._is_first = True

    def prepare(self, at: Evaluation) -> Tensor:
        return at.residuals if self.way in ("mapped", "looped") else super().prepare(at)

    def jacobian(self, at: Evaluation) -> Jacobian | None:
        if self.way is None:
            return self._try(at)
        if self.way == "looped":
            return self._looped(at)
        try:
            return self._mapped(at) if self.way == "mapped" else None
        except RuntimeError:  # The closure has taken another course.
            self.way = "none"
            return None

    def _try(self, at: Evaluation) -> Jacobian | None:
        graph, (rows, columns) = at.graph, at.graph.shape
        nodes, is_first, self._is_first = nodes_under(graph.residuals), self._is_first, False
        is_deep = columns <= _FEW and len(nodes) >= _DEEP and entries_in(graph.residuals) <= _TINY * len(nodes)
        if is_deep and is_first:  # A caller who wants one Jacobian gets the exact one.
            return None
        self.way, way = "none", "mapped" if is_deep else "looped"
        is_custom = any(node.next_functions and not node.name()[-1].isdigit() for node in nodes)
        if not is_deep and (not is_custom or 2 * columns > _DEAREST * rows or autograd.can_batch(graph)):
            return None
        probe = check.probe(rows, at.x.dtype, at.x.device)
        reference, backward = _with_work(lambda: graph.pull_back(probe))
        if not is_deep and rows * backward < _SLOW:
            return None
        if not is_deep and rows * backward < 2 * columns * _with_work(lambda: at.evaluator.values(at.x))[1]:
            at.evaluator.settle(at.x)
            return None
        try:
            jacobian = self._mapped(at) if is_deep else self._looped(at)
        except (RuntimeError, MemoryError):
            jacobian = None
        at.evaluator.settle(at.x)
        if jacobian is None:
            return None
        sizes = jacobian.diagonal().sqrt()
        allowed = _AGREEMENT * sizes if is_deep else _ROUGH_AGREEMENT * (sizes + sizes.mean())
        if not ((jacobian.transposed_times(probe) - reference).abs() <= allowed).all():
            return None
        why = "the graph is deep and the parameters are few" if is_deep else "its backward passes cannot be batched"
        self.way, self.taken = way, Reason(f"{why}, so differences are faster", 'jacobian="autograd" is exact')
        return jacobian

    def _looped(self, at: Evaluation) -> Jacobian:
        """Each call is dear, so the increments are not refined. The weights of a network share a scale."""
        sizes = at.x.abs()
        shares = torch.where(sizes > 0, (sizes.median() / sizes).clamp(1, 1e6), 1) * central_increment(at.evaluator.eps)
        return Central(shares.tolist()).jacobian(at)

    def _mapped(self, at: Evaluation) -> Jacobian:
        def around(x: Tensor, moves: Moves) -> Tensor:
            points = x.repeat(len(moves), 1)
            for point, (j, value) in zip(points, moves, strict=True):
                point[j] = value
            at.evaluator.rewind()
            with ignoring("There is a performance drop"):
                return torch.vmap(at.evaluator.pure, randomness="same")(points).detach()

        return at.dense("central", Differences(around, at.x, at.residuals, at.bounds, at.evaluator.eps).adaptive()[0].T)

    def column_error(self, eps: float) -> float:
        return Central().column_error(eps)
