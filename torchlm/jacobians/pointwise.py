"""The whole Jacobian from one backward pass, for a model whose trace shows elementwise operations alone.

Give every point its own copy of the parameters. Residual i then depends on copy i alone, so the gradient of the sum of
the residuals with respect to the copies is J itself.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlm.basics.arrays import real_vector
from torchlm.jacobians.autograd import pull_back
from torchlm.jacobians.differences import differences
from torchlm.jacobians.evaluator import Evaluation, Function
from torchlm.jacobians.route import Many, Route
from torchlm.linear.operator import Jacobian
from torchlm.problem.bounds import Bounds


class Pointwise(Route):
    def __init__(self, shape: tuple[int, ...]) -> None:
        """`shape` is that of the residuals."""
        self.shape, self._column = shape, (-1,) + (1,) * len(shape)
        self._graph: tuple[Evaluation, Tensor, Tensor] | None = None
        self._was_nonfinite = False

    def residuals(self, at: Evaluation) -> Tensor:
        """Most trials are accepted, so each keeps its graph."""
        return at.residuals if "residuals" in vars(at) else self.prepare(at)

    def prepare(self, at: Evaluation) -> Tensor:
        if self._graph is None or self._graph[0] is not at:
            assert isinstance(at.evaluator, Function)
            copies = self._copies(at.x).requires_grad_()
            with torch.enable_grad():
                output = at.evaluator.function(copies)
            self._graph, at.residuals = (at, output, copies), real_vector(output.detach()).to(at.x.dtype)
        return at.residuals

    def _copies(self, x: Tensor) -> Tensor:
        return x.view(self._column).expand(-1, *self.shape)

    def _slopes(self, at: Evaluation) -> Tensor:
        """Of each residual with respect to its copies, as a row."""
        self.prepare(at)
        assert self._graph is not None
        (_, output, copies), self._graph = self._graph, None
        seeds = (None, output.new_full((), 1j).expand(self.shape)) if output.is_complex() else (None,)
        parts = [pull_back(output, [copies], seed, retain_graph=output.is_complex())[0] for seed in seeds]
        rows = parts[0] if len(parts) == 1 else torch.stack(parts, -1)
        return (rows if rows.ndim == 2 else rows.reshape(len(copies), -1)).T

    def jacobian(self, at: Evaluation) -> Jacobian | None:
        matrix = self._slopes(at)
        if self._was_nonfinite and not matrix.isfinite().all():
            stand_in = differences(at.evaluator.values, at.x, at.residuals, at.bounds, at.evaluator.eps)
            matrix = matrix.where(matrix.isfinite(), stand_in)
        return at.dense("autograd", matrix)

    def recover(self) -> bool:
        """Autograd gives NaN for such as (x/K)ⁿ at x = 0. Differences then stand in for those entries alone."""
        untried, self._was_nonfinite = not self._was_nonfinite, True
        return untried

    def columns(
        self, function: Many, x: Tensor, rows: int, bounds: Bounds | None, eps: float
    ) -> tuple[Tensor, Sequence[Tensor]]:
        with torch.enable_grad():
            copies = [row.expand(rows, -1).detach().requires_grad_() for row in x]
            values = function(copies)
            return values.detach(), pull_back(values, copies)
