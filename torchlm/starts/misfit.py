"""Signs in the residuals that a better minimum is left to find."""

import math
from typing import NamedTuple

from torch import Tensor

from torchlm.starts.features import Features
from torchlm.starts.landscape import Landscape

_UNEXPLAINED = 0.5


class Misfit(NamedTuple):
    unexplained: float
    """The share of the variation of y that remains."""
    patterned: bool
    """Whether neighbouring residuals are more alike than noise would be."""

    @classmethod
    def of(cls, whole: Landscape, features: Features, misfit: Tensor) -> "Misfit":
        """From prediction − y. Under a robust loss, outliers count for no more than the upper quartile."""

        def spread(values: Tensor) -> Tensor:
            values = whole.whiten(values)
            if whole.curve.loss is None:
                return values
            limit = values.abs().kthvalue(math.ceil(0.75 * len(values))).values
            return values.clamp(-limit, limit)

        level = features.y.median() if whole.curve.loss and not features.y.is_complex() else features.y.mean()
        left, total = spread(misfit), spread(features.y - level)
        unexplained = (left.square().sum() / total.square().sum()).nan_to_num(0, 0).item()
        left = left.reshape(features.y.numel(), -1)
        # Von Neumann's ratio is 1 ± 1/√m for noise.
        ratios = [left[order].diff(dim=0).square().sum() / (2 * left.square().sum()) for order in features.orders]
        return cls(unexplained, any(ratio < 1 - 2.5 / math.sqrt(len(left)) for ratio in ratios))

    @property
    def is_poor(self) -> bool:
        return self.unexplained > _UNEXPLAINED
