"""What the options that are left at "auto" mean for a closure."""

import torch

from torchlm.optim.state import OptimizerState
from torchlm.solver.options import Options
from torchlm.solver.scaling import Scaling

_FEWEST_ACCELERATED = 256  # parameters


def resolve(options: Options, is_network: bool, x: torch.Tensor, has_prior: bool, state: OptimizerState) -> Options:
    # Data that change from step to step may be exact, as a PINN's redrawn points are. They count as that until the
    # steps fit noise, in float64 and unless a batch is so small that a step could interpolate it.
    stream, is_wide = state.solver.stream, state.last is not None and state.last.solver == "kernel"
    is_noisy = stream is not None and (stream.allowed < 1 or x.dtype != torch.float64 or is_wide)
    # Acceleration pays on a network that can fit its data closely, once a factorization costs more than an evaluation.
    fits_closely = not has_prior and not is_noisy and options.loss == "linear"
    uses_geodesic_acceleration = is_network and len(x) >= _FEWEST_ACCELERATED and fits_closely
    return options.resolved(Scaling.NETWORK if is_network else "auto", uses_geodesic_acceleration)
