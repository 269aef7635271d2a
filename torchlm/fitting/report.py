"""What goes into the report and the plot of a `Fit`."""

import math
from itertools import combinations
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchlm.basics.wording import counted
from torchlm.fitting.estimate import Estimate
from torchlm.problem.arrays import map_arrays, named_predictors, to_numpy
from torchlm.problem.noise import Noise, Poisson
from torchlm.reporting.plots import Picture, is_logarithmic
from torchlm.reporting.summary import Report, Table, to_its_error

if TYPE_CHECKING:
    from torchlm.fitting.fit_result import Fit

_STRONG = 0.9
_MOST_ROWS = 5
_GRID = 400
_DERIVATIVES = {"central": "central differences", "forward": "forward differences", "autograd": "autograd (exact)"}


def _parameter_table(estimate: Estimate) -> Table:
    space = estimate.curve.space
    errors = estimate.covariance.diagonal().sqrt().tolist()
    priors = [0] * len(errors) if space.prior is None else space.prior.precision.tolist()
    free = zip(estimate.x.tolist(), errors, estimate.wald_intervals(0.95), estimate.active, priors, strict=True)
    lost = iter(estimate.information.undetermined.tolist())
    rows = []
    for name in space.names:
        if name in space.fixed:
            rows.append([name, f"{space.fixed[name].item():.12g}", "", "", "fixed"])
            continue
        value, error, ends, side, prior = next(free)
        remarks = {"undetermined": next(lost), "at lower bound": side < 0, "at upper bound": side > 0, "prior": prior}
        interval = " to ".join(to_its_error(end, error, 4) for end in ends) if error < math.inf else ""
        said = ", ".join(remark for remark, holds in remarks.items() if holds)
        rows.append([name, to_its_error(value, error), f"{error:.4g}", interval, said])
    return Table(["parameter", "value", "std. error", "95% interval", ""], rows, "<>>><")


def _correlation_table(estimate: Estimate) -> Table:
    names, matrix = estimate.curve.space.free, estimate.information.correlation().tolist()
    pairs = [(i, j) for i, j in combinations(range(len(names)), 2) if abs(matrix[i][j]) >= _STRONG]
    pairs.sort(key=lambda pair: -abs(matrix[pair[0]][pair[1]]))
    rows = [[f"{names[i]}, {names[j]}", f"{matrix[i][j]:+.4f}"] for i, j in pairs[:_MOST_ROWS]]
    return Table(["strongly correlated", ""], rows, "<>")


def _minima_table(fit: "Fit") -> Table:
    rows = [
        [f"{cost:.6g}", str(count), ", ".join(f"{name} = {value:.5g}" for name, value in params.items())]
        for params, cost, count in fit.minima[:_MOST_ROWS]
    ]
    return Table(["cost", "starts", "minima found"], rows if len(rows) > 1 else [], ">><")


def report_of(fit: "Fit", estimate: Estimate, label: str) -> Report:
    data, options = estimate.curve.data, estimate.settings.options
    points = counted(data.count // (1 + data.y.is_complex()), "complex point" if data.y.is_complex() else "point")
    present = data.noise.present if data.kept is None else data.kept
    counts = isinstance(data.noise, Poisson)
    omitted = "" if present is None else f" ({int((~present).sum()):,} omitted)"
    loss = "Poisson likelihood" if counts else f"{options.loss} loss" if options.robust_loss else ""
    title = ", ".join(filter(None, [f"Fit{label} to {points}{omitted}", loss]))
    outcome = fit.message[0].upper() + fit.message[1:] if fit.success else f"FAILED, {fit.message}"
    figures = f"{'deviance' if counts else 'χ²'} = {fit.chi_square:.7g} on {counted(fit.dof, 'degree')} of freedom"
    if fit.dof > 0:
        figures += f" ({fit.chi_square / fit.dof:.4g} each)"
    number = estimate.information.condition_number
    facts = [
        f"{counted(len(fit.history), 'iteration')}, derivatives by {_DERIVATIVES.get(fit.jacobian, fit.jacobian)}, "
        f"condition number {number:.3g}",
        f"{figures}, AIC = {fit.aic:.6g}, BIC = {fit.bic:.6g}",
    ]
    tables = [_parameter_table(estimate), _correlation_table(estimate), _minima_table(fit)]
    return Report(title, outcome, facts, [table for table in tables if table.rows], fit.notes)


def _grid(axis: Tensor) -> Tensor:
    low, high = axis.aminmax()
    share = torch.linspace(0, 1, _GRID, dtype=axis.dtype, device=axis.device)
    return low * (high / low) ** share if is_logarithmic(to_numpy(axis)) else low.lerp(high, share)


def picture_of(fit: "Fit", estimate: Estimate, interval: str | None, level: float, labels: Any) -> Picture:
    data, fitted = estimate.curve.data, estimate.prediction
    predictors = [part for part in named_predictors(data.x).values() if part.ndim]
    shown = torch.ones_like(data.y, dtype=torch.bool) if data.noise.present is None else data.noise.present
    noise = data.noise
    residuals, errors = -noise.residuals(fitted)[shown], to_numpy(noise.sigma[shown]) if noise.stated else None
    kind = "residual" if type(noise) is Noise and noise.scale is None else noise.residual_name
    single = len(predictors) == 1 and predictors[0].shape == data.y.shape and not predictors[0].is_complex()
    axis = predictors[0] if single and data.y.ndim == 1 else None
    grid = _grid(axis) if axis is not None and estimate.curve.separable else None
    if interval == "prediction" and estimate.scatter(fitted, None, at_data=False) is None:
        grid = None  # The noise is known at the data alone.
    x = None if grid is None else map_arrays(lambda part: grid if part.ndim else part, data.x)
    curves = [each.detach() for each in fit._band(x, interval, level, None)]
    if grid is None:
        curves, grid = [each[shown] for each in curves], None if axis is None else axis[shown]
    return Picture(
        None if axis is None else to_numpy(axis[shown]),
        to_numpy(data.y[shown]),
        errors,
        to_numpy(residuals),
        None if grid is None else to_numpy(grid),
        [to_numpy(each) for each in curves],
        (labels[0], labels[1], kind, f"{100 * level:g}% {interval} band"),
        "" if fit.success else f"the fit failed ({fit.status.name})",
    )
