"""The cost as a function of the nonlinear parameters alone: variable projection (Golub and Pereyra, 1973).

At each value of these, the *shape*, the linear parameters are solved for. Losses and priors are folded into the
residuals, so that the cost is ½‖r‖² throughout. The Jacobian is Kaufman's (1975): that of the model at fixed linear
parameters, less what their columns can absorb. It comes from forward differences, which serve NumPy and torch alike;
the last digits are left to the single-fit solver.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm import residuals as residual_functions
from torchlm.core.batch.minimize import Minima, minimize
from torchlm.core.bounds import Bounds
from torchlm.core.options import Options
from torchlm.fitting.search.evaluation import Predictor
from torchlm.models.projection import project

_ELEMENTS = 1 << 18  # in a chunk, which then stays in the cache
_REWEIGHTINGS = 4
_CLAMPINGS = 3


class Landscape:
    """Shapes are (b, k) and whole parameter vectors (b, n)."""

    def __init__(self, predict: Predictor, bounds: Bounds, linear: Sequence[int], reach: float) -> None:
        """`reach` is a value of a linear parameter whose term is sure not to drown in the rest of the model."""
        self.predict, self.curve, self.linear = predict, predict.curve, list(linear)
        self.box, self.count = bounds, len(bounds.low)
        self.nonlinear = [j for j in range(self.count) if j not in self.linear]
        self.bounds = Bounds(*(side[self.nonlinear] for side in bounds))
        self.limits = Bounds(*(side[self.linear] for side in bounds))
        self.origin = self.limits.project(torch.zeros_like(self.limits.low))
        outward = torch.where(self.limits.high - self.origin >= self.origin - self.limits.low, 1, -1)
        self.units = self.limits.project(self.origin + outward * (reach + self.origin.abs())) - self.origin
        self.corners = self.origin + torch.cat([torch.zeros_like(self.origin)[None], self.units.diag()])
        self.bounded = bool(self.limits.low.isfinite().any() or self.limits.high.isfinite().any())
        self.target = self.curve.whiten(self.curve.y)
        factors = [self.curve.importance, self.curve.weights if self.curve.loss == "poisson" else None]
        given = [self.curve.per_residual(each) for each in factors if each is not None]
        self.importance = torch.stack(given).prod(0) if given else None
        values = self.target.sqrt() if self.curve.loss == "poisson" else self.target
        self.size = vector_norm(self._weigh(values)).item()
        """The norm of the data, in the units of the residuals."""

    def terms(self, shapes: Tensor) -> Tensor:
        """The whitened model at the origin of the linear parameters, then its column for each: (b, 1 + L, m)."""
        own = dict(zip(self.nonlinear, shapes[..., None].unbind(1), strict=True))
        own |= dict(zip(self.linear, self.corners[None].unbind(2), strict=True))
        values = self.curve.whiten(self.predict([own[j] for j in range(self.count)]))
        values = values.expand(len(shapes), -1, -1)
        return torch.cat([values[:, :1], (values[:, 1:] - values[:, :1]) / self.units[:, None]], 1)

    def complete(self, shapes: Tensor) -> Tensor:
        """The whole parameter vectors."""
        return self.in_chunks(lambda part: self._solve(part)[0], shapes)

    def costs(self, shapes: Tensor) -> Tensor:
        return self.in_chunks(lambda part: cost_of(self._finish(*self._solve(part)[:2])), shapes)

    def true_residuals(self, theta: Tensor) -> Tensor:
        """Those of the model itself, with nothing assumed about linearity."""
        return self._finish(theta, self.curve.whiten(self.predict.at(theta)) - self.target)

    def descend(self, shapes: Tensor, passes: int) -> Minima:
        """Levenberg-Marquardt from each shape, for at most so many evaluations."""
        eps = self.predict.eps
        options = Options(max_trials=1, gtol=eps**0.35, xtol=eps**0.5, ftol=eps**0.6)
        bounds = Bounds(*(side[:, None] for side in self.bounds))
        return minimize(self._linearize, shapes.T.contiguous(), bounds=bounds, options=options, max_iter=passes)

    def in_chunks(self, function: Callable[[Tensor], Tensor], shapes: Tensor) -> Tensor:
        rows = max(_ELEMENTS // (len(self.target) * (1 + len(self.linear))), 1)
        return function(shapes) if len(shapes) <= rows else torch.cat([function(part) for part in shapes.split(rows)])

    def _solve(self, shapes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The whole parameters, the whitened prediction − y, and the linear columns."""
        terms = self.terms(shapes)
        columns, wanted = terms[:, 1:], self.target - terms[:, 0]
        if not self.linear:
            return shapes, -wanted, columns
        poisson, loss = self.curve.loss == "poisson", self.curve.robust_loss
        weights = (self.target + 1).rsqrt() if poisson else None
        for _ in range(_REWEIGHTINGS if loss else 1):
            values, misfit = self._project(columns, wanted, weights)
            if loss:
                weights = loss.weights(misfit, self.curve.f_scale)
        if poisson:  # Least squares does not know that an expected count is positive.
            negative = (misfit + self.target <= 0).any(1, keepdim=True)
            values = torch.where(negative, self.limits.project(values.abs()), values)
            misfit = _combine(values - self.origin, columns) - wanted
        theta = shapes.new_empty(len(shapes), self.count)
        theta[:, self.nonlinear], theta[:, self.linear] = shapes, values
        return theta, misfit, columns

    def _project(self, columns: Tensor, wanted: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        """The best linear parameters under their priors. One that breaks a bound is held there, and the rest redone."""
        matrix, right = columns, wanted
        if weights is not None or self.importance is not None:
            weights = self._weigh(torch.ones_like(self.target) if weights is None else weights)
            matrix, right = columns * weights[..., None, :], wanted * weights
        if (penalty := self.curve.penalty) is not None:
            root = penalty.stiffness.sqrt()[self.linear]
            centre = (penalty.centre + torch.zeros_like(penalty.stiffness))[self.linear]
            matrix = torch.cat([matrix, root.diag().expand(len(matrix), -1, -1)], 2)
            right = torch.cat([right, (root * (centre - self.origin)).expand(len(right), -1)], 1)
        coefficients, rest = project(matrix, right)
        values = self.origin + coefficients
        if matrix is columns and not self.bounded:
            return values, -rest
        held = torch.zeros_like(values, dtype=torch.bool)
        for _ in range(_CLAMPINGS if self.bounded else 0):
            outside = (values < self.limits.low) | (values > self.limits.high)
            if not outside.any():
                break
            held, values = held | outside, self.limits.project(values)
            known = (values - self.origin) * held
            values = torch.where(
                held, values, self.origin + project(matrix * ~held[..., None], right - _combine(known, matrix))[0]
            )
        values = self.limits.project(values)
        return values, _combine(values - self.origin, columns) - wanted

    def _weigh(self, values: Tensor) -> Tensor:
        return values if self.importance is None else values * self.importance

    def _finish(self, theta: Tensor, misfit: Tensor) -> Tensor:
        if self.curve.loss == "poisson":
            misfit = residual_functions.poisson(misfit + self.target, self.target)
        elif loss := self.curve.robust_loss:
            misfit = (2 * loss.costs(misfit, self.curve.f_scale)).sqrt().copysign(misfit)
        misfit = self._weigh(misfit)
        if (penalty := self.curve.penalty) is None:
            return misfit
        return torch.cat([misfit, penalty.stiffness.sqrt() * (theta - penalty.centre)], -1)

    def _linearize(self, x: Tensor) -> tuple[Tensor, Tensor]:
        rows = self.in_chunks(self._residuals_and_jacobian, x.T)
        return rows[:, 0].T, rows[:, 1:].permute(1, 2, 0)

    def _residuals_and_jacobian(self, shapes: Tensor) -> Tensor:
        """(b, 1 + k, m)."""
        theta, misfit, columns = self._solve(shapes)
        residuals, jacobian = self._finish(theta, misfit), self._differences(theta)
        if self.linear:
            if self.curve.loss != "linear" or self.curve.penalty is not None or self.importance is not None:
                # The columns as the loss and the priors see them.
                steps = (self.predict.eps**0.5 * self.size / vector_norm(columns, dim=2)).nan_to_num(0, 0, 0)[..., None]
                axes = torch.eye(self.count, dtype=theta.dtype, device=theta.device)[self.linear]
                moved = self._finish(theta[:, None] + steps * axes, misfit[:, None] + steps * columns)
                columns = (moved - residuals[:, None]).nan_to_num(0, 0, 0)
            if self.bounded:  # A parameter that a bound holds absorbs nothing.
                columns = columns * (self.limits.active(theta[:, self.linear]) == 0)[..., None]
            jacobian = project(columns[:, None], jacobian)[1]
        return torch.cat([residuals[:, None], jacobian], 1)

    def _differences(self, theta: Tensor) -> Tensor:
        """The derivatives of the true residuals with respect to the shape, (b, k, m)."""
        shapes, root = theta[:, self.nonlinear], self.predict.eps**0.45
        width = (self.bounds.high - self.bounds.low).clamp(max=1)
        steps = root * torch.where(shapes == 0, width, shapes.abs())
        rows = theta[:, None].expand(-1, len(self.nonlinear), -1)
        axes = torch.eye(self.count, dtype=theta.dtype, device=theta.device)[self.nonlinear].expand_as(rows)
        moved = self._step(rows, axes * steps[..., None])
        values = self.true_residuals(torch.cat([theta[:, None], moved], 1).flatten(0, 1)).unflatten(0, (len(theta), -1))
        centre, changes = values[:, 0], values[:, 1:] - values[:, :1]
        # A step in proportion to the parameter leaps over a narrow peak that stands far from 0.
        effect = vector_norm(changes, dim=2) / (self.size + vector_norm(centre, dim=1, keepdim=True))
        if (coarse := effect > 1e4 * root).any():
            finer = torch.maximum(steps * root / effect, 4 * torch.finfo(theta.dtype).eps * shapes.abs())
            moved[coarse] = self._step(rows[coarse], axes[coarse] * finer[coarse][:, None])
            changes[coarse] = self.true_residuals(moved[coarse]) - centre[coarse.nonzero()[:, 0]]
        return (changes / (moved - rows).sum(2, keepdim=True)).nan_to_num(0, 0, 0)

    def _step(self, theta: Tensor, steps: Tensor) -> Tensor:
        """Forward, or backward from an upper bound."""
        return self.box.project(torch.where(theta + steps <= self.box.high, theta + steps, theta - steps))


def cost_of(residuals: Tensor) -> Tensor:
    """½‖r‖² of each row, and inf for NaN."""
    return (0.5 * residuals.square().sum(-1)).nan_to_num(math.inf, math.inf)


def _combine(coefficients: Tensor, columns: Tensor) -> Tensor:
    return (coefficients[:, None] @ columns)[:, 0]
