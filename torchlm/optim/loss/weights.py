"""The linear top of a loss's graph: sums, means, constant factors, indexing.

The weight of an operation below it is the derivative of the loss by that operation's output. Each node's own backward
function passes the weights on, so no linear operation needs a formula here.
"""

from collections import Counter
from collections.abc import Callable, Container
from functools import cache

import torch
from torch import Tensor
from torch.autograd.graph import Node

from torchlm.basics.torch_private import output_shape
from torchlm.jacobians.graph import leaf_id

Edge = tuple[Node, int]
"""One output of a node."""

RESHAPES = frozenset(
    "Alias Clone Permute Reshape ReshapeAlias Squeeze T ToCopy Transpose Unsqueeze UnsafeView View".split()  # noqa: SIM905
)
SELECTIONS = RESHAPES | frozenset(
    "Cat Diagonal Expand Flip Gather Index IndexSelect MaskedSelect Repeat Roll Select Slice Split SplitWithSizes "  # noqa: SIM905
    "Stack Take Unbind".split()
)
"""Each entry of the output is an entry of an input."""
PRODUCTS = frozenset({"Mul", "Dot", "Vdot", "Mv", "Mm", "Bmm"})
_LINEAR = SELECTIONS | frozenset(
    "Add Cumsum MaskedFill Mean Nansum Neg NllLoss NllLoss2D Rsub Sub Sum Trace Tril Triu ViewAsReal Where".split()  # noqa: SIM905
)


def operation(node: Node) -> str:
    """Its kind. A custom Function may be called anything, so it keeps its whole name."""
    return _operation(node.name())


@cache
def _operation(name: str) -> str:
    return name.partition("Backward")[0] if name[-1].isdigit() else name


class Dependence:
    """Which nodes depend on the parameters. All others are constants, even if they require gradients."""

    def __init__(self, ours: Container[int | None]) -> None:
        self.ours = ours
        self._known: dict[Node, bool] = {}

    def __call__(self, node: Node | None) -> bool:
        if node is None:
            return False
        known = self._known
        path = [] if node in known else [(node, iter(node.next_functions))]
        while path:
            last, children = path[-1]
            child = next((each for each, _ in children if each is not None and known.get(each, True)), None)
            if child in known or (child is None and leaf_id(last) in self.ours):
                known.update((each, True) for each, _ in path)
                break
            if child is None:
                known[path.pop()[0]] = False
            else:
                path.append((child, iter(child.next_functions)))
        return known[node]

    def edges(self, node: Node) -> list[tuple[int, Edge]]:
        """The inputs that depend on the parameters, each with its slot."""
        return [(slot, edge) for slot, edge in enumerate(node.next_functions) if self(edge[0])]  # type: ignore[misc]

    def is_scaling(self, node: Node) -> bool:
        kind = operation(node)
        return kind == "Neg" or (kind in ("Mul", "Div") and self.is_linear(node))

    def is_linear(self, node: Node) -> bool:
        kind = operation(node)
        if kind in PRODUCTS or kind == "Div":
            slots = [slot for slot, _ in self.edges(node)]
            return slots == [0] or (slots == [1] and kind != "Div")
        is_assignment = kind == "torch::autograd::CopySlices" and len(node.next_functions) == 2
        return kind in _LINEAR or is_assignment


def pass_down(
    start: Edge, weight: Tensor, passes: Callable[[Node], bool], depends: Dependence
) -> tuple[dict[Edge, Tensor], list[Node]]:
    """The weights on the first edges below `start` whose nodes do not pass them on, and the nodes that did.

    The edges are in the order in which the expression was written.
    """
    if not passes(start[0]):
        return {start: weight}, []
    inputs: dict[Node, list[tuple[int, Edge]]] = {}
    ends: dict[Edge, None] = {}
    readers, stack = Counter[Node](), [start]
    while stack:
        node = (edge := stack.pop())[0]
        readers[node] += 1
        if node in inputs or edge in ends:
            continue
        if passes(node):
            inputs[node] = depends.edges(node)
            stack += [child for _, child in reversed(inputs[node])]
        else:
            ends[edge] = None
    weights, ready = {start: weight}, [start[0]]
    with torch.no_grad():
        for node in ready:
            passed = node(*(weights.pop((node, number), None) for number in range(_count_outputs(node))))  # type: ignore[operator]
            for slot, child in inputs[node]:
                share = passed if isinstance(passed, Tensor) else passed[slot]
                if share.shape != (shape := output_shape(*child)):
                    share = share.sum_to_size(shape or ())
                weights[child] = weights[child] + share if child in weights else share
                readers[child[0]] -= 1
                if not readers[child[0]] and child[0] in inputs:
                    ready.append(child[0])
    return {edge: weights[edge] for edge in ends}, ready


def _count_outputs(node: Node) -> int:
    count = 1
    while operation(node) in ("Unbind", "Split", "SplitWithSizes") and output_shape(node, count) is not None:
        count += 1
    return count
