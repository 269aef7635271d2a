"""What one iteration hands to the next. It is all that a checkpoint needs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchlm.solver.damping import DampingState


class Stream(NamedTuple):
    """What is remembered while the data keep changing; see `minibatch`."""

    floor: float = 0.0
    """The least damping allowed."""
    allowed: float = 1.0
    """The share of a batch's cost that one step may remove."""
    steps: int = 0
    window: int = 0
    """The steps in the present window, over which the next two are summed."""
    levels: float = 0.0
    """The logarithm of the cost per residual before a step."""
    shares: float = 0.0
    last_level: float = math.inf
    """The mean level of the last window."""


@dataclass
class State:
    """An iteration works on a copy and never changes a tensor in place, so a failed step leaves no trace."""

    iteration: int = 0
    damping: DampingState | None = None
    scale: Tensor | None = None
    """The running maximum of diag(JᵀJ)."""
    pivot: float = 1.0
    """The least relative pivot of the last factorization. It tells how many digits the next one will need."""
    rough_pivot: float = 1e-6
    """The least pivot at which a JᵀJ in float32 is expected to serve a problem in float64."""
    shift: float = 0.0
    """Where Newton's search for a shift resumes, if `max_trials` cut it short."""
    length: float = 1.0
    """Likewise for the line search."""
    cost: float | None = None
    """The cost after the last step. If the next step starts from another, the data have changed."""
    stream: Stream | None = None
    units: Tensor | None = None
    """Those of `units.py`, if the problem needs others than its own. The damping and its scale are then in these."""
