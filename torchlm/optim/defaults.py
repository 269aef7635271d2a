"""What the options that are left at "auto" mean for a closure."""

from torchlm.solver.options import Options
from torchlm.solver.scaling import Scaling

_FEWEST_ACCELERATED = 256  # parameters


def resolve(options: Options, is_network: bool, count: int, has_prior: bool, is_streaming: bool) -> Options:
    """`count` is that of the parameters, and `is_streaming` whether the data change from step to step."""
    # Acceleration pays on a network that can fit its data closely, once a factorization costs more than an evaluation.
    fits_closely = not has_prior and not is_streaming and options.loss == "linear"
    uses_geodesic_acceleration = is_network and count >= _FEWEST_ACCELERATED and fits_closely
    return options.resolved(Scaling.NETWORK if is_network else "auto", uses_geodesic_acceleration)
