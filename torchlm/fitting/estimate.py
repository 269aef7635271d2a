"""What the data say about the parameters of a fitted curve: covariance, bands, profiles and sensitivity."""

import math
import warnings
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.basics.scalars import divide
from torchlm.basics.tolerances import rounding
from torchlm.basics.wording import listed
from torchlm.fitting.run import Solution, minimize
from torchlm.fitting.settings import Settings
from torchlm.inference import profile
from torchlm.inference.conditioning import Conditioning
from torchlm.inference.covariance import reduced
from torchlm.inference.ending import mask_of
from torchlm.inference.errors import Scatter, errors_of
from torchlm.inference.ladder import Idle
from torchlm.inference.sensitivity import sensitivity
from torchlm.problem.arrays import real_vector
from torchlm.problem.curve import Curve
from torchlm.solver.records import Status
from torchlm.solver.trials import BadStart


def _per_residual(values: Tensor, y: Tensor) -> Tensor:
    return values.expand(y.shape).reshape(-1).repeat_interleave(1 + y.is_complex())


class Estimate:
    """All vectors and matrices here are over the free parameters."""

    def __init__(
        self, curve: Curve, settings: Settings, x: Tensor, idle: dict[int, Idle], absolute: bool, run: Solution | None
    ) -> None:
        """The `run` that found x, if it is at hand, has its Jacobian."""
        self.curve, self.settings, self.x, self.idle = curve, settings.quiet(), x, idle
        data, derivatives = curve.data, settings.derivatives
        if run is None:
            source = derivatives.source(curve)
            (self.residuals, jacobian), error, self.cost = source.checked(x), source.column_error, curve.cost(x).item()
        else:
            self.residuals, jacobian, error, self.cost = run.residuals, run.jacobian, run.column_error, run.cost
        self.active = curve.space.active(x)
        self.known_noise = absolute or data.noise.known
        if data.noise.known and (scoring := data.noise.scoring(curve.fitted(x))):
            jacobian = derivatives.of_prediction(curve, x, data.x, data.y).weighted(scoring[1].reshape(-1))
        scatter = Scatter(self.cost, data.count, curve.space.prior, self.known_noise, curve.loss, self.residuals)
        self.information, dof, variance, curvature = errors_of(reduced(jacobian), error, mask_of(idle, x), scatter)
        self.dof, self.variance = int(dof), float(variance)
        self.noise = 1.0 if self.known_noise else self.variance / float(curvature)
        """The variance of a new residual. Under a robust loss `variance` is instead what scales the covariance."""
        self.covariance = self.information.covariance(self.variance)

    @property
    def prediction(self) -> Tensor:
        return self.curve.fitted(self.x)

    def critical(self, level: float) -> float:
        """Student's t if the noise was estimated from the residuals, and otherwise the normal's."""
        from scipy.special import ndtri, stdtrit

        if not isinstance(level, Real) or not 0 < level < 1:
            raise ValueError(f"level must be a probability between 0 and 1, such as 0.95, not {level!r}")
        if self.known_noise and self.curve.loss is None:
            return -float(ndtri((1 - level) / 2))
        return -float(stdtrit(self.dof, (1 - level) / 2)) if self.dof > 0 else math.inf

    def _limits(self) -> tuple[list[float], list[float]]:
        bounds, count = self.curve.space.bounds, len(self.x)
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
                    unsure.add(self.curve.space.free[j])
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
        jacobian = self.settings.derivatives.of_prediction(self.curve, self.x, x, prediction)
        variances = torch.cat([self.information.variances(block) for block in jacobian.row_blocks()])
        return (self.variance * variances).nan_to_num(math.inf, math.inf)

    def scatter(self, prediction: Tensor, sigma: Tensor | None, at_data: bool) -> Tensor | None:
        """The variance of a new measurement, for each real number of a prediction. None if it takes a `sigma`."""
        noise = self.curve.data.noise
        if sigma is None and (sigma := noise.deviations(prediction)) is None:
            sigma = noise.sigma
            counted = sigma if noise.present is None else sigma[noise.present]
            if counted.amin() == counted.amax():
                sigma = counted.amin()
            elif not at_data:
                return None
        return self.noise * _per_residual(sigma.square(), prediction)

    @cached_property
    def sensitivity(self) -> Tensor:
        return sensitivity(self.curve, self.settings.derivatives, self.x, mask_of(self.idle, self.x))

    def conditioning(self) -> Conditioning:
        information, y = self.information, self.curve.data.y
        values = information.singular_values
        if information.rank < len(values):
            return Conditioning(math.inf, information.rank, values)
        number, size = information.condition_number, vector_norm(information.norms * self.x).item()
        gains = real_vector(self.sensitivity).view(len(values), -1) * information.norms[:, None]
        gain = torch.linalg.matrix_norm(gains, 2).item() if gains.isfinite().all() else math.inf
        used = self.curve.data.noise.masked(y)
        weights = divide(gain * vector_norm(used).item(), size * number), divide(math.sqrt(2 * self.cost), size)
        return Conditioning(number, information.rank, values, 2, weights[0], weights[1] / values[0].item())


class _Profile:
    """The least cost with one parameter held. Each refit starts from the nearest that lies towards the estimate."""

    def __init__(self, estimate: Estimate, index: int) -> None:
        self.estimate, self.index, self.lowest = estimate, index, estimate.cost
        self.centre = estimate.x[index].item()
        self.visited, self.unfinished = {0.0: estimate.x}, False

    def distance(self, value: float) -> float:
        rise = self._cost(value) - self.estimate.cost
        return math.sqrt(2 * max(rise, 0.0) / self.estimate.variance) if not math.isnan(rise) else rise

    def _cost(self, value: float) -> float:
        curve, j, away = self.estimate.curve, self.index, abs(value - self.centre)
        point = self.visited[max(known for known in self.visited if known <= away)].clone()
        point[j] = value
        try:
            if len(point) > 1:
                held, settings = replace(curve, space=curve.space.holding(j, point)), self.estimate.settings
                options = replace(settings.options, ftol=rounding(curve.eps))
                settings = replace(settings, options=options, max_iter=200, max_nfev=None)
                found = minimize(settings.derivatives.source(held), held.space, settings)
                self.unfinished = found.status == Status.UNFINISHED
                point = torch.cat([found.x[:j], point[j : j + 1], found.x[j:]])
            cost = curve.cost(point).item()
        except (BadStart, ArithmeticError):
            return math.nan
        self.visited[away], self.lowest = point, min(self.lowest, cost)
        return cost
