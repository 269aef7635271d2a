"""One scalar as a sum of terms, and whether the scalars that a closure returns are losses or residuals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import Node, get_gradient_edge

from torchlm.basics.tolerances import rounding
from torchlm.basics.torch_private import output_shape
from torchlm.jacobians.graph import leaf_id
from torchlm.optim.loss.terms import Squares, Term, Unreadable, term_of
from torchlm.optim.loss.weights import SELECTIONS, Dependence, Edge, operation, pass_down

READABLE = (
    "a sum, with positive weights, of squares, mse_loss, huber_loss, smooth_l1_loss, cross_entropy, nll_loss of a "
    "log_softmax, or binary_cross_entropy"
)


class LossReading(NamedTuple):
    """A scalar is the sum of its terms and a constant, unless there is an obstacle."""

    value: Tensor
    terms: list[Term]
    obstacle: str | None = None
    is_shifted: bool = False
    """Whether it subtracts a constant, as an equation does."""
    has_loss_function: bool = False
    """Whether it sums over many entries what only a loss does: squares, absolute values, or a loss function."""

    def constant(self) -> Tensor:
        with torch.no_grad():
            return self.value.reshape(()) - sum(term.residuals().square().sum() for term in self.terms) / 2

    def is_loss(self) -> bool:
        """Whether it can never be negative."""
        if self.obstacle is not None or self.is_shifted or self.has_negative_weight():
            return False
        return not self.terms or not self.constant() < -rounding(torch.finfo(self.value.dtype).eps) * self.value.abs()

    def has_negative_weight(self) -> bool:
        return any((term.weights < 0).any() for term in self.terms)

    def is_evident_loss(self) -> bool:
        """Whether nobody would mean it as a residual."""
        return self.has_loss_function and not self.is_shifted and (self.obstacle is not None or self.is_loss())


def edge_of(tensor: Tensor) -> Edge:
    return (tensor.grad_fn, tensor.output_nr) if tensor.grad_fn is not None else get_gradient_edge(tensor)[:2]


def read(value: Tensor, depends: Dependence, leaves: Sequence[Tensor]) -> LossReading:
    if not value.requires_grad or not depends((edge := edge_of(value))[0]):
        return LossReading(value, [])
    if value.is_complex():
        return LossReading(value, [], "a complex number")
    try:
        weights, passed = pass_down(edge, torch.ones_like(value), depends.is_linear, depends)
    except RuntimeError as error:
        return LossReading(value, [], _broken(error))
    terms, obstacles = [], []
    for (node, _), weight in weights.items():
        try:
            terms.append(term_of(node, weight, depends, leaves))
        except Unreadable as error:
            obstacles.append((node, str(error)))
        except RuntimeError as error:
            obstacles.append((node, _broken(error)))
    is_shifted = any(operation(node) == "Sub" and not depends(node.next_functions[1][0]) for node in passed)
    is_shifted = is_shifted or any(operation(node) == "Rsub" for node in passed)
    if obstacles:
        is_loss = all(_is_loss_function(node) for node, _ in obstacles)
        return LossReading(value, terms, obstacles[0][1], is_shifted, is_loss)
    is_loss = any(term.base.numel() > 1 for term in terms) or any(_is_loss_function(node) for node, _ in weights)
    return LossReading(value, terms, None, is_shifted, is_loss)


def _broken(error: RuntimeError) -> str:
    if "second time" in str(error):
        return "a graph that backward() has freed (call the model inside the closure, and use loss.backward() there)"
    return f"an operation that torch cannot differentiate ({error})"


def _is_loss_function(node: Node) -> bool:
    if (kind := operation(node)) == "Abs":
        return math.prod(output_shape(node) or ()) > 1
    return kind.endswith("Loss") or kind.startswith("BinaryCrossEntropy")


def are_all_losses(readings: Sequence[LossReading | None], names: Sequence[str | None], subject: str) -> bool:
    """For several outputs. Those that are not scalars have no reading."""
    if all(each is not None and each.is_loss() for each in readings):
        return any(each.terms for each in readings if each is not None)
    labels = [f"entry {index}" if name is None else repr(name) for index, name in enumerate(names)]
    evident = [label for label, each in zip(labels, readings, strict=True) if each and each.is_evident_loss()]
    if not evident:
        return False
    label, other = next(pair for pair in zip(labels, readings, strict=True) if not (pair[1] and pair[1].is_loss()))
    fault = "is not a scalar" if other is None else f"has {other.obstacle or 'a negative term'}"
    raise Unreadable(
        f"{subject} returned a loss as {evident[0]}, but {label} {fault}. Return only losses, each {READABLE}; or only "
        "residuals, with shape (1,) for a single one"
    )


def decay_of(term: Term, depends: Dependence) -> dict[int | None, Tensor] | None:
    """If the term squares parameters themselves: the weight decay of their entries, by the id of each tensor."""
    if not isinstance(term, Squares) or term.delta < torch.inf or not term.base.requires_grad:
        return None

    def passes(node: Node) -> bool:
        return operation(node) in SELECTIONS

    if leaf_id((edge := edge_of(term.base))[0]) is None and not passes(edge[0]):
        return None
    found = pass_down(edge, term.weights.to(term.base.dtype), passes, depends)[0]
    decays = {leaf_id(node): weights for (node, _), weights in found.items()}
    return None if None in decays else decays
