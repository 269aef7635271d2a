"""What the point at which a single run has stopped is worth: a minimum, a plateau, or a place to go on from."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.inference.covariance import reduced
from torchlm.inference.ladder import Idle, Ladder
from torchlm.inference.plateau import PlateauTest
from torchlm.jacobians.source import CachedSource
from torchlm.solver.objective import Problem

_MOST_WALKS = 32
_MOST_PARAMETERS = 500  # for the SVD that finds runaways


class Ending(NamedTuple):
    idle: dict[int, Idle]
    runaways: list[int]
    exact: bool = False
    """Whether the residuals are zero to rounding, so that no point can be better."""
    lower: Tensor | None = None

    def those(self, why: Idle) -> list[int]:
        return [j for j, each in self.idle.items() if each is why]


def mask_of(idle: dict[int, Idle], x: Tensor) -> Tensor:
    return torch.tensor([j in idle for j in range(len(x))], device=x.device)


def examine(problem: Problem, source: CachedSource, x: Tensor, start: Tensor, even_if_exact: bool) -> Ending:
    residuals, jacobian = source.checked(x)
    squares = residuals @ residuals
    test = PlateauTest(x, jacobian.diagonal(), squares, len(residuals), problem.loss, source.eps)
    exact = bool(squares.sqrt() <= test.rounding)
    if exact and not even_if_exact:
        return Ending({}, [], exact)

    def evaluate(point: Tensor) -> Tensor:
        try:
            return source.evaluator.values(point)
        except (ArithmeticError, ValueError, RuntimeError):  # Far from the solution, a model may refuse.
            return torch.full_like(residuals, math.nan)

    mask, idle, lower = test.suspects, {}, None
    if mask.any():
        mask = test.idle(lambda point: torch.dist(evaluate(point), residuals), problem.bounds, problem.prior)
        ladder = Ladder(problem, evaluate, x, residuals, test.faint.item())
        idle = {j: ladder.walk(j, start[j].item()) for j in mask.nonzero()[:_MOST_WALKS, 0].tolist()}
        lower = ladder.lower
    if exact or len(x) > _MOST_PARAMETERS:
        return Ending(idle, [], exact, None if exact else lower)
    runaways = test.runaways(lambda at: reduced(source.checked(at)[1]), start, mask, problem.bounds, problem.prior)
    return Ending(idle, runaways.nonzero()[:, 0].tolist(), exact, lower)
