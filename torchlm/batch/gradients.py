"""Gives the parameters of a batch their derivatives with respect to whatever the fits depend on."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlm.batch.objective import Objective, Sample
from torchlm.inference.gradients import without_gradients
from torchlm.inference.implicit import attach_minima, wants_gradients
from torchlm.linear.operator import positive


def attach_gradients(objective: Objective, sample: Sample, x: Tensor, succeeded: Tensor) -> Tensor:
    """The solutions x, (n, B), in the autograd graph; x itself if nothing requires gradients."""
    batch = objective.batch
    if not torch.is_grad_enabled():
        return x
    constraints = objective.constraints
    if not objective.model.is_exact or (constraints is not None and not constraints.model.is_exact):
        fields = batch.y, batch.sigma, batch.weights, *batch.inputs, *batch.limit_fields
        fields += tuple(field for each in batch.free for field in (each.mean, each.deviation))
        return without_gradients(
            x,
            "a constraint" if objective.model.is_exact else "the model",
            [field.array for field in fields if field is not None],
        )

    def cost(theta: Tensor, members: Tensor) -> Tensor:
        # A zero gradient times the model's NaN at a missing point would still be NaN.
        chunk = batch.with_safe_predictors(batch.read(members)[1], everywhere=objective.model.is_pointwise)
        return objective.cost(theta.T.to(batch.place.device, batch.place.dtype), chunk).to(theta)

    def lagrangian(both: Tensor, members: Tensor) -> Tensor:
        """Of the parameters, and then the multipliers."""
        assert constraints is not None
        chunk, theta = batch.read(members)[1], both[:, : len(x)]
        values = constraints.model.values(constraints.inputs(chunk), theta.T.to(sample.x).unbind())
        low, high = chunk["floor"], chunk["ceiling"]
        limits = torch.where((values - low).abs() <= (values - high).abs(), low, high).nan_to_num(0, 0, 0)
        return cost(theta, members) - (both[:, len(x) :] * (values - limits).T.to(both)).sum(1)

    count, member = 0 if constraints is None else len(constraints.are_given), succeeded.new_zeros(1, dtype=torch.long)
    total = lagrangian if count else cost
    if not wants_gradients(lambda: total(pad(sample.x.T, (0, count)), member + sample.position)):
        return x
    pinned = torch.zeros_like(x, dtype=torch.bool)
    for members in batch.chunks():
        space = batch.space(members)
        pinned[:, members] = space.active(x[:, members].to(space.start)).to(x.device) != 0
    if not count:
        return attach_minima(cost, x.T, succeeded, pinned.T).T
    parts = [_multipliers(objective, x[:, members], pinned[:, members], members) for members in batch.chunks()]
    multipliers, inactive = (torch.cat(each, 1) for each in zip(*parts, strict=True))
    return attach_minima(total, torch.cat([x, multipliers]).T, succeeded, torch.cat([pinned, inactive]).T).T[: len(x)]


@torch.no_grad()
def _multipliers(objective: Objective, x: Tensor, pinned: Tensor, members: slice) -> tuple[Tensor, Tensor]:
    """Those that balance the gradient of the parameters off their bounds; and the rows that are not active."""
    batch, constraints, stored = objective.batch, objective.constraints, x
    assert constraints is not None
    x, chunk = x.nan_to_num(1).to(batch.place.device, batch.place.dtype), batch.read(members)[1]
    normal, rows = objective.normal(x, chunk), constraints.rows(x, chunk)
    scale = positive(normal.diagonal.nan_to_num(0, 0))
    active = rows.active(x, scale, max(constraints.eps, torch.finfo(stored.dtype).eps))
    weights, lengths = scale.rsqrt() * ~pinned.to(x.device), positive(rows.lengths(scale))
    matrices = (rows.normals * weights[:, None] * active / lengths).permute(2, 0, 1)
    solved = torch.linalg.pinv(matrices) @ (normal.gradient * weights).nan_to_num(0, 0, 0).T[..., None]
    return (solved[..., 0].T / lengths).to(stored), ~active.to(stored.device)
