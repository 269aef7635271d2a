"""A symmetric matrix that is a sum of small dense blocks: where its entries go, and how it is best factored."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.linear.sparse.factors import Factorization, Full, choose_factorization
from torchlm.linear.sparse.pattern import distinct

_BYTES_PER_ENTRY = 48  # at the peak of the analysis
_DENSE_WORK = 300  # Operations of a dense factorization that take as long as one entry of a sparse one's input.
_FREE_WORK = 2e7


class Tiles(NamedTuple):
    """Dense blocks, each of which stands for its transpose too."""

    rows: np.ndarray
    """(U, f), padded with the size of the matrix."""
    columns: np.ndarray
    symmetric: int
    """The first so many lie on the diagonal, and are their own transposes."""

    @property
    def entries(self) -> int:
        return self.rows.size * self.rows.shape[1]


class Lower:
    """The lower triangle, as a vector of `length` entries and one spare for padding."""

    def __init__(self, tiles: Sequence[Tiles], blocks: np.ndarray, device: torch.device, memory_limit: int) -> None:
        """`blocks` has the parameter block of each column."""
        self.size = size = len(blocks)
        self.tiles = tiles
        keys = [self._keys(each) for each in tiles]
        diagonal = np.arange(size) * (size + 1)
        is_quick = size**3 / 3 <= _DENSE_WORK * sum(map(len, keys)) + _FREE_WORK
        self.factorization: Factorization = Full(size)
        if (is_quick or device.type != "cpu") and self.factorization.need <= memory_limit:
            self.length, self.keys, places = size * size, None, [*keys, diagonal]
        else:
            every = np.concatenate([*keys, diagonal, [size * size]])
            kept, numbers = distinct(every)
            self.length, self.keys = len(kept) - 1, torch.as_tensor(every[kept[:-1]], device=device)
            places = np.split(numbers[:-1], np.cumsum([len(each) for each in keys]))
            self.factorization = choose_factorization(every[kept[:-1]], blocks, memory_limit)
        *self.places, self.diagonal = (torch.as_tensor(each, device=device) for each in places)
        self.need = self.factorization.need + 16 * (self.length + sum(map(len, keys)))

    @staticmethod
    def least_need(tiles: Sequence[Tiles]) -> int:
        return _BYTES_PER_ENTRY * sum(each.entries for each in tiles)

    def _keys(self, tiles: Tiles) -> np.ndarray:
        """row × size + column, in the lower triangle."""
        rows, columns = tiles.rows[:, :, None], tiles.columns[:, None]
        keys = np.maximum(rows, columns)
        keys *= self.size
        keys += np.minimum(rows, columns)
        return np.minimum(keys, self.size**2, out=keys).ravel()

    def add(self, entries: Tensor, index: int, values: Tensor) -> None:
        """Add the blocks of one of the `tiles`, which are overwritten. The diagonal gets only half: see `finish`."""
        values[: self.tiles[index].symmetric] *= 0.5
        entries.scatter_add_(0, self.places[index], values.view(-1))

    def finish(self, entries: Tensor, shift: Tensor, live: Tensor | None) -> Tensor:
        """The entries of the matrix plus diag(shift). Rows and columns that are not `live` have only their shift."""
        entries = entries[:-1] if live is None else self.mask(entries[:-1], live)
        return entries.index_put_((self.diagonal,), 2 * entries[self.diagonal] + shift)

    def mask(self, entries: Tensor, live: Tensor) -> Tensor:
        if self.keys is None:
            return torch.where((live[:, None] & live).view(-1), entries, 0)
        return torch.where(live[self.keys // self.size] & live[self.keys % self.size], entries, 0)

    def blocks_of(self, entries: Tensor, index: int) -> Tensor:
        """The blocks of one of the `tiles`, read from the entries of any symmetric matrix."""
        count, width = self.tiles[index].rows.shape
        return torch.cat([entries, entries.new_zeros(1)]).take(self.places[index]).view(count, width, width)
