"""SciPy's `least_squares`."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchlm.basics.arrays import real_vector
from torchlm.basics.modes import fitting_mode
from torchlm.inference.implicit import attach_minimum
from torchlm.inference.restriction import attach_constrained
from torchlm.problem.names import UNBOUNDED
from torchlm.results.result import Result
from torchlm.scipy.equations import Equations


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = UNBOUNDED,
    method: str = "trf",
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: dict[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: tuple[Any, ...] = (),
    kwargs: dict[str, Any] | None = None,
    callback: Callable[..., object] | None = None,
    workers: Any = None,
    *,
    constraints: Any = None,
    **options: Any,
) -> Result:
    """Minimize ½‖fun(x)‖², with the arguments and the result of `scipy.optimize.least_squares`.

    Args:
        fun: fun(x, *args, **kwargs) → m residuals, real or complex. Written with torch or NumPy, it gets exact
            derivatives where it can be traced, and otherwise central differences.
        x0: The start, of shape (n,). With tensors here or in `args` the results are tensors, and otherwise NumPy's.
        jac: A function like `fun` that returns the (m, n) Jacobian, or "cs" for the complex step. "2-point" and
            "3-point" both mean the best at hand.
        bounds: (lows, highs), each one number or n; or SciPy's `Bounds`.
        method: "lm", which "trf" and "dogbox" also select; "gauss_newton", "newton" or "steepest_descent".
        ftol, xtol, gtol: As for `LevenbergMarquardt`. None takes the default for the dtype; 0 runs down to rounding.
        x_scale: The size of each parameter. By default, or with "jac", it is taken from the Jacobian.
        loss: "linear", "soft_l1", "huber", "cauchy", "arctan", or a function z → (ρ, ρ′, ρ″).
        f_scale: The size of residual at which a robust loss takes effect.
        diff_step: Asks for central differences with this relative step.
        tr_solver: "exact" is solver="qr", and "lsmr" is solver="cg".
        max_nfev: The most evaluations of `fun`, not counting those for derivatives.
        verbose: 1 prints the outcome, and 2 each iteration.
        callback: Called after each iteration with x, or with a `Result` if its argument is named
            `intermediate_result`. It stops the run by returning True or raising StopIteration.
        tr_options: `atol` or `btol` below 1e-5 has each step solved by factorization. `regularize` True is
            damping="nielsen", and False "trust_region". Other options of LSMR are refused.
        jac_sparsity: The pattern of a sparse Jacobian, for a function that cannot be traced. Others need none.
        workers: A number of processes, or a function like `map`, for the differences of a function that cannot be
            traced.
        constraints: A `Constraint` on x, SciPy's `LinearConstraint` or `NonlinearConstraint`, or a list of these. The
            start need not satisfy them.
        **options: `max_iter`, `progress`, `writer`, `compile` as for `fit`, and the solver options of
            `LevenbergMarquardt`, where `damping` is "trust_region" by default.

    Returns:
        A `Result`. If tensors that `fun` uses require gradients, its `x` carries them.

    Raises:
        ValueError: For a start outside the bounds or the function's domain, or an argument that cannot be honoured.

    >>> import torchlm
    >>> result = torchlm.least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1])
    >>> result.success, result.x.round(9).tolist()
    (True, [1.0, 1.0])
    """
    given = {
        **{"method": method, "ftol": ftol, "xtol": xtol, "gtol": gtol, "x_scale": x_scale, "loss": loss},
        **{"f_scale": f_scale, "diff_step": diff_step, "tr_solver": tr_solver, "tr_options": tr_options},
        **{"jac_sparsity": jac_sparsity, "max_nfev": max_nfev, "verbose": verbose, "callback": callback},
        "workers": workers,
    }
    with fitting_mode():
        equations = Equations(least_squares, fun, x0, jac, bounds, args, kwargs, given | options)
        equations.constrain(constraints)
        solution = equations.minimize()
        x, standing = solution.x, solution.standing

        def cost(point: Tensor) -> Tensor:
            return solution.problem.misfit(real_vector(equations.attached(point)))

        if standing is not None and equations.model.differentiable:
            x = attach_constrained(cost, equations.space, standing, x, solution.pinned)
        elif equations.wants_gradients(x):
            x = attach_minimum(cost, x, solution.pinned)
        return equations.result(solution, x)
