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

from torchlm.basics.tolerances import central_error, central_increment, half_digits
from torchlm.jacobians.differences import Moves, forward
from torchlm.linear.projection import project
from torchlm.problem.bounds import Bounds
from torchlm.problem.noise import Poisson
from torchlm.solver.stopping import Tolerances
from torchlm.starts.descent import Descents, descend
from torchlm.starts.evaluation import Predictor
from torchlm.starts.features import flatten

_ELEMENTS = 1 << 18  # in a chunk, which then stays in the cache
_REWEIGHTINGS = 4
_CLAMPINGS = 3


class Landscape:
    """Shapes are (b, k) and whole parameter vectors (b, n)."""

    def __init__(
        self,
        predict: Predictor,
        bounds: Bounds,
        linear: Sequence[int] = (),
        reach: float = 1.0,
        importance: Tensor | None = None,
    ) -> None:
        """`reach` is a value of a linear parameter whose term is sure not to drown in the rest of the model.

        In a subsample, `importance` is the root of the number of points that each stands for.
        """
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
        noise = self.curve.data.noise
        self.target, self.prior = self.whiten(noise.y), self.curve.space.prior
        self.counts = isinstance(noise, Poisson)
        self.is_quadratic = self.curve.loss is None and not self.counts
        """Whether the linear parameters that it solves for are the best."""
        self.importance = None if importance is None else importance.repeat_interleave(1 + noise.y.is_complex())
        values = self.target.sqrt() if self.counts else self.target
        self.size = vector_norm(self._weigh(values)).item()
        """The norm of the data, in the units of the residuals."""

    def whiten(self, values: Tensor) -> Tensor:
        """Flattened, in units of the noise. Counts are left as they are."""
        return flatten(self.curve.data.noise.whiten(values), self.curve.data.y)

    def terms(self, shapes: Tensor) -> Tensor:
        """The whitened model at the origin of the linear parameters, then its column for each: (b, 1 + L, m)."""
        own = dict(zip(self.nonlinear, shapes[..., None].unbind(1), strict=True))
        own |= dict(zip(self.linear, self.corners[None].unbind(2), strict=True))
        values = self.whiten(self.predict([own[j] for j in range(self.count)]))
        values = values.expand(len(shapes), -1, -1)
        return torch.cat([values[:, :1], (values[:, 1:] - values[:, :1]) / self.units[:, None]], 1)

    def complete(self, shapes: Tensor) -> Tensor:
        """The whole parameter vectors."""
        return self.in_chunks(lambda part: self._solve(part)[0], shapes)

    def costs(self, shapes: Tensor) -> Tensor:
        return self.in_chunks(lambda part: cost_of(self._finish(*self._solve(part)[:2])), shapes)

    def true_residuals(self, theta: Tensor) -> Tensor:
        """Those of the model itself, with nothing assumed about linearity."""
        return self._finish(theta, self.whiten(self.predict.at(theta)) - self.target)

    def descend(self, shapes: Tensor, passes: int) -> Descents:
        """Levenberg-Marquardt from each shape, for at most so many evaluations."""
        eps, bounds = self.predict.eps, Bounds(*(side[:, None] for side in self.bounds))
        tolerances = Tolerances(central_increment(eps), half_digits(eps), 10 * central_error(eps), eps)
        return descend(self._linearize, shapes.T.contiguous(), bounds, tolerances, passes)

    def in_chunks(self, function: Callable[[Tensor], Tensor], shapes: Tensor) -> Tensor:
        rows = max(_ELEMENTS // (len(self.target) * (1 + len(self.linear))), 1)
        return function(shapes) if len(shapes) <= rows else torch.cat([function(part) for part in shapes.split(rows)])

    def _solve(self, shapes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The whole parameters, the whitened prediction − y, and the linear columns."""
        terms = self.terms(shapes)
        columns, wanted = terms[:, 1:], self.target - terms[:, 0]
        if not self.linear:
            return shapes, -wanted, columns
        poisson, loss = self.counts, self.curve.loss
        weights = (self.target + 1).rsqrt() if poisson else None
        for _ in range(_REWEIGHTINGS if loss else 1):
            values, misfit = self._project(columns, wanted, weights)
            if loss:
                weights = loss.weights(misfit)
        if poisson:  # Least squares does not know that an expected count is positive.
            negative = (misfit + self.target < 0).any(1, keepdim=True)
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
        if (prior := self.prior) is not None:
            root = prior.precision.sqrt()[self.linear]
            centre = (prior.mean + torch.zeros_like(prior.precision))[self.linear]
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
        if self.counts:
            noise = self.curve.data.noise
            misfit = flatten(noise.residuals((misfit + self.target).unflatten(-1, noise.y.shape)), noise.y)
        elif loss := self.curve.loss:
            misfit = (2 * loss.costs(misfit)).sqrt().copysign(misfit)
        misfit = self._weigh(misfit)
        if (prior := self.prior) is None:
            return misfit
        return torch.cat([misfit, prior.precision.sqrt() * (theta - prior.mean)], -1)

    def _linearize(self, x: Tensor) -> tuple[Tensor, Tensor]:
        rows = self.in_chunks(self._residuals_and_jacobian, x.T)
        return rows[:, 0].T, rows[:, 1:].permute(1, 2, 0)

    def _residuals_and_jacobian(self, shapes: Tensor) -> Tensor:
        """(b, 1 + k, m)."""
        theta, misfit, columns = self._solve(shapes)
        residuals, jacobian = self._finish(theta, misfit), self._differences(theta)
        if self.linear:
            if not self.is_quadratic or self.prior is not None or self.importance is not None:
                # The columns as the loss and the priors see them.
                steps = (half_digits(self.predict.eps) * self.size / vector_norm(columns, dim=2)).nan_to_num(0, 0, 0)[
                    ..., None
                ]
                axes = torch.eye(self.count, dtype=theta.dtype, device=theta.device)[self.linear]
                moved = self._finish(theta[:, None] + steps * axes, misfit[:, None] + steps * columns)
                columns = (moved - residuals[:, None]).nan_to_num(0, 0, 0)
            if self.bounded:  # A parameter that a bound holds absorbs nothing.
                columns = columns * (self.limits.active(theta[:, self.linear]) == 0)[..., None]
            jacobian = project(columns[:, None], jacobian)[1]
        return torch.cat([residuals[:, None], jacobian], 1)

    def _differences(self, theta: Tensor) -> Tensor:
        """The derivatives of the true residuals with respect to the shape, (b, k, m)."""

        def evaluate(_: Tensor, moves: Moves) -> Tensor:
            rows = theta.repeat(len(moves), 1, 1)
            for row, (j, value) in zip(rows, moves, strict=True):
                row[:, self.nonlinear[j]] = value
            return self.true_residuals(rows.flatten(0, 1)).unflatten(0, rows.shape[:2]).mT

        shapes, bounds = theta[:, self.nonlinear].T, Bounds(*(side[:, None] for side in self.bounds))
        increments = half_digits(self.predict.eps) * torch.where(
            shapes == 0, (bounds.high - bounds.low).clamp(max=1), shapes.abs()
        )
        return (
            forward(evaluate, shapes, self.true_residuals(theta).T, bounds, increments)
            .nan_to_num(0, 0, 0)
            .permute(2, 0, 1)
        )


def cost_of(residuals: Tensor) -> Tensor:
    """½‖r‖² of each row, and inf for NaN."""
    return (0.5 * residuals.square().sum(-1)).nan_to_num(math.inf, math.inf)


def _combine(coefficients: Tensor, columns: Tensor) -> Tensor:
    return (coefficients[:, None] @ columns)[:, 0]
