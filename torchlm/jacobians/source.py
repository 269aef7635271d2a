"""The residuals and derivatives that the solver takes, with the check at the answer.

No route is taken on trust. `Source.confirm` compares what the solver saw at its answer with the user's own function.
If the values differ, that function takes the place of its stand-in. If the slopes differ, every later Jacobian is
tested too, and differences replace those that fail: a derivative is often wrong at one point only, such as a rotation
of zero.
"""

import math
from contextlib import suppress

import torch
from torch import Tensor

from torchlm.jacobians.central import Central
from torchlm.jacobians.evaluator import REFUSALS, Evaluation
from torchlm.jacobians.fallback import Fallback, Mismatch, differing_columns
from torchlm.jacobians.interface import Expansion, Residuals
from torchlm.jacobians.route import Reason, Total
from torchlm.jacobians.router import Router
from torchlm.jacobians.slopes import SlopeTest
from torchlm.linear.operator import Jacobian
from torchlm.problem.bounds import Bounds

_WRONG = Reason(
    "autograd's derivatives did not match the function at this point",
    "look for detach(), a branch of torch.where or a wrong backward function",
)


def checked(source: Residuals, x: Tensor) -> tuple[Tensor, Jacobian]:
    """A linearization outside the iteration, with the checks that the iteration would make."""
    while True:
        residuals, jacobian = source.linearize(x)
        if residuals.ndim == 0 or jacobian.is_sound:
            return residuals, jacobian
        nonfinite = not math.isfinite(jacobian.transposed_times(torch.ones_like(residuals)).sum())
        is_wrong = jacobian.check_error is not None and not jacobian.check_error <= 1
        jacobian.is_sound = not (nonfinite or is_wrong)
        if jacobian.is_sound or not source.fall_back(nonfinite):
            return residuals, jacobian


def defined_start(source: Residuals, x: Tensor, bounds: Bounds | None) -> Tensor:
    """A start on a bound moves just inside, if the function is not defined there."""
    if bounds is None or not bounds.active(x).any():
        return x
    with suppress(*REFUSALS):
        if source.residuals(x).isfinite().all():
            return x
    return bounds.inside(x)


class Source(Router):
    tests_next = False
    """Whether the next Jacobian is to be tested against the function."""
    tests_all = False
    """Whether every one is, because one has failed."""
    mismatch: Mismatch | None = None
    """The last that was found."""

    @property
    def needs_differences(self) -> bool:
        """Whether autograd has failed this function, so that nothing computed from the answer should use it."""
        return self.mismatch is not None or self.lacks_derivative

    def _linearize(self, at: Evaluation) -> tuple[Tensor, Jacobian]:
        if not (self.may_rescue and (self.tests_next or self.tests_all)):
            return super()._linearize(at)
        residuals, jacobian = self._by_routes(at, check_at_once=True)
        if residuals.numel() and residuals.ndim:  # An objective is tested when it is expanded.
            self.tests_next = False
            if self.mismatch and not self.mismatch.is_corrected:  # It held for another point.
                self.mismatch = None
            if self._is_in_doubt() and self._test(at.x, residuals, jacobian).slopes_differ():
                jacobian = self._replaced(at, jacobian)
        return residuals, jacobian

    def expand(self, x: Tensor, total: Total) -> Expansion:
        is_due, self.tests_next = self.may_rescue and (self.tests_next or self.tests_all), False
        if not is_due or not self._gradient_differs(x):
            return super().expand(x, total)
        self.mismatch, self.tests_all = self.mismatch or Mismatch(), True
        return self._expand(x, total, [Central()], _WRONG)

    def confirm(self, x: Tensor, keep: bool = False) -> Mismatch | None:
        """The check at the answer. After a mismatch that `is_corrected`, the run should go on.

        With `keep`, a Jacobian that passes serves the next call of `linearize` at x.
        """
        if not self._is_in_doubt() and not self.tests_all:
            return None
        residuals, jacobian = checked(self, x)
        if residuals.ndim == 0:
            return self._confirm_gradient(x)
        if not len(residuals):
            return None
        test = self._test(x, residuals, jacobian)
        if test.values_differ() and self._leave_stand_in():
            return self.mismatch
        if self.tests_all and self.may_rescue:  # This Jacobian has been tested.
            return None if self.mismatch is None or self.mismatch.is_corrected else self.mismatch
        if test.slopes_differ():
            return self._leave_derivatives(x, residuals, jacobian)
        if keep:
            self._replacement = x, residuals, jacobian
        return None

    def _confirm_gradient(self, x: Tensor) -> Mismatch | None:
        """For a scalar objective."""
        if self.tests_all or not self._gradient_differs(x):
            return None
        self.mismatch, self.tests_all = Mismatch(is_corrected=self.may_rescue), self.may_rescue
        return self.mismatch

    def _leave_stand_in(self) -> bool:
        """Change to the user's own function. False if that is in use already."""
        evaluator, routes = self.fallback.of(self.evaluator)
        if evaluator is self.evaluator:
            return False
        self.evaluator, self.routes, self.route = evaluator, routes, routes[0]
        self.fallback, self.mismatch = Fallback(), Mismatch(in_values=True)
        self.forget()
        return True

    def _leave_derivatives(self, x: Tensor, residuals: Tensor, jacobian: Jacobian) -> Mismatch | None:
        """None if differences bear the Jacobian out after all."""
        before = self.mismatch
        self._replacement = x, residuals, self._replaced(self._at(x), jacobian)
        self.forget()
        return None if self.mismatch is before else self.mismatch

    def _is_in_doubt(self) -> bool:
        return not self.route.by_differences or self.fallback.untouched is not None

    def _test(self, x: Tensor, residuals: Tensor, jacobian: Jacobian) -> SlopeTest:
        return SlopeTest(self.fallback.untouched or self.values, x, residuals, jacobian, self.bounds, self.eps)

    def _gradient_differs(self, x: Tensor) -> bool:
        """For a method that takes a gradient, and no Jacobian."""
        if self.routes[0].by_differences:
            return False
        try:
            residuals, jacobian = self._by_routes(at := self._at(x), check_at_once=True)
            if residuals.ndim:
                return bool(len(residuals)) and self._test(x, residuals, jacobian).slopes_differ()
            gradient = at.dense("autograd", at.graph.pull_back(None)[None])
        except NotImplementedError:  # There is none to test.
            return False
        test = SlopeTest(lambda at: self.values(at)[None], x, residuals[None], gradient, self.bounds, self.eps)
        return test.slopes_differ()

    def _replaced(self, at: Evaluation, jacobian: Jacobian) -> Jacobian:
        """In place of one that has failed its test, unless differences bear it out after all."""
        kept = self.route, self._name, self._reasons
        found = self._by_differences(at, _WRONG)
        columns = () if found is None else differing_columns(jacobian, found, self.eps)
        if found is None or columns:
            self.mismatch = Mismatch(columns, is_corrected=self.may_rescue and found is not None)
            self.tests_all = self.may_rescue
        if found is not None and columns and self.may_rescue:
            return found
        self.route, self._name, self._reasons = kept
        return jacobian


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
        self.checked(x)  # The route is not known before.
        self.confirm(x)
        return self.checked(x)

    def know(self, x: Tensor, residuals: Tensor) -> None:
        """Those of a call that was made before this source was."""
        self._at(x).residuals = residuals

    def checked(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        return checked(self, x)
