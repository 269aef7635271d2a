"""A feasible point to start from, and what the constraints do at the end."""

import copy
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.refusals import REFUSALS
from torchlm.inference.restriction import Standing
from torchlm.jacobians.source import checked
from torchlm.solver.constraints.region import on_host
from torchlm.solver.constraints.step import Constrained
from torchlm.solver.linearization import Curvature, Linearization
from torchlm.solver.objective import Problem
from torchlm.solver.single import Termination, descend
from torchlm.solver.state import State
from torchlm.solver.trials import BadStart

_ITERATIONS = 20
_SHAKES = 12


def cost_at(problem: Problem, x: Tensor) -> float:
    """Infinite where the model is not defined."""
    with suppress(*REFUSALS):
        return problem.costs(x, problem.source.values(x))[0].nan_to_num(math.inf, math.inf).item()
    return math.inf


def _origins(problem: Problem, x: Tensor, first: Tensor) -> Iterator[Tensor]:
    """Other points from which to seek the constraints, after the way from x has ended at `first`.

    At x a constraint may have no gradient, as a length has at 0; the data then show the way. The model may be undefined
    on a limit, as a logarithm is; the point beyond is then inside.
    """
    with suppress(*REFUSALS):
        yield descend(replace(problem, region=None), x, _ITERATIONS)[1]
    yield 2 * first - x
    random, sizes = np.random.default_rng(0), torch.maximum(x.abs(), first.abs())
    for shake in range(_SHAKES):
        yield first + sizes.masked_fill(sizes == 0, 1) * x.new_tensor(random.normal(0, 0.3 * 3 ** (shake % 4), len(x)))


def feasible_start(problem: Problem, x: Tensor) -> tuple[Tensor, Termination | None]:
    """The nearest point at which the constraints hold; or else the one of least violation, and the failure."""
    region, bounds = problem.region, problem.bounds
    assert region is not None
    if not np.isfinite(values := region.values(x)).all():
        region.source.values(x)  # If it raises, its own error says most.
        bad = int(np.isfinite(values).argmin())
        raise BadStart(
            f"{region.layout.labels[bad]} is {values[bad]} at the start; start where every constraint is defined"
        )
    if region.holds(x):
        return x, None
    with suppress(*REFUSALS):
        region.metric = on_host(checked(problem.source, x)[1].diagonal().nan_to_num(0, 0, 0))
    first = region.restore(x, bounds)
    if not first.is_feasible and any(region.source.confirm(each) for each in (x, first.x)):
        region.forget()
        first = region.restore(x, bounds)
    if first.is_feasible and cost_at(problem, first.x) < math.inf:
        return first.x, None
    nearest = first.x
    for origin in _origins(problem, x, first.x) if first.is_feasible or not _is_linear(problem, first.x) else ():
        found = region.restore(origin, bounds)
        if found.is_feasible and cost_at(problem, found.x) < math.inf:
            return found.x, None
        nearest = min(nearest, found.x, key=lambda each: np.nan_to_num(region.violations(each).max(), nan=math.inf))
    if first.is_feasible:  # The iteration says what is wrong with the model there.
        return first.x, None
    return nearest if cost_at(problem, nearest) < math.inf else x, Termination(*region.verdict(nearest))


def _is_linear(problem: Problem, x: Tensor) -> bool:
    """Linear constraints that cannot be met from one point cannot from any."""
    assert problem.region is not None
    other = problem.move(x, (1 + x.abs()) * x.new_tensor(np.random.default_rng(0).normal(size=len(x))))
    with suppress(*REFUSALS):
        normals = problem.region.normals(x)
        return bool(normals.any(1).all()) and np.array_equal(normals, problem.region.normals(other))
    return False


def local_model(problem: Problem, x: Tensor) -> Constrained:
    """It owes nothing to the last step, whose multipliers may be in other units."""
    region = copy.copy(problem.region)
    assert region is not None
    region.multipliers = None
    solver = Linearization(replace(problem, region=region), x, Curvature.GAUSS_NEWTON, State()).solver
    assert isinstance(solver, Constrained)
    return solver


def standing_at(problem: Problem, x: Tensor) -> Standing:
    region = problem.region
    assert region is not None
    count, violations = len(region.low), region.violations(x)
    multipliers, is_active = np.full(count, math.nan), np.zeros(count, bool)
    if region.holds(x):
        local = local_model(problem, x)
        is_active = local.on_limit[:count]
        multipliers = np.where(is_active, 0.0 - local.multipliers[:count], 0)
    numbers = region.values(x)[:count], region.low, region.high, multipliers, region.normals(x)[is_active], is_active
    values, low, high, slopes, normals, active = map(x.new_tensor, numbers)
    return Standing(values, low, high, slopes, normals, active > 0, float(violations.max()), region.layout)
