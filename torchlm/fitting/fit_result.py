"""The result of `fit`."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlm.analysis.conditioning import Conditioning
from torchlm.core.options import check_choice
from torchlm.core.records import Iteration, Status
from torchlm.fitting.arrays import Kind, as_predictors, map_arrays, named_predictors
from torchlm.fitting.curve import Curve
from torchlm.fitting.driver import Solution, outside_inference_mode
from torchlm.fitting.inference import Inference
from torchlm.fitting.notes import notes_on
from torchlm.fitting.report import picture_of, report_of
from torchlm.reporting.plots import plot_fit, plot_history


class Fit:
    """A fitted curve. Print it for a report. Arrays are tensors if the data were, and otherwise NumPy's.

    >>> import torchlm
    >>> fit = torchlm.fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1.1, 2.9, 5.1, 6.9], p0=[0, 1])
    >>> print(f"{fit.params['b']:.2f} ± {fit.stderr['b']:.2f}, {fit.dof} degrees of freedom")
    1.96 ± 0.06, 2 degrees of freedom
    """

    params: dict[str, Any]
    """Every parameter, in the model's order. They carry gradients if the inputs require them."""
    stderr: dict[str, Any]
    """0 for a fixed parameter, and infinite for one that the data do not determine."""
    covariance: Any
    """Of shape (n, n), in the order of `params`."""
    correlation: Any
    cost: float
    """½‖r‖², under any loss and with any priors."""
    chi_square: float
    """The sum of the squared, weighted residuals; for the Poisson likelihood, the deviance."""
    dof: int
    """Points and priors, less the parameters that they determine. A complex point counts twice."""
    aic: float
    bic: float
    status: Status
    message: str
    history: list[Iteration]
    jacobian: str
    """How the derivatives were computed: "autograd", or "central" for a model written with NumPy."""
    nfev: int
    minima: list[Any]
    """After a search: the distinct minima, best first, each with `params`, `cost` and the `count` of its starts."""
    notes: list[str]
    """The warnings and advice at the foot of the report."""

    def __init__(
        self, curve: Curve, solution: Solution, values: Tensor, absolute: bool, kind: Kind, labels: tuple[str, str, str]
    ) -> None:
        """`values` are the free parameters with any gradients. `labels` name the model, x and y."""
        self._inference = inference = Inference(curve.detached(), solution, absolute)
        self._kind, self._labels, self._names = kind, labels, curve.parameters.names
        self._free = [j for j, name in enumerate(self._names) if name not in curve.parameters.fixed]
        self._values = curve.parameters.complete(values.unbind())
        self.params = {name: kind.give(value.clone()) for name, value in zip(self._names, self._values, strict=True)}
        covariance = self._with_fixed(self._with_fixed(inference.covariance).T)
        correlation = self._with_fixed(self._with_fixed(inference.information.correlation()).T).fill_diagonal_(1)
        self.stderr = dict(zip(self._names, map(kind.give, covariance.diagonal().sqrt()), strict=True))
        self.covariance, self.correlation = kind.give(covariance), kind.give(correlation)
        self.cost, self.dof = solution.cost, inference.dof
        self.chi_square = (solution.residuals @ solution.residuals).item()
        count, misfit = curve.data.count, 2 * solution.problem.misfit(solution.residuals).item()
        if not inference.known_noise:  # −2 log L at the most likely σ, less a constant.
            misfit = count * math.log(misfit / count) if misfit else -math.inf
        rank = inference.information.rank
        self.aic, self.bic = misfit + 2 * rank, misfit + math.log(count) * rank
        self.status, self.message, self.history = solution.status, solution.message, solution.history
        self.jacobian, self.nfev = solution.jacobian.name, solution.nfev
        self.minima, self.notes = [], notes_on(inference)

    def _with_fixed(self, rows: Tensor) -> Tensor:
        """Put in rows of zeros for the fixed parameters."""
        if len(rows) == len(self._names):
            return rows.clone()
        full = rows.new_zeros(len(self._names), *rows.shape[1:])
        full[self._free] = rows
        return full

    def _with_omitted(self, values: Tensor, fill: float) -> Tensor:
        """Put the points back in the caller's shape, on the last axes."""
        data = self._inference.curve.data
        if data.kept is None:
            return values if data.used is None else values.where(data.used, fill)
        full = values.new_full((*values.shape[:-1], *data.kept.shape), fill)
        full[..., data.kept] = values
        return full

    @property
    def success(self) -> bool:
        return self.status > 0

    @property
    def residuals(self) -> Any:
        """The weighted residuals (model − y)/σ, in the shape of y. NaN at omitted points."""
        y, flat = self._inference.curve.data.y, self._inference.residuals.clone()
        flat = torch.view_as_complex(flat.view(-1, 2)) if y.is_complex() else flat
        return self._kind.give(self._with_omitted(flat.view(y.shape), math.nan))

    @cached_property
    def conditioning(self) -> Conditioning:
        """That of the weighted Jacobian with unit columns, which does not depend on the parameters' units.

        With C the column norms, `bound(rhs=b)` is the largest ‖CΔθ‖/‖Cθ‖ for a small ‖Δy‖ = b‖y‖. It comes from
        `sensitivity`, and so has the second-order term.
        """
        with outside_inference_mode():
            condition = self._inference.conditioning()
        return replace(condition, singular_values=self._kind.give(condition.singular_values.clone()))

    def sensitivity(self) -> Any:
        """∂params/∂y, of shape (n, *y.shape): a small change Δy moves the parameters by `sensitivity() @ Δy`.

        It uses the exact Hessian, JᵀJ + Σ rᵢ∇²rᵢ, whose second term matters when residuals are large. Rows are 0 for
        parameters that are fixed or at a bound, and infinite for undetermined ones. For complex y the real and
        imaginary parts are the derivatives with respect to those of y.
        """
        with outside_inference_mode():
            return self._kind.give(self._with_omitted(self._with_fixed(self._inference.sensitivity), 0.0))

    def confidence_intervals(self, level: float = 0.95, method: str = "wald") -> dict[str, tuple[Any, Any]]:
        """(low, high) for each parameter, inside its bounds.

        Args:
            level: The probability that an interval covers the truth.
            method: "wald" is the estimate ± t standard errors. "profile" refits with each parameter held away from its
                estimate, and so follows the model's curvature; an end that the data do not set is infinite.
        """
        check_choice("method", method, ("wald", "profile"))
        inference, parameters = self._inference, self._inference.curve.parameters
        with outside_inference_mode():
            free = inference.wald_intervals(level) if method == "wald" else inference.profile_intervals(level)
        pairs = {name: (value.item(),) * 2 for name, value in parameters.fixed.items()}
        pairs |= dict(zip(parameters.free, free, strict=True))
        give, ends = self._kind.give, self._kind.numbers([pairs[name] for name in self._names])
        return {name: (give(low), give(high)) for name, (low, high) in zip(self._names, ends, strict=True)}

    def predict(self, x: Any = None, interval: str | None = None, level: float = 0.95, *, sigma: Any = None) -> Any:
        """The fitted model at x; with an `interval`, the tuple (prediction, low, high).

        Args:
            x: In the form that `fit` got. By default the points that were fitted.
            interval: "confidence" for the curve itself, or "prediction" for a new measurement. Both are pointwise. For
                complex data the real and imaginary parts of `low` and `high` bound those of the prediction.
            level: The probability that the band covers.
            sigma: The standard deviation of the new measurements, on the scale of the fit's `sigma`. A prediction band
                at new x needs it if the fitted points had different ones.
        """
        kind = self._kind._replace(tensors=self._kind.tensors or Kind.of(x=x).tensors)
        with outside_inference_mode():
            if isinstance(x, tuple) and isinstance(self._inference.curve.data.x, tuple):
                x = tuple(kind.take(part, f"x[{index}]") for index, part in enumerate(x))
            elif x is not None:
                x = as_predictors(x, kind.take)
            band = self._band(x, interval, level, None if sigma is None else kind.take(sigma, "sigma", real=True))
        return kind.give(band[0]) if interval is None else tuple(map(kind.give, band))

    def _band(self, x: Any, interval: str | None, level: float, sigma: Tensor | None) -> list[Tensor]:
        inference, data = self._inference, self._inference.curve.data
        if interval is not None:
            check_choice("interval", interval, ("confidence", "prediction"))
        if sigma is not None and (interval != "prediction" or not (sigma > 0).all()):
            raise ValueError('sigma must be positive, and goes with interval="prediction" alone')
        at_data, x = x is None, data.x if x is None else x
        prediction = inference.curve.model(x, *self._values).to(data.y.dtype)
        if prediction.numel() == 1 and inference.curve.predict(inference.x).shape != data.y.shape:  # A constant model.
            shapes = [part.shape for part in named_predictors(x).values()]
            plain_x = all(part.shape == data.y.shape for part in named_predictors(data.x).values())
            shape = data.y.shape if at_data else torch.broadcast_shapes(*shapes) if plain_x else ()
            prediction = prediction.reshape(()).expand(shape)
        prediction = prediction.clone()
        if interval is None:
            return [prediction]
        plain = prediction.detach()
        variances = inference.variances(map_arrays(Tensor.detach, x), plain)
        if interval == "prediction":
            if sigma is not None and sigma.numel() > 1 and sigma.shape != plain.shape:
                raise ValueError(f"sigma has shape {tuple(sigma.shape)}, but the prediction {tuple(plain.shape)}")
            if (scatter := inference.scatter(plain, sigma, at_data)) is None:
                raise ValueError(
                    "the fitted points had different sigma, so a prediction band at new x needs sigma= too"
                )
            variances = variances + scatter
        width = inference.critical(level) * variances.sqrt()
        width = (torch.view_as_complex(width.view(-1, 2)) if plain.is_complex() else width).view(plain.shape)
        return [prediction, plain - width, plain + width]

    def plot(self, interval: str | None = "confidence", level: float = 0.95) -> Any:
        """A matplotlib figure: the data with the fit and its band, above the residuals y − model.

        With several predictors the data are drawn against the fitted values.
        """
        with outside_inference_mode():
            return plot_fit(picture_of(self, self._inference, interval, level, self._labels[1:]))

    def plot_history(self) -> Any:
        """A matplotlib figure of the cost, μ and ρ at each iteration."""
        return plot_history(self.history)

    def __repr__(self) -> str:
        return report_of(self, self._inference, self._labels[0]).text()

    def _repr_html_(self) -> str:
        return report_of(self, self._inference, self._labels[0]).html()
