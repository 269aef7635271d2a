"""The user's residuals, of any shape and nesting, as one real vector."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

_PRECISE = (torch.float32, torch.float64)


class Part(NamedTuple):
    """One tensor of residuals. A complex one has a last axis of length 2."""

    name: str | None
    shape: tuple[int, ...]
    rows: slice


class Layout(NamedTuple):
    parts: tuple[Part, ...]
    eps: float

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(part.shape for part in self.parts)

    @property
    def terms(self) -> list[tuple[str, slice]]:
        return [(part.name, part.rows) for part in self.parts if part.name is not None]


def tensors_in(output: Any, subject: str, name: str | None = None) -> Iterator[tuple[str | None, Tensor]]:
    """Each tensor in the output, with the dict keys that lead to it."""
    if isinstance(output, Tensor):
        yield name, output
    elif isinstance(output, Mapping):
        for key, value in output.items():
            yield from tensors_in(value, subject, str(key) if name is None else f"{name}/{key}")
    elif isinstance(output, list | tuple):
        for value in output:
            yield from tensors_in(value, subject, name)
    else:
        came = "None (is its `return` missing?)" if output is None else f"a {type(output).__name__}"
        raise TypeError(
            f"{subject} returned {came}{f' for {name!r}' if name else ''}; it must return the residuals, such as "
            "model(x) - y, as a tensor, or as a tuple, list or dict of tensors"
        )


def real(tensor: Tensor) -> Tensor:
    """A complex tensor gets a last axis for its two parts."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def flatten(output: Any, like: Tensor, subject: str) -> tuple[Tensor, Layout]:
    """The residuals in the dtype of `like`, and where each part went. A lone real 0-d tensor stays 0-d."""
    pieces, parts, start, eps = [], [], 0, torch.finfo(like.dtype).eps
    for name, tensor in tensors_in(output, subject):
        tensor = real(tensor)
        if tensor.dtype != like.dtype:
            if tensor.dtype not in _PRECISE:
                raise TypeError(
                    f"{subject} returned residuals of dtype {tensor.dtype}; least squares needs float32 or float64, "
                    "so compute them in one of these, outside torch.autocast"
                )
            eps = max(eps, torch.finfo(tensor.dtype).eps)
            tensor = tensor.to(like.dtype)
        if tensor.device != like.device:
            raise ValueError(
                f"{subject} returned residuals on {tensor.device}, but the parameters are on {like.device}; "
                "keep them on one device"
            )
        shape = tuple(tensor.shape)
        parts.append(Part(name, shape, slice(start, start := start + math.prod(shape))))
        pieces.append(tensor)
    if not pieces:
        raise ValueError(f"{subject} returned an empty {type(output).__name__}; return the residuals")
    layout = Layout(tuple(parts), eps)
    if isinstance(output, Tensor) and pieces[0].ndim <= 1:
        return pieces[0], layout
    return pieces[0].reshape(-1) if len(pieces) == 1 else torch.cat([piece.reshape(-1) for piece in pieces]), layout
