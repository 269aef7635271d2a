"""Rewrites a traced pass so that each vector of a fit, (n, B), is n separate rows.

The compiler fuses only loops of one shape. Left as it is, a pass alternates between loops over (B,) and over (n, B),
with masks and partial results stored in between; by rows, it is one loop before the model and one after.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule, Interpreter
from torch.fx.node import map_aggregate

_aten = torch.ops.aten
_REDUCTIONS: dict[Any, Any] = {
    _aten.sum.dim_IntList: torch.add,
    _aten.amax.default: torch.maximum,
    _aten.amin.default: torch.minimum,
}
_ELEMENTWISE = ("masked_fill", "_to_copy", "detach", "alias", "ones_like", "zeros_like")


class _Split:
    def __init__(self, rows: Sequence[Tensor]) -> None:
        self.rows = list(rows)


def _whole(value: Any) -> Any:
    return torch.stack(value.rows) if isinstance(value, _Split) else value


def _row(value: Any, index: int) -> Any:
    if isinstance(value, _Split):
        return value.rows[index if len(value.rows) > 1 else 0]
    return value[index if len(value) > 1 else 0] if isinstance(value, Tensor) and value.ndim == 2 else value


class _Splitter(Interpreter):
    def call_function(self, target: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        first, *rest = args or [()]
        along_rows = not rest or (isinstance(rest[0], int | list) and rest[0] in (0, [0]))
        if target is _aten.stack.default and along_rows and all(getattr(row, "ndim", 2) == 1 for row in first):
            return _Split(first)
        if target is _aten.cat.default and along_rows and all(isinstance(part, _Split) for part in first):
            return _Split([row for part in first for row in part.rows])
        if isinstance(first, _Split) and along_rows and not kwargs:
            if target is _aten.unbind.int:
                return first.rows
            if target is _aten.select.int:
                return first.rows[args[2]]
            if target is _aten.slice.Tensor:
                return _Split(first.rows[slice(*[*rest[1:], None, None][:3])])
            if target in _REDUCTIONS and len(rest) == 1:
                return reduce(_REDUCTIONS[target], first.rows)
        split = [each for each in args if isinstance(each, _Split)]
        if split and _is_elementwise(target) and all(_fits(each, len(split[0].rows)) for each in args):
            return _Split([target(*(_row(each, i) for each in args), **kwargs) for i in range(len(split[0].rows))])
        return super().call_function(target, map_aggregate(args, _whole), kwargs)


def _is_elementwise(target: Any) -> bool:
    name = getattr(target, "__name__", "").split(".")[0]
    return not name.endswith("_") and (torch.Tag.pointwise in getattr(target, "tags", ()) or name in _ELEMENTWISE)


def _fits(value: Any, count: int) -> bool:
    if isinstance(value, _Split):
        return len(value.rows) in (1, count)
    return not isinstance(value, Tensor) or value.ndim < 2 or (value.ndim == 2 and len(value) in (1, count))


def by_rows(graph: GraphModule, vectors: int) -> Callable[..., tuple[Tensor, ...]]:
    """The function of a graph, to be traced again. The matrices among its first `vectors` arguments are split."""

    def run(*tensors: Tensor) -> tuple[Tensor, ...]:
        split = [_Split(each.unbind()) if each.ndim == 2 else each for each in tensors[:vectors]]
        return tuple(map(_whole, _Splitter(graph).run(*split, *tensors[vectors:], enable_io_processing=False)))

    return run
