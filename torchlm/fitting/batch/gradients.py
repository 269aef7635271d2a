"""Gives the parameters of a batch their derivatives with respect to whatever the fits depend on."""

import torch
from torch import Tensor

from torchlm.basics.checks import warn
from torchlm.fitting.batch.objective import Objective, Sample
from torchlm.inference.implicit import attach_minima, wants_gradients


def attach_gradients(objective: Objective, sample: Sample, x: Tensor, succeeded: Tensor) -> Tensor:
    """The solutions x, (n, B), in the autograd graph; x itself if nothing requires gradients."""
    batch = objective.batch
    if not torch.is_grad_enabled():
        return x
    if not objective.model.is_exact:
        if any(isinstance(field.array, Tensor) and field.array.requires_grad for field in (batch.y, *batch.inputs)):
            message = "the parameters carry no gradients, as the model is differenced; write it with torch operations"
            warn(message, RuntimeWarning)
        return x

    def cost(theta: Tensor, members: Tensor) -> Tensor:
        # A zero gradient times the model's NaN at a missing point would still be NaN.
        chunk = batch.with_safe_predictors(batch.read(members)[1], everywhere=objective.model.is_pointwise)
        return objective.cost(theta.T.to(batch.place.device, batch.place.dtype), chunk).to(theta)

    if not wants_gradients(lambda: cost(sample.x.T, succeeded.new_zeros(1, dtype=torch.long) + sample.position)):
        return x
    pinned = torch.zeros_like(x, dtype=torch.bool)
    for members in batch.chunks():
        space = batch.space(members)
        pinned[:, members] = space.active(x[:, members].to(space.start)).to(x.device) != 0
    return attach_minima(cost, x.T, succeeded, pinned.T).T
