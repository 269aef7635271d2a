"""The directions in which the residuals change least: the right singular vectors of J with unit columns.

A small problem gets all of them from an SVD. A large one gets the few weakest by inverse iteration with its own solver,
at the price of one more factorization.
"""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.basics.tolerances import half_digits, singular_pivot
from torchlm.inference.covariance import reduced
from torchlm.jacobians import check
from torchlm.linear.operator import Jacobian, positive, triangle
from torchlm.solver.linearization import Curvature, Linearization
from torchlm.solver.objective import Problem
from torchlm.solver.state import State

MOST_DENSE = 100  # parameters
_FEW = 12  # directions; more than the seven in which a scene can move as a whole
_WIDE = 1e-3  # A least relative pivot above this leaves no direction weak.
_INVOLVED = 1e-2  # of the largest part that a parameter has in the null space


class WeakDirections:
    """Of J with its robust weights and its prior, without the parameters that are `held`."""

    def __init__(self, problem: Problem, x: Tensor, residuals: Tensor, jacobian: Jacobian, held: Tensor) -> None:
        if problem.loss is not None:
            weights = problem.loss.weights(residuals)
            residuals, jacobian = residuals * weights, jacobian.weighted(weights)
        prior, self.gradient, squares = problem.prior, jacobian.transposed_times(residuals), jacobian.diagonal()
        if prior is not None:
            self.gradient, squares = self.gradient + prior.gradient(x), squares + prior.precision
        self.norms, self.free, self.error = (
            positive(squares).sqrt(),
            ~held & (squares > 0),
            half_digits(problem.source.eps),
        )
        if len(x) <= MOST_DENSE:
            basis = self.norms.reciprocal().diag()[:, self.free]
            rows = reduced(jacobian) @ basis
        else:
            basis = self._weakest(Linearization(problem, x, Curvature.GAUSS_NEWTON, State())) / self.norms[:, None]
            rows = torch.stack([0 * residuals, *map(jacobian.times, basis.T.contiguous())], 1)[:, 1:]
        if prior is not None:
            rows = torch.cat([rows, prior.precision.sqrt()[:, None] * basis])
        if len(rows) != (count := basis.shape[1]) and count:
            rows = triangle(torch.cat([rows, rows.new_zeros(count, count)]))
        _, self.values, right = torch.linalg.svd(rows[:count].nan_to_num(0, 0, 0))
        self.steps = right @ basis.T
        """(k, n): the directions in the parameters' own units. Each changes the residuals by its singular value."""

    def _weakest(self, local: Linearization) -> Tensor:
        """Orthonormal columns that span them, and the Gauss-Newton step."""
        solver, x, norms = local.solver, local.x, self.norms[:, None]
        solver.coupled = None if self.free.all() else self.free
        pivot = solver.factor(singular_pivot(torch.finfo(x.dtype).eps), self.norms.square())
        if not 0 < pivot <= _WIDE or solver.name == "cg":  # Conjugate gradients would take longer than the run did.
            return x.new_zeros(len(x), 0)
        count = min(_FEW, int(self.free.sum()) - 1)
        basis = check.probe(len(x) * count, x.dtype, x.device).view(len(x), count)
        for extra in ([], [self.gradient[:, None] / norms]):
            solved = solver.solve_many(solver.masked(torch.cat([basis, *extra], 1) * norms))
            basis = solver.masked(torch.linalg.qr((solved * norms).nan_to_num(0, 0, 0)).Q)
        return basis

    @property
    def null(self) -> Tensor:
        """The `steps` that have no effect, to half the digits."""
        return self.steps[self.values <= self.error]

    @property
    def rank(self) -> int:
        """A large problem may have more null directions than were sought, and then shows one more only by chance."""
        nullity = len(self.null)
        return int(self.free.sum()) - (nullity if len(self.free) <= MOST_DENSE else min(nullity, _FEW))

    @property
    def undetermined(self) -> Tensor:
        parts = vector_norm(self.null * self.norms, dim=0)
        return parts > _INVOLVED * parts.amax()
