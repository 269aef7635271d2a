"""The result of a run."""

import copyreg
from dataclasses import dataclass, field
from typing import Any

from scipy.optimize import OptimizeResult

from torchlm.basics.records import Iteration, Status
from torchlm.basics.stored import Stored, current_layout, public
from torchlm.results.plots import plot_history


@public()
@dataclass(eq=False)
class Result(Stored, OptimizeResult):
    """Where a run ended, and why. It is a SciPy `OptimizeResult`, so `result["x"]` is `result.x`.

    A field that a run lacks is None.

    >>> import torchlm
    >>> result = torchlm.least_squares(lambda x: x - 3, [0.0])
    >>> result.success, result["x"].round(9).tolist()
    (True, [3.0])
    """

    x: Any
    """The parameters, as one vector."""
    cost: float
    """½‖r‖², under any loss and with any penalty."""
    status: Status
    message: str
    history: list[Iteration] = field(repr=False)
    fun: Any = field(default=None, repr=False)
    """The residuals at `x`."""
    nfev: int = 0
    """Evaluations of the residuals, not counting those for derivatives."""
    njev: int = 0
    jac: Any = field(default=None, repr=False)
    """The m × n Jacobian at `x`. Under a robust loss its rows are scaled so that JᵀJ approximates the Hessian.
    It is sparse or an operator if the function `jac` returns one, and sparse under `jac_sparsity` or if it is too
    large to be dense."""
    grad: Any = field(default=None, repr=False)
    """The gradient of the cost at `x`."""
    optimality: float | None = None
    """The largest entry of the gradient, each times its distance to the bound downhill if there is one. Under
    constraints it is the gradient of the Lagrangian."""
    active_mask: Any = field(default=None, repr=False)
    """-1 where `x` is on its lower bound, 1 on its upper, and 0 between."""
    conditioning: Any = field(default=None, repr=False)
    """From `linear_least_squares`: the `Conditioning` of the problem."""
    multipliers: list[Any] | None = field(default=None, repr=False)
    """An array for each of `constraints=`, in its shape: the change of `cost` for a unit rise of the limit. It is 0
    where the constraint is not active, positive on a lower limit and negative on an upper."""
    violation: float | None = field(default=None, repr=False)
    """The most by which a constraint is broken, in its own units."""
    compiled: bool = field(default=False, repr=False)
    """Whether machine code gave the answer."""

    __eq__ = object.__eq__
    __ne__ = object.__ne__
    __hash__ = object.__hash__

    @property
    def success(self) -> bool:
        return self.status > 0

    @property
    def nit(self) -> int:
        return len(self.history)

    @property
    def jacobian(self) -> str | None:
        """How the last derivatives were computed: "autograd", "central", "user" and so on."""
        name = self.history[-1].jacobian if self.history else None
        return "central" if name == "forward" else name  # The Jacobian at x is never one of forward differences.

    def __setattr__(self, name: str, value: Any) -> None:
        self.__dict__[name] = value
        dict.__setitem__(self, name, value)
        if name in ("status", "history") and {"status", "history"} <= vars(self).keys():
            dict.update(self, success=self.success, nit=self.nit, jacobian=self.jacobian)

    __setitem__ = __setattr__

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in current_layout("Result", state).items():
            setattr(self, name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return copyreg.__newobj__, (Result,), self.__getstate__()  # type: ignore[attr-defined]

    def plot_history(self) -> Any:
        """A matplotlib figure of the cost, μ and ρ at each iteration."""
        return plot_history(self.history)
