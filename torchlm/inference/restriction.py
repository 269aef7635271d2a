"""The constraints at a solution: which are active, and what they take from its freedom."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.inference.implicit import attach_minimum, refusing_gradients, wants_gradients
from torchlm.jacobians.choice import choose_routes
from torchlm.jacobians.evaluator import Function
from torchlm.jacobians.fallback import Fallback
from torchlm.jacobians.source import CachedSource
from torchlm.problem.constraints import Layout
from torchlm.problem.space import Space
from torchlm.tracing.structure import Structure


class Standing(NamedTuple):
    """Vectors have an entry for each entry of each constraint."""

    values: Tensor
    low: Tensor
    high: Tensor
    multipliers: Tensor
    """∂cost/∂limit; NaN if the point is not feasible."""
    normals: Tensor
    """The gradients of the active entries, as rows."""
    active: Tensor
    """Which entries are on a limit."""
    violation: float
    layout: Layout

    @property
    def restricting(self) -> Tensor | None:
        """The normals that the errors respect. As with any other bound, they take no account of a tied parameter's."""
        rows = self.normals[self.active.new_tensor(self.layout.are_given)[self.active]]
        return rows if len(rows) else None

    def given_multipliers(self, give: Callable[[Tensor], Any]) -> list[Any]:
        """An array for each of `constraints=`."""
        return [give(each.clone()) for each in self.layout.split(self.multipliers).values()]

    def saved(self) -> tuple[Any, ...]:
        return *self[:-1], tuple(self.layout)

    @classmethod
    def loaded(cls, saved: tuple[Any, ...]) -> "Standing":
        return cls._make([*saved[:-1], Layout(saved[-1])])


def _is_differentiable(space: Space) -> bool:
    return all(each is None or each.differentiable for each in (space.constraints, space.ties))


def source_of(space: Space, memory_limit: int) -> CachedSource:
    """One whose residuals are the values of the space's constraints."""
    constraints = space.constraints
    assert constraints is not None
    eps = max(constraints.eps, torch.finfo(space.start.dtype).eps)
    function, plain = (
        Function(partial(space.constraint_values, constraints=each), eps) for each in (constraints, constraints.plain)
    )
    routes = choose_routes("autograd", Structure(differentiable=_is_differentiable(space)))
    source = CachedSource(function, routes, memory_limit, space.bounds, may_rescue=True)
    untouched = plain.values if any(each.model.has_numpy_fallback for each in constraints.terms) else None
    source.fallback = Fallback(untouched, lambda: (plain, choose_routes("central", Structure())))
    return source


def attach_constrained(
    cost: Callable[[Tensor], Tensor], space: Space, standing: Standing, x: Tensor, pinned: Tensor
) -> Tensor:
    """The minimum with its derivatives: with the multipliers, it is a stationary point of the Lagrangian."""
    constraints, active, count = space.constraints, standing.active, len(x)
    assert constraints is not None
    is_low = (standing.values - standing.low).abs() <= (standing.values - standing.high).abs()
    limits = torch.where(is_low, constraints.low, constraints.high)[active]

    def lagrangian(both: Tensor) -> Tensor:
        return cost(both[:count]) - both[count:] @ (space.constraint_values(both[:count])[active] - limits)

    both = torch.cat([x, standing.multipliers[active]])
    if _is_differentiable(space):
        return attach_minimum(lagrangian, both, torch.cat([pinned, pinned.all().expand(len(limits))]))[:count]
    if wants_gradients(lambda: lagrangian(both)):
        return refusing_gradients(x, lagrangian(both), "autograd cannot follow a constraint; write it with torch alone")
    return x
