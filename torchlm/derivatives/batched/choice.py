"""The fastest route that gives what the function gives when it is called on one fit at a time.

Each route is tried on a few made-up fits that differ in every input. For the pointwise route each point also draws one
of two sets of parameters at random, so that any mixing of points or of fits shows in the values or the derivatives.
"""

import math
import warnings
from collections.abc import Callable, Collection, Sequence

import torch
from torch import Tensor

from torchlm.core.bounds import Bounds
from torchlm.derivatives import check
from torchlm.derivatives.batched.routes import Function, Inputs, Route, broadcast, looped, mapped, pull_back

_NUDGE = 0.03


def choose_route(
    function: Function,
    points: int,
    inputs: Inputs,
    own: Collection[str],
    x: Tensor,
    bounds: Bounds | None,
    differentiable: bool,
    eps: float,
) -> Route:
    """`inputs`, x and `bounds` are those of a batch of one fit, and `own` names the inputs that vary over the fits."""
    loop = Route(function, points, looped, "autograd" if differentiable else "central", eps)
    taken = {points, *(size for tensor in inputs.values() for size in tensor.shape)}
    size = next(size for size in range(2, len(taken) + 3) if size not in taken)  # So that no axis passes for the batch.
    varied = {name: _nudged(tensor, size, 0) if name in own else tensor for name, tensor in inputs.items()}
    first, second = (_nudged(x, size, seed) for seed in (1, 2))
    if bounds is not None:
        first, second = (bounds.project(2 * bounds.project(each) - each) for each in (first, second))

    def holds(test: Callable[..., bool], *arguments: object) -> bool:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return test(*arguments)
        except Exception:  # Whatever the function cannot do this way, the next route does not ask of it.
            return False

    if differentiable:
        if holds(_is_pointwise, loop, varied, first, second):
            return loop._replace(call=broadcast, jacobian="pointwise")
        for route in (loop._replace(call=mapped), loop):
            if holds(_has_columns, route, loop, varied, first):
                return route
    central = loop._replace(jacobian="central")
    for route in (central._replace(call=broadcast), central._replace(call=mapped)):
        if holds(_has_values, route, loop, varied, first):
            return route
    return central


def _signs(like: Tensor, seed: int) -> Tensor:
    return check.probe(like.numel(), like.dtype, like.device, seed).view(like.shape)


def _nudged(tensor: Tensor, size: int, seed: int) -> Tensor:
    """`size` different near copies of one fit's tensor. Whole numbers stay whole, as they may be indices."""
    copies = tensor.expand(*tensor.shape[:-1], size)
    if tensor.is_complex():
        return copies * (1 + _NUDGE * _signs(copies.real, seed))
    if not seed and tensor.ndim > 1 and bool((tensor == tensor.round()).all()) and tensor.amin() < tensor.amax():
        middle = tensor.median()
        narrowed = [tensor, tensor.clamp(min=middle), tensor.clamp(max=middle)]
        return torch.cat([narrowed[index % 3] for index in range(size)], -1)
    amount = _NUDGE * torch.where(tensor == 0, 1, tensor.abs())
    return copies + amount * (_signs(copies, seed) if seed else _signs(copies, seed).abs())


def _agree(ours: Tensor, reference: Tensor, size: Tensor, tolerance: float) -> bool:
    finite = reference.isfinite()
    return bool(finite.any() & torch.where(finite, (ours - reference).abs() <= tolerance * size, True).all())


def _same_values(ours: Tensor, reference: Tensor, eps: float) -> bool:
    return _agree(ours, reference, reference.abs().nan_to_num(0, 0, 0).amax(0), eps**0.65)


def _same_slopes(columns: Sequence[Tensor], seed: Tensor, reference: Sequence[Tensor], eps: float) -> bool:
    """Whether the columns give the Jᵀu of a plain backward pass, wherever that is finite."""
    terms, expected = torch.stack(list(columns)) * seed, torch.stack(list(reference))
    return not expected.isfinite().any() or _agree(terms.sum(1), expected, terms.abs().sum(1), math.sqrt(eps))


def _one_by_one(loop: Route, inputs: Inputs, x: Tensor, seed: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
    with torch.enable_grad():
        leaves = [row.detach().requires_grad_() for row in x]
        values = loop.values(inputs, leaves)
        return values.detach(), pull_back(values, leaves, seed)


def _is_pointwise(loop: Route, inputs: Inputs, first: Tensor, second: Tensor) -> bool:
    seed = _signs(first.new_empty(loop.points, first.shape[1]), 3)
    chosen = seed > 0
    chosen[:2, 0] = torch.arange(2, device=seed.device)[: loop.points] == 0
    mixed = torch.where(chosen, first[:, None], second[:, None])
    values, columns = loop._replace(call=broadcast).by_points(inputs, mixed.unbind())
    (a, slopes_a), (b, slopes_b) = (
        _one_by_one(loop, inputs, x, seed * mask) for x, mask in ((first, chosen), (second, ~chosen))
    )
    return (
        _same_values(values, torch.where(chosen, a, b), loop.eps)
        and _same_slopes(columns, seed * chosen, slopes_a, loop.eps)
        and _same_slopes(columns, seed * ~chosen, slopes_b, loop.eps)
    )


def _has_columns(route: Route, loop: Route, inputs: Inputs, x: Tensor) -> bool:
    values, columns = route.linearize(inputs, x)
    seed = _signs(values, 3)
    expected, slopes = _one_by_one(loop, inputs, x, seed)
    return _same_values(values, expected, loop.eps) and _same_slopes(columns, seed, slopes, loop.eps)


def _has_values(route: Route, loop: Route, inputs: Inputs, x: Tensor) -> bool:
    return _same_values(route.values(inputs, x.unbind()), loop.values(inputs, x.unbind()), loop.eps)
