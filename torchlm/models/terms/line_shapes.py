"""The line shapes of spectroscopy and chromatography, in real elementwise operations that autograd differentiates."""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.tolerances import is_double
from torchlm.models.terms.peaks import peak_term, propose_peak
from torchlm.models.terms.term import Points, Shape

_ROOT_2 = math.sqrt(2)


@cache
def _weideman(count: int) -> tuple[float, list[float]]:
    """L and the coefficients of p, highest first, in Weideman's (1994) series for the Faddeeva function.

    w(z) = 2·p(Z)/(L − iz)² + 1/(√π·(L − iz)), with Z = (L + iz)/(L − iz). The coefficients are those of the cosine
    series of (L² + t²)·exp(−t²), where t = L·tan(θ/2).
    """
    length = math.sqrt(count / _ROOT_2)
    angles = np.pi * np.arange(1 - 2 * count, 2 * count) / (2 * count)
    squares = (length * np.tan(angles / 2)) ** 2
    values = (length**2 + squares) * np.exp(-np.minimum(squares, 500))
    return length, (np.cos(np.outer(np.arange(count, 0, -1), angles)) @ values / (4 * count)).tolist()


def _unit_voigt(distance: Tensor, share: Tensor, length: float, coefficients: list[float]) -> Tensor:
    """Re w(z)/Re w(i·Im z), in units in which L·σ√2 is `share` and γ is 1 − share. So it holds at σ = 0 too."""
    real = 1 / (1 + distance * distance)  # 1/(1 − i·distance) = real + i·imag
    imag = distance * real
    # p at a complex Z and at the real Z of the center, by Goertzel's and Horner's recurrences.
    z_real, z_imag, at_center = 2 * share * real - 1, 2 * share * imag, 2 * share - 1
    twice, minus_square = 2 * z_real, -(z_real * z_real + z_imag * z_imag)
    last, before = coefficients[0] * twice + coefficients[1], torch.full_like(twice, coefficients[0])
    for coefficient in coefficients[2:-1]:
        last, before = torch.addcmul(minus_square * before + coefficient, twice, last), last
    p_real, p_imag = z_real * last + minus_square * before + coefficients[-1], z_imag * last
    p_center = coefficients[0] * at_center + coefficients[1]
    for coefficient in coefficients[2:]:
        p_center = p_center * at_center + coefficient
    weight = 2 * math.sqrt(math.pi) / length * share
    curve = real + weight * (p_real * (real * real - imag * imag) - 2 * p_imag * real * imag)
    return curve / (1 + weight * p_center)


def _voigt(x: Tensor, amplitude: Tensor, center: Tensor, sigma: Tensor, gamma: Tensor) -> Tensor:
    offset, negative = x - center, gamma < 0
    length, coefficients = _weideman(40 if is_double(torch.finfo(offset.dtype).eps) else 18)
    gaussian_part = (length * _ROOT_2) * sigma.abs()
    unit = gaussian_part + torch.where(negative, -gamma, gamma)
    curve = _unit_voigt(offset / unit, gaussian_part / unit, length, coefficients)
    # Noise makes γ negative for half of all Gaussian peaks. Mirroring about the Gaussian leaves no kink at γ = 0.
    gaussian = torch.exp(-0.5 * (offset / torch.where(negative, sigma, unit)) ** 2)
    return amplitude * torch.where(negative, 2 * gaussian - curve, curve)


def _skewed_gaussian(x: Tensor, amplitude: Tensor, center: Tensor, sigma: Tensor, skew: Tensor) -> Tensor:
    z = (x - center) / sigma
    return amplitude * torch.exp(-0.5 * z * z) * torch.erfc(-skew / _ROOT_2 * z)


def _exponential_gaussian(x: Tensor, amplitude: Tensor, center: Tensor, sigma: Tensor, rate: Tensor) -> Tensor:
    width = torch.where(rate < 0, -sigma.abs(), sigma.abs())
    z, steepness = (x - center) / width, rate * width
    u = (steepness - z) / _ROOT_2
    # exp(u² − z²/2)·erfc(u), whose factors overflow and underflow before the peak unless erfcx joins them.
    in_tail = u < 0
    front = torch.exp(-0.5 * z * z) * torch.special.erfcx(torch.where(in_tail, 0, u))
    tail = torch.exp(torch.where(in_tail, steepness * (0.5 * steepness - z), 0)) * torch.erfc(u)
    return amplitude * (math.sqrt(math.pi / 2) * steepness) * torch.where(in_tail, tail, front)


def _doniach(x: Tensor, amplitude: Tensor, center: Tensor, half_width: Tensor, asymmetry: Tensor) -> Tensor:
    u, rest = (x - center) / half_width, 1 - asymmetry
    return amplitude * torch.cos(math.pi / 2 * asymmetry + rest * torch.atan(u)) * (1 + u * u) ** (-0.5 * rest)


def _propose_voigt(points: Points) -> Iterator[Shape]:
    for center, width in propose_peak(points):
        yield center, 0.7 * width, 0.5 * width


def _voigt_steps(points: Points, center: Tensor, sigma: Tensor, gamma: Tensor) -> Shape:
    width = sigma.abs() + gamma.abs()
    return width, 0.7 * width, 0.7 * width


def _propose_skewed(points: Points) -> Iterator[Shape]:
    # Never a skew of 0, where it does the same as a shift of the center.
    for center, width in propose_peak(points):
        for side in (1, -1):
            yield center - side * 0.8 * width, 1.5 * width, torch.full_like(width, side * 2.5)


def _skewed_steps(points: Points, center: Tensor, sigma: Tensor, skew: Tensor) -> Shape:
    return 0.5 * sigma, 0.5 * sigma, skew


def _mirror_skewed(center: Tensor, sigma: Tensor, skew: Tensor) -> Shape:
    """About the mean."""
    return center + 2 * sigma * skew * (2 / math.pi / (1 + skew * skew)).sqrt(), sigma, -skew


def _tidy_skewed(amplitude: Tensor, center: Tensor, sigma: Tensor, skew: Tensor) -> tuple[Tensor, ...]:
    return amplitude, center, sigma.abs(), torch.where(sigma < 0, -skew, skew)


def _propose_tailed(points: Points) -> Iterator[Shape]:
    for center, width in propose_peak(points):
        for side in (1, -1):
            yield center - side * 0.6 * width, 0.6 * width, side / width


def _tailed_steps(points: Points, center: Tensor, sigma: Tensor, rate: Tensor) -> Shape:
    return sigma, sigma, rate


def _mirror_tailed(center: Tensor, sigma: Tensor, rate: Tensor) -> Shape:
    return center + 2 / rate, sigma, -rate


def _mirror_doniach(center: Tensor, half_width: Tensor, asymmetry: Tensor) -> Shape:
    return center, -half_width, asymmetry


def _propose_doniach(points: Points) -> Iterator[Shape]:
    for center, width in propose_peak(points):
        for side in (1, -1):
            yield center, side * width, torch.full_like(width, 0.12)


def _doniach_steps(points: Points, center: Tensor, half_width: Tensor, asymmetry: Tensor) -> Shape:
    return half_width, half_width, torch.full_like(asymmetry, 0.2)


VOIGT = peak_term(_voigt, ("amplitude", "center", "sigma", "gamma"), propose=_propose_voigt, steps=_voigt_steps)
SKEWED_GAUSSIAN = peak_term(
    _skewed_gaussian,
    ("amplitude", "center", "sigma", "skew"),
    propose=_propose_skewed,
    steps=_skewed_steps,
    mirror=_mirror_skewed,
    tidy=_tidy_skewed,
)
EXPONENTIAL_GAUSSIAN = peak_term(
    _exponential_gaussian,
    ("amplitude", "center", "sigma", "rate"),
    propose=_propose_tailed,
    steps=_tailed_steps,
    mirror=_mirror_tailed,
)
DONIACH = peak_term(
    _doniach,
    ("amplitude", "center", "half_width", "asymmetry"),
    propose=_propose_doniach,
    steps=_doniach_steps,
    mirror=_mirror_doniach,
    tidy=None,
)
