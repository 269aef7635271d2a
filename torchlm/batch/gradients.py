"""Gives the parameters of a batch their derivatives with respect to whatever the fits depend on."""

import torch
from torch import Tensor

from torchlm.batch.objective import Objective, Sample
from torchlm.inference.gradients import without_gradients
from torchlm.inference.implicit import attach_minima, wants_gradients


def attach_gradients(objective: Objective, sample: Sample, x: Tensor, succeeded: Tensor) -> Tensor:
    """The solutions x, (n, B), in the autograd graph; x itself if nothing requires gradients."""
    batch = objective.batch
    if not torch.is_grad_enabled():
        return x
    if not objective.model.is_exact:
        fields = batch.y, batch.sigma, batch.weights, *batch.inputs
        fields += tuple(field for each in batch.free for field in (each.mean, each.deviation))
        return without_gradients(x, "the model", [field.array for field in fields if field is not None])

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
