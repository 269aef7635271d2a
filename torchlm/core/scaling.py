"""The diagonal DᵀD that shapes the damping."""

import torch
from torch import Tensor


def running_max(previous: Tensor | None, diagonal: Tensor) -> Tensor:
    """Moré's scaling: a parameter whose influence fades stays damped, and so does not run off to a plateau."""
    return diagonal.clone() if previous is None else torch.maximum(previous, diagonal)


def positive(scale: Tensor) -> Tensor:
    """A parameter without influence has no gradient, so any positive scale leaves it where it is."""
    return scale.masked_fill(scale == 0, 1)
