"""A problem given as several closures, for data too large for one forward pass.

Only the residuals are kept. Each product with J linearizes the closures again, one at a time; the normal equations
take one such pass, however many trials follow.
"""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchlm.jacobians.interface import Expansion
from torchlm.jacobians.source import Source
from torchlm.linear.operator import Jacobian
from torchlm.linear.stacked import Stacked, summed


class _SummedHessian(Jacobian):
    def __init__(self, name: str, parts: Callable[[], Iterator[Jacobian]], x: Tensor, memory_limit: int) -> None:
        super().__init__(name, (len(x), len(x)), x, memory_limit)
        self.parts = parts

    def times(self, v: Tensor) -> Tensor:
        return summed(part.transposed_times(v) for part in self.parts())

    def transposed_times(self, u: Tensor) -> Tensor:
        return self.times(u)

    def row_blocks(self) -> Iterator[Tensor]:
        yield summed(part.dense() for part in self.parts())

    def weighted(self, weights: Tensor) -> Jacobian:
        raise TypeError("a Hessian has no rows to weight")


class Streamed:
    """Several sources as one. Their residuals are joined; their objectives are added."""

    def __init__(self, parts: Sequence[Source]) -> None:
        self.parts = parts
        self.sizes: list[int] = []

    @property
    def eps(self) -> float:
        return max(part.eps for part in self.parts)

    @property
    def terms(self) -> Sequence[tuple[str, slice]]:
        terms, offset = [], 0
        for part, size in zip(self.parts, self.sizes, strict=True):
            terms += [(name, slice(offset + rows.start, offset + rows.stop)) for name, rows in part.terms]
            offset += size
        return terms

    def _join(self, pieces: list[Tensor]) -> Tensor:
        if len({piece.ndim for piece in pieces}) > 1:
            raise ValueError("some closures returned residuals and others a scalar; all must return the same kind")
        self.sizes = [piece.numel() for piece in pieces]
        return torch.stack(pieces).sum() if pieces[0].ndim == 0 else torch.cat(pieces)

    def residuals(self, x: Tensor) -> Tensor:
        return self._join([part.residuals(x) for part in self.parts])

    def values(self, x: Tensor) -> Tensor:
        return self._join([part.values(x) for part in self.parts])

    def linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        return self.residuals(x), self.jacobian(x, is_narrow=False)

    def jacobian(self, x: Tensor, is_narrow: bool) -> Stacked:
        limit = self.parts[0].memory_limit
        return Stacked(lambda index: self.parts[index].linearize(x)[1], self.sizes, x, limit, is_narrow)

    def expand(self, x: Tensor, total: Callable[[Tensor], Tensor]) -> Expansion:
        pieces, gradient = [], torch.zeros_like(x)
        for part in self.parts:
            residuals, more, hessian = part.expand(x, total)
            pieces.append(residuals)
            gradient += more
        whole = _SummedHessian(
            hessian.name, lambda: (part.expand(x, total).hessian for part in self.parts), x, hessian.memory_limit
        )
        return Expansion(self._join(pieces), gradient, whole)

    def fall_back(self, nonfinite: bool) -> bool:
        return False
