"""Plots. matplotlib is loaded on first use."""

from collections.abc import Sequence
from typing import Any

from torchlm.core.records import Iteration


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
