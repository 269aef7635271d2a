"""Sources for an explicit function of one parameter vector, as the fitting functions have.

Such a function gives the same residuals whenever it gets the same point, so the work of the accepted trial serves the
next linearization, and the last Jacobian serves the covariance.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.core.bounds import Bounds
from torchlm.core.jacobian import Dense, Jacobian
from torchlm.core.problem import Expansion
from torchlm.derivatives.central import Differences, Evaluate, Stencil, accuracy, differences, one_by_one
from torchlm.derivatives.evaluator import Function, Trace
from torchlm.derivatives.source import Differentiated


class Context(NamedTuple):
    path: str
    """The `jacobian=` option."""
    memory_limit: int
    bounds: Bounds | None
    eps: float
    """The precision in which the user's code computes."""


class _Precise(Differentiated):
    """A float32 prediction minus float64 data looks more precise than it is."""

    def __init__(self, function: Callable[[Tensor], Tensor], context: Context) -> None:
        super().__init__(Function(function), context.path, context.memory_limit, context.bounds)
        self.context = context

    @property
    def eps(self) -> float:
        return self.context.eps


def real_vector(residuals: Tensor) -> Tensor:
    """Real and imaginary parts take turns."""
    if residuals.is_complex():
        residuals = torch.view_as_real(residuals.resolve_conj())
    return residuals if residuals.ndim == 1 else residuals.reshape(-1)


class Explicit:
    """Any function from a vector to a tensor of residuals, by the general paths. Subclasses know more about it."""

    terms: Sequence[tuple[str, slice]] = ()

    def __init__(self, function: Callable[[Tensor], Tensor], context: Context) -> None:
        self.function, self.context, self.eps = function, context, context.eps
        self.general = _Precise(self.plain, context)
        self.linearizations = 0
        self._evaluated: tuple[Tensor, Tensor] | None = None
        self._linearized: tuple[Tensor, Tensor, Jacobian] | None = None

    def plain(self, x: Tensor) -> Tensor:
        """The residuals, by no shortcut."""
        return real_vector(self.function(x)).to(x.dtype)

    def residuals(self, x: Tensor) -> Tensor:
        if self._evaluated is None or self._evaluated[0] is not x:
            self._evaluated = x, self._evaluate(x)
        return self._evaluated[1]

    def linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        if self._linearized is None or self._linearized[0] is not x:
            self._linearized = None  # Free one Jacobian before making the next.
            self._linearized = x, *self._differentiate(x)
            self.linearizations += 1
        return self._linearized[1:]

    def _evaluate(self, x: Tensor) -> Tensor:
        return self.plain(x).detach()

    def _differentiate(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        try:
            return self.general.linearize(x)
        except ValueError:
            trace = self.general.evaluator.trace(x)
            if trace.residuals.requires_grad:
                raise
        return trace.residuals, self._dense("central", self._differences(x, trace.residuals))  # A branch off torch.

    def _differences(self, x: Tensor, residuals: Tensor) -> Tensor:
        return differences(lambda point: self.plain(point).detach(), x, residuals, self.context.bounds, self.eps)

    def expand(self, x: Tensor, total: Callable[[Tensor], Tensor]) -> Expansion:
        self.linearizations += 1
        return self.general.expand(x, total)

    def fall_back(self, nonfinite: bool) -> bool:
        self.forget()
        return self._fall_back(nonfinite)

    def _fall_back(self, nonfinite: bool) -> bool:
        return self.general.fall_back(nonfinite)

    def forget(self) -> None:
        self._evaluated = self._linearized = None

    def jacobian(self, x: Tensor) -> Jacobian:
        """J outside the iteration, with the checks that the iteration would make."""
        while True:
            jacobian = self.linearize(x)[1]
            nonfinite = not jacobian.diagonal().isfinite().all()
            doubtful = jacobian.doubt is not None and not jacobian.doubt <= 1
            if not (nonfinite or doubtful) or not self.fall_back(nonfinite):
                return jacobian

    def holds(self, x: Tensor) -> bool:
        """Whether any assumption behind this source is true at x."""
        return True

    def error_of(self, jacobian: Jacobian) -> float:
        """The relative error of a column: what is smaller than this cannot be told from zero."""
        by_differences = {"central": accuracy(self.eps), "forward": 10 * self.eps**0.5}
        return by_differences.get(jacobian.name, min(1e3 * self.eps, accuracy(self.eps) / 10))

    def _dense(self, name: str, matrix: Tensor) -> Dense:
        return Dense(name, matrix, self.context.memory_limit)


class Differenced(Explicit):
    """Central differences. `evaluate` takes all the points of a Jacobian in one call, which spares conversions."""

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        context: Context,
        evaluate: Evaluate | None = None,
        shares: Sequence[float] | None = None,
    ) -> None:
        """`shares` fixes the increments, relative to each parameter."""
        super().__init__(function, context._replace(path="central"))
        self.evaluate, self.shares = evaluate or one_by_one(self._evaluate), shares
        self.stencils: list[Stencil] = []
        """Those of the last Jacobian."""
        self.guide: Differenced | None = None
        """A source that was linearized at the same point just before, and whose stencils serve here too."""
        self.one_sided = False
        """Whether to take forward differences while there is a guide."""

    def _differentiate(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        residuals = self.residuals(x)
        around = Differences(self.evaluate, x, residuals, self.context.bounds, self.eps)
        if self.guide is not None and self.one_sided:
            return residuals, self._dense("forward", around.forward(self.guide.stencils).T)
        if self.guide is None and self.shares is None:
            matrix, self.stencils = around.adaptive()
        else:
            self.stencils = around.relative(self.shares or ()) if self.guide is None else self.guide.stencils
            matrix = around.along(self.stencils)
        return residuals, self._dense("central", matrix.T)

    def _fall_back(self, nonfinite: bool) -> bool:
        guided, self.guide = self.guide is not None, None
        return guided


class Supplied(Explicit):
    """The user's own Jacobian: `derivative` returns the real m × n matrix."""

    def __init__(
        self, function: Callable[[Tensor], Tensor], context: Context, derivative: Callable[[Tensor], Tensor], name: str
    ) -> None:
        super().__init__(function, context)
        self.derivative, self.name = derivative, name

    def _differentiate(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        return self.residuals(x), self._dense(self.name, self.derivative(x).detach().to(x.dtype))

    def expand(self, x: Tensor, total: Callable[[Tensor], Tensor]) -> Expansion:
        def gradient(point: Tensor) -> Tensor:
            residuals, jacobian = self.linearize(point)
            leaf = residuals.detach().requires_grad_()
            with torch.enable_grad():
                return jacobian.transposed_times(Trace(total(leaf), [leaf]).pull_back(None))

        residuals, centre = self.residuals(x), gradient(x)
        hessian = differences(gradient, x, centre, self.context.bounds, self.eps)
        return Expansion(residuals, centre, self._dense(self.name, hessian))

    def _fall_back(self, nonfinite: bool) -> bool:
        return False
