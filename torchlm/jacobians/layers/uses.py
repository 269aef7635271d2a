"""Where a graph uses each parameter, and what one row of each such layer adds to the Jacobian.

To support another layer, add a reader to `_READERS`.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import takewhile
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import Node

from torchlm.basics.torch_private import has_hooks, output_shape, saved
from torchlm.jacobians.graph import leaf_id
from torchlm.jacobians.layers.expressions import expression_under, leaves_in, view_of

# A parameter this small is left to the general path unless it is in a true layer. It may be a physical constant whose
# rows mix, and its few columns are cheap.
_FEW = 8


class Rows(NamedTuple):
    """Row r of pass p adds Σₗ left[p, r, l] ⊗ right[p, r, l], or just Σₗ left[p, r, l] if `right` is None.

    A factor that is the same in every pass has a first axis of length 1.
    """

    left: Tensor
    right: Tensor | None = None


class Recipe(NamedTuple):
    """How to get `Rows` from the node's output gradients, which come stacked by pass."""

    rows: Callable[[Tensor], Rows]
    width: int
    """How many numbers that takes per row and pass."""
    height: int
    """The number of rows."""
    by_columns: bool = False
    """Whether the rows lie along the second axis of the output. The gradients then come transposed."""


class Use(NamedTuple):
    weight: int | Node
    """The position of a parameter, or the node of an expression."""
    node: Node
    slot: int
    recipe: Recipe
    transposed: bool


def _summed(gradients: Tensor, count: int, size: int) -> Rows:
    """For a parameter that is added along the last axes."""
    return Rows(gradients.reshape(gradients.shape[0], count, -1, size))


def _by_channel(gradients: Tensor) -> Rows:
    """For a parameter with one entry per channel of (pass, sample, channel, …)."""
    return Rows(gradients.reshape(*gradients.shape[:3], -1).sum(3).unsqueeze(2))


def _product(node: Node, slot: int, shape: tuple[int, ...], names: tuple[str, str]) -> Recipe | None:
    """mat1 @ mat2, with the parameter in either place."""
    if (found := saved(node, names[1 - slot])) is None:
        return None
    other = found[0].detach()
    if len(shape) == 3:  # `einsum` makes a batch of one product.
        if shape[0] != 1:
            return None
        other, shape = other[0], shape[1:]
    if len(shape) == 1:  # A matrix times a vector.
        return (
            Recipe(lambda g: Rows(other[None, :, None], g[..., None, None]), other.shape[-1], shape[0])
            if slot
            else None
        )
    if slot:
        return Recipe(
            lambda g: Rows(other[None, :, None], g.reshape(g.shape[0], -1, 1, shape[1])),
            other.shape[1] + shape[1],
            shape[0],
        )
    return Recipe(lambda g: Rows(g.unsqueeze(2), other.T[None, :, None]), len(other) + shape[0], shape[1], True)


def _addmm(node: Node, slot: int, shape: tuple[int, ...], weight: tuple[int, ...]) -> Recipe | None:
    if saved(node, "alpha", "beta") != [1, 1]:
        return None
    if slot:
        return _product(node, slot - 1, shape, ("mat1", "mat2"))
    is_bias = weight in (shape[1:], (1, shape[1]))
    return Recipe(partial(_summed, count=shape[0], size=shape[1]), 0, shape[0]) if is_bias else None


def _linear(node: Node, slot: int, shape: tuple[int, ...], weight: tuple[int, ...]) -> Recipe | None:
    """Apple's devices do not take a linear layer apart."""
    if (found := saved(node, "input")) is None or slot == 0 or len(weight) != 3 - slot:
        return None
    count, inputs = math.prod(shape[:-1]), found[0].detach()
    if slot == 2:
        return Recipe(partial(_summed, count=count, size=shape[-1]), 0, count)
    return Recipe(lambda g: Rows(g.reshape(len(g), count, 1, -1), inputs.reshape(1, count, 1, -1)), sum(weight), count)


def _elementwise(node: Node, slot: int, shape: tuple[int, ...], weight: tuple[int, ...]) -> Recipe | None:
    """A bias or a gain, broadcast over the leading axes."""
    padded = (1,) * (len(shape) - len(weight)) + weight
    leading = len(list(takewhile(lambda length: length == 1, padded)))
    count = math.prod(shape[:leading])
    if math.prod(weight) <= _FEW or count == 1:
        return None
    found = saved(node, ("other", "self")[slot]) if node.name() == "MulBackward0" else saved(node, "alpha")
    if found is None:
        return None
    factor = found[0].detach().conj() if node.name() == "MulBackward0" else found[0] if slot else 1
    factor = -factor if slot and node.name() == "SubBackward0" else factor

    def rows(gradients: Tensor) -> Rows:
        reduced = (gradients * factor).real.sum_to_size(len(gradients), *shape[:leading], *padded[leading:])
        return _summed(reduced, count, math.prod(weight))

    return Recipe(rows, math.prod(shape[leading:]), count)


def _patches(images: Tensor, kernel: Sequence[int], geometry: Sequence[Sequence[int]], grid: Sequence[int]) -> Tensor:
    """(sample, channel, *space) → (sample, position on the grid, channel × kernel), in any number of dimensions."""
    dimensions = len(kernel)
    strides, paddings, dilations = (tuple(each) * (dimensions // len(each)) for each in geometry)
    patches = torch.nn.functional.pad(images, [side for padding in reversed(paddings) for side in (padding, padding)])
    for axis, (size, stride, dilation) in enumerate(zip(kernel, strides, dilations, strict=True)):
        patches = patches.unfold(2 + axis, (size - 1) * dilation + 1, stride)[..., ::dilation]
        patches = patches.narrow(2 + axis, 0, grid[axis])
    return patches.movedim(1, 1 + dimensions).reshape(len(images), math.prod(grid), -1)


def _convolution(node: Node, slot: int, shape: tuple[int, ...], weight: tuple[int, ...]) -> Recipe | None:
    found = saved(node, "input", "groups", "transposed", "stride", "padding", "dilation")
    if found is None or slot == 0:
        return None
    if slot == 2:
        return Recipe(_by_channel, shape[1], shape[0])
    images, groups, transposed, *geometry = found
    images = images.detach()
    grid = images.shape[2:] if transposed else shape[2:]

    def rows(gradients: Tensor) -> Rows:
        # A transposed convolution is the adjoint of a plain one: the input and the gradient change places.
        outputs, inputs = (images[None], gradients) if transposed else (gradients, images[None])
        left = outputs.flatten(3).mT
        right = _patches(inputs.flatten(0, 1), weight[2:], geometry, grid).unflatten(0, inputs.shape[:2])
        if groups == 1:
            return Rows(left, right)
        left, right = left.unflatten(3, (groups, -1)), right.unflatten(3, (groups, -1))
        return Rows(torch.einsum("prlgo,prlgi->prgoi", left, right).flatten(2).unsqueeze(2))

    return Recipe(rows, math.prod(grid) * (weight[0] + groups * math.prod(weight[1:])), shape[0])


def _layer_norm(node: Node, slot: int, shape: tuple[int, ...], weight: tuple[int, ...]) -> Recipe | None:
    if (found := saved(node, "input", "result1", "result2")) is None or slot == 0:
        return None
    inputs, mean, reciprocal_deviation = (each.detach() for each in found)
    size = math.prod(weight)
    count = math.prod(shape) // size
    if slot == 2:
        return Recipe(partial(_summed, count=count, size=size), 0, count)
    return Recipe(lambda g: _summed(g * ((inputs - mean) * reciprocal_deviation), count, size), size, count)


def _channel_norm(node: Node, slot: int, shape: tuple[int, ...], weight: tuple[int, ...]) -> Recipe | None:
    """Group norm, and batch norm on its running statistics. Batch norm in training mixes the samples."""
    grouped = node.name() == "NativeGroupNormBackward0"
    epsilon = "epsilon" if node.name().startswith("Cudnn") else "eps"
    found = saved(node, "input", epsilon, *(("group",) if grouped else ("running_mean", "running_var", "training")))
    if found is None or slot == 0 or (not grouped and found[-1]):
        return None
    if slot == 2:
        return Recipe(_by_channel, shape[1], shape[0])
    inputs, eps = found[0].detach(), found[1]

    def rows(gradients: Tensor) -> Rows:
        if grouped:
            return _by_channel(gradients * torch.nn.functional.group_norm(inputs, found[2], eps=eps))
        return _by_channel(gradients * torch.nn.functional.batch_norm(inputs, found[2], found[3], eps=eps))

    return Recipe(rows, math.prod(shape[1:]), shape[0])


def _embedding(node: Node, slot: int, shape: tuple[int, ...], weight: tuple[int, ...]) -> Recipe | None:
    if (found := saved(node, "indices", "padding_idx", "scale_grad_by_freq")) is None or found[2]:
        return None
    indices, padding = found[0].reshape(-1), found[1]

    def rows(gradients: Tensor) -> Rows:
        one_hot = gradients.new_zeros(len(indices), weight[0]).scatter_(1, indices[:, None].long(), 1)
        if 0 <= padding < weight[0]:
            one_hot[:, padding] = 0
        return Rows(one_hot[None, :, None], gradients.reshape(len(gradients), len(indices), 1, -1))

    return Recipe(rows, sum(weight), len(indices))


_READERS: dict[str, Callable[[Node, int, tuple[int, ...], tuple[int, ...]], Recipe | None]] = {
    "AddmmBackward0": _addmm,
    "MmBackward0": lambda node, slot, shape, _: _product(node, slot, shape, ("self", "mat2")),
    "BmmBackward0": lambda node, slot, shape, _: _product(node, slot, shape, ("self", "mat2")),
    "LinearBackward0": _linear,
    "MvBackward0": lambda node, slot, shape, _: _product(node, slot, shape, ("self", "vec")),
    "AddBackward0": _elementwise,
    "SubBackward0": _elementwise,
    "MulBackward0": _elementwise,
    "ConvolutionBackward0": _convolution,
    "NativeLayerNormBackward0": _layer_norm,
    "NativeGroupNormBackward0": _channel_norm,
    "NativeBatchNormBackward0": _channel_norm,
    "CudnnBatchNormBackward0": _channel_norm,
    "EmbeddingBackward0": _embedding,
}


def read_layer(node: Node, slot: int, transposed: bool) -> Recipe | None:
    """For the weight in one slot of a node."""
    reader = _READERS.get(node.name())
    if reader is None or (transposed and node.name() not in ("AddmmBackward0", "MmBackward0", "BmmBackward0")):
        return None
    weight = node.next_functions[slot][0]
    assert weight is not None
    shape, weight_shape = output_shape(node), output_shape(weight)
    return reader(node, slot, shape, weight_shape) if shape and 0 not in shape and weight_shape is not None else None


class Uses(NamedTuple):
    uses: list[Use]
    expressions: dict[Node, list[int]]
    """The parameters under each weight that is an expression."""
    loose: list[int]
    """The parameters with any use that is not understood."""


def find_uses(root: Node, leaves: Sequence[Tensor]) -> Uses:
    index_of: dict[int | None, int] = {id(leaf): index for index, leaf in enumerate(leaves)}
    views, graphs = cache(view_of), cache(expression_under)
    uses, nodes, seen = list[Use](), [root], {root}
    loose = {index for index, leaf in enumerate(leaves) if has_hooks(leaf)}  # A hook changes the gradient.

    def is_weight(node: Node | None) -> bool:
        return node is not None and (leaf_id(views(node).base) in index_of or graphs(views(node).base) is not None)

    for node in nodes:
        children, is_layer = node.next_functions, node.name() in _READERS
        for slot, (child, number) in enumerate(children):
            if child is None:
                continue
            base, transposed = views(child)
            index = index_of.get(leaf_id(base))
            may_be_expression = is_layer and index is None and not number and base.next_functions
            recipe = None
            if index is not None or (may_be_expression and graphs(base) is not None):
                recipe = read_layer(node, slot, transposed)
            # In a product of two weights, the left one is the layer's input.
            if recipe is not None and not (recipe.by_columns and is_weight(children[slot + 1][0])):
                uses.append(Use(base if index is None else index, node, slot, recipe, transposed))
            elif index is not None:
                loose.add(index)
            elif child not in seen:
                seen.add(child)
                nodes.append(child)
    expressions = {}
    for weight in dict.fromkeys(use.weight for use in uses if not isinstance(use.weight, int)):
        under = graphs(weight) or []
        expressions[weight] = [index_of[each] for each in leaves_in(under) if each in index_of]
        if any(each in seen and each.next_functions for each in under):  # What flows through it would count twice.
            loose.update(expressions[weight])
    expressions = {node: kept for node, own in expressions.items() if (kept := sorted(set(own) - loose))}
    uses = [
        use for use in uses if use.weight in expressions or (isinstance(use.weight, int) and use.weight not in loose)
    ]
    return Uses(uses, expressions, sorted(loose))
