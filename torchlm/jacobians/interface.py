"""What the solver asks of the user's code: residuals, and their first or second derivatives."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from torchlm.linear.operator import Jacobian


class Expansion(NamedTuple):
    """The first two derivatives of a scalar function of the residuals."""

    residuals: Tensor
    gradient: Tensor
    hessian: Jacobian


class Residuals(Protocol):
    """Residuals as a function of the flat parameters. They are one real vector, or a 0-d objective."""

    @property
    def eps(self) -> float:
        """The precision in which they are computed."""

    @property
    def terms(self) -> Sequence[tuple[str, slice]]:
        """The named parts of the vector. A name may recur."""

    def residuals(self, x: Tensor) -> Tensor: ...

    def values(self, x: Tensor) -> Tensor:
        """The residuals of a point that will not be linearized."""

    def linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]: ...

    def expand(self, x: Tensor, total: Callable[[Tensor], Tensor]) -> Expansion:
        """Differentiate total(residuals) twice. `total` is a sum over the residuals."""

    def fall_back(self, nonfinite: bool) -> bool:
        """The last Jacobian was not finite, or failed its check. Returns whether another way remains to be tried."""
