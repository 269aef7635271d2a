"""The user's code with its derivatives: the first route that applies gives them, and differences if none can."""

from collections.abc import Sequence
from contextlib import suppress

from torch import Tensor

from torchlm.jacobians import check
from torchlm.jacobians.central import Central
from torchlm.jacobians.evaluator import REFUSALS, Evaluation, Evaluator
from torchlm.jacobians.fallback import Fallback
from torchlm.jacobians.interface import Expansion
from torchlm.jacobians.route import Origin, Reason, Route, Total
from torchlm.jacobians.sparse.path import Sparse
from torchlm.jacobians.supplied import Supplied
from torchlm.linear.operator import Jacobian
from torchlm.problem.bounds import Bounds

_NONFINITE = Reason(
    "autograd's derivatives were NaN or inf at this point",
    "look for a square root or a power at 0, or an unsafe branch of torch.where",
)
_MISSING = Reason("torch has no derivative for one of the operations")


def detached() -> ValueError:
    return ValueError(
        "the residuals are detached: they do not depend on the optimizer's parameters. Remove any detach(), no_grad(), "
        'item() or NumPy step, and check that the optimizer was given this model; or use jacobian="central"'
    )


class Router:
    lacks_derivative = False
    """Whether torch has proved to have none for some operation."""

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
        self.route = routes[0]
        """That of the last Jacobian."""
        self._columns: int | None = None
        """Of the last Jacobian; None after a Hessian, which nothing can stand in for."""
        self._replacement: tuple[Tensor, Tensor, Jacobian] | None = None
        """A point with its residuals and its Jacobian, which is ready for the next call of `linearize` there."""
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
        at = self._at(x)
        return self.route.prepare(at) if self.route.wants_graphs else self.routes[0].residuals(at)

    def values(self, x: Tensor) -> Tensor:
        return self.evaluator.values(x)

    def linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        at, self._columns, self._x = self._at(x), len(x), x
        replacement, self._replacement = self._replacement, None
        if replacement is not None and replacement[0].equal(x):
            return replacement[1:]
        self._reasons = []
        try:
            with self.evaluator.listening():
                return self._linearize(at)
        except NotImplementedError:
            if not self.may_rescue or (found := self._by_differences(at, _MISSING)) is None:
                raise
            self.lacks_derivative = True
            return at.residuals, found

    def _linearize(self, at: Evaluation) -> tuple[Tensor, Jacobian]:
        return self._by_routes(at, self.check_at_once)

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

    def _by_differences(self, at: Evaluation, reason: Reason) -> Jacobian | None:
        pattern = None
        # A special point, such as 0, may hide entries of the pattern, or the pattern itself.
        for route in [each for each in self.routes if isinstance(each, Sparse) and each.may_apply(len(at.x))]:
            step = 1e-2 * at.x.abs().masked_fill(at.x == 0, 1) * check.probe(len(at.x), at.x.dtype, at.x.device)
            nearby = at.x + step if self.bounds is None else self.bounds.project(at.x + step)
            with suppress(*REFUSALS):
                pattern = None if (there := route.jacobian(self._at(nearby))) is None else there.sparse()
        if (found := self.fallback.jacobian(at, pattern)) is None:
            return None
        self.route, self._name, self._reasons = found[0], found[1].name, [reason]
        return found[1]

    def expand(self, x: Tensor, total: Total) -> Expansion:
        try:
            return self._expand(x, total, self.routes, Reason("the method needs second derivatives"))
        except NotImplementedError:
            if not self.may_rescue:
                raise
            self.lacks_derivative = True
            return self._expand(x, total, [Central()], _MISSING)

    def _expand(self, x: Tensor, total: Total, routes: Sequence[Route], reason: Reason) -> Expansion:
        at, self._columns = self._at(x), None
        for route in routes:
            with self.evaluator.listening():
                expansion = route.expand(at, total)
            if expansion is not None:
                self._name, self._reasons = expansion.hessian.name, [reason]
                return expansion
        raise detached()

    def fall_back(self, nonfinite: bool) -> bool:
        if not nonfinite:
            self.route.distrust()
            return True
        if self._columns is None or self.route.recover():
            return self._columns is not None
        if not self.may_rescue or self.route.by_differences or isinstance(self.route, Supplied):
            return False
        if _NONFINITE in self._reasons or (found := self._by_differences(at := self._at(self._x), _NONFINITE)) is None:
            return False
        self._replacement = at.x, at.residuals, found
        return True

    def learn_noise(self, share: float) -> None:
        self.evaluator.noise = 3 * share  # It was measured on one line alone.
        self.forget()

    def forget(self) -> None:
        """The next Jacobian will differ from the last, even at the same point."""
