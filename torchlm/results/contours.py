"""Joint confidence regions of two parameters.

The distance of a pair of values is √(2·(cost − least cost)/s²), with the other parameters fitted again. For a linear
model its square is χ² on two degrees of freedom, or 2F if s is estimated, and its contours are the Wald ellipses. The
grid is sheared to make those circles, so that it resolves a narrow valley.
"""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.arrays import to_numpy
from torchlm.basics.checks import check_choice, suggestion, warn
from torchlm.results.estimate import Estimate
from torchlm.results.plots import Regions
from torchlm.results.refits import is_batched, refit_all

_MARGIN = 1.4
_WIDENINGS = 4


def _edge(estimate: Estimate, level: float) -> float:
    """On two degrees of freedom both quantiles have closed forms."""
    estimate.critical(level)
    if estimate.known_noise and estimate.loss is None:
        return math.sqrt(-2 * math.log1p(-level))
    return math.sqrt(estimate.dof * math.expm1(-2 * math.log1p(-level) / estimate.dof))


def _entry(estimate: Estimate, label: Any) -> tuple[str, int]:
    """The parameter that a label such as "vmax[treated]" belongs to, and its place there."""
    labels = {name: estimate.space.labels_of(name, value.shape) for name, value in estimate.values.items()}
    if isinstance(label, str) and label in labels and labels[label] != [label]:
        raise ValueError(f"{label} has {len(labels[label]):,} values; name one of them, such as {labels[label][0]!r}")
    for name, own in labels.items():
        if label in own:
            error = estimate.errors[name].reshape(-1)[own.index(label)]
            if not 0 < error < math.inf:
                why = "is fixed, or has no error" if error == 0 else "is undetermined"
                raise ValueError(f"{label} {why}, so it has no confidence region; choose another parameter")
            return name, own.index(label)
    close = suggestion(label, [each for own in labels.values() for each in own])
    raise ValueError(f"{label!r} is not a parameter{close}; the parameters are {', '.join(labels)}")


def _grid(reach: Tensor, count: int) -> Tensor:
    """(2, count, count), finer near the estimate. `reach` is (2, 2): how far each axis goes down, and up."""
    even = torch.linspace(-1, 1, count, dtype=reach.dtype, device=reach.device)
    near = reach.amin() * even
    axes = [near + even**3 * (torch.where(even < 0, down, up) - reach.amin()) for down, up in reach]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))


def regions_of(estimate: Estimate, names: tuple[str, str], levels: Any, method: str | None) -> Regions:
    entries, space = [_entry(estimate, name) for name in names], estimate.space
    if entries[0] == entries[1]:
        raise ValueError(f"a joint region needs two different parameters, but both are {names[0]}")
    tied = [name for name in names if name not in space.labels]
    check_choice("method", method := method or ("wald" if tied else "profile"), ("profile", "wald"))
    if tied and method == "profile":
        raise ValueError(f'{tied[0]} is tied, so it cannot be held; choose a free parameter, or method="wald"')
    levels = [levels] if isinstance(levels, Real) else list(levels)
    if not (edges := dict(sorted((level, _edge(estimate, level)) for level in levels))):
        raise ValueError("levels is empty; give probabilities, such as (0.68, 0.95)")
    centre, covariance = estimate.joint(lambda **values: [values[name].reshape(-1)[j] for name, j in entries])
    factor, singular = torch.linalg.cholesky_ex(covariance)
    if singular or factor[1, 1] < 1e-7 * covariance[1, 1].sqrt():
        raise ValueError(f"{names[0]} and {names[1]} move as one, so their region is a line; choose another pair")
    outer = max(edges.values())
    if method == "wald":
        grid = _grid(centre.new_full((2, 2), _MARGIN * outer), 101)
        points, distances = centre[:, None, None] + torch.tensordot(factor, grid, 1), grid.square().sum(0).sqrt()
    else:
        points, distances = _profiled(estimate, [space.labels.index(name) for name in names], factor, outer)
    return Regions(names, tuple(centre.tolist()), to_numpy(points), to_numpy(distances), edges)


def _profiled(estimate: Estimate, held: Sequence[int], factor: Tensor, outer: float) -> tuple[Tensor, Tensor]:
    """The grid widens on each side that the outer region touches, unless that is a bound."""
    x, bounds, batched = estimate.x, estimate.space.bounds, is_batched(estimate)
    reach, count = x.new_full((2, 2), _MARGIN * outer), 41 if batched else 15
    # Where the other parameters would go if the model were linear.
    slopes = (
        torch.linalg.solve(factor @ factor.T, estimate.covariance[list(held)]).nan_to_num(0, 0, 0) if batched else 0
    )
    for _ in range(_WIDENINGS):
        wanted = x.repeat(count * count, 1)
        wanted[:, held] += (factor @ _grid(reach, count).flatten(1)).T
        starts = wanted if bounds is None else bounds.project(wanted)
        costs = refit_all(estimate, starts, held).cost.nan_to_num(math.inf, math.inf)
        if batched and len(x) > 2:
            moved = x + (starts - x)[:, held] @ slopes
            moved[:, held] = starts[:, held]
            costs = costs.fmin(refit_all(estimate, moved if bounds is None else bounds.project(moved), held).cost)
        distances = (2 * (costs - estimate.cost) / estimate.variance).clamp(0, (3 * outer) ** 2).sqrt()
        inside = ((distances < outer) & (starts == wanted).all(1)).view(count, count)
        touches = torch.stack([inside[0], inside[-1], inside[:, 0], inside[:, -1]]).any(1).view(2, 2)
        if not touches.any():
            break
        reach = torch.where(touches, 2 * reach, reach)
    else:
        warn("the outer region does not close within the plot: the data allow values beyond it")
    return starts[:, held].T.reshape(2, count, count), distances.view(count, count)
