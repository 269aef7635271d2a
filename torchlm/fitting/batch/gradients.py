"""Gives the parameters of a batch their derivatives with respect to whatever the fits depend on."""

import warnings

import torch
from torch import Tensor

from torchlm.analysis.implicit import attach_minima, wants_gradients
from torchlm.fitting.batch.batch import Batch
from torchlm.fitting.batch.model import Sample, with_safe_predictors
from torchlm.fitting.batch.objective import Objective, bounds_of


def attach_gradients(batch: Batch, objective: Objective, sample: Sample, x: Tensor, succeeded: Tensor) -> Tensor:
    """The solutions x, (n, B), in the autograd graph; x itself if nothing requires gradients."""
    if not torch.is_grad_enabled():
        return x
    if objective.route.jacobian == "central":
        if any(isinstance(field.array, Tensor) and field.array.requires_grad for field in (batch.y, *batch.inputs)):
            message = "the parameters carry no gradients, as the model is differenced; write it with torch operations"
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        return x
    device, pointwise = batch.place.device, objective.route.jacobian == "pointwise"

    def cost(theta: Tensor, members: Tensor) -> Tensor:
        # A zero gradient times the model's NaN at a missing point would still be NaN.
        data = with_safe_predictors(batch, batch.read(members), everywhere=pointwise)
        return objective.cost(theta.T.to(device, batch.place.dtype), data).to(theta)

    if not wants_gradients(lambda: cost(sample.x.T, succeeded.new_zeros(1, dtype=torch.long) + sample.position)):
        return x
    pinned = torch.zeros_like(x, dtype=torch.bool)
    for members in batch.chunks():
        if (bounds := bounds_of(batch.limits(members))) is not None:
            pinned[:, members] = bounds.active(x[:, members].to(bounds.low)).to(x.device) != 0
    return attach_minima(cost, x.T, succeeded, pinned.T).T
