"""Every use of a private name of torch. Each returns None if the name has gone, and its caller takes a public path."""

from typing import Any

from torch.autograd.graph import Node


def saved(node: Node, *names: str) -> list[Any] | None:
    """What an autograd node saved for its backward pass. Without it, a layer's weights take the general path."""
    try:
        return [getattr(node, f"_saved_{name}") for name in names]
    except AttributeError:
        return None


def output_shape(node: Node) -> tuple[int, ...] | None:
    """The shape of the first tensor that a node's operation returned."""
    try:
        return tuple(getattr(node, "_input_metadata")[0].shape)  # noqa: B009
    except (AttributeError, IndexError, RuntimeError):
        return None
