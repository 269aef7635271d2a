"""Runs any number of fits through a pool of fixed width.

Fits need different numbers of passes. From time to time the finished ones leave and new ones take their places, so the
slow fits of all chunks share their passes, and the working memory is that of one pool.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.solver.batch import Arrays, BatchState


class Occupants(NamedTuple):
    """Some of the fits."""

    position: Tensor
    """Where each stands in the whole batch; −1 for padding."""
    state: BatchState
    data: Arrays
    """Only what differs from fit to fit."""


class Finished(NamedTuple):
    """The fits that leave the pool."""

    members: Occupants
    places: Tensor

    @property
    def position(self) -> Tensor:
        return take(self.members.position, self.places)

    def state(self, name: str) -> Tensor:
        return take(getattr(self.members.state, name), self.places)


class Pool(NamedTuple):
    advance: Callable[[BatchState, Arrays], BatchState]
    width: int
    """The most fits in a pass."""
    multiple: int = 1
    """A pass is padded to a multiple of this. Whole vectors make a fit's rounding independent of its place."""
    patience: float = 0.6
    """What repacking costs, in passes. It is due once the finished fits have idled as long."""
    watch: Callable[[Tensor, BatchState], None] | None = None
    """Sees the positions and the state after each pass."""
    begin: Callable[[Tensor], BatchState] = BatchState.at

    def run(self, load: Callable[[int, int], tuple[Tensor, Arrays]], total: int) -> Iterator[Finished]:
        """Yield the fits as they finish. `load(first, last)` gives the starts and the data of that range."""
        loaded, parts = 0, list[Occupants]()
        while loaded < total or parts:
            room = min(self.width - sum(len(part.position) for part in parts), total - loaded)
            if room:
                x, data = load(loaded, loaded + room)
                parts.append(Occupants(torch.arange(loaded, loaded + room, device=x.device), self.begin(x), data))
                loaded += room
            members = self._advance(self._join(parts), last=loaded == total)
            running = members.state.running
            yield Finished(members, ((running == 0) & (members.position >= 0)).nonzero()[:, 0])
            rest = running.nonzero()[:, 0]
            parts = [_select(members, rest)] if len(rest) else []

    def _advance(self, members: Occupants, last: bool) -> Occupants:
        """Make passes until repacking is due."""
        position, state, data = members
        idle, width = 0, len(position)
        while True:
            state = self.advance(state, data)
            if self.watch is not None:
                self.watch(position, state)
            left = int(state.running.sum())
            idle += (width - left) // self.multiple * self.multiple if last else width - left
            if not left or idle > self.patience * width:
                return Occupants(position, state, data)

    def _join(self, parts: list[Occupants]) -> Occupants:
        """Side by side, padded with stopped copies of the first fit."""
        if missing := -sum(len(part.position) for part in parts) % self.multiple:
            position, state, data = _select(parts[0], parts[0].position.new_zeros(missing))
            stopped = state._replace(running=torch.zeros_like(state.running))
            parts = [*parts, Occupants(torch.full_like(position, -1), stopped, data)]
        positions, states, datas = zip(*parts, strict=True)
        return Occupants(
            torch.cat(positions),
            type(states[0])(*map(_side_by_side, zip(*states, strict=True))),
            {name: _side_by_side(tuple(data[name] for data in datas)) for name in datas[0]},
        )


def take(tensor: Tensor, index: Tensor) -> Tensor:
    """Some of the fits. On the last axis `gather` is several times faster than indexing."""
    return tensor.gather(-1, index.expand(*tensor.shape[:-1], -1))


def _select(members: Occupants, index: Tensor) -> Occupants:
    return Occupants(
        take(members.position, index),
        type(members.state)(*(take(field, index) for field in members.state)),
        {name: take(tensor, index) for name, tensor in members.data.items()},
    )


def _side_by_side(tensors: tuple[Tensor, ...]) -> Tensor:
    return torch.cat(tensors, -1).contiguous()
