"""The normal equations of each fit: all that the iteration knows of the residuals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.problem.prior import Prior

Triangle = list[list[Tensor]]
"""The lower triangle of a symmetric matrix, by rows. Each entry has shape (B,)."""


class Normal(NamedTuple):
    cost: Tensor
    """(B,)."""
    gradient: Tensor
    """Jᵀr, (n, B)."""
    gram: Tensor
    """JᵀJ, (n(n + 1)/2, B): its diagonal, and then what lies below that, row after row."""

    @property
    def diagonal(self) -> Tensor:
        return diagonal_of(self.gram)

    def curvature(self, step: Tensor) -> Tensor:
        """hᵀ JᵀJ h."""
        h, total = step.unbind(), torch.zeros_like(self.cost)
        for i, row in enumerate(triangle(self.gram)):
            product = 0.5 * row[i] * h[i]
            for j in range(i):
                product = torch.addcmul(product, row[j], h[j])
            total = torch.addcmul(total, product, h[i])
        return 2 * total

    def with_prior(self, prior: Prior, x: Tensor) -> "Normal":
        gram = torch.cat([self.diagonal + prior.precision, self.gram[len(x) :]])
        return Normal(self.cost + prior.cost(x), self.gradient + prior.gradient(x), gram)


def diagonal_of(gram: Tensor) -> Tensor:
    return gram[: math.isqrt(2 * len(gram))]


def triangle(gram: Tensor) -> Triangle:
    entries, count = gram.unbind(), math.isqrt(2 * len(gram))
    return [[*entries[count + i * (i - 1) // 2 :][:i], entries[i]] for i in range(count)]


def normal_equations(cost: Tensor, residuals: Tensor, columns: Sequence[Tensor]) -> Normal:
    """From residuals of shape (M, B), and the n columns of J, each of that shape."""
    gradient = [(column * residuals).sum(0) for column in columns]
    return Normal(cost, torch.stack(gradient), gram_of(columns, columns))


def gram_of(weighted: Sequence[Tensor], columns: Sequence[Tensor]) -> Tensor:
    """JᵀWJ, packed, from the columns of WJ and of J."""
    gram = [(left * column).sum(0) for left, column in zip(weighted, columns, strict=True)]
    gram += [(left * other).sum(0) for i, left in enumerate(weighted) for other in columns[:i]]
    return torch.stack(gram)
