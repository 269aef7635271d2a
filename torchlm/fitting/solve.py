"""Roots of equations, and the test that tells a root from a mere minimum."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.basics.arrays import real_vector
from torchlm.basics.checks import check_number
from torchlm.basics.modes import fitting_mode
from torchlm.basics.records import Status
from torchlm.basics.tolerances import half_digits, residual_rounding
from torchlm.inference.implicit import attach_root
from torchlm.results.result import Result
from torchlm.scipy.equations import Equations
from torchlm.solver.run import Solution

_MOST = 10**7  # entries of a Jacobian whose pseudo-inverse is affordable


def _is_root(solution: Solution, start: Tensor) -> bool:
    """Whether each equation holds to the rounding of its own terms, or would after a negligible Newton step.

    Neither test depends on the units of an equation. A root at 0 has no size of its own, so the start lends one.
    """
    x, residuals, eps = solution.x, solution.residuals, solution.problem.source.eps
    jacobian, slack = solution.jacobian, residual_rounding(eps) * x.abs() + 10 * eps * start.abs().clamp(max=1)
    if (sparse := jacobian.sparse()) is not None:
        rounding = (sparse.abs() @ slack).nan_to_num(0, 0, 0)
    else:
        rounding = torch.cat([block.nan_to_num(0, 0, 0).abs() @ slack for block in jacobian.row_blocks()])
    if (residuals.abs() <= rounding).all():
        return True
    snapped, bounds = x.masked_fill(x.abs() <= half_digits(eps) * start.abs().amax(), 0), solution.problem.bounds
    if not snapped.equal(x) and (bounds is None or bounds.project(snapped).equal(snapped)):
        with suppress(ArithmeticError, ValueError):  # A multiple root at 0 is approached for ever.
            if not solution.source.evaluator.values(snapped).any():
                return True
    if 8 * math.prod(jacobian.shape) * x.element_size() > jacobian.memory_limit or math.prod(jacobian.shape) > _MOST:
        return bool((residuals.abs() <= 100 * rounding).all())
    matrix = jacobian.dense().nan_to_num(0, 0, 0)
    columns = vector_norm(matrix, dim=0)
    columns = columns.masked_fill(columns == 0, 1)
    rows = vector_norm(matrix / columns, dim=1)
    rows = rows.masked_fill(rows == 0, 1)
    step = torch.linalg.pinv(matrix / columns / rows[:, None]) @ (residuals / rows) / columns
    small = step.abs() <= half_digits(eps) * x.abs() + slack + 10 * eps * vector_norm(columns * x) / columns
    closes = (residuals - matrix @ step).abs() <= rounding + 1e-3 * residuals.abs() + eps * (matrix.abs() @ step.abs())
    return bool(small.all() and closes.all())


def _judge(solution: Solution, start: Tensor, tol: float | None) -> Solution:
    worst = int(solution.residuals.abs().argmax())
    largest = f"{solution.residuals[worst].abs().item():.2g}"
    if _is_root(solution, start) if tol is None else solution.residuals[worst].abs() <= tol:
        status = solution.status if solution.status > 0 else Status.XTOL
        within = "to working precision" if tol is None else f"within tol {tol:.2g}"
        return replace(solution, status=status, message=f"found a root {within}: the largest residual is {largest}")
    if solution.status <= 0 and solution.status != Status.UNDETERMINED:
        return replace(solution, message=f"{solution.message} (not a root: residual {worst} is still {largest})")
    message = (
        f"not a root: the run ended at a minimum of ‖fun(x)‖ where residual {worst} is still {largest}; start "
        "somewhere else, pass tol= if that is close enough, or use least_squares if a minimum is what you want"
    )
    return replace(solution, status=Status.NOT_A_ROOT, message=message)


def solve(
    fun: Callable[..., Any],
    x0: Any,
    *,
    args: tuple[Any, ...] = (),
    kwargs: dict[str, Any] | None = None,
    jac: Any = None,
    bounds: Any = None,
    tol: float | None = None,
    **options: Any,
) -> Result:
    """Find x with fun(x) = 0. There may be more or fewer equations than unknowns.

    Args:
        fun, x0, args, kwargs, jac, bounds, **options: As for `least_squares`.
        tol: The largest |residual| that counts as zero. By default each equation must hold to working precision,
            whatever its units.

    Returns:
        A `Result` that succeeds only at a root. At any other minimum of ‖fun(x)‖ its status is `Status.NOT_A_ROOT`.
        If tensors that `fun` uses require gradients, its `x` carries them.

    Raises:
        ValueError: For a start outside the bounds or the function's domain.

    >>> import torchlm
    >>> torchlm.solve(lambda x: x**2 - 2, 1.0).x.round(9).tolist()
    [1.414213562]
    >>> torchlm.solve(lambda x: x**2 + 2, 1.0).status.name
    'NOT_A_ROOT'
    """
    tol = None if tol is None else check_number("tol", tol)
    with fitting_mode():
        equations = Equations(solve, fun, x0, jac, bounds, args, kwargs, {"xtol": 0.0} | options)
        solution = _judge(equations.minimize(), equations.start, tol)
        x = solution.x
        if equations.wants_gradients(x):
            x = attach_root(lambda point: real_vector(equations.attached(point)), x, solution.pinned)
        return equations.result(solution, x)
