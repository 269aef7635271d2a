"""Jacobians from the graph of one evaluation. They are right for any closure, also one that calls `autograd.grad`.

Rows cost one backward pass each. For a tall J columns are cheaper: the backward pass is linear in its seed u, so
differentiating Jᵀu with respect to u gives J·v.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchlm.core.jacobian import Dense, Jacobian
from torchlm.core.memory import chunk_length
from torchlm.derivatives import check
from torchlm.derivatives.evaluator import Trace
from torchlm.derivatives.graph import entries_in

_FEW_PASSES = 4  # Up to here a loop is faster than vmap.
_SMALL = 2**14  # entries of J; below this the graph is not worth measuring
_DIAGONAL_PROBES = 8


def passes_at_once(trace: Trace, memory_limit: int) -> int:
    rows, columns = trace.shape
    entries = rows + columns + (0 if rows * columns <= _SMALL else entries_in(trace.residuals))
    return chunk_length(entries * trace.residuals.element_size(), memory_limit)


def row_blocks(trace: Trace, memory_limit: int) -> Iterator[Tensor]:
    count, chunk = trace.shape[0], passes_at_once(trace, memory_limit)
    batched = min(count, chunk) > _FEW_PASSES
    for start in range(0, count, chunk):
        seeds = trace.residuals.new_zeros(min(chunk, count - start), count)
        seeds.diagonal(start).fill_(1)
        block = _batched(trace, seeds) if batched else None
        batched = block is not None
        yield torch.stack([trace.pull_back(seed) for seed in seeds]) if block is None else block


def _batched(trace: Trace, seeds: Tensor) -> Tensor | None:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            return torch.vmap(trace.pull_back)(seeds)
    except RuntimeError:  # Some backward function cannot be batched. If it is broken, the loop will say so.
        return None


def rows(trace: Trace, memory_limit: int) -> Tensor:
    matrix, start = None, 0
    for block in row_blocks(trace, memory_limit):
        if len(block) == trace.shape[0]:
            return block
        matrix = block.new_empty(trace.shape) if matrix is None else matrix
        matrix[start : (start := start + len(block))] = block
    return trace.residuals.new_zeros(trace.shape) if matrix is None else matrix


def transpose(trace: Trace) -> Trace:
    """Jᵀu as a function of u. Its Jacobian is Jᵀ."""
    residuals = trace.residuals
    seed = check.probe(len(residuals), residuals.dtype, residuals.device).detach().requires_grad_()
    with torch.enable_grad():
        return Trace(trace.pull_back(seed, create_graph=True), [seed])


def checked(name: str, matrix: Tensor, reference: Tensor, eps: float, memory_limit: int) -> Dense:
    """A dense Jacobian, in doubt until it is seen to reproduce `reference`, which is Jᵀu for the probe u."""
    jacobian = Dense(name, matrix, memory_limit)
    ours = jacobian.transposed_times(check.probe(len(matrix), matrix.dtype, matrix.device))
    jacobian.doubt = check.doubt(ours, reference, torch.linalg.vector_norm(matrix, dim=0), eps)
    return jacobian


def by_columns(trace: Trace, eps: float, memory_limit: int) -> Dense | None:
    """None if the graph has no second derivative. A custom backward that only seems to have one fails the check."""
    try:
        transposed = transpose(trace)
        matrix = rows(transposed, memory_limit).T
    except RuntimeError:
        return None
    return checked("autograd", matrix, transposed.residuals.detach(), eps, memory_limit)


class MatrixFree(Jacobian):
    """J as its graph: nothing of size m × n is ever held."""

    def __init__(
        self, trace: Trace, settle: Callable[[], None], memory_limit: int, weights: Tensor | float = 1.0
    ) -> None:
        """`settle` puts the parameters back where the graph was traced."""
        super().__init__("autograd", trace.shape, trace.residuals.detach(), memory_limit)
        self.trace, self.settle, self.weights = trace, settle, weights

    @cached_property
    def transposed(self) -> Trace:
        transposed = transpose(self.trace)
        gradient = transposed.residuals.detach()
        back = transposed.pull_back(gradient) @ transposed.leaves[0].detach()
        if (back - gradient @ gradient).abs() > 1e-2 * (gradient @ gradient):
            raise RuntimeError(
                "the Jacobian does not fit in memory_limit, and J·v cannot be had instead because a backward function "
                "in the model is not differentiable; raise memory_limit, or pass a sequence of smaller closures"
            )
        return transposed

    def times(self, v: Tensor) -> Tensor:
        self.settle()
        return self.weights * self.transposed.pull_back(v)

    def transposed_times(self, u: Tensor) -> Tensor:
        self.settle()
        return self.trace.pull_back(self.weights * u)

    def row_blocks(self) -> Iterator[Tensor]:
        self.settle()
        start = 0
        for block in row_blocks(self.trace, self.memory_limit):
            rows = slice(start, start := start + len(block))
            yield block * self.weights[rows, None] if isinstance(self.weights, Tensor) else block

    def weighted(self, weights: Tensor) -> "MatrixFree":
        return MatrixFree(self.trace, self.settle, self.memory_limit, self.weights * weights)

    def diagonal(self) -> Tensor:
        """An estimate, from E (Jᵀu)ⱼ² = ‖Jⱼ‖² for random signs u. It only scales and preconditions."""
        total = self.like.new_zeros(self.shape[1])
        for seed in range(_DIAGONAL_PROBES):
            signs = check.probe(self.shape[0], self.like.dtype, self.like.device, seed).sign()
            total += self.transposed_times(signs).square_()
        return total.div_(_DIAGONAL_PROBES)

    def gram(self) -> Tensor:
        if self.shape[0] <= 2 * self.shape[1]:
            return super().gram()
        total = torch.eye(self.shape[1], dtype=self.like.dtype, device=self.like.device)
        for row in total:  # Two passes a column are far fewer than one a row.
            row.copy_(self.transposed_times(self.times(row)))
        return total
