"""Error bars for the parameters of an optimizer, and for any function of them."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchlm.basics.memory import in_words
from torchlm.basics.stored import FORMAT, current_layout, public
from torchlm.basics.tolerances import rounding
from torchlm.inference.errors import Scatter
from torchlm.inference.laplace import Posterior, as_plain_data, from_plain_data, posterior_of, restricted_posterior
from torchlm.jacobians.check import probe
from torchlm.jacobians.layers.columns import Columns
from torchlm.jacobians.layers.factored import Factored
from torchlm.jacobians.layout import real
from torchlm.linear.operator import Dense, Jacobian
from torchlm.linear.ranks import Alone
from torchlm.optim.derivatives import tested_jacobian
from torchlm.optim.groups import Groups
from torchlm.optim.loss.statistics import observations_of
from torchlm.optim.objective import ClosureCache, Objective, Setup
from torchlm.optim.state import OptimizerState
from torchlm.solver.constraints.start import standing_at
from torchlm.solver.methods import METHODS
from torchlm.solver.options import Options
from torchlm.solver.state import State

T = TypeVar("T")
_CHANGED = (
    "the closure's data or model have changed since this Uncertainty was made, and its Jacobian was not stored; call "
    "uncertainty again, or take the errors before changing anything"
)


def _own(jacobian: Jacobian) -> bool:
    """Cut a stored Jacobian loose from the user's memory: a layer's factor may be the very tensor that it was given."""
    if isinstance(jacobian, Factored):
        jacobian.columns = [
            Columns(left.clone(), None if right is None else right.clone()) for left, right in jacobian.columns
        ]
    return isinstance(jacobian, Factored | Dense)


class _AtSolution:
    """Runs work with a Jacobian that is not stored, and so calls the closure and reads the user's data again."""

    def __init__(self, objective: Objective, jacobian: Jacobian) -> None:
        self.objective, self.jacobian = objective, jacobian
        self.witness = self._product()

    def _product(self) -> Tensor:
        """Jᵀu, for a fixed u."""
        x = self.objective.x
        return self.jacobian.transposed_times(probe(self.jacobian.shape[0], x.dtype, x.device))

    def __call__(self, work: Callable[[], T]) -> T:
        def checked() -> T:
            try:
                change = (self._product() - self.witness).norm()
            except (RuntimeError, ValueError) as error:
                raise ValueError(_CHANGED) from error
            if not change <= rounding(torch.finfo(change.dtype).eps) * self.witness.norm():
                raise ValueError(_CHANGED)
            return work()

        return self.objective.observe(checked)


@public()
class Uncertainty:
    """The Laplace approximation at the parameters of an optimizer, from its method `uncertainty`.

    The covariance is s²(JᵀJ + Λ)⁻¹, with s the `noise` and Λ the weight decay, which acts as a prior. Whatever the data
    and the prior do not determine has an infinite error. A parameter that is held still has none.

    >>> import torch, torchlm
    >>> y, mean = torch.tensor([1.0, 2.0, 6.0]), torch.zeros(1, requires_grad=True)
    >>> optimizer = torchlm.LevenbergMarquardt([mean])
    >>> _ = optimizer.minimize(lambda: mean - y)
    >>> uncertainty = optimizer.uncertainty(lambda: mean - y)
    >>> round(uncertainty.noise**2, 3), round(uncertainty.stderr(mean).item() ** 2, 3)  # 7, and 7/3
    (7.0, 2.333)
    """

    noise: float
    """The standard deviation of a residual: √(‖r‖²/(m − γ)), or 1 with `absolute_sigma`. For a loss it is that of
    what the loss squares; NaN if its entries have different weights, or are labels."""
    effective_parameters: float
    """γ, the number of directions that the data determine. Without weight decay it is the rank of J."""
    _posterior: Posterior
    _error: float
    _variance: float
    _groups: list[dict[str, Any]]
    _moving: list[Tensor]
    _x: Tensor
    _route: str

    @classmethod
    def _of(cls, objective: Objective, groups: list[dict[str, Any]], absolute_sigma: bool) -> "Uncertainty":
        """Under a robust loss the errors are Huber's, as those of `fit` are."""
        objective.audit()
        self, problem, x = cls.__new__(cls), objective.problem, objective.x
        residuals, jacobian = tested_jacobian(objective)
        seen = observations_of(objective.closures, absolute_sigma, objective.ranks)
        residuals, loss = residuals / math.sqrt(seen.unit), seen.loss or problem.loss
        count, absolute_sigma = (
            objective.ranks.count(len(residuals)) - seen.unused,
            absolute_sigma or seen.is_likelihood,
        )
        if (
            problem.loss is not None and objective.options.loss_dim is not None
        ):  # Huber's formula is for single residuals.
            weights = problem.loss.weights(residuals)
            residuals, jacobian, loss = residuals * weights, jacobian.weighted(weights), None
        every = objective.ranks.gather(residuals)
        scatter = Scatter((every @ every).item() / 2, count, None, absolute_sigma, loss, every)
        curvature = float(scatter.scales(count)[1])
        if curvature != seen.unit:
            jacobian = jacobian.weighted(torch.full_like(residuals, math.sqrt(curvature / seen.unit)))
        precision = torch.zeros_like(x) if problem.prior is None else problem.prior.precision / seen.unit
        self._error = objective.ranks.largest(max(part.column_error for part in objective.sources))
        normals = None if problem.region is None else standing_at(problem, x).restricting
        if normals is None:
            self._posterior = posterior_of(objective.ranks.join(jacobian), precision, self._error, objective.ranks)
        else:
            self._posterior = restricted_posterior(jacobian, precision, self._error, normals)
        self.effective_parameters = float(self._posterior.effective()[0])
        self._variance = float(scatter.scales(count - self.effective_parameters)[0])
        self.noise = 1.0 if absolute_sigma else math.sqrt(self._variance / curvature)
        if seen.is_likelihood or not seen.is_uniform:
            self.noise = math.nan
        self._groups = [group | {"params": list(group["params"]), "weight_decay": 0.0} for group in groups]
        self._moving, self._x, self._route = list(objective.groups.parameters), x, objective.options.jacobian
        if self._posterior.jacobian is not None and not _own(jacobian):
            self._posterior.guard = _AtSolution(objective, self._posterior.jacobian)
        return self

    def _indices(self, tensor: Tensor) -> Tensor:
        """The column of each entry, in the tensor's shape; −1 for those that are held still."""
        if not isinstance(tensor, Tensor):
            raise TypeError(f"expected a parameter such as model.weight, not a {type(tensor).__name__}")
        start = 0
        for parameter in self._moving + [each for group in self._groups for each in group["params"]]:
            count, offset = parameter.numel(), (tensor.data_ptr() - parameter.data_ptr()) // parameter.element_size()
            reach = sum((length - 1) * stride for length, stride in zip(tensor.shape, tensor.stride(), strict=True))
            is_part = (
                tensor.dtype == parameter.dtype and tensor.device == parameter.device and 0 <= offset < count - reach
            )
            if tensor is parameter or is_part:
                columns = torch.arange(start, start + count, device=self._x.device).view(parameter.shape)
                columns = columns.masked_fill(columns >= len(self._x), -1)
                if tensor is parameter:
                    return columns
                laid_out = torch.empty_like(parameter, dtype=torch.long, device=self._x.device).copy_(columns)
                return laid_out.as_strided(tensor.shape, tensor.stride(), offset)
            start += count
        raise ValueError(
            f"this tensor of shape {tuple(tensor.shape)} is not one of the optimizer's parameters, or a slice of one; "
            "for anything computed from them, use predict(lambda: ...)"
        )

    def stderr(self, parameter: Tensor) -> Tensor:
        """The standard errors of a parameter, or of a slice of one such as `cameras[3]`, in its shape."""
        indices = self._indices(parameter)
        errors, moving = self._x.new_zeros(indices.shape), indices >= 0
        if moving.any():
            errors[moving] = self._posterior.standard_errors(self._variance, indices[moving])
        return errors

    def covariance(self, *parameters: Tensor) -> Tensor:
        """The covariance matrix of the entries of these parameters or slices, in order; by default of all that move.

        Raises:
            MemoryError: The matrix does not fit in `memory_limit`.
        """
        indices = torch.cat([self._indices(each).reshape(-1) for each in parameters or self._moving])
        count, limit = len(indices), self._posterior.memory_limit
        if (need := 4 * count * count * self._x.element_size()) > limit:
            raise MemoryError(
                f"a {count:,} × {count:,} covariance needs {in_words(need)}, but memory_limit is {in_words(limit)}; "
                "name fewer parameters or slices of them, or use stderr"
            )
        matrix = self._posterior.covariance(self._variance, indices.clamp(min=0))
        return matrix.masked_fill_((indices < 0)[:, None] | (indices < 0), 0)

    def predict(self, function: Callable[[], Tensor], noise: bool = False) -> tuple[Tensor, Tensor]:
        """The value of a function of the parameters, and its standard deviation by linearization.

        Args:
            function: Takes no arguments and returns a tensor, as `lambda: model(x_new)` does. The deviation of a
                complex one holds those of its real and imaginary parts.
            noise: Whether to add the scatter of a new measurement, in the units of the residuals.

        Raises:
            ValueError: The parameters have changed since `uncertainty` was called.
        """
        if not callable(function):
            came = type(function).__name__
            raise TypeError(f"predict needs a function such as `lambda: model(x_new)`, but got a {came}")
        if noise and math.isnan(self.noise):
            raise ValueError(
                "noise=True needs one level of noise, but the loss has labels or entries of different weights; leave "
                "it out, or pass uncertainty a closure that returns the residuals"
            )
        groups, values = Groups(self._groups), list[Tensor]()
        x = groups.space.start
        if (x.dtype, x.device) != (self._x.dtype, self._x.device) or not torch.equal(x, self._x):
            raise ValueError("the parameters have changed since this Uncertainty was made; call uncertainty again")

        def flat() -> Tensor:
            if not isinstance(value := function(), Tensor):
                raise TypeError(f"the function of predict must return one tensor, not a {type(value).__name__}")
            values[:] = values or [value.detach().clone()]
            return value.reshape(1) if value.ndim == 0 else value

        options, limit = Options(jacobian=self._route), self._posterior.memory_limit
        setup = Setup("predict", METHODS["lm"], options, groups, limit, Alone())
        objective = Objective(setup, flat, ClosureCache.of(options), OptimizerState(State(), [], None), form=None)
        deviations = objective.observe(lambda: self._posterior.propagate(tested_jacobian(objective)[1], self._variance))
        if noise:
            deviations = (deviations.square() + self.noise**2).sqrt()
        value = values[0]
        deviations = deviations.view(real(value).shape)
        return value, torch.view_as_complex(deviations) if value.is_complex() else deviations

    def __repr__(self) -> str:
        counts = f"effective_parameters={self.effective_parameters:.4g} of {len(self._x)}"
        return f"Uncertainty(noise={self.noise:.4g}, {counts})"

    def __getstate__(self) -> dict[str, Any]:
        """Pickle it together with the model, so that it still knows the parameters."""
        return vars(self) | {"format": FORMAT, "_posterior": as_plain_data(self._posterior)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state := current_layout("Uncertainty", state))
        self._posterior = from_plain_data(state["_posterior"], self._error)
