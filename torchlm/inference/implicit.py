"""Derivatives of a solution with respect to whatever defines it, by the implicit function theorem.

A solution θ*(d) satisfies F(θ*, d) = 0, where F is the gradient of the cost, or the equations themselves. Hence
dθ*/dd = −A⁻¹ ∂F/∂d with A = ∂F/∂θ, which for a minimum is the exact Hessian: JᵀJ is wrong unless the residuals vanish.

Nobody has to list the tensors d. The chord step θ ← θ − A⁻¹ (F(θ, d) − F(θ*, d*)) leaves the value θ* as it is, and
autograd differentiates it with respect to everything that F touches. Each such step makes one more order of derivative
exact. The graph holds these steps and nothing of the iterations that found θ*.

A solver that stops on the cost leaves θ* uncertain by about √ε, which drowns a finite difference of two fits. With A at
hand, one Newton step removes that error, so that the values agree with the derivatives that they carry.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchlm.basics.checks import warn
from torchlm.basics.tolerances import central_increment, half_digits, near_zero

_EXACT_ORDERS = 2
_CHUNK = 1 << 15  # members
_NOT_SMOOTH = (
    "the function's derivatives are NaN or inf there (a root or a power at 0, or an unsafe branch of torch.where); "
    "keep its arguments off that point"
)

_Condition = Callable[[Tensor], Tensor]
"""F for some members: (b, n) → (b, m). Its argument requires gradients."""


def wants_gradients(evaluate: Callable[[], Tensor]) -> bool:
    """Whether autograd is recording, and the result depends on a tensor that requires gradients."""
    return torch.is_grad_enabled() and _is_tracked(evaluate())


def _is_tracked(sample: Tensor) -> bool:
    if unpack_dual(sample).tangent is not None:
        raise RuntimeError("forward-mode derivatives cannot pass through a fit; use backward() or torch.autograd.grad")
    return sample.requires_grad


def attach_minimum(
    cost: Callable[[Tensor], Tensor],
    solution: Tensor,
    pinned: Tensor | None = None,
    groups: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """The minimum (n,) of a cost, with its derivatives. `pinned` marks the parameters that a bound holds.

    `groups` are the coordinates (G, k) of some blocks that meet in the cost only through the other, shared ones.
    """
    if groups is not None:
        return _attach_in_groups(
            cost, solution, torch.zeros_like(solution).bool() if pinned is None else pinned, *groups
        )
    batch = solution[None]
    succeeded = solution.new_ones(1, dtype=torch.bool)
    held = None if pinned is None else pinned[None]
    attached = attach_minima(lambda theta, _: cost(theta[0])[None], batch, succeeded, held)
    return solution if attached is batch else attached[0]


def _attach_in_groups(
    cost: Callable[[Tensor], Tensor], solution: Tensor, pinned: Tensor, own: Tensor, shared: Tensor
) -> Tensor:
    """The Hessian is [A B; Bᵀ C] with a block of A for each group, and is inverted through its Schur complement."""
    if not torch.is_grad_enabled() or not _is_tracked(sample := cost(solution.detach())):
        return solution
    solution = solution.detach()

    def gradient(theta: Tensor) -> Tensor:
        return _pull_back(cost(theta), theta, create_graph=True).masked_fill(pinned, 0)

    slope = gradient(leaf := solution.clone().requires_grad_())
    products = torch.stack([_pull_back(slope[each].sum(), leaf) for each in (*own.T, *shared)], 1)
    products = products.masked_fill(pinned[:, None], 0)
    if not (products + 0 * slope.detach()[:, None]).isfinite().all():
        return refusing_gradients(solution, sample, _NOT_SMOOTH)
    (blocks, border), corner = products[own].tensor_split([own.shape[1]], 2), products[shared, own.shape[1] :]
    scale = torch.empty_like(solution)
    scale[own], scale[shared] = blocks.diagonal(dim1=1, dim2=2).abs().sqrt(), corner.diagonal().abs().sqrt()
    inverses = _invert_hessian(blocks, _reciprocal(scale[own])[..., None])
    coupling = inverses @ border
    complement = _invert_hessian(corner - (border.mT @ coupling).sum(0), _reciprocal(scale[shared])[:, None])

    def solve(right: Tensor) -> Tensor:
        common = complement @ (right[shared] - (coupling * right[own][..., None]).sum((0, 1)))
        step = torch.zeros_like(right).index_put((own,), _apply(inverses, right[own]) - coupling @ common)
        return step.index_put((shared,), common)

    return _follow(gradient, _sharpen(solution[None], solve(slope.detach())[None], scale[None])[0], solve)


def attach_minima(
    cost: Callable[[Tensor, Tensor], Tensor], solution: Tensor, succeeded: Tensor, pinned: Tensor | None = None
) -> Tensor:
    """The minima (B, n) of independent costs, with their derivatives.

    cost(theta, members) gives the costs (b,) of the members whose indices it gets. Those that did not succeed stay out
    of the graph, since a zero gradient times their NaN would still be NaN in a tensor that all members share.
    """
    if not torch.is_grad_enabled() or solution.numel() == 0:
        return solution
    members = succeeded.nonzero()[:, 0]
    first = members[:1] if len(members) else members.new_zeros(1)
    sample = cost(solution.detach()[first], first)
    if not _is_tracked(sample):
        return solution
    solution = solution.detach()
    pinned = torch.zeros_like(solution, dtype=torch.bool) if pinned is None else pinned

    def gradient(members: Tensor, theta: Tensor) -> Tensor:
        slope = _pull_back(cost(theta, members).sum(), theta, create_graph=True)
        return slope.masked_fill(pinned[members], 0)

    indices, parts = [], []
    for chunk in members.split(_CHUNK) if len(members) else ():
        slope, hessian = _expand(partial(gradient, chunk), solution[chunk], pinned[chunk])
        if (
            rough := ~hessian.isfinite().flatten(1).all(1)
        ).any():  # As for x**p at x = 0, though p has no effect there.
            some = chunk[rough]
            hessian[rough] = _by_differences(partial(gradient, some), solution[some], pinned[some])
        smooth = _is_smooth(hessian)
        for which, orders in ((smooth & ~rough, _EXACT_ORDERS), (smooth & rough, 1)):
            if len(some := chunk[which]):
                scale = _sizes(hessian[which])
                inverse = _invert_hessian(hessian[which], _reciprocal(scale)[..., None])
                sharpened = _sharpen(solution[some], _apply(inverse, slope[which]), scale)
                indices.append(some)
                parts.append(_follow(partial(gradient, some), sharpened, partial(_apply, inverse), orders))
    if not parts:
        return _Constant.apply(solution, sample, "")
    return solution.index_copy(0, torch.cat(indices), torch.cat(parts))


def attach_root(equations: Callable[[Tensor], Tensor], solution: Tensor, pinned: Tensor | None = None) -> Tensor:
    """The root (n,) of real equations, with its derivatives; those of least norm, if the root is not isolated."""
    if not torch.is_grad_enabled() or not (sample := equations(solution.detach())).requires_grad:
        return solution
    solution = solution.detach()
    pinned = torch.zeros_like(solution, dtype=torch.bool) if pinned is None else pinned

    def condition(theta: Tensor) -> Tensor:
        return equations(theta[0]).reshape(1, -1)

    return attach_roots(condition, solution[None], pinned[None], bool(sample.numel() > (~pinned).sum()))[0]


def attach_roots(condition: _Condition, solution: Tensor, pinned: Tensor, is_overdetermined: bool = False) -> Tensor:
    """The roots (b, n) of independent systems, with their derivatives."""
    value, jacobian = _expand(condition, solution := solution.detach(), pinned)
    if not jacobian.isfinite().all():
        return refusing_gradients(solution, condition(solution.clone().requires_grad_()), _NOT_SMOOTH)
    scale = jacobian.abs().amax(1)
    columns = _reciprocal(scale)[:, None]
    rows = _reciprocal((jacobian * columns).abs().amax(2, keepdim=True))
    if is_overdetermined:  # If such equations come to disagree, their sizes decide the compromise.
        rows = torch.ones_like(rows)
    inverse = columns.mT * torch.linalg.pinv(rows * jacobian * columns) * rows.mT
    return _follow(condition, _sharpen(solution, _apply(inverse, value), scale), partial(_apply, inverse))


def _sharpen(solution: Tensor, step: Tensor, scale: Tensor) -> Tensor:
    """Take Newton's step where it is above rounding, yet too small to change anything else that the fit reports."""
    eps = torch.finfo(solution.dtype).eps
    length, size = ((scale * each).abs().amax(1, keepdim=True) for each in (step, solution))
    wanted = (length > 100 * eps * size) & (length < 10 * half_digits(eps) * size)
    return torch.where(wanted & (step.abs() < solution.abs()), solution - step, solution)


def _apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[:, None]).sum(-1)


def _follow(
    condition: _Condition, solution: Tensor, solve: Callable[[Tensor], Tensor], orders: int = _EXACT_ORDERS
) -> Tensor:
    """The chord steps."""
    theta = solution
    for _ in range(orders):
        value = condition(theta if theta.requires_grad else theta.clone().requires_grad_())
        theta = theta - solve(value - value.detach())
    return theta + _Remainder.apply(theta, 0, orders)


class _Remainder(torch.autograd.Function):
    """The derivative of some order of what the chord steps leave out: zero up to `exact`, and unknown above that."""

    @staticmethod
    def forward(ctx: Any, theta: Tensor, order: int, exact: int) -> Tensor:
        if order > exact:
            why = "only first and second ones are exact" if exact == _EXACT_ORDERS else _NOT_SMOOTH
            raise RuntimeError(f"derivatives of order {order} cannot pass through this solution, because {why}")
        ctx.save_for_backward(theta)
        ctx.orders = order + 1, exact
        return torch.zeros_like(theta)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return gradients[0] * _Remainder.apply(*ctx.saved_tensors, *ctx.orders), None, None


def _pull_back(output: Tensor, theta: Tensor, create_graph: bool = False) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(theta)
    return torch.autograd.grad(output, theta, retain_graph=True, create_graph=create_graph, materialize_grads=True)[0]


def _expand(condition: _Condition, solution: Tensor, pinned: Tensor) -> tuple[Tensor, Tensor]:
    """F and ∂F/∂θ, (b, m, n), with zeros in the columns of pinned parameters. One pass gives a row of every member."""
    theta = solution.clone().requires_grad_()
    value = condition(theta)
    rows = torch.stack([_pull_back(row, theta) for row in value.sum(0)], 1)
    return value.detach(), rows.masked_fill(pinned[:, None], 0) + 0 * value.detach()[..., None]


def _by_differences(condition: _Condition, solution: Tensor, pinned: Tensor) -> Tensor:
    """∂F/∂θ, (b, n, n); NaN for a member in which it depends on the increment."""
    eps = torch.finfo(solution.dtype).eps
    increments = central_increment(eps) * torch.where(solution == 0, 1, solution.abs())

    def matrix(steps: Tensor) -> Tensor:
        moves = steps.masked_fill(pinned, 0).diag_embed().unbind(1)
        ends = [[condition((solution + sign * move).requires_grad_()).detach() for move in moves] for sign in (1, -1)]
        return (torch.stack(ends[0], 2) - torch.stack(ends[1], 2)) / (2 * steps[:, None])

    fine, coarse = matrix(increments), matrix(4 * increments)
    sizes = fine.diagonal(dim1=1, dim2=2).abs().sqrt()
    agrees = ((fine - coarse).abs() <= near_zero(eps) * sizes[:, None] * sizes[..., None]).flatten(1).all(1)
    return fine.masked_fill(~agrees[:, None, None], math.nan)


def _is_smooth(matrices: Tensor) -> Tensor:
    smooth = matrices.isfinite().flatten(1).all(1)
    if not smooth.all():
        warn(f"{int((~smooth).sum())} solution(s) carry zero gradients, because {_NOT_SMOOTH}", RuntimeWarning)
    return smooth


def _reciprocal(scale: Tensor) -> Tensor:
    return torch.where(scale > 0, 1 / scale, 0)


def _sizes(hessians: Tensor) -> Tensor:
    """The roots of the diagonal. A multiplier has 0 there, and takes its size from its largest entry elsewhere."""
    sizes = hessians.diagonal(dim1=1, dim2=2).abs().sqrt()
    for _ in range(0 if sizes.all() else 2):
        sizes = torch.where(sizes > 0, sizes, (hessians.abs() * _reciprocal(sizes)[:, None]).amax(2))
    return sizes


def _invert_hessian(hessian: Tensor, scale: Tensor) -> Tensor:
    """The pseudo-inverse at unit diagonal, so that units do not decide which directions count as undetermined."""
    scaled = scale * hessian * scale.mT
    return scale * torch.linalg.pinv((scaled + scaled.mT) / 2, hermitian=True) * scale.mT


def refusing_gradients(solution: Tensor, anchor: Tensor, why: str) -> Tensor:
    """A backward pass through it raises, where leaving it out of the graph would silently drop a term."""
    return _Constant.apply(solution, anchor, why)


class _Constant(torch.autograd.Function):
    """A value that joins the graph of another and sends nothing back, or says why it cannot."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, anchor: Tensor, refusal: str) -> Tensor:
        ctx.refusal = refusal
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, None, None]:
        if ctx.refusal:
            raise RuntimeError(f"no gradient can pass through this solution, because {ctx.refusal}")
        return None, None, None
