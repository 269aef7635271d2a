"""What every way to a Jacobian answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from torch import Tensor

from torchlm.basics.tolerances import exact_column_error
from torchlm.jacobians.evaluator import Evaluation
from torchlm.jacobians.interface import Expansion
from torchlm.linear.operator import Jacobian
from torchlm.problem.bounds import Bounds

Total = Callable[[Tensor], Tensor]
"""A sum over the residuals."""
Many = Callable[[Sequence[Tensor]], Tensor]
"""n parameters, each of shape (B,) or (M, B) → the values (M, B) of a batch."""


class Reason(NamedTuple):
    """Why a route was taken or was not, as a clause, and what the user can do for a faster one."""

    why: str
    cure: str = ""


class Origin(NamedTuple):
    """Where the columns of one parameter tensor came from."""

    route: str
    why: str
    cure: str = ""


class Route(ABC):
    """An instance remembers what it has learnt of one model. Losing that costs time, and changes no result.

    Each method returns None where the route does not apply, and the next route is then asked.
    """

    by_differences = False
    """Whether its derivatives come from the function's values alone, and so need no test against them."""
    wants_graphs = False
    """Whether a trial is to be evaluated with its graph, which then serves the Jacobian: most trials are accepted."""
    declined: Reason | None = None
    """Why `jacobian` last returned None, if that is worth telling."""
    taken = Reason("")
    """How its last Jacobian was computed."""
    exceptions: Mapping[int, Origin] = MappingProxyType({})
    """The parameter tensors, by position, of which `taken` is not true."""

    def prepare(self, at: Evaluation) -> Tensor:
        """The residuals of a point that is about to be linearized."""
        return at.graph.residuals.detach()

    def residuals(self, at: Evaluation) -> Tensor:
        """Those of a trial, which may never be."""
        return at.residuals

    @abstractmethod
    def jacobian(self, at: Evaluation) -> Jacobian | None: ...

    def expand(self, at: Evaluation, total: Total) -> Expansion | None:
        return None

    def columns(
        self, function: Many, x: Tensor, rows: int, bounds: Bounds | None, eps: float
    ) -> tuple[Tensor, Sequence[Tensor]] | None:
        """For a batch at x, (n, B): the values, and the n columns of the Jacobian, all of shape (rows, B)."""
        return None

    def column_error(self, eps: float) -> float:
        """The relative error of a column: what is smaller than this cannot be told from zero."""
        return exact_column_error(eps)

    def distrust(self) -> None:
        """Its last Jacobian failed the check that came with it."""
        raise NotImplementedError

    def recover(self) -> bool:
        """Its last Jacobian was not finite. Returns whether it will do better by itself."""
        return False
