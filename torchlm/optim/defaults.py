"""What the options that are left at "auto" mean for a closure."""

import torch

from torchlm.solver.options import Options
from torchlm.solver.scaling import Scaling
from torchlm.solver.state import Stream

_FEWEST_ACCELERATED = 256  # parameters


def resolve(options: Options, is_network: bool, x: torch.Tensor, has_prior: bool, stream: Stream | None) -> Options:
    """`stream` is None unless the data change from step to step."""
    # Such data may be exact, as a PINN's redrawn points are. In float64 they count as that until the steps fit noise.
    is_noisy = stream is not None and (stream.allowed < 1 or x.dtype != torch.float64)
    # Acceleration pays on a network that can fit its data closely, once a factorization costs more than an evaluation.
    fits_closely = not has_prior and not is_noisy and options.loss == "linear"
    uses_geodesic_acceleration = is_network and len(x) >= _FEWEST_ACCELERATED and fits_closely
    return options.resolved(Scaling.NETWORK if is_network else "auto", uses_geodesic_acceleration)
