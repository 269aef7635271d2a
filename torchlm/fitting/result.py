"""The result of a run."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from torchlm.basics.stored import Stored, public
from torchlm.reporting.plots import plot_history
from torchlm.solver.records import Iteration, Status


@public()
@dataclass(eq=False)
class Result(Stored, Mapping[str, Any]):
    """Where a run ended, and why. As in SciPy, `result["x"]` is `result.x`. A field that a run lacks is None.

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
    """The m × n Jacobian at `x`. Under a robust loss its rows are scaled so that JᵀJ approximates the Hessian."""
    grad: Any = field(default=None, repr=False)
    """The gradient of the cost at `x`."""
    optimality: float | None = None
    """The largest entry of the gradient, each times its distance to the bound downhill if there is one."""
    active_mask: Any = field(default=None, repr=False)
    """-1 where `x` is on its lower bound, 1 on its upper, and 0 between."""
    conditioning: Any = field(default=None, repr=False)
    """From `linear_least_squares`: the `Conditioning` of the problem."""

    __eq__ = object.__eq__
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
        return self.history[-1].jacobian if self.history else None

    def __iter__(self) -> Iterator[str]:
        return iter([*(each.name for each in fields(self)), "success", "nit", "jacobian"])

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, name: str) -> Any:
        if name not in iter(self):
            raise KeyError(name)
        return getattr(self, name)

    def plot_history(self) -> Any:
        """A matplotlib figure of the cost, μ and ρ at each iteration."""
        return plot_history(self.history)
