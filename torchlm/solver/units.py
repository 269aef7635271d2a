"""Other units, for a problem whose numbers are representable although their squares are not.

The residuals and each parameter are divided by a power of two, which changes no digit. `units` is one vector: the unit
of each parameter, and last that of the residuals.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchlm.jacobians.interface import Expansion
from torchlm.linear.operator import Dense, Jacobian, safe_norm
from torchlm.problem.bounds import Bounds
from torchlm.problem.prior import Prior
from torchlm.solver.objective import Problem
from torchlm.solver.scaling import Scaling

_MOST_ENTRIES = 2**26  # of J


def units_at(problem: Problem, x: Tensor) -> Tensor | None:
    """Those in which the residuals and the columns of J have norms near 1. None if either is not finite."""
    residuals, jacobian = problem.source.linearize(x)
    if not 0 < residuals.numel() * len(x) <= _MOST_ENTRIES or residuals.ndim == 0:
        return None
    info, norms, size = torch.finfo(x.dtype), safe_norm(jacobian.dense(), 0), residuals.abs().amax()
    size = torch.maximum(size, (info.eps * norms * x.abs()).amax())
    if not (size.isfinite() and norms.isfinite().all() and size > 0):
        return None
    units = torch.cat([torch.where(norms > 0, size / norms, x.abs().masked_fill(x == 0, 1)), size[None]])
    if problem.region is not None:  # The constraints take the parameters as they are.
        units[:-1] = 1
    return units.clamp(info.tiny, info.max * info.eps).log2().round().exp2()


class Rescaled:
    def __init__(self, problem: Problem, units: Tensor) -> None:
        self.source, self.bounds, self.units, self.unit = problem.source, problem.bounds, units[:-1], units[-1]

    @property
    def eps(self) -> float:
        return self.source.eps

    @property
    def terms(self) -> Sequence[tuple[str, slice]]:
        return self.source.terms

    def original(self, z: Tensor) -> Tensor:
        """The parameters in their own units."""
        return z * self.units if self.bounds is None else self.bounds.project(z * self.units)

    def residuals(self, x: Tensor) -> Tensor:
        return self.source.residuals(self.original(x)) / self.unit

    def values(self, x: Tensor) -> Tensor:
        return self.source.values(self.original(x)) / self.unit

    def linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        residuals, jacobian = self.source.linearize(self.original(x))
        scaled = Dense(jacobian.name, jacobian.dense() * self.units / self.unit, jacobian.memory_limit)
        scaled.check_error = jacobian.check_error
        return residuals / self.unit, scaled

    def expand(self, x: Tensor, total: Callable[[Tensor], Tensor]) -> Expansion:
        raise NotImplementedError("only methods that need no Hessian change their units")

    def fall_back(self, nonfinite: bool) -> bool:
        return self.source.fall_back(nonfinite)


def in_units(problem: Problem, units: Tensor) -> tuple[Problem, Callable[[Tensor], Tensor]]:
    """The same problem, and the function that takes its parameters back to their own units."""
    source, prior, unit = Rescaled(problem, units), problem.prior, units[-1].item()
    changed = replace(
        problem,
        source=source,
        options=replace(problem.options, f_scale=problem.options.f_scale / unit if problem.loss else 1.0),
        scaling=Scaling.RUNNING_MAX,
        prior=prior and Prior((prior.precision.sqrt() * source.units / unit).square(), prior.mean / source.units),
        bounds=problem.bounds and Bounds(*(side / source.units for side in problem.bounds)),
    )
    return changed, source.original
