"""The result of `fit`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.checks import check_choice
from torchlm.basics.stored import FORMAT, current_layout, public
from torchlm.fitting import layout
from torchlm.fitting.estimate import Estimate
from torchlm.fitting.notes import notes_on
from torchlm.fitting.report import picture_of, report_of
from torchlm.fitting.run import Solution
from torchlm.fitting.settings import outside_inference_mode
from torchlm.inference.conditioning import Conditioning
from torchlm.problem.arrays import Kind, as_predictors, map_arrays, named_predictors
from torchlm.problem.losses import misfit
from torchlm.reporting.plots import plot_fit, plot_history
from torchlm.solver.records import Iteration, Status
from torchlm.starts.outcome import Minimum


@public()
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
        self, estimate: Estimate, solution: Solution, values: Sequence[Tensor], kind: Kind, labels: tuple[str, str, str]
    ) -> None:
        """`values` are all the parameters, with any gradients. `labels` name the model, x and y."""
        self._estimate, self._values, self._kind, self._labels = estimate, values, kind, labels
        self.params = {name: kind.give(value.clone()) for name, value in zip(self._names, self._values, strict=True)}
        covariance = self._with_fixed(self._with_fixed(estimate.covariance).T)
        correlation = self._with_fixed(self._with_fixed(estimate.information.correlation()).T).fill_diagonal_(1)
        self.stderr = dict(zip(self._names, map(kind.give, covariance.diagonal().sqrt()), strict=True))
        self.covariance, self.correlation = kind.give(covariance), kind.give(correlation)
        self.cost, self.dof = solution.cost, estimate.dof
        self.chi_square = (solution.residuals @ solution.residuals).item()
        count, deviance = estimate.curve.data.count, 2 * misfit(solution.residuals, estimate.curve.loss).item()
        if not estimate.known_noise:  # −2 log L at the most likely σ, less a constant.
            deviance = count * math.log(deviance / count) if deviance else -math.inf
        rank = estimate.information.rank
        self.aic, self.bic = deviance + 2 * rank, deviance + math.log(count) * rank
        self.status, self.message, self.history = solution.status, solution.message, solution.history
        self.jacobian, self.nfev = solution.jacobian.name, solution.nfev
        self.minima, self.notes = list(solution.minima), [*notes_on(estimate), *solution.notes]

    def __getstate__(self) -> dict[str, Any]:
        attributes = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {
            "format": FORMAT,
            "attributes": attributes | {"minima": [tuple(each) for each in self.minima]},
            "estimate": vars(self).get("_layout") or layout.save(self._estimate),
            **self._kind._asdict(),
            "labels": self._labels,
            "values": list(self._values),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = current_layout("Fit", state)
        vars(self).update(state["attributes"], minima=[Minimum(*each) for each in state["attributes"]["minima"]])
        self._kind, self._labels = Kind(state["tensors"], state["device"]), state["labels"]
        self._layout, self._values = state["estimate"], state["values"]

    @cached_property
    def _estimate(self) -> Estimate:
        """A fit that was unpickled calls its model only when it must."""
        with outside_inference_mode():
            return layout.load(self._layout)

    @property
    def _names(self) -> tuple[str, ...]:
        return self._estimate.curve.space.names

    def _with_fixed(self, rows: Tensor) -> Tensor:
        """Put in rows of zeros for the fixed parameters."""
        if len(rows) == len(self._names):
            return rows.clone()
        full = rows.new_zeros(len(self._names), *rows.shape[1:])
        full[[name not in self._estimate.curve.space.fixed for name in self._names]] = rows
        return full

    def _with_omitted(self, values: Tensor, fill: float) -> Tensor:
        """Put the points back in the caller's shape, on the last axes."""
        data = self._estimate.curve.data
        if data.kept is None:
            return values if data.noise.present is None else values.where(data.noise.present, fill)
        full = values.new_full((*values.shape[:-1], *data.kept.shape), fill)
        full[..., data.kept] = values
        return full

    @property
    def success(self) -> bool:
        return self.status > 0

    @property
    def residuals(self) -> Any:
        """The weighted residuals (model − y)/σ, in the shape of y. NaN at omitted points."""
        y, flat = self._estimate.curve.data.y, self._estimate.residuals.clone()
        flat = torch.view_as_complex(flat.view(-1, 2)) if y.is_complex() else flat
        return self._kind.give(self._with_omitted(flat.view(y.shape), math.nan))

    @cached_property
    def conditioning(self) -> Conditioning:
        """That of the weighted Jacobian with unit columns, which does not depend on the parameters' units.

        With C the column norms, `bound(rhs=b)` is the largest ‖CΔθ‖/‖Cθ‖ for a small ‖Δy‖ = b‖y‖. It comes from
        `sensitivity`, and so has the second-order term.
        """
        with outside_inference_mode():
            condition = self._estimate.conditioning()
        return replace(condition, singular_values=self._kind.give(condition.singular_values.clone()))

    def sensitivity(self) -> Any:
        """∂params/∂y, of shape (n, *y.shape): a small change Δy moves the parameters by `sensitivity() @ Δy`.

        It uses the exact Hessian, JᵀJ + Σ rᵢ∇²rᵢ, whose second term matters when residuals are large. Rows are 0 for
        parameters that are fixed or at a bound, and infinite for undetermined ones. For complex y the real and
        imaginary parts are the derivatives with respect to those of y.
        """
        with outside_inference_mode():
            return self._kind.give(self._with_omitted(self._with_fixed(self._estimate.sensitivity), 0.0))

    def confidence_intervals(self, level: float = 0.95, method: str = "wald") -> dict[str, tuple[Any, Any]]:
        """(low, high) for each parameter, inside its bounds.

        Args:
            level: The probability that an interval covers the truth.
            method: "wald" is the estimate ± t standard errors. "profile" refits with each parameter held away from its
                estimate, and so follows the model's curvature; an end that the data do not set is infinite.
        """
        check_choice("method", method, ("wald", "profile"))
        estimate, parameters = self._estimate, self._estimate.curve.space
        with outside_inference_mode():
            free = estimate.wald_intervals(level) if method == "wald" else estimate.profile_intervals(level)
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
            if isinstance(x, tuple) and isinstance(self._estimate.curve.data.x, tuple):
                x = tuple(kind.take(part, f"x[{index}]") for index, part in enumerate(x))
            elif x is not None:
                x = as_predictors(x, kind.take)
            band = self._band(x, interval, level, None if sigma is None else kind.take(sigma, "sigma", real=True))
        return kind.give(band[0]) if interval is None else tuple(map(kind.give, band))

    def _band(self, x: Any, interval: str | None, level: float, sigma: Tensor | None) -> list[Tensor]:
        estimate, data = self._estimate, self._estimate.curve.data
        if interval is not None:
            check_choice("interval", interval, ("confidence", "prediction"))
        if sigma is not None and (interval != "prediction" or not (sigma > 0).all()):
            raise ValueError('sigma must be positive, and goes with interval="prediction" alone')
        at_data, x = x is None, data.x if x is None else x
        prediction = estimate.curve.model(x, *self._values).to(data.y.dtype)
        if prediction.numel() == 1 and estimate.curve.predict(estimate.x).shape != data.y.shape:  # A constant model.
            shapes = [part.shape for part in named_predictors(x).values()]
            plain_x = all(part.shape == data.y.shape for part in named_predictors(data.x).values())
            shape = data.y.shape if at_data else torch.broadcast_shapes(*shapes) if plain_x else ()
            prediction = prediction.reshape(()).expand(shape)
        prediction = prediction.clone()
        if interval is None:
            return [prediction]
        plain = prediction.detach()
        variances = estimate.variances(map_arrays(Tensor.detach, x), plain)
        if interval == "prediction":
            if sigma is not None and sigma.numel() > 1 and sigma.shape != plain.shape:
                raise ValueError(f"sigma has shape {tuple(sigma.shape)}, but the prediction {tuple(plain.shape)}")
            if (scatter := estimate.scatter(plain, sigma, at_data)) is None:
                raise ValueError(
                    "the fitted points had different sigma, so a prediction band at new x needs sigma= too"
                )
            variances = variances + scatter
        width = estimate.critical(level) * variances.sqrt()
        width = (torch.view_as_complex(width.view(-1, 2)) if plain.is_complex() else width).view(plain.shape)
        return [prediction, plain - width, plain + width]

    def plot(self, interval: str | None = "confidence", level: float = 0.95) -> Any:
        """A matplotlib figure: the data with the fit and its band, above the residuals y − model.

        With several predictors the data are drawn against the fitted values.
        """
        with outside_inference_mode():
            return plot_fit(picture_of(self, self._estimate, interval, level, self._labels[1:]))

    def plot_history(self) -> Any:
        """A matplotlib figure of the cost, μ and ρ at each iteration."""
        return plot_history(self.history)

    def __repr__(self) -> str:
        return report_of(self, self._estimate, self._labels[0]).text()

    def _repr_html_(self) -> str:
        return report_of(self, self._estimate, self._labels[0]).html()
