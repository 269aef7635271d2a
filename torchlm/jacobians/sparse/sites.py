"""Where the graph stops picking out parameters and starts computing with them.

A selection only copies entries: indexing, views, `cat`. A site is a selection that some other operation reads. Its
entries come from sources, which are parameters or tables: tensors that were computed and then gathered by index, such
as one rotation matrix for each camera.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, Node

from torchlm.basics.torch_private import saved
from torchlm.jacobians.graph import GATHERS, SELECTIONS, kind_of, leaf_id, nodes_below

FEW = 16
"""An axis or an index of up to this length picks components, and not observations."""


def _children(node: Node) -> list[GradientEdge]:
    return [GradientEdge(child, number) for child, number in node.next_functions if child is not None]


def _is_gather(node: Node, kind: str) -> bool:
    if kind not in GATHERS or (found := saved(node, GATHERS[kind])) is None:
        return False
    indices = found[0] if isinstance(found[0], tuple | list) else found
    return any(index is not None and index.numel() > FEW for index in indices)


@contextmanager
def _stopping_at(edges: Iterable[GradientEdge]) -> Iterator[None]:
    """Gradients can be read at these edges, but flow no further."""
    with ExitStack() as stack:
        for node in {edge.node for edge in edges if leaf_id(edge.node) is None}:
            stack.callback(node.register_prehook(lambda gradients: (None,) * len(gradients)).remove)
        yield


def _grad(outputs: Sequence, inputs: Sequence, seeds: Sequence[Tensor], create: bool = False) -> list[Tensor | None]:
    if not outputs or not inputs:
        return [None] * len(inputs)
    with torch.set_grad_enabled(create):
        found = torch.autograd.grad(outputs, inputs, seeds, retain_graph=True, create_graph=create, allow_unused=True)
        return [each.to_dense() if each is not None and each.is_sparse else each for each in found]


class Cut:
    """The part of a graph between one tensor and its sites."""

    def __init__(self, root: GradientEdge) -> None:
        self.root, nodes = root, nodes_below([root.node])
        kinds = {node: kind_of(node) for node in nodes}
        copies = {node for node in nodes if kinds[node] in SELECTIONS}
        gathered = nodes_below([node for node in nodes if _is_gather(node, kinds[node])], copies)
        sources = {node for node in gathered if node not in copies} | {each for each in nodes if leaf_id(each)}
        readers: dict[Node, list[Node]] = {node: [] for node in nodes}
        for node in copies:
            for edge in _children(node):
                readers[edge.node].append(node)
        computing = [node for node in nodes if node not in copies and node not in sources]
        selections = copies | sources
        for node in computing:  # A copy of something computed is computed too.
            computing += (tainted := selections.intersection(readers[node]))
            selections -= tainted
        above = [node for node in nodes_below([root.node], set(computing)) if node not in selections]
        edges = [edge for node in above for edge in _children(node) if edge.node in selections] if above else [root]
        self.sites = list(dict.fromkeys(edges))
        below = [node for node in nodes_below([site.node for site in self.sites], copies) if node in copies]
        edges = [*self.sites, *(edge for node in below for edge in _children(node))]
        self.sources = list(dict.fromkeys(edge for edge in edges if edge.node in sources))
        self.tables = [edge for edge in self.sources if leaf_id(edge.node) is None]

    def pull_back(self, seed: Tensor, chosen: Sequence[int] | None = None, create: bool = False) -> list[Tensor | None]:
        """The gradient at each site, or at those chosen, from the operations that read it directly."""
        with _stopping_at(self.sites):
            return _grad([self.root], self.sites if chosen is None else [self.sites[i] for i in chosen], [seed], create)

    def origins(
        self, gradients: dict[int, Tensor], starts: dict[int, int], count: int
    ) -> tuple[list[Tensor], dict[int, Tensor]]:
        """The number of the source of each entry of some sites, or −1 for a constant; and a tensor like each table.

        `gradients` are like the sites. `starts` has the first column of each parameter by its id, and the entries of
        the tables are numbered on from `count`. A selection is linear, so applying it to the numbers picks them out.
        """
        seeds = [torch.zeros_like(each, requires_grad=True) for each in gradients.values()]
        with _stopping_at(self.tables):
            found = _grad([self.sites[i] for i in gradients], self.sources, seeds, create=True)
        scattered, numbers, tables = [], [], {}
        for edge, each in zip(self.sources, found, strict=True):
            if each is None or not each.requires_grad or (leaf := leaf_id(edge.node)) not in (None, *starts):
                continue
            start = count if leaf is None else starts[leaf]
            if leaf is None:
                tables[self.tables.index(edge)], count = each.detach(), count + each.numel()
            scattered.append(each)
            numbers.append(torch.arange(start + 1, start + each.numel() + 1, device=each.device).view(each.shape))
        picked = _grad(
            scattered, seeds, [number.to(each.dtype) for number, each in zip(numbers, scattered, strict=True)]
        )
        pairs = zip(picked, seeds, strict=True)
        return [(torch.zeros_like(seed) if each is None else each).real.long() - 1 for each, seed in pairs], tables


class Tangents:
    """Products of the Jacobian with changes of some sites. The backward pass is linear in its seed."""

    def __init__(self, cut: Cut, like: Tensor, chosen: Sequence[int]) -> None:
        self.seed = torch.zeros_like(like, requires_grad=True)
        self.gradients = dict(zip(chosen, cut.pull_back(self.seed, chosen, create=True), strict=True))

    def push(self, changes: dict[int, Tensor]) -> Tensor:
        live = {i: each for i in changes if (each := self.gradients[i]) is not None and each.requires_grad}
        (found,) = _grad(list(live.values()), [self.seed], [changes[i] for i in live])
        return (torch.zeros_like(self.seed) if found is None else found).reshape(-1)
