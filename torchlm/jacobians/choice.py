"""The one choice of derivatives, for closures, functions, curves and batches. A new route is added here."""

from collections.abc import Sequence

from torchlm.jacobians.autograd import Autograd
from torchlm.jacobians.central import Central
from torchlm.jacobians.functional import Jacfwd, Jacrev
from torchlm.jacobians.layers.path import Layers
from torchlm.jacobians.pointwise import Pointwise
from torchlm.jacobians.route import Route
from torchlm.problem.trace import Structure

CLOSURE = Structure(differentiable=True)
"""A closure is not traced: its routes read the autograd graph."""


def choose_routes(
    requested: str, structure: Structure, shape: tuple[int, ...] = (), shares: Sequence[float] | None = None
) -> list[Route]:
    """The routes to ask in turn, fastest first.

    `requested` is the option `jacobian`, `shape` that of the residuals, and `shares` any increments that the user set.
    """
    if requested == "central" or shares is not None or not structure.differentiable:
        return [Central(shares)]
    named: dict[str, list[Route]] = {
        "auto": [Pointwise(shape)] if structure.elementwise else [Layers()],
        "layers": [Layers(insist=True)],
        "jacrev": [Jacrev()],
        "jacfwd": [Jacfwd()],
    }
    routes = [*named.get(requested, []), Autograd()]
    return routes if structure is CLOSURE else [*routes, Central()]  # A branch of a function may leave autograd.
