"""Reading an autograd graph."""

import math
from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import Node

from torchlm.basics.torch_private import output_shape

# The kinds of node that compute nothing.
RESHAPES = frozenset({"View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze", "Alias", "Clone"})
"""They keep every entry, in its order."""
TRANSPOSES = frozenset({"T", "Transpose", "Permute"})
VIEWS = RESHAPES - {"Clone"} | TRANSPOSES | {"Select", "Slice", "Unbind", "Split", "SplitWithSizes", "Expand", "Unfold"}
VIEWS |= {"Reshape", "AsStrided", "Diagonal"}
"""They share the memory of their input."""
GATHERS = {"Index": "indices", "Embedding": "indices", "IndexSelect": "index", "Gather": "index", "Take": "index"}
"""With the name under which each saves its indices."""
SELECTIONS = frozenset({*RESHAPES, *VIEWS, *GATHERS, "Repeat", "Cat", "Stack", "Flip", "Roll"})
"""Each entry of their output is an entry of an input."""


class Graph(NamedTuple):
    """Residuals with their autograd graph, and the tensors whose entries, in order, are the parameters."""

    residuals: Tensor
    leaves: Sequence[Tensor]

    def pull_back(self, seed: Tensor | None, create_graph: bool = False) -> Tensor:
        """Jᵀ seed. The graph is kept."""
        gradients: Sequence[Tensor | None] = [None] * len(self.leaves)
        if self.residuals.requires_grad:
            gradients = torch.autograd.grad(
                self.residuals, self.leaves, seed, retain_graph=True, create_graph=create_graph, allow_unused=True
            )
        flat = [
            leaf.new_zeros(leaf.numel()) if gradient is None else gradient.to_dense().reshape(-1)
            for leaf, gradient in zip(self.leaves, gradients, strict=True)
        ]
        return flat[0] if len(flat) == 1 else torch.cat(flat)

    @property
    def shape(self) -> tuple[int, int]:
        return self.residuals.numel(), sum(leaf.numel() for leaf in self.leaves)


def nodes_below(roots: Iterable[Node], through: Container[Node] | None = None) -> list[Node]:
    """These nodes and all that they depend on, in an order fixed by the graph's structure.

    With `through`, the walk goes on only from those nodes.
    """
    nodes = list(seen := dict.fromkeys(roots))
    for node in nodes:
        for child, _ in node.next_functions if through is None or node in through else ():
            if child is not None and child not in seen:
                seen[child] = None
                nodes.append(child)
    return nodes


def nodes_under(output: Tensor) -> list[Node]:
    return [] if output.grad_fn is None else nodes_below([output.grad_fn])


def leaf_id(node: Node) -> int | None:
    """The id of the leaf tensor whose gradient this node accumulates, if it is such a node."""
    variable = getattr(node, "variable", None)
    return None if variable is None else id(variable)


def entries_in(output: Tensor) -> int:
    """About how many numbers one backward pass makes."""
    shapes = map(output_shape, nodes_under(output))
    return sum(output.numel() if shape is None else math.prod(shape) for shape in shapes)


_PRODUCTS = {"Mm": 0, "Addmm": 1, "Mv": 0, "Addmv": 1, "Bmm": 0, "Baddbmm": 1, "Convolution": 0, "Linear": 0}
"""The slot of the first of the two factors."""
_PARTS = {"Select", "Slice", "Unbind", *GATHERS}


def kind_of(node: Node) -> str:
    return node.name().partition("Backward")[0]


def is_network(output: Tensor) -> bool:
    """Whether a whole parameter tensor is the weight of a layer whose input depends on parameters too."""
    nodes = nodes_under(output)
    readers: dict[Node, list[Node]] = {node: [] for node in nodes}
    for node in nodes:
        for child in {child for child, _ in node.next_functions if child is not None}:
            readers[child].append(node)
    frontier = [node for node in nodes if leaf_id(node) is not None]
    whole = set(frontier)
    for node in frontier:
        for reader in readers[node]:
            if (first := _PRODUCTS.get(kind := kind_of(reader))) is not None:
                factors = [child for child, _ in reader.next_functions[first : first + 2]]
                if None not in factors and node in factors:
                    return True
            elif "Rnn" in kind:
                return True
            elif kind not in _PARTS and reader not in whole:
                whole.add(reader)
                frontier.append(reader)
    return any(getattr(node, "has_layers", False) for node in nodes)  # The node of `odeint` hides its layers.
