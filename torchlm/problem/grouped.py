"""A fit of several groups of points, with a model that is written for one group.

If each point depends on its own predictors and parameters alone, it gets its group's values and one call serves all.
Otherwise the model is called on each group's rows, under `vmap` for groups of one size where it allows that.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.arrays import agree
from torchlm.basics.checks import ignoring
from torchlm.basics.tolerances import half_digits
from torchlm.basics.trees import leaves, map_arrays
from torchlm.problem.curve import Curve
from torchlm.problem.data import Data
from torchlm.problem.groups import Grouping, Partition, read_groups
from torchlm.problem.losses import Loss
from torchlm.problem.noise import Noise
from torchlm.problem.probe import Probe, points_near
from torchlm.problem.space import Space
from torchlm.tracing.mapping import Inputs, mapped, members
from torchlm.tracing.structure import Structure

_FEW = 3  # groups, for which a loop is faster than vmap
_WITNESSES = 4


def with_groups(data: Data, labels: Any) -> tuple[Grouping, Data]:
    """Give each row of y its group. If that is a table with a curve in each row, each of its points gets one."""
    y = data.y
    if not y.ndim:
        raise ValueError(f"groups needs several points, but {data.y_name} is one number")
    is_list = isinstance(labels, list) and bool(labels) and isinstance(labels[0], list)
    if y.ndim > 1 and (is_list or tuple(getattr(labels, "shape", ())) == y.shape) and not hasattr(labels, "columns"):
        groups, index = read_groups(list(leaves(labels)) if is_list else labels.reshape(-1), y.numel(), y.device)
        index = index.view(y.shape)
        if (index == index.flatten(1)[:, 0].view(-1, *[1] * (y.ndim - 1))).all() and not data.aligned:
            index = index.flatten(1)[:, 0]
    else:
        groups, index = read_groups(labels, len(y), y.device)
    if y.ndim > 1:
        is_table = index.ndim > 1 or len(groups) == len(y)

        def for_each_row(part: Tensor) -> Tensor:
            shared = part.shape == y.shape[1:] and (is_table or len(part) != len(y))
            return part.expand(y.shape) if shared else part

        if (table := replace(data, x=map_arrays(for_each_row, data.x))).aligned and (is_table or not data.aligned):
            data, index = table, index.view(*index.shape, *[1] * (y.ndim - index.ndim)).expand(y.shape)
        elif index.ndim > 1:
            raise ValueError(f"{data.mismatch()}, so its points cannot be sorted into groups; give each its own x")
    parts = [part for part in leaves(data.x) if isinstance(part, Tensor) and part.ndim]
    if parts and all(data.row_axis(part) is None for part in parts):
        raise ValueError(f"{data.mismatch()}; with groups, give one long x and y that hold the points of all")
    return groups, replace(data, index=index)


class GroupProbe(Probe):
    """Whether one call may serve all the groups, where the trace leaves that open."""

    def holds_at(self, points: Callable[[], Tensor]) -> bool:
        return not vars(self).get("gathers") or GroupProbe(self.model, self.whole, self.space, points).gathers

    @cached_property
    def gathers(self) -> bool:
        data, space, points = self.whole, self.space, self.points()
        assert data.index is not None
        if points is None or not data.aligned:
            return False
        largest = torch.bincount(data.index).argsort(descending=True, stable=True)[:_WITNESSES]
        some, first = data.take(torch.isin(data.index, largest).nonzero()[:, 0]), int(largest[0])
        alone = Probe(self.model, some.group(first), space.in_group(first), lambda: points[:, space.columns[first]])
        if not alone.separable:
            return False
        assert some.index is not None
        try:
            with ignoring(), torch.no_grad():
                for values in map(space.values, points):
                    together = self.model(some.x, *_gathered(space, values, some)).expand_as(some.y)
                    for group in some.index.unique().tolist():
                        own = together[some.index == group]
                        output = self.model(some.group(group).x, *space.values_in(values, group))
                        if not agree(output.expand_as(own), own, half_digits):
                            return False
        except Exception:  # The model was never meant for arrays of parameters, and will not get them again.
            return False
        return True


def _gather(value: Tensor, data: Data) -> Tensor:
    """Each row's own value, with the axes of the points after those of an array."""
    assert data.index is not None
    return value.movedim(0, -1).index_select(-1, data.index)[(..., *[None] * (data.y.ndim - 1))]


def _gathered(space: Space, values: Sequence[Tensor], data: Data) -> list[Tensor]:
    pairs = zip(space.names, values, strict=True)
    return [_gather(each, data) if name in space.per_group else each for name, each in pairs]


@dataclass(frozen=True)
class GroupedCurve(Curve):
    probe: GroupProbe
    partition: Partition
    """That of the data when the curve was made."""
    unmappable: set[int] = field(default_factory=set)
    """The sizes of the groups on which `vmap` failed."""

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        data: Data,
        space: Space,
        loss: Loss | None,
        prefers_numpy: bool,
        jacobian: str,
    ) -> Curve:
        """The model is traced on the largest group. Without groups, this is a plain curve."""
        if space.groups is None:
            return Curve.of(function, data, space, loss, prefers_numpy, jacobian)
        assert data.index is not None
        partition = Partition(data.index, len(space.groups))
        largest = int(partition.sizes.argmax())
        try:
            one = Curve.of(function, data.group(largest), space.in_group(largest), loss, prefers_numpy, jacobian)
        except ValueError as error:
            if not any(space.in_group(largest).shapes.values()):
                raise
            count = len(space.groups)
            raise ValueError(f"{error}. A value for each of the {count:,} groups is an array of that length") from error

        def points() -> Tensor:
            near = one.probe.points()
            assert near is not None
            generic = torch.empty_like(space.start).index_put_((space.columns,), near[-1])
            return points_near(space.starting_from(generic).start, space)

        return cls(one.model, data, space, loss, one.eps, GroupProbe(one.model, data, space, points), partition)

    @property
    def gathers(self) -> bool:
        """Whether one call serves all the groups."""
        structure = self.model.structure
        return self.data.aligned and ((structure.elementwise and structure.separable) or self.probe.gathers)

    @property
    def takes_copies(self) -> bool:
        structure, index = self.model.structure, self.data.index
        proved = structure.elementwise and structure.separable and self.data.sigma_x is None
        return proved and self.data.aligned and index is not None and index.ndim == 1

    @property
    def separable(self) -> bool:
        """A sample or a chunk of the points would leave groups out."""
        return False

    @property
    def structure(self) -> Structure:
        return super().structure._replace(elementwise=False, separable=False, broadcasts=False)

    @property
    def in_bulk(self) -> bool:
        return False

    @cached_property
    def rows(self) -> Partition:
        assert self.data.index is not None
        is_known = self.partition.index is self.data.index
        return self.partition if is_known else Partition(self.data.index, len(self.partition.sizes))

    def probed_at(self, points: Tensor | None) -> Curve:
        return replace(self, probe=GroupProbe(self.model, self.data, self.space, lambda: points))

    def untouched(self) -> Curve:
        return replace(super().untouched(), unmappable=set())  # type: ignore[call-arg]

    def compact(self) -> Curve:
        if self.data.noise.present is None or not self.gathers:
            return self
        rest = replace(self, data=self.data.dropped())
        return replace(rest, partition=rest.rows)

    def group(self, group: int) -> Curve:
        return self.over(self.space.in_group(group), self.data.group(group))

    @cached_property
    def counts(self) -> Tensor:
        """The real numbers that are fitted in each group."""
        return self.data.counts(len(self.partition.sizes))

    def predict(self, theta: Tensor) -> Tensor:
        """If it `takes_copies`, `theta` may instead hold one group's coordinates for each point: (p, *y.shape)."""
        if theta.ndim == 1:
            return self.evaluate(self.data.x, self.space.values(theta))
        return self.model(self.data.x, *self._one.complete(self._one.split(theta), self._fixed))

    @cached_property
    def _one(self) -> Space:
        return self.space.in_group(0)

    @cached_property
    def _fixed(self) -> dict[str, Tensor]:
        fixed, own = self.space.fixed, self.space.per_group
        return {name: _gather(each, self.data) if name in own else each for name, each in fixed.items()}

    def evaluate(self, x: Any, values: Sequence[Tensor], index: Tensor | None = None) -> Tensor:
        if index is not None and index.ndim and index is not self.data.index:
            data = Data(x, Noise(self.data.y.new_zeros(()).expand(len(index), *self.data.y.shape[1:])), index=index)
            if all(data.row_axis(part) is None for part in leaves(x) if isinstance(part, Tensor)):
                raise ValueError(
                    f"groups has {len(index):,} labels; give one for all of x, or one for each point of it"
                )
            return replace(self, data=data).evaluate(x, values)
        index = self.data.index if index is None else index
        assert index is not None
        if not index.ndim:
            return self.model(x, *self.space.values_in(values, int(index)))
        data = replace(self.data, x=x)
        if self.gathers:
            return self.model(x, *_gathered(self.space, values, data))
        parts = [self._of_one_size(data, values, groups, rows) for groups, rows in self.rows.equal]
        return torch.cat(parts)[self.rows.places]

    def _of_one_size(self, data: Data, values: Sequence[Tensor], groups: Tensor, rows: Tensor) -> Tensor:
        shape, names = (rows.shape[1], *data.y.shape[1:]), self.space.names
        pairs = zip(names, values, strict=True)
        inputs = {name: each[groups] if name in self.space.per_group else each[None] for name, each in pairs}

        def predict(own: Inputs, rows: Sequence[Tensor]) -> Tensor:
            output = self.model(data.rows_of(data.x, rows[0]), *(own[name] for name in names))
            if output.shape != shape and output.numel() != 1:
                raise ValueError(
                    f"the model returned shape {tuple(output.shape)} for a group whose y has shape {shape}; it must "
                    "take the length of each group from its x"
                )
            return output.expand(shape)

        if len(rows) > _FEW and not self.model.structure.branches and shape[0] not in self.unmappable:
            with suppress(Exception):  # If the model is at fault, the loop will say so.
                return mapped(predict, inputs, [rows], 0).flatten(0, 1)
            self.unmappable.add(shape[0])
        return torch.cat([predict(*each) for each in members(inputs, [rows], 0)])
