"""The diagonal DᵀD that shapes the damping."""

from enum import Enum

import torch
from torch import Tensor

from torchlm.linear.operator import positive

_FADING = 0.25


class Scaling(Enum):
    IDENTITY = "identity"
    NETWORK = "network"
    """The identity, as the default for a network: its weights share a unit, and a weak one should move little."""
    DIAGONAL = "diagonal"
    RUNNING_MAX = "running_max"
    """Moré's: a parameter whose influence fades stays damped, and so does not run off to a plateau."""
    FADING_MAX = "fading_max"
    """The same, but it forgets. A far point of a scene loses influence at every step, and has to keep moving."""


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


def extremes_of(diagonal: Tensor) -> list[Tensor]:
    """The least entry that is not zero, and the largest."""
    return [diagonal.masked_fill(diagonal == 0, torch.inf).amin(0), diagonal.amax(0)]
