"""Accidental broadcasting: a column of n predictions meets a row of n targets, and the residuals are all n² pairs.

Fitting those gives every prediction the mean of the targets. A model that really uses pairs goes on to sum over them,
to put them through a function, or to compare them with a table of as many entries; or it pairs a tensor with itself.
So a suspect result is followed through scaling and reshaping only, and is refused if it reaches the residuals that way.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_SUMS = frozenset({"add", "radd", "sub", "rsub", "subtract"})
_PRODUCTS = frozenset({"mul", "rmul", "multiply", "div", "rdiv", "truediv", "rtruediv", "divide", "true_divide"})
_LOSSES = frozenset({"mse_loss", "huber_loss", "smooth_l1_loss", "l1_loss"})
_JOINS = frozenset({"cat", "concat", "concatenate", "stack", "hstack", "vstack", "column_stack"})
_KEEPS = frozenset(
    "abs clone contiguous double flatten float get getitem masked_fill nan_to_num neg permute ravel reshape squeeze t "  # noqa: SIM905
    "to transpose unsqueeze view view_as_real".split()
)


class _Pairs(NamedTuple):
    first: torch.Size
    second: torch.Size

    def error(self, subject: str) -> ValueError:
        first, second, result = map(tuple, (*self, torch.broadcast_shapes(*self)))
        return ValueError(
            f"{subject} combines shapes {first} and {second}, which broadcast to {result}: every prediction meets "
            "every target. Give them one shape, with squeeze(-1) or unsqueeze(-1). If all pairs are meant, expand() "
            f"one of the two to {result} first"
        )


def _pairs(first: Tensor, second: Tensor) -> _Pairs | None:
    if (
        first.shape == second.shape
        or first.numel() != second.numel()
        or not first.layout == second.layout == torch.strided
    ):
        return None
    if any(a != b and 1 not in (a, b) for a, b in zip(reversed(first.shape), reversed(second.shape), strict=False)):
        return None  # torch's own error is clear.
    grows = torch.broadcast_shapes(first.shape, second.shape).numel() > first.numel()
    return _Pairs(first.shape, second.shape) if grows and not _is_same(first, second) else None


def _is_same(first: Tensor, second: Tensor) -> bool:
    try:
        return first.data_ptr() == second.data_ptr()
    except RuntimeError:  # Under `torch.func` a tensor has no memory of its own, and is part of a model.
        return True


class Broadcasts(TorchFunctionMode):
    """Watches one evaluation of a closure."""

    def __init__(self, subject: str) -> None:
        super().__init__()
        self.subject = subject
        self._suspects: dict[int, tuple[Tensor, _Pairs]] = {}

    @property
    def found_any(self) -> bool:
        return bool(self._suspects)

    def _origin(self, value: Any) -> _Pairs | None:
        return self._suspects[id(value)][1] if id(value) in self._suspects else None

    def _of_two(self, name: str, first: Any, second: Any) -> _Pairs | None:
        origins = self._origin(first), self._origin(second)
        if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
            return origins[0] or origins[1]
        if origins == (None, None):
            is_outer_product = name in _PRODUCTS and first.requires_grad == second.requires_grad
            return None if is_outer_product else _pairs(first, second)
        if None not in origins:
            return origins[0] if name in _PRODUCTS else None
        suspect, other = (first, second) if origins[0] else (second, first)
        return self._origin(suspect) if other.numel() < suspect.numel() else None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, origin = getattr(func, "__name__", "").strip("_"), None
        if len(args) > 1 and (name in _SUMS or name in _PRODUCTS or name in _LOSSES):
            origin = self._of_two(name, *args[:2])
        elif args and name in _JOINS:
            origin = next(filter(None, map(self._origin, args[0])), None)
        elif args and name in _KEEPS:
            origin = self._origin(args[0])
        if origin is not None and name in _LOSSES:
            raise origin.error(self.subject)
        result = func(*args, **(kwargs or {}))
        if origin is not None and isinstance(result, Tensor) and result.numel() > origin.first.numel():
            self._suspects[id(result)] = result, origin
        elif args and result is args[0]:  # Changed in place.
            self._suspects.pop(id(result), None)
        return result

    def check(self, residuals: Iterable[Tensor]) -> None:
        for origin in filter(None, map(self._origin, residuals)):
            raise origin.error(self.subject)
