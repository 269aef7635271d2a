"""Lower points that the stopping tests cannot see, because J is singular or nearly so.

A valley may be so narrow that no step along it gains more than rounding, although its floor still falls. And where two
terms of a model have merged, as two exponentials with one rate, J loses rank and the cost is level along a line. The
point is a minimum only if no point of that line has a way down.

Both tests take a long step, and let a few iterations bring it back to the floor.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import torch
from torch import Tensor

from torchlm.basics.refusals import REFUSALS
from torchlm.basics.scalars import divide, minimum, sqrt
from torchlm.basics.tolerances import exact_column_error
from torchlm.inference.plateau import FAINT, shaken
from torchlm.jacobians.evaluator import forgiving
from torchlm.solver import stopping
from torchlm.solver.objective import Problem
from torchlm.solver.review.weak import WeakDirections
from torchlm.solver.single import descend

_WORTH = 4  # negligible reductions
_ITERATIONS = 6
_LONGEST = 100  # Gauss-Newton steps
_MOST_SLIDES = 8
_SHAKE = 0.1


class Valley:
    def __init__(
        self, problem: Problem, x: Tensor, residuals: Tensor, weak: Callable[[Tensor], WeakDirections]
    ) -> None:
        """`weak` gives the weak directions at any point."""
        self.problem, self.x, self.weak, self.here = problem, x, weak, weak(x)
        self.values = forgiving(problem.source.values, residuals)
        self.cost, options = problem.costs(x, residuals)[0].item(), problem.options
        self.size = size = torch.linalg.vector_norm(self.here.norms * x * self.here.free).item()
        point = stopping.Point(self.cost, 0.0, 0.0, size, 0.0)
        rounding = stopping.negligible_reduction(point, stopping.cost_error(point, len(residuals), problem.source.eps))
        self.negligible = max(rounding, (options.ftol or 0.0) * self.cost, (options.gtol or 0.0) * self.cost)

    def lower_point(self) -> Tensor | None:
        """One that is clearly lower, if there is one."""
        for starts, iterations in ((self._along_floor(), _ITERATIONS), (self._off_merger(), 3 * _ITERATIONS)):
            for start in starts:
                with suppress(*REFUSALS):  # As when the model is not defined there.
                    last, floor = descend(self.problem, start, iterations)
                    if last.cost < self.cost - self.negligible:
                        return floor
        return None

    def _cost(self, x: Tensor) -> float:
        return self.problem.costs(x, self.values(x))[0].item()

    def _along_floor(self) -> Iterator[Tensor]:
        """Shares of the Gauss-Newton step, while they promise enough. None is longer than x itself."""
        if self.problem.region is not None and self.problem.region.presses:  # That step would leave the constraints.
            return
        here = self.here
        inverses = (1 / here.values).masked_fill(here.values <= exact_column_error(self.problem.source.eps) / 100, 0)
        half = inverses * (here.steps @ here.gradient)
        promise, length = (half @ half).item() / 2, torch.linalg.vector_norm(half * inverses).item()
        # A robust loss is flatter than its weights say. Its floor may fall far, even if rounding hides the promise.
        reach = _WORTH * divide(self.negligible, promise)
        most = 2 * reach if self.problem.loss is not None and 1 < reach < _LONGEST else 1.0
        share = minimum(divide(self.size + sqrt(2 * self.cost), length), most)
        while share * promise > _WORTH * self.negligible and self.problem.options.xtol in (None, 0):
            yield self.problem.move(self.x, -share * (half * inverses) @ here.steps)
            share /= 8

    def _off_merger(self) -> Iterator[Tensor]:
        """Points beside x, and beside those of equal cost at which one of the merged parameters is 0.

        A model that is redundant everywhere has no such way down, and is known by having the same rank nearby.
        """
        here, x, move = self.here, self.x, self.problem.move
        if not len(null := here.null):
            return
        involved = here.undetermined

        def beside(point: Tensor) -> Tensor:
            return move(point, (shaken(point, _SHAKE) - point) * involved * (point != 0))

        if self.weak(move(x, shaken(x, _SHAKE) - x)).rank <= here.rank:
            return
        yield beside(x)
        for j in involved.nonzero()[:_MOST_SLIDES, 0].tolist():
            direction = null[:, j] @ null
            if self._cost(slid := move(x, direction * (-x[j] / direction[j]))) <= (1 + FAINT) * self.cost:
                yield beside(slid)
