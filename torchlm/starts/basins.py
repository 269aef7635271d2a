"""The places where starts have ended, and the race that takes them there.

Two ends count as one if they give the same curve. Their parameters may still differ, as when two terms trade places.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlm.basics.tolerances import half_digits
from torchlm.starts.landscape import Landscape, cost_of

_HEATS = ((1, 7), (4, 16), (16, 50))
"""One in so many of the starts goes on, for so many evaluations."""
_FINALISTS = 4
_VARIANTS = 24
_KEPT = 200


@dataclass(eq=False)
class Basin:
    theta: Tensor
    cost: float
    residuals: Tensor
    converged: bool
    count: int
    """How many starts came here."""
    variants: list[Tensor]
    """Where each of some of them ended."""

    def absorb(self, other: "Basin") -> None:
        self.count += other.count
        self.converged |= other.converged
        self.variants = [*self.variants, *other.variants][:_VARIANTS]


def same_curve(distance: Tensor, residuals: Tensor, floor: float, tolerance: float = 3e-3) -> Tensor:
    """Whether a distance from some residuals (…, m) is small beside them, or less than `floor`."""
    return distance <= tolerance * torch.linalg.vector_norm(residuals, dim=-1) + floor


class Basins:
    """The distinct ends so far, best first."""

    def __init__(self, landscape: Landscape) -> None:
        self.landscape = landscape
        self.found: list[Basin] = []
        self.starts = 0

    @property
    def floor(self) -> float:
        """A norm of residuals that differences cannot tell from zero."""
        return 10 * half_digits(self.landscape.predict.eps) * self.landscape.size

    def race(self, shapes: Tensor) -> None:
        """Descend from each shape by successive halving. Starts that meet go on as one."""
        self.starts += len(shapes)
        total, counts = len(shapes), [1] * len(shapes)
        running: list[Basin] = []
        try:
            for share, passes in _HEATS:
                if share > 1:
                    running = running[: max(total // share, _FINALISTS)]
                    if not running:
                        break
                    shapes = torch.stack([basin.theta[self.landscape.nonlinear] for basin in running])
                    counts = [basin.count for basin in running]
                ends = self.landscape.descend(shapes, passes)
                arrived = self.measure(self.landscape.complete(ends.x.T), (ends.status != 0).tolist(), counts)
                merged = self._merge([*self.found, *arrived])
                known = set(self.found)
                settled = [basin.converged or basin in known for basin in merged]
                self.found = [basin for basin, done in zip(merged, settled, strict=True) if done]
                running = [basin for basin, done in zip(merged, settled, strict=True) if not done]
        finally:  # Also when the budget ends the race.
            self.add(running)

    def measure(self, theta: Tensor, converged: list[bool], counts: list[int]) -> list[Basin]:
        """One basin for each row of parameters at which the cost is finite."""
        residuals = self.landscape.in_chunks(self.landscape.true_residuals, theta)
        rows = zip(theta, cost_of(residuals).tolist(), residuals, converged, counts, strict=True)
        return [Basin(*row, variants=[row[0]]) for row in rows if row[1] < torch.inf]

    def add(self, basins: list[Basin]) -> None:
        self.found = self._merge([*self.found, *basins])[:_KEPT]

    def _merge(self, basins: list[Basin]) -> list[Basin]:
        if not basins:
            return []
        basins = sorted(basins, key=lambda basin: basin.cost)
        residuals = torch.stack([basin.residuals for basin in basins])
        same = same_curve(torch.cdist(residuals, residuals), residuals, self.floor).cpu().numpy()
        leaders: list[int] = []
        for place, basin in enumerate(basins):
            matches = same[place, leaders]
            if matches.any():
                basins[leaders[matches.argmax()]].absorb(basin)
            else:
                leaders.append(place)
        return [basins[place] for place in leaders]
