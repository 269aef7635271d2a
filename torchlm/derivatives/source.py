"""The choice of a path to the Jacobian: the fastest that is right."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchlm.core.bounds import Bounds
from torchlm.core.jacobian import Dense, Jacobian
from torchlm.core.memory import in_words
from torchlm.core.problem import Expansion
from torchlm.derivatives import autograd
from torchlm.derivatives.audit import detached
from torchlm.derivatives.central import differences
from torchlm.derivatives.evaluator import Evaluator, Gradient, Trace
from torchlm.derivatives.functional import by_transform
from torchlm.derivatives.layers.path import LayerPath

_DENSE_SHARE = 0.25  # of the memory limit
_RESCUE_COLUMNS = 500  # Differences stand in for derivatives that are NaN only while they are affordable.


@dataclass
class Experience:
    """What earlier linearizations found out about a model. Losing it costs time, and changes no result."""

    layers: LayerPath = field(default_factory=LayerPath)
    columns_work: bool = True


class Differentiated:
    """An evaluator with its derivatives: a `Source` for the iteration."""

    def __init__(
        self,
        evaluator: Evaluator,
        path: str,
        memory_limit: int,
        bounds: Bounds | None = None,
        experience: Experience | None = None,
        check_at_once: bool = False,
    ) -> None:
        """`check_at_once` spends a host read on checking each Jacobian, for callers that cannot retry later."""
        self.evaluator, self.path, self.memory_limit, self.bounds = evaluator, path, memory_limit, bounds
        self.experience, self.check_at_once = experience or Experience(), check_at_once
        self._used = ""
        self._rescue = False

    @property
    def eps(self) -> float:
        assert self.evaluator.layout is not None
        return self.evaluator.layout.eps

    @property
    def terms(self) -> Sequence[tuple[str, slice]]:
        assert self.evaluator.layout is not None
        return self.evaluator.layout.terms

    def residuals(self, x: Tensor) -> Tensor:
        return self.evaluator.values(x)

    def linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        while True:
            residuals, jacobian = self._linearize(x)
            if not self.check_at_once or jacobian.doubt is None:
                return residuals, jacobian
            if not jacobian.doubt > 1:
                jacobian.doubt = None
                return residuals, jacobian
            self.fall_back(nonfinite=False)

    def _linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        numeric, self._rescue = self.path == "central" or self._rescue, False
        trace = Trace(self.evaluator.values(x), []) if numeric else self.evaluator.trace(x)
        residuals = trace.residuals.detach()
        self._used, self._columns = "central", len(x)
        if residuals.ndim == 0 or len(residuals) == 0:  # An objective is expanded instead; a rank may have no rows.
            return residuals, Dense("autograd", x.new_zeros(0, len(x)), self.memory_limit)
        if numeric:
            return residuals, self._differences(self.evaluator, x, residuals)
        if not trace.residuals.requires_grad:
            raise detached()
        if self.path in ("auto", "layers"):
            self._used = "layers"
            if jacobian := self._layers(trace):
                return residuals, jacobian
        return residuals, self._general(self.evaluator, x, trace, dense=True)

    def _layers(self, trace: Trace) -> Jacobian | None:
        assert self.evaluator.layout is not None
        found = self.experience.layers.jacobian(trace, self.evaluator.layout, self.memory_limit)
        if isinstance(found, Jacobian):
            return found
        if self.path == "layers":
            warnings.warn(f'jacobian="layers" does not apply, because {found}; using "autograd"', stacklevel=2)
        return None

    def _general(self, evaluator: Evaluator, x: Tensor, trace: Trace, dense: bool) -> Jacobian:
        rows, columns = trace.shape
        self._used = "rows"
        if self.path in ("jacrev", "jacfwd"):
            self._used = self.path
            self._require_dense(rows, x)
            return by_transform(self.path, evaluator, x, trace, self.eps, self.memory_limit)
        if not dense or rows * columns * x.element_size() > _DENSE_SHARE * self.memory_limit:
            return autograd.MatrixFree(trace, lambda: evaluator.settle(x), self.memory_limit)
        if rows > 2 * columns and self.experience.columns_work:
            if jacobian := autograd.by_columns(trace, self.eps, self.memory_limit):
                self._used = "columns"
                return jacobian
            self.experience.columns_work = False
        return Dense("autograd", autograd.rows(trace, self.memory_limit), self.memory_limit)

    def _differences(self, evaluator: Evaluator, x: Tensor, centre: Tensor, eps: float | None = None) -> Dense:
        self._require_dense(len(centre), x)
        return Dense(
            "central", differences(evaluator.values, x, centre, self.bounds, eps or self.eps), self.memory_limit
        )

    def _require_dense(self, rows: int, x: Tensor) -> None:
        if (size := rows * len(x) * x.element_size()) > self.memory_limit / 2:
            raise MemoryError(
                f'jacobian="{self.path}" holds the whole {rows:,} × {len(x):,} Jacobian and needs '
                f"{in_words(2 * size)}, but memory_limit is {in_words(self.memory_limit)}; raise it, or use "
                'jacobian="auto"'
            )

    def expand(self, x: Tensor, total: Callable[[Tensor], Tensor]) -> Expansion:
        def by_values(point: Tensor) -> Tensor:
            residuals = self.evaluator.values(point)
            with torch.enable_grad():
                seed = Trace(total(residuals.requires_grad_()), [residuals]).pull_back(None)
            flat = residuals.detach().reshape(-1)
            return seed @ differences(
                lambda y: self.evaluator.values(y).reshape(-1), point, flat, self.bounds, self.eps
            )

        gradient = Gradient(self.evaluator, total, by_values)
        if self.path == "central":
            residuals, values = self.evaluator.values(x), by_values(x)
            return Expansion(residuals, values, self._differences(gradient, x, values, self.eps ** (2 / 3)))
        trace = self.evaluator.trace(x)
        if not trace.residuals.requires_grad:
            raise detached()
        second = gradient.of(trace)
        hessian = self._general(gradient, x, second, dense=False)
        if hessian.doubt is not None and hessian.doubt > 1:
            self.fall_back(nonfinite=False)
        self._used = "hessian"
        return Expansion(trace.residuals.detach(), second.residuals.detach(), hessian)

    def fall_back(self, nonfinite: bool) -> bool:
        if nonfinite:
            affordable = self._used not in ("central", "hessian") and self._columns <= _RESCUE_COLUMNS
            self._rescue = self.path == "auto" and affordable and not self.check_at_once
            return self._rescue
        if self._used == "layers":
            self.experience.layers.distrust()
        elif self._used == "columns":
            self.experience.columns_work = False
        else:
            raise RuntimeError(
                f'jacobian="{self.path}" disagrees with autograd on {self.evaluator.subject}: torch.func cannot see '
                "parameters that are used through a view made outside it, through a custom autograd.Function or "
                'under autograd.grad; use jacobian="auto"'
            )
        return True
