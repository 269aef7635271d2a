"""The columns of a table that a model reads. The others may hold anything, such as text or NaN."""

from collections.abc import Callable, Iterator, Sequence
from types import CodeType, FunctionType
from typing import Any

from torch import Tensor

from torchlm.tracing.detection import adapt
from torchlm.tracing.effects import Reachable

_LONGEST = 1000


class _Watched(dict[Any, Any]):
    """A dict that notes which of its values are asked for."""

    def __init__(self, columns: dict[Any, Any], read: set[Any]) -> None:
        super().__init__(columns)
        self.read = read

    def __getitem__(self, key: Any) -> Any:
        self.read.add(key)
        return super().__getitem__(key)

    def get(self, key: Any, default: Any = None) -> Any:
        self.read.add(key)
        return super().get(key, default)

    def __iter__(self) -> Iterator[Any]:  # With this overridden, `**x` and dict(x) go through __getitem__.
        self.read.update(super().keys())
        return super().__iter__()

    def __getattribute__(self, name: str) -> Any:
        if name in ("keys", "values", "items", "copy", "pop", "popitem", "setdefault"):
            iter(self)
        return super().__getattribute__(name)

    def __contains__(self, key: Any) -> bool:
        self.read.add(key)
        return super().__contains__(key)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def columns_read(
    function: Callable[..., Any], x: dict[Any, Any], values: Sequence[Tensor], prefers_numpy: bool = False
) -> list[Any]:
    """The keys of x that function(x, *values) reads; all of them if it fails."""
    read: set[Any] = set()
    try:
        watched, _ = adapt(lambda x, *p: function(_Watched(x, read), *p), x, values, prefers_numpy=prefers_numpy)
    except Exception:  # The fit itself will report it.
        return list(x)
    named = _spelt_in(function) if watched.structure.branches else set()
    return [key for key in x if key in read or key in named]


def _spelt_in(function: Any) -> set[Any]:
    """The strings in a function's code, and in what it can reach: an untaken branch may read those columns."""
    found: set[Any] = set()
    queue = list(Reachable(function).objects)
    while queue:
        each = queue.pop()
        if isinstance(each, FunctionType):
            queue.append(each.__code__)
        elif isinstance(each, CodeType | tuple):
            queue.extend(each.co_consts if isinstance(each, CodeType) else each[:_LONGEST])
        elif isinstance(each, str):
            found.add(each)
    return found
