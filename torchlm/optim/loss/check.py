"""The residuals that were read from a loss are compared with the loss itself, by value and by gradient."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.tolerances import half_digits, singular_pivot
from torchlm.jacobians.check import probe
from torchlm.jacobians.evaluator import REFUSALS
from torchlm.jacobians.graph import Graph
from torchlm.jacobians.layout import tensors_in
from torchlm.optim.loss.reader import LossReader
from torchlm.optim.loss.reading import LossReading
from torchlm.optim.loss.terms import Likelihood

_CURE = "look for detach(), .data, item() or no_grad(); compute adaptive weights outside the closure, between steps"


def check_loss(reader: LossReader, call: Callable[[Tensor], Any], x: Tensor, nearby: Tensor, subject: str) -> None:
    """`call` gives the closure's own output at a point."""

    def readings_of(output: Any) -> list[LossReading]:
        return [each for each in reader.readings(output, subject) if each is not None]

    readings = readings_of(output := call(x))
    loss = sum((part for _, part in tensors_in(output, subject)), x.new_zeros(()))
    terms = [term for each in readings for term in each.terms]
    residuals = torch.cat([term.residuals().reshape(-1) for term in terms])
    eps = max(torch.finfo(term.base.dtype).eps for term in terms)
    # A probability is known to ε, however small the loss that it makes.
    floor = singular_pivot(eps) * sum(float(term.weights.sum()) for term in terms if isinstance(term, Likelihood))
    graph, values = Graph(residuals, reader.leaves), residuals.detach()
    error = graph.pull_back(values) - Graph(loss, reader.leaves).pull_back(None)
    size = graph.pull_back(values * probe(len(values), values.dtype, x.device)).norm() + graph.pull_back(values).norm()
    if error.norm() > (half_digits(eps) + floor / (values @ values)) * size:
        raise ValueError(
            f"the gradient of the loss that {subject} returned is not that of its terms; look for a gradient hook or "
            "a change in place between the residuals and the loss, or return the residuals"
        )
    constant = sum(each.constant().item() for each in readings)
    try:
        others = readings_of(call(nearby))
    except REFUSALS:
        return
    other_terms = [term for each in others for term in each.terms]
    if [each.weights.shape for each in terms] != [each.weights.shape for each in other_terms]:
        return  # The closure has taken another branch.
    if any(each.obstacle is not None or not each.value.isfinite() for each in others):
        return
    # A few weights may change with the sign of a residual, as those of an asymmetric loss do.
    for term, other in zip(terms, other_terms, strict=True):
        changed = term.weights != other.weights
        jumped = (term.weights - other.weights).abs() > 0.2 * torch.maximum(term.weights, other.weights)
        if 2 * (changed & ~jumped).sum() > (term.weights != 0).sum():
            raise ValueError(f"the loss that {subject} returned has weights that change with the parameters; {_CURE}")
    scale = sum(abs(each.value.item()) for each in readings + others)
    if abs(sum(each.constant().item() for each in others) - constant) > half_digits(eps) * scale + floor:
        raise ValueError(
            f"a part of the loss that {subject} returned changes with the parameters, but has no gradient; {_CURE}"
        )
