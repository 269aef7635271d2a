"""What the options that are left at "auto" mean for a closure."""

from dataclasses import replace

from torchlm.solver.options import Options

_FEWEST_ACCELERATED = 256  # parameters


def resolve(options: Options, is_network: bool, count: int, has_prior: bool, is_streaming: bool) -> Options:
    """`count` is that of the parameters, and `is_streaming` whether the data change from step to step."""
    if options.geodesic != "auto":
        return options
    # It pays on a network that can fit its data closely, once a factorization is dearer than one more evaluation.
    fits_closely = not has_prior and not is_streaming and options.loss == "linear"
    return replace(options, geodesic=is_network and count >= _FEWEST_ACCELERATED and fits_closely)
