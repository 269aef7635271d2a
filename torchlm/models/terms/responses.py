"""Responses to a dose or a size: power law, sigmoids, saturation and polynomials."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchlm.models.terms.term import Points, Shape, Term, ladder


def _power_law(x: Tensor, amplitude: Tensor, exponent: Tensor) -> Tensor:
    # The second derivative of 0ᵖ with respect to p is 0, but autograd makes it NaN.
    zero = x == 0
    at_zero = torch.where(exponent < 0, torch.inf, 1 - exponent.sign())
    return amplitude * torch.where(zero, at_zero, torch.where(zero, 1, x) ** exponent)


def _logistic(x: Tensor, amplitude: Tensor, center: Tensor, rate: Tensor) -> Tensor:
    return amplitude * torch.sigmoid(rate * (x - center))


def _dose_response(x: Tensor, bottom: Tensor, top: Tensor, ec50: Tensor, hill: Tensor) -> Tensor:
    zero = x == 0
    share = torch.sigmoid(hill * torch.log(torch.where(zero, ec50, x) / ec50))
    return bottom + (top - bottom) * torch.where(zero, (1 - hill.sign()) / 2, share)


def _michaelis_menten(x: Tensor, vmax: Tensor, km: Tensor) -> Tensor:
    return vmax * (x / (km + x))


def _polynomial(x: Tensor, *coefficients: Tensor) -> Tensor:
    total = coefficients[-1] * torch.ones_like(x)
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _propose_exponent(points: Points) -> Iterator[Shape]:
    for exponent in (1, 0.1, 0.5, 1.5, 2, 3, 4.5, 7, -0.1, -0.5, -1, -2, -3, -5):
        yield (torch.full_like(points.span, exponent),)


def _exponent_step(points: Points, exponent: Tensor) -> Shape:
    return (0.2 + 0.3 * exponent.abs(),)


def _propose_logistic(points: Points) -> Iterator[Shape]:
    for share in (0.5, 0.1, 0.3, 0.7, 0.9):
        for steepness in (5, 20, -5, -20):
            yield points.low + share * points.span, steepness / points.span


def _logistic_steps(points: Points, center: Tensor, rate: Tensor) -> Shape:
    return 3 / rate, rate


def _propose_dose(points: Points) -> Iterator[Shape]:
    for ec50 in ladder(points.least_above(0), points.high, 12):
        for hill in (1, 3):
            yield ec50, torch.full_like(ec50, hill)


def _dose_steps(points: Points, ec50: Tensor, hill: Tensor) -> Shape:
    return ec50, hill


def _tidy_dose(bottom: Tensor, top: Tensor, ec50: Tensor, hill: Tensor) -> tuple[Tensor, ...]:
    return torch.minimum(bottom, top), torch.maximum(bottom, top), ec50, torch.where(top < bottom, -hill, hill)


def _propose_saturation(points: Points) -> Iterator[Shape]:
    for km in ladder(points.least_above(0) / 3, 5 * points.high, 10):
        yield (km,)


def _saturation_step(points: Points, km: Tensor) -> Shape:
    return (km,)


def polynomial_term(*names: str) -> Term:
    """The coefficients are named in rising order of power."""
    return Term(_polynomial, names, linear=tuple(range(len(names))), predictors=min(len(names) - 1, 1))


POWER_LAW = Term(_power_law, ("amplitude", "exponent"), propose=_propose_exponent, steps=_exponent_step)
LOGISTIC = Term(_logistic, ("amplitude", "center", "rate"), propose=_propose_logistic, steps=_logistic_steps)
DOSE_RESPONSE = Term(
    _dose_response,
    ("bottom", "top", "ec50", "hill"),
    linear=(0, 1),
    propose=_propose_dose,
    steps=_dose_steps,
    tidy=_tidy_dose,
)
MICHAELIS_MENTEN = Term(_michaelis_menten, ("vmax", "km"), propose=_propose_saturation, steps=_saturation_step)
