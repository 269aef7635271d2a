"""What the point at which a single run has stopped is worth: a minimum, a plateau, or a place to go on from."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.basics.records import Status
from torchlm.basics.scalars import read
from torchlm.inference.plateau import PlateauTest
from torchlm.jacobians import check
from torchlm.jacobians.evaluator import forgiving
from torchlm.jacobians.noise import measured_rounding
from torchlm.jacobians.source import checked
from torchlm.linear.operator import Jacobian
from torchlm.linear.sparse.matrix import BlockSparse
from torchlm.solver.linearization import Curvature, Linearization
from torchlm.solver.objective import Problem
from torchlm.solver.review.scan import CoordinateScan, Idle
from torchlm.solver.review.weak import WeakDirections
from torchlm.solver.single import Termination
from torchlm.solver.state import State
from torchlm.solver.stopping import Point, cost_error

AT_ROUNDING = Termination(Status.XTOL, "converged to rounding: no step promises more than the residuals' own error")
_FEW = 4  # parameters, which are tested one by one
_ENOUGH = 32  # parameters on a plateau; more would not change the verdict


class Diagnosis(NamedTuple):
    idle: dict[int, Idle]
    runaways: list[int]
    exact: bool = False
    """Whether the residuals are zero to rounding, so that no point can be better."""
    lower: Tensor | None = None

    def those(self, why: Idle) -> list[int]:
        return [j for j, each in self.idle.items() if each is why]


def mask_of(idle: dict[int, Idle], x: Tensor) -> Tensor:
    return _mask(list(idle), x)


def _mask(indices: list[int], x: Tensor) -> Tensor:
    return torch.zeros_like(x, dtype=torch.bool).index_fill_(0, x.new_tensor(indices, dtype=torch.long), True)


def _left_by(clears: Callable[[list[int]], bool], group: list[int]) -> Iterator[int]:
    """The parameters that a test of many at once does not clear, by bisection."""
    if len(group) <= _FEW:
        yield from group
    elif not clears(group):
        yield from _left_by(clears, group[: len(group) // 2])
        yield from _left_by(clears, group[len(group) // 2 :])


def weak_directions(
    problem: Problem, x: Tensor, residuals: Tensor, jacobian: Jacobian, held: Tensor
) -> Callable[[Tensor], WeakDirections]:
    """As a function of the point, which knows the linearization at x."""
    return lambda at: WeakDirections(
        problem, at, *((residuals, jacobian) if at is x else checked(problem.source, at)), held
    )


def is_at_rounding(problem: Problem, x: Tensor) -> bool:
    """Whether x is stationary to within a rounding error that the stopping tests cannot know of.

    They judge rounding by the effect of the parameters. Where these are all 0, as when a rotation is the identity, the
    numbers behind the residuals are far larger.
    """
    local, eps = Linearization(problem, x, Curvature.GAUSS_NEWTON, State()), problem.source.eps
    point, size = Point(*read(local.point)), measured_rounding(problem.source, x, problem.bounds, local.diagonal.sqrt())
    noise = cost_error(point._replace(size=(size := size / eps)), local.count, eps)
    return size > 100 * point.size and point.slope * point.slope / 2 <= noise


def diagnose(
    problem: Problem,
    x: Tensor,
    residuals: Tensor,
    jacobian: Jacobian,
    start: Tensor,
    even_if_exact: bool,
    may_run_off: bool = True,
) -> Diagnosis:
    squares = residuals @ residuals
    test = PlateauTest(x, jacobian.diagonal(), squares, len(residuals), problem.loss, problem.source.eps)
    exact = bool(squares.sqrt() <= test.rounding)
    if exact and not even_if_exact:
        return Diagnosis({}, [], exact)
    if isinstance(jacobian, BlockSparse):  # A block that no residual touches is not on a plateau.
        test.suspects &= torch.as_tensor(jacobian.pattern.blocks >= 0, device=x.device)
    idle, lower = dict[int, Idle](), None
    if test.suspects.any():
        scan = CoordinateScan(problem, forgiving(problem.source.values, residuals), residuals, test)
        idle, lower = _classify(_idle(test, scan, jacobian), scan, start, exact), scan.lower
    if exact or not may_run_off:
        return Diagnosis(idle, [], exact, None if exact else lower)
    held = mask_of(idle, x)
    runaways = test.runaways(weak_directions(problem, x, residuals, jacobian, held), start, held, problem.bounds)
    return Diagnosis(idle, runaways.nonzero()[:, 0].tolist(), exact, lower)


def _idle(test: PlateauTest, scan: CoordinateScan, jacobian: Jacobian) -> list[int]:
    """The suspects that the residuals do not follow. Most are merely near zero, and are cleared many at a time."""
    x, problem = test.x, scan.problem
    steps = (test.faint / test.norms).nan_to_num(0, 0, 0) * check.probe(len(x), x.dtype, x.device).sign()

    def are_linear(group: list[int]) -> bool:
        for sign in (-1, 1):
            moved = scan.project(x + sign * steps * _mask(group, x))
            if not torch.dist(scan.evaluate(moved), scan.residuals + jacobian.times(moved - x)) <= test.faint / 2:
                return False
        return True

    doubtful = _left_by(are_linear, (test.suspects & (test.norms > 0)).nonzero()[:, 0].tolist())
    test.suspects &= (test.norms == 0) | _mask(list(doubtful), x)
    idle = test.idle(lambda point: torch.dist(scan.evaluate(point), scan.residuals), problem.bounds, problem.prior)
    return idle.nonzero()[:, 0].tolist()


def _classify(indices: list[int], scan: CoordinateScan, start: Tensor, exact: bool) -> dict[int, Idle]:
    idle, stuck = dict.fromkeys(indices, Idle.UNUSED), 0
    for j in _left_by(lambda group: not scan.have_effect(group, start), indices):
        idle[j] = scan.walk(j, start[j].item())
        if idle[j] is Idle.UNUSED and not exact and scan.is_hidden(j, start):
            idle[j] = Idle.PLATEAU
        if (stuck := stuck + (idle[j] is Idle.PLATEAU)) == _ENOUGH:
            return {each: why if each <= j else Idle.PLATEAU for each, why in idle.items()}
    return idle
