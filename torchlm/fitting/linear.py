"""Linear systems: their direct solution, and their condition."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.basics.arrays import Kind, first_index, to_numpy
from torchlm.basics.records import Status
from torchlm.basics.tolerances import rounding
from torchlm.inference.conditioning import Conditioning, condition_of, rank_of
from torchlm.problem.bounds import Bounds
from torchlm.problem.constraints import read_constraints
from torchlm.problem.names import read_bounds
from torchlm.results.result import Result
from torchlm.scipy.least_squares import least_squares

_SWAPS = 30  # of the active bounds, for each column


def _finite(value: Any, name: str, kind: Kind, *, real: bool = False) -> Tensor:
    array = kind.take(value.toarray() if hasattr(value, "toarray") else value, name, real=real)
    if not array.isfinite().all():
        raise ValueError(f"{name} is NaN or inf at {first_index(~array.isfinite())}; it must be finite")
    return array


def _read_system(A: Any, b: Any, kind: Kind) -> tuple[Tensor, Tensor | None]:
    matrix = _finite(A, "A", kind)
    if matrix.ndim != 2 or not matrix.numel():
        raise ValueError(f"A must be a matrix with one or more rows and columns, not of shape {tuple(matrix.shape)}")
    if b is None:
        return matrix, None
    right = _finite(b, "b", kind)
    if right.ndim not in (1, 2) or len(right) != len(matrix) or not right.numel():
        raise ValueError(f"A has {len(matrix)} rows but b has shape {tuple(right.shape)}; give b one row for each")
    dtype = torch.promote_types(matrix.dtype, right.dtype)
    return matrix.to(dtype), right.to(dtype)


def _non_negative(value: Any, name: str, count: int, each: str, kind: Kind) -> Tensor:
    values = _finite(value, name, kind, real=True)
    if values.shape not in ((), (count,)):
        raise ValueError(f"{name} has shape {tuple(values.shape)}; give one number, or one for each of {count} {each}")
    if (values < 0).any():
        raise ValueError(f"{name} is negative at {first_index(values < 0)}; it must be 0 or more")
    return values.expand(count)


def _root(values: Tensor) -> Tensor:
    """With a finite derivative at 0."""
    return values.where(values > 0, 1).sqrt() * (values > 0)


def _least_norm(matrix: Tensor, right: Tensor) -> tuple[Tensor, int]:
    """Rank is judged on unit columns, so that units cannot change it; the norm is that of the unknowns themselves."""
    norms = vector_norm(matrix.detach(), dim=0)
    norms = norms.masked_fill(norms == 0, 1)
    scaled, count = matrix / norms, matrix.shape[1]
    left, values, _ = torch.linalg.svd(scaled.detach(), full_matrices=False)
    rank = rank_of(values, matrix.shape)
    if rank == count:
        basis, upper = torch.linalg.qr(scaled)
        x = torch.linalg.solve_triangular(upper, basis.mH @ right, upper=True)
        x = x + torch.linalg.solve_triangular(upper, basis.mH @ (right - scaled @ x), upper=True)  # One refinement.
        return x / norms[:, None], rank
    if not rank:
        return 0 * matrix.mH @ right, rank
    # x lies in the row space, of which these are an orthonormal basis; within it the problem has full rank.
    rows = torch.linalg.qr(matrix.mH @ left[:, :rank]).Q
    basis, upper = torch.linalg.qr(matrix @ rows)
    return rows @ torch.linalg.solve_triangular(upper, basis.mH @ right, upper=True), rank


def _within(matrix: Tensor, right: Tensor, bounds: Bounds) -> Tensor:
    """The solution for one right side. SciPy finds the bounds that hold it, and the rest is solved as without them."""
    from scipy.optimize import lsq_linear, nnls

    a, b, low, high = (to_numpy(each).astype(np.float64) for each in (matrix, right, *bounds))
    norms, size = np.linalg.norm(a, axis=0), np.linalg.norm(b) or 1.0
    units = size / np.where(norms > 0, norms, 1)
    a, b, low, high = a * units / size, b / size, low / units, high / units
    if np.isfinite(low).all() and np.isinf(high).all():
        sides = -1 * (nnls(a, b - a @ low, maxiter=_SWAPS * len(low))[0] == 0)
    else:
        sides = lsq_linear(a, b, (low, high), "bvls", np.finfo(float).eps, max_iter=_SWAPS * len(low)).active_mask
    sides = right.new_tensor(sides)
    x, free = torch.where(sides < 0, bounds.low, torch.where(sides > 0, bounds.high, 0)), (sides == 0).nonzero()[:, 0]
    if len(free):
        x = x.index_put((free,), _least_norm(matrix[:, free], (right - matrix @ x)[:, None])[0][:, 0])
    return bounds.project(x)


def _is_least(matrix: Tensor, right: Tensor, x: Tensor, bounds: Bounds) -> bool:
    """Whether no entry of x, which has a column for each right side, could lower the cost by moving."""
    gradient, norms = matrix.T @ (matrix @ x - right), vector_norm(matrix, dim=0)[:, None]
    moves = Bounds(*(side[:, None] for side in bounds)).room(x, gradient) > 0
    sizes = vector_norm(right, dim=0) + vector_norm(norms * x, dim=0)
    return bool(((gradient * moves).abs() <= rounding(torch.finfo(x.dtype).eps) * norms * sizes).all())


def _bounded(matrix: Tensor, right: Tensor, free: Tensor, bounds: Bounds | None) -> Tensor:
    """From the `free` solution, which stays wherever it is inside."""
    if bounds is None:
        return free
    pairs = zip(free.T, right.T, strict=True)
    return torch.stack([x if bounds.project(x).equal(x) else _within(matrix, side, bounds) for x, side in pairs], 1)


def _iterated(matrix: Tensor, right: Tensor, starts: Tensor, kind: Kind, **limits: Any) -> list[Result]:
    """A run of `least_squares` for each right side."""
    return [
        least_squares(lambda x, a, b: a @ x - b, kind.give(start), args=(kind.give(matrix), kind.give(side)), **limits)
        for start, side in zip(starts.detach().T, right.T, strict=True)
    ]


def _adopt(result: Result, runs: list[Result], has_columns: bool, kind: Kind) -> None:
    def joined(parts: Iterable[Any]) -> Any:
        stack = torch.stack([torch.as_tensor(each, device=kind.device) for each in parts], -1)
        return kind.give(stack if has_columns else stack[..., 0])

    worst = min(runs, key=lambda run: run.status)
    result.status, result.message, result.history = worst.status, worst.message, worst.history
    result.optimality = max(run.optimality or 0 for run in runs)
    if worst.multipliers is not None:
        result.multipliers = list(map(joined, zip(*(run.multipliers or () for run in runs), strict=True)))
        result.violation = max(run.violation or 0.0 for run in runs)


def linear_least_squares(
    A: Any, b: Any, *, weights: Any = None, weight_decay: Any = 0.0, bounds: Any = None, constraints: Any = None
) -> Result:
    """Minimize ½ Σ wᵢ |(A x − b)ᵢ|² + ½ Σ λⱼ |xⱼ|² directly. Where many x do, return the one of least norm.

    Args:
        A: Shape (m, n): square, tall or wide, of any rank, real or complex.
        b: Shape (m,), or (m, k) for k right sides.
        weights: wᵢ = 1/σᵢ², one number or m.
        weight_decay: λ, the L2 penalty: one number or n.
        bounds: (lows, highs), each one number or n; or SciPy's `Bounds`. `(0, None)` is non-negative least squares.
        constraints: A `Constraint` on x or a list of them, as for `least_squares`. These and the bounds need a real
            system, and hold for each right side on its own. Where many x fit equally well, any may then be returned.

    Returns:
        A `Result` with `x`, `cost`, the weighted residuals `fun`, and the `conditioning` of the weighted and penalised
        system. Its message gives the rank. Gradients flow to any tensor that requires them.

    Raises:
        ValueError: For shapes that do not match, entries that are not finite, or negative weights.

    >>> import torchlm
    >>> torchlm.linear_least_squares([[400, -201], [-800, 401]], [200, -200]).x.round(6).tolist()
    [-100.0, -200.0]
    """
    kind = Kind.of(A=A, b=b, weights=weights, weight_decay=weight_decay)
    if b is None:
        raise TypeError("b must be an array of numbers, not None")
    matrix, given = _read_system(A, b, kind)
    assert given is not None
    (rows, count), right = matrix.shape, given.reshape(len(given), -1)
    if weights is not None:
        root = _root(_non_negative(weights, "weights", rows, "rows", kind))[:, None]
        matrix, right = matrix * root, right * root
    decay = _non_negative(weight_decay, "weight_decay", count, "columns", kind)
    if decay.any():
        matrix = torch.cat([matrix, _root(decay).diag()])
        right = torch.cat([right, right.new_zeros(count, right.shape[1])])
    x, rank = _least_norm(matrix, right)
    is_constrained, box, runs = (
        bool(read_constraints(constraints, takes_scipy=True)),
        read_bounds(bounds, count, kind),
        [],
    )
    if (is_constrained or box) and matrix.is_complex():
        raise TypeError("bounds and constraints need a real A and b; stack the real and the imaginary parts")
    free, x = x, _bounded(matrix, right, x, box)
    if is_constrained or (box and not _is_least(matrix, right, x, box)):
        runs = _iterated(matrix, right, x, kind, bounds=box and tuple(map(kind.give, box)), constraints=constraints)
        x = torch.stack([kind.take(run.x, "x") for run in runs], 1)
    matrix, right = matrix.detach(), right.detach()
    residuals, condition = matrix @ x.detach() - right, condition_of(matrix, 2, right)
    gradient, cost = matrix.mH @ residuals, 0.5 * vector_norm(residuals).item() ** 2
    status, message = Status.GTOL, f"solved directly: rank {rank} of {count}, condition number {condition.number:.3g}"
    if rank < count and x.equal(free):
        message += "; many solutions fit equally well, and this is the one of least norm"
    active, room = torch.zeros(count, dtype=torch.long, device=kind.device), torch.ones_like(gradient).real > 0
    if box is not None:
        columns = Bounds(*(side[:, None] for side in box))
        active, room = columns.active(x).reshape(count, *given.shape[1:]), columns.room(x.detach(), gradient) > 0
    if not x.isfinite().all():
        status, message = Status.NONFINITE, f"the solution overflows {x.dtype}; rescale A or b"
    result = Result(
        kind.give(x.reshape(count, *given.shape[1:])),
        cost,
        status,
        message,
        [],
        kind.give(residuals[:rows].reshape(given.shape)),
        jac=kind.give(matrix[:rows]),
        grad=kind.give(gradient.reshape(count, *given.shape[1:])),
        optimality=(gradient * room).abs().amax().item(),
        active_mask=kind.give(active),
        conditioning=replace(condition, singular_values=kind.give(condition.singular_values)),
    )
    if runs:
        _adopt(result, runs, given.ndim > 1, kind)
    return result


def conditioning(A: Any, norm: Any = 2, *, b: Any = None) -> Conditioning:
    """The condition number of a matrix, and the bounds that it sets on the error of a solution.

    Args:
        A: Shape (m, n), real or complex.
        norm: 1, 2 or `math.inf`. A matrix that is not square has a number in each, and bounds in the 2-norm alone.
        b: The right side, of shape (m,). For a tall A the bounds grow with the residual, which `b` tells. Without it
            they hold for every right side whose residual is no larger than its fitted part, ‖b − Ax‖ ≤ ‖Ax‖.

    Raises:
        ValueError: For another norm, or a matrix that is empty or not finite.

    >>> import math, torchlm
    >>> condition = torchlm.conditioning([[400, -201], [-800, 401]], norm=math.inf)
    >>> round(condition.number), round(condition.bound(rhs=1e-3), 3)
    (3603, 3.603)
    """
    norm = math.inf if isinstance(norm, str) and norm == "inf" else norm
    if norm not in (1, 2, math.inf):
        raise ValueError(f"norm must be 1, 2 or math.inf, not {norm!r}")
    kind = Kind.of(A=A, b=b)
    matrix, right = _read_system(A, b, kind)
    condition = condition_of(matrix.detach(), norm, None if right is None else right.detach())
    return replace(condition, singular_values=kind.give(condition.singular_values))
