"""Which solver a linear problem gets."""

import torch

from torchlm.basics.memory import in_words
from torchlm.linear.cg import ConjugateGradients
from torchlm.linear.cholesky import Cholesky
from torchlm.linear.hessian import Hessian
from torchlm.linear.kernel import Kernel
from torchlm.linear.operator import Jacobian
from torchlm.linear.qr import QR
from torchlm.linear.sparse.iterative import BlockJacobi, WideRows
from torchlm.linear.sparse.matrix import BlockSparse
from torchlm.linear.sparse.solvers import Schur, SparseCholesky, direct_solver
from torchlm.linear.system import LeastSquaresSolver

SOLVERS: dict[str, type[LeastSquaresSolver]] = {
    each.name: each for each in (Cholesky, QR, Kernel, ConjugateGradients, Schur, SparseCholesky)
}
SPARSE_SOLVERS = Schur.name, SparseCholesky.name

_SHARE = 0.7  # of the limit; the rest is for the Jacobian, the closure and vectors
_QR_WORK = 1e10
_QR_WORK_FACTORED = 1e6


def _need(solver: type[LeastSquaresSolver] | type[Hessian], side: int, item_size: int) -> float:
    return solver.squares * side * side * item_size / _SHARE


def require_memory(solver: type[LeastSquaresSolver] | type[Hessian], side: int, item_size: int, limit: int) -> None:
    """Refuse a solver whose matrices, of this side, cannot fit."""
    if (need := _need(solver, side, item_size)) <= limit:
        return
    subject = "Newton's method" if solver is Hessian else f'solver="{solver.name}"'
    cure = 'solver="auto", which takes the kernel form for few residuals and "cg" when no matrix fits'
    raise MemoryError(
        f"{subject} works on {side:,} × {side:,} matrices of {in_words(side * side * item_size)} each and needs "
        f"{in_words(need)}, but memory_limit is {in_words(limit)}; raise it, or use "
        f"{'LevenbergMarquardt' if solver is Hessian else cure}"
    )


def choose_solver(requested: str, jacobian: Jacobian) -> type[LeastSquaresSolver]:
    """The one that was asked for; or the first that the Jacobian offers and that fits."""
    shape, item_size, limit = jacobian.shape, jacobian.like.element_size(), jacobian.memory_limit
    if isinstance(jacobian, BlockSparse) and requested in ("auto", "cg", *SPARSE_SOLVERS):
        return _choose_sparse(requested, jacobian)
    if requested in SPARSE_SOLVERS:
        raise ValueError(
            f'solver="{requested}" needs a sparse Jacobian, but this one came from "{jacobian.name}" and is not held '
            'as one; with one closure in one process pass jacobian="sparse", and otherwise use solver="auto"'
        )
    if requested == "auto":
        offered = (SOLVERS[name] for name in jacobian.solvers())
        return next(each for each in offered if _need(each, each.side(shape), item_size) <= limit)
    if (solver := SOLVERS[requested]) is Kernel and not jacobian.has_kernel:
        raise ValueError(
            'solver="kernel" needs all residuals together, so it cannot serve a process_group or a sequence of '
            'closures; use solver="auto"'
        )
    require_memory(solver, solver.side(shape), item_size, limit)
    return solver


def _choose_sparse(requested: str, jacobian: BlockSparse) -> type[LeastSquaresSolver]:
    if requested == "auto":
        if (narrow := jacobian.without_wide_rows()) is not None:
            return WideRows if direct_solver(narrow) else BlockJacobi
        return direct_solver(jacobian) or BlockJacobi
    if requested == "cg":
        return BlockJacobi
    solver = Schur if requested == Schur.name else SparseCholesky
    if solver.plan_for(jacobian) is None:
        raise MemoryError(
            f'the factor of solver="{requested}" does not fit in memory_limit, which is '
            f'{in_words(jacobian.memory_limit)}; raise it, or use solver="auto", which takes "cg" when no factor fits'
        )
    return solver


def repays_refinement(jacobian: Jacobian, rows: int) -> bool:
    """Whether JᵀJ costs so much more than a few products with J that it is better formed in float32."""
    columns = jacobian.shape[1]
    return jacobian.factored and jacobian.like.dtype == torch.float64 and columns >= 1000 and rows >= 2 * columns


def affords_qr(jacobian: Jacobian, rows: int, essential: bool) -> bool:
    """Whether to go to QR when Cholesky has lost the digits. A network gains more from cheap steps than exact ones."""
    columns = jacobian.shape[1]
    budget = _QR_WORK_FACTORED if jacobian.factored and not essential else _QR_WORK
    fits = _need(QR, columns, jacobian.like.element_size()) <= jacobian.memory_limit
    return fits and (rows + 2 * columns) * columns * columns <= budget
