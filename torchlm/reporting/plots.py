"""Plots. matplotlib is loaded on first use."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchlm.solver.records import Iteration


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'plots need matplotlib: pip install matplotlib, or the extra "torchlm-optim[plots]"'
        ) from error
    return pyplot


def plot_history(history: Sequence[Iteration]) -> Any:
    """A figure of the cost, μ and ρ at each iteration."""
    figure, axes = pyplot().subplots(3, 1, sharex=True, figsize=(6.4, 6), layout="constrained")
    indices = [record.index for record in history]
    for panel, field, label in zip(axes, ("cost", "mu", "rho"), ("cost", "damping μ", "gain ratio ρ"), strict=True):
        values = [getattr(record, field) for record in history]
        panel.plot(indices, values, marker=".")
        if field != "rho" and any(value > 0 for value in values) and not any(value < 0 for value in values):
            panel.set_yscale("log", nonpositive="mask")
        panel.set_ylabel(label)
        panel.grid(alpha=0.3)
    axes[2].axhline(1, color="gray", linewidth=0.8)
    axes[2].set(xlabel="iteration", ylim=(-0.5, 2.1))
    axes[2].xaxis.get_major_locator().set_params(integer=True)
    return figure


class Picture(NamedTuple):
    """A fit, flattened. Without a single predictor there is no `x` and no `grid`."""

    x: np.ndarray | None
    y: np.ndarray
    errors: np.ndarray | None
    residuals: np.ndarray
    grid: np.ndarray | None
    curves: Sequence[np.ndarray]
    """The model on the grid, or else at the data; then the two edges of any band."""
    labels: tuple[str, str, str, str]
    """Of x, y, the residuals and the band."""
    title: str


def is_logarithmic(x: np.ndarray) -> bool:
    """Whether points span decades, and crowd at the low end on a linear axis."""
    return bool(x.min() > 0 and x.max() > 100 * x.min() and np.median(x) < x.max() / 10)


def _draw(picture: Picture, part: Any, name: str, colours: tuple[str, str], upper: Any, lower: Any) -> None:
    model, *band = map(part, picture.curves)
    x, grid = (model, model) if picture.x is None or picture.grid is None else (picture.x, picture.grid)
    order, many = np.argsort(grid), len(x) > 2000
    dots = {"marker": "o", "linestyle": "", "markersize": 1 if many else 4, "color": colours[0], "rasterized": many}
    errors = None if many else picture.errors
    upper.errorbar(x, part(picture.y), errors, elinewidth=0.8, label=f"data{name}", **dots)
    upper.plot(grid[order], model[order], color=colours[1], label=f"fit{name}", zorder=3)
    if band and np.isfinite(band).any():
        label = None if "imag" in name else picture.labels[3]
        edges = (edge[order] for edge in band)
        upper.fill_between(grid[order], *edges, color=colours[1], alpha=0.25, linewidth=0, label=label, zorder=2.5)
    lower.plot(x, part(picture.residuals), **dots)


def plot_fit(picture: Picture) -> Any:
    """The data with the fit and its band, above the residuals. Several predictors give the data against the fit."""
    figure, (upper, lower) = pyplot().subplots(
        2, 1, sharex=True, height_ratios=(3, 1), figsize=(6.4, 5.2), layout="constrained"
    )
    if np.iscomplexobj(picture.y):
        _draw(picture, np.real, ", real", ("C0", "C0"), upper, lower)
        _draw(picture, np.imag, ", imaginary", ("C1", "C1"), upper, lower)
    else:
        _draw(picture, np.real, "", ("C0", "C1"), upper, lower)
    x_label, y_label, residual_label, _ = picture.labels
    if picture.x is not None and is_logarithmic(picture.x):
        lower.set_xscale("log")
    lower.axhline(0, color="gray", linewidth=0.8)
    lower.set(xlabel=f"fitted {y_label}" if picture.x is None else x_label, ylabel=residual_label)
    upper.set(ylabel=y_label, title=picture.title)
    upper.legend(loc="best" if len(picture.y) < 20_000 else "upper right")
    for panel in (upper, lower):
        panel.grid(alpha=0.3)
    return figure
