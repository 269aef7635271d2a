"""The diagonal DᵀD that shapes the damping."""

from enum import Enum

import torch
from torch import Tensor

from torchlm.basics.scalars import Scalar, is_finite, sqrt
from torchlm.basics.tolerances import half_digits
from torchlm.linear.operator import positive

_FADING = 0.25
LEAP = 1e2
"""A parameter or a column that changes by this factor in one step has left the reach of the local model."""


class Scaling(Enum):
    IDENTITY = "identity"
    NETWORK = "network"
    """The identity, as the default for a network: its weights share a unit, and a weak one should move little."""
    DIAGONAL = "diagonal"
    RUNNING_MAX = "running_max"
    """Moré's: a parameter whose influence fades stays damped, and so does not run off to a plateau."""
    FADING_MAX = "fading_max"
    """The same, but it forgets, for sparse problems: a far point of a scene loses influence, yet must keep moving."""


def scaling_of(option: str | Scaling | Tensor) -> Scaling | Tensor:
    """A tensor is a fixed D."""
    if isinstance(option, Tensor):
        return option
    return Scaling.RUNNING_MAX if option == "auto" else Scaling(option)


def scale_of(
    scaling: Scaling | Tensor, diagonal: Tensor, largest: Tensor | None
) -> tuple[Tensor | None, Tensor | None]:
    """DᵀD, with None for the identity, from diag(JᵀJ) and its running maximum; and the new maximum."""
    if isinstance(scaling, Tensor):
        return scaling.square().view(-1, *[1] * (diagonal.ndim - 1)), largest
    if scaling is Scaling.FADING_MAX and largest is not None:
        largest = _FADING * largest
    if scaling in (Scaling.RUNNING_MAX, Scaling.FADING_MAX):
        diagonal = largest = diagonal.clone() if largest is None else torch.maximum(largest, diagonal)
    return None if scaling in (Scaling.IDENTITY, Scaling.NETWORK) else positive(diagonal), largest


def rescale_after_leap(
    x: Tensor, step: Tensor, scale: Tensor, diagonals: tuple[Tensor, Tensor], costs: tuple[Scalar, Scalar], eps: float
) -> tuple[Tensor, Tensor]:
    """Which parameters make a step count as a leap, and the DᵀD with which to solve it again. Nothing branches.

    `diagonals` and `costs` are those before and after the step. Scaling lets a parameter move in inverse proportion to
    its column, which goes wrong in two ways:

    - The column was rounding noise, like the angle's of a round spot, and is real at the end of the step. By its
      measure the step should have changed the residuals by several times their size. The new columns then set D.
    - The step multiplies a parameter many times over, and its column vanishes: parameter evaporation. Its entry of D
      then grows as the parameter would have.
    """
    (before, after), (cost, cost_after) = diagonals, costs
    is_far = (after > LEAP**2 * scale) & (step.abs() * after.sqrt() > 3 * sqrt(2 * cost))
    awoke = is_far.any(0) & (cost_after > half_digits(eps) * cost)
    evaporated = (x != 0) & (step.abs() > LEAP * x.abs()) & (LEAP**2 * after < before)
    growth = (step / x).abs().clamp(max=1 / torch.finfo(step.dtype).eps)
    rescaled = torch.where(awoke, after, scale * growth * growth)
    changed = (awoke & is_finite(after) & (after > scale)) | (~awoke & evaporated)
    return changed, torch.where(changed, rescaled, scale)


def extremes_of(diagonal: Tensor) -> list[Tensor]:
    """The least entry that is not zero, and the largest."""
    return [diagonal.masked_fill(diagonal == 0, torch.inf).amin(0), diagonal.amax(0)]
