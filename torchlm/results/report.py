"""What goes into the report of a `Fit`, and into its table."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from torchlm.basics.arrays import to_numpy
from torchlm.basics.records import Iteration
from torchlm.basics.wording import counted
from torchlm.inference.covariance import Information
from torchlm.problem.noise import Poisson
from torchlm.results.estimate import Estimate
from torchlm.results.export import pandas
from torchlm.results.summary import Report, Table, to_its_error

_STRONG = 0.9
_MOST_ROWS = 5
_MOST_ENTRIES = 12
"""A parameter with more values than this is summed up in one row."""
_PLAUSIBLE = 25.0
"""The rise of χ² within which another minimum is worth a row: five standard deviations."""
_DERIVATIVES = {"central": "central differences", "forward": "forward differences", "autograd": "autograd (exact)"}


class _Entries(NamedTuple):
    """The values of one parameter, flattened."""

    values: np.ndarray
    errors: np.ndarray
    low: np.ndarray
    high: np.ndarray
    remarks: dict[str, np.ndarray]
    """Where each holds."""

    def remarks_on(self, j: int) -> str:
        return ", ".join(remark for remark, holds in self.remarks.items() if holds[j])


def _entries(estimate: Estimate, level: float) -> dict[str, _Entries]:
    space, intervals, found = estimate.space, estimate.intervals(level, "wald"), {}
    marks = {"undetermined": estimate.information.undetermined}
    marks |= {"at lower bound": estimate.active < 0, "at upper bound": estimate.active > 0}
    marks |= {} if space.prior is None else {"prior": space.prior.precision > 0}
    by_name = {remark: space.by_name(holds) for remark, holds in marks.items()}
    for name, value in estimate.values.items():
        remarks = {remark: pieces[name] for remark, pieces in by_name.items() if name in pieces}
        remarks = remarks or {"fixed" if name in space.fixed else "tied": torch.ones_like(value, dtype=torch.bool)}
        values, errors, low, high = (
            to_numpy(each).ravel() for each in (value, estimate.errors[name], *intervals[name])
        )
        found[name] = _Entries(
            values, errors, low, high, {key: to_numpy(each).ravel() for key, each in remarks.items()}
        )
    return found


def _parameter_table(estimate: Estimate, entries: dict[str, _Entries]) -> Table:
    rows = []
    for name, own in entries.items():
        for j, label in enumerate(estimate.space.labels_of(name, estimate.values[name].shape)):
            value, error, *ends = (float(column[j]) for column in own[:4])
            if "fixed" in own.remarks:
                rows.append([label, f"{value:.12g}", "", "", "fixed"])
                continue
            interval = " to ".join(to_its_error(end, error, value) for end in ends) if error < math.inf else ""
            rows.append(
                [label, to_its_error(value, error), to_its_error(error, error, value), interval, own.remarks_on(j)]
            )
    return Table(["parameter", "value", "std. error", "95% interval", ""], rows, "<>>><")


def _spread_table(entries: dict[str, _Entries]) -> Table:
    """Of the values that the data determine."""
    rows = []
    for name, own in entries.items():
        sound = np.isfinite(own.errors) if np.isfinite(own.errors).any() else slice(None)
        error = float(np.sort(own.errors[sound])[len(own.errors[sound]) // 2])
        spread = [to_its_error(float(value), error) for value in np.quantile(own.values[sound], [0, 0.5, 1])]
        counts = {remark: int(holds.sum()) for remark, holds in own.remarks.items() if holds.any()}
        said = ", ".join(f"{count:,} " * (count < len(own.values)) + remark for remark, count in counts.items())
        rows.append([name, f"{len(own.values):,}", *spread, to_its_error(error, error), said])
    return Table(["parameter", "values", "least", "median", "greatest", "median std. error", ""], rows, "<>>>>><")


def _constraint_table(estimate: Estimate) -> Table:
    """The entries that are on a limit, or beyond it."""
    rows = []
    if (standing := estimate.standing) is not None:
        labels, is_failure = standing.layout.labels, standing.multipliers.isnan().all()
        values, low, high, multipliers = (each.tolist() for each in standing[:4])
        shown = (
            ~((standing.low <= standing.values) & (standing.values <= standing.high)) if is_failure else standing.active
        )
        for j in shown.nonzero()[:, 0].tolist():
            is_low = abs(values[j] - low[j]) <= abs(values[j] - high[j])
            limit = f"{'=' if low[j] == high[j] else '>=' if is_low else '<='} {low[j] if is_low else high[j]:.6g}"
            rows.append([labels[j], limit, f"{values[j] if is_failure else multipliers[j]:.4g}"])
        rows[_MOST_ENTRIES:] = [[f"and {len(rows) - _MOST_ENTRIES:,} more", "", ""]] * (len(rows) > _MOST_ENTRIES)
        if is_failure:
            return Table(["broken constraint", "limit", "value"], rows, "<<>")
    return Table(["active constraint", "limit", "multiplier"], rows, "<<>")


def _correlation_table(estimate: Estimate) -> Table:
    rows = []
    if isinstance(estimate.information, Information):
        names, matrix = estimate.space.labels, estimate.information.correlation().nan_to_num(0).triu(1)
        sizes, places = matrix.abs().reshape(-1).sort(descending=True, stable=True)
        for i, j in (divmod(place, len(names)) for place in places[sizes >= _STRONG][:_MOST_ROWS].tolist()):
            rows.append([f"{names[i]}, {names[j]}", f"{matrix[i, j].item():+.4f}"])
    return Table(["strongly correlated", ""], rows, "<>")


def _noise_table(estimate: Estimate) -> Table:
    names, levels = estimate.noise_model.outputs or [], estimate.noise_model.levels
    rows = [
        [name, f"{level:.4g}"] for name, level in zip(names, [] if levels is None else levels.tolist(), strict=True)
    ]
    return Table(["output", "noise level"], rows[:_MOST_ENTRIES] + [["…", ""]] * (len(rows) > _MOST_ENTRIES), "<>")


class Outcome(Protocol):
    """What a report reads of a `Fit`."""

    message: str
    jacobian: str
    cost: float
    minima: list[Any]

    @property
    def chi_square(self) -> float: ...
    @property
    def dof(self) -> int: ...
    @property
    def aic(self) -> float: ...
    @property
    def bic(self) -> float: ...
    @property
    def history(self) -> list[Iteration]: ...
    @property
    def success(self) -> bool: ...
    @property
    def p_value(self) -> float: ...
    @property
    def notes(self) -> list[str]: ...


def _rivals(fit: Outcome, estimate: Estimate) -> list[Any]:
    """The best minimum, and those that the data do not rule out."""
    return [each for each in fit.minima if not 2 * (each.cost - fit.cost) > _PLAUSIBLE * estimate.variance]


def _minima_table(rivals: list[Any]) -> Table:
    def spelt(params: dict[str, float]) -> str:
        shown = [f"{name} = {value:.5g}" for name, value in params.items()]
        return ", ".join(shown[:_MOST_ENTRIES] + ["…"] * (len(shown) > _MOST_ENTRIES))

    rows = [[f"{cost:.6g}", str(count), spelt(params)] for params, cost, count in rivals[:_MOST_ROWS]]
    return Table(["cost", "starts", "minima found"], rows if len(rows) > 1 else [], ">><")


def _title(estimate: Estimate, label: str) -> str:
    data, options, groups = estimate.data, estimate.settings.options, estimate.space.groups
    points = counted(data.count // (1 + data.y.is_complex()), "complex point" if data.y.is_complex() else "point")
    present = data.noise.present if data.kept is None else data.kept
    points += "" if present is None else f" ({int((~present).sum()):,} omitted)"
    points += "" if groups is None else f" in {counted(len(groups), 'group')}"
    robust = f"{options.loss} loss" if options.robust_loss else ""
    loss = "Poisson likelihood" if isinstance(data.noise, Poisson) else robust
    noise = (
        "with errors in x" * (data.sigma_x is not None),
        "σ from the prediction" * bool(estimate.noise_model.function),
    )
    return ", ".join(filter(None, [f"Fit{label} to {points}", *noise, loss]))


def report_of(fit: Outcome, estimate: Estimate, label: str) -> Report:
    outcome = fit.message[0].upper() + fit.message[1:] if fit.success else f"FAILED, {fit.message}"
    statistic = "deviance" if isinstance(estimate.data.noise, Poisson) else "χ²"
    figures = f"{statistic} = {fit.chi_square:.7g} on {counted(fit.dof, 'degree')} of freedom"
    if fit.dof > 0:
        chance = "" if math.isnan(fit.p_value) else f", p = {fit.p_value:.2g}" if fit.p_value else ", p < 1e-300"
        figures += f" ({fit.chi_square / fit.dof:.4g} each{chance})"
    facts = [
        f"{counted(len(fit.history), 'iteration')}, derivatives by {_DERIVATIVES.get(fit.jacobian, fit.jacobian)}, "
        f"condition number {estimate.information.condition_number:.3g}",
        f"{figures}, AIC = {fit.aic:.6g}, BIC = {fit.bic:.6g}",
    ]
    if (
        estimate.noise_model.prior_scale is not None
        and estimate.variance < math.inf
        and not estimate.noise_model.outputs
    ):
        facts.append(f"priors weighed against an estimated noise level of {math.sqrt(estimate.variance):.4g}")
    if len(rivals := _rivals(fit, estimate)) < len(fit.minima):
        facts.append(f"{len(fit.minima)} minima found, {len(fit.minima) - len(rivals)} of them far worse than this one")
    entries = _entries(estimate, 0.95)
    long = {name: entries.pop(name) for name, own in list(entries.items()) if len(own.values) > _MOST_ENTRIES}
    tables = [
        _parameter_table(estimate, entries),
        _spread_table(long),
        _constraint_table(estimate),
        _noise_table(estimate),
        _correlation_table(estimate),
    ]
    tables = [table for table in (*tables, _minima_table(rivals)) if table.rows]
    return Report(_title(estimate, label), outcome, facts, tables, fit.notes)


def frame_of(estimate: Estimate, level: float) -> Any:
    library, space, entries = pandas(), estimate.space, _entries(estimate, level)
    names, numbers, order = list[str](), list[int](), list[int]()
    for name, value in estimate.values.items():
        count = len(value) if name in space.per_group else 1
        own = replace(space, groups=None).labels_of(name, value.shape[name in space.per_group :])
        order += (len(order) + np.arange(value.numel()).reshape(count, -1).T.ravel()).tolist()
        names += [label for label in own for _ in range(count)]
        numbers += (list(range(count)) if name in space.per_group else [-1]) * len(own)
    index = library.Index(names, name="parameter")
    if space.groups is not None:
        groups = space.groups.labels if "" in space.groups.labels else [*space.groups.labels, ""]
        shared, (codes, distinct) = groups.index(""), index.factorize()
        # With codes in the order of the rows, pandas looks a label up without a warning that the index is unsorted.
        levels = [distinct, library.Index(groups, dtype=object, tupleize_cols=False)]
        index = library.MultiIndex(
            levels, [codes, [shared if g < 0 else g for g in numbers]], names=["parameter", "group"]
        )
    columns = zip(("value", "stderr", "low", "high"), zip(*entries.values(), strict=True), strict=False)
    return library.DataFrame({title: np.concatenate(parts)[order] for title, parts in columns}, index)
