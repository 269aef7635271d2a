"""Points to go on from, for fits that ended on a plateau or on a saddle, or that crawled over one."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.checks import ignoring
from torchlm.basics.records import Status
from torchlm.basics.tolerances import half_digits, residual_rounding
from torchlm.batch.objective import Objective
from torchlm.batch.stage import Chosen, Results
from torchlm.inference.plateau import FAINT, FAR
from torchlm.jacobians.check import probe
from torchlm.linear.normal import normal_equations
from torchlm.linear.unrolled import UnrolledFactor
from torchlm.problem.batch import Chunk, bounds_of

_RUNGS = 16
_NUDGE = 0.2  # of each value


def improvable(objective: Objective, results: Results, among: Tensor, status: Status) -> Tensor:
    """The positions of the fits of a status whose residuals are more than rounding, and whose data are not all 0."""
    batch, found = objective.batch, [among[:0]]
    among = among[(results.status[among] == status) & results.x[:, among].isfinite().all(0)]
    for positions in among.split(batch.step) if len(among) else ():
        noise = objective.noise(batch.read(positions)[1])
        size = noise.whiten(noise.y).square().sum(0).to(results.cost)
        found.append(
            positions[(results.cost[positions] > residual_rounding(objective.model.eps) ** 2 * size) & (size > 0)]
        )
    return torch.cat(found)


def at_their_starts(objective: Objective, results: Results, positions: Tensor) -> Chosen:
    batch = objective.batch
    starts = [batch.start(*batch.read(each)) for each in positions.split(batch.step)]
    return Chosen(positions.to(batch.place.device), torch.cat(starts, -1))


def off_their_plateaus(objective: Objective, results: Results, positions: Tensor) -> Chosen:
    """The lowest point on a ladder of magnitudes for each undetermined parameter, as a single fit looks for.

    Where none is lower, two terms may have merged. They find a way down once one is 0 and its shape is nudged.
    """
    batch, points = objective.batch, []
    for some in positions.split(batch.step):
        space, chunk = batch.read(some)
        start, bounds = batch.start(space, chunk), bounds_of(chunk)
        x = results.x[:, some].to(start)
        lost = results.stderr[:, some].to(start) > x.abs()
        best = _slid(objective, x, lost, chunk)
        is_idle = objective.normal(best, chunk).diagonal == 0  # These move at no cost.
        nudged = torch.where(is_idle.any(0), is_idle, lost)
        best = best * (1 + _NUDGE * nudged * probe(len(x), x.dtype, x.device)[:, None])
        best, least = best if bounds is None else bounds.project(best), objective.cost(x, chunk) * (1 - FAINT)
        for j in lost.any(1).nonzero()[:, 0].tolist():
            for value in _rungs(x[j], start[j]):
                point = x.clone()
                point[j] = value
                point = point if bounds is None else bounds.project(point)
                with ignoring():
                    is_lower = ((cost := objective.cost(point, chunk)) < least) & lost[j]
                best, least = torch.where(is_lower, point, best), torch.where(is_lower, cost, least)
        points.append(best)
    return Chosen(positions.to(batch.place.device), torch.cat(points, -1))


def _slid(objective: Objective, x: Tensor, lost: Tensor, chunk: Chunk) -> Tensor:
    """A point of the same cost at which an undetermined parameter is 0 and the others make up for it; or else x."""
    linear, bounds, found = objective.linear(x, chunk), bounds_of(chunk), x
    level, ridge = objective.cost(x, chunk) * (1 + FAINT), half_digits(torch.finfo(x.dtype).eps)
    for j in lost.any(1).nonzero()[:, 0].tolist():
        normal, others = normal_equations(level, linear.columns[j] * x[j], linear.columns), lost.clone()
        others[j] = False
        point = x + UnrolledFactor(normal.gram, ridge * normal.diagonal, others).solve(normal.gradient * others)
        point[j] = 0
        point = point.where(point.isfinite().all(0), x)
        point = point if bounds is None else bounds.project(point)
        with ignoring():
            found = torch.where(
                lost[j] & (normal.gradient[j] != 0) & (objective.cost(point, chunk) <= level), point, found
            )
    return found


def _rungs(point: Tensor, start: Tensor) -> Iterator[Tensor]:
    sizes = torch.stack([point, start]).abs()
    logarithms = sizes.masked_fill(sizes == 0, 1).log()
    low, high = logarithms.amin(0), logarithms.amax(0)
    yield from (start, -point, point / 2, 2 * point)
    for k in range(_RUNGS + 1):
        rung = torch.lerp(low, high, k / _RUNGS).exp() * FAR ** (2 * k / _RUNGS - 1)
        yield from (rung, -rung)


_CAUTIOUS = {"damping": "nielsen", "tau": 1.0}
_UNSCALED = {"damping": "nielsen", "scaling": "identity"}
"""As in SciPy's `trf`: a parameter whose column is next to nothing stays where it is."""
Way = tuple[Callable[[Objective, Results, Tensor], Chosen], dict[str, Any]]
"""Where to go on from, and with which options."""
WAYS: dict[Status, list[Way]] = {
    Status.UNFINISHED: [(at_their_starts, _UNSCALED)],
    Status.UNDETERMINED: [
        (at_their_starts, _CAUTIOUS),
        (at_their_starts, _UNSCALED),
        *[(off_their_plateaus, _CAUTIOUS)] * 3,
    ],
}
