"""The standard errors of each fit, and which fits the data do not determine.

Most fits are well conditioned, and their errors come from the JᵀJ that the iteration already has. The rest are
linearized again: a parameter that hardly shows in the residuals is moved, to tell one that is merely near zero from one
on a plateau, and a matrix that has lost its digits gives way to the SVD of J.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.analysis.covariance import decompose, robust_scales
from torchlm.analysis.plateau import FAINT
from torchlm.core.batch.cholesky import Factor
from torchlm.core.batch.iteration import Data, State
from torchlm.core.batch.normal import diagonal_of, normal_equations
from torchlm.core.batch.pool import take
from torchlm.derivatives.central import accuracy
from torchlm.fitting.batch.objective import Linear, Objective, bounds_of


class Errors(NamedTuple):
    objective: Objective
    absolute: bool
    """Whether the size of the noise is known, and not to be estimated from the residuals."""


def quick_errors(errors: Errors, state: State, data: Data) -> tuple[Tensor, Tensor]:
    """The standard errors (n, B) from JᵀJ, and the fits for which they are sure to be right."""
    x, cost, gram, count, stiffness = state.x, state.cost, state.gram, data["count"], data.get("stiffness")
    variance, diagonal = Factor(gram).inverse_diagonal(), diagonal_of(gram)
    effects = _effects(x, diagonal)
    clear = _is_conditioned(variance, diagonal) & (effects.amin(0) > _faint(errors, effects, 2 * cost, count))
    if errors.objective.options.robust_loss is not None:
        clear = torch.zeros_like(clear)
    freedom = count - len(x) + (0 if stiffness is None else stiffness.sign().sum(0))
    return (variance * (1 if errors.absolute else _per(2 * cost, freedom))).sqrt(), clear


def examine(errors: Errors, x: Tensor, data: Data) -> tuple[Tensor, Tensor, Tensor]:
    """The standard errors; the fits that are undetermined; and those that are ill-conditioned in this precision."""
    objective, count = errors.objective, data["count"]
    linear = objective.linear(x, data)
    squares = (linear.residuals if linear.deviance is None else linear.deviance).square().sum(0)
    normal = normal_equations(squares / 2, linear.residuals, linear.columns)
    idle = _idle(errors, x, data, linear, normal.diagonal, squares)
    stiffness = data.get("stiffness", x.new_zeros(())).expand_as(x)
    idle &= stiffness == 0
    loss, f_scale, present = objective.options.robust_loss, objective.options.f_scale, data["y"] == data["y"]
    if loss is not None and "stiffness" in data:  # The priors stand beside c JᵀJ.
        stiffness = stiffness / robust_scales(loss, linear.residuals, present, f_scale, count)[1]
    variance = Factor(normal.gram, stiffness, ~idle).inverse_diagonal().masked_fill(idle, 0)
    rank = (~idle).sum(0, dtype=x.dtype)
    imprecise = ~_is_conditioned(variance, normal.diagonal + stiffness)
    if len(places := imprecise.nonzero()[:, 0]):
        columns = torch.stack([take(column, places) for column in linear.columns])
        found = _by_svd(objective, columns * ~take(idle, places)[:, None], take(stiffness, places))
        variance[:, places], rank[places] = (each.to(x.dtype) for each in found)
    undetermined = idle | (variance == math.inf)
    freedom = count - rank + stiffness.sign().sum(0)
    if loss is not None:
        variance = variance * torch.div(*robust_scales(loss, linear.residuals, present, f_scale, freedom))
    elif not errors.absolute:
        variance = variance * _per(2 * objective.cost(x, data), freedom)
    return variance.sqrt().masked_fill(undetermined, math.inf), undetermined.any(0), imprecise & ~idle.any(0)


def _per(squares: Tensor, freedom: Tensor) -> Tensor:
    return torch.where(freedom > 0, squares / freedom, math.inf)


def _is_conditioned(variance: Tensor, diagonal: Tensor) -> Tensor:
    """The variance inflation bounds the digits that JᵀJ loses."""
    inflation = variance * diagonal
    return (inflation.amax(0) < torch.finfo(variance.dtype).eps ** -0.55) & (inflation.amin(0) >= 0)


def _effects(x: Tensor, diagonal: Tensor) -> Tensor:
    """How much of the residuals the whole value of each parameter accounts for. Near underflow that is nothing."""
    info = torch.finfo(x.dtype)
    return diagonal.sqrt() * x.abs() * (diagonal > info.tiny / info.eps)


def _faint(errors: Errors, effects: Tensor, squares: Tensor, count: Tensor) -> Tensor:
    """A change of the residuals that would hardly show."""
    options, eps = errors.objective.options, errors.objective.route.eps
    if options.robust_loss is not None:  # An outlier, however far out, is no measure of what matters.
        squares = torch.minimum(squares, options.f_scale**2 * count)
    return torch.maximum(FAINT * squares.sqrt(), min(1e3 * eps, eps**0.75) * effects.square().sum(0).sqrt())


def _idle(errors: Errors, x: Tensor, data: Data, linear: Linear, diagonal: Tensor, squares: Tensor) -> Tensor:
    """Which parameters are faint, and do not move the residuals as their columns of J say."""
    objective, bounds, info = errors.objective, bounds_of(data), torch.finfo(x.dtype)
    effects, norms = _effects(x, diagonal), diagonal.sqrt()
    faint = _faint(errors, effects, squares, data["count"])
    idle = diagonal <= info.tiny / info.eps
    suspects = (effects <= faint) & ~idle
    for j in suspects.any(1).nonzero()[:, 0].tolist():
        for sign in (-1, 1):
            moved = x.clone()
            moved[j] += sign * suspects[j] * (faint / norms[j]).nan_to_num(0, 0, 0)
            moved = moved if bounds is None else bounds.project(moved)
            expected = norms[j] * (moved[j] - x[j]).abs()
            change = objective.distance(linear, moved, data)
            idle[j] |= suspects[j] & (expected > faint / 2) & ((change < expected / 2) | (change > 2 * expected))
    return idle


def _by_svd(objective: Objective, columns: Tensor, stiffness: Tensor) -> tuple[Tensor, Tensor]:
    """The variances and the rank."""
    jacobian = torch.cat([columns.permute(2, 1, 0), stiffness.T.sqrt().diag_embed()], 1).nan_to_num(0, 0, 0)
    eps = objective.route.eps
    error = accuracy(eps) if objective.route.jacobian == "central" else min(1e3 * eps, accuracy(eps) / 10)
    norms, values, directions, kept, _, undetermined = decompose(jacobian, error)
    variance = (directions / values.masked_fill(~kept, math.inf)[..., None]).square().sum(1) / norms.square()
    return variance.masked_fill(undetermined, math.inf).T, kept.sum(1)
