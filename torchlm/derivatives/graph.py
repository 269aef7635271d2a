"""Reading an autograd graph."""

import math

from torch import Tensor
from torch.autograd.graph import Node

from torchlm.core.torch_private import output_shape


def nodes_under(output: Tensor) -> list[Node]:
    """Every node that the output depends on, in an order fixed by the graph's structure."""
    if output.grad_fn is None:
        return []
    nodes, seen = [output.grad_fn], {output.grad_fn}
    for node in nodes:
        for child, _ in node.next_functions:
            if child is not None and child not in seen:
                seen.add(child)
                nodes.append(child)
    return nodes


def leaf_id(node: Node) -> int | None:
    """The id of the leaf tensor whose gradient this node accumulates, if it is such a node."""
    variable = getattr(node, "variable", None)
    return None if variable is None else id(variable)


def entries_in(output: Tensor) -> int:
    """About how many numbers one backward pass makes."""
    shapes = map(output_shape, nodes_under(output))
    return sum(output.numel() if shape is None else math.prod(shape) for shape in shapes)
