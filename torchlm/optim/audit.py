"""Mistakes in a closure that would otherwise give a wrong fit in silence.

The audit costs a few evaluations, so it runs before an optimizer's first step and after a step that stalls.
"""

import traceback
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node
from torch.overrides import TorchFunctionMode

from torchlm.basics.tolerances import half_digits
from torchlm.jacobians.graph import VIEWS, is_network, kind_of, leaf_id, nodes_below, nodes_under
from torchlm.jacobians.layout import tensors_in
from torchlm.jacobians.router import detached
from torchlm.optim.closure import Closure

RIGHT_CLOSURE = "write `optimizer.step(lambda: model(x) - y)`"


class _Watch(TorchFunctionMode):
    """Notes whether a reentrant checkpoint runs."""

    def __init__(self) -> None:
        super().__init__()
        self.is_reentrant = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not torch.is_grad_enabled() and not self.is_reentrant:  # With constant inputs it leaves no node.
            self.is_reentrant = any(map(_is_checkpoint, traceback.walk_stack(None)))
        return func(*args, **(kwargs or {}))


def _is_checkpoint(call: tuple[FrameType, int]) -> bool:
    return (
        call[0].f_globals.get("__name__") == "torch.utils.checkpoint" and "run_function" in call[0].f_code.co_varnames
    )


def audit(closure: Closure, x: Tensor, needs_graph: bool) -> bool:
    """Returns whether the closure computes a network."""
    with _Watch() as watch:
        output = closure.output(x)
    with torch.enable_grad():
        first = closure.flat(output, x).clone()
    parts = list(tensors_in(output, closure.subject))
    second = closure.graph(x).residuals
    _check_repeatable(first.detach(), second.detach())
    ours = set(map(id, closure.parameters.tensors))
    _check_fresh(set(nodes_under(first)) & set(nodes_under(second)), ours)
    if needs_graph:
        if watch.is_reentrant or any(kind_of(node) == "CheckpointFunction" for node in nodes_under(second)):
            raise ValueError(
                "the model uses reentrant checkpointing, which hides its parameters from autograd.grad; pass "
                "use_reentrant=False to torch.utils.checkpoint.checkpoint"
            )
        closure.detached_terms = _detached_terms(parts, ours)
    return is_network(second)


def _check_repeatable(first: Tensor, second: Tensor) -> None:
    if (first - second).norm() > half_digits(torch.finfo(first.dtype).eps) * first.norm():
        raise ValueError(
            "closure returned different residuals for the same parameters, so trials cannot be compared. torch's own "
            "random draws are replayed within a step, but not NumPy's, a torch.Generator or an iterator: draw the "
            "batch outside the closure",
        )


def _check_fresh(shared: set[Node], ours: set[int]) -> None:
    """Two evaluations share only what was computed outside. A view of a parameter is fine: it follows the parameter."""
    computed = [node for node in shared if leaf_id(node) is None and kind_of(node) not in VIEWS]
    if not ours.isdisjoint(map(leaf_id, nodes_below(computed))):
        raise ValueError(
            "closure uses a tensor that was computed from the parameters outside it, so trial steps cannot change "
            f"it; call the model inside the closure: {RIGHT_CLOSURE}"
        )


def _detached_terms(parts: list[tuple[str | None, Tensor]], ours: set[int]) -> list[str | int]:
    """They are constants, or else the test of the slopes will find them out."""
    loose = [
        name or index
        for index, (name, part) in enumerate(parts)
        if id(part) not in ours and ours.isdisjoint(map(leaf_id, nodes_under(part)))
    ]
    if len(loose) == len(parts):
        raise detached()
    return loose
