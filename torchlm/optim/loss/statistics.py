"""What a loss says about the noise. Its scale is arbitrary: a mean and a sum have the same minimum."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from torchlm.basics.tolerances import rounding
from torchlm.linear.ranks import Alone
from torchlm.optim.closure import Closure
from torchlm.optim.loss.terms import Likelihood, Squares, Term
from torchlm.problem.losses import LOSSES, Loss


class Observations(NamedTuple):
    unit: float = 1.0
    """The weight of one observation: its mean, over those that have any."""
    is_uniform: bool = True
    """Whether all have that weight."""
    is_likelihood: bool = False
    """Whether they are labels, whose variance follows from their probabilities."""
    loss: Loss | None = None
    """For residuals that are divided by √unit."""
    unused: int = 0
    """How many have no weight, as under a mask."""


def _weights_of(term: Term) -> torch.Tensor:
    if isinstance(term, Likelihood):
        return term.totals
    return term.weights.repeat_interleave(2) if term.base.is_complex() else term.weights


def _terms_of(closures: Sequence[Closure]) -> list[Term]:
    return [term for each in closures if each.reader for term in each.reader.terms]


def label_weight(closures: Sequence[Closure], ranks: Alone) -> float | None:
    """The weight of one sample, if the cost is all cross entropy. Divided by that, it is a log-likelihood."""
    if not all(isinstance(term, Likelihood) for term in _terms_of(closures)):
        return None
    found = observations_of(closures, False, ranks)
    return found.unit if found.is_likelihood else None


def observations_of(closures: Sequence[Closure], absolute_sigma: bool, ranks: Alone) -> Observations:
    """After they have been evaluated."""
    if not (terms := _terms_of(closures)):
        return Observations(is_likelihood=all(each.has_labels for each in closures))
    weights = ranks.gather(torch.cat([_weights_of(term).reshape(-1) for term in terms]))
    count, weights = len(weights), weights[weights > 0]
    unit, tolerance = weights.mean().item(), rounding(torch.finfo(weights.dtype).eps)
    is_uniform = bool((weights - unit).abs().amax() <= tolerance * unit)
    deltas = {each.delta if isinstance(each, Squares) else None for each in terms}
    if deltas == {None}:
        return Observations(unit, is_uniform, is_likelihood=True)
    if len(deltas) > 1 or (deltas != {math.inf} and not is_uniform):
        raise ValueError(
            "uncertainty cannot tell the noise of a loss that mixes squares, Huber's loss or cross entropy, or that "
            "weights the entries of Huber's; pass it a closure that returns the residuals, each divided by its σ"
        )
    # A sum or a mean, halved or not. Any other factor may or may not be 1/σ².
    plain = (factor / size for factor in (1, 2) for size in (1, len(weights), sum(term.base.numel() for term in terms)))
    if absolute_sigma and not (is_uniform and any(math.isclose(unit, each, rel_tol=tolerance) for each in plain)):
        raise ValueError(
            "absolute_sigma=True needs the residuals divided by σ, but the weights of this loss do not say what σ is; "
            "divide before squaring, as in ((model(x) - y) / sigma).square().sum(), or return the residuals"
        )
    delta, huber = deltas.pop(), LOSSES["huber"]
    assert delta is not None and huber is not None
    loss = None if delta == math.inf else huber._replace(scale=delta)
    return Observations(unit, is_uniform, loss=loss, unused=count - len(weights))
