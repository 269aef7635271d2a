"""The plainest of the parameter values that give one curve.

A search is as likely to end at a negative width, a phase of 40 or an aliased frequency as at the values that a person
would write down. Such twins are found by trying the usual symmetries, and only what leaves the curve as it is counts.
"""

import math
from itertools import combinations

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.basics.tolerances import half_digits
from torchlm.starts.basins import Basins, same_curve

_ROUNDS = 4
_NEGATIVE = 2.0
"""What a minus sign adds to the score: as much as a sevenfold sensitivity."""
_TURN = 2 * math.pi


class Twins:
    """Parameter vectors that give the same curve as `theta`."""

    def __init__(self, basins: Basins, theta: Tensor, given: Tensor, spacing: float | None) -> None:
        """`given` is the caller's start, with NaN where there is none. Nearness to it outranks plainness."""
        self.landscape, self.floor, self.given = basins.landscape, basins.floor, given
        self.spacing = spacing
        self.residuals = self.landscape.true_residuals(theta[None])
        self.members = theta[None]
        shifted = theta + _TURN * torch.eye(len(theta), dtype=theta.dtype, device=theta.device)
        halfway = (shifted + theta) / 2 - (shifted - theta) / 7
        self.angles = self._are_twins(shifted, 1e-6) & ~self._are_twins(halfway, 1e-6)

    def plainest(self, variants: list[Tensor]) -> Tensor:
        """The plainest twin. `variants` are other ends of the search that may be twins."""
        landscape, chosen = self.landscape, 0
        shapes = [each[landscape.nonlinear] for each in variants]
        for _ in range(_ROUNDS):
            best = self.members[chosen]
            images = torch.stack([*shapes, *self._mirror_images(best), *self._aliases(best)])
            wrapped = torch.where(self.angles[landscape.nonlinear], _wrap(images, _TURN), images)
            images = torch.cat([wrapped, images])
            images = landscape.complete(images[(landscape.bounds.project(images) == images).all(1)])
            self.members = torch.cat([self.members, images[self._are_twins(images)]])
            scores = self._scores(self.members)
            if not scores.min() < scores[chosen] - 0.02:
                break
            chosen, shapes = int((scores <= scores.min() + 0.01).byte().argmax()), []
        return self.members[chosen]

    def wrapped(self, theta: Tensor) -> Tensor:
        """Rows of parameters with their angles between −π and π, where the bounds allow."""
        wrapped = _wrap(theta, _TURN)
        return torch.where(self.angles & (self.landscape.box.project(wrapped) == wrapped), wrapped, theta)

    def rival(self, theta: Tensor) -> Tensor | None:
        """A twin that is about as plain, and differs by more than signs, angles and the order of terms."""
        if self.angles.all():
            return None
        scores = self._scores(torch.cat([theta[None], self.members]), with_given=False)
        mine, theirs = (each[..., ~self.angles].abs().sort().values for each in (theta, self.members))
        differs = ((theirs - mine).abs() > 0.2 * (theirs + mine)).any(1) & (scores[1:] < scores[0] + 1)
        # Twins that a valley joins are undetermined parameters, which the report names anyway.
        differs &= ~self._are_twins(torch.lerp(theta, self.members, 0.4))
        return self.members[differs][0] if differs.any() else None

    def _are_twins(self, theta: Tensor, tolerance: float = 3e-3) -> Tensor:
        landscape = self.landscape
        inside = (landscape.box.project(theta) == theta).all(1)
        residuals = landscape.in_chunks(landscape.true_residuals, landscape.box.project(theta))
        distance = vector_norm(residuals - self.residuals, dim=1)
        return inside & same_curve(distance, self.residuals, self.floor, tolerance)

    def _mirror_images(self, theta: Tensor) -> list[Tensor]:
        """Shapes with up to two signs changed, and with an angle turned half way round."""
        shape = theta[self.landscape.nonlinear]
        places = range(len(shape) if (theta < 0).any() or (self.given < 0).any() else 0)
        flips = [(), *combinations(places, 1), *combinations(places, 2)]
        images = [shape * shape.new_tensor([-1 if j in flip else 1 for j in range(len(shape))]) for flip in flips]
        turns = math.pi * self.angles[self.landscape.nonlinear].to(shape.dtype).diag()
        return images + [image + turn for turn in turns[turns.any(1)] for image in images]

    def _aliases(self, theta: Tensor) -> list[Tensor]:
        """On an even grid, each frequency or period that changes the curve quickly, folded below the Nyquist limit."""
        landscape, spacing = self.landscape, self.spacing
        if spacing is None:
            return []
        shape, images = theta[landscape.nonlinear], []
        for j in (self._sensitivities(theta[None])[0, landscape.nonlinear] > 3).nonzero()[:, 0].tolist():
            for period in (1 / spacing, _TURN / spacing):
                for power in (1, -1):
                    if abs(frequency := shape[j] ** power) > period / 2:
                        images.append(shape.clone())
                        images[-1][j] = _wrap(frequency, period).abs() ** power
        if not images:
            return []
        # Folding also shifts the phase, unless the grid passes through 0.
        return list(landscape.descend(landscape.bounds.project(torch.stack(images)), 8).x.T)

    def _sensitivities(self, theta: Tensor) -> Tensor:
        """‖θⱼ ∂r/∂θⱼ‖ relative to the data, for each row."""
        landscape, count = self.landscape, theta.shape[1]
        step = half_digits(landscape.predict.eps)
        factors = 1 - step * torch.eye(count + 1, count, dtype=theta.dtype, device=theta.device)
        moved = landscape.box.project(theta[:, None] * factors).flatten(0, 1)
        residuals = landscape.in_chunks(landscape.true_residuals, moved).unflatten(0, (-1, count + 1))
        return vector_norm(residuals[:, :-1] - residuals[:, -1:], dim=2) / (step * landscape.size)

    def _scores(self, theta: Tensor, with_given: bool = True) -> Tensor:
        scores = torch.where(
            self.angles, 0.02 * theta.abs(), self._sensitivities(theta).log1p() + _NEGATIVE * (theta < 0)
        )
        distance = ((theta - self.given).abs() / (theta.abs() + self.given.abs())).nan_to_num(0)
        return (scores + 30 * with_given * distance).sum(1).nan_to_num(math.inf, math.inf)


def _wrap(values: Tensor, period: float) -> Tensor:
    return values - period * (values / period).round()
