"""The user's code with its derivatives, as the solver takes it: the first route that applies gives them."""

import math
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from torchlm.jacobians.central import Central
from torchlm.jacobians.evaluator import REFUSALS, Evaluation, Evaluator
from torchlm.jacobians.route import Origin, Reason, Route, Total
from torchlm.jacobians.supplied import Supplied
from torchlm.linear.operator import Jacobian
from torchlm.problem.bounds import Bounds
from torchlm.solver.objective import Expansion, Residuals

_RESCUE_COLUMNS = 500  # Differences stand in for derivatives that are NaN only while they are affordable.
_RESCUED = Reason(
    "autograd's derivatives were NaN or inf at this point",
    "look for a square root or a power at 0, or an unsafe branch of torch.where",
)


def detached() -> ValueError:
    return ValueError(
        "the residuals are detached: they do not depend on the optimizer's parameters. Remove any detach(), no_grad(), "
        'item() or NumPy step, and check that the optimizer was given this model; or use jacobian="central"'
    )


def checked(source: Residuals, x: Tensor) -> tuple[Tensor, Jacobian]:
    """A linearization outside the iteration, with the checks that the iteration would make."""
    while True:
        residuals, jacobian = source.linearize(x)
        nonfinite = not math.isfinite(jacobian.transposed_times(torch.ones_like(residuals)).sum())
        is_wrong = jacobian.check_error is not None and not jacobian.check_error <= 1
        if not (nonfinite or is_wrong) or not source.fall_back(nonfinite):
            return residuals, jacobian


def defined_start(source: Residuals, x: Tensor, bounds: Bounds | None) -> Tensor:
    """A start on a bound moves just inside, if the function is not defined there."""
    if bounds is None or not bounds.active(x).any():
        return x
    with suppress(*REFUSALS):
        if source.residuals(x).isfinite().all():
            return x
    return bounds.inside(x)


class Source:
    def __init__(
        self,
        evaluator: Evaluator,
        routes: Sequence[Route],
        memory_limit: int,
        bounds: Bounds | None = None,
        may_rescue: bool = False,
        check_at_once: bool = False,
    ) -> None:
        """`may_rescue` lets differences stand in at a point where the derivatives are not finite.

        `check_at_once` spends a host read on checking each Jacobian, for callers that cannot retry later.
        """
        self.evaluator, self.routes, self.memory_limit, self.bounds = evaluator, routes, memory_limit, bounds
        self.may_rescue, self.check_at_once = may_rescue, check_at_once
        self.route = routes[0]
        """That of the last Jacobian."""
        self._columns: int | None = None
        """Of the last Jacobian; None after a Hessian, which nothing can stand in for."""
        self._rescue: list[Route] = []
        self._name = "none"
        self._reasons: list[Reason] = []
        """Why the routes before the last Jacobian's were passed over."""

    @property
    def eps(self) -> float:
        return self.evaluator.eps

    @property
    def column_error(self) -> float:
        return self.route.column_error(self.eps)

    @property
    def terms(self) -> Sequence[tuple[str, slice]]:
        return () if self.evaluator.layout is None else self.evaluator.layout.terms

    def origins(self, count: int) -> list[Origin]:
        """For each of the `count` parameter tensors, where its columns of the last Jacobian or Hessian came from."""
        route, is_hessian = self.route, self._columns is None
        whys, cures = zip(*self._reasons, Reason("") if is_hessian else route.taken, strict=True)
        common = Origin(self._name, "; ".join(filter(None, whys)), "; ".join(filter(None, cures)))
        return [common if is_hessian else route.exceptions.get(index, common) for index in range(count)]

    def _at(self, x: Tensor) -> Evaluation:
        return Evaluation(self.evaluator, x, self.bounds, self.memory_limit)

    def residuals(self, x: Tensor) -> Tensor:
        return self.routes[0].residuals(self._at(x))

    def values(self, x: Tensor) -> Tensor:
        return self.evaluator.values(x)

    def linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        at, routes, self._rescue = self._at(x), self._rescue or self.routes, []
        residuals, self._columns = routes[0].prepare(at), len(x)
        if residuals.ndim == 0 or len(residuals) == 0:  # An objective is expanded instead; a rank may have no rows.
            return residuals, at.dense("autograd", x.new_zeros(0, len(x)))
        self._reasons = [] if routes is self.routes else [_RESCUED]
        for self.route in routes:
            while (jacobian := self.route.jacobian(at)) is not None:
                self._name = jacobian.name
                if not self.check_at_once or jacobian.check_error is None:
                    return residuals, jacobian
                if not jacobian.check_error > 1:
                    jacobian.check_error = None
                    return residuals, jacobian
                self.route.distrust()
            if self.route.declined is not None:
                self._reasons.append(self.route.declined)
        raise detached()

    def expand(self, x: Tensor, total: Total) -> Expansion:
        at, self._columns = self._at(x), None
        for route in self.routes:
            if (expansion := route.expand(at, total)) is not None:
                self._name, self._reasons = expansion.hessian.name, [Reason("the method needs second derivatives")]
                return expansion
        raise detached()

    def fall_back(self, nonfinite: bool) -> bool:
        if not nonfinite:
            self.route.distrust()
            return True
        if self._columns is None or self.route.mend():
            return self._columns is not None
        is_autograd = not isinstance(self.route, Central | Supplied)
        self._rescue = [Central()] * (self.may_rescue and is_autograd and self._columns <= _RESCUE_COLUMNS)
        return bool(self._rescue)

    def take_differences(self) -> bool:
        """From now on, unless the caller asked for another route by name. Returns whether it will."""
        if self.may_rescue:
            self.routes = [Central()]
            self.forget()
        return self.may_rescue

    def learn_noise(self, share: float) -> None:
        self.evaluator.noise = 3 * share  # It was measured on one line alone.
        self.forget()

    def forget(self) -> None:
        """The next Jacobian will differ from the last, even at the same point."""


class CachedSource(Source):
    """For a `Function`: the accepted trial serves the next linearization, and the last Jacobian the covariance."""

    linearizations = 0
    _evaluated: Evaluation | None = None
    _linearized: tuple[Tensor, Tensor, Jacobian] | None = None

    def _at(self, x: Tensor) -> Evaluation:
        if self._evaluated is None or self._evaluated.x is not x:
            self._evaluated = super()._at(x)
        return self._evaluated

    def linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        if self._linearized is None or self._linearized[0] is not x:
            self._linearized = None  # Free one Jacobian before making the next.
            self._linearized = x, *super().linearize(x)
            self.linearizations += 1
        return self._linearized[1:]

    def expand(self, x: Tensor, total: Total) -> Expansion:
        self.linearizations += 1
        return super().expand(x, total)

    def fall_back(self, nonfinite: bool) -> bool:
        self._linearized = None
        return super().fall_back(nonfinite)

    def forget(self) -> None:
        self._linearized = None

    def know(self, x: Tensor, residuals: Tensor) -> None:
        """Those of a call that was made before this source was."""
        self._at(x).residuals = residuals

    def checked(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        return checked(self, x)
