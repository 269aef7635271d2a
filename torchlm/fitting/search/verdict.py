"""What a search found, and how far it can be trusted."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.core.records import Status
from torchlm.fitting.search.curve import Curve

_RIVAL = 4.0
"""The rise of χ² within which another minimum fits about as well: two standard deviations."""
_UNEXPLAINED = 0.5


class Minimum(NamedTuple):
    """A local minimum that the search reached."""

    params: dict[str, float]
    """The parameters that are not fixed."""
    cost: float
    count: int  # type: ignore[assignment]
    """How many starts ended there, or at other values that give the same curve."""


class Found(NamedTuple):
    best: Any
    """What `polish` returned for the best minimum."""
    status: Status
    message: str
    minima: list[Minimum]
    notes: list[str]


class Misfit(NamedTuple):
    """Signs that something is left to find."""

    unexplained: float
    """The share of the variation of y that remains."""
    patterned: bool
    """Whether neighbouring residuals are more alike than noise would be."""

    @classmethod
    def of(cls, curve: Curve, misfit: Tensor) -> "Misfit":
        """From prediction − y. Under a robust loss, outliers count for no more than the upper quartile."""

        def spread(values: Tensor) -> Tensor:
            values = curve.whiten(values)
            if curve.robust_loss is None:
                return values
            limit = values.abs().kthvalue(math.ceil(0.75 * len(values))).values
            return values.clamp(-limit, limit)

        level = curve.y.median() if curve.robust_loss and not curve.y.is_complex() else curve.y.mean()
        left, total = spread(misfit), spread(curve.y - level)
        unexplained = (left.square().sum() / total.square().sum()).nan_to_num(0, 0).item()
        if curve.order is None:
            return cls(unexplained, False)
        left = left.reshape(curve.y.numel(), -1)[curve.order]
        ratio = left.diff(dim=0).square().sum() / (2 * left.square().sum())  # von Neumann's, near 1 for noise
        return cls(unexplained, bool(ratio < 1 - 2.5 / math.sqrt(len(left))))

    @property
    def is_poor(self) -> bool:
        return self.unexplained > _UNEXPLAINED


def spell(params: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in params.items())


def rival_note(minima: list[Minimum], dof: int) -> list[str]:
    """A warning if the second best is within the noise of the best."""
    if len(minima) < 2 or minima[1].cost - minima[0].cost > _RIVAL * minima[0].cost / max(dof, 1):
        return []
    best, second = minima[:2]
    return [
        f"another minimum fits about as well (cost {second.cost:.6g} against {best.cost:.6g}): {spell(second.params)}; "
        "the data do not choose between them, but bounds or a prior can"
    ]


def is_constant(y: Tensor) -> bool:
    return y.numel() > 1 and bool((y - y.flatten()[0]).abs().amax() <= 4 * torch.finfo(y.dtype).eps * y.abs().amax())
