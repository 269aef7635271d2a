"""Functions of the fitted parameters, with their errors by the delta method: var f = ∇fᵀ C ∇f."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.arrays import agree
from torchlm.basics.checks import ignoring
from torchlm.jacobians.differences import Differences, one_by_one
from torchlm.problem.ties import Formula, Ties
from torchlm.tracing.detection import adapt

SUBJECT = "the derived function"
_TRIES = 100  # fits, among which one must lie in the function's domain
_EXAMPLE = "such as lambda rate: math.log(2) / rate"


def formula_of(function: Any, known: Sequence[str]) -> Formula:
    if not callable(function):
        raise TypeError(f"derive takes a function of the parameters, {_EXAMPLE}, not a {type(function).__name__}")
    return Formula.of(function, known, SUBJECT)


def gradients_of_each(quantity: Formula, x: Tensor, prefers_numpy: bool) -> tuple[Tensor, Tensor] | None:
    """The values (B,) and gradients (n, B) at the columns of x, in one go; None unless it works column by column."""
    with suppress(TypeError, ValueError, RuntimeError, IndexError):
        model, values = adapt(quantity, None, x.unbind(), prefers_numpy=prefers_numpy, subject=SUBJECT)
        if values.shape != x.shape[1:] or values.is_complex():
            return None

        def evaluate(point: Tensor) -> Tensor:
            return model(None, *point.unbind()).detach().to(x.dtype)[None]

        # A function that mixes its entries gives other values when they are reordered, or taken alone.
        shifted, alone = evaluate(x.roll(1, 1))[0].roll(-1), torch.cat([evaluate(x[:, :1]), evaluate(x[:, -1:])], 1)
        if not (agree(shifted, values) and agree(alone[0], values[[0, -1]])):
            return None
        with torch.enable_grad():
            leaf = x.clone().requires_grad_(model.differentiable)
            if model.differentiable and (output := model(None, *leaf.unbind())).requires_grad:
                return values, torch.autograd.grad(output.sum(), leaf)[0]
        return values, _differences(evaluate, x)
    return None


def _differences(evaluate: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return Differences(one_by_one(evaluate), x, evaluate(x), None, torch.finfo(x.dtype).eps).adaptive()[0][:, 0]


def _one_at_a_time(quantity: Formula, x: Tensor, prefers_numpy: bool) -> tuple[Tensor, Tensor]:
    """For a function that takes single numbers alone, as those of `math` do."""
    for column in x.T[:: x.shape[1] // _TRIES + 1]:
        try:
            model, first = adapt(quantity, None, column.unbind(), prefers_numpy=prefers_numpy, subject=SUBJECT)
            break
        except (ValueError, ArithmeticError) as error:
            failure = error
    else:
        raise failure
    if first.ndim or first.is_complex():
        raise ValueError(f"{SUBJECT} must return one real number for each fit; derive several one at a time")

    def value(column: Tensor) -> float:
        with suppress(ValueError, ArithmeticError):  # Outside its domain, for this fit alone.
            return model(None, *column.unbind()).item()
        return math.nan

    def evaluate(point: Tensor) -> Tensor:
        return x.new_tensor([[value(column) for column in point.T]])

    return evaluate(x)[0], _differences(evaluate, x)


def _mapped(quantity: Formula, x: Tensor, prefers_numpy: bool) -> tuple[Tensor, Tensor] | None:
    """By `vmap`, for a function that mixes what it is given, as the sum of an array does."""
    with suppress(TypeError, ValueError, RuntimeError, IndexError, ArithmeticError), ignoring():
        model = adapt(quantity, None, x[:, 0].unbind(), prefers_numpy=prefers_numpy, subject=SUBJECT)[0]
        if model.differentiable and not model.structure.branches:
            fast = replace(model, has_numpy_fallback=False)
            gradients, values = torch.vmap(torch.func.grad_and_value(lambda one: fast(None, *one.unbind())))(x.T)
            if agree(model.plain(None, *x[:, -1].unbind()), values[-1]):
                return values.detach(), gradients.T.detach()
    return None


def _gradients(quantity: Formula, x: Tensor, prefers_numpy: bool) -> tuple[Tensor, Tensor]:
    given = quantity, x, prefers_numpy
    return gradients_of_each(*given) or _mapped(*given) or _one_at_a_time(*given)


def values_of_ties(ties: Ties, untied: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """All the parameters of a flat batch, in the model's order."""
    known, like = dict(untied), next(iter(untied.values()))
    for name, formula in ties.formulas.items():
        given, exact = (
            {each: known[each] for each in formula.names},
            like.new_zeros(len(like), *[len(formula.names)] * 2),
        )
        known[name] = derive_each(formula.function, given, exact, False)[0]
    return {name: known[name] for name in ties.names}


def jacobian_of_ties(
    ties: Ties | None, free: Sequence[str], params: Mapping[str, Tensor], places: Tensor, x: Tensor
) -> Tensor:
    """(B, all the parameters, the free ones), for the fits at some places of `params`. x is (free, B)."""
    identity = torch.eye(len(free), dtype=x.dtype, device=x.device).expand(x.shape[1], -1, -1)
    rows = {name: identity[:, free.index(name)] if name in free else 0 * identity[:, 0] for name in params}
    for name, formula in ties.formulas.items() if ties else ():
        values = torch.stack([params[each][places].detach().to(x) for each in formula.names])
        pairs = zip(_gradients(formula, values, False)[1], formula.names, strict=True)
        rows[name] = torch.stack([slope[:, None] * rows[each] for slope, each in pairs]).sum(0)
    return torch.stack(list(rows.values()), 1)


def propagated(gradients: Tensor, covariance: Tensor) -> Tensor:
    """The standard errors from gradients (n, B) and covariances (B, n, n), in which an undetermined row is inf."""
    lost = covariance.diagonal(dim1=1, dim2=2).isinf()
    variances = torch.einsum("ib,bij,jb->b", gradients, covariance.nan_to_num(math.nan, 0, 0), gradients)
    return variances.clamp(min=0).sqrt().masked_fill((lost & (gradients.T != 0)).any(1), math.inf)


def derive_each(
    function: Callable[..., Any], params: Mapping[str, Tensor], covariance: Tensor, prefers_numpy: bool
) -> tuple[Tensor, Tensor]:
    """The value and the standard error for each fit of a batch. `covariance` is (…, n, n), in the order of `params`."""
    quantity = function if isinstance(function, Formula) else formula_of(function, list(params))
    given, places = [params[name] for name in quantity.names], [list(params).index(name) for name in quantity.names]
    working = given[0].dtype if given[0].is_mps else torch.float64
    x = torch.stack([each.detach().reshape(-1) for each in given]).to(working)
    values, errors = torch.full_like(x[0], math.nan), torch.full_like(x[0], math.nan)
    if (fitted := x.isfinite().all(0)).any():
        x, blocks = x[:, fitted], covariance.reshape(-1, *covariance.shape[-2:])[:, places][:, :, places][fitted]
        found, gradients = _gradients(quantity, x, prefers_numpy)
        errors[fitted] = propagated(gradients, blocks.to(x)).masked_fill(found.isnan(), math.nan)
        if any(each.requires_grad for each in given):
            moved = torch.stack([each.reshape(-1) for each in given]).to(working)[:, fitted] - x
            found = found + (moved * gradients.nan_to_num(0, 0, 0)).sum(0)
        values[fitted] = found.to(working)
    return values.view(given[0].shape).to(given[0].dtype), errors.view(given[0].shape).to(given[0].dtype)
