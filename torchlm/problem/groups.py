"""The labels that sort points into groups."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.checks import suggestion
from torchlm.basics.wording import counted, listed

_SHOWN = 5


@dataclass(frozen=True)
class Grouping:
    labels: list[Any]
    """The user's own, sorted. A group's number is its place here."""

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def _numbers(self) -> dict[Any, int]:
        return {label: number for number, label in enumerate(self.labels)}

    def _number(self, label: Any, argument: str) -> int:
        if label not in self._numbers:
            close = suggestion(label, [each for each in self.labels[:1000] if isinstance(each, str)])
            raise ValueError(f"{argument} names {label!r}, which is not a group{close}; the groups are {self.spelt()}")
        return self._numbers[label]

    def find(self, labels: Any, device: torch.device) -> Tensor:
        """The number of one label, or those of a sequence of them."""
        is_tuple = isinstance(labels, tuple) and labels not in self._numbers
        is_one = isinstance(labels, Hashable) and not (is_tuple or isinstance(labels, range))
        if getattr(labels, "ndim", not is_one) == 0:
            return torch.tensor(self._number(_plain(labels), "groups"), device=device)
        distinct, index = _factorized(labels)
        return index.new_tensor([self._number(each, "groups") for each in distinct.labels])[index].to(device)

    def in_order(self, given: Any, argument: str) -> Any:
        """A dict or a Series by label as a list in the order of the groups. Anything else is returned as it is."""
        if not isinstance(given, Mapping):
            if not (hasattr(given, "keys") and hasattr(given, "index")):
                return given
            if set(given.keys()) != set(self.labels) and list(given.keys()) == list(range(len(given))):
                return given  # An index that nobody set.
        by_number = {self._number(_plain(label), argument): value for label, value in given.items()}
        if missing := [number for number in range(len(self)) if number not in by_number]:
            raise ValueError(
                f"{argument} has no value for {self.spelt(missing)}; give one for each group, or one for all"
            )
        return [by_number[number] for number in range(len(self))]

    def spelt(self, numbers: list[int] | None = None) -> str:
        """Some groups, or all, in few words."""
        labels = self.labels if numbers is None else [self.labels[number] for number in numbers]
        more = [f"{len(labels) - _SHOWN:,} more"] * (len(labels) > _SHOWN)
        return listed([*map(repr, labels[:_SHOWN]), *more])


def read_groups(labels: Any, count: int, device: torch.device) -> tuple[Grouping, Tensor]:
    """The groups, and the number of the group of each of `count` points."""
    if isinstance(labels, str | Mapping | set) or not hasattr(labels, "__len__") or getattr(labels, "ndim", 1) == 0:
        raise TypeError(f"groups must hold one label for each point, such as a column of a table, not {labels!r}")
    if hasattr(labels, "columns"):
        labels = list(labels.itertuples(index=False, name=None))
    if getattr(labels, "ndim", 1) > 1:
        raise ValueError(
            f"groups has shape {tuple(labels.shape)} but y has {counted(count, 'point')}; give one label each"
        )
    if len(labels) != count:
        raise ValueError(
            f"groups has {counted(len(labels), 'label')} but y has {counted(count, 'point')}; give one label for each "
            "point"
        )
    groups, index = _factorized(labels)
    return groups, index.to(device)


def _plain(label: Any) -> Any:
    """NumPy's and torch's numbers and strings as Python's. `item` would turn some dates into integers."""
    is_array = isinstance(label, np.generic | np.ndarray) and label.dtype.kind not in "mM"
    return label.item() if is_array or isinstance(label, Tensor) else label


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA
        return True


def _factorized(labels: Any) -> tuple[Grouping, Tensor]:
    labels = labels.numpy(force=True) if isinstance(labels, Tensor) else labels
    dtype = getattr(labels, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "biufSU" and not np.ma.is_masked(labels):
        values, index = np.unique(np.asarray(labels), return_inverse=True)
        distinct = values.tolist()
    else:
        labels = labels.tolist() if np.ma.is_masked(labels) else labels
        seen: dict[Any, int] = {}
        try:
            index = np.array([seen.setdefault(_plain(label), len(seen)) for label in labels], dtype=np.int64)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"each label in groups must be a number, a string or a tuple, but: {error}") from None
        distinct = list(seen)
    for number, label in enumerate(distinct):
        if _is_missing(label):
            place = int((index == number).argmax())
            raise ValueError(f"groups is {label} at index {place}; give every point a label, or remove those without")
    try:
        order = sorted(range(len(distinct)), key=distinct.__getitem__)
    except TypeError:  # Such as numbers beside strings.
        order = sorted(range(len(distinct)), key=lambda j: (type(distinct[j]).__name__, str(distinct[j])))
    return Grouping([distinct[j] for j in order]), torch.from_numpy(np.argsort(order)[index].astype(np.int64))


class Partition:
    """The rows of each group, in their order."""

    def __init__(self, index: Tensor, count: int) -> None:
        self.index, self.sizes = index, torch.bincount(index, minlength=count)
        self._order, self._first = index.argsort(stable=True), self.sizes.cumsum(0) - self.sizes

    def rows(self, group: int) -> Tensor:
        return self._order[self._first[group] :][: self.sizes[group]]

    def _tables(self, keys: Tensor) -> list[tuple[Tensor, Tensor]]:
        tables, order = [], torch.cat([self._order, self._order.new_full((1,), len(self.index))])
        for key in keys[self.sizes > 0].unique().tolist():
            members = ((keys == key) & (self.sizes > 0)).nonzero()[:, 0]
            steps = torch.arange(int(self.sizes[members].max()), device=order.device)
            places = (self._first[members, None] + steps).masked_fill(steps >= self.sizes[members, None], -1)
            tables.append((members, order[places]))
        return tables

    @cached_property
    def equal(self) -> list[tuple[Tensor, Tensor]]:
        """For each size, the groups (b,) that have it and their rows (b, size)."""
        return self._tables(self.sizes)

    @cached_property
    def places(self) -> Tensor:
        """Where each row stands among those of `equal`."""
        return torch.cat([rows.reshape(-1) for _, rows in self.equal]).argsort()

    @cached_property
    def similar(self) -> list[tuple[Tensor, Tensor]]:
        """Like `equal`, for sizes within a factor of four. Rows are padded with the one after the last."""
        return self._tables(((self.sizes.max() / self.sizes.clamp(min=1)).log2() / 2).floor())

    def totals(self, values: Tensor) -> Tensor:
        """The sum over each group's rows."""
        return values.new_zeros(len(self.sizes), *values.shape[1:]).index_add_(0, self.index, values)
