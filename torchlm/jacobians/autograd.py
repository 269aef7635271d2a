"""Jacobians from the graph of one evaluation. They are right for any closure, also one that calls `autograd.grad`.

Rows cost one backward pass each. For a tall J columns are cheaper: the backward pass is linear in its seed u, so
differentiating Jᵀu with respect to u gives J·v.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchlm.basics.checks import ignoring
from torchlm.basics.memory import chunk_length
from torchlm.jacobians import check
from torchlm.jacobians.evaluator import Evaluation, Gradient
from torchlm.jacobians.graph import Graph, entries_in
from torchlm.jacobians.interface import Expansion
from torchlm.jacobians.route import Many, Route, Total
from torchlm.linear.operator import Dense, Jacobian
from torchlm.problem.bounds import Bounds

_FEW_PASSES = 4  # Up to here a loop is faster than vmap.
_SMALL = 2**14  # entries of J; below this the graph is not worth measuring
_DIAGONAL_PROBES = 8
_DENSE_SHARE = 0.25  # of the memory limit


def passes_at_once(graph: Graph, memory_limit: int) -> int:
    rows, columns = graph.shape
    entries = rows + columns + (0 if rows * columns <= _SMALL else entries_in(graph.residuals))
    return chunk_length(entries * graph.residuals.element_size(), memory_limit)


def row_blocks(graph: Graph, memory_limit: int, may_batch: bool = True, checks: bool = False) -> Iterator[Tensor]:
    """torch's `vmap` of some backward functions is wrong, as that of `cdist` is. `checks` tests each block for that."""
    count, chunk = graph.shape[0], passes_at_once(graph, memory_limit)
    batched = may_batch and min(count, chunk) > _FEW_PASSES
    for start in range(0, count, chunk):
        seeds = graph.residuals.new_zeros(min(chunk, count - start), count)
        seeds.diagonal(start).fill_(1)
        block = _batched(graph, seeds) if batched else None
        if checks and block is not None:
            probe, eps = check.probe(len(block), block.dtype, block.device), torch.finfo(block.dtype).eps
            error = check.error(probe @ block, graph.pull_back(probe @ seeds), block.norm(dim=0), eps)
            block = None if error > 1 else block
        batched = block is not None
        yield torch.stack([graph.pull_back(seed) for seed in seeds]) if block is None else block


def pull_back_many(graph: Graph, seeds: Tensor) -> Tensor:
    """Jᵀ seed for each row of `seeds`, as rows."""
    if len(seeds) > _FEW_PASSES:
        return mapped(graph.pull_back, seeds)
    return torch.stack([graph.pull_back(seed) for seed in seeds])


def _batched(graph: Graph, seeds: Tensor) -> Tensor | None:
    try:
        return _vmap(graph.pull_back, seeds)
    except RuntimeError:  # Some backward function cannot be batched. If it is broken, the loop will say so.
        return None


def _vmap(function: Callable[[Tensor], Tensor], seeds: Tensor) -> Tensor:
    with ignoring("There is a performance drop"):
        return torch.vmap(function)(seeds)


def mapped(function: Callable[[Tensor], Tensor], seeds: Tensor) -> Tensor:
    """A backward pass for each row of `seeds`: together if they can be, and otherwise in a loop."""
    try:
        return _vmap(function, seeds)
    except RuntimeError:
        return torch.stack([function(seed) for seed in seeds])


def can_batch(graph: Graph) -> bool:
    return _batched(graph, graph.residuals.new_ones(2, graph.shape[0])) is not None


def rows(graph: Graph, memory_limit: int, may_batch: bool = True) -> Tensor:
    matrix, start = None, 0
    for block in row_blocks(graph, memory_limit, may_batch):
        if len(block) == graph.shape[0]:
            return block
        matrix = block.new_empty(graph.shape) if matrix is None else matrix
        matrix[start : (start := start + len(block))] = block
    return graph.residuals.new_zeros(graph.shape) if matrix is None else matrix


def transpose(graph: Graph) -> Graph:
    """Jᵀu as a function of u. Its Jacobian is Jᵀ."""
    residuals = graph.residuals
    seed = check.probe(len(residuals), residuals.dtype, residuals.device).detach().requires_grad_()
    with torch.enable_grad():
        return Graph(graph.pull_back(seed, create_graph=True), [seed])


def checked(name: str, matrix: Tensor, reference: Tensor, eps: float, memory_limit: int) -> Dense:
    """A dense Jacobian, unconfirmed until it is seen to reproduce `reference`, which is Jᵀu for the probe u."""
    jacobian = Dense(name, matrix, memory_limit)
    ours = jacobian.transposed_times(check.probe(len(matrix), matrix.dtype, matrix.device))
    jacobian.check_error = check.error(ours, reference, torch.linalg.vector_norm(matrix, dim=0), eps)
    return jacobian


def pull_back(
    output: Tensor, leaves: Sequence[Tensor], seed: Tensor | None = None, **options: bool
) -> Sequence[Tensor]:
    """A backward pass, by default from ones, with zeros for whatever the output does not depend on."""
    if not output.requires_grad:
        return [torch.zeros_like(leaf) for leaf in leaves]
    if seed is None:  # To check a seed, torch imports SymPy, which takes as long as thirty small fits.
        with torch.enable_grad():
            output = output.real.sum() if output.is_complex() else output.sum()
    found = torch.autograd.grad(output, leaves, seed, allow_unused=True, **options)
    return [torch.zeros_like(leaf) if each is None else each for each, leaf in zip(found, leaves, strict=True)]


class Autograd(Route):
    columns_work = True
    """False once the graph has proved to have no second derivative. A custom backward may only seem to have one."""
    batches_work = True
    """False once `vmap` has proved to give other rows than a loop does."""
    _by_columns = False

    def __init__(self, is_one_formula: bool = False) -> None:
        """That is a function without branches, which has a graph at every point if it has one at any."""
        self.is_one_formula = is_one_formula

    def jacobian(self, at: Evaluation) -> Jacobian | None:
        if not at.graph.residuals.requires_grad:
            return None
        if math.prod(at.graph.shape) * at.x.element_size() > _DENSE_SHARE * at.memory_limit:
            return MatrixFree(at.graph, lambda: at.evaluator.settle(at.x), at.memory_limit)
        self.wants_graphs = self.is_one_formula and math.prod(at.graph.shape) <= _SMALL
        return self.dense(at.graph, at.evaluator.eps, at.memory_limit)

    def dense(self, graph: Graph, eps: float, memory_limit: int) -> Dense:
        self._by_columns = self.columns_work and graph.shape[0] > 2 * graph.shape[1]
        if self._by_columns:
            try:
                transposed = transpose(graph)
                matrix = rows(transposed, memory_limit).T
                return checked("autograd", matrix, transposed.residuals.detach(), eps, memory_limit)
            except RuntimeError:
                self.columns_work = self._by_columns = False
        matrix = rows(graph, memory_limit, self.batches_work)
        if not self.batches_work or len(matrix) <= _FEW_PASSES:
            return Dense("autograd", matrix, memory_limit)
        reference = graph.pull_back(check.probe(len(matrix), matrix.dtype, matrix.device))
        return checked("autograd", matrix, reference, eps, memory_limit)

    def distrust(self) -> None:
        if self._by_columns:
            self.columns_work = False
        else:
            self.batches_work = False

    def expand(self, at: Evaluation, total: Total) -> Expansion | None:
        if not at.graph.residuals.requires_grad:
            return None
        second = Gradient(at.evaluator, total).of(at.graph)
        hessian = MatrixFree(second, lambda: at.evaluator.settle(at.x), at.memory_limit)
        hessian.checks_rows = False  # That would wait for the device, and the trials judge a Hessian anyway.
        return Expansion(at.residuals, second.residuals.detach(), hessian)

    def columns(
        self, function: Many, x: Tensor, rows: int, bounds: Bounds | None, eps: float
    ) -> tuple[Tensor, Sequence[Tensor]] | None:
        with torch.enable_grad():
            leaves = [row.detach().requires_grad_() for row in x]
            if not (values := function(leaves)).requires_grad:
                return None
            seed = torch.ones_like(values, requires_grad=True)
            slopes = pull_back(values, leaves, seed, create_graph=True)
            return values.detach(), [pull_back(slope, [seed], retain_graph=True)[0] for slope in slopes]


class MatrixFree(Jacobian):
    """J as its graph: nothing of size m × n is ever held."""

    checks_rows = True

    def __init__(
        self, graph: Graph, settle: Callable[[], None], memory_limit: int, weights: Tensor | float = 1.0
    ) -> None:
        """`settle` puts the parameters back where the graph was made."""
        super().__init__("autograd", graph.shape, graph.residuals.detach(), memory_limit)
        self.graph, self.settle, self.weights = graph, settle, weights

    @cached_property
    def transposed(self) -> Graph:
        transposed = transpose(self.graph)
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
        return self.graph.pull_back(self.weights * u)

    def row_blocks(self) -> Iterator[Tensor]:
        self.settle()
        start = 0
        for block in row_blocks(self.graph, self.memory_limit, checks=self.checks_rows):
            rows = slice(start, start := start + len(block))
            yield block * self.weights[rows, None] if isinstance(self.weights, Tensor) else block

    def weighted(self, weights: Tensor) -> "MatrixFree":
        return MatrixFree(self.graph, self.settle, self.memory_limit, self.weights * weights)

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
