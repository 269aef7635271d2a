"""Derivatives of a solution whose weights depend on it.

It minimizes no one cost. It is the root of equations: the gradient with the weights held still is 0, and the variance
by which the priors were multiplied is the one that the residuals give. Tensors have the fits on axis 1.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchlm.basics.arrays import real_vector, shaped_like
from torchlm.basics.memory import in_words
from torchlm.basics.tolerances import central_error
from torchlm.inference.errors import Scatter
from torchlm.inference.gradients import attached, without_gradients
from torchlm.inference.implicit import attach_roots, refusing_gradients, wants_gradients
from torchlm.inference.restriction import Standing
from torchlm.jacobians.autograd import pull_back
from torchlm.jacobians.curves import Derivatives
from torchlm.jacobians.differences import Differences, one_by_one
from torchlm.problem.curve import Curve
from torchlm.problem.losses import misfit
from torchlm.problem.prior import Prior
from torchlm.problem.variance import AS_GIVEN, NoiseModel, guess_and_floor

UNDER_CONSTRAINTS = "a constraint is active and the noise is estimated too; give sigma as numbers"
_RIDGE = 1e-13
"""Added to JᵀJ + Λ at unit diagonal, so that a direction that nothing determines counts for nothing."""


def _gradient(output: Tensor, inputs: Tensor, along: Tensor | None = None) -> Tensor:
    return torch.autograd.grad(output, inputs, along, create_graph=True, materialize_grads=True)[0]


def _effective_parameters(residuals: Tensor, theta: Tensor, precision: Tensor) -> Tensor:
    """tr((JᵀJ + Λ)⁻¹JᵀJ). The columns of J are the derivatives of Jᵀv by v."""
    products = _gradient(residuals, theta, vector := torch.zeros_like(residuals, requires_grad=True))
    rows = torch.stack([_gradient(each.sum(), vector) for each in products]).permute(2, 1, 0).double()
    gram, precision = rows.mT @ rows, precision.expand_as(theta).T
    diagonal = (gram.diagonal(dim1=1, dim2=2) + precision).detach()
    ridge = torch.where(diagonal > 0, _RIDGE * diagonal, 1)
    return torch.linalg.solve(gram + (precision + ridge).diag_embed(), gram).diagonal(dim1=1, dim2=2).sum(1).to(theta)


def attach_settled(
    residuals_at: Callable[[Tensor, Tensor], Tensor], x: Tensor, pinned: Tensor, scatter: Scatter, floor: Tensor
) -> Tensor:
    """`residuals_at(θ, φ)` are those at θ with the weights at φ. `scatter` has the count, the loss and the prior."""
    prior, scale = scatter.prior, scatter.prior_scale

    def equations(unknowns: Tensor) -> Tensor:
        held = unknowns.T[: len(x)]
        residuals = residuals_at(theta := held.clone(), held)
        cost, factor = misfit(residuals, scatter.loss), 1 if scale is None else unknowns[:, -1]
        own = prior and Prior(prior.precision * factor, prior.mean)
        slope = _gradient((cost if own is None else cost + own.cost(theta)).sum(), theta).masked_fill(pinned, 0)
        if scale is None or own is None:
            return slope.T
        dof = scatter.count - _effective_parameters(residuals, theta, own.precision)
        variance = scatter._replace(residuals=residuals).next_prior_scale(dof).maximum(floor * floor)
        return torch.cat([slope, (factor - variance / scale)[None]]).T

    if scale is None:
        return attach_roots(equations, x.T, pinned.T).T
    last = torch.ones_like(x[:1])
    return attach_roots(equations, torch.cat([x, last]).T, torch.cat([pinned, last == 0]).T).T[:-1]


def attached_with_noise(
    curve: Curve,
    model: NoiseModel,
    x: Tensor,
    pinned: Tensor,
    standing: Standing | None,
    stand_in: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """As `attached`, for a curve under the weights that its noise model has settled on.

    `stand_in` predicts in place of a model that autograd cannot follow.
    """
    if model is AS_GIVEN or not (curve.model.differentiable or stand_in):
        return attached(curve, x, pinned, standing)
    data, prior, predict = curve.data, curve.space.prior, stand_in or curve.predict

    def residuals_at(theta: Tensor, held: Tensor) -> Tensor:
        noise = data.noise
        if model.sets_weights:
            sigma = model.sigma(data, predict(held[:, 0]).to(data.y.dtype).expand(data.y.shape), curve.eps)
            noise = replace(noise, scale=noise.masked(sigma, 1).reciprocal())
        return real_vector(noise.residuals(predict(theta[:, 0])))[:, None]

    def sample() -> Tensor:
        return residuals_at(x[:, None], x[:, None]).sum() + (0 if prior is None else prior.cost(x))

    if not (wants_gradients(sample) or wants_gradients(lambda: curve.cost(x))):
        return x
    if data.sigma_x is not None:
        return without_gradients(x, "a function in sigma= together with sigma_x", sample())
    if model.function is not None and not model.adapted(data.restored(data.y, 1)).model.differentiable:
        return without_gradients(x, "the function in sigma=", sample())
    if standing is not None and standing.active.any():
        return refusing_gradients(x, sample() + curve.cost(x), UNDER_CONSTRAINTS)
    if pinned.all():
        return attached(curve, x, pinned)
    prior = prior and Prior(prior.precision[:, None], (prior.mean + torch.zeros_like(x))[:, None])
    scatter = Scatter(0.0, data.count, prior, False, curve.loss, None, model.prior_scale)
    floor = guess_and_floor(data.noise.map(Tensor.flatten), curve.eps)[1]
    return attach_settled(residuals_at, x[:, None], pinned[:, None], scatter, floor)[:, 0]


def _to_second_order(curve: Curve, derivatives: Derivatives, x: Tensor) -> Callable[[Tensor], Tensor]:
    """Taylor's polynomial of the prediction, by differences. The equations' derivatives need no higher order."""
    y, limit = curve.data.y, derivatives.memory_limit
    if (need := 4 * len(x) ** 2 * y.numel() * y.element_size()) > limit:
        raise MemoryError(
            f"the model's second derivatives need {in_words(need)}, but memory_limit is {in_words(limit)}; raise it, "
            "or write the model with torch"
        )

    def slopes(theta: Tensor) -> Tensor:
        return derivatives.of_prediction(curve, theta, curve.data.x, y).dense().reshape(-1)

    centre, first = curve.fitted(x), slopes(x)
    second = Differences(one_by_one(slopes), x, first, curve.space.bounds, central_error(curve.eps)).adaptive()[0]

    def predict(theta: Tensor) -> Tensor:
        step = theta - x
        return centre + shaped_like((first + step @ second / 2).view(-1, len(x)) @ step, y)

    return predict


def sensitivity_with_noise(
    curve: Curve, derivatives: Derivatives, model: NoiseModel, x: Tensor, pinned: Tensor, standing: Standing | None
) -> Tensor:
    """∂θ/∂y, of shape (n, *y.shape), through the weights too."""
    is_followed = model.function is None or model.adapted(curve.data.restored(curve.data.y, 1)).model.differentiable
    if not (is_followed and curve.data.sigma_x is None):
        raise ValueError(
            "the weights of this fit follow from its result, so its sensitivity needs exact x, and a sigma that "
            "autograd can follow; or fit again with the noise given as numbers in sigma"
        )
    stand_in = None if curve.model.differentiable else _to_second_order(curve, derivatives, x)
    with torch.enable_grad():
        y = curve.data.y.clone().requires_grad_()
        curve = replace(curve, data=replace(curve.data, noise=curve.data.noise.with_y(y)))
        values = attached_with_noise(curve, model, x, pinned, standing, stand_in)
        return torch.stack([pull_back(value, [y], retain_graph=True)[0] for value in values])
