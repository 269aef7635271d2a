"""What was found in one graph of a network, kept for the graphs of later steps."""

from collections.abc import Hashable, Sequence

from torch import Tensor
from torch.autograd.graph import Node

from torchlm.basics.torch_private import has_hooks, output_shape
from torchlm.jacobians.graph import leaf_id
from torchlm.jacobians.layers.rowwise import is_rowwise
from torchlm.jacobians.layers.uses import Use, Uses, read_layer


class Plan:
    """The uses of the parameters in a graph whose weights are no expressions. They hold for any of its structure."""

    def __init__(self, nodes: Sequence[Node], leaves: Sequence[Tensor], found: Uses, count: int) -> None:
        """`count` is that of the residuals."""
        self.structure, self.loose = _structure_of(nodes, leaves), found.loose
        places = {node: place for place, node in enumerate(nodes)}
        self.places = [(use.weight, places[use.node], use.slot, use.transposed) for use in found.uses]
        by_rows = all(use.recipe.height == count and not use.recipe.by_columns for use in found.uses)
        self.is_rowwise = by_rows and not found.loose and is_rowwise(nodes, count)

    def uses_in(self, nodes: Sequence[Node], leaves: Sequence[Tensor]) -> Uses | None:
        """With the tensors that this graph has saved; None if it is another kind of graph."""
        if _structure_of(nodes, leaves) != self.structure:
            return None
        uses = []
        for weight, place, slot, transposed in self.places:
            if (recipe := read_layer(nodes[place], slot, transposed)) is None:
                return None
            uses.append(Use(weight, nodes[place], slot, recipe, transposed))
        return Uses(uses, {}, self.loose)


def _structure_of(nodes: Sequence[Node], leaves: Sequence[Tensor]) -> list[Hashable]:
    """Each operation with its shape and its inputs, and each parameter with its position and whether it has hooks."""
    places: dict[Node | None, int] = {node: place for place, node in enumerate(nodes)}
    ours: dict[int | None, Hashable] = {id(leaf): (index, has_hooks(leaf)) for index, leaf in enumerate(leaves)}
    structure: list[Hashable] = []
    for node in nodes:
        structure += node.name(), output_shape(node), ours.get(leaf_id(node))
        for child, number in node.next_functions:
            structure += places.get(child), number
    return structure
