"""The problem of a fit solved many times over: for other data, or with some parameters held at other values."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.basics.arrays import real_vector
from torchlm.basics.modes import fitting_mode
from torchlm.basics.records import Status
from torchlm.batch.arguments import Arguments
from torchlm.batch.run import solve_batch
from torchlm.batch.settings import BatchSettings
from torchlm.problem.curve import Curve
from torchlm.problem.noise import Poisson
from torchlm.problem.space import Space
from torchlm.results.estimate import Estimate
from torchlm.results.profiles import for_refits
from torchlm.solver.compiled.run import Run
from torchlm.solver.options import Options
from torchlm.solver.trials import BadStart
from torchlm.starts.curve_search import Search

_WIDEST = 24
"""The most parameters for a batch, whose factorization is unrolled. Larger problems are solved in turn."""
_FEWEST = 32
"""Fewer fits than this do not repay the setting up of a batch."""
_OBSERVATIONS = 2**24
_COPIES = 10
"""Simulating observations takes four copies of them, and the batch that fits them gets the other half of the memory."""


class Refits(NamedTuple):
    x: Tensor
    """(B, n), with NaN where the model is not finite."""
    cost: Tensor
    success: Tensor


def counted_residuals(curve: Curve) -> Tensor:
    """Which of the real residuals belong to points that are present."""
    y, present = curve.data.y, curve.data.noise.present
    present = torch.ones_like(y, dtype=torch.bool) if present is None else present
    return present.reshape(-1).repeat_interleave(1 + y.is_complex())


def is_batched(estimate: Estimate) -> bool:
    data, is_small = estimate.data, len(estimate.x) <= _WIDEST and at_once(estimate) >= _FEWEST
    return is_small or not data.noise.independent or data.sigma_x is not None


def at_once(estimate: Estimate) -> int:
    """How many sets of observations to hold at a time."""
    room = estimate.settings.derivatives.memory_limit // (_COPIES * estimate.x.element_size())
    return max(1, min(_OBSERVATIONS, room) // estimate.data.count)


def refit_all(
    estimate: Estimate, starts: Tensor, held: Sequence[int] = (), changes: Tensor | None = None, means: Any = None
) -> Refits:
    """From each row of `starts`, at whose values the coordinates in `held` stay.

    A row of `changes` is added to the observations that are present: in units of the noise, or in counts. A row of
    `means` takes the place of the priors' means.
    """
    if changes is None:
        changes = starts.new_zeros(1, estimate.curve.data.count).expand(len(starts), -1)
    if (prior := estimate.curve.space.prior) is not None and means is None:
        means = prior.mean + torch.zeros_like(starts)
    solve = _as_batch if is_batched(estimate) else _in_turn
    parts = [slice(first, first + at_once(estimate)) for first in range(0, len(starts), at_once(estimate))]
    with torch.no_grad():
        runs = [solve(estimate, starts[b], held, changes[b], None if means is None else means[b]) for b in parts]
    return Refits(*map(torch.cat, zip(*runs, strict=True)))


def _holds(space: Space, x: Tensor) -> bool:
    if (constraints := space.constraints) is None:
        return True
    return bool(((constraints.low <= (values := space.constraint_values(x))) & (values <= constraints.high)).all())


def _as_batch(estimate: Estimate, starts: Tensor, held: Sequence[int], changes: Tensor, means: Any) -> Refits:
    """The batch sees whitened predictions and one number for each parameter, and so serves every kind of fit."""
    curve, options, space = estimate.curve, estimate.settings.options, estimate.curve.space
    noise, names = curve.data.noise, [f"p{j}" for j in range(starts.shape[1])]
    counts, rows = isinstance(noise, Poisson), counted_residuals(curve).nonzero()[:, 0]
    observed = real_vector(noise.y if counts else noise.whiten(noise.y))[rows]

    def model(_: Tensor, **coordinates: Tensor) -> Tensor:
        theta = torch.stack([coordinates[name] for name in names])
        if counts:
            return curve.predict(theta).expand(noise.y.shape).reshape(-1)[rows]
        if curve.data.sigma_x is not None:
            return real_vector(curve.residuals(theta))[rows] + observed
        # Without y, so that the fits of other data find the same kernel.
        return real_vector(noise.whiten(noise.masked(curve.predict(theta).to(noise.y.dtype).expand(noise.y.shape))))[
            rows
        ]

    def constrained(**coordinates: Tensor) -> Tensor:
        return space.constraint_values(torch.stack([coordinates[name] for name in names]))

    rules = space.constraints and [("constraints", constrained, space.constraints.low, space.constraints.high)]
    informed = [] if space.prior is None else space.prior.precision.nonzero()[:, 0].tolist()
    deviations = None if space.prior is None else space.prior.precision.rsqrt()
    fixed = {names[j]: starts[:, j] for j in held}
    if len(held) == len(names):  # A batch needs something to move.
        costs = [curve.cost(start) for start in starts]
        is_feasible = starts.new_tensor([_holds(space, start) for start in starts]) > 0
        return Refits(starts, torch.stack(costs).where(is_feasible, math.nan), is_feasible)
    is_exact = curve.model.differentiable and options.jacobian != "central"
    arguments = Arguments(
        model,
        torch.zeros_like(observed)[None],
        observed + changes,
        {name: starts[:, j] for j, name in enumerate(names) if j not in held},
        bounds=space.bounds and {name: (space.bounds.low[j], space.bounds.high[j]) for j, name in enumerate(names)},
        fixed=fixed,
        prior={names[j]: (means[:, j], deviations[j]) for j in informed if j not in held},  # type: ignore[index]
        loss="poisson" if counts else str(options.loss),
        f_scale=options.f_scale,
        avoided=frozenset([] if is_exact else ["autograd"]),
        constraints=rules,
    )
    limit = estimate.settings.derivatives.memory_limit // 2
    solver = Options(loss=options.loss, f_scale=options.f_scale, memory_limit=limit)
    compile = estimate.settings.compile
    with fitting_mode():
        fits = solve_batch(arguments, BatchSettings(solver, compile=compile, progress=False), Search(model))
    penalty = sum(0.5 * ((starts[:, j] - means[:, j]) / deviations[j]) ** 2 for j in informed if j in held)  # type: ignore[index]
    as_the_fit = (fits.status == Status.UNDETERMINED) & estimate.information.undetermined.any()
    x = torch.stack([fits.params[name] for name in names], 1)
    return Refits(x, fits.cost + penalty, (fits.status > 0) | as_the_fit)


def _in_turn(estimate: Estimate, starts: Tensor, held: Sequence[int], changes: Tensor, means: Any) -> Refits:
    curve, noise, rows = estimate.curve, estimate.curve.data.noise, counted_residuals(estimate.curve)
    units = real_vector(noise.whiten(torch.full_like(noise.y, 1 + 1j if noise.y.is_complex() else 1)))[rows]
    settings = for_refits(estimate.settings, curve)
    found = Refits(starts * math.nan, starts[:, 0] * math.nan, torch.zeros_like(starts[:, 0], dtype=torch.bool))
    for b, start in enumerate(starts):
        y = noise.y.clone()
        real_vector(y)[rows] += changes[b] / units
        prior = curve.space.prior and curve.space.prior._replace(mean=means[b])
        data, space = replace(curve.data, noise=replace(noise, y=y)), replace(curve.space, prior=prior)
        try:
            other = replace(curve, data=data, space=space)
            pinned = replace(other, space=space.pinning(held, start))
            solution = Run(pinned, settings, lambda _: settings.derivatives.source(other)).minimize(wants_errors=False)
        except (BadStart, ArithmeticError):
            continue
        if solution.status == Status.INFEASIBLE:
            continue
        found.x[b], found.cost[b], found.success[b] = solution.x, solution.cost, solution.status > 0
    return found
