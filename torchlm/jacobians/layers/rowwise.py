"""A proof, from the graph alone, that row i of every layer feeds residual i and no other.

Cut each tensor, in flat order, into as many equal blocks as there are residuals. Elementwise operations and reshapes
carry block i to block i, and so does a product with a matrix on the right. A plain network with one output has nothing
else, and so needs neither the search for owners nor the backward pass that checks them.
"""

import math
from collections.abc import Sequence

from torch.autograd.graph import Node

from torchlm.basics.torch_private import output_shape
from torchlm.jacobians.graph import RESHAPES, kind_of

_ELEMENTWISE = RESHAPES | {"Add", "Sub", "Rsub", "Mul", "Div", "Neg", "Pow", "Sqrt", "Exp", "Log", "Abs", "Sin", "Cos"}
_ELEMENTWISE |= {"Tanh", "Sigmoid", "Relu", "LeakyRelu", "Elu", "Gelu", "Silu", "Mish", "Softplus"}
_LEFT_OPERAND = {"Mm": 0, "Addmm": 1}


def _is_weight(node: Node) -> bool:
    """A leaf, or its transpose: nothing lies behind it."""
    children = node.next_functions
    return not children or (node.name() == "TBackward0" and _is_weight(children[0][0]))  # type: ignore[arg-type]


def is_rowwise(nodes: Sequence[Node], count: int) -> bool:
    shapes = {node: output_shape(node) for node in nodes if not _is_weight(node)}
    for node, shape in shapes.items():
        kind = kind_of(node)
        is_builtin = node.name()[-1].isdigit()  # A custom Function may be called anything.
        if (
            shape is None
            or not is_builtin
            or not (shape[0] == count if kind in _LEFT_OPERAND else kind in _ELEMENTWISE)
        ):
            return False
        for slot, (child, _) in enumerate(node.next_functions):
            if child in shapes and not (
                slot == _LEFT_OPERAND[kind]
                if kind in _LEFT_OPERAND
                else math.prod(shapes[child] or ()) == math.prod(shape)
            ):
                return False
    return True
