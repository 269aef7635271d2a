"""Which residual each row of each layer feeds, found by experiment.

Seed a backward pass with u, then with u times a power of two that encodes a digit of each residual's index. Scaling by
a power of two is exact in floating point, so a row that feeds one residual has its whole gradient scaled by exactly
that power, and a row that feeds two does not. Residuals are given colours so that no row feeds two of one colour; the
Jacobian then takes one backward pass per colour.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, Node

from torchlm.jacobians import check
from torchlm.jacobians.layout import Layout, real

_BASE = 32
_STRIDES = 16  # The most outputs a sample that are looked for in residuals which come flattened.
_MOST_FOUND_COLOURS = 48
MANY_SITES = 40


class Site(NamedTuple):
    """A layer's output, seen as rows."""

    node: Node
    height: int
    by_columns: bool


class Passes:
    """Backward passes from the residuals to the sites."""

    def __init__(self, residuals: Tensor, sites: Sequence[Site]) -> None:
        self.residuals, self.sites = residuals, sites
        self.edges = [GradientEdge(site.node, 0) for site in sites]

    def __call__(self, seed: Tensor) -> list[Tensor | None]:
        gradients = torch.autograd.grad(self.residuals, self.edges, seed, retain_graph=True, allow_unused=True)
        pairs = zip(gradients, self.sites, strict=True)
        return [g.flatten(0, -2).T if g is not None and site.by_columns else g for g, site in pairs]

    def rows(self, seed: Tensor) -> list[Tensor]:
        return [
            seed.new_zeros(site.height, 1) if g is None else real(g).reshape(site.height, -1).to(seed.dtype)
            for g, site in zip(self(seed), self.sites, strict=True)
        ]


class Colouring(NamedTuple):
    colours: list[Tensor]
    """The indices of the residuals in each pass."""
    owners: list[Tensor]
    """For each site, (pass, row) → the residual that it feeds, or -1."""


def _owners(passes: Passes, members: Tensor) -> list[Tensor] | None:
    """For each site, the member that each row feeds, or -1. None if a row feeds two."""
    like = passes.residuals.detach()
    info = torch.finfo(like.dtype)
    base = check.probe(len(like), like.dtype, like.device)[members]

    def rows_for(values: Tensor) -> list[Tensor]:
        return passes.rows(torch.zeros_like(like).index_copy_(0, members, values))

    plain = rows_for(base)
    places = [rows.abs().argmax(1, keepdim=True) for rows in plain]
    peaks = [rows.gather(1, place) for rows, place in zip(plain, places, strict=True)]
    faint = info.tiny * 2.0**_BASE  # Here scaling is no longer exact, and the row no longer matters.
    numbers = [torch.zeros_like(place[:, 0]) for place in places]
    positions, unit = torch.arange(len(members), device=like.device), 1
    while unit < len(members):
        powers = (positions // unit % _BASE - _BASE // 2).to(like.dtype).exp2()
        for site, scaled in enumerate(rows_for(base * powers)):
            ratio = (scaled.gather(1, places[site]) / peaks[site]).abs().log2().round()
            power = ratio.nan_to_num(0, 0, 0).clamp(-_BASE // 2, _BASE // 2 - 1)
            error = torch.addcmul(plain[site], scaled, -(-power).exp2()).abs_().amax(1, keepdim=True)
            if (error > 64 * info.eps * peaks[site].abs() + faint * 2.0**_BASE).any():
                return None
            numbers[site] += (power[:, 0].long() + _BASE // 2) * unit
        unit *= _BASE
    return [
        _regular(torch.where(peak[:, 0].abs() > faint, number.clamp(max=len(members) - 1), -1), members)
        for number, peak in zip(numbers, peaks, strict=True)
    ]


def _regular(positions: Tensor, members: Tensor) -> Tensor:
    """Owners from their positions among the members.

    A row whose gradient happens to be zero (a dead unit, an inactive hinge) shows no owner. If the others follow the
    usual pattern it is given the owner that the pattern implies, so that the plan outlasts this step.
    """
    seen = (positions >= 0).nonzero()[:, 0]
    if 0 < len(seen) < len(positions):
        pattern = torch.arange(len(positions), device=positions.device) // max(1, len(positions) // len(members))
        pattern += positions[seen[0]] - pattern[seen[0]]
        if pattern[0] >= 0 and pattern[-1] < len(members) and (pattern[seen] == positions[seen]).all():
            positions = pattern
    return torch.where(positions >= 0, members[positions], -1)


def _colourings(layout: Layout, device: torch.device) -> Iterator[list[Tensor]]:
    """The usual cases, cheapest first: one output a sample; several; and terms that share their samples."""
    count = layout.parts[-1].rows.stop
    indices = torch.arange(count, device=device)
    yield [indices]
    parts = [(indices[part.rows], math.prod(part.shape[1:])) for part in layout.parts if 0 not in part.shape]
    if (widest := max(width for _, width in parts)) > 1 and 2 * widest <= count:
        yield [torch.cat([rows[k::width] for rows, width in parts if k < width]) for k in range(widest)]
    if len(parts) > 1 and 2 * sum(width for _, width in parts) <= count:
        yield [rows[k::width] for rows, width in parts for k in range(width)]
    if len(parts) == 1 and len(shape := layout.parts[0].shape) > 1:
        table = indices[layout.parts[0].rows].view(shape)
        for axis in (
            axis for axis in range(1, len(shape)) if shape[axis] > 1
        ):  # The samples, as in (time, sample, state).
            yield list(table.movedim(axis, -1).reshape(-1, shape[axis]))
        height, width = (table := table.flatten(1)).shape  # Samples on both axes, as in a DeepONet: take diagonals.
        if min(height, width) > 2:
            diagonal = (indices[:height, None] + indices[:width]) % max(height, width)
            yield list(table.flatten()[diagonal.flatten().argsort(stable=True)].split(min(height, width)))


def _search(passes: Passes) -> list[Tensor] | None:
    """Colour residuals whose shape gives no hint (flattened, or concatenated): runs, each split by a stride."""
    count, colours, start = len(passes.residuals), [], 0
    indices = torch.arange(count, device=passes.residuals.device)

    def reach(stride: int) -> int:
        """The longest run from `start` in which every stride-th residual can share a colour."""
        members = indices[start::stride]
        good, bad = 1, len(members) + 1
        while bad - good > 1:
            length = min(4 * good, (good + bad) // 2)
            good, bad = (length, bad) if _owners(passes, members[:length]) else (good, length)
        return good

    while start < count:
        stride, length = 1, 0
        for candidate in range(1, _STRIDES + 1):
            if (found := reach(candidate)) > length:
                stride, length = candidate, found
            if length > 2 * _STRIDES or start + stride * length >= count:
                break
        stop = min(count, start + stride * length)
        colours += [indices[first:stop:stride] for first in range(start, min(start + stride, stop))]
        if len(colours) > min(_MOST_FOUND_COLOURS, count // 2) or (length < 4 and count - start > _MOST_FOUND_COLOURS):
            return None
        start = stop
    return colours


def _plan(passes: Passes, colours: list[Tensor]) -> Colouring | None:
    owners = []
    for members in colours:
        if (found := _owners(passes, members)) is None:
            return None
        owners.append(found)
    return Colouring(colours, [torch.stack(each) for each in zip(*owners, strict=True)])


def make_plan(passes: Passes, layout: Layout, most_colours: int, hint: list[Tensor] | None = None) -> Colouring | None:
    """None if the rows mix, or if a deep graph needs more than `most_colours`. `hint` is one that worked before."""
    if hint is not None and (plan := _plan(passes, hint)):
        return plan
    is_deep = len(passes.sites) > MANY_SITES
    for colours in _colourings(layout, passes.residuals.device):
        if (not is_deep or len(colours) <= most_colours) and (plan := _plan(passes, colours)):
            return plan
    found = None if is_deep and most_colours < _MOST_FOUND_COLOURS else _search(passes)
    return None if found is None else _plan(passes, found)
