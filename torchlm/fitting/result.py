"""The result of a run."""

from dataclasses import dataclass, field
from typing import Any

from torchlm.core.records import Iteration, Status
from torchlm.reporting.plots import plot_history


@dataclass(eq=False)
class Result:
    """Where a run ended, and why."""

    x: Any
    """The parameters, as one vector."""
    cost: float
    status: Status
    message: str
    history: list[Iteration] = field(repr=False)
    fun: Any = field(default=None, repr=False)
    """The residuals at `x`."""
    nfev: int = 0
    njev: int = 0

    @property
    def success(self) -> bool:
        return self.status > 0

    @property
    def nit(self) -> int:
        return len(self.history)

    def plot_history(self) -> Any:
        """A matplotlib figure of the cost, μ and ρ at each iteration."""
        return plot_history(self.history)
