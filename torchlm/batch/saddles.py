"""The fits of a batch that have come to rest where the constraints bend the cost down.

A symmetric start, such as an axis for a unit vector, stays symmetric. It can then end on a saddle or a maximum, where
the Hessian of the Lagrangian, JᵀJ + Σ λᵢ∇²cᵢ, is negative in a direction along the active constraints.
"""

import torch
from torch import Tensor

from torchlm.basics.tolerances import central_increment, half_digits
from torchlm.batch.objective import Objective
from torchlm.batch.stage import Chosen, Results
from torchlm.linear.normal import triangle
from torchlm.linear.operator import positive
from torchlm.problem.batch import Chunk, bounds_of

_CLEAR = 1e-2  # a negative curvature, as a share of that of JᵀJ
_SHARE = 0.1  # of the step that would remove the whole cost


def off_their_saddles(objective: Objective, results: Results) -> Chosen | None:
    """The successes that lie on one, each with a point on the way down; None if there are none."""
    batch, found = objective.batch, list[Chosen]()
    successes = (results.status > 0).nonzero()[:, 0]
    for positions in successes.split(batch.step) if len(successes) else ():
        chunk = batch.read(positions)[1]
        x = results.x[:, positions].to(batch.place.device, batch.place.dtype)
        step, bounds = _downhill(objective, x, chunk), bounds_of(chunk)
        moved = x + step if bounds is None else bounds.project(x + step)
        found.append(Chosen(positions.to(x.device), moved).where((step != 0).any(0)))
    return Chosen.join(found)


def _downhill(objective: Objective, x: Tensor, chunk: Chunk) -> Tensor:
    """0 at a minimum. The matrices are (B, n, n), in units in which JᵀJ has a diagonal of ones."""
    normal, constraints, bounds = objective.normal(x, chunk), objective.constraints, bounds_of(chunk)
    assert constraints is not None
    metric, rows = positive(normal.diagonal), constraints.rows(x, chunk)
    units, active = metric.rsqrt(), rows.active(x, metric, max(constraints.eps, objective.model.eps))
    weights = torch.where(active, 1 / positive(rows.lengths(metric)), 0)
    free = units * (True if bounds is None else bounds.active(x) == 0)
    normals = (rows.normals * free[:, None] * weights).permute(2, 1, 0)
    identity, ridge = torch.eye(len(x)).to(x), half_digits(torch.finfo(x.dtype).eps)
    inverse = torch.linalg.inv_ex(normals.mT @ normals + ridge * identity).inverse
    multipliers = -(normals @ inverse @ (normal.gradient * free).T[..., None])[..., 0].T * weights
    steps = central_increment(constraints.eps) * (x.abs() + (x / units).square().sum(0).sqrt() * units)
    lower, pull, columns = triangle(normal.gram), rows.transposed_times(multipliers), []
    for j, unit in enumerate(identity):
        turn = constraints.rows(x + steps * unit[:, None], chunk).transposed_times(multipliers) - pull
        columns.append(torch.stack([lower[max(i, j)][min(i, j)] for i in range(len(x))]) + turn / steps[j])
    along = ridge * inverse * free.T[:, None]
    hessian = (along @ torch.stack(columns).permute(2, 0, 1) @ along.mT).nan_to_num(0, 0, 0)
    hessian, step = (hessian + hessian.mT) / 2, torch.zeros_like(x)
    if (falls := torch.linalg.cholesky_ex(hessian + _CLEAR * identity).info != 0).any():
        values, vectors = torch.linalg.eigh(hessian[falls])
        step[:, falls] = _SHARE * (2 * normal.cost[falls] / -values[:, 0]).sqrt() * free[:, falls] * vectors[..., 0].T
    return step
