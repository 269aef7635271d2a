"""A batch in TensorBoard: at each iteration, the share that has converged and the spread of cost, μ and ρ.

Fits start at different times, so a step of the charts is each fit's own iteration. The spread is that of an evenly
spaced sample; a fit that has stopped keeps its cost, and drops out of μ and ρ.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchlm.logs.tensorboard import flush

_SAMPLE = 2048
_QUANTILES = {"p05": 0.05, "median": 0.5, "p95": 0.95}
_MEASURES = ("cost", "mu", "rho")


class BatchLog:
    def __init__(self, writer: Any, size: int) -> None:
        self.writer, self.stride = writer, -(-size // _SAMPLE)
        self.latest = torch.full((-(-size // self.stride),), -1, device="cpu")
        self.rows: list[Tensor] = []
        """For each iteration, the three measures of the sample; NaN for fits that did not get so far."""

    def note(self, position: Tensor, iterations: Tensor, cost: Tensor, mu: Tensor, rho: Tensor) -> None:
        """Where some fits stand after a pass. Negative positions are padding."""
        sampled = (position >= 0) & (position % self.stride == 0)
        places, reached = (position[sampled] // self.stride).cpu(), iterations[sampled].long().cpu()
        measures = torch.stack([cost, mu, rho])[:, sampled].cpu().double()
        new = reached > self.latest[places]
        self.latest[places] = reached
        for iteration in reached[new].unique().tolist():
            while len(self.rows) <= iteration:
                self.rows.append(measures.new_full((len(_MEASURES), len(self.latest)), math.nan))
            chosen = new & (reached == iteration)
            self.rows[iteration][:, places[chosen]] = measures[:, chosen]

    def write(self, iterations: Tensor, success: Tensor) -> None:
        """From the iterations and the success of every fit."""
        longest = max(int(iterations.max()), 1)
        converged = (
            iterations[success].bincount(minlength=longest + 1).cumsum(0).cpu().double() / len(success)
        ).tolist()
        cost = self.rows[0][0]
        for step in range(longest):
            self.writer.add_scalar("torchlm/converged", converged[step + 1], step)
            if step + 1 >= len(self.rows):
                continue
            latest, mu, rho = self.rows[step + 1]
            cost = torch.where(latest.isnan(), cost, latest)
            for name, values in zip(_MEASURES, (cost, mu, rho), strict=True):
                finite = values[values.isfinite()]
                for label, level in _QUANTILES.items() if len(finite) else ():
                    tag = f"torchlm/{name}" if label == "median" else f"torchlm/{name}_{label}"
                    self.writer.add_scalar(tag, finite.quantile(level).item(), step)
        flush(self.writer)
