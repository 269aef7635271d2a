"""The routes to ask for a closure, a function or a curve. `curves.py` puts those for groups and chunks before them."""

from collections.abc import Sequence
from typing import Any

from torchlm.jacobians.autograd import Autograd
from torchlm.jacobians.central import Central
from torchlm.jacobians.deep import Deep
from torchlm.jacobians.functional import Jacfwd, Jacrev
from torchlm.jacobians.layers.path import Layers
from torchlm.jacobians.pointwise import Pointwise
from torchlm.jacobians.route import Route
from torchlm.jacobians.sparse.differences import ColouredDifferences
from torchlm.jacobians.sparse.path import Sparse
from torchlm.tracing.structure import Structure

CLOSURE = Structure(differentiable=True)
"""A closure is not traced: its routes read the autograd graph."""


def choose_routes(
    requested: str,
    structure: Structure,
    shape: tuple[int, ...] = (),
    shares: Sequence[float] | None = None,
    pattern: Any = None,
) -> list[Route]:
    """The routes to ask in turn, fastest first.

    `requested` is the option `jacobian`, `shape` that of the residuals, and `shares` any increments that the user set.
    `pattern` is a sparse matrix that the user gave for that of J.
    """
    differences: list[Route] = (
        [Central(shares)] if pattern is None else [ColouredDifferences(pattern, shares), Central(shares)]
    )
    if requested == "central" or shares is not None or not structure.differentiable:
        return differences
    if requested == "auto" and structure.favours_differences:
        return differences
    named: dict[str, list[Route]] = {
        "auto": [Pointwise(shape)]
        if structure.elementwise
        else [*[Deep()] * (structure is CLOSURE), Sparse(), Layers()],
        "sparse": [Sparse(insist=True)],
        "layers": [Layers(insist=True)],
        "jacrev": [Jacrev()],
        "jacfwd": [Jacfwd()],
    }
    if pattern is not None:  # Coloured differences come before a dense Jacobian, however exact.
        named["auto"] = named["sparse"] = [Sparse(given=pattern), differences[0]]
    routes = [*named.get(requested, []), Autograd(structure is not CLOSURE and not structure.branches)]
    return routes if structure is CLOSURE else [*routes, Central()]  # A branch of a function may leave autograd.
