"""The Jacobian as an operator. Solvers ask it for products and never learn how it is stored."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from torchlm.basics.memory import chunk_length

_PANEL = 128


def add_lower_gram(total: Tensor, block: Tensor) -> None:
    """total += blockᵀ block on and below the diagonal, in panels. torch has no `syrk`; this saves almost as much."""
    width = block.shape[1]
    panel = max(_PANEL if len(block) >= 1000 else 2 * _PANEL, -(-width // 12))  # Small products run far below peak.
    for start in range(0, width, panel):
        stop = start + panel
        total[start:stop, :stop].addmm_(block[:, start:stop].T, block[:, :stop])


def mirror(lower: Tensor) -> Tensor:
    """Fill in the upper triangle of a symmetric matrix in place, tile by tile to stay in the cache."""
    for start in range(0, len(lower), _PANEL):
        stop = start + _PANEL
        tile = lower[start:stop, start:stop]
        tile.copy_(tile.tril() + tile.tril(-1).T)
        if start:
            lower[:start, start:stop] = lower[start:stop, :start].T
    return lower


def gram(block: Tensor) -> Tensor:
    """blockᵀ block."""
    width = block.shape[1]
    if width <= 2 * _PANEL:
        return block.T @ block
    total = block.new_zeros(width, width)
    add_lower_gram(total, block)
    return mirror(total)


def safe_norm(values: Tensor, dim: int) -> Tensor:
    """Euclidean norms, also of entries whose squares would overflow or underflow."""
    if not values.shape[dim]:
        return values.sum(dim)
    largest = values.abs().amax(dim, keepdim=True)
    return torch.linalg.vector_norm(values / largest.masked_fill(largest == 0, 1), dim=dim) * largest.squeeze(dim)


def positive(scale: Tensor) -> Tensor:
    """A parameter without influence has no gradient, so any positive scale leaves it where it is."""
    return scale.masked_fill(scale == 0, 1)


def triangle(block: Tensor) -> Tensor:
    """R of the QR decomposition."""
    return torch.linalg.qr(block, mode="r").R


class Jacobian(ABC):
    """An m × n Jacobian. A kind gives the two products and its rows, and overrides whatever else it can do faster."""

    name: str
    """The route that computed it."""
    check_error: Tensor | None = None
    """The error found by a check, over its tolerance. It is read with the first trial, to spare a synchronisation."""
    is_sound = False
    """Whether it has been seen to be finite, and to pass that check."""
    factored = False
    """Whether it is held as factors, so that J·v is cheap and QR is much dearer than JᵀJ."""
    has_kernel = True
    """Whether all its rows are at hand together, as JJᵀ needs."""

    def __init__(self, name: str, shape: tuple[int, int], like: Tensor, memory_limit: int) -> None:
        self.name, self.shape, self.like, self.memory_limit = name, shape, like, memory_limit

    @abstractmethod
    def times(self, v: Tensor) -> Tensor:
        """J v."""

    @abstractmethod
    def transposed_times(self, u: Tensor) -> Tensor:
        """Jᵀ u."""

    @abstractmethod
    def row_blocks(self) -> Iterator[Tensor]:
        """Consecutive dense blocks of rows, each of which fits in memory."""

    @abstractmethod
    def weighted(self, weights: Tensor) -> "Jacobian":
        """diag(weights) J."""

    def solvers(self) -> tuple[str, ...]:
        """Those that suit it, best first. The last must need no memory to speak of."""
        return "kernel" if self.has_kernel and self.shape[0] < self.shape[1] else "cholesky", "cg"

    def work_per_row(self) -> float:
        """The multiply-adds that a row costs in J·v."""
        return self.shape[1]

    def kernel(self, weights: Tensor, uniform: bool) -> Tensor:
        """The lower triangle of J diag(weights) Jᵀ. `uniform`: the weights are equal within each parameter tensor."""
        return torch.stack([self.times(weights * row) for block in self.row_blocks() for row in block])

    def diagonal(self) -> Tensor:
        """diag(JᵀJ)."""
        total = self.like.new_zeros(self.shape[1])
        for block in self.row_blocks():
            total += block.square().sum(0)
        return total

    def gram(self) -> Tensor:
        """JᵀJ."""
        total = self.like.new_zeros(self.shape[1], self.shape[1])
        for block in self.row_blocks():
            add_lower_gram(total, block)
        return mirror(total)

    def rough_gram(self) -> Tensor:
        """JᵀJ in float32."""
        return self.gram().float()

    def normal_equations(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """JᵀJ and Jᵀr."""
        return self.gram(), self.transposed_times(residuals)

    def triangle(self, residuals: Tensor) -> Tensor:
        """R of the QR decomposition of [J r], a block of rows at a time."""
        upper, start = self.like.new_zeros(0, self.shape[1] + 1), 0
        for block in self.row_blocks():
            rows = torch.cat([block, residuals[start : start + len(block), None]], 1)
            upper = triangle(torch.cat([upper, rows]) if start else rows)
            start += len(block)
        return upper

    def dense(self) -> Tensor:
        return torch.cat(list(self.row_blocks()))

    def sparse(self) -> Tensor | None:
        """J as a sparse COO tensor, if that is how it is held."""
        return None

    def chunk(self, length: int) -> int:
        """How many vectors of a length to hold at once."""
        return chunk_length(length * self.like.element_size(), self.memory_limit)


class Dense(Jacobian):
    """J held as a matrix, in either memory order."""

    def __init__(self, name: str, matrix: Tensor, memory_limit: int) -> None:
        super().__init__(name, (matrix.shape[0], matrix.shape[1]), matrix, memory_limit)
        self.matrix = matrix

    def times(self, v: Tensor) -> Tensor:
        return torch.mv(self.matrix, v)

    def transposed_times(self, u: Tensor) -> Tensor:
        return torch.mv(self.matrix.T, u)

    def row_blocks(self) -> Iterator[Tensor]:
        yield from self.matrix.split(self.chunk(self.shape[1]))

    def weighted(self, weights: Tensor) -> "Dense":
        return Dense(self.name, self.matrix * weights[:, None], self.memory_limit)

    def kernel(self, weights: Tensor, uniform: bool) -> Tensor:
        total, width = self.like.new_zeros(self.shape[0], self.shape[0]), self.chunk(self.shape[0])
        for columns, part in zip(self.matrix.split(width, 1), weights.split(width), strict=True):
            add_lower_gram(total, (columns * part.sqrt()).T)
        return total

    def gram(self) -> Tensor:
        return gram(self.matrix)

    def rough_gram(self) -> Tensor:
        return gram(self.matrix.float())

    def dense(self) -> Tensor:
        return self.matrix
