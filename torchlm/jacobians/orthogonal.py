"""The Jacobian of orthogonal distances: that of the plain residuals at the nearest points, with its rows weighted."""

from collections.abc import Callable

from torch import Tensor

from torchlm.jacobians.evaluator import Evaluation
from torchlm.jacobians.route import Route
from torchlm.jacobians.source import CachedSource
from torchlm.linear.operator import Jacobian
from torchlm.problem.curve import Curve
from torchlm.problem.orthogonal import FootPoints


class Orthogonal(Route):
    def __init__(self, curve: Curve, source_of: Callable[[Callable[[Tensor], Tensor]], CachedSource]) -> None:
        """`source_of` takes the residuals of the curve without errors in x."""
        self.curve, self._plain = curve, curve.with_exact_x()
        self._source = source_of(lambda theta: self._plain.residuals(theta))
        self.by_differences = self._source.route.by_differences
        self._found: tuple[Evaluation, FootPoints] | None = None

    def _foot_points(self, at: Evaluation) -> FootPoints:
        if self._found is None or self._found[0] is not at:
            self._found = at, self.curve.foot_points(at.x)
            at.residuals = self._found[1].residuals.reshape(-1)
        return self._found[1]

    def prepare(self, at: Evaluation) -> Tensor:
        self._foot_points(at)
        return at.residuals

    residuals = prepare

    def jacobian(self, at: Evaluation) -> Jacobian:
        foot_points = self._foot_points(at)
        self._plain = self.curve.with_exact_x(foot_points.z)
        return self._source.checked(at.x)[1].weighted(foot_points.weights)

    def column_error(self, eps: float) -> float:
        return self._source.column_error
