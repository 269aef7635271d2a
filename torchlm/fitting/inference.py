"""What the data say about the parameters of a fitted curve: covariance, bands, profiles and sensitivity."""

import math
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.analysis import profile
from torchlm.analysis.conditioning import Conditioning
from torchlm.analysis.covariance import Information, loss_curvature, robust_scales
from torchlm.analysis.distributions import critical_value
from torchlm.core.problem import Problem
from torchlm.core.records import Status
from torchlm.core.scalars import divide
from torchlm.core.trials import BadStart
from torchlm.derivatives.explicit import real_vector
from torchlm.fitting.curve import Curve
from torchlm.fitting.driver import Solution
from torchlm.reporting.wording import listed


def _per_residual(values: Tensor, y: Tensor) -> Tensor:
    return values.expand(y.shape).reshape(-1).repeat_interleave(1 + y.is_complex())


class Inference:
    """All vectors and matrices here are over the free parameters. A prior counts as one more observation."""

    def __init__(self, curve: Curve, solution: Solution, absolute: bool) -> None:
        self.curve = replace(curve, settings=curve.settings.quiet())
        self.x, self.cost, self.residuals = solution.x, solution.cost, solution.residuals
        self.active, self.idle = solution.active, solution.idle
        data, options, penalty = curve.data, curve.settings.options, curve.parameters.penalty
        self.known_noise = absolute or data.poisson
        jacobian = solution.jacobian
        if data.poisson:  # Fisher's information: Σ ∇μ ∇μᵀ / μ.
            mean = self.prediction
            root = data.whiten(mean.where(mean > 0, math.inf).rsqrt()).reshape(-1)
            jacobian = curve.prediction_jacobian(self.x, data.x, data.y).weighted(root)
        self.error, self.stiffness = solution.source.error_of(jacobian), penalty and penalty.stiffness
        self.information = Information(jacobian, self.error, self.stiffness, self.idle)
        self.dof = data.count + curve.parameters.priors - self.information.rank
        self.variance = 1.0 if self.known_noise else 2 * self.cost / self.dof if self.dof > 0 else math.inf
        self.noise = self.variance
        """The variance of a new residual. Under a robust loss `variance` is instead what scales the covariance."""
        if options.robust_loss is not None:
            present = _per_residual(self.x.new_ones(()) if data.used is None else data.used, data.y)
            scales = robust_scales(options.robust_loss, self.residuals, present, options.f_scale, self.dof)
            self.variance, curvature = (scale.item() for scale in scales)
            weights = torch.full_like(self.residuals, math.sqrt(curvature))
            self.information = Information(jacobian.weighted(weights), self.error, self.stiffness, self.idle)
            self.noise = 1.0 if absolute else self.variance / curvature
        self.covariance = self.information.covariance(self.variance)

    @property
    def prediction(self) -> Tensor:
        y = self.curve.data.y
        return self.curve.predict(self.x).detach().to(y.dtype).expand(y.shape)

    def critical(self, level: float) -> float:
        """Student's t if the noise was estimated from the residuals, and otherwise the normal's."""
        estimated = not self.known_noise or self.curve.settings.options.robust_loss is not None
        return critical_value(level, self.dof if estimated else math.inf)

    def _limits(self) -> tuple[list[float], list[float]]:
        bounds, count = self.curve.parameters.bounds, len(self.x)
        return (bounds.low.tolist(), bounds.high.tolist()) if bounds else ([-math.inf] * count, [math.inf] * count)

    def wald_intervals(self, level: float) -> list[tuple[float, float]]:
        widths = (self.critical(level) * self.covariance.diagonal().sqrt()).tolist()
        rows = zip(self.x.tolist(), widths, *self._limits(), strict=True)
        return [(max(value - width, low), min(value + width, high)) for value, width, low, high in rows]

    def profile_intervals(self, level: float) -> list[tuple[float, float]]:
        target, errors = self.critical(level), self.covariance.diagonal().sqrt().tolist()
        if not 0 < self.variance < math.inf:
            return self.wald_intervals(level)
        intervals, lowest, unsure = [], self.cost, set()
        redundant = {j for group in self.information.groups if len(group) > 1 for j in group}
        for j, (value, *walls) in enumerate(zip(self.x.tolist(), *self._limits(), strict=True)):
            if j in redundant:
                intervals.append((walls[0], walls[1]))
                continue
            step = target * errors[j] if errors[j] < math.inf else (abs(value) or 1.0) / 4
            ends = []
            for sign, wall in zip((-1, 1), walls, strict=True):
                trace = _Profile(self, j)
                ends.append(profile.limit(trace.distance, value, sign * step, wall, target))
                lowest = min(lowest, trace.lowest)
                if trace.unfinished and ends[-1] != wall:
                    unsure.add(self.curve.parameters.free[j])
            intervals.append((ends[0], ends[1]))
        if unsure:
            message = f"the profile of {listed(sorted(unsure))} did not converge at an end, which may lie further out"
            warnings.warn(message, stacklevel=3)
        if 2 * (self.cost - lowest) > 1e-3 * self.variance and self.cost - lowest > 1e-9 * self.cost:
            warnings.warn(
                f"the profile met a cost of {lowest:.6g}, below the fit's {self.cost:.6g}, so the fit is not at the "
                "lowest minimum; fit again with starts=",
                stacklevel=3,
            )
        return intervals

    def variances(self, x: Any, prediction: Tensor) -> Tensor:
        """Of the fitted curve at x, for each real number in it."""
        jacobian = self.curve.prediction_jacobian(self.x, x, prediction)
        variances = torch.cat([self.information.variances(block) for block in jacobian.row_blocks()])
        return (self.variance * variances).nan_to_num(math.inf, math.inf)

    def scatter(self, prediction: Tensor, sigma: Tensor | None, at_data: bool) -> Tensor | None:
        """The variance of a new measurement, for each real number of a prediction. None if it takes a `sigma`."""
        data = self.curve.data
        if sigma is None and (data.poisson or data.relative):
            sigma = prediction.clamp(min=0).sqrt() if data.poisson else prediction.abs()
        if sigma is None:
            sigma = self.deviations()
            counted = sigma if data.used is None else sigma[data.used]
            if counted.amin() == counted.amax():
                sigma = counted.amin()
            elif not at_data:
                return None
        return self.noise * _per_residual(sigma.square(), prediction)

    def deviations(self) -> Tensor:
        """σ of each point, as it was given."""
        data = self.curve.data
        if data.covariance is not None:
            return data.covariance.diagonal().sqrt().view(data.y.shape)
        return torch.ones_like(data.y.real) if data.scale is None else data.scale.reciprocal()

    def _inverse_hessian(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """(JᵀWJ + Σ ψᵢ∇²rᵢ + Λ)⁻¹ for the parameters off their bounds, and which of those are undetermined."""
        source, options, residuals = self.curve.source_at(self.x), problem.options, self.residuals
        pull, curvature = residuals, torch.ones_like(residuals)
        if (loss := options.robust_loss) is not None:
            pull = residuals * loss.weights(residuals, options.f_scale).square()
            curvature = loss_curvature(loss, residuals, options.f_scale)
        jacobian, moving = source.jacobian(self.x), self.active == 0
        stiffness = torch.zeros_like(self.x) if self.stiffness is None else self.stiffness * moving
        information = Information(jacobian, self.error, stiffness, {*self.idle, *(~moving).nonzero()[:, 0].tolist()})
        second = source.expand(self.x, lambda values: pull @ values).hessian.dense()
        if not second.isfinite().all():
            numeric = replace(self.curve, context=self.curve.context._replace(path="central"))
            second = numeric.source_at(self.x).expand(self.x, lambda values: pull @ values).hessian.dense()
        # In a basis that makes JᵀJ the identity, a large condition number costs no digits.
        basis = information.root * moving
        columns = jacobian.dense() @ basis.T
        hessian = columns.T @ (curvature[:, None] * columns) + basis @ (second + stiffness.diag()) @ basis.T
        return basis.T @ torch.linalg.inv_ex(hessian).inverse @ basis, information.undetermined & moving

    @cached_property
    def sensitivity(self) -> Tensor:
        """∂θ/∂y = −H⁻¹ ∂g/∂y, of shape (n, *y.shape). The gradient is g = (∂μ/∂θ)ᵀ ∂cost/∂μ for the prediction μ."""
        curve, data = self.curve, self.curve.data
        problem = Problem(curve.source_at(self.x), curve.settings.options)
        inverse, undetermined = self._inverse_hessian(problem)
        jacobian = curve.prediction_jacobian(self.x, data.x, data.y)
        with torch.enable_grad():
            y, mean = data.y.clone().requires_grad_(), self.prediction.clone().requires_grad_()
            cost = problem.misfit(real_vector(replace(data, y=y).residuals(mean)))
            slope = real_vector(torch.autograd.grad(cost, mean, create_graph=True)[0])
            if data.poisson:  # ∂cost/∂μ = 1 − y/μ, whose derivative the residuals lose at a count of 0.
                slope = -real_vector(data.whiten(y / mean.where(mean > 0, math.inf)))
            rows = [-torch.autograd.grad(slope, y, jacobian.times(row), retain_graph=True)[0] for row in inverse]
        matrix = torch.stack(rows)
        matrix[undetermined] = math.inf
        return matrix

    def conditioning(self) -> Conditioning:
        information, y = self.information, self.curve.data.y
        values = information.singular_values
        if information.rank < len(values):
            return Conditioning(math.inf, information.rank, values)
        number, size = (values[0] / values[-1]).item(), vector_norm(information.norms * self.x).item()
        gains = real_vector(self.sensitivity).view(len(values), -1) * information.norms[:, None]
        gain = torch.linalg.matrix_norm(gains, 2).item() if gains.isfinite().all() else math.inf
        used = y if self.curve.data.used is None else y[self.curve.data.used]
        weights = divide(gain * vector_norm(used).item(), size * number), divide(math.sqrt(2 * self.cost), size)
        return Conditioning(number, information.rank, values, 2, weights[0], weights[1] / values[0].item())


class _Profile:
    """The least cost with one parameter held. Each refit starts from the nearest that lies towards the estimate."""

    def __init__(self, inference: Inference, index: int) -> None:
        self.inference, self.index, self.lowest = inference, index, inference.cost
        self.centre = inference.x[index].item()
        self.visited, self.unfinished = {0.0: inference.x}, False

    def distance(self, value: float) -> float:
        rise = self._cost(value) - self.inference.cost
        return math.sqrt(2 * max(rise, 0.0) / self.inference.variance) if not math.isnan(rise) else rise

    def _cost(self, value: float) -> float:
        curve, j, away = self.inference.curve, self.index, abs(value - self.centre)
        point = self.visited[max(known for known in self.visited if known <= away)].clone()
        point[j] = value
        penalty = curve.parameters.penalty
        try:
            if len(point) == 1:
                source = curve.source_at(self.inference.x)
                cost = Problem(source, curve.settings.options, penalty).costs(point, source.plain(point))[0].item()
            else:
                held = curve.holding(j, point)
                options = replace(curve.settings.options, ftol=held.context.eps**0.75)
                settings = replace(curve.settings, options=options, max_iter=200, max_nfev=None)
                found = held.minimize(held.parameters.start, settings)
                self.unfinished = found.status == Status.UNFINISHED
                own = 0.0 if penalty is None else (penalty.gradient(point) * (point - penalty.centre))[j].item() / 2
                cost, point = found.cost + own, torch.cat([found.x[:j], point[j : j + 1], found.x[j:]])
        except (BadStart, ArithmeticError):
            return math.nan
        self.visited[away], self.lowest = point, min(self.lowest, cost)
        return cost
