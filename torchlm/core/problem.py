"""The cost being minimized: residuals from a source, under a loss, with a penalty and bounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchlm.core.bounds import Bounds
from torchlm.core.jacobian import Jacobian
from torchlm.core.options import Options
from torchlm.core.ranks import Alone
from torchlm.core.stopping import Tolerances


class Expansion(NamedTuple):
    """The first two derivatives of a scalar function of the residuals."""

    residuals: Tensor
    gradient: Tensor
    hessian: Jacobian


class Source(Protocol):
    """Residuals as a function of the flat parameters. They are one real vector, or a 0-d objective."""

    @property
    def eps(self) -> float:
        """The precision in which they are computed."""

    @property
    def terms(self) -> Sequence[tuple[str, slice]]:
        """The named parts of the vector. A name may recur."""

    def residuals(self, x: Tensor) -> Tensor: ...

    def linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]: ...

    def expand(self, x: Tensor, total: Callable[[Tensor], Tensor]) -> Expansion:
        """Differentiate total(residuals) twice. `total` is a sum over the residuals."""

    def fall_back(self, nonfinite: bool) -> bool:
        """The last Jacobian was not finite, or failed its check. Returns whether another way remains to be tried."""


class Penalty(NamedTuple):
    """½ Σ λⱼ (θⱼ − cⱼ)²: weight decay, or a Gaussian prior."""

    stiffness: Tensor
    centre: Tensor | float = 0.0

    def gradient(self, x: Tensor) -> Tensor:
        return self.stiffness * (x - self.centre)

    def cost(self, x: Tensor) -> Tensor:
        return 0.5 * (self.gradient(x) * (x - self.centre)).sum(0)


@dataclass
class Problem:
    source: Source
    options: Options
    penalty: Penalty | None = None
    bounds: Bounds | None = None
    step_scale: Tensor | float = 1.0
    """The learning rate."""
    ranks: Alone = field(default_factory=Alone)
    shortening: float = 1.0
    """The least learning rate, if it is below 1."""

    @property
    def tolerances(self) -> Tolerances:
        return Tolerances.of(self.source.eps, self.options.gtol, self.options.xtol, self.options.ftol)

    @property
    def term_names(self) -> list[str]:
        return sorted({name for name, _ in self.source.terms})

    def residuals(self, x: Tensor) -> Tensor:
        return self.ranks.together(lambda: self.source.residuals(x))

    def misfit(self, residuals: Tensor) -> Tensor:
        """The cost of some residuals, without the penalty."""
        if residuals.ndim == 0:
            return residuals
        if (loss := self.options.robust_loss) is None:
            return 0.5 * residuals.square().sum()
        return loss.costs(residuals, self.options.f_scale).sum()

    def costs(self, x: Tensor, residuals: Tensor) -> list[Tensor]:
        """The whole cost, then that of each named term."""
        costs = [self.misfit(residuals)]
        if terms := self.source.terms:
            for name in self.term_names:
                costs.append(self.misfit(torch.cat([residuals[rows] for term, rows in terms if term == name])))
            costs = list(self.ranks.sum(torch.stack(costs)))
        else:
            costs[0] = self.ranks.sum(costs[0])
        if self.penalty is not None:
            costs[0] = costs[0] + self.penalty.cost(x)
        return costs

    def move(self, x: Tensor, step: Tensor) -> Tensor:
        """Where a step really leads, after the learning rate and the bounds. A step that is not finite stays put."""
        if isinstance(self.step_scale, Tensor) or self.step_scale != 1:
            step = step * self.step_scale
        moved = step.nan_to_num(0, 0, 0).add_(x)
        return moved if self.bounds is None else self.bounds.project(moved)
