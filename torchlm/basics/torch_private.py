"""Every use of a private name of torch. Each returns None if the name has gone, and its caller takes a public path."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node


def saved(node: Node, *names: str) -> list[Any] | None:
    """What an autograd node saved for its backward pass. Without it, a layer's weights take the general path."""
    try:
        return [getattr(node, f"_saved_{name}") for name in names]
    except AttributeError:
        return None


def output_shape(node: Node, number: int = 0) -> tuple[int, ...] | None:
    """The shape of a tensor that a node's operation returned."""
    try:
        return tuple(getattr(node, "_input_metadata")[number].shape)  # noqa: B009
    except (AttributeError, IndexError, RuntimeError):
        return None


def is_complex(node: Node, number: int = 0) -> bool | None:
    """Whether that tensor was complex."""
    try:
        return getattr(node, "_input_metadata")[number].dtype.is_complex  # noqa: B009
    except (AttributeError, IndexError, RuntimeError):
        return None


def has_hooks(leaf: Tensor) -> bool | None:
    """Whether `register_hook` has left a function on it. Without this, the check of the Jacobian finds them."""
    hooks = getattr(leaf, "_backward_hooks", None)
    return None if hooks is None else bool(hooks)


def is_transformed(tensor: Tensor) -> bool | None:
    """Whether it lives inside `vmap` or another transform of `torch.func`. Without this, any tensor may."""
    try:
        return bool(torch._C._functorch.is_functorch_wrapped_tensor(tensor))
    except AttributeError:
        return None


def is_differentiated(tensor: Tensor) -> bool:
    """Whether autograd may ask for derivatives by it, also inside `vmap`. Without this, it may for any tensor."""
    try:
        while torch._C._functorch.is_batchedtensor(tensor):
            tensor = torch._C._functorch.get_unwrapped(tensor)
    except AttributeError:
        return tensor.is_floating_point()
    is_dual = torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    return (tensor.requires_grad and torch.is_grad_enabled()) or is_dual or bool(is_transformed(tensor))


def intercepting(handler: Callable[[Any, Any, dict[str, Any]], Any]) -> AbstractContextManager[Any] | None:
    """Inside it, handler(operator, args, kwargs) stands in for each ATen operator. Without it there are no kernels."""
    try:
        from torch.utils._python_dispatch import TorchDispatchMode
    except ImportError:
        return None

    class Interception(TorchDispatchMode):
        pass

    def dispatch(_: Any, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return handler(operator, args, kwargs or {})

    # Set afterwards, since torch would wrap it in a guard that takes seconds to import the compiler.
    setattr(Interception, "__torch_dispatch__", dispatch)  # noqa: B010
    return Interception()


def parameter_names(operator: Any) -> list[str]:
    """Those of an operator that `intercepting` has met."""
    return [each.name for each in operator._schema.arguments]
