"""What the data say about the parameters of a fitted curve: covariance, bands, profiles and sensitivity."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.basics.arrays import agree, real_vector
from torchlm.basics.memory import in_words
from torchlm.basics.modes import fitting_mode
from torchlm.basics.scalars import divide
from torchlm.basics.tolerances import half_digits
from torchlm.inference.arrow import BlockInformation
from torchlm.inference.conditioning import Conditioning
from torchlm.inference.covariance import Information, reduced
from torchlm.inference.errors import Scatter
from torchlm.inference.gradients import sensitivity_with_errors_in_x
from torchlm.inference.linearized import Linearized
from torchlm.inference.propagation import Derived, OfParameters
from torchlm.inference.reweighted import sensitivity_with_noise
from torchlm.inference.sensitivity import sensitivity
from torchlm.problem.curve import Curve
from torchlm.problem.losses import misfit
from torchlm.problem.ties import Formula
from torchlm.problem.variance import AS_GIVEN, NoiseModel
from torchlm.results.caveats import on_derivatives, on_groups, on_narrow_loss
from torchlm.results.kept_curve import KeptCurve, changed
from torchlm.results.profiles import CoordinateProfile, FunctionProfile, Optimum, Profile, for_refits
from torchlm.solver.review.diagnosis import mask_of
from torchlm.solver.review.scan import Idle
from torchlm.solver.run import Solution, minimize
from torchlm.solver.settings import Settings

Interval = tuple[Tensor, Tensor]

_LOWER = 0.01
"""The share of a profile's rise by which the fit's cost may be too high. It widens the interval by half as much."""


def _per_residual(sigma: Tensor, y: Tensor) -> Tensor:
    flat = sigma.expand(y.shape).reshape(-1)
    return real_vector(flat) if sigma.is_complex() else flat.repeat_interleave(1 + y.is_complex())


def _itself(name: str) -> Formula:
    return Formula(lambda value: value, (name,), 1)


def _padded(matrix: Tensor, moves: Tensor) -> Tensor:
    """With rows and columns of zeros for the fixed parameters."""
    if len(matrix) == len(moves):
        return matrix
    full, places = matrix.new_zeros(len(moves), len(moves)), moves.nonzero()[:, 0]
    full[places[:, None], places] = matrix
    return full


class Estimate:
    """All vectors and matrices here are over the free parameters. Only `curve` leads to the user's model."""

    def __init__(
        self,
        kept: KeptCurve,
        settings: Settings,
        linearized: Linearized,
        idle: dict[int, Idle],
        absolute: bool,
        noise_model: NoiseModel = AS_GIVEN,
    ) -> None:
        self.kept, self.settings, self.linearized, self.idle = kept, settings, linearized, idle
        self.data, self.space, self.x, self.loss = kept.data, kept.space, kept.space.start, kept.options.robust_loss
        self.standing = linearized.standing
        self.residuals, self.cost, self.eps = linearized.residuals, linearized.cost, linearized.eps
        self.noise_model, self.known_noise = noise_model, absolute or self.data.noise.known
        self.remarks: list[str] = []
        """On the model's derivatives."""

    @classmethod
    def of(
        cls, curve: Curve, settings: Settings, run: Solution, absolute: bool, noise_model: NoiseModel = AS_GIVEN
    ) -> "Estimate":
        """Of a run that has just ended. If it had to do without autograd, so does whatever follows from it."""
        settings, linearized = settings.quiet(), Linearized.of(curve, settings.derivatives, run.x, run)
        is_plain = run.needs_differences
        remarks = [] if is_plain else on_derivatives(curve.model, settings.options.jacobian)
        if run.jacobian.name in ("central", "forward"):
            settings = replace(settings, options=replace(settings.options, jacobian="central"))
        kept = KeptCurve.of(curve, run.x, settings.options, is_plain)
        estimate = cls(kept, settings, linearized, run.idle, absolute, noise_model)
        estimate.remarks = remarks
        if run.inverse is not None and estimate.loss is curve.space.prior is None and not curve.data.noise.known:
            variance = estimate._scatter.scales(estimate._scatter.freedom(len(run.inverse)))[0]
            estimate.standard_errors = torch.from_numpy(np.sqrt(variance * run.inverse.diagonal()))
        return estimate

    @cached_property
    def _scatter(self) -> Scatter:
        known, scale = self.known_noise, self.noise_model.prior_scale
        return Scatter(self.cost, self.data.count, self.space.prior, known, self.loss, self.residuals, scale)

    @cached_property
    def _errors(self) -> tuple[Any, Any, Any, Any]:
        with fitting_mode():
            return self.linearized.errors(self.space, mask_of(self.idle, self.x), self._scatter)

    @property
    def information(self) -> Information | BlockInformation:
        return self._errors[0]

    @cached_property
    def dof(self) -> int:
        return round(float(self._errors[1]))

    @cached_property
    def variance(self) -> float:
        return float(self._errors[2])

    @property
    def noise(self) -> float:
        """The variance of a new residual. Under a robust loss `variance` is instead what scales the covariance."""
        return 1.0 if self.known_noise else self.variance / float(self._errors[3])

    @property
    def active(self) -> Tensor:
        return self.space.active(self.x)

    @cached_property
    def _on_groups(self) -> tuple[list[str], set[int]]:
        if self.space.groups is None:
            return [], set()
        return on_groups(self.space, self.data, self.information.undetermined, self.linearized.rows.ndim > 2)

    @property
    def notes(self) -> list[str]:
        on_loss = on_narrow_loss(self.loss, self.residuals, self.dof) if self.loss and self.variance < math.inf else []
        return [*self._on_groups[0], *on_loss, *self.remarks]

    @property
    def explained(self) -> set[int]:
        """The undetermined coordinates that the notes account for."""
        return self._on_groups[1]

    @property
    def curve(self) -> Curve:
        return self.kept.curve

    @property
    def prediction(self) -> Tensor:
        return self.curve.fitted(self.x) if self.linearized.means is None else self.linearized.means

    @property
    def criteria(self) -> tuple[float, float]:
        """Akaike's and the Bayesian. Estimated weights are part of the likelihood; given ones are a constant."""
        count, deviance = self.data.count, 2 * misfit(self.residuals, self.loss).item()
        if not self.known_noise:  # −2 log L at the most likely σ, less a constant.
            deviance = count * math.log(deviance / count) if deviance else -math.inf
        rank, levels = self.information.fitted, self.noise_model.levels
        if self.noise_model.sets_weights:
            deviance += (
                2 * (1 + self.data.y.is_complex()) * self.data.noise.masked(self.data.noise.sigma.log()).sum().item()
            )
            rank += 0 if levels is None else int(levels.isfinite().sum()) - (not self.known_noise)
        return deviance + 2 * rank, deviance + math.log(count) * rank

    def check(self) -> None:
        """Raise unless the user's functions still give the values that the fit ended with."""
        self.kept.check(self.residuals)
        if (standing := self.standing) is not None:
            now, sizes = self.curve.space.constraint_values(self.x).detach(), standing.values.abs()
            sizes[standing.active] += standing.normals.abs() @ self.x.abs()
            if now.shape != sizes.shape or ((now - standing.values).abs() > half_digits(self.eps) * sizes).any():
                raise changed("a constraint")

    def critical(self, level: float) -> float:
        """Student's t if the noise was estimated from the residuals, and otherwise the normal's."""
        from scipy.special import ndtri, stdtrit

        if not isinstance(level, Real) or not 0 < level < 1:
            raise ValueError(f"level must be a probability between 0 and 1, such as 0.95, not {level!r}")
        if self.known_noise and self.loss is None:
            return -float(ndtri((1 - level) / 2))
        return -float(stdtrit(self.dof, (1 - level) / 2)) if self.dof > 0 else math.inf

    @cached_property
    def standard_errors(self) -> Tensor:
        return self.information.standard_errors(self.variance)

    @cached_property
    def covariance(self) -> Tensor:
        self._require_square(len(self.x))
        return self.information.covariance(self.variance)

    def _require_square(self, side: int) -> None:
        limit = self.settings.derivatives.memory_limit
        if (need := 3 * side * side * self.x.element_size()) > limit:
            raise MemoryError(
                f"the {side:,} × {side:,} covariance needs {in_words(need)}, but memory_limit is {in_words(limit)}; "
                "use stderr and derive, which need no matrix"
            )

    @cached_property
    def values(self) -> dict[str, Tensor]:
        """Every parameter in the model's order, each in its shape."""
        return self.kept.tied_space.named(self.space.values(self.x))

    @cached_property
    def errors(self) -> dict[str, Tensor]:
        """Of every parameter: 0 for a fixed one, and by the delta method for a tied one."""
        space = self.space
        errors = space.by_name(self.standard_errors) | {
            name: self._derived(_itself(name)).errors for name in self.kept.tied
        }
        return {
            name: errors[name] if name in errors else torch.zeros_like(space.fixed[name]) for name in self.kept.names
        }

    def _derived(self, function: Callable[..., Any]) -> Derived:
        space, limit = self.kept.tied_space, self.settings.derivatives.memory_limit
        now = space.named(space.values(self.x))
        if not all(agree(now[name].detach(), self.values[name].detach(), half_digits) for name in self.kept.tied):
            raise changed("a function in tied=")
        of_parameters = OfParameters(function, space, self.x, self.kept.prefers_numpy)
        return Derived(of_parameters, self.x, self.information, self.variance, limit)

    def derive(self, function: Callable[..., Any], values: Sequence[Tensor] | None = None) -> tuple[Tensor, Tensor]:
        """The value of a function of named parameters, and its errors. It has the graph of any `values`."""
        derived = self._derived(function)
        return derived.function.of_values(values or self.space.values(self.x)), derived.errors

    def joint(self, function: Callable[..., Any]) -> tuple[Tensor, Tensor]:
        """The flattened value of a function of named parameters, and its covariance."""
        derived = self._derived(function)
        return derived.value.reshape(-1), self.information.covariance(self.variance, derived.jacobian.dense())

    def _gradients(self) -> tuple[Tensor | None, Tensor]:
        """Of the entries of `values` that are not fixed, unless those are just the coordinates; and which they are."""
        space, sizes = self.space, self.x.new_tensor([each.numel() for each in self.values.values()]).long()
        self._require_square(int(sizes.sum()))
        moves = torch.tensor([name not in space.fixed for name in self.values], device=sizes.device)
        if not self.kept.tied:
            return None, moves.repeat_interleave(sizes)
        rows = space.by_name(torch.eye(len(self.x), dtype=self.x.dtype, device=self.x.device))
        rows |= {name: self._derived(_itself(name)).jacobian.dense() for name in self.kept.tied}
        gradients = torch.cat([rows[name].reshape(-1, len(self.x)) for name in self.values if name in rows])
        return gradients, moves.repeat_interleave(sizes)

    def full_covariance(self) -> Tensor:
        """Of all the entries of `values`, flattened in their order."""
        gradients, moves = self._gradients()
        return _padded(self.information.covariance(self.variance, gradients), moves)

    def full_correlation(self) -> Tensor:
        gradients, moves = self._gradients()
        return _padded(self.information.correlation(gradients), moves).fill_diagonal_(1)

    def for_all(self, rows: Tensor) -> Tensor:
        """Derivatives of the free coordinates, on the first axis, as those of all the entries of `values`."""
        gradients, moves = self._gradients()
        if gradients is not None:
            flat, lost = rows.flatten(1), rows.flatten(1).isinf().any(1)
            flat = gradients.to(rows.dtype) @ flat.masked_fill(lost[:, None], 0)
            rows = flat.masked_fill((gradients[:, lost] != 0).any(1, True), math.inf).view(-1, *rows.shape[1:])
        full = rows.new_zeros(len(moves), *rows.shape[1:])
        full[moves] = rows
        return full

    def refit(self, start: Tensor, held: Sequence[int] = ()) -> Solution:
        """From another start, with some coordinates held there."""
        settings = for_refits(self.settings, self.curve)
        return minimize(settings.derivatives.source(self.curve), self.curve.space.pinning(held, start), settings)

    def intervals(self, level: float, method: str, names: Sequence[str] | None = None) -> dict[str, Interval]:
        """Wald's or the profile's, for these parameters or for all."""
        space, target = self.space, self.critical(level)
        limits = [space.by_name(side) for side in space.bounds or ()]
        if (standing := self.standing) is not None:
            limits += [standing.layout.split(side, of_bounds=True) for side in (standing.low, standing.high)]
        ends = {}
        for name in self.values if names is None else names:
            value, error = self.values[name], self.errors[name]
            width = (target * error).masked_fill(error == 0, 0)
            walls = [side[name] for side in limits if name in side] or [value - math.inf, value + math.inf]
            ends[name] = torch.maximum(value - width, walls[0]), torch.minimum(value + width, walls[1])
        if method == "profile" and 0 < self.variance < math.inf:
            ends |= self._profiles([name for name in ends if name not in space.fixed], target)
        return ends

    def _profiles(self, names: Sequence[str], target: float) -> dict[str, Interval]:
        space, ends = self.space, {}
        for name in names:
            pairs, value = [], self.values[name]
            for entry, label in enumerate(space.labels_of(name, value.shape)):
                error, (make, walls) = self.errors[name].reshape(-1)[entry].item(), self._profile_of(name, entry)
                step = target * error if 0 < error < math.inf else (abs(value.reshape(-1)[entry].item()) or 1.0) / 4
                for side, sign in enumerate((-1, 1) if make else ()):
                    walls[side] = self._end(make(), label, sign * step, walls[side], target)
                pairs.append(walls)
            low, high = value.new_tensor(pairs).T.reshape(2, *value.shape)
            ends[name] = low, high
        return ends

    def _end(self, profile: Profile, label: str, step: float, wall: float, target: float) -> float:
        end = profile.limit(step, wall, target)
        if 2 * (gain := self.cost - profile.lowest) > _LOWER * target**2 * self.variance and gain > 1e-9 * self.cost:
            point = {name: value.tolist() for name, value in self.space.by_name(profile.best).items()}
            raise RuntimeError(
                f"the profile of {label} met a cost of {profile.lowest:.6g}, below the fit's {self.cost:.6g}, which "
                f"is not at the lowest minimum; fit again with {f'p0={point}' if len(self.x) <= 20 else 'starts='}"
            )
        if profile.unfinished and end != wall:
            raise RuntimeError(
                f"the refits for the profile of {label} do not converge near {end:.6g}, so its end is not known; bound "
                'the other parameters, or use method="bootstrap"'
            )
        return end

    def _profile_of(self, name: str, entry: int) -> tuple[Any, list[float]]:
        """What makes the profile of one entry of a parameter, and its limits. None if these are the interval."""
        space, optimum = self.space, Optimum(self.curve, self.settings, self.x, self.cost, self.variance)
        if name in self.kept.tied:
            value, error = (each[name].reshape(-1)[entry].item() for each in (self.values, self.errors))
            if not error and self.standing is not None:  # An inequality holds it on one side alone.
                error = (abs(value) or 1.0) / 100
            if not 0 < error < math.inf:
                return None, [value - error, value + error]
            tie = self._derived(_itself(name)).function
            arguments = optimum, lambda theta: tie(theta).reshape(-1)[entry], tie.differentiable, error
            return lambda: FunctionProfile(*arguments), [-math.inf, math.inf]
        j = int(space.by_name(torch.arange(len(self.x), device=self.x.device))[name].reshape(-1)[entry])
        walls = [side[j].item() for side in space.bounds] if space.bounds else [-math.inf, math.inf]
        is_redundant = self.information.undetermined[j] and j not in self.idle and self.information.has_effect[j]
        return None if is_redundant else lambda: CoordinateProfile(optimum, j), walls

    def evaluate(self, x: Any, values: Sequence[Tensor], index: Tensor | None = None) -> Tensor:
        """The model at x, or for None at the data, from the values of the untied parameters."""
        return self.curve.evaluate(*((self.curve.data.x, values) if x is None else (x, values, index)))

    def variances(self, x: Any, prediction: Tensor, index: Tensor | None = None) -> Tensor:
        """Of the fitted curve at x, for each real number in it."""
        jacobian = self.settings.derivatives.of_prediction(self.curve, self.x, x, prediction, index)
        return self.information.propagate(jacobian, self.variance).square().nan_to_num(math.inf, math.inf)

    def scatter(self, prediction: Tensor, sigma: Tensor | None, at_data: bool) -> Tensor | None:
        """The variance of a new measurement, for each real number of a prediction. None if it takes a `sigma`."""
        noise = self.data.noise
        if sigma is None and not at_data:
            sigma = self.noise_model.of_new_points(prediction)
        if sigma is None and (sigma := noise.deviations(prediction)) is None:
            sigma = noise.sigma
            counted = sigma if noise.present is None else sigma[noise.present]
            if (counted == (first := counted.reshape(-1)[0])).all():
                sigma = first
            elif not at_data:
                return None
        return self.noise * _per_residual(sigma, prediction).square()

    @cached_property
    def sensitivity(self) -> Tensor:
        self._require_square(len(self.x))
        if self.noise_model.sets_weights or self.noise_model.prior_scale is not None:
            pinned = (self.active != 0) | self.information.undetermined
            given = self.curve, self.settings.derivatives, self.noise_model
            found = sensitivity_with_noise(*given, self.x, pinned, self.standing)
            return found.masked_fill(self.information.undetermined.view(-1, *[1] * self.data.y.ndim), math.inf)
        if self.data.sigma_x is not None:
            pinned = (self.active != 0) | self.information.undetermined
            return sensitivity_with_errors_in_x(self.curve, self.x, pinned, self.standing)
        return sensitivity(self.curve, self.settings.derivatives, self.x, mask_of(self.idle, self.x), self.standing)

    def conditioning(self) -> Conditioning:
        information, y = self.information, self.data.y
        if not isinstance(information, Information):
            self._require_square(len(self.x))
            source = self.settings.derivatives.source(self.curve)
            rows, idle = reduced(source.checked(self.x)[1]), mask_of(self.idle, self.x)
            information = Information(rows, source.column_error, self.space.prior, idle)
        values = information.singular_values
        if information.rank < len(values):
            return Conditioning(math.inf, information.rank, values)
        number, size = information.condition_number, vector_norm(information.norms * self.x).item()
        gains = real_vector(self.sensitivity).view(len(values), -1) * information.norms[:, None]
        gain = torch.linalg.matrix_norm(gains, 2).item() if gains.isfinite().all() else math.inf
        used = self.data.noise.masked(y)
        weights = divide(gain * vector_norm(used).item(), size * number), divide(math.sqrt(2 * self.cost), size)
        return Conditioning(number, information.rank, values, 2, weights[0], weights[1] / values[0].item())
