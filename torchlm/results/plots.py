"""Plots. matplotlib is loaded on first use."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchlm.basics.records import Iteration

_LEGEND = 10  # series, each of which has a colour of the cycle
_PANELS, _WIDEST = 36, 6
_MANY = 2000  # points, from which they are small and have no error bars


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'plots need matplotlib: pip install matplotlib, or the extra "torchlm-optim[plots]"'
        ) from error
    return pyplot


def _panels(ax: Any, counts: Sequence[int], meaning: str, **layout: Any) -> list[Any]:
    """The user's axes, which may be any of `counts` in number; or those of a new figure, the last count in a column."""
    library = pyplot()
    if ax is None:
        return list(library.subplots(counts[-1], squeeze=False, sharex=True, layout="constrained", **layout)[1][:, 0])
    panels = list(np.ravel(np.array(ax, dtype=object)))
    if len(panels) not in counts or not all(isinstance(panel, library.Axes) for panel in panels):
        raise TypeError(f"ax must be {meaning}, as from pyplot.subplots(), not {ax!r}")
    return panels


def _name(panel: Any, **texts: str) -> None:
    """Set the labels that the user has not set. A dollar sign in a name is a dollar sign, and starts no formula."""
    for what, text in texts.items():
        if text and not getattr(panel, f"get_{what}")():
            getattr(panel, f"set_{what}")(text, **({"parse_math": False} if "$" in text else {}))


def _literal(label: str) -> str:
    """For a legend, which the user may draw again, and which hides a label that starts with an underscore."""
    return " " * label.startswith("_") + label.replace("$", r"\$")


def plot_history(history: Sequence[Iteration], ax: Any = None) -> Any:
    """A figure of the cost, μ and ρ at each iteration."""
    panels = _panels(ax, (1, 3), "one Axes for the cost, or three for the cost, μ and ρ", figsize=(6.4, 6))
    indices = [record.index for record in history]
    for panel, field, label in zip(panels, ("cost", "mu", "rho"), ("cost", "damping μ", "gain ratio ρ"), strict=False):
        values = [getattr(record, field) for record in history]
        panel.plot(indices, values, marker=".")
        if field == "rho":
            panel.axhline(1, color="gray", linewidth=0.8)
            panel.set_ylim(-0.5, 2.1)
        elif any(value > 0 for value in values) and not any(value < 0 for value in values):
            panel.set_yscale("log", nonpositive="mask")
        _name(panel, ylabel=label)
        panel.grid(alpha=0.3)
    _name(panels[-1], xlabel="iteration")
    panels[-1].locator_params(axis="x", integer=True)
    return panels[0].figure


class Series(NamedTuple):
    """The points of one group or output with their curve, flattened."""

    label: str
    x: np.ndarray | None
    """None without a single predictor, as is `grid`."""
    y: np.ndarray
    errors: tuple[np.ndarray | None, np.ndarray | None]
    """In y and in x."""
    residuals: np.ndarray
    grid: np.ndarray | None
    curves: Sequence[np.ndarray]
    """The model on the grid, or else at the data; then the two edges of any band."""
    components: Mapping[str, np.ndarray]


class Picture(NamedTuple):
    series: Sequence[Series]
    labels: tuple[str, str, str, str]
    """Of x, y, the residuals and the band."""
    title: str
    outputs: int = 1
    """The series of one group."""


def is_logarithmic(x: np.ndarray) -> bool:
    """Whether points span decades, and crowd at the low end on a linear axis."""
    return bool(x.min() > 0 and x.max() > 100 * x.min() and np.median(x) < x.max() / 10)


def _parts(series: Series) -> list[Series]:
    """A complex series as its real and imaginary parts. A real σ serves both."""
    if not np.iscomplexobj(series.y):
        return [series]

    def part(take: Any, name: str) -> Series:
        in_y, in_x = series.errors
        return series._replace(
            label=", ".join(filter(None, [series.label, name])),
            y=take(series.y),
            errors=(take(in_y) if in_y is not None and np.iscomplexobj(in_y) else in_y, in_x),
            residuals=take(series.residuals),
            curves=[take(each) for each in series.curves],
            components={key: take(each) for key, each in series.components.items()},
        )

    return [part(np.real, "real"), part(np.imag, "imaginary")]


def _colours(count: int) -> list[Any]:
    """None takes the next of the axes' cycle, so that several fits can share them."""
    return [None] * count if count <= _LEGEND else list(pyplot().get_cmap("viridis")(np.linspace(0, 0.9, count)))


def _dots(points: int) -> dict[str, Any]:
    size = 1 if points > _MANY else 2.5 if points > 200 else 4
    return {"marker": "o", "linestyle": "", "markersize": size, "rasterized": points > _MANY}


def _draw(series: Series, colour: Any, band_label: str | None, points: int, upper: Any, lower: Any) -> None:
    """A series with no label is alone, and its data, curve and components each have a colour."""
    model, *band = series.curves
    x, grid = (model, model) if series.x is None or series.grid is None else (series.x, series.grid)
    order, errors = np.argsort(grid, kind="stable"), series.errors if points <= _MANY else (None, None)
    label = None if series.label else "data"
    dots = upper.errorbar(x, series.y, *errors, elinewidth=0.8, label=label, color=colour, **_dots(points))[0]
    own = dots.get_color() if series.label else None
    (line,) = upper.plot(grid[order], model[order], color=own, label=_literal(series.label or "fit"), zorder=3)
    if band and np.isfinite(band).any():
        style = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0, "zorder": 2.5}
        upper.fill_between(grid[order], *(edge[order] for edge in band), label=band_label, **style)
    for name, values in series.components.items():
        upper.plot(grid[order], values[order], "--", linewidth=1, color=own, label=None if own else _literal(name))
    if lower is not None:
        lower.plot(x, series.residuals, color=dots.get_color(), **_dots(points))


def _finish(panels: Sequence[Any], picture: Picture, entries: int, is_ours: bool) -> Any:
    if is_ours and entries <= _LEGEND and len(panels[0].get_legend_handles_labels()[1]) > 3:
        panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)  # A long one would hide points.
        panels[0].figure.set_figwidth(8.4)
    elif entries <= _LEGEND:
        panels[0].legend(loc="best" if sum(len(each.y) for each in picture.series) < 20_000 else "upper right")
    elif entries <= _PANELS:
        panels[0].legend(
            loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="x-small", ncols=1 + entries // 19
        )
    _name(panels[0], title=picture.title)
    for panel in panels if is_ours else ():
        panel.grid(alpha=0.3)
    return panels[0].figure


def _fill(series: Sequence[Series], picture: Picture, upper: Any, lower: Any) -> int:
    """Draw some series into one panel, and their residuals into any other. Returns how many curves there are."""
    parts = [part for each in series for part in _parts(each)]
    points = sum(len(part.y) for part in parts)
    for part, colour in zip(parts, _colours(len(parts)), strict=True):
        _draw(part, colour, picture.labels[3] if part is parts[-1] else None, points, upper, lower)
    axis = [part.x for part in parts if part.x is not None]
    for panel in filter(None, (upper, lower) if axis and is_logarithmic(np.concatenate(axis)) else ()):
        panel.set_xscale("log")
    if lower is not None:
        lower.axhline(0, color="gray", linewidth=0.8)
    return len(parts)


def _x_label(picture: Picture) -> str:
    x_label, y_label, *_ = picture.labels
    return x_label if any(each.x is not None for each in picture.series) else f"fitted {y_label}"


def _plot_apart(picture: Picture) -> Any:
    """A panel for each series above its residuals, and one legend. A row holds the outputs of a group, if they fit."""
    count, (_, y_label, residual_label, _) = len(picture.series), picture.labels
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    columns = picture.outputs * max(1, columns // picture.outputs) if 1 < picture.outputs <= _WIDEST else columns
    rows, (width, height) = -(-count // columns), (3.8, 3.8) if count <= 4 else (2.9, 2.6)
    figure = pyplot().figure(figsize=(columns * width + 0.4, rows * height + 0.6), layout="constrained")
    cells = figure.add_gridspec(2 * rows, columns, height_ratios=(3, 1) * rows)
    for place, series in enumerate(picture.series):
        row, column = divmod(place, columns)
        upper = figure.add_subplot(cells[2 * row, column])
        lower = figure.add_subplot(cells[2 * row + 1, column], sharex=upper)
        _fill([series._replace(label="")], picture, upper, lower)
        _name(upper, title=series.label, ylabel=y_label * (column == 0))
        _name(
            lower,
            xlabel=_x_label(picture) * (place + columns >= count),
            ylabel=residual_label.replace(" ", "\n") * (column == 0),
        )
        upper.tick_params(labelbottom=False)
        for panel in (upper, lower):
            panel.grid(alpha=0.3)
    entries = {
        text: handle for panel in figure.axes for handle, text in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(), entries, loc="outside upper center", ncols=2 * columns, frameon=False, title=picture.title
    )
    return figure


def plot_fit(picture: Picture, ax: Any = None) -> Any:
    """The data with the fit and its band, above the residuals. Several predictors give the data against the fit."""
    count, (_, y_label, residual_label, _) = len(picture.series), picture.labels
    if ax is None and 1 < count <= _PANELS:
        return _plot_apart(picture)
    meaning = "one Axes, or a pair for the fit and its residuals" + f", or one for each of {count} curves" * (count > 2)
    panels = _panels(ax, (1, count, 2), meaning, height_ratios=(3, 1), figsize=(6.4, 5.2))
    if len(panels) > 2:
        for panel, series in zip(panels, picture.series, strict=True):
            _fill([series._replace(label="")], picture, panel, None)
            _name(panel, title=series.label, xlabel=_x_label(picture), ylabel=y_label)
        return _finish(panels, picture, 1, False)
    curves = _fill(picture.series, picture, panels[0], panels[1] if panels[1:] else None)
    for panel, label in zip(panels, (y_label, residual_label), strict=False):
        _name(panel, ylabel=label)
    _name(panels[-1], xlabel=_x_label(picture))
    return _finish(panels, picture, curves, ax is None)


def plot_complex_plane(picture: Picture, ax: Any = None) -> Any:
    """The imaginary part against the real, to one scale. It points down if it is mostly negative, as for impedance."""
    (panel,) = _panels(ax, (1,), "one Axes", figsize=(6.4, 4))
    values = np.concatenate([series.y for series in picture.series])
    sign = -1 if np.median(values.imag) < 0 else 1
    for series, colour in zip(picture.series, _colours(len(picture.series)), strict=True):
        label, style = None if series.label else "data", _dots(len(values))
        (dots,) = panel.plot(series.y.real, sign * series.y.imag, color=colour, label=label, **style)
        curve = series.curves[0] if series.grid is None else series.curves[0][np.argsort(series.grid, kind="stable")]
        style = {"linestyle": "", "marker": "+"} if series.grid is None else {}
        style |= {"color": dots.get_color() if series.label else None, "label": _literal(series.label or "fit")}
        panel.plot(curve.real, sign * curve.imag, **style)
    panel.set_aspect("equal", adjustable="datalim" if ax is None else "box")
    _name(panel, xlabel=f"Re {picture.labels[1]}", ylabel=f"{'−' * (sign < 0)}Im {picture.labels[1]}")
    return _finish([panel], picture, len(picture.series), ax is None)


class Regions(NamedTuple):
    """A distance from the estimate over a grid of two parameters, and the distances at which each region ends."""

    names: tuple[str, str]
    centre: tuple[float, float]
    points: np.ndarray
    """(2, rows, columns)"""
    distances: np.ndarray
    edges: Mapping[float, float]
    """By probability, in rising order."""


def plot_regions(regions: Regions, ax: Any = None) -> Any:
    (panel,) = _panels(ax, (1,), "one Axes", figsize=(5.6, 4.6))
    colour = panel.plot(*regions.centre, "+", markersize=9, label="estimate")[0].get_color()
    before, corners = panel.dataLim.frozen(), []
    for rank, (level, edge) in enumerate(regions.edges.items()):
        style = ("-", "--", ":", "-.")[rank % 4]
        inside = panel.contourf(*regions.points, regions.distances, [-1, edge], colors=[colour], alpha=0.15)
        outline = panel.contour(*regions.points, regions.distances, [edge], colors=[colour], linestyles=style)
        panel.plot([], [], style, color=colour, label=f"{100 * level:.4g}%")
        corners += [path.vertices for path in inside.get_paths()]
        for artist in (inside, outline):  # The view is for the regions, and not for the grid around them.
            artist.sticky_edges.x.clear()
            artist.sticky_edges.y.clear()
    panel.dataLim.set(before)
    panel.update_datalim(np.concatenate(corners))
    panel.autoscale_view(tight=False)
    _name(panel, xlabel=regions.names[0], ylabel=regions.names[1])
    panel.legend()
    if ax is None:
        panel.grid(alpha=0.3)
    return panel.figure
