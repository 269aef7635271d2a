"""The cost being minimized: residuals from a source, under a loss, with a prior and bounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.jacobians.interface import Residuals
from torchlm.linear.ranks import Alone
from torchlm.problem.bounds import Bounds
from torchlm.problem.losses import Loss, misfit
from torchlm.problem.prior import Prior
from torchlm.solver.constraints.region import Region
from torchlm.solver.options import Options
from torchlm.solver.scaling import Scaling


class Policy(NamedTuple):
    """What may differ from one iteration of a run to the next."""

    max_trials: int
    geodesic: bool
    ftol: float | None


@dataclass(frozen=True)
class Problem:
    source: Residuals
    options: Options
    scaling: Scaling | Tensor
    prior: Prior | None = None
    bounds: Bounds | None = None
    step_scale: Tensor | float = 1.0
    """The learning rate."""
    ranks: Alone = field(default_factory=Alone)
    shortening: float = 1.0
    """The least learning rate, if it is below 1."""
    shapes: Callable[[], Sequence[tuple[int, ...]]] | None = None
    """Gives those of the tensors in the residuals, once they have been evaluated. `loss_dim` needs them."""
    region: Region | None = None
    """The points that the constraints allow, if there are any."""

    @property
    def policy(self) -> Policy:
        return Policy(self.options.max_trials, self.options.geodesic is True, self.options.ftol)

    @cached_property
    def loss(self) -> Loss | None:
        loss, dim = self.options.robust_loss, self.options.loss_dim
        return loss if loss is None or dim is None or self.shapes is None else loss.over(self.shapes(), dim)

    @property
    def term_names(self) -> list[str]:
        return sorted({name for name, _ in self.source.terms})

    def residuals(self, x: Tensor) -> Tensor:
        return self.ranks.together(lambda: self.source.residuals(x))

    def misfit(self, residuals: Tensor) -> Tensor:
        """The cost of some residuals, without the prior."""
        return residuals if residuals.ndim == 0 else misfit(residuals, self.loss)

    def costs(self, x: Tensor, residuals: Tensor) -> list[Tensor]:
        """The whole cost, then that of each named term."""
        costs = [self.misfit(residuals)]
        if terms := self.source.terms:
            each = 0.5 * residuals * residuals if self.loss is None else self.loss.costs(residuals)
            costs += [torch.cat([each[rows] for term, rows in terms if term == name]).sum() for name in self.term_names]
            costs = list(self.ranks.sum(torch.stack(costs)))
        else:
            costs[0] = self.ranks.sum(costs[0])
        if self.prior is not None:
            costs[0] = costs[0] + self.prior.cost(x)
        return costs

    def move(self, x: Tensor, step: Tensor) -> Tensor:
        """Where a step really leads, after the learning rate and the bounds. A step that is not finite stays put."""
        if isinstance(self.step_scale, Tensor) or self.step_scale != 1:
            step = step * self.step_scale
        moved = step.nan_to_num(0, 0, 0).add_(x)
        return moved if self.bounds is None else self.bounds.project(moved)
