"""The parameters of a fitted curve, with their derivatives with respect to whatever requires them."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchlm.fitting.run import Solution
from torchlm.inference.implicit import attach_minimum
from torchlm.problem.arrays import leaves
from torchlm.problem.curve import Curve


def warn_of_lost_gradients(subject: str, inputs: Any) -> None:
    if torch.is_grad_enabled() and any(isinstance(each, Tensor) and each.requires_grad for each in leaves(inputs)):
        warnings.warn(
            f"the data require gradients, but autograd cannot follow {subject}, so the result carries none; "
            "write it with torch alone",
            stacklevel=4,
        )


def attached(curve: Curve, solution: Solution) -> Tensor:
    """`curve` holds the caller's tensors with their graphs."""
    if curve.model.differentiable:
        return attach_minimum(curve.cost, solution.x, solution.pinned)
    warn_of_lost_gradients(curve.model.subject, (curve.data.x, vars(curve.data.noise), curve.space.prior))
    return solution.x
