"""A problem given as several closures, for data too large for one forward pass.

Only the residuals are kept. Each product with J linearizes the closures again, one at a time; the normal equations
take one such pass, however many trials follow.
"""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchlm.jacobians.source import Source
from torchlm.linear.operator import Jacobian
from torchlm.solver.objective import Expansion


def _total(terms: Iterator[Tensor]) -> Tensor:
    total = next(terms).clone()
    for term in terms:
        total += term
    return total


class StreamedJacobian(Jacobian):
    has_kernel = False

    def __init__(self, source: "Streamed", x: Tensor, weights: Tensor | None = None) -> None:
        super().__init__("", (sum(source.sizes), len(x)), x, source.parts[0].memory_limit)
        self.source, self.x, self.weights = source, x, weights

    def part(self, index: int) -> Jacobian:
        jacobian = self.source.parts[index].linearize(self.x)[1]
        self.name = self.name or jacobian.name
        return jacobian if self.weights is None else jacobian.weighted(self.weights.split(self.source.sizes)[index])

    @property
    def indices(self) -> range:
        return range(len(self.source.parts))

    def times(self, v: Tensor) -> Tensor:
        return torch.cat([self.part(index).times(v) for index in self.indices])

    def transposed_times(self, u: Tensor) -> Tensor:
        return _total(self.part(i).transposed_times(piece) for i, piece in enumerate(u.split(self.source.sizes)))

    def row_blocks(self) -> Iterator[Tensor]:
        for index in self.indices:
            yield from self.part(index).row_blocks()

    def weighted(self, weights: Tensor) -> Jacobian:
        return StreamedJacobian(self.source, self.x, weights)

    def diagonal(self) -> Tensor:
        return _total(self.part(index).diagonal() for index in self.indices)

    def normal_equations(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        pieces = residuals.split(self.source.sizes)
        gram, gradient = self.part(0).normal_equations(pieces[0])
        for index in self.indices[1:]:
            more_gram, more_gradient = self.part(index).normal_equations(pieces[index])
            gram += more_gram
            gradient += more_gradient
        return gram, gradient


class _SummedHessian(Jacobian):
    def __init__(self, name: str, parts: Callable[[], Iterator[Jacobian]], x: Tensor, memory_limit: int) -> None:
        super().__init__(name, (len(x), len(x)), x, memory_limit)
        self.parts = parts

    def times(self, v: Tensor) -> Tensor:
        return _total(part.transposed_times(v) for part in self.parts())

    def transposed_times(self, u: Tensor) -> Tensor:
        return self.times(u)

    def row_blocks(self) -> Iterator[Tensor]:
        yield _total(part.dense() for part in self.parts())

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
        return self.residuals(x), StreamedJacobian(self, x)

    def expand(self, x: Tensor, total: Callable[[Tensor], Tensor]) -> Expansion:
        pieces, gradient = [], torch.zeros_like(x)
        for part in self.parts:
            residuals, more, hessian = part.expand(x, total)
            pieces.append(residuals)
            gradient += more
        summed = _SummedHessian(
            hessian.name, lambda: (part.expand(x, total).hessian for part in self.parts), x, hessian.memory_limit
        )
        return Expansion(self._join(pieces), gradient, summed)

    def fall_back(self, nonfinite: bool) -> bool:
        return False
