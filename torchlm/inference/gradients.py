"""The parameters of a fitted curve, with their derivatives with respect to whatever requires them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.checks import warn
from torchlm.basics.trees import leaves
from torchlm.inference.implicit import attach_minima, attach_minimum, refusing_gradients, wants_gradients
from torchlm.inference.restriction import Standing, attach_constrained
from torchlm.jacobians.autograd import pull_back
from torchlm.problem.curve import Curve
from torchlm.problem.orthogonal import Displacements
from torchlm.tracing.trace import Trace


def _requires_gradients(inputs: Any) -> bool:
    return torch.is_grad_enabled() and any(isinstance(each, Tensor) and each.requires_grad for each in leaves(inputs))


def without_gradients(x: Tensor, subject: str, inputs: Any) -> Tensor:
    """The solution for a function that autograd cannot follow. If its inputs require gradients, it refuses them."""
    if not _requires_gradients(inputs):
        return x
    why = f"autograd cannot follow {subject}"
    warn(
        f"the data require gradients, but {why}, so the result carries none; write it with torch alone, or detach them"
    )
    anchor = next(each for each in leaves(inputs) if isinstance(each, Tensor) and each.requires_grad)
    return refusing_gradients(x, anchor, f"{why}; write it with torch alone")


def _cost_at_foot_points(curve: Curve, theta: Tensor) -> Tensor:
    """With errors in x. Each point's nearest is a minimum of its own, which moves with θ and with the data."""
    displacements, values, loss = Displacements(curve.data), curve.space.values(theta), curve.loss
    foot_points, exact = curve.detached().foot_points(theta.detach()).z, displacements.sigma == 0

    def squares(z: Tensor) -> Tensor:
        z = torch.where(exact, displacements.x, z)
        return displacements.squares(displacements.errors(lambda x: curve.evaluate(x, values), z), z)

    def of_some(z: Tensor, points: Tensor) -> Tensor:
        return squares(foot_points.index_copy(1, points, z.T))[points]

    total = squares(attach_minima(of_some, foot_points.T, torch.ones_like(exact[0]), exact.T).T)
    cost = total.sum() / 2 if loss is None else loss.scale**2 / 2 * loss.value(total / loss.scale**2).sum()
    return cost if curve.space.prior is None else cost + curve.space.prior.cost(theta)


def _follows_x(curve: Curve, theta: Tensor) -> bool:
    """Whether autograd can follow the orthogonal distances."""
    displacements = Displacements(curve.data.detached())
    if not curve.model.differentiable or (curve.loss is not None and displacements.outputs > 1):
        return False
    z, values = displacements.x.clone().requires_grad_(), curve.space.detached().values(theta)
    with suppress(RuntimeError), torch.enable_grad():
        with Trace() as trace:
            output = curve.evaluate(displacements.predictors(z), values)
        return trace.structure((), [z], output).differentiable
    return False


def _attach(cost: Callable[[Tensor], Tensor], curve: Curve, x: Tensor, pinned: Tensor, standing: Any) -> Tensor:
    if standing is None or not standing.active.any():
        return attach_minimum(cost, x, pinned, _columns(curve))
    return attach_constrained(cost, curve.space, standing, x, pinned)


def attached(curve: Curve, x: Tensor, pinned: Tensor, standing: Standing | None = None) -> Tensor:
    """`curve` holds the caller's tensors with their graphs. The parameters that are `pinned` get no gradient."""
    data = curve.data
    inputs: Any = data.x, data.sigma_x, vars(data.noise), curve.space.prior, curve.space.fixed
    if (constraints := curve.space.constraints) is not None:
        inputs += constraints.low, constraints.high, curve.space.constraint_values(x)
    if data.sigma_x is not None and curve.model.differentiable:
        if not (_requires_gradients(inputs) or wants_gradients(lambda: curve.predict(x))):
            return x
        if _follows_x(curve, x):
            return _attach(partial(_cost_at_foot_points, curve), curve, x, pinned, standing)
    elif curve.model.translated is not None and curve.space.ties is None and not _requires_gradients(inputs):
        return x  # A NumPy model closes over no tensor, so a pass over the data to look for one is spared.
    elif curve.model.differentiable:
        return _attach(curve.cost, curve, x, pinned, standing)
    return without_gradients(x, curve.model.subject, inputs)


def _columns(curve: Curve) -> tuple[Tensor, Tensor] | None:
    """Each group's own coordinates, and the shared, if the groups meet in those alone."""
    space = curve.space
    if space.groups is None or not curve.data.noise.independent or space.is_shared.all():
        return None
    return space.columns[:, ~space.is_shared], space.columns[0, space.is_shared]


def sensitivity_with_errors_in_x(curve: Curve, x: Tensor, pinned: Tensor, standing: Standing | None) -> Tensor:
    """∂θ/∂y, of shape (n, *y.shape)."""
    if not _follows_x(curve, x):
        raise ValueError("with sigma_x, the sensitivity needs a model that autograd can follow; write it with torch")
    with torch.enable_grad():
        y = curve.data.y.clone().requires_grad_()
        curve = replace(curve, data=replace(curve.data, noise=curve.data.noise.with_y(y)))
        values = _attach(partial(_cost_at_foot_points, curve), curve, x, pinned, standing)
        return torch.stack([pull_back(value, [y], retain_graph=True)[0] for value in values])
