"""What the losses of all the closures and all the ranks of a step add up to."""

import zlib
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchlm.basics.scalars import read
from torchlm.linear.ranks import Alone, Ranks
from torchlm.optim.closure import Closure
from torchlm.problem.prior import Prior
from torchlm.solver.single import IterationResult


def are_losses(closures: Sequence[Closure]) -> bool:
    """After they have been evaluated."""
    if len(kinds := {each.is_loss for each in closures}) > 1:
        raise ValueError("some closures returned residuals and others a scalar; all must return the same kind")
    return kinds.pop()


def check_same_terms(closures: Sequence[Closure], ranks: Alone) -> None:
    """The ranks add up their named costs by position."""
    names = {name for each in closures if each.layout is not None for name, _ in each.layout.terms}
    names |= {name for each in closures if each.reader for name, _ in each.reader.values if name is not None}
    code = zlib.crc32(repr((sorted(names), closures[0].is_loss)).encode()) % 2**24
    if ranks.count(int(ranks.largest(code) != code)):
        raise ValueError(
            f"the ranks' closures return different terms (here: {sorted(names) or 'no named ones'}); return the same "
            "keys on every rank, with an empty tensor where a rank has no data, and losses on all or on none"
        )


def with_penalties(prior: Prior | None, closures: Sequence[Closure], x: Tensor, ranks: Alone) -> Prior | None:
    """The optimizer's weight decay, and that which the losses hold."""
    found = ranks.together(lambda: [each.penalty(x, keep=len(closures) == 1) for each in closures])
    decays = [each for each in found if each is not None]
    if not ranks.count(len(decays)):
        return prior
    decay = ranks.sum(sum(decays, torch.zeros_like(x)))
    return Prior(decay if prior is None else prior.precision + decay)


def losses_at(closures: Sequence[Closure], x: Tensor, ranks: Alone) -> tuple[Tensor, dict[str, Tensor]]:
    """The whole loss, and that of each name, as the closures computed them."""
    parts = ranks.together(lambda: [part for each in closures for part in each.losses(x)])
    names = sorted({name for name, _ in parts if name is not None})
    sums = [[value for _, value in parts], *([value for key, value in parts if key == name] for name in names)]
    totals = [sum(values[1:], values[0]).to(x.dtype) for values in sums]
    total, *terms = ranks.sum(torch.stack(totals)) if isinstance(ranks, Ranks) else totals
    return total, dict(zip(names, terms, strict=True))


def in_terms_of_loss(
    advance: IterationResult, closures: Sequence[Closure], x: Tensor, prior: Prior | None, ranks: Alone
) -> IterationResult:
    """A step from x in terms of the user's own loss, constants and all. `prior` is the optimizer's weight decay."""
    if not are_losses(closures) or all(each.reader is None or each.reader.is_plain for each in closures):
        return advance
    before, (after, terms) = losses_at(closures, x, ranks)[0], losses_at(closures, advance.x, ranks)
    cost, *costs = read([after if prior is None else after + prior.cost(advance.x), *terms.values()])
    record = replace(advance.record, cost=cost, cost_terms=dict(zip(terms, costs, strict=True)))
    return advance._replace(record=record, cost_before=before)
