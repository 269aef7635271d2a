"""The local model of the cost: the dear part of an iteration, made once and shared by all its trials."""

from enum import Enum, auto

import torch
from torch import Tensor

from torchlm.basics.refusals import Refusals
from torchlm.basics.tolerances import weak_pivot
from torchlm.linear.cg import ConjugateGradients
from torchlm.linear.choice import affords_qr, choose_solver, repays_refinement
from torchlm.linear.cholesky import Cholesky
from torchlm.linear.hessian import Hessian, Isotropic
from torchlm.linear.qr import QR
from torchlm.linear.refined import Refined
from torchlm.linear.sparse.matrix import BlockSparse
from torchlm.linear.system import LeastSquaresSolver, Solver, System
from torchlm.problem.bounds import binds
from torchlm.solver import stopping
from torchlm.solver.constraints.step import Constrained
from torchlm.solver.objective import Problem
from torchlm.solver.scaling import Scaling
from torchlm.solver.state import State

_CHEAP_HESSIAN = 32  # parameters
_SPARSE_TAU = 1e-4  # That of Ceres.


class Curvature(Enum):
    """What a method asks of the local model, besides the gradient."""

    GAUSS_NEWTON = auto()
    HESSIAN = auto()
    NONE = auto()


class Linearization:
    """The gradient and curvature at x, and the step for any damping."""

    system: System | None = None
    weights: Tensor | None = None
    """The robust loss's weight on each residual."""
    check_error: Tensor | None = None
    refinement_failed = False
    constrained: Constrained | None = None
    """The solver, if there are constraints. It then keeps the bounds too."""

    def __init__(self, problem: Problem, x: Tensor, needs: Curvature, state: State) -> None:
        x = x if problem.region is None else problem.region.inside(x, problem.bounds)
        self.problem, self.x, self.needs = problem, x, needs
        self.refusals = Refusals(problem.source.residuals, x)
        self.solver = self._from_hessian() if needs is Curvature.HESSIAN else self._from_jacobian(state)
        self.costs = problem.costs(x, self.residuals)
        if problem.region is not None:
            assert isinstance(self.solver, LeastSquaresSolver)
            self.solver = self.constrained = Constrained(self.solver, problem.region, x, problem.bounds)
        self.gradient, self.diagonal = self.solver.gradient, self.solver.diagonal
        room = None
        if problem.bounds is not None and self.constrained is None:
            room = problem.bounds.room(x, self.gradient)
            self.solver.coupled = ~binds(room, self.gradient, self.diagonal)
        self.free_gradient = self.gradient if room is None else self.gradient * (room > 0)
        self.point, self.step_weights = stopping.measure_point(
            x, self.costs[0], self.gradient, self.diagonal, room, problem.source.eps
        )
        if self.constrained is not None:
            self.point = self.constrained.measured(self.point)

    def _from_jacobian(self, state: State) -> Solver:
        problem, options = self.problem, self.problem.options
        self.residuals, jacobian = problem.ranks.together(lambda: problem.source.linearize(self.x))
        if self.residuals.ndim == 0:
            return self._from_hessian()
        self.route, self.check_error = jacobian.name, jacobian.check_error
        self.count = problem.ranks.count(len(self.residuals))
        residuals = self.residuals
        if problem.loss is not None:
            self.weights = problem.loss.weights(residuals)
            residuals, jacobian = residuals * self.weights, jacobian.weighted(self.weights)
        prior = problem.prior
        precision, gradient = (None, None) if prior is None else (prior.precision, prior.gradient(self.x))
        self.system = system = System(problem.ranks.join(jacobian), residuals, precision, gradient, problem.ranks)
        solver = ConjugateGradients if self.needs is Curvature.NONE else choose_solver(options.solver, system.jacobian)
        if solver.squares_condition and self._lost_digits(state.pivot) and self._may_use_qr(essential=False):
            return QR(system)
        may_refine = options.solver == "auto" and solver is Cholesky and state.pivot > state.rough_pivot
        return Refined(system) if may_refine and repays_refinement(system.jacobian, self.count) else solver(system)

    def _from_hessian(self) -> Solver:
        problem, ranks = self.problem, self.problem.ranks
        self.residuals, gradient, hessian = ranks.together(lambda: problem.source.expand(self.x, problem.misfit))
        self.route, self.count = hessian.name, ranks.count(self.residuals.numel())
        gradient, precision = ranks.sum(gradient), torch.zeros_like(gradient)
        if problem.prior is not None:
            gradient, precision = gradient + problem.prior.gradient(self.x), problem.prior.precision
        if self.needs is Curvature.NONE and len(gradient) > _CHEAP_HESSIAN:
            return Isotropic(gradient, ranks.sum(hessian.transposed_times(gradient)) + precision * gradient)
        return Hessian(gradient, ranks.sum(hessian.dense()) + precision.diag())

    @property
    def is_sparse(self) -> bool:
        return self.system is not None and isinstance(self.system.jacobian, BlockSparse)

    @property
    def scaling(self) -> Scaling | Tensor:
        """That of the problem, except that a sparse one is not scaled as a network, whatever products it has."""
        option = self.problem.options.scaling
        if not self.is_sparse or isinstance(option, Tensor) or option not in ("auto", Scaling.NETWORK):
            return self.problem.scaling
        return Scaling.FADING_MAX

    @property
    def tau(self) -> float:
        """The first damping, as a share of the diagonal."""
        if not self.is_sparse or self.problem.options.tau is not None:
            return self.problem.options.first_tau
        return _SPARSE_TAU

    def _may_use_qr(self, essential: bool) -> bool:
        if self.system is None or self.problem.options.solver != "auto":
            return False
        return affords_qr(self.system.jacobian, self.count, essential)

    def _lost_digits(self, pivot: float) -> bool:
        return not pivot > weak_pivot(torch.finfo(self.x.dtype).eps)

    def sharpen(self, pivot: float, essential: bool) -> bool:
        """Change to a more accurate solver if this one has lost the digits. Returns whether it did.

        That is `essential` to a method that has no damping to raise instead.
        """
        if self.system is None or not self.solver.squares_condition or not self._lost_digits(pivot):
            return False
        coupled = self.solver.coupled
        if isinstance(self.solver, Refined):
            self.refinement_failed, self.solver = True, Cholesky(self.system)
        elif self._may_use_qr(essential):
            self.solver = QR(self.system)
        else:
            return False
        self.solver.coupled = coupled
        return True

    def advise(self, state: State, pivot: float) -> None:
        """Leave in the state what the next linearization needs to choose its solver."""
        state.pivot = pivot if pivot >= 0 else 0.0
        if self.refinement_failed:
            state.rough_pivot = max(state.rough_pivot, 2 * state.pivot)

    def residuals_at(self, x: Tensor) -> Tensor:
        """Those of a trial point: NaN if the model blows up there."""
        return self.problem.ranks.together(lambda: self.refusals.residuals(x, self.residuals))

    def trial_at(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The end of a step, back on the constraints, and its residuals: NaN if it cannot be brought there."""
        if self.constrained is None:
            return x, self.residuals_at(x)
        if (restored := self.constrained.restore(x)) is None:
            return x, torch.full_like(self.residuals, torch.nan)
        return restored, self.residuals_at(restored)

    def slope(self, step: Tensor) -> Tensor:
        """gᵀh."""
        return self.gradient @ step if self.constrained is None else self.constrained.slope(step)

    def move(self, x: Tensor, step: Tensor) -> Tensor:
        """x + step, as far as a trial from this point may go."""
        bounds, coupled, moved = self.problem.bounds, self.solver.coupled, self.problem.move(x, step)
        return moved if bounds is None or coupled is None else bounds.approach(self.x, moved, coupled)

    def solve(self, mu: float, scale: Tensor | None) -> tuple[Tensor, Tensor]:
        """The step for a damping μ and a diagonal DᵀD, and the least pivot of its factorization."""
        pivot = self.solver.factor(mu, scale)
        step = self.solver.step()
        if self.solver.coupled is not None:
            damped = self.diagonal + (mu if scale is None else mu * scale)
            alone = (self.gradient / damped.clamp(min=torch.finfo(step.dtype).tiny)).nan_to_num()
            step = torch.where(self.solver.coupled, step, -alone)
        return step, pivot.add(step.sum(), alpha=0)  # NaN if any entry is not finite, which marks the solve as failed.
