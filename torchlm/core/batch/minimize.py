"""The batched solver for problems that are in memory and bring their own Jacobian."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.core.batch.iteration import Data, Problem, advance
from torchlm.core.batch.normal import Normal, normal_equations, under_loss
from torchlm.core.batch.pool import Pool
from torchlm.core.bounds import Bounds
from torchlm.core.options import Options
from torchlm.core.problem import Penalty
from torchlm.core.stopping import Tolerances


class Minima(NamedTuple):
    x: Tensor
    """(n, B)."""
    cost: Tensor
    status: Tensor
    """`Status` codes. A start that is not finite gets NONFINITE, and a spent budget UNFINISHED."""
    iterations: Tensor


def minimize(
    linearize: Callable[..., tuple[Tensor, Tensor | Sequence[Tensor]]],
    start: Tensor,
    data: Sequence[Tensor] = (),
    *,
    bounds: Bounds | None = None,
    penalty: Penalty | None = None,
    options: Options | None = None,
    max_iter: int = 100,
    width: int = 8192,
) -> Minima:
    """Minimize B costs, each from its column of `start`, (n, B).

    Args:
        linearize: Called as `linearize(x, *data)` on k ≤ `width` of the fits, with x of shape (n, k). Returns their
            residuals, (M, k), and Jacobian, (n, M, k) or n tensors of shape (M, k). It runs under `no_grad`.
        data: Tensors whose last axis is the batch.
        bounds: Each of shape (n, 1) or (n, B).
        penalty: Shared by all fits, of shape (n, 1).
        options: Their loss, damping, scaling and tolerances apply. With `max_trials=1`, `max_iter` counts evaluations.
    """
    options = options or Options()
    own = {str(index): tensor for index, tensor in enumerate(data)}
    names, count = list(own), start.new_ones(1)
    if bounds is not None:
        own |= {"low": bounds.low.expand_as(start), "high": bounds.high.expand_as(start)}

    def evaluate(x: Tensor, given: Data) -> Normal:
        residuals, jacobian = linearize(x, *(given[name] for name in names))
        count.fill_(len(residuals))
        cost, weights = under_loss(residuals, options.robust_loss, options.f_scale)
        if weights is not None:
            residuals, jacobian = residuals * weights, [column * weights for column in jacobian]
        normal = normal_equations(cost, residuals, list(jacobian))
        return normal if penalty is None else normal.penalized(penalty, x)

    def load(first: int, last: int) -> tuple[Tensor, Data]:
        return start[:, first:last], {name: tensor[..., first:last] for name, tensor in own.items()}

    tolerances = Tolerances.of(torch.finfo(start.dtype).eps, options.gtol, options.xtol, options.ftol)
    problem = Problem(evaluate, options, tolerances, max_iter)
    pool = Pool(lambda state, given: advance(problem, state, {**given, "count": count}), width)
    size = start.shape[1]
    counts = [start.new_empty(size, dtype=torch.int64) for _ in range(2)]
    minima = Minima(torch.empty_like(start), start.new_empty(size), *counts)
    with torch.no_grad():
        for done in pool.run(load, size):
            for name, whole in minima._asdict().items():
                whole[..., done.position] = done.state(name).to(whole.dtype)
    return minima
