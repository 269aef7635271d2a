"""Which parameter blocks the Schur complement eliminates, and the index lists that form it.

No group of rows touches two eliminated blocks, so their part of JᵀJ is block diagonal. In the words of bundle
adjustment: the eliminated blocks are points, the other columns of a group are its camera, and a link joins a point to a
camera that sees it. Cameras may overlap, as they do when they share parameters. Each pair of a point's links adds one
dense block to the reduced matrix.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.linear.sparse.blocks import padded
from torchlm.linear.sparse.pattern import Pattern, distinct, distinct_rows, labels, ranks_within
from torchlm.linear.sparse.symmetric import Lower, Tiles

_LARGEST_BLOCK = 64
_LARGEST_REDUNDANT = 20
_ROUNDS = 20


def block_table(blocks: np.ndarray, size: int) -> np.ndarray:
    """The columns of each block, padded to a size; those of no block (−1) are left out."""
    columns = np.flatnonzero(blocks >= 0)
    table = np.full((blocks.max(initial=-1) + 1, size), len(blocks))
    table[blocks[columns], ranks_within(blocks[columns])] = columns
    return table


def _small_blocks(blocks: np.ndarray) -> np.ndarray:
    """The `block_table` of those that may have a redundant direction."""
    sizes = np.append(np.bincount(blocks[blocks >= 0]), 0)
    is_small = (sizes > 1) & (sizes <= _LARGEST_REDUNDANT)
    return block_table(np.where(is_small, np.cumsum(is_small) - 1, -1)[blocks], sizes[is_small].max(initial=1))


def _independent(groups: np.ndarray, members: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Luby's algorithm: in each round a block joins if it ranks first in all its groups, and its rivals drop out."""
    chosen, count = np.zeros(len(rank), bool), groups.max(initial=-1) + 1
    for _ in range(_ROUNDS):
        if not len(members):
            break
        first, taken = np.full(count, len(rank)), np.zeros(count, bool)
        beaten, settled = np.zeros((2, len(rank)), bool)
        np.minimum.at(first, groups, rank[members])
        beaten[members[first[groups] < rank[members]]] = True
        wins = ~beaten[members]
        chosen[members[wins]] = taken[groups[wins]] = True
        settled[members[taken[groups]]] = True
        groups, members = groups[~settled[members]], members[~settled[members]]
    return chosen


def independent_blocks(pattern: Pattern) -> np.ndarray:
    """The columns of a large set of blocks of which no two share a group, with a row for each.

    Blocks of the size that holds the most columns rank first, and among them those with the fewest groups. That mixes
    the two sides of a bipartite graph if they are alike, so their position in the groups is tried too.
    """
    blocks, sizes = pattern.blocks, np.bincount(pattern.blocks[pattern.blocks >= 0])
    size = max(1, int(np.argmax(np.bincount(sizes, sizes, 1)[: _LARGEST_BLOCK + 1])))
    leaders, leader_of = np.zeros(len(sizes), np.int64), np.full(len(blocks) + 1, -1)
    leaders[blocks[blocks >= 0]] = np.flatnonzero(blocks >= 0)
    leader_of[leaders[sizes <= size]] = np.flatnonzero(sizes <= size)
    found, count, positions = [np.zeros((2, 0), np.int64)], 0, np.zeros(len(sizes), np.int64)
    for table in pattern.tables:
        group, position = np.nonzero((leader_of >= 0)[table])
        found.append(np.stack([group + count, leader_of[table[group, position]]]))
        np.maximum.at(positions, found[-1][1], position)
        count += len(table)
    groups, members = np.concatenate(found, 1)
    keys, chosen = [labels(len(sizes)), np.bincount(members, minlength=len(sizes))], np.zeros(len(sizes), bool)
    for extra in ([], [positions]):
        if 2 * (sizes @ chosen) < sizes.sum():
            other = _independent(groups, members, np.argsort(np.lexsort([*keys, *extra, sizes != size])))
            chosen = other if sizes @ other > sizes @ chosen else chosen
    numbers = np.append(np.where(chosen, np.cumsum(chosen) - 1, -1), -1)[blocks]
    numbers[blocks < 0] = chosen.sum() + np.arange((blocks < 0).sum()) // size  # Untouched columns go too.
    return block_table(numbers, size)


def _most_independent(pattern: Pattern) -> int:
    """A bound on the touched columns of `independent_blocks`, since each block takes its groups for itself."""
    touched = np.flatnonzero(pattern.blocks >= 0)
    degrees = sum(np.bincount(table.ravel(), minlength=pattern.shape[1] + 1)[touched] for table in pattern.tables)
    blocks = pattern.blocks[touched]
    taken = np.cumsum(np.sort(degrees / np.bincount(blocks)[blocks]))
    return int(np.searchsorted(taken, sum(map(len, pattern.tables)) + 0.5))


def is_mostly_independent(pattern: Pattern) -> bool:
    """Whether eliminating blocks first pays. Of a chain or a mesh half remains, and a sparse factorization does better.

    Of a bipartite graph half may remain too, but if its blocks have many groups each, the factor would fill in.
    """
    pattern = pattern if pattern.narrow is None else pattern.narrow[1]
    count, used = pattern.shape[1], max(1, (pattern.blocks >= 0).sum())
    if _most_independent(pattern) < 0.45 * used:
        return False
    points = pattern.analysis(independent_blocks)
    share = (count - (points < count).sum()) / used
    return bool(share <= 0.45 or (share <= 0.55 and sum(map(len, pattern.tables)) >= 10 * len(points)))


class Positions:
    """Some of the w positions of each group. Where a group has too few, any will do: its column is padding."""

    def __init__(self, table: np.ndarray, device: torch.device) -> None:
        self.index: slice | Tensor
        if table.size and (table == table[0, 0] + np.arange(table.shape[1])).all():
            self.index = slice(table[0, 0], table[0, 0] + table.shape[1])
        else:
            self.index = torch.tensor(table, device=device)[:, None]

    def of(self, values: Tensor) -> Tensor:
        if isinstance(self.index, slice):
            return values[:, :, self.index]
        return values.gather(2, self.index.expand(-1, values.shape[1], -1))


class Piece(NamedTuple):
    """Groups of one term that all touch a point, or all touch none."""

    term: int
    groups: Tensor | slice
    camera_part: Positions | None
    """None for groups that have no other columns than a point's."""
    cameras: Tensor
    point_part: Positions | None = None
    points: Tensor | None = None
    links: Tensor | None = None


def _kept(table: np.ndarray, size: int, width: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the columns below `size`, first in each row, and those columns."""
    is_kept = table < size
    width = int(is_kept.sum(1).max()) if width is None else width
    if (is_kept == is_kept[0]).all():
        order = np.broadcast_to(np.argsort(~is_kept[0], kind="stable")[:width], (len(table), min(width, len(table.T))))
    else:
        order = np.argsort(~is_kept, 1, kind="stable")[:, :width]
    columns, missing = np.take_along_axis(table, order, 1), ((0, 0), (0, width - order.shape[1]))
    if not missing[1][1]:
        return order, columns
    return np.pad(order, missing), np.pad(columns, missing, constant_values=size)


class Elimination:
    """The plan for one pattern. With nothing eliminated, the reduced matrix is JᵀJ."""

    def __init__(self, pattern: Pattern, eliminate: bool, device: torch.device) -> None:
        self.device = device
        self.columns = count = pattern.shape[1]
        points = pattern.analysis(independent_blocks) if eliminate else np.zeros((0, 1), np.int64)
        point_of = np.full(count + 1, -1)
        point_of[points], point_of[count] = np.arange(len(points))[:, None], -1
        remaining = np.flatnonzero(point_of[:-1] < 0)
        self.size = len(remaining)
        self.blocks = pattern.blocks[remaining]
        reduced = np.full(count + 1, self.size)
        reduced[remaining] = np.arange(self.size)
        self.points, self.remaining = self._tensor(points), self._tensor(remaining)
        self.pieces: list[Piece] = []
        self.tiles: list[Tiles] = []
        """The blocks of the reduced matrix: those of each piece without a point, then of the cameras."""
        seen = []
        for term, table in enumerate(pattern.tables):
            owners = point_of[table].max(1, initial=-1)
            for has_point in (False, True):
                if not len(groups := np.flatnonzero((owners >= 0) == has_point)):
                    continue
                chosen = slice(None) if len(groups) == len(table) else groups
                if has_point:
                    seen.append((term, chosen, owners[chosen], table[chosen]))
                    continue
                positions, columns = _kept(reduced[table[chosen]], self.size)
                cameras, numbers = distinct_rows(columns)
                self.tiles.append(Tiles(cameras, cameras))
                self.pieces.append(
                    Piece(term, self._index(chosen), Positions(positions, device), self._tensor(numbers))
                )
        self._link(seen, points, reduced)
        self.lower: Lower | None = None

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(array), device=self.device)

    def _index(self, groups: slice | np.ndarray) -> slice | Tensor:
        return groups if isinstance(groups, slice) else self._tensor(groups)

    def _link(
        self,
        seen: list[tuple[int, slice | np.ndarray, np.ndarray, np.ndarray]],
        points: np.ndarray,
        reduced: np.ndarray,
    ) -> None:
        widths = [int((reduced < self.size)[table].sum(1).max()) for *_, table in seen]
        width = max(widths, default=0)
        kept = [_kept(reduced[table], self.size, width) for *_, table in seen]
        linked = [i for i, each in enumerate(widths) if each]
        cameras, numbers = distinct_rows(
            np.concatenate([np.zeros((0, width), np.int64), *(kept[i][1] for i in linked)])
        )
        owners = np.concatenate([np.zeros(0, np.int64), *(seen[i][2] for i in linked)])
        first, links = distinct(owners * len(cameras) + numbers)
        self._cameras, self._link_points, self._link_cameras = cameras, owners[first], numbers[first]
        self.cameras, self.link_points, self.link_cameras = map(self._tensor, (cameras, owners[first], numbers[first]))
        slot_of, start = np.full(len(reduced), points.shape[1]), 0
        slot_of[points], slot_of[-1] = np.arange(points.shape[1]), points.shape[1]
        for (term, groups, owner, table), (positions, _), has_camera in zip(seen, kept, widths, strict=True):
            slots = np.zeros((len(table), points.shape[1] + 1), np.int64)
            np.put_along_axis(slots, slot_of[table], np.arange(table.shape[1]), 1)
            part = slice(start, start := start + (len(table) if has_camera else 0))
            camera_part = Positions(positions, self.device) if has_camera else None
            point = Positions(slots[:, :-1], self.device), self._tensor(owner), self._tensor(links[part])
            self.pieces.append(Piece(term, self._index(groups), camera_part, self._tensor(numbers[part]), *point))

    @property
    def pair_count(self) -> int:
        degrees = np.bincount(self._link_points)
        return int(degrees @ (degrees + 1)) // 2

    def complete(self, memory_limit: int) -> bool:
        """List the pairs of links and lay out the reduced matrix. Returns whether they fit in memory."""
        if self.lower is not None:
            return self.lower.need <= memory_limit
        if 56 * self.pair_count > memory_limit:
            return False
        count, links = len(self._cameras), np.arange(len(self._link_points))
        later = np.cumsum(np.bincount(self._link_points))[self._link_points] - links  # With the link itself.
        firsts = np.repeat(links, later)
        seconds = firsts + np.arange(len(firsts)) - np.repeat(np.cumsum(later) - later, later)
        a, b = self._link_cameras[firsts], self._link_cameras[seconds]
        keys = (b - a) * count + a  # The blocks of a camera with itself come first.
        if count * count <= 8 * len(keys):
            is_used = np.zeros(count * count, bool)
            is_used[keys] = True
            used, targets = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[keys]
        else:
            kept, targets = distinct(keys)
            used = keys[kept]
        offset, row = np.divmod(used, max(1, count))
        tiles = [*self.tiles, Tiles(self._cameras[row], self._cameras[row + offset])]
        if Lower.least_need(tiles) > memory_limit:
            return False
        self.targets, self.firsts, self.seconds = map(self._tensor, (targets, firsts, seconds))
        self.tiles, self.lower = tiles, Lower(tiles, self.blocks, self.device, memory_limit)
        small = _small_blocks(self.blocks)
        self.block_places = self.lower.places_of(small, small)
        self.block_columns = padded(self.remaining, self.columns)[self._tensor(small)]
        return self.lower.need <= memory_limit
