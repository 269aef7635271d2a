"""What goes into the report and the plot of a `Fit`."""

import math
from itertools import combinations
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchlm.fitting.arrays import map_arrays, named_predictors, to_numpy
from torchlm.fitting.inference import Inference
from torchlm.fitting.model import agree
from torchlm.reporting.plots import Picture, is_logarithmic
from torchlm.reporting.summary import Report, Table, to_its_error
from torchlm.reporting.wording import counted

if TYPE_CHECKING:
    from torchlm.fitting.fit_result import Fit

_STRONG = 0.9
_MOST_ROWS = 5
_GRID = 400
_DERIVATIVES = {"central": "central differences", "forward": "forward differences", "autograd": "autograd (exact)"}


def _parameter_table(inference: Inference) -> Table:
    parameters = inference.curve.parameters
    errors = inference.covariance.diagonal().sqrt().tolist()
    priors = [0] * len(errors) if inference.stiffness is None else inference.stiffness.tolist()
    free = zip(inference.x.tolist(), errors, inference.wald_intervals(0.95), inference.active, priors, strict=True)
    lost = iter(inference.information.undetermined.tolist())
    rows = []
    for name in parameters.names:
        if name in parameters.fixed:
            rows.append([name, f"{parameters.fixed[name].item():.12g}", "", "", "fixed"])
            continue
        value, error, ends, side, prior = next(free)
        remarks = {"undetermined": next(lost), "at lower bound": side < 0, "at upper bound": side > 0, "prior": prior}
        interval = " to ".join(to_its_error(end, error, 4) for end in ends) if error < math.inf else ""
        said = ", ".join(remark for remark, holds in remarks.items() if holds)
        rows.append([name, to_its_error(value, error), f"{error:.4g}", interval, said])
    return Table(["parameter", "value", "std. error", "95% interval", ""], rows, "<>>><")


def _correlation_table(inference: Inference) -> Table:
    names, matrix = inference.curve.parameters.free, inference.information.correlation().tolist()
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


def report_of(fit: "Fit", inference: Inference, label: str) -> Report:
    data, options = inference.curve.data, inference.curve.settings.options
    points = counted(data.count // (1 + data.y.is_complex()), "complex point" if data.y.is_complex() else "point")
    present = data.used if data.kept is None else data.kept
    omitted = "" if present is None else f" ({int((~present).sum()):,} omitted)"
    loss = "Poisson likelihood" if data.poisson else f"{options.loss} loss" if options.robust_loss else ""
    title = ", ".join(filter(None, [f"Fit{label} to {points}{omitted}", loss]))
    outcome = fit.message[0].upper() + fit.message[1:] if fit.success else f"FAILED, {fit.message}"
    figures = (
        f"{'deviance' if data.poisson else 'χ²'} = {fit.chi_square:.7g} on {counted(fit.dof, 'degree')} of freedom"
    )
    if fit.dof > 0:
        figures += f" ({fit.chi_square / fit.dof:.4g} each)"
    values = inference.information.singular_values
    number = (values[0] / values[-1]).item() if inference.information.rank == len(values) else math.inf
    facts = [
        f"{counted(len(fit.history), 'iteration')}, derivatives by {_DERIVATIVES.get(fit.jacobian, fit.jacobian)}, "
        f"condition number {number:.3g}",
        f"{figures}, AIC = {fit.aic:.6g}, BIC = {fit.bic:.6g}",
    ]
    tables = [_parameter_table(inference), _correlation_table(inference), _minima_table(fit)]
    return Report(title, outcome, facts, [table for table in tables if table.rows], fit.notes)


def _grid(inference: Inference, axis: Tensor) -> Tensor | None:
    """A fine grid, if the model's value at a point does not depend on the other points."""
    curve = inference.curve
    ends = axis.aminmax()
    share = torch.linspace(0, 1, _GRID, dtype=axis.dtype, device=axis.device)
    grid = (
        ends.min * (ends.max / ends.min) ** share if is_logarithmic(to_numpy(axis)) else ends.min.lerp(ends.max, share)
    )
    both, order = torch.cat([axis, grid]).sort()
    try:
        values = curve.parameters.complete(inference.x.unbind())
        output = curve.model(map_arrays(lambda part: both if part.ndim else part, curve.data.x), *values).detach()
        own = output.expand(both.shape)[order.argsort()[: len(axis)]]
    except Exception:  # The model takes the data's own x alone.
        return None
    return grid if agree(own.to(curve.data.y.dtype), inference.prediction) else None


def picture_of(fit: "Fit", inference: Inference, interval: str | None, level: float, labels: Any) -> Picture:
    data, fitted = inference.curve.data, inference.prediction
    predictors = [part for part in named_predictors(data.x).values() if part.ndim]
    shown = torch.ones_like(data.y, dtype=torch.bool) if data.used is None else data.used
    residuals = -data.residuals(fitted)[shown]
    weighted = data.poisson or data.covariance is not None or data.sigma is not None or data.weights is not None
    kind = "relative residual" if data.relative else "weighted residual" if weighted else "residual"
    errors = None
    if data.sigma is not None or data.covariance is not None:
        errors = to_numpy(inference.deviations()[shown])
    single = len(predictors) == 1 and predictors[0].shape == data.y.shape and not predictors[0].is_complex()
    axis = predictors[0] if single and data.y.ndim == 1 else None
    grid = None if axis is None else _grid(inference, axis)
    if interval == "prediction" and inference.scatter(fitted, None, at_data=False) is None:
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
