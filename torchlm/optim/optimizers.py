"""The four optimizers."""

from typing import Any

from torch.optim.optimizer import ParamsT

from torchlm.basics.checks import check_choice
from torchlm.basics.stored import public
from torchlm.optim.base import LeastSquaresOptimizer
from torchlm.problem.constraints import read_constraints
from torchlm.solver.damping import DampingRule
from torchlm.solver.options import Options

_HESSIAN_ROUTES = ("auto", "jacrev", "jacfwd", "autograd", "central")


def _arguments(given: dict[str, Any]) -> tuple[ParamsT, dict[str, Any], Options, Any, Any]:
    """Sort a constructor's `locals()` into what the base class takes."""
    defaults = {name: given[name] for name in ("lr", "weight_decay", "bounds")}
    options = Options(**{name: value for name, value in given.items() if name in Options.__dataclass_fields__})
    return given["params"], defaults, options, given["writer"], given["process_group"]


@public()
class LevenbergMarquardt(LeastSquaresOptimizer):
    """Minimize ½‖r‖² by steps that solve (JᵀJ + μ DᵀD) h = −Jᵀr.

    Args:
        params: Tensors or parameter groups, all float32 or all float64, on one device. A group may set its own `lr`,
            `weight_decay` and `bounds`.
        lr: Scales the step. Parameters whose `lr` is 0 are held still.
        weight_decay: λ; adds ½λ‖θ‖² to the cost. "evidence" estimates λ from the data as the run goes.
        bounds: (low, high), each a number, a tensor that broadcasts to every parameter, or None.
        jacobian: "auto", "layers", "sparse", "autograd", "jacrev", "jacfwd" or "central". "auto" is the fastest that
            is right.
        solver: "auto", "cholesky", "qr", "kernel", "cg", "schur" or "sparse_cholesky". "auto" factors the smaller of
            JᵀJ and JJᵀ, goes to QR where that loses the digits, and to conjugate gradients where neither fits. The
            last two serve a sparse Jacobian.
        damping: "nielsen", "marquardt", "tenfold", "trust_region", or a `DampingRule`. "auto" is "nielsen", but for a
            sparse Jacobian it lowers μ much faster, and corrects a poor step for the curvature that it met.
        scaling: D. "identity", "diagonal" (the column norms of J) or "running_max" (their largest so far). "auto" is
            "identity" for a network, in which one layer feeds another, and otherwise "running_max", which makes the
            steps independent of the parameters' units.
        tau: The first μ, relative to the largest diagonal entry of the scaled JᵀJ. By default 1e-3, and 1e-4 for a
            sparse problem.
        geodesic: Whether to bend each step along the valley, for one more evaluation a trial, or several for a network
            in float64. "auto" does for a network of 256 parameters or more, with no weight decay or robust loss, unless
            it is on mini-batches that are noisy or in float32.
        line_search: Whether to shorten a rejected step instead of solving for a new one.
        loss: "linear", "soft_l1", "huber", "cauchy" or "arctan", as in SciPy.
        f_scale: The size of residual at which a robust loss takes effect.
        gtol: Converged when the cosine between r and every column of J is this small. By default ε^¾.
        xtol: Converged when an undamped step changes no parameter by this share. By default ε^⅔.
        ftol: Converged when an undamped step changes the cost by less than this share. By default ε^1.1.
        max_trials: The most trial steps in one call of `step`.
        memory_limit: Bytes for the Jacobian and the solver. By default half of what is free at the first step.
        writer: A TensorBoard `SummaryWriter`.
        process_group: A `torch.distributed` group whose ranks each hold a share of the residuals. False says that
            each rank fits a problem of its own; with several ranks, None is refused.
        loss_dim: The axis along which the residuals of one observation lie. A robust loss then sees their norm.
        constraints: A `Constraint` or a list of them, whose functions take no arguments and read the parameters, as a
            closure does. The start need not satisfy them; they hold after every step.

    >>> import torch, torchlm
    >>> t = torch.linspace(0, 4, 20, dtype=torch.float64)
    >>> p = torch.ones(2, dtype=torch.float64, requires_grad=True)
    >>> optimizer = torchlm.LevenbergMarquardt([p])
    >>> optimizer.minimize(lambda: p[0] * torch.exp(-p[1] * t) - 3 * torch.exp(-t / 2)).success
    True
    >>> [round(value, 9) for value in p.tolist()]
    [3.0, 0.5]
    """

    _method = "lm"

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        weight_decay: float | str = 0.0,
        bounds: tuple[Any, Any] | None = None,
        jacobian: str = "auto",
        solver: str = "auto",
        damping: str | DampingRule = "auto",
        scaling: str = "auto",
        tau: float | None = None,
        geodesic: bool | str = "auto",
        line_search: bool = False,
        loss: str = "linear",
        f_scale: float = 1.0,
        gtol: float | None = None,
        xtol: float | None = None,
        ftol: float | None = None,
        max_trials: int = 30,
        memory_limit: int | None = None,
        writer: Any = None,
        process_group: Any = None,
        loss_dim: int | None = None,
        constraints: Any = None,
    ) -> None:
        super().__init__(*_arguments(locals()))
        self._stepper.constrain(read_constraints(constraints))


@public()
class GaussNewton(LeastSquaresOptimizer):
    """Minimize ½‖r‖² by steps that solve JᵀJ h = −Jᵀr; where J lacks rank, by the step of least norm.

    The arguments are those of `LevenbergMarquardt`. With `line_search=False` the full step is taken whenever its cost
    is finite, even if it is higher.

    >>> import torch, torchlm
    >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    >>> _ = torchlm.GaussNewton([x]).step(lambda: x.sum(0, keepdim=True) - 2)
    >>> [round(value, 9) for value in x.tolist()]
    [1.0, 1.0]
    """

    _method = "gauss_newton"

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        weight_decay: float | str = 0.0,
        bounds: tuple[Any, Any] | None = None,
        jacobian: str = "auto",
        solver: str = "auto",
        line_search: bool = True,
        loss: str = "linear",
        f_scale: float = 1.0,
        gtol: float | None = None,
        xtol: float | None = None,
        ftol: float | None = None,
        max_trials: int = 30,
        memory_limit: int | None = None,
        writer: Any = None,
        process_group: Any = None,
        loss_dim: int | None = None,
    ) -> None:
        super().__init__(*_arguments(locals()))


@public()
class Newton(LeastSquaresOptimizer):
    """Minimize by steps that solve (H + shift) h = −g with the exact Hessian, shifted until Cholesky succeeds.

    The closure returns residuals, or a 0-d tensor that is the objective itself. The arguments are those of
    `GaussNewton`; `jacobian` chooses how the gradient is differentiated, and cannot be "layers" or "sparse". A saddle
    or a maximum is reported as stalled.

    >>> import torch, torchlm
    >>> x = torch.zeros((), dtype=torch.float64, requires_grad=True)
    >>> torchlm.Newton([x]).minimize(lambda: x.exp() - 2 * x).success, round(x.item(), 6)
    (True, 0.693147)
    """

    _method = "newton"

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        weight_decay: float | str = 0.0,
        bounds: tuple[Any, Any] | None = None,
        jacobian: str = "auto",
        solver: str = "auto",
        line_search: bool = True,
        loss: str = "linear",
        f_scale: float = 1.0,
        gtol: float | None = None,
        xtol: float | None = None,
        ftol: float | None = None,
        max_trials: int = 30,
        memory_limit: int | None = None,
        writer: Any = None,
        process_group: Any = None,
        loss_dim: int | None = None,
    ) -> None:
        super().__init__(*_arguments(locals()))

    def _check_options(self, options: Options) -> None:
        check_choice("Newton's jacobian", options.jacobian, _HESSIAN_ROUTES)
        check_choice("Newton's solver", options.solver, ("auto", "cholesky"))


@public()
class SteepestDescent(LeastSquaresOptimizer):
    """Minimize by a line search along −g; with `line_search=False`, by the fixed step −lr·g.

    The closure returns residuals, or a 0-d tensor that is the objective itself. The arguments are those of
    `GaussNewton`. A short gradient step is no sign of a minimum, so `xtol` and `ftol` test the Gauss-Newton step.

    >>> import torch, torchlm
    >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    >>> torchlm.SteepestDescent([x]).minimize(lambda: x - 3).success, [round(value, 9) for value in x.tolist()]
    (True, [3.0, 3.0])
    """

    _method = "steepest_descent"

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        weight_decay: float | str = 0.0,
        bounds: tuple[Any, Any] | None = None,
        jacobian: str = "auto",
        line_search: bool = True,
        loss: str = "linear",
        f_scale: float = 1.0,
        gtol: float | None = None,
        xtol: float | None = None,
        ftol: float | None = None,
        max_trials: int = 30,
        memory_limit: int | None = None,
        writer: Any = None,
        process_group: Any = None,
        loss_dim: int | None = None,
    ) -> None:
        super().__init__(*_arguments(locals()))
