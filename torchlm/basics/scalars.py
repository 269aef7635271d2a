"""Arithmetic that reads the same for one fit and for a batch.

A single fit brings each trial's few numbers to the host in one read and decides on Python floats, which are faster
than 0-d tensors and keep μ in double precision on any device. A batch holds one tensor entry per fit. Damping rules
and stopping tests are written once, without branches, on the functions here. Combine conditions with `&`, `|` and
`negate`.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

Scalar: TypeAlias = Any
"""A Python number or bool, or a tensor with one entry per fit."""


def where(condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    if isinstance(condition, Tensor):
        return torch.where(condition, yes, no)
    return yes if condition else no


def maximum(a: Scalar, b: Scalar) -> Scalar:
    """The larger of the two; `b` where `a` is NaN."""
    return where(a > b, a, b)


def minimum(a: Scalar, b: Scalar) -> Scalar:
    """The smaller of the two; `b` where `a` is NaN."""
    return where(a < b, a, b)


def negate(condition: Scalar) -> Scalar:
    return ~condition if isinstance(condition, Tensor) else not condition


def divide(a: Scalar, b: Scalar) -> Scalar:
    """a / b, giving inf or NaN where Python would raise."""
    if isinstance(a, Tensor) or isinstance(b, Tensor) or b != 0:
        return a / b
    return a * math.inf


def sqrt(a: Scalar) -> Scalar:
    if isinstance(a, Tensor):
        return a.sqrt()
    return math.sqrt(a) if a >= 0 else math.nan


def known(condition: Scalar) -> bool:
    """Whether a condition is known to hold without looking at a tensor: an early exit that a batch never takes."""
    return condition is True


def any_of(condition: Scalar) -> bool:
    """Whether it holds for some fit. For a batch this is a host read."""
    return bool(condition.any()) if isinstance(condition, Tensor) else bool(condition)


def is_finite(value: Scalar) -> Scalar:
    return abs(value) < math.inf


def read(values: Sequence[Tensor]) -> list[float]:
    """Bring 0-d tensors to the host with one synchronisation."""
    return torch.stack(tuple(values)).tolist()
