"""Which parameters enter the model linearly, found from its values alone.

f is affine in a set of parameters if its second differences among them, pure and mixed, all vanish. They are taken at
many points of very different scales, since at any one point the curvature may hide under a larger term.
"""

import torch
from torch import Tensor

from torchlm.basics.tolerances import central_error
from torchlm.problem.bounds import Bounds
from torchlm.starts.evaluation import Predictor

_DISSENT = 0.08
"""The share of points at which cancellation inside the model may feign curvature."""


def linear_parameters(predict: Predictor, probes: Tensor, bounds: Bounds) -> list[int]:
    """A set in which the model is jointly affine. The probes (b, n) lie inside the bounds."""
    origin = bounds.project(torch.zeros_like(probes))
    other = bounds.project(origin - 0.7 * (probes - origin))
    other = torch.where(other == origin, bounds.project(origin + 0.3 * (probes - origin)), other)
    middle = origin + 0.41 * (other - origin)
    floor = central_error(predict.eps) * 10

    def at(changes: dict[int, Tensor]) -> Tensor:
        theta = probes.clone()
        for j, source in changes.items():
            theta[:, j] = source[:, j]
        return predict.flat(theta)

    def size(values: Tensor) -> Tensor:
        return values.abs().amax(1)

    def vanishes(difference: Tensor, effect: Tensor, *values: Tensor) -> bool:
        rounding = floor * sum(size(each).nan_to_num(0, 0, 0) for each in values)
        telling = ~(effect <= 100 * rounding)  # NaN tells too: a linear parameter cannot cause it.
        curved = telling & ~(size(difference) <= rounding)
        return bool(telling.any() and curved.sum() <= _DISSENT * telling.sum())

    base = at({})
    moved: dict[int, Tensor] = {}
    for j in range(probes.shape[1]):
        far, between = at({j: other}), at({j: middle})
        share = ((middle - probes) / (other - probes))[:, j, None].nan_to_num(0)
        effect = size(far - base)
        if not vanishes(between - torch.lerp(base, far, share), effect, base, far, between):
            continue
        for k, alone in moved.items():
            both = at({j: other, k: other})
            # Two terms of very different size show no mixed difference, and rightly.
            if not vanishes(both - far - alone + base, effect + size(alone - base), base, far, alone, both):
                break
        else:
            moved[j] = far
    return list(moved)
