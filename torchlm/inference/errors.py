"""Standard errors, of one fit or of a batch: the covariance is v·(c JᵀJ + Λ)⁻¹, with Λ the precision of the priors.

For least squares c = 1, and v is the variance of a residual. Under a robust loss they are Huber's (1981): c is the mean
curvature of the loss, and v follows from the spread of the influences. A prior counts as one more observation.

If Λ has been multiplied by an estimate of v, the priors keep their own widths. Each then counts as the share of an
observation by which it determines its parameter, which makes v the variance that maximizes MacKay's evidence.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.basics.scalars import Scalar, divide, maximum, where
from torchlm.basics.tolerances import column_tolerance
from torchlm.inference.arrow import BlockInformation, Triangles
from torchlm.inference.covariance import FactoredCovariance, Information
from torchlm.linear.normal import diagonal_of
from torchlm.linear.unrolled import UnrolledFactor
from torchlm.problem.losses import Loss, misfit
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
    """On axis 0, with 0 for a missing point. Only a robust loss and `prior_scale` need them."""
    prior_scale: Scalar | None = None
    """The estimate of v by which the precision of the priors has been multiplied, if it has."""

    def freedom(self, rank: Scalar) -> Scalar:
        return self.count - rank + (0 if self.prior is None else self.prior.observations)

    def degrees(self, information: FactoredCovariance, rank: Scalar) -> Scalar:
        if self.prior is None or self.prior_scale is None:
            return self.freedom(rank)
        shares = (self.prior.precision.sqrt() * information.standard_errors(1.0)).square()
        return self.count - rank + shares.nan_to_num(0, 0).sum(0)

    def next_prior_scale(self, dof: Scalar) -> Tensor:
        """The v that the residuals alone give. Without degrees of freedom it falls to 0."""
        assert self.residuals is not None
        alone = self._replace(cost=misfit(self.residuals, None), prior_scale=None)
        return alone.scales(maximum(dof, 1.0))[0]

    def scales(self, dof: Scalar) -> tuple[Scalar, Scalar]:
        """v and c."""
        if self.prior_scale is not None:
            variance, curvature = self._replace(prior_scale=None).scales(dof)
            return where((dof > 0.5) & (variance < math.inf), self.prior_scale + 0 * variance, math.inf), curvature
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


def errors_of(
    rows: Tensor, error: float, idle: Tensor | None, scatter: Scatter, normals: Tensor | None = None
) -> Errors:
    """From a finite J, ([B,] m, n), whose columns have a relative `error`, and a mask of the parameters on plateaus."""
    information = Information(rows, error, scatter.prior, idle, normals)
    dof = scatter.degrees(information, information.fitted)
    variance, curvature = scatter.scales(dof)
    if scatter.loss is not None:
        information = Information(rows * curvature.sqrt()[..., None, None], error, scatter.prior, idle, normals)
    return Errors(information, dof, variance, curvature)


def block_errors(
    rows: Triangles, error: float, idle: Tensor, scatter: Scatter
) -> tuple[BlockInformation, Scalar, Scalar, Scalar]:
    """The same, for a fit in groups."""
    information = BlockInformation(rows, error, scatter.prior, idle)
    dof = scatter.degrees(information, information.rank)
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
