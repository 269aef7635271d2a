"""Standard errors, of one fit or of a batch: the covariance is v·(c JᵀJ + Λ)⁻¹, with Λ the precision of the priors.

For least squares c = 1, and v is the variance of a residual. Under a robust loss they are Huber's (1981): c is the mean
curvature of the loss, and v follows from the spread of the influences. A prior counts as one more observation.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.basics.scalars import Scalar, divide, where
from torchlm.basics.tolerances import column_tolerance
from torchlm.inference.arrow import BlockInformation, Triangles
from torchlm.inference.covariance import Information
from torchlm.linear.normal import diagonal_of
from torchlm.linear.unrolled import UnrolledFactor
from torchlm.problem.losses import Loss
from torchlm.problem.prior import Prior

_NORMAL_MEDIAN = 0.6745  # of |r|/σ
_NARROW = 0.5
"""The share of the noise below which f_scale leaves too few points to measure the curvature of the cost."""
_BANDWIDTH = 1.5  # times σ·dof^(−1/5), as for the density of the residuals in quantile regression


def noise_if_narrow(loss: Loss, residuals: Tensor, dof: Scalar) -> Tensor | None:
    """A robust σ for each fit whose loss is far narrower than that, and 0 for the others; None if there is none such.

    Such a fit passes through as many points as it has parameters, so only the largest `dof` residuals count.
    """
    sizes, half = residuals.detach().abs(), torch.as_tensor(dof, device=residuals.device).long() // 2
    if not (is_narrow := ((sizes > _NORMAL_MEDIAN * loss.scale / _NARROW).sum(0) > half) & (dof > 0)).any():
        return None
    middle = half.clamp(0, len(sizes) - 1).expand(1, *sizes.shape[1:])
    return is_narrow * sizes.sort(dim=0, descending=True).values.gather(0, middle)[0] / _NORMAL_MEDIAN


def _curvatures(loss: Loss, residuals: Tensor, dof: Scalar) -> tuple[Tensor, Tensor]:
    """ψ′ of each residual, and of 0. For a narrow loss it is averaged over a width that holds enough points."""
    zero = residuals.new_zeros(1, *residuals.shape[1:])
    exact = loss.curvature(residuals), loss.curvature(zero)
    if (noise := noise_if_narrow(loss, residuals, dof)) is None:
        return exact[0], exact[1][0]
    width = _BANDWIDTH * noise * (dof + 0 * noise) ** -0.2
    smooth = [(loss.influence(each + width) - loss.influence(each - width)) / (2 * width) for each in (residuals, zero)]
    return smooth[0].where(noise > 0, exact[0]), smooth[1].where(noise > 0, exact[1])[0]


class Scatter(NamedTuple):
    """What the residuals at a minimum say about the noise."""

    cost: Scalar
    count: Scalar
    """The points that are present."""
    prior: Prior | None
    known: bool
    """Whether the size of the noise is known, and not to be estimated."""
    loss: Loss | None = None
    residuals: Tensor | None = None
    """On axis 0, with 0 for a missing point. Only a robust loss needs them."""

    def freedom(self, rank: Scalar) -> Scalar:
        return self.count - rank + (0 if self.prior is None else self.prior.observations)

    def scales(self, dof: Scalar) -> tuple[Scalar, Scalar]:
        """v and c."""
        if self.loss is None:
            return 1.0 if self.known else where(dof > 0, divide(2 * self.cost, dof), math.inf), 1.0
        assert self.residuals is not None
        curvature, at_zero = _curvatures(self.loss, self.residuals, dof)
        missing = len(self.residuals) - self.count
        mean = (curvature.sum(0) - missing * at_zero) / self.count
        spread = ((curvature - mean).square().sum(0) - missing * (at_zero - mean).square()) / self.count
        correction = 1 + (1 - dof / self.count + 0 * mean).clamp(min=0) * spread / mean.square()
        variance = correction.square() * self.loss.influence(self.residuals).square().sum(0) / dof / mean
        sound = (mean > 0) & (dof > 0)
        return variance.where(sound, math.inf), mean.where(sound, 1)


class Errors(NamedTuple):
    information: Information
    dof: Scalar
    variance: Scalar
    curvature: Scalar


def errors_of(rows: Tensor, error: float, idle: Tensor | None, scatter: Scatter) -> Errors:
    """From a finite J, ([B,] m, n), whose columns have a relative `error`, and a mask of the parameters on plateaus."""
    information = Information(rows, error, scatter.prior, idle)
    dof = scatter.freedom(information.rank)
    variance, curvature = scatter.scales(dof)
    if scatter.loss is not None:
        information = Information(rows * curvature.sqrt()[..., None, None], error, scatter.prior, idle)
    return Errors(information, dof, variance, curvature)


def block_errors(
    rows: Triangles, error: float, idle: Tensor, scatter: Scatter
) -> tuple[BlockInformation, Scalar, Scalar, Scalar]:
    """The same, for a fit in groups."""
    information = BlockInformation(rows, error, scatter.prior, idle)
    dof = scatter.freedom(information.rank)
    variance, curvature = scatter.scales(dof)
    if scatter.loss is not None:
        information = BlockInformation(
            rows._replace(matrices=rows.matrices * curvature**0.5), error, scatter.prior, idle
        )
    return information, dof, variance, curvature


def quick_errors(gram: Tensor, scatter: Scatter) -> tuple[Tensor, Tensor]:
    """The same standard errors from a batch's packed c JᵀJ + Λ, and the fits in which that has kept its digits."""
    variances, diagonal = UnrolledFactor(gram).inverse_diagonal(), diagonal_of(gram)
    inflation = variances * diagonal
    sound = (inflation.amax(0) < 1 / column_tolerance(torch.finfo(gram.dtype).eps)) & (inflation.amin(0) >= 0)
    return (variances * scatter.scales(scatter.freedom(len(diagonal)))[0]).sqrt(), sound
