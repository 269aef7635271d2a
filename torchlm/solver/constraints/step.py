"""The local model under constraints: a solver whose damped step keeps them, to first order, and the bounds too.

Its gradient is that of the Lagrangian, g + Nᵀλ, which vanishes at a constrained minimum; so the stopping tests apply as
they are. These λ come from the quadratic program with the diagonal of JᵀJ, as those tests measure by the diagonal too.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.tolerances import central_error, half_digits, residual_rounding
from torchlm.linear.choice import affords_qr
from torchlm.linear.operator import Dense
from torchlm.linear.qr import QR
from torchlm.linear.system import LeastSquaresSolver
from torchlm.problem.bounds import Bounds
from torchlm.solver.constraints.quadratic import Array, QuadraticProgram, rows_of, times
from torchlm.solver.constraints.region import Region, filled, on_host
from torchlm.solver.stopping import Point

_DENSE = 800  # parameters, up to which the active rows join the system
_BENDING = 200  # parameters, up to which it has the curvature of the constraints too
_FLATTEST = 0.02  # The share of JᵀJ that is kept in a direction in which the constraints bend the cost down.
_SHORTFALL = 1e-3  # A step that ends within this share of its length from a limit is meant to end on it.


class Constrained(LeastSquaresSolver):
    hessian: Array | None = None
    """Of the Lagrangian along the active constraints, if they bend."""

    def __init__(self, inner: LeastSquaresSolver, region: Region, x: Tensor, bounds: Bounds | None) -> None:
        """`inner` solves the system without the constraints, at a feasible x."""
        self.inner, self.system, self.name = inner, inner.system, inner.name
        self.region, self.x, self.bounds = region, x, bounds
        self.normals, self.tolerance, values = region.normals(x), region.tolerance(x), region.values(x)
        self.low, self.high = (limit - values for limit in region.limits(x, bounds))
        self.on_limit = np.minimum(-self.low, self.high) <= self.tolerance
        self.plain_gradient, diagonal = on_host(inner.gradient), on_host(inner.diagonal)
        self.has_effect = bool(diagonal.any())
        if not np.isfinite([self.plain_gradient, diagonal]).all():  # The iteration asks for other units or derivatives.
            self.gradient, self.diagonal, self.multipliers = inner.gradient, inner.diagonal, np.zeros(len(values))
            return
        diagonal, weighted = filled(diagonal, self.normals)
        is_dense = (
            len(x) <= _DENSE
            and inner.name != "cg"
            and affords_qr(self.system.jacobian, self.system.jacobian.shape[0], True)
        )
        up = down = np.zeros((0, len(x)))
        if is_dense and region.bends and len(x) <= _BENDING:
            up, down = self._bending(self._estimate(diagonal) if region.multipliers is None else region.multipliers)
        region.metric = diagonal = diagonal + np.square(up).sum(0)
        self.multipliers, count = self._estimate(diagonal), len(self.normals)
        self.diagonal = x.new_tensor(diagonal)
        pull = self.multipliers[:count] @ self.normals + self.multipliers[count:]
        self.gradient = x.new_tensor(self.plain_gradient + pull)
        if is_dense:
            # A step along the active rows does not feel them. They make the system regular where only they can.
            active = self._active(self.multipliers)
            rows = rows_of(weighted, active) * np.where(active[:, None] < count, 1, np.sqrt(diagonal))
            self.inner = self._with_rows(np.concatenate([rows, up]), down, np.sqrt(np.where(diagonal > 0, diagonal, 1)))
        elif (pressed := self.sides[count:] != 0).any():  # There may be thousands, and as rows each costs a solve.
            inner.coupled = x.new_tensor(pressed) == 0

    def _estimate(self, diagonal: Array) -> Array:
        program = QuadraticProgram.of_diagonal(self.normals, diagonal)
        return program.solve(
            -program.inverse(self.plain_gradient[:, None])[:, 0], self.low, self.high, self.region.multipliers
        )[1]

    def _active(self, multipliers: Array) -> Array:
        return (self.on_limit & ((multipliers != 0) | (self.low == self.high))).nonzero()[0]

    @property
    def sides(self) -> Array:
        """−1 or 1 for each row that presses against its lower or its upper limit."""
        return np.sign(self.multipliers) * self.on_limit

    def _bending(self, multipliers: Array) -> tuple[Array, Array]:
        """Rows U and V, with UᵀU − VᵀV = Σ λᵢ∇²cᵢ along the active constraints."""
        weights, none = (multipliers * self.on_limit)[: len(self.normals)], np.zeros((0, len(self.x)))
        if not weights.any():
            return none, none
        second = on_host(self.region.source.expand(self.x, self.x.new_tensor(weights).dot).hessian.dense())
        if not (np.isfinite(second).all() and second.any()):
            return none, none
        norms = np.sqrt(filled(on_host(self.inner.diagonal) + np.abs(second.diagonal()), self.normals)[0])
        norms[norms == 0] = 1
        rows = rows_of(self.normals, self._active(multipliers)) / norms
        rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
        along = np.eye(len(norms)) - np.linalg.pinv(rows, half_digits(self.region.eps)) @ rows
        self.along, self.hessian = (
            along / norms[:, None],
            along @ ((second + second.T) / 2 / norms / norms[:, None]) @ along,
        )
        values, vectors = np.linalg.eigh(self.hessian)
        roots = np.sqrt(np.abs(values))[:, None] * vectors.T * norms
        return roots[values > 0], roots[values < 0]

    def _with_rows(self, more: Array, less: Array, norms: Array) -> QR:
        """The solver of a system whose JᵀJ has gained some rows and lost others, and whose gradient is the same."""
        system = self.system
        matrix = np.concatenate([on_host(system.jacobian.triangle(system.residuals)), np.pad(more, ((0, 0), (0, 1)))])
        if len(less):  # In coordinates in which JᵀJ is the identity, each singular value of these takes its share.
            _, values, right = np.linalg.svd(less / norms @ np.linalg.pinv(matrix[:, :-1] / norms), full_matrices=False)
            kept = np.sqrt(np.maximum(1 - values**2, _FLATTEST))[:, None]
            matrix = matrix + right.T @ ((right @ matrix) * (np.c_[kept.repeat(len(norms), 1), 1 / kept] - 1))
        rows = self.x.new_tensor(matrix)
        jacobian = Dense(system.jacobian.name, rows[:, :-1], system.jacobian.memory_limit)
        return QR(replace(system, jacobian=jacobian, residuals=rows[:, -1]))

    def measured(self, point: Point) -> Point:
        """With the gain that is left on the way to the limits that have multipliers."""
        slack = np.where(
            self.on_limit | (self.multipliers == 0), 0, np.where(self.multipliers > 0, self.high, self.low)
        )
        if not self.has_effect:  # The sizes that the constraints lend would hide a plateau, or an underflow.
            point = point._replace(size=0 * point.size, influence=0 * point.influence)
        return point._replace(slope=(point.slope.square() + 2 * abs(float(self.multipliers @ slack))).sqrt())

    def factor(self, mu: float, scale: Tensor | None) -> Tensor:
        pivot, eps = self.inner.factor(mu, scale), torch.finfo(self.x.dtype).eps
        self.program = QuadraticProgram(self.normals, self._inverse, eps)
        if not self.inner.is_sound(float(pivot), mu, eps):  # The step is rejected, whatever it is.
            self._step, self.pulls = torch.zeros_like(self.x), np.zeros(len(self.low))
            return pivot
        is_out = np.zeros(len(self.low), bool)
        is_out[len(self.normals) :] = self.inner.coupled is not None and on_host(self.inner.coupled) == 0
        low, high = np.where(is_out, -np.inf, self.low), np.where(is_out, np.inf, self.high)
        with np.errstate(all="ignore"):  # A solve that failed leaves NaN, which marks the step.
            step, self.pulls = self.program.solve(on_host(self.inner.step()), low, high, self.multipliers)
        self.pulls = np.where(is_out, self.multipliers, self.pulls)
        is_singular = not mu and isinstance(self.inner, QR) and pivot < residual_rounding(eps) ** 2
        if is_singular and np.setdiff1d(self.program.working, self._active(self.multipliers)).size:
            # The step of least norm leaves out the directions that cost nothing, and one may lead past the new row.
            return self.factor(central_error(eps), self.diagonal.masked_fill(self.diagonal == 0, 1))
        self._step = self.x.new_tensor(step)
        return pivot

    def _inverse(self, columns: Array) -> Array:
        return on_host(self.inner.solve_many(self.x.new_tensor(columns)))

    def step(self) -> Tensor:
        return self._step

    def solve(self, right: Tensor) -> Tensor:
        """Along the rows that held the last step."""
        with np.errstate(all="ignore"):
            return self.x.new_tensor(self.program.held(on_host(self.inner.solve(right)))[0])

    def is_sound(self, pivot: float, mu: float, eps: float) -> bool:
        return self.inner.is_sound(pivot, mu, eps)

    def curvature(self, step: Tensor) -> Tensor:
        return self.inner.curvature(step)

    def slope(self, step: Tensor) -> Tensor:
        """gᵀh, without the rounding of the rows that stay on their limits, which would drown the last steps."""
        changes = times(self.normals, on_host(step))
        changes[self.on_limit & (np.abs(changes) <= 2 * self.tolerance)] = 0
        return self.gradient @ step - float(self.multipliers @ changes)

    def restore(self, x: Tensor) -> Tensor | None:
        """The end of the last step, on the true constraints; None if it cannot be brought there."""
        step, count = on_host(x - self.x), len(self.normals)
        limits = np.where(self.pulls > 0, self.high, self.low)
        slack, rounding = (np.abs(limits - times(self.normals, each)) for each in (step, on_host(self._step)))
        allowed = self.tolerance + 2 * rounding + _SHORTFALL * times(np.abs(self.normals), np.abs(step))
        held = np.sign(self.pulls) * (slack <= allowed)
        if self.bounds is not None and held[count:].any():
            sides = x.new_tensor(held[count:])
            x = torch.where(sides > 0, self.bounds.high, torch.where(sides < 0, self.bounds.low, x))
        restored = self.region.restore(x, self.bounds, held)
        if restored.is_feasible:
            self.region.multipliers = self.pulls
        return restored.x if restored.is_feasible else None

    def downhill(self) -> Tensor | None:
        """A step along the active constraints that would gain ½ by their curvature, at a saddle or a maximum."""
        if self.hessian is None:
            return None
        gram = on_host(self.system.jacobian.gram())
        if self.system.prior_precision is not None:
            gram += np.diag(on_host(self.system.prior_precision))
        values, vectors = np.linalg.eigh(self.along.T @ gram @ self.along + self.hessian)
        if not values[0] < -half_digits(self.region.eps):
            return None
        return self.x.new_tensor(self.along @ vectors[:, 0] / np.sqrt(-values[0]))
