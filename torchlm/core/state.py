"""What one iteration hands to the next. It is all that a checkpoint needs."""

from dataclasses import dataclass

from torch import Tensor

from torchlm.core.damping import DampingState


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
    previous: Tensor | None = None
    """The parameters before the last step, kept only while the data keep changing."""
    mu: float = 0.0
    """The damping of the last step."""
    floor: float = 0.0
    """The least damping allowed while the data keep changing."""
