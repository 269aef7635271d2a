"""The whole Jacobian of a pointwise model from one backward pass.

Give every point its own copy of the parameters. If residual i depends on copy i alone, the gradient of the sum of the
residuals with respect to the copies is J itself. That is an assumption, so `holds` checks it against the plain graph.
"""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.core.jacobian import Jacobian
from torchlm.derivatives import check
from torchlm.derivatives.explicit import Context, Explicit, real_vector


def same_residuals(ours: Tensor, plain: Tensor, effects: Tensor, eps: float) -> bool:
    """Whether two evaluations differ by rounding alone. `effects` are the column norms of J times the parameters."""
    size = vector_norm(plain) + vector_norm(effects.nan_to_num(0, 0, 0))
    return ours.shape == plain.shape and bool(vector_norm(ours - plain) <= eps**0.75 * size)


class Pointwise(Explicit):
    """`function` takes the n parameters, or n × `shape` copies of them, and returns residuals of that shape."""

    def __init__(self, function: Callable[[Tensor], Tensor], context: Context, shape: tuple[int, ...]) -> None:
        super().__init__(function, context)
        self.shape, self._column = shape, (-1,) + (1,) * len(shape)
        self._seeds: list[Tensor] = []
        self._graph: tuple[Tensor, Tensor] | None = None
        self._patch = False

    def _evaluate(self, x: Tensor) -> Tensor:
        copies = x.view(self._column).expand(-1, *self.shape).requires_grad_()
        with torch.enable_grad():
            output = self.function(copies)
        self._graph = output, copies
        residuals = real_vector(output.detach())
        return residuals if residuals.dtype == x.dtype else residuals.to(x.dtype)

    def _differentiate(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        if self._graph is None:
            self._evaluated = None
        residuals = self.residuals(x)
        assert self._graph is not None
        (output, copies), self._graph = self._graph, None
        if not output.requires_grad:  # A branch of the model that leaves torch.
            return residuals, self._dense("central", self._differences(x, residuals))
        if not self._seeds:
            self._seeds = [output.new_full((), unit).expand(self.shape) for unit in (1, 1j)[: 1 + output.is_complex()]]
        parts = [torch.autograd.grad(output, copies, seed, retain_graph=output.is_complex())[0] for seed in self._seeds]
        rows = parts[0] if len(parts) == 1 else torch.stack(parts, -1)
        matrix = (rows if rows.ndim == 2 else rows.reshape(len(x), -1)).T
        if self._patch and not matrix.isfinite().all():
            return residuals, self._dense("autograd", matrix.where(matrix.isfinite(), self._differences(x, residuals)))
        return residuals, self._dense("autograd", matrix)

    def _fall_back(self, nonfinite: bool) -> bool:
        """Autograd gives NaN for such as (x/K)ⁿ at x = 0. Differences then stand in for those entries alone."""
        untried, self._patch = not self._patch, True
        return untried

    def holds(self, x: Tensor) -> bool:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                residuals, jacobian = self.linearize(x)
        except Exception:  # The model cannot take copies: it has `if a > 0`, say. Its plain call is known to work.
            return False
        trace = self.general.evaluator.trace(x)
        if residuals.shape != trace.residuals.shape or jacobian.shape != trace.shape:
            return False
        matrix, probe = jacobian.dense(), check.probe(len(residuals), x.dtype, x.device)
        sizes = vector_norm(matrix.nan_to_num(0, 0, 0), dim=0)
        return same_residuals(residuals, trace.residuals.detach(), sizes * x, self.eps) and bool(
            check.doubt(probe @ matrix, trace.pull_back(probe), sizes, self.eps) <= 1
        )
