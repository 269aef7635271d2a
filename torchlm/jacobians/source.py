"""The user's code with its derivatives, as the solver takes it: the first route that applies gives them.

No route is taken on trust. `Source.confirm` compares what the solver saw at its answer with the user's own function.
If the values differ, that function takes the place of its stand-in. If the slopes differ, every later Jacobian is
tested too, and differences replace those that fail: a derivative is often wrong at one point only, such as a rotation
of zero.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from torchlm.jacobians import check
from torchlm.jacobians.central import Central
from torchlm.jacobians.evaluator import REFUSALS, Evaluation, Evaluator
from torchlm.jacobians.fallback import Fallback, Mismatch, differing_columns
from torchlm.jacobians.route import Origin, Reason, Route, Total
from torchlm.jacobians.slopes import SlopeTest
from torchlm.jacobians.sparse.path import Sparse
from torchlm.jacobians.supplied import Supplied
from torchlm.linear.operator import Jacobian
from torchlm.problem.bounds import Bounds
from torchlm.solver.objective import Expansion, Residuals

_NONFINITE = Reason(
    "autograd's derivatives were NaN or inf at this point",
    "look for a square root or a power at 0, or an unsafe branch of torch.where",
)
_MISSING = Reason("torch has no derivative for one of the operations")
_WRONG = Reason(
    "autograd's derivatives did not match the function at this point",
    "look for detach(), a branch of torch.where or a wrong backward function",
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
        if residuals.ndim == 0:
            return residuals, jacobian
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
        fallback: Fallback | None = None,
    ) -> None:
        """`may_rescue` lets differences stand in at a point where the derivatives are wrong, missing or not finite.

        `check_at_once` spends a host read on checking each Jacobian, for callers that cannot retry later.
        """
        self.evaluator, self.routes, self.memory_limit, self.bounds = evaluator, routes, memory_limit, bounds
        self.may_rescue, self.check_at_once, self.fallback = may_rescue, check_at_once, fallback or Fallback()
        self.tests_next = False
        """Whether the next Jacobian is to be tested against the function."""
        self.tests_all = False
        """Whether every one is, because one has failed."""
        self.mismatch: Mismatch | None = None
        """The last that was found."""
        self.route = routes[0]
        """That of the last Jacobian."""
        self._columns: int | None = None
        """Of the last Jacobian; None after a Hessian, which nothing can stand in for."""
        self._rescued: tuple[Tensor, Tensor, Jacobian] | None = None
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
        at, self._columns, self._x = self._at(x), len(x), x
        rescued, self._rescued = self._rescued, None
        if rescued is not None and rescued[0].equal(x):
            return rescued[1:]
        tests, self._reasons = self.may_rescue and (self.tests_next or self.tests_all), []
        try:
            residuals, jacobian = self._by_routes(at, self.check_at_once or tests)
        except NotImplementedError:
            if not self.may_rescue or (found := self._by_differences(at, _MISSING)) is None:
                raise
            return at.residuals, found
        if tests and residuals.numel() and residuals.ndim:
            self.tests_next, self.mismatch = False, self.mismatch if self.mismatch and self.mismatch.is_mended else None
            if self._is_in_doubt() and self._test(x, residuals, jacobian).slopes_differ():
                jacobian = self._mended(at, jacobian)
        return residuals, jacobian

    def _by_routes(self, at: Evaluation, check_at_once: bool) -> tuple[Tensor, Jacobian]:
        residuals = self.routes[0].prepare(at)
        if residuals.ndim == 0 or len(residuals) == 0:  # An objective is expanded instead; a rank may have no rows.
            return residuals, at.dense("autograd", at.x.new_zeros(0, len(at.x)))
        for route in self.routes:
            self.route = route
            while (jacobian := route.jacobian(at)) is not None:
                self._name = jacobian.name
                if not check_at_once or jacobian.check_error is None:
                    return residuals, jacobian
                if not jacobian.check_error > 1:
                    jacobian.check_error = None
                    return residuals, jacobian
                self.route.distrust()
            if self.route.declined is not None:
                self._reasons.append(self.route.declined)
        raise detached()

    def expand(self, x: Tensor, total: Total) -> Expansion:
        routes, reason = self.routes, Reason("the method needs second derivatives")
        try:
            if self.may_rescue and (self.tests_next or self.tests_all):
                self.tests_next = False
                if self._slopes_differ(x):
                    self.mismatch, self.tests_all = self.mismatch or Mismatch(), True
                    routes, reason = [Central()], _WRONG
            return self._expand(x, total, routes, reason)
        except NotImplementedError:
            if not self.may_rescue:
                raise
            return self._expand(x, total, [Central()], _MISSING)

    def _expand(self, x: Tensor, total: Total, routes: Sequence[Route], reason: Reason) -> Expansion:
        at, self._columns = self._at(x), None
        for route in routes:
            if (expansion := route.expand(at, total)) is not None:
                self._name, self._reasons = expansion.hessian.name, [reason]
                return expansion
        raise detached()

    def fall_back(self, nonfinite: bool) -> bool:
        if not nonfinite:
            self.route.distrust()
            return True
        if self._columns is None or self.route.mend():
            return self._columns is not None
        if not self.may_rescue or self.route.by_differences or isinstance(self.route, Supplied):
            return False
        if _NONFINITE in self._reasons or (found := self._by_differences(at := self._at(self._x), _NONFINITE)) is None:
            return False
        self._rescued = at.x, at.residuals, found
        return True

    def confirm(self, x: Tensor) -> Mismatch | None:
        """The check at the answer. After a mismatch that `is_mended`, the run should go on."""
        if not self._is_in_doubt() and not self.tests_all:
            return None
        residuals, jacobian = checked(self, x)
        if residuals.ndim == 0:
            if self.tests_all or not self._slopes_differ(x):
                return None
            self.mismatch, self.tests_all = Mismatch(is_mended=self.may_rescue), self.may_rescue
            return self.mismatch
        if not len(residuals):
            return None
        test = self._test(x, residuals, jacobian)
        if test.values_differ() and self.fallback.of(self.evaluator)[0] is not self.evaluator:
            self.evaluator, self.routes = self.fallback.of(self.evaluator)
            self.route, self.fallback, self.mismatch = self.routes[0], Fallback(), Mismatch(in_values=True)
            self.forget()
            return self.mismatch
        if self.tests_all and self.may_rescue:  # This Jacobian has been tested.
            return None if self.mismatch is None or self.mismatch.is_mended else self.mismatch
        if not test.slopes_differ():
            return None
        before = self.mismatch
        self._rescued = x, residuals, self._mended(self._at(x), jacobian)
        self.forget()
        return None if self.mismatch is before else self.mismatch

    def _is_in_doubt(self) -> bool:
        return not self.route.by_differences or self.fallback.untouched is not None

    def _test(self, x: Tensor, residuals: Tensor, jacobian: Jacobian) -> SlopeTest:
        return SlopeTest(self.fallback.untouched or self.values, x, residuals, jacobian, self.bounds, self.eps)

    def _slopes_differ(self, x: Tensor) -> bool:
        """For a method that takes a gradient, and no Jacobian."""
        if self.routes[0].by_differences:
            return False
        residuals, jacobian = self._by_routes(at := self._at(x), True)
        if residuals.ndim:
            return bool(len(residuals)) and self._test(x, residuals, jacobian).slopes_differ()
        gradient = at.dense("autograd", at.graph.pull_back(None)[None])
        test = SlopeTest(lambda at: self.values(at)[None], x, residuals[None], gradient, self.bounds, self.eps)
        return test.slopes_differ()

    def _mended(self, at: Evaluation, jacobian: Jacobian) -> Jacobian:
        """In place of one that has failed its test, unless differences bear it out after all."""
        kept = self.route, self._name, self._reasons
        found = self._by_differences(at, _WRONG)
        columns = () if found is None else differing_columns(jacobian, found, self.eps)
        if found is None or columns:
            self.mismatch = Mismatch(columns, is_mended=self.may_rescue and found is not None)
            self.tests_all = self.may_rescue
        if found is not None and columns and self.may_rescue:
            return found
        self.route, self._name, self._reasons = kept
        return jacobian

    def _by_differences(self, at: Evaluation, reason: Reason) -> Jacobian | None:
        pattern = None
        if isinstance(route := self.route, Sparse):  # A special point, such as 0, may hide entries of the pattern.
            step = 1e-2 * at.x.abs().masked_fill(at.x == 0, 1) * check.probe(len(at.x), at.x.dtype, at.x.device)
            nearby = at.x + step if self.bounds is None else self.bounds.project(at.x + step)
            with suppress(*REFUSALS):
                pattern = (there := route.jacobian(self._at(nearby))) and there.sparse()
        if (found := self.fallback.jacobian(at, pattern)) is None:
            return None
        self.route, self._name, self._reasons = found[0], found[1].name, [reason]
        return found[1]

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
        if self._evaluated is None or self._evaluated.x is not x or self._evaluated.evaluator is not self.evaluator:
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

    def verified(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        """For a Jacobian that goes into a result with no run before it."""
        self.checked(x)
        self.confirm(x)
        return self.checked(x)

    def know(self, x: Tensor, residuals: Tensor) -> None:
        """Those of a call that was made before this source was."""
        self._at(x).residuals = residuals

    def checked(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        return checked(self, x)
