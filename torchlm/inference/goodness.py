"""Whether residuals look like the noise that the errors assume: of the stated size, and independent."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import to_numpy

_NEGLIGIBLE = 0.1
"""The shift of a deviance, in standard deviations, below which the χ² distribution serves as it is."""


def chi_square_tail(statistic: float, dof: float) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(dof, statistic)) if dof > 0 else math.nan


@cache
def _deviance_moments() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log μ, and the mean and the variance of the deviance of one Poisson count with each mean μ."""
    from scipy.special import gammaln, xlogy

    means, counts = np.geomspace(1e-9, 200, 600)[:, None], np.arange(340)
    chances = np.exp(xlogy(counts, means) - means - gammaln(counts + 1))
    deviances = 2 * (xlogy(counts, counts / means) - counts + means)
    first = (chances * deviances).sum(1)
    return np.log(means[:, 0]), first, (chances * deviances**2).sum(1) - first**2


def deviance_tail(deviance: float, dof: float, means: Tensor) -> float:
    """The same for a Poisson deviance, whose terms have a mean of 1 and a variance of 2 for large counts alone.

    For small ones the χ² distribution is stretched to the true moments. That errs on the side of accepting a fit.
    """
    grid, *moments = _deviance_moments()
    logs = np.log(to_numpy(means).clip(min=1e-30))
    mean, variance = (
        np.interp(logs, grid, table, 0, limit).sum() for table, limit in zip(moments, (1, 2), strict=True)
    )
    if dof <= 0 or abs(mean - len(logs)) < _NEGLIGIBLE * math.sqrt(2 * dof):
        return chi_square_tail(deviance, dof)
    if not variance > 0:
        return math.nan
    stretch = variance / (2 * mean)
    return chi_square_tail(deviance / stretch, mean * dof / len(logs) / stretch)


def serial_correlation(residuals: Tensor, series: Tensor) -> tuple[float, int]:
    """The correlation of each residual with the next of the same series, and the number of such pairs."""
    neighbours, scaled = series[1:] == series[:-1], residuals / residuals.abs().amax()
    products = torch.where(neighbours, (scaled[1:] * scaled[:-1].conj()).real, 0)
    pairs = int(neighbours.sum()) * (1 + residuals.is_complex())
    return (products.sum() / scaled.abs().square().sum()).item(), pairs
