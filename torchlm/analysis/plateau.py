"""Parameters without effect at a solution, and why they have none.

A gradient also vanishes where a parameter has run off to where it no longer matters: a rate so high that its term has
died before the first point. Column-scaled tests cannot see this, so each parameter whose whole value hardly shows in
the residuals is moved, and the model is asked. If the residuals follow the column of J, the parameter is merely near
zero. Otherwise it is walked along a ladder of magnitudes in both directions:

- nothing changes anywhere: the model does not use it, at least with the other parameters as they are;
- the cost rises on both sides: a true minimum with a flat bottom;
- anything else is a plateau, and a lower cost on the ladder is a way off it.

Parameters can also run off together, as V and K of V·x/(K + x) do on a straight line. That differs from a redundant
model in that J had its rank where the run began.
"""

import math
from collections.abc import Callable, Collection
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.analysis.covariance import Information
from torchlm.core.jacobian import Jacobian
from torchlm.core.problem import Penalty, Problem
from torchlm.derivatives import check
from torchlm.derivatives.explicit import Explicit

FAINT = 1e-3  # of ‖r‖
_REACH = 1e3  # How far beyond the solution and the start the ladder goes.
_RUNGS = 24
_MOST_WALKS = 32
_MOST_PARAMETERS = 500


class Idle(Enum):
    UNUSED = "unused"
    FLAT = "flat"
    PLATEAU = "plateau"


class Survey(NamedTuple):
    idle: dict[int, Idle]
    exact: bool
    """Whether the residuals are zero to rounding, so that no point can be better."""
    lower: Tensor | None = None
    """A point with a lower cost, if one turned up."""


class Surveyor:
    def __init__(self, problem: Problem, evaluate: Callable[[Tensor], Tensor], x: Tensor, residuals: Tensor) -> None:
        self.problem, self.evaluate, self.x, self.residuals = problem, evaluate, x, residuals
        self.lower: Tensor | None = None

    def survey(self, jacobian: Jacobian, start: Tensor, even_if_exact: bool) -> Survey:
        problem, x = self.problem, self.x
        self.points, norms = x.tolist(), jacobian.diagonal().sqrt().tolist()
        misfit = vector_norm(self.residuals).item()
        effects = [norm * abs(point) for norm, point in zip(norms, self.points, strict=True)]
        eps = problem.source.eps
        rounding = min(1e3 * eps, eps**0.75) * math.hypot(*effects)
        info = torch.finfo(torch.float64)
        if 0 < misfit < (underflow := 10 * math.sqrt(info.tiny) / info.eps):
            rounding = max(rounding, underflow)
        exact = misfit <= rounding
        if problem.options.robust_loss is not None:  # An outlier, however far out, is no measure of what matters.
            misfit = min(misfit, problem.options.f_scale * math.sqrt(len(self.residuals)))
        self.faint = max(FAINT * misfit, rounding)
        suspects = [j for j, effect in enumerate(effects) if effect <= self.faint]
        if problem.penalty is not None:
            suspects = [j for j in suspects if problem.penalty.stiffness[j] == 0]
        if not suspects or (exact and not even_if_exact):
            return Survey({}, exact)
        self.lows = [-math.inf] * len(x) if problem.bounds is None else problem.bounds.low.tolist()
        self.highs = [math.inf] * len(x) if problem.bounds is None else problem.bounds.high.tolist()
        self.cost = problem.costs(x, self.residuals)[0].item()
        self.least = self.cost * (1 - FAINT**2)
        idle: dict[int, Idle] = {}
        for j in suspects:
            if len(idle) < _MOST_WALKS and not self._follows_column(j, norms[j]):
                idle[j] = self._walk(j, start[j].item())
        return Survey(idle, exact, None if exact else self.lower)

    def _at(self, j: int, value: float) -> tuple[Tensor, Tensor]:
        point = self.x.clone()
        point[j] = value
        try:
            return point, self.evaluate(point).detach()
        except (ArithmeticError, ValueError, RuntimeError):  # Far from the solution, a model may refuse.
            return point, torch.full_like(self.residuals, math.nan)

    def _follows_column(self, j: int, norm: float) -> bool:
        if not norm or not self.faint:
            return norm > 0
        step, point = self.faint / norm, self.points[j]
        step = min(step, max(point - self.lows[j], self.highs[j] - point))
        changes = (
            torch.dist(self._at(j, value)[1], self.residuals).item()
            for value in (point - math.copysign(step, point), point + math.copysign(step, point))
            if self.lows[j] <= value <= self.highs[j]
        )
        return all(0.5 * norm * step <= change <= 2 * norm * step for change in changes)

    def _ladder(self, j: int, start: float) -> list[float]:
        point = self.points[j]
        sizes = [abs(value) for value in (point, start) if value] or [1.0]
        top = math.log(max(sizes) * _REACH)
        bottom = max(math.log(min(sizes)) - 2 * math.log(_REACH), top - 70)
        rungs = [math.exp(bottom + (top - bottom) * k / _RUNGS) for k in range(_RUNGS + 1)]
        values = [0.0, start, *rungs, *(-rung for rung in rungs), *(point * 2.0**k for k in range(-5, 3))]
        return sorted({min(max(value, self.lows[j]), self.highs[j]) for value in values})

    def _walk(self, j: int, start: float) -> Idle:
        point, ladder = self.points[j], self._ladder(j, start)
        below = self._side(j, [value for value in reversed(ladder) if value < point])
        above = self._side(j, [value for value in ladder if value > point])
        if below == above == "level":
            return Idle.UNUSED
        walled = point == 0 and 0 in (self.lows[j], self.highs[j]) and "rises" in (below, above)
        return Idle.FLAT if walled or below == above == "rises" else Idle.PLATEAU

    def _side(self, j: int, values: list[float]) -> str:
        found = "level"
        for value in values:
            point, residuals = self._at(j, value)
            cost = self.problem.costs(point, residuals)[0].item()
            if cost < self.least:
                self.least, self.lower, found = cost, point, "falls"
            elif cost > self.cost and torch.dist(residuals, self.residuals) > self.faint:
                if cost < math.inf:
                    return "rises" if found == "level" else found
                break
        return found


def runaways(
    source: Explicit, jacobian: Jacobian, x: Tensor, start: Tensor, penalty: Penalty | None, idle: Collection[int]
) -> list[int]:
    """The parameters that grew by orders of magnitude, and became indistinguishable on the way."""
    grown = (x.abs() > _REACH * start.abs()) & (x.abs() > _REACH * (start == 0))
    if len(x) > _MOST_PARAMETERS or not grown.any():
        return []
    error, stiffness = source.eps**0.5, penalty and penalty.stiffness
    now = Information(jacobian, error, stiffness, idle)
    culprits = [j for group in now.groups if len(group) > 1 and grown[group].any() for j in group]
    if not culprits:
        return []
    # The start itself may be special, with two terms equal or an amplitude of 0.
    generic = start + check.probe(len(x), x.dtype, x.device) * torch.where(start == 0, 1, start) / 10
    bounds = source.context.bounds
    try:
        before = source.jacobian(generic if bounds is None else bounds.project(generic))
    except (ArithmeticError, ValueError, RuntimeError):
        return culprits
    return culprits if Information(before, error, stiffness, idle).rank > now.rank else []
