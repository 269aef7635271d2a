"""Weights that are not parameters themselves: views of one, and expressions such as g·v/‖v‖, W + B A or a masked W.

A layer's factors give the columns of J for the weight that it was handed. The chain rule through the weight's own small
graph then turns those into columns for the parameters.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, Node

from torchlm.basics.memory import chunk_length
from torchlm.basics.torch_private import output_shape, saved
from torchlm.jacobians.autograd import mapped
from torchlm.jacobians.graph import RESHAPES, TRANSPOSES, kind_of, leaf_id
from torchlm.jacobians.layers.columns import Columns, contract

_LAYERS = {"Addmm", "Addmv", "Convolution", "Linear", "Embedding", "NativeLayerNorm", "NativeBatchNorm"}
_PRODUCTS = {"Mm", "Bmm", "Mv"}
_MOST_NODES = 40
_AT_ONCE = 2**17  # entries of the seeds of a matrix function; more fall out of the cache
_WORKSPACE = 16  # what its backward pass takes, over that of elementwise operations


class View(NamedTuple):
    """A node's output as another tensor, whose entries it has in their order or transposed."""

    base: Node
    transposed: bool


def _long_axes(node: Node) -> list[int]:
    return [size for size in output_shape(node) or () if size != 1]


def _swaps(node: Node, kind: str, child: Node) -> bool | None:
    """Whether a permutation swaps the only two long axes, or leaves the long axes in order. None for any other."""
    if kind == "T":
        return len(_long_axes(node)) == 2
    shape, found = output_shape(child), saved(node, *(("dims",) if kind == "Permute" else ("dim0", "dim1")))
    if shape is None or found is None:
        return None
    order = list(range(len(shape)))
    axes = [(axis - 2**64 * (axis >= 2**63)) % len(shape) for axis in (found[0] if kind == "Permute" else found)]
    if kind == "Transpose":
        order[axes[0]], order[axes[1]] = axes[1], axes[0]
    long = [axis for axis in (axes if kind == "Permute" else order) if shape[axis] != 1]
    return False if long == sorted(long) else True if len(long) == 2 else None


def view_of(node: Node) -> View:
    kind = kind_of(node)
    if kind not in RESHAPES and kind not in TRANSPOSES:
        return View(node, False)
    child, number = node.next_functions[0]
    if child is None or number:
        return View(node, False)
    base, transposed = view_of(child)
    if kind in RESHAPES:  # It keeps the order of the entries only if what it reshapes is not transposed.
        return View(node, False) if transposed and _long_axes(node) != _long_axes(child) else View(base, transposed)
    swaps = _swaps(node, kind, child)
    return View(node, False) if swaps is None else View(base, transposed != swaps)


def expression_under(root: Node) -> list[Node] | None:
    """The nodes of a weight's own graph, or None if data enter it, so that it is an activation.

    Either answer gives the right Jacobian. Data enter by a layer, by a product with a constant, or by broadcasting.
    """
    nodes = [root]
    for node in nodes:
        kind, children = kind_of(node), [child for child, _ in node.next_functions]
        known = [child for child in children if child is not None]
        if kind in _LAYERS or len(nodes) > _MOST_NODES or not (node.name()[-1].isdigit() or not children):
            return None
        nodes += [child for child in dict.fromkeys(known) if child not in nodes]
    is_orthogonal = any(kind_of(node).startswith("Linalg") and "Norm" not in node.name() for node in nodes)
    for node in nodes:
        kind, children = kind_of(node), [child for child, _ in node.next_functions]
        if kind in _PRODUCTS:
            if (children[0] is None or (children[1] is None and kind != "Mv")) and not is_orthogonal:
                return None
        elif None in children and _size(node) > max(_size(child) for child in children if child is not None):
            return None
    return nodes


def _size(node: Node) -> int:
    return math.prod(output_shape(node) or ())


def leaves_in(nodes: Sequence[Node]) -> set[int]:
    return {found for node in nodes if (found := leaf_id(node)) is not None}


def chained(columns: Columns, weight: Node, leaves: Sequence[Tensor], memory_limit: int) -> list[Columns]:
    """The columns of some parameters, from those of a weight that is computed from them."""
    like, shape, (count, size) = columns.left, output_shape(weight), (len(columns.left), columns.size)
    assert shape is not None

    def pull_back(seed: Tensor) -> Tensor:
        found = torch.autograd.grad([GradientEdge(weight, 0)], leaves, [seed.view(shape)], retain_graph=True)
        return torch.cat([each.reshape(-1) for each in found]).to(like.dtype)

    sizes, chunk = [each.numel() for each in leaves], chunk_length(4 * size * like.element_size(), memory_limit)
    nodes = expression_under(weight) or ()
    if count > size and any(kind_of(node).startswith("Linalg") and "Norm" not in node.name() for node in nodes):
        identity = torch.eye(size, dtype=like.dtype, device=like.device)  # Each pass is dear, so take the fewest.
        chunk = max(1, min(_AT_ONCE // size, chunk // _WORKSPACE))
        matrix = contract(*columns) @ torch.cat([mapped(pull_back, seeds) for seeds in identity.split(chunk)])
    else:
        rows = (slice(start, start + chunk) for start in range(0, count, chunk))
        blocks = [mapped(pull_back, contract(*columns.some(each))) for each in rows]
        matrix = blocks[0] if len(blocks) == 1 else torch.cat(blocks)
    return [Columns(block.unsqueeze(1), None) for block in matrix.split(sizes, 1)]
