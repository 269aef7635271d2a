"""Errors that the user's function raises at a trial point.

A model may blow up far from the data: an integrator's step underflows, `math.exp` overflows, a matrix is singular. That
rejects the trial, as NaN does. An error counts as such only if it belongs to the point: it recurs there, and the
function still works where the step began. A run that such errors bring to a stall raises the last of them.
"""

import traceback
from collections.abc import Callable

import torch
from torch import Tensor

REFUSALS = ArithmeticError, ValueError, RuntimeError, AssertionError
"""How a function may say that it is not defined at a point."""
_NEVER = NotImplementedError, RecursionError, torch.OutOfMemoryError


class Refusals:
    """Those of the trials from one point."""

    def __init__(self, function: Callable[[Tensor], Tensor], origin: Tensor) -> None:
        self.function, self.origin = function, origin
        self.last: Exception | None = None

    def residuals(self, x: Tensor, like: Tensor) -> Tensor:
        """NaN if the function refuses x."""
        try:
            return self.function(x)
        except REFUSALS as error:
            if is_fault(error) or (self.last is None and not self._belongs_to(x)):
                raise
            self.last = error
        return torch.full_like(like, torch.nan)

    def raise_last(self) -> None:
        if self.last is not None:
            raise self.last

    def _belongs_to(self, x: Tensor) -> bool:
        return self._fails(x) and not self._fails(self.origin)

    def _fails(self, x: Tensor) -> bool:
        try:
            self.function(x.clone())  # No cache knows the copy.
        except REFUSALS:
            return True
        return False


def is_fault(error: Exception) -> bool:
    """Whether one of `REFUSALS` says nothing of the point."""
    return isinstance(error, _NEVER) or _is_misuse(error)


def _is_misuse(error: Exception) -> bool:
    """Whether torchlm itself objects to the function, as when its shape changes."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return type(error) is ValueError and frame.f_globals.get("__name__", "").startswith("torchlm.")
