"""A ready model's guess for one curve, and whether the minimum that it leads to leaves anything to search for."""

import math

import torch
from torch import Tensor

from torchlm.basics.tolerances import half_digits
from torchlm.models.composition import by_part
from torchlm.models.guess import reorderings
from torchlm.models.model import Model
from torchlm.models.terms.term import Points
from torchlm.problem.curve import Curve
from torchlm.problem.noise import Poisson
from torchlm.solver.run import Solution

_SHARP = 5.0
"""Standard errors by which a shape must differ from one that gives a markedly different curve."""
_WHITE = 2.5
"""Standard deviations of the correlation between neighbouring residuals that chance explains."""
_CLOSE = 0.05
"""The share of y's variation that one term may leave, whatever its pattern: no other shape can fit as well."""


@torch.no_grad()
def guessed_start(curve: Curve, model: Model) -> Tensor:
    """The curve's start, with the guess in its gaps. Like terms take the order that suits what the caller has said."""
    space, y = curve.space, curve.data.y
    if y.is_complex() or not space.start.isnan().any() or not model._terms or any(space.shapes.values()):
        return space.start
    x = _predictors(curve, model)
    values = model._guess(x if len(x) == 2 else x[0], _observed(curve), isinstance(curve.data.noise, Poisson))
    starts = []
    for order in reorderings(model._parts, list(values.values())):
        named = dict(zip(model.names, order, strict=True))
        starts.append(space.starting_from(torch.stack([named[name] for name in space.free]).to(space.start)).start)
        if is_unconstrained(curve, model) and space.bounds is None:
            break
    if len(starts) == 1:
        return starts[0]
    return starts[int(torch.stack([curve.cost(start) for start in starts]).nan_to_num(math.inf, math.inf).argmin())]


def is_unconstrained(curve: Curve, model: Model) -> bool:
    """Whether no start, prior, tie, constraint or fixed value gives a term an identity of its own."""
    space = curve.space
    is_free = space.prior is None and space.constraints is None
    return len(space.start) == len(model.names) and is_free and bool(space.start.isnan().all())


@torch.no_grad()
def is_convincing(curve: Curve, model: Model, solution: Solution) -> bool:
    """Whether every term sits on a feature of the data, and the residuals hold no other feature."""
    if solution.status <= 0 or solution.active.any() or solution.information.undetermined.any():
        return False
    noise, x = curve.data.noise, _predictors(curve, model)
    points = Points.of(x, _observed(curve))
    residuals = solution.residuals[points.present]
    level = points.y.sum() / points.count[0]
    left = (residuals.norm() / noise.residuals(level.expand(noise.y.shape)).norm()).square().item()
    dof, shaped = len(residuals) - len(solution.x), sum(bool(term.propose) for term in model._terms)
    if not shaped:
        return True  # A polynomial has one minimum.
    if not (left < 0.5 and dof > 0):
        return False
    errors = solution.information.standard_errors(residuals.square().sum().item() / dof)
    error = dict(zip(curve.space.free, errors.tolist(), strict=True))
    values = dict(zip(curve.space.names, curve.space.values(solution.x), strict=True))
    for term, names in zip(model._terms, by_part(model._terms, model.names), strict=True):
        shape = [name for j, name in enumerate(names) if j not in term.linear]
        if term.steps and all(name in values for name in shape):
            steps = zip(shape, term.steps(points, *(values[name] for name in shape)), strict=False)
            if not all(_SHARP * error.get(name, 0) < abs(step.item()) for name, step in steps):
                return False
    if left < (_CLOSE if shaped == 1 else half_digits(curve.eps)):
        return True
    if len(x) == 2 and shaped > 1:  # Points in a plane have no order in which to look for a pattern.
        return False
    residuals = residuals[points.x[points.present].argsort(stable=True)]
    return bool(residuals[1:] @ residuals[:-1] * math.sqrt(len(residuals)) < _WHITE * (residuals @ residuals))


def _predictors(curve: Curve, model: Model) -> list[Tensor]:
    y = curve.data.y
    if not model._predictors:
        return [y.new_zeros(y.numel())]
    return [each.expand(y.shape).flatten() for each in model._split(curve.data.x)]


def _observed(curve: Curve) -> Tensor:
    return curve.data.noise.masked(curve.data.y, math.nan).flatten()
