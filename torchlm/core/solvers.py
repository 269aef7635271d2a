"""Which solver a linear problem gets."""

from collections.abc import Callable

import torch

from torchlm.core.cholesky import Cholesky, Kernel
from torchlm.core.conjugate_gradients import ConjugateGradients
from torchlm.core.jacobian import Jacobian
from torchlm.core.memory import in_words
from torchlm.core.qr import QR
from torchlm.core.system import LeastSquaresSolver, System

SOLVERS: dict[str, Callable[[System], LeastSquaresSolver]] = {
    "cholesky": Cholesky,
    "qr": QR,
    "kernel": Kernel,
    "cg": ConjugateGradients,
}

_SQUARES = {"cholesky": 3, "kernel": 3, "qr": 12, "newton": 4}  # square matrices alive at the peak
_SHARE = 0.7  # of the limit; the rest is for the Jacobian, the closure and vectors
_QR_WORK = 1e10
_QR_WORK_FACTORED = 1e6


def _need(solver: str, side: int, item_size: int) -> float:
    return _SQUARES.get(solver, 0) * side * side * item_size / _SHARE


def require_memory(solver: str, side: int, item_size: int, limit: int) -> None:
    """Refuse a solver whose matrices, of this side, cannot fit."""
    if (need := _need(solver, side, item_size)) <= limit:
        return
    subject = "Newton's method" if solver == "newton" else f'solver="{solver}"'
    cure = 'solver="auto", which takes the kernel form for few residuals and "cg" when no matrix fits'
    raise MemoryError(
        f"{subject} works on {side:,} × {side:,} matrices of {in_words(side * side * item_size)} each and needs "
        f"{in_words(need)}, but memory_limit is {in_words(limit)}; raise it, or use "
        f"{'LevenbergMarquardt' if solver == 'newton' else cure}"
    )


def choose_solver(requested: str, jacobian: Jacobian) -> str:
    """The smaller of the two Cholesky forms if it fits, and otherwise conjugate gradients."""
    (rows, columns), item_size, limit = jacobian.shape, jacobian.like.element_size(), jacobian.memory_limit
    if requested == "kernel" and not jacobian.has_kernel:
        raise ValueError(
            'solver="kernel" needs all residuals together, so it cannot serve a process_group or a sequence of '
            'closures; use solver="auto"'
        )
    if requested != "auto":
        require_memory(requested, rows if requested == "kernel" else columns, item_size, limit)
        return requested
    solver, side = ("kernel", rows) if jacobian.has_kernel and rows < columns else ("cholesky", columns)
    return solver if _need(solver, side, item_size) <= limit else "cg"


def repays_refinement(jacobian: Jacobian, rows: int) -> bool:
    """Whether JᵀJ costs so much more than a few products with J that it is better formed in float32."""
    columns = jacobian.shape[1]
    return jacobian.factored and jacobian.like.dtype == torch.float64 and columns >= 1000 and rows >= 2 * columns


def affords_qr(jacobian: Jacobian, rows: int, essential: bool) -> bool:
    """Whether to go to QR when Cholesky has lost the digits. A network gains more from cheap steps than exact ones."""
    columns = jacobian.shape[1]
    budget = _QR_WORK_FACTORED if jacobian.factored and not essential else _QR_WORK
    fits = _need("qr", columns, jacobian.like.element_size()) <= jacobian.memory_limit
    return fits and (rows + 2 * columns) * columns * columns <= budget
