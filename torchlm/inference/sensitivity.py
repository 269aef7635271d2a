"""How the minimum of a curve moves with its data: ∂θ/∂y = −H⁻¹ ∂g/∂y, with the exact Hessian H."""

import math

import torch
from torch import Tensor

from torchlm.basics.arrays import real_vector
from torchlm.inference.covariance import Information, reduced
from torchlm.inference.restriction import Standing, source_of
from torchlm.jacobians.curves import Derivatives
from torchlm.problem.curve import Curve
from torchlm.problem.losses import misfit
from torchlm.problem.noise import Poisson
from torchlm.problem.prior import Prior


def _inverse_hessian(
    curve: Curve, derivatives: Derivatives, x: Tensor, idle: Tensor, standing: Standing | None
) -> tuple[Tensor, Tensor]:
    """(Jᵀψ′J + Σ ψᵢ∇²rᵢ + Λ)⁻¹ for the parameters off their bounds, and which of those are undetermined."""
    source, prior, loss = derivatives.source(curve), curve.space.prior, curve.loss
    residuals, jacobian = source.checked(x)
    influence = residuals if loss is None else loss.influence(residuals)
    curvature = torch.ones_like(residuals) if loss is None else loss.curvature(residuals)
    moving = curve.space.active(x) == 0
    precision = torch.zeros_like(x) if prior is None else prior.precision * moving
    normals = standing.normals * moving if standing is not None and standing.active.any() else None
    information = Information(reduced(jacobian), source.column_error, Prior(precision), idle | ~moving, normals)
    for each in (source, derivatives._replace(requested="central").source(curve)):
        if (second := each.expand(x, influence.dot).hessian.dense()).isfinite().all():
            break
    if standing is not None and normals is not None:  # The Hessian is then that of the Lagrangian.
        constraints = source_of(curve.space, derivatives.memory_limit)
        second = second - constraints.expand(x, standing.multipliers.dot).hessian.dense()
    # In a basis that makes JᵀJ the identity, a large condition number costs no digits.
    basis = information.root * moving
    columns = jacobian.dense() @ basis.T
    hessian = columns.T @ (curvature[:, None] * columns) + basis @ (second + precision.diag()) @ basis.T
    if normals is not None:  # The basis has lost a direction to each constraint.
        hessian = hessian + torch.eye(len(basis)).to(basis) - columns.T @ columns - basis @ precision.diag() @ basis.T
    return basis.T @ torch.linalg.inv_ex(hessian).inverse @ basis, information.undetermined & moving


def sensitivity(curve: Curve, derivatives: Derivatives, x: Tensor, idle: Tensor, standing: Standing | None) -> Tensor:
    """Of shape (n, *y.shape). The gradient is g = (∂μ/∂θ)ᵀ ∂cost/∂μ for the prediction μ."""
    inverse, undetermined = _inverse_hessian(curve, derivatives, x, idle, standing)
    noise, jacobian = curve.data.noise, derivatives.of_prediction(curve, x, curve.data.x, curve.data.y)
    with torch.enable_grad():
        y, mean = noise.y.clone().requires_grad_(), curve.fitted(x).clone().requires_grad_()
        cost = misfit(real_vector(noise.with_y(y).residuals(mean)), curve.loss)
        slope = real_vector(torch.autograd.grad(cost, mean, create_graph=True)[0])
        if isinstance(noise, Poisson):  # ∂cost/∂μ = 1 − y/μ, whose derivative the residuals lose at a count of 0.
            slope = -real_vector(noise.masked(y / mean.where(mean > 0, math.inf)))
        rows = [-torch.autograd.grad(slope, y, jacobian.times(row), retain_graph=True)[0] for row in inverse]
    matrix = torch.stack(rows)
    matrix[undetermined] = math.inf
    return matrix
