"""What the point at which a single run has stopped is worth: a minimum, a plateau, or a place to go on from."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.inference.covariance import reduced
from torchlm.inference.ladder import Idle, Ladder
from torchlm.inference.plateau import PlateauTest
from torchlm.jacobians.source import checked
from torchlm.linear.operator import Jacobian
from torchlm.linear.sparse.matrix import BlockSparse
from torchlm.solver.objective import Problem

_MOST_SUSPECTS, _MOST_WALKS = 200, 32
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


def examine(
    problem: Problem,
    values: Callable[[Tensor], Tensor],
    x: Tensor,
    residuals: Tensor,
    jacobian: Jacobian,
    start: Tensor,
    even_if_exact: bool,
) -> Ending:
    """`values` gives the residuals anywhere, with NaN where the model refuses."""
    squares = residuals @ residuals
    test = PlateauTest(x, jacobian.diagonal(), squares, len(residuals), problem.loss, problem.source.eps)
    exact = bool(squares.sqrt() <= test.rounding)
    if exact and not even_if_exact:
        return Ending({}, [], exact)
    if isinstance(jacobian, BlockSparse):  # A block that no residual touches is not on a plateau.
        test.suspects &= torch.as_tensor(jacobian.pattern.blocks >= 0, device=x.device)
    mask, idle, lower = test.suspects, {}, None
    if mask.any():
        test.suspects = mask & (mask.cumsum(0) <= _MOST_SUSPECTS)
        mask = test.idle(lambda point: torch.dist(values(point), residuals), problem.bounds, problem.prior)
        ladder = Ladder(problem, values, x, residuals, test.faint.item())
        idle = {j: ladder.walk(j, start[j].item()) for j in mask.nonzero()[:_MOST_WALKS, 0].tolist()}
        for j in [] if exact else Ending(idle, []).those(Idle.UNUSED):
            idle[j] = Idle.PLATEAU if ladder.is_hidden(j, start[j].item()) else Idle.UNUSED
        lower = ladder.lower
    if exact or len(x) > _MOST_PARAMETERS:
        return Ending(idle, [], exact, None if exact else lower)

    def rows(at: Tensor) -> Tensor:
        return reduced(checked(problem.source, at)[1])

    runaways = test.runaways(rows, start, mask, problem.bounds, problem.prior)
    return Ending(idle, runaways.nonzero()[:, 0].tolist(), exact, lower)
