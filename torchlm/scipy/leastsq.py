"""SciPy's `leastsq`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from torchlm.basics.arrays import Kind
from torchlm.basics.checks import warn
from torchlm.basics.modes import fitting_mode
from torchlm.basics.records import Status
from torchlm.problem.names import read_start
from torchlm.scipy.equations import Equations
from torchlm.scipy.options import TooFewPoints, minpack_information, rename_leastsq_options

_CODES = {Status.FTOL: 1, Status.XTOL: 2, Status.FTOL_AND_XTOL: 3, Status.GTOL: 4, Status.UNFINISHED: 5}
_NO_PROGRESS = 7


def leastsq(
    func: Callable[..., Any],
    x0: Any,
    args: Any = (),
    Dfun: Callable[..., Any] | None = None,
    full_output: bool = False,
    col_deriv: bool = False,
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    maxfev: int = 0,
    epsfcn: float | None = None,
    factor: float | None = None,
    diag: Any = None,
) -> tuple[Any, ...]:
    """Minimize ‖func(x, *args)‖², with the arguments and the results of `scipy.optimize.leastsq`.

    The tolerances are those of `least_squares`, and `factor` times ‖Dx₀‖ is the first trust radius.

    Returns:
        (x, ier); or with `full_output`, (x, cov_x, infodict, mesg, ier). `ier` is 1 to 4 for a success, 5 for a spent
        budget and 7 for a stall or a plateau, of which it also warns unless `full_output` is set. `cov_x` is (JᵀJ)⁻¹,
        or None after a failure or if J lacks rank.

    Raises:
        TypeError: For fewer residuals than parameters.

    >>> import torchlm
    >>> x, ier = torchlm.leastsq(lambda x: 2 * (x - 3), 0)
    >>> x.round(9).tolist(), ier in (1, 2, 3, 4)
    ([3.0], True)
    """
    args, kind = args if isinstance(args, tuple) else (args,), Kind.of(x0=x0)
    x0 = x0.reshape(-1) if isinstance(x0, Tensor) else np.ravel(x0)
    options = {"ftol": ftol, "xtol": xtol, "gtol": gtol, "maxfev": maxfev, "factor": factor, "diag": diag}
    options["epsfcn"] = epsfcn if Dfun is None else None

    def jac(*arguments: Any) -> Any:
        assert Dfun is not None
        return (matrix if hasattr(matrix := Dfun(*arguments), "T") else np.asarray(matrix)).T

    with fitting_mode():
        rename_leastsq_options(options, len(read_start(x0, "x0", kind)), kind)
        equations = Equations(leastsq, func, x0, jac if Dfun and col_deriv else Dfun, None, args, None, options)
        if (rows := equations.output.numel() * (1 + equations.output.is_complex())) < len(x0):
            raise TooFewPoints(f"func returned {rows} residuals, fewer than the {len(x0)} parameters; add equations")
        solution = equations.minimize()
        result, code = equations.result(solution, solution.x), _CODES.get(solution.status, _NO_PROGRESS)
        if not full_output:
            if not result.success:
                warn(result.message.replace("max_nfev", "maxfev"), RuntimeWarning)
            return result.x, code
        information, give = solution.information, equations.kind.give
        covariance = give(information.covariance(1.0)) if result.success and information.rank == len(x0) else None
        return result.x, covariance, minpack_information(solution, give), result.message, code
