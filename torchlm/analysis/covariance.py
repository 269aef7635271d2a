"""(JᵀJ)⁻¹ from the SVD of the undamped J with unit columns, so that neither units nor μ can change it.

A singular value that cannot be told from zero is a direction in which the data say nothing. The parameters that take
part in one get an infinite variance. The others are estimable, and the pseudo-inverse gives theirs exactly.
"""

import math
from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.core.jacobian import Jacobian, triangle
from torchlm.core.losses import Loss
from torchlm.core.scalars import Scalar

_LONG = 10_000  # rows from which JᵀJ is worth trying
_GRAM_DIGITS = 1e7  # JᵀJ serves if its least eigenvalue is this many ε of its largest.


def _reduced(jacobian: Jacobian) -> Tensor:
    """A matrix of few rows with the same JᵀJ."""
    if jacobian.shape[0] > _LONG:
        gram = jacobian.gram()
        norms = gram.diagonal().sqrt()
        values, vectors = torch.linalg.eigh((gram / norms / norms[:, None]).nan_to_num(0, 0, 0))
        if values[0] > _GRAM_DIGITS * torch.finfo(gram.dtype).eps * values[-1]:
            return values.sqrt()[:, None] * vectors.T * norms
    return triangle(torch.cat([triangle(block) for block in jacobian.row_blocks()]))


class Spectrum(NamedTuple):
    """The SVD of J with unit columns. Any leading axes are a batch."""

    norms: Tensor
    values: Tensor
    directions: Tensor
    kept: Tensor
    """Which singular values stand out from the error of J."""
    tolerance: Tensor
    """The share in the null space from which a parameter is undetermined."""
    undetermined: Tensor


def decompose(matrix: Tensor, error: float) -> Spectrum:
    """Of a finite J (…, m, n) with m ≥ n, whose columns have this relative error."""
    norms = vector_norm(matrix, dim=-2)
    norms = norms.masked_fill(norms == 0, 1)
    _, values, directions = torch.linalg.svd(matrix / norms[..., None, :], full_matrices=False)
    kept = values > error * values[..., :1]
    # An error in J turns the null space by its size over the gap to the next singular value.
    gap = values.masked_fill(~kept, math.inf).amin(-1, keepdim=True)
    tolerance = (error / gap).clamp(min=math.sqrt(error)).clamp(max=1e-2)
    undetermined = vector_norm(directions * ~kept[..., None], dim=-2) > tolerance
    return Spectrum(norms, values, directions, kept, tolerance, undetermined)


class Information:
    """What the data and the priors say about the parameters, for residuals of unit variance."""

    def __init__(
        self, jacobian: Jacobian, error: float, stiffness: Tensor | None = None, idle: Collection[int] = ()
    ) -> None:
        """`error` is the relative error of J's columns. Those of the `idle` parameters count as zero."""
        count = jacobian.shape[1]
        matrix = _reduced(jacobian)
        if not matrix.isfinite().all():
            matrix = torch.zeros_like(matrix)
        if idle:
            matrix[:, list(idle)] = 0
        below = matrix.new_zeros(count, count) if stiffness is None else stiffness.sqrt().diag()
        matrix = torch.cat([matrix, below])
        self.norms, self.singular_values, self.directions, kept, tolerance, self.undetermined = decompose(matrix, error)
        self.rank, self._tolerance = int(kept.sum()), tolerance.item()
        self.null = self.directions[self.rank :]
        self.root = self.directions[: self.rank] / self.singular_values[: self.rank, None] / self.norms

    def covariance(self, variance: float) -> Tensor:
        """The rows and columns of undetermined parameters are infinite."""
        lost = self.undetermined[:, None] | self.undetermined | (not variance < math.inf)
        return (variance * self.root.T @ self.root).masked_fill(lost, math.inf)

    def correlation(self) -> Tensor:
        """NaN between a parameter that is undetermined and any other."""
        unit = self.root / vector_norm(self.root, dim=0)
        lost = self.undetermined[:, None] | self.undetermined
        return (unit.T @ unit).clamp(-1, 1).masked_fill(lost, math.nan).fill_diagonal_(1)

    def variances(self, gradients: Tensor) -> Tensor:
        """Of functions of the parameters whose gradients are the rows; infinite for those that are not estimable."""
        scaled = gradients / self.norms
        lost = vector_norm(scaled @ self.null.T, dim=1) > self._tolerance * vector_norm(scaled, dim=1)
        return (gradients @ self.root.T).square().sum(1).masked_fill(lost, math.inf)

    @cached_property
    def groups(self) -> list[list[int]]:
        """The undetermined parameters, gathered into sets that trade off against each other."""
        links = (self.null.T @ self.null).abs() > self._tolerance / 2
        groups: list[set[int]] = []
        for j in self.undetermined.nonzero()[:, 0].tolist():
            linked = {j, *(links[j] & self.undetermined).nonzero()[:, 0].tolist()}
            touching = [group for group in groups if group & linked]
            groups = [group for group in groups if group not in touching] + [linked.union(*touching)]
        return sorted(sorted(group) for group in groups)


def loss_curvature(loss: Loss, residuals: Tensor, f_scale: float) -> Tensor:
    """The second derivative of each residual's cost, ρ′ + 2zρ″."""
    leaf = residuals.detach().requires_grad_()
    with torch.enable_grad():
        return torch.autograd.grad((leaf * loss.slope((leaf / f_scale).square())).sum(), leaf)[0]


def robust_scales(loss: Loss, residuals: Tensor, present: Tensor, f_scale: float, dof: Scalar) -> tuple[Tensor, Tensor]:
    """Huber's covariance under a robust loss is v·(c JᵀJ)⁻¹. Returns v, and c: the mean curvature of the loss.

    The residuals are on axis 0, and are 0 where not `present`. Further axes are a batch.
    """
    pull = residuals * loss.weights(residuals, f_scale).square()
    curvature, count = loss_curvature(loss, residuals, f_scale), present.sum(0, dtype=residuals.dtype)
    mean = (curvature * present).sum(0) / count
    spread = ((curvature - mean).square() * present).sum(0) / count
    correction = 1 + (1 - dof / count).clamp(min=0) * spread / mean.square()
    sound = (mean > 0) & (dof > 0)
    return (correction.square() * pull.square().sum(0) / dof / mean).where(sound, math.inf), mean.where(sound, 1)
