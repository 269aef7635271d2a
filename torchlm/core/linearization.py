"""The local model of the cost: the dear part of an iteration, made once and shared by all its trials."""

import torch
from torch import Tensor

from torchlm.core import stopping
from torchlm.core.bounds import binds
from torchlm.core.hessian import Hessian, Isotropic
from torchlm.core.problem import Problem
from torchlm.core.refined import Refined
from torchlm.core.solvers import SOLVERS, affords_qr, choose_solver, repays_refinement
from torchlm.core.state import State
from torchlm.core.system import Solver, System

_LOST_DIGITS = 1e3  # A squared pivot below this many ε leaves the step fewer than three digits.
_CHEAP_HESSIAN = 32  # parameters


class Linearization:
    """The gradient and curvature at x, and the step for any damping."""

    system: System | None = None
    weights: Tensor | None = None
    """The robust loss's weight on each residual."""
    doubt: Tensor | None = None
    refinement_failed = False

    def __init__(self, problem: Problem, x: Tensor, needs: str = "gauss_newton", state: State | None = None) -> None:
        """`needs` is the curvature that the method uses: "gauss_newton", "hessian" or "none"."""
        self.problem, self.x, self.needs = problem, x, needs
        self.solver = self._from_hessian() if needs == "hessian" else self._from_jacobian(state or State())
        self.costs = problem.costs(x, self.residuals)
        self.gradient, self.diagonal = self.solver.gradient, self.solver.diagonal
        room = None
        if problem.bounds is not None:
            room = problem.bounds.room(x, self.gradient)
            self.solver.coupled = ~binds(room, self.gradient, self.diagonal)
        self.free_gradient = self.gradient if room is None else self.gradient * (room > 0)
        self.point, self.step_weights = stopping.measure_point(
            x, self.costs[0], self.gradient, self.diagonal, room, problem.source.eps
        )

    def _from_jacobian(self, state: State) -> Solver:
        problem, options = self.problem, self.problem.options
        self.residuals, jacobian = problem.ranks.together(lambda: problem.source.linearize(self.x))
        if self.residuals.ndim == 0:
            return self._from_hessian()
        self.path, self.doubt = jacobian.name, jacobian.doubt
        self.count = problem.ranks.count(len(self.residuals))
        residuals = self.residuals
        if options.robust_loss is not None:
            self.weights = options.robust_loss.weights(residuals, options.f_scale)
            residuals, jacobian = residuals * self.weights, jacobian.weighted(self.weights)
        penalty = problem.penalty
        stiffness, pull = (None, None) if penalty is None else (penalty.stiffness, penalty.gradient(self.x))
        self.system = System(problem.ranks.join(jacobian), residuals, stiffness, pull, problem.ranks)
        name = "cg" if self.needs == "none" else choose_solver(options.solver, self.system.jacobian)
        if name != "cg" and self._lost_digits(state.pivot) and self._may_use_qr(essential=False):
            name = "qr"
        may_refine = options.solver == "auto" and name == "cholesky" and state.pivot > state.rough_pivot
        if may_refine and repays_refinement(self.system.jacobian, self.count):
            return Refined(self.system)
        return SOLVERS[name](self.system)

    def _from_hessian(self) -> Solver:
        problem, ranks = self.problem, self.problem.ranks
        self.residuals, gradient, hessian = ranks.together(lambda: problem.source.expand(self.x, problem.misfit))
        self.path, self.count = hessian.name, ranks.count(self.residuals.numel())
        gradient, stiffness = ranks.sum(gradient), torch.zeros_like(gradient)
        if problem.penalty is not None:
            gradient, stiffness = gradient + problem.penalty.gradient(self.x), problem.penalty.stiffness
        if self.needs == "none" and len(gradient) > _CHEAP_HESSIAN:
            return Isotropic(gradient, ranks.sum(hessian.transposed_times(gradient)) + stiffness * gradient)
        return Hessian(gradient, ranks.sum(hessian.dense()) + stiffness.diag())

    def _may_use_qr(self, essential: bool) -> bool:
        if self.system is None or self.problem.options.solver != "auto":
            return False
        return affords_qr(self.system.jacobian, self.count, essential)

    def _lost_digits(self, pivot: float) -> bool:
        return not pivot > _LOST_DIGITS * torch.finfo(self.x.dtype).eps

    def sharpen(self, pivot: float, essential: bool) -> bool:
        """Change to a more accurate solver if this one has lost the digits. Returns whether it did.

        That is `essential` to a method that has no damping to raise instead.
        """
        if self.system is None or self.solver.name not in ("cholesky", "kernel") or not self._lost_digits(pivot):
            return False
        if isinstance(self.solver, Refined):
            self.refinement_failed, name = True, "cholesky"
        elif self._may_use_qr(essential):
            name = "qr"
        else:
            return False
        coupled = self.solver.coupled
        self.solver = SOLVERS[name](self.system)
        self.solver.coupled = coupled
        return True

    def advise(self, state: State, pivot: float) -> None:
        """Leave in the state what the next linearization needs to choose its solver."""
        state.pivot = pivot if pivot >= 0 else 0.0
        if self.refinement_failed:
            state.rough_pivot = max(state.rough_pivot, 2 * state.pivot)

    def solve(self, mu: float, scale: Tensor | None) -> tuple[Tensor, Tensor]:
        """The step for a damping μ and a diagonal DᵀD, and the least pivot of its factorization."""
        pivot = self.solver.factor(mu, scale)
        step = self.solver.step()
        if self.solver.coupled is not None:
            damped = self.diagonal + (mu if scale is None else mu * scale)
            alone = (self.gradient / damped.clamp(min=torch.finfo(step.dtype).tiny)).nan_to_num()
            step = torch.where(self.solver.coupled, step, -alone)
        return step, pivot + 0 * step.sum()  # NaN if any entry is not finite, which marks the solve as failed.
