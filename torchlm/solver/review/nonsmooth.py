"""Descent along a kink, where no single gradient points downhill.

The gradients at points all round x stand for its subdifferential, as in a bundle method. Their shortest convex
combination, in the metric of (JᵀJ)⁻¹, gives the direction of steepest descent; and if it is negligible, x is a minimum.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import to_numpy
from torchlm.basics.tolerances import half_digits
from torchlm.linear.operator import positive
from torchlm.linear.system import LeastSquaresSolver
from torchlm.solver import stopping
from torchlm.solver.linearization import Curvature, Linearization
from torchlm.solver.objective import Problem
from torchlm.solver.state import State

_ROUNDS = 60
_MOST_GRADIENTS = 30  # in a bundle
_WIDENINGS, _FARTHEST = 8, 1e-2  # times; a share of the undamped step


class BundleResult(NamedTuple):
    x: Tensor
    is_minimum: bool
    kinked: list[int]
    """The parameters in which the gradient jumps."""


def _least_combination(products: Tensor) -> Tensor:
    """The weights w ≥ 0, of sum 1, that minimize wᵀPw: by non-negative least squares, as Lawson and Hanson do."""
    from scipy.optimize import nnls

    matrix = to_numpy(products).astype(float)
    values, vectors = np.linalg.eigh(matrix / matrix.diagonal().max())
    rows = np.vstack([np.sqrt(values.clip(min=0))[:, None] * vectors.T, np.ones(len(matrix))])
    weights = nnls(rows, np.eye(len(rows))[-1], maxiter=100 * len(rows))[0]
    return products.new_tensor(weights / weights.sum())


def bundle_descent(problem: Problem, x: Tensor) -> BundleResult:
    """From a point at which an iteration has stalled."""
    for _ in range(_ROUNDS):
        lower, kinked = _step(problem, x)
        if lower is None:
            return BundleResult(x, kinked is not None, kinked or [])
        x = lower
    return BundleResult(x, False, [])


def _step(problem: Problem, x: Tensor) -> tuple[Tensor | None, list[int] | None]:
    """A lower point; or else, if x is a minimum, the parameters that any kink is in."""
    local = Linearization(problem, x, Curvature.GAUSS_NEWTON, State())
    solver, point, eps = local.solver, stopping.Point(*map(float, local.point)), problem.source.eps
    assert isinstance(solver, LeastSquaresSolver)
    negligible = stopping.negligible_reduction(point, stopping.cost_error(point, local.count, eps))
    solver.factor(half_digits(torch.finfo(x.dtype).eps), positive(local.diagonal))
    gradients = [solver.masked(local.gradient)]
    for _ in range(min(2 * len(x) + 2, _MOST_GRADIENTS)):
        bundle = torch.stack(gradients, 1)
        steps = solver.solve_many(bundle)
        if not (products := bundle.T @ steps).isfinite().all() or not products.any():
            break
        weights = _least_combination(products)
        promise, direction = (weights @ products @ weights).item(), -(steps @ weights)
        if promise <= 2 * negligible:
            jumps = (bundle.amax(1) - bundle.amin(1)) / positive(local.diagonal).sqrt()
            return None, (jumps > jumps.amax() / 10).nonzero()[:, 0].tolist()
        length, nearby = 1.0, math.sqrt(negligible / promise) / 2  # There curvature adds only what is negligible.
        while length * promise > negligible:
            trial = problem.move(x, length * direction)
            if point.cost - problem.costs(trial, problem.source.values(trial))[0].item() > negligible:
                return trial, None
            length /= 4
        if (beyond := _beyond_kink(local, solver, direction, promise, nearby)) is None:
            break
        gradients.append(beyond)
    return None, None


def _beyond_kink(
    local: Linearization, solver: LeastSquaresSolver, direction: Tensor, promise: float, length: float
) -> Tensor | None:
    """The gradient past the kink that ends the descent along a direction, if it is a kink that does.

    Differences need some room, lest they straddle it. Beyond a kink the slope holds; in a bend it goes on rising.
    """
    gradient = solver.masked(_carried_back(local, length * direction))
    for _ in range(_WIDENINGS):
        length *= 4
        farther = solver.masked(_carried_back(local, length * direction))
        rise, later = ((each @ direction).item() + promise for each in (gradient, farther))
        if rise > promise / 10 and abs(later - rise) < rise / 2:
            return gradient
        if length > _FARTHEST:
            break
        gradient = farther
    return None


def _carried_back(local: Linearization, step: Tensor) -> Tensor:
    """The gradient after a step, less what the curvature of the linear model adds to it."""
    assert local.system is not None
    moved, jacobian = local.problem.move(local.x, step), local.system.jacobian
    gradient = Linearization(local.problem, moved, Curvature.NONE, State()).gradient
    return gradient - jacobian.transposed_times(jacobian.times(moved - local.x))
