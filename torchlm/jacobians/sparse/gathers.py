"""The blocks of J from the gathers of a graph.

Observations do not mix above their sites, so a backward pass from the c-th residual of all of them at once leaves the
c-th row of every block there. A few parameters that all observations share take one forward product each. The
Jacobian of a table is found in the same way, and joined by the chain rule.

Values are indexed as (position, component, observation), so that the chain rule runs along the long axis. Without it
they are stored the other way round, as the solvers want them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torchlm.jacobians.graph import Graph
from torchlm.jacobians.sparse import owners
from torchlm.jacobians.sparse.sites import Cut, Tangents
from torchlm.linear.sparse.pattern import Pattern, RowGroups, distinct, labels, ranks_within

_DEEPEST = 36  # residuals of one observation
_WIDEST = 256  # entries of the sites for one observation
_MOST_SHARED = 128
_MOST_NESTED = 3


class Unsuited(Exception):
    """The graph is not of the kind that this route reads, or not the one that it planned for."""


class _Setting(NamedTuple):
    starts: dict[int, int]
    """The first column of each parameter, by its id."""
    columns: int
    by_products: bool
    """Whether to measure which rows an observation owns, instead of guessing it from their shape."""


def _merge(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of positions (W, G), the distinct ones that are not all constant, by column; and where each went, or one past."""
    kept, numbers = distinct(columns @ labels(columns.shape[1]))
    largest = columns[kept].max(1, initial=-1)
    order = np.argsort(np.where(largest < 0, np.inf, largest), kind="stable")
    width = int((largest >= 0).sum())
    return columns[kept[order[:width]]], np.minimum(np.argsort(order), width)[numbers]


def _run(targets: np.ndarray, width: int) -> slice | None:
    """The targets as a slice, if they are consecutive positions."""
    is_run = (np.diff(targets) == 1).all() and targets[-1] < width
    return slice(targets[0], targets[-1] + 1) if is_run else None


class _Family:
    """The observations of one height; or, each by itself, the rows that only shared sites reach."""

    def __init__(self, rows: np.ndarray, sites: dict[int, np.ndarray], shared: list[int], device: torch.device) -> None:
        """`rows` is (depth, G). `sites` has the sources of each site's entries, as (entries, G)."""
        self.rows, self.shared, self.device = rows, shared, device
        self.columns, targets = _merge(np.concatenate(list(sites.values())))
        self.width, self.row_index = len(self.columns), self._tensor(rows)
        parts = np.split(targets, np.cumsum([len(each) for each in sites.values()])[:-1])
        self.targets = {i: self._tensor(part) for i, part in zip(sites, parts, strict=True)}
        self.runs = {i: _run(part, self.width) for i, part in zip(sites, parts, strict=True)}
        self.chain: tuple[Tensor, Tensor, Tensor] | None = None

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(array), device=self.device)

    def zeros(self, like: Tensor) -> Tensor:
        """For its values. Entries of the sites that are constants go to one more position."""
        if self.chain is None and None not in self.runs.values():
            return like.new_zeros(*self.rows.T.shape, self.width).permute(2, 1, 0)
        return like.new_zeros(self.width + 1, *self.rows.shape)

    def add(self, values: Tensor, site: int, slopes: Tensor) -> None:
        if (run := self.runs[site]) is None:
            values.index_add_(0, self.targets[site], slopes)
        else:
            values[run].add_(slopes)

    def substitute(self, columns: np.ndarray, slots: np.ndarray) -> None:
        """Put for each source its columns, (sources + 1, d), whose slopes will be at `slots` of one vector."""
        used = [(p, j) for p, each in enumerate(self.columns) for j in np.flatnonzero(columns[each].max(0) >= 0)]
        positions, which = np.array(used, np.int64).reshape(-1, 2).T
        places = self.columns[positions], which[:, None]
        self.columns, targets = _merge(columns[places])
        self.chain = self._tensor(positions), self._tensor(slots[places]), self._tensor(targets)

    def follow(self, values: Tensor, slopes: Tensor) -> Tensor:
        """The chain rule, from the sources to the parameters."""
        if self.chain is None:
            return values[: self.width]
        positions, slots, targets = self.chain
        terms = values.index_select(0, positions).mul_(slopes.take(slots)[:, None])
        return values.new_zeros(len(self.columns), *values.shape[1:]).index_add_(0, targets, terms)


class _Level:
    """The plan for the Jacobian of one tensor: the residuals, or a table."""

    def __init__(
        self, root: GradientEdge, like: Tensor, shapes: Sequence[Sequence[int]], setting: _Setting, nesting: int = 0
    ) -> None:
        if nesting > _MOST_NESTED or like.is_complex():
            raise Unsuited
        cut, self.like = Cut(root), like.new_zeros(()).expand(like.shape)
        self.counts = len(cut.sites), len(cut.tables)
        found = cut.pull_back(torch.ones_like(like))
        sites = {i: each for i, each in enumerate(found) if each is not None and each.numel()}
        if any(each.is_complex() for each in sites.values()):
            raise Unsuited
        height = like.shape[0] if nesting and like.ndim else None
        axes = {i: owners.observation_axis(each.shape, height) for i, each in sites.items()}
        if sum(sites[i].numel() for i, axis in axes.items() if axis is None) > 4 * _MOST_SHARED:
            raise Unsuited
        picked, tables = cut.origins(sites, setting.starts, setting.columns)
        origins = {i: each for i, each in zip(sites, picked, strict=True) if each.max() >= 0}
        self.shapes = {i: sites[i].shape for i in origins}
        self.axes = {i: axis for i in origins if (axis := axes[i]) is not None}
        self.shared = {i: torch.zeros_like(sites[i]) for i in origins if axes[i] is None}
        if sum(each.numel() for each in self.shared.values()) > _MOST_SHARED:
            raise Unsuited
        if setting.by_products:
            owned = owners.from_products(Tangents(cut, like, list(self.axes)), sites, self.axes)
        else:
            owned = owners.from_shapes(shapes, [self.shapes[i][axis] for i, axis in self.axes.items()])
        self.families = self._group(owned, origins, self._reach(cut))
        self.seeds = like.new_zeros(max((len(each.rows) for each in self.families), default=0), like.numel() + 1)
        for family in self.families:
            if any(i in self.axes for i in family.targets):
                self.seeds[torch.arange(len(family.rows), device=like.device)[:, None], family.row_index] = 1
        self.seeds = self.seeds[self.seeds[:, :-1].any(1), :-1]
        self.tables = {i: _Level(cut.tables[i], each, [each.shape], setting, nesting + 1) for i, each in tables.items()}
        if self.tables:
            sources = self._sources(setting.columns)
            for family in self.families:
                family.substitute(*sources)

    def _reach(self, cut: Cut) -> dict[int, np.ndarray]:
        """The rows that each shared site reaches, and False for padding. A NaN goes wherever a change could."""
        if not self.shared:
            return {}
        tangents = Tangents(cut, self.like, list(self.shared))
        reached = {i: tangents.push({i: zero + math.nan}).isnan() for i, zero in self.shared.items()}
        return {i: np.append(each.cpu().numpy(), False) for i, each in reached.items()}

    def _group(self, owned: owners.Owners, origins: dict[int, Tensor], reach: dict[int, np.ndarray]) -> list[_Family]:
        (heights, observations), families = owned, []
        for height in np.unique(heights):
            members = np.flatnonzero(heights == height)
            if height:
                components = ranks_within(observations[members])
                if components.max() >= _DEEPEST:
                    raise Unsuited
                rows = np.full((components.max() + 1, height), -1)
                rows[components, observations[members]] = members
            else:
                rows = members[None]
            sites = {
                i: origins[i].movedim(axis, -1).reshape(-1, height).cpu().numpy()
                for i, axis in self.axes.items()
                if self.shapes[i][axis] == height
            }
            if sum(map(len, sites.values())) > _WIDEST:
                raise Unsuited
            shared = [i for i in reach if reach[i][rows].any()]
            for i in shared:
                sites[i] = np.where(reach[i][rows].any(0), origins[i].reshape(-1, 1).cpu().numpy(), -1)
            if sites:
                families.append(_Family(rows, sites, shared, self.like.device))
        return families

    def _sources(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For each parameter, each entry of a table and last a constant: its columns, and the slots of their slopes."""
        levels = self.tables.values()
        width = max([1, *(len(family.columns) for level in levels for family in level.families)])
        columns = np.full((count + sum(level.like.numel() for level in levels) + 1, width), -1)
        slots, start, slot = np.zeros_like(columns), count, 1  # Slot 0 holds the slope 1 of a parameter itself.
        columns[:count, 0] = np.arange(count)
        for level in levels:
            for family in level.families:
                shape = len(family.columns), *family.rows.shape
                component, group = np.nonzero(family.rows >= 0)
                entries = start + family.rows[component, group]
                columns[entries, : shape[0]] = family.columns[:, group].T
                slots[entries, : shape[0]] = slot + np.arange(math.prod(shape)).reshape(shape)[:, component, group].T
                slot += math.prod(shape)
            start += level.like.numel()
        return columns, slots

    def values(self, root: GradientEdge, like: Tensor) -> list[Tensor]:
        """Those of each family, in the dtype of `like`, from a graph with the planned structure."""
        cut = Cut(root)
        if (len(cut.sites), len(cut.tables)) != self.counts:
            raise Unsuited
        blocks = [family.zeros(like) for family in self.families]
        for component, seed in enumerate(self.seeds):
            found = cut.pull_back(seed.view(self.like.shape), list(self.axes))
            for (i, axis), gradient in zip(self.axes.items(), found, strict=True):
                if gradient is None or gradient.shape != self.shapes[i]:
                    raise Unsuited
                for family, values in zip(self.families, blocks, strict=True):
                    if i in family.targets and component < len(family.rows):
                        part = gradient.movedim(axis, -1).reshape(-1, values.shape[2])
                        family.add(values[:, component], i, part.to(like.dtype))
        for i, zero in self.shared.items():
            tangents, units = (
                Tangents(cut, self.like, [i]),
                torch.eye(zero.numel(), dtype=zero.dtype, device=zero.device),
            )
            columns = torch.stack([tangents.push({i: unit.view(zero.shape)}) for unit in units]).to(like.dtype)
            for family, values in zip(self.families, blocks, strict=True):
                if i in family.shared:
                    family.add(values, i, columns[:, family.row_index])
        slopes = [each.reshape(-1) for i, level in self.tables.items() for each in level.values(cut.tables[i], like)]
        joined = torch.cat([like.new_ones(1), *slopes])
        return [family.follow(values, joined) for family, values in zip(self.families, blocks, strict=True)]


class Gathers:
    """The plan for graphs of one structure and one set of indices."""

    def __init__(self, graph: Graph, shapes: Sequence[Sequence[int]], by_products: bool) -> None:
        sizes = [leaf.numel() for leaf in graph.leaves]
        starts = dict(zip(map(id, graph.leaves), np.cumsum([0, *sizes[:-1]]).tolist(), strict=True))
        like = graph.residuals.detach()
        self.level = _Level(get_gradient_edge(graph.residuals), like, shapes, _Setting(starts, sum(sizes), by_products))
        self.kept = [i for i, family in enumerate(self.level.families) if len(family.columns)]
        terms, start = [], 0
        for family in (self.level.families[i] for i in self.kept):
            in_order = np.array_equal(family.rows.T.ravel(), np.arange(start, start := start + family.rows.size))
            columns = torch.as_tensor(family.columns.T.copy(), device=like.device)
            terms.append(RowGroups(columns, len(family.rows), None if in_order else family.row_index.T.contiguous()))
        self.pattern = Pattern(terms, graph.shape)
        self.passes = len(self.level.seeds)

    def values(self, graph: Graph) -> list[Tensor]:
        found = self.level.values(get_gradient_edge(graph.residuals), graph.residuals.detach())
        return [found[i].permute(2, 1, 0).contiguous() for i in self.kept]
