"""The route by central differences, which asks nothing of a function but its values."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchlm.basics import tolerances
from torchlm.jacobians.autograd import pull_back
from torchlm.jacobians.differences import Differences, Stencil, differences, forward, one_by_one
from torchlm.jacobians.evaluator import Evaluation
from torchlm.jacobians.interface import Expansion
from torchlm.jacobians.route import Many, Route, Total
from torchlm.linear.operator import Jacobian
from torchlm.problem.bounds import Bounds


class Central(Route):
    by_differences = True

    def __init__(self, shares: Sequence[float] | None = None) -> None:
        """`shares` fixes the increments, relative to each parameter."""
        self.shares = shares
        self.stencils: list[Stencil] = []
        """Those of the last central Jacobian."""
        self.allows_forward = False
        """Whether forward differences will do, at half the price, as they do far from the minimum."""
        self._origin: Tensor | None = None

    def prepare(self, at: Evaluation) -> Tensor:
        return at.residuals

    def jacobian(self, at: Evaluation) -> Jacobian:
        at.require_dense("central")
        around = Differences(at.evaluator.around, at.x, at.residuals, at.bounds, at.evaluator.eps)
        if self.allows_forward and self._origin is not None:
            increments = at.x.new_tensor([each.increment for each in self.stencils])
            # Increments serve while no parameter has moved by the scale on which it acts.
            is_near = ((at.x - self._origin).abs() * tolerances.central_increment(around.eps) < increments).all()
            if is_near and (matrix := _forward(at, self.stencils)).isfinite().all():
                return at.dense("forward", matrix)
        if self.shares is None:
            (matrix, self.stencils), self._origin = around.adaptive(), at.x
        else:
            self.stencils = around.relative(self.shares)
            matrix = around.along(self.stencils)
        return at.dense("central", matrix.T)

    def expand(self, at: Evaluation, total: Total) -> Expansion:
        evaluate = one_by_one(lambda point: at.evaluator.values(point).reshape(-1))

        def around(point: Tensor, residuals: Tensor) -> Differences:
            return Differences(evaluate, point, residuals.reshape(-1), at.bounds, at.evaluator.eps)

        _, stencils = around(at.x, at.residuals).adaptive()

        def matrix(point: Tensor, residuals: Tensor) -> Tensor:
            """With the increments of the centre: others would bring another error, which would pass for curvature."""
            near = around(point, residuals)
            return near.along([near.stencil(each.parameter, each.increment, each.side) for each in stencils]).T

        return expand_by_differences(at, total, matrix, tolerances.central_error(at.evaluator.eps), "central")

    def columns(
        self, function: Many, x: Tensor, rows: int, bounds: Bounds | None, eps: float
    ) -> tuple[Tensor, Sequence[Tensor]]:
        centre, evaluate = function(x.unbind()), one_by_one(lambda moved: function(moved.unbind()))
        return centre, Differences(evaluate, x, centre, bounds, eps).adaptive()[0].unbind()

    def column_error(self, eps: float) -> float:
        return tolerances.column_tolerance(eps)


class Guided(Central):
    """With the stencils of a guide, which was linearized at the same point on a sample of the rows."""

    def __init__(self, guide: Central, one_sided: bool) -> None:
        super().__init__(guide.shares)
        self.guide: Central | None = guide
        self.one_sided = one_sided

    def jacobian(self, at: Evaluation) -> Jacobian:
        if self.guide is None:
            return super().jacobian(at)
        arguments, eps = (at.evaluator.around, at.x, at.residuals, at.bounds), at.evaluator.eps
        if not self.one_sided:
            return at.dense("central", Differences(*arguments, eps).along(self.guide.stencils).T)
        return at.dense("forward", _forward(at, self.guide.stencils))

    def recover(self) -> bool:
        guided, self.guide = self.guide is not None, None
        return guided

    def column_error(self, eps: float) -> float:
        return 10 * tolerances.half_digits(eps) if self.guide and self.one_sided else super().column_error(eps)


def _forward(at: Evaluation, stencils: Sequence[Stencil]) -> Tensor:
    eps = at.evaluator.eps
    shorter = tolerances.half_digits(eps) / tolerances.central_increment(eps)
    increments = at.x.new_tensor([shorter * each.increment for each in stencils])
    return forward(at.evaluator.around, at.x, at.residuals, at.bounds, increments).T


def expand_by_differences(
    at: Evaluation, total: Total, matrix: Callable[[Tensor, Tensor], Tensor], eps: float, name: str
) -> Expansion:
    """The Hessian from gradients that are good to `eps`. `matrix` gives J from a point and its residuals."""

    def gradient(point: Tensor) -> Tensor:
        leaf = at.evaluator.values(point).requires_grad_()
        with torch.enable_grad():
            (seed,) = pull_back(total(leaf), [leaf])
        return seed.reshape(-1) @ matrix(point, leaf.detach())

    centre = gradient(at.x)
    return Expansion(at.residuals, centre, _Hessian(name, gradient, centre, at, eps))


class _Hessian(Jacobian):
    """Differences of the gradient. Steepest descent needs only one product, and so is spared the n columns."""

    def __init__(
        self, name: str, gradient: Callable[[Tensor], Tensor], centre: Tensor, at: Evaluation, eps: float
    ) -> None:
        super().__init__(name, (len(centre), len(centre)), centre, at.memory_limit)
        self.gradient, self.at, self.eps = gradient, at, eps

    def times(self, v: Tensor) -> Tensor:
        x, bounds = self.at.x, self.at.bounds
        step = tolerances.half_digits(self.eps) * (x.norm() + (x.norm() == 0)) / (v.norm() + (v.norm() == 0))
        moved = x - step * v if bounds is None else bounds.project(x - step * v)
        return (self.like - self.gradient(moved)) / step

    def transposed_times(self, u: Tensor) -> Tensor:
        return self.times(u)

    def row_blocks(self) -> Iterator[Tensor]:
        yield differences(self.gradient, self.at.x, self.like, self.at.bounds, self.eps)

    def weighted(self, weights: Tensor) -> Jacobian:
        raise TypeError("a Hessian has no rows to weight")
