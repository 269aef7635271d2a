"""Damped solves by conjugate gradients, for when neither JᵀJ nor JJᵀ fits in memory."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlm.basics.tolerances import rounding
from torchlm.linear.operator import Jacobian
from torchlm.linear.system import LeastSquaresSolver

_WORK = 1e11  # Multiply-adds of J·v that one solve may spend. A truncated solve still goes downhill.
_FEWEST, _MOST = 30, 2000
_BETWEEN_READS = 10


def conjugate_gradients(
    jacobian: Jacobian,
    shift: Tensor,
    precondition: Callable[[Tensor], Tensor],
    right: Tensor,
    budget: int,
    tolerance: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Solve (JᵀJ + diag(shift)) x = right. Also returns what is left of the preconditioned residual, as a share."""
    solution, remainder = torch.zeros_like(right), right.clone()
    direction = precondition(remainder)
    error = first = remainder @ direction
    target = first * max(tolerance, rounding(torch.finfo(right.dtype).eps)) ** 2
    for iteration in range(1, budget + 1):
        image = jacobian.transposed_times(jacobian.times(direction)).addcmul_(shift, direction)
        curvature = direction @ image
        going = (error > target) & (curvature > 0)
        length = torch.where(going, error / curvature, 0)
        solution.addcmul_(direction, length)
        remainder.addcmul_(image, -length)
        preconditioned = precondition(remainder)
        previous, error = error, remainder @ preconditioned
        direction = preconditioned.addcmul_(direction, torch.where(going, error / previous, 0))
        if iteration % _BETWEEN_READS == 0 and not going:
            break
    return solution, torch.where(first == 0, 0, error / first).abs().sqrt()


class ConjugateGradients(LeastSquaresSolver):
    """Needs only J·v and Jᵀ·u. The preconditioner is the diagonal of the damped matrix."""

    name = "cg"
    step_tolerance = 0.0
    """The share of the preconditioned residual that a step may leave."""

    def prepare(self) -> tuple[Tensor, Tensor]:
        rows, columns = self.system.jacobian.shape
        work = self.system.ranks.count(rows) * self.system.jacobian.work_per_row()
        self.budget = int(max(_FEWEST, min(_WORK / max(1, work), 20 * columns, _MOST)))
        return super().prepare()

    def factor(self, mu: float, scale: Tensor | None) -> Tensor:
        self.added = self.shift(mu, scale)
        diagonal = self.diagonal + self.added
        if not mu:  # Only an isotropic preconditioner keeps the iterates in the row space, where the least norm is.
            diagonal = diagonal.amax().expand_as(diagonal)
        self.preconditioner = self.masked(torch.where(diagonal > 0, 1 / diagonal, 0))
        return self.gradient.new_ones(())

    def precondition(self, vector: Tensor) -> Tensor:
        return self.preconditioner * vector

    def solve(self, right: Tensor, tolerance: float = 0.0) -> Tensor:
        return conjugate_gradients(self.system.jacobian, self.added, self.precondition, right, self.budget, tolerance)[
            0
        ]

    def step(self) -> Tensor:
        return -self.solve(self.gradient, self.step_tolerance)
