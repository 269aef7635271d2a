"""A symmetric matrix that is a sum of small dense blocks: where its entries go, and how it is best factored."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.linear.sparse.blocks import padded
from torchlm.linear.sparse.factors import Factorization, Factors, Full, choose_factorization

_BYTES_PER_ENTRY = 24  # at the peak of the analysis
_DENSE_WORK = 300  # Operations of a dense factorization that take as long as one entry of a sparse one's input.
_FREE_WORK = 2e7


class Tiles(NamedTuple):
    """Dense blocks, each of which stands for its transpose too."""

    rows: np.ndarray
    """(U, f), padded with the size of the matrix."""
    columns: np.ndarray

    @property
    def entries(self) -> int:
        return self.rows.size * self.rows.shape[1]


class Lower:
    """The lower triangle, as a vector in the layout of its factorization, with one spare entry for padding.

    A symmetric tile must be added at half its value, since it meets itself there.
    So the diagonal has only half its value until `finish`.
    """

    def __init__(self, tiles: Sequence[Tiles], blocks: np.ndarray, device: torch.device, memory_limit: int) -> None:
        """`blocks` has the parameter block of each column."""
        self.size, self.tiles, self.device = len(blocks), tiles, device
        count = sum(each.entries for each in tiles)
        self.factorization: Factorization = Full(self.size)
        is_quick = self.factorization.work <= _DENSE_WORK * count + _FREE_WORK
        if not (is_quick or device.type != "cpu") or self.factorization.need > memory_limit:
            self.factorization = choose_factorization([each[:2] for each in tiles], blocks, memory_limit)
        self.length, self.need = self.factorization.length, self.factorization.need + 16 * count
        self.places = [self.places_of(each.rows, each.columns).view(-1) for each in tiles]
        self.diagonal = self.places_of(*[np.arange(self.size)[:, None]] * 2).view(-1)

    @staticmethod
    def least_need(tiles: Sequence[Tiles]) -> int:
        return _BYTES_PER_ENTRY * sum(each.entries for each in tiles)

    def places_of(self, rows: np.ndarray, columns: np.ndarray) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(self.factorization.places(rows, columns)), device=self.device)

    def add(self, entries: Tensor, index: int, values: Tensor, factor: float) -> None:
        """Add a multiple of the first blocks of one of the `tiles`."""
        entries.index_add_(0, self.places[index][: values.numel()], values.view(-1), alpha=factor)

    def finish(self, entries: Tensor, shift: Tensor, live: Tensor | None) -> Tensor:
        """The entries of the matrix plus diag(shift). Rows and columns that are not `live` have only their shift."""
        for tiles, places in zip(self.tiles, self.places, strict=True) if live is not None else ():
            entries.index_fill_(0, places[~self._where(tiles, live).view(-1)], 0)
        return entries[:-1].index_put_((self.diagonal,), 2 * entries[self.diagonal] + shift)

    def _where(self, tiles: Tiles, live: Tensor | None) -> Tensor:
        """Which entries of the tiles are in live rows and columns."""
        live = padded(torch.ones(self.size, dtype=torch.bool, device=self.device) if live is None else live, False)
        rows, columns = (live[torch.as_tensor(each, device=self.device)] for each in tiles[:2])
        return rows[:, :, None] & columns[:, None]

    def inverse(self, factors: Factors, live: Tensor | None) -> tuple[Tensor, Tensor]:
        """The diagonal of the inverse, and its blocks at the last of the `tiles`. It is zero where it is not live."""
        tiles, own = self.tiles[-1], np.arange(self.size)
        wanted = self._where(tiles, live)
        which, row, column = np.nonzero(wanted.cpu().numpy())
        found = factors.inverse(np.append(own, tiles.rows[which, row]), np.append(own, tiles.columns[which, column]))
        diagonal = found[: self.size] if live is None else torch.where(live, found[: self.size], 0)
        return diagonal, found.new_zeros(wanted.shape).masked_scatter_(wanted, found[self.size :])
