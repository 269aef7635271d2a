"""What a search found, and how far it can be trusted."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.basics.records import Minimum, Status
from torchlm.basics.wording import listed
from torchlm.starts.exploration import Exploration
from torchlm.starts.finish import End
from torchlm.starts.landscape import Landscape

_RIVAL = 4.0
"""The rise of χ² within which another minimum fits about as well: two standard deviations."""


class Found(NamedTuple):
    best: Any
    """What `polish` returned for the best minimum."""
    status: Status
    message: str
    minima: list[Minimum]
    notes: list[str]


def status_of(exploration: Exploration, best: End, names: Sequence[str], starts: int | None) -> tuple[Status, str]:
    if _is_constant(exploration.curve.data.y) and (idle := _without_effect(exploration, best, names)):
        return Status.UNDETERMINED, (
            f"y is constant, which says nothing about {listed(idle)} except that the curve is flat; check the "
            "data, or fit a constant"
        )
    if not exploration.finished:
        return Status.UNFINISHED, (
            f"the search spent its budget ({exploration.budget.used:,} evaluations) before it could tell whether "
            "this minimum is the lowest; raise search_budget, or give p0 or bounds"
        )
    if best.run.status > 0 and best.count < 2 and not exploration.is_confirmed and exploration.given.isnan().any():
        return Status.UNFINISHED, (
            f"only one of {exploration.basins.starts} starts reached this minimum, so a lower one may have been "
            f"missed; {'raise starts, or ' if starts else ''}give p0 or bounds"
        )
    return best.run.status, best.run.message


def _without_effect(exploration: Exploration, best: End, names: Sequence[str]) -> list[str]:
    """A peak that widens without end flattens so slowly that its run never stops."""
    lost = best.run.information.undetermined | (best.run.status <= 0)
    return [names[j] for j in exploration.landscape.nonlinear if lost[j]]


def notes_on(exploration: Exploration, best: End, minima: list[Minimum], twin: Tensor | None) -> list[str]:
    names = minima[0].params
    notes = _rival_note(minima, len(exploration.whole.target) - len(names))
    if twin is not None:
        values = _spell(dict(zip(names, twin.tolist(), strict=True)))
        notes.append(f"other values give the same curve, and so fit as well: {values}")
    if (unexplained := _unexplained(exploration.whole, best.theta)) > 0.5 and not _is_constant(
        exploration.curve.data.y
    ):
        notes.append(
            f"the best fit found leaves {min(unexplained, 1):.0%} of the variation in y unexplained; unless "
            "the data are that noisy, the model does not suit them or the search missed a narrow minimum"
        )
    if exploration.finite_share < 0.1:
        notes.append(
            f"the model is NaN or inf at {1 - exploration.finite_share:.1%} of the values tried, so the search saw "
            "little of its domain; bounds would show it where to look"
        )
    if exploration.landscape.nonlinear and exploration.basins.starts:
        total = max(exploration.basins.starts, best.count)
        notes.append(f"searched from {total} starts, of which {best.count} reached this minimum")
    return notes


def _unexplained(whole: Landscape, theta: Tensor) -> float:
    """The share of y's variation that remains. Under a robust loss an outlier counts as the upper quartile does."""
    y, is_robust = whole.curve.data.y, whole.curve.loss is not None

    def spread(values: Tensor) -> Tensor:
        sizes = whole.whiten(values - y).abs()
        return (
            (sizes.clamp(max=sizes.kthvalue(math.ceil(0.75 * len(sizes))).values) if is_robust else sizes)
            .square()
            .sum()
        )

    level = y.median() if is_robust and not y.is_complex() else y.mean()
    return (spread(whole.predict.at(theta[None])[0]) / spread(level)).nan_to_num(0, 0).item()


def _spell(params: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in params.items())


def _rival_note(minima: list[Minimum], dof: int) -> list[str]:
    """A warning if the second best is within the noise of the best."""
    if len(minima) < 2 or minima[1].cost - minima[0].cost > _RIVAL * minima[0].cost / max(dof, 1):
        return []
    best, second = minima[:2]
    return [
        f"another minimum fits about as well (cost {second.cost:.6g} against {best.cost:.6g}): "
        f"{_spell(second.params)}; the data do not choose between them, but bounds or a prior can"
    ]


def _is_constant(y: Tensor) -> bool:
    return y.numel() > 1 and bool((y - y.flatten()[0]).abs().amax() <= 4 * torch.finfo(y.dtype).eps * y.abs().amax())
