"""Differences of the user's own function, which stand in for derivatives that are wrong, missing or not finite."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.basics.tolerances import column_tolerance
from torchlm.basics.wording import named
from torchlm.jacobians import check
from torchlm.jacobians.central import Central
from torchlm.jacobians.evaluator import Evaluation, Evaluator
from torchlm.jacobians.route import Route
from torchlm.jacobians.slopes import AGREEMENT, SlopeTest
from torchlm.jacobians.sparse.differences import ColouredDifferences
from torchlm.linear.operator import Jacobian
from torchlm.linear.sparse.matrix import canonical


class Fallback:
    def __init__(
        self,
        untouched: Callable[[Tensor], Tensor] | None = None,
        build: Callable[[], tuple[Evaluator, Sequence[Route]]] | None = None,
    ) -> None:
        """`untouched` gives the residuals by the user's own function, if a source calls something in its place.

        `build` gives that function with the routes that difference it, where a caller knows better than `Central`.
        """
        self.untouched, self._build = untouched, build

    @cached_property
    def _built(self) -> tuple[Evaluator | None, Sequence[Route]]:
        return (None, [Central()]) if self._build is None else self._build()

    def of(self, evaluator: Evaluator) -> tuple[Evaluator, Sequence[Route]]:
        return self._built[0] or evaluator, self._built[1]

    def jacobian(self, at: Evaluation, pattern: Tensor | None) -> tuple[Route, Jacobian] | None:
        """None if it does not fit in memory. `pattern` is a sparse Jacobian that may show where the entries are."""
        evaluator, routes = self.of(at.evaluator)
        at = at if evaluator is at.evaluator else Evaluation(evaluator, at.x, at.bounds, at.memory_limit)
        if pattern is not None:
            entries = canonical(pattern)
            entries.data[:] = 1  # An entry that is zero at one point need not be at another.
            coloured = ColouredDifferences(entries.astype(bool), is_given=False)
            if (found := coloured.jacobian(at)) is not None:
                test = SlopeTest(evaluator.values, at.x, at.residuals, found, at.bounds, evaluator.eps)
                if not test.slopes_differ():
                    return coloured, found
        try:
            return next((route, dense) for route in routes if (dense := route.jacobian(at)) is not None)
        except MemoryError:
            return None


def differing_columns(first: Jacobian, second: Jacobian, eps: float) -> list[int]:
    probe = check.probe(first.shape[0], first.like.dtype, first.like.device)
    sizes = torch.maximum(first.diagonal(), second.diagonal()).sqrt()
    errors = (first.transposed_times(probe) - second.transposed_times(probe)).abs()
    return (errors > max(AGREEMENT / 10, 10 * column_tolerance(eps)) * sizes).nonzero()[:, 0].tolist()


class Mismatch(NamedTuple):
    """What a check against the user's own function has found."""

    columns: Sequence[int] = ()
    """Those whose derivatives were wrong, if that is known."""
    in_values: bool = False
    is_corrected: bool = True

    def describe(self, labels: Sequence[str]) -> str:
        if self.in_values:
            return (
                "the fast form of the function gave other values than the function itself, which was then called as "
                "it is, with derivatives by differences"
            )
        whose = f" for {named(labels, self.columns)}" if self.columns else ""
        fault = f"the derivatives{whose} do not match the function"
        if self.is_corrected:
            return f"{fault}, so they were taken by differences"
        return (
            f"{fault}; look for detach(), a branch of torch.where, a wrong jac or a wrong backward function, or use "
            'jacobian="central" with a memory_limit that holds the Jacobian'
        )
