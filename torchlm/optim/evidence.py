"""Weight decay from the data, by MacKay's rule (1992).

With γ effective parameters the noise is s² = ‖r‖²/(m − γ), and a group that has γ_g of them gets λ = γ_g s²/‖θ_g‖². For
a linear model the fixed point of that rule is a maximum of the evidence, whose logarithm is

    −(m/2) log(cost) − ½ log det(I + JΛ⁻¹Jᵀ).

The rule takes J for a constant. A network's J grows with its weights, so there the rule asks for too little: a wide
network walks past the maximum, and ends by interpolating the noise. The evidence itself shows this. Each time that it
falls clearly below its peak while γ is above what it was there, a correction that multiplies the rule's λ is raised.
A classifier's weights must be growing too: its γ also rises as they shrink, for it grows less certain of its samples.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.basics.records import Status
from torchlm.basics.scalars import divide, read
from torchlm.basics.tolerances import is_double
from torchlm.inference.laplace import posterior_of
from torchlm.linear.cholesky import Cholesky
from torchlm.solver.linearization import Curvature, Linearization
from torchlm.solver.methods import Method
from torchlm.solver.objective import Problem
from torchlm.solver.single import IterationResult, iterate
from torchlm.solver.state import State

# A large λ early on would flatten a network before it has learnt anything, so λ starts low and rises slowly.
_FIRST = 1e-4  # of the group's largest diagonal entry of JᵀJ
_RISE, _FALL = 1.3, 2.0
_CLEAR_FALL = 5.0  # of the logarithm of the evidence
_CORRECTION_STEP, _LARGEST_CORRECTION = 2.0, 4.0


class Decay(NamedTuple):
    """The estimate, and what it remembers."""

    values: Mapping[int, float]
    """λ, by the position of the group."""
    correction: float = 1.0
    peak: float = -math.inf
    """The largest log evidence under this correction."""
    effective_at_peak: float = 0.0


def check_same_data(state: State) -> None:
    """One change of the data is a new problem. Two in a row are mini-batches."""
    if state.stream is not None and state.stream.steps >= 2:
        raise ValueError(
            'the residuals change from step to step, as on mini-batches or under dropout, but weight_decay="evidence" '
            "needs all the data at every step; pass step the batches as a list of closures, or set weight_decay to a "
            "number"
        )


def iterate_with_evidence(
    problem: Problem,
    method: Method,
    x: Tensor,
    state: State,
    before: Decay,
    masks: Mapping[int, Tensor],
    is_network: bool,
    known_noise: Callable[[], float | None],
) -> tuple[IterationResult, Decay]:
    """One iteration, and then a new estimate for each group. The run has not ended while an estimate changes."""
    local = Linearization(problem, x, method.needs, state)
    advance = iterate(problem, method, problem.policy, x, state, local)
    state, record = advance.state, advance.record
    if advance.residuals.ndim == 0:
        raise ValueError('weight_decay="evidence" needs the residuals, but closure returned a scalar')
    if record.status == Status.NONFINITE:
        return advance._replace(record=replace(record, weight_decay=dict(before.values))), before
    if local.needs is not Curvature.GAUSS_NEWTON or advance.cost_before is not local.costs[0]:
        local = Linearization(problem, x, Curvature.GAUSS_NEWTON, State())
    decay, effective, added = _reestimate(local, advance.x, advance.residuals, masks, before, is_network, known_noise())
    decays = {number: decay.values[number] for number in masks}
    record = replace(record, weight_decay=decays, effective_parameters=effective)
    if decay.values != before.values:
        state = replace(state, cost=record.cost + added)  # Another λ is not new data.
        record = replace(record, status=Status.UNFINISHED, message="")
    return advance._replace(state=state, record=record), decay


def _reestimate(
    local: Linearization,
    x: Tensor,
    residuals: Tensor,
    masks: Mapping[int, Tensor],
    before: Decay,
    is_network: bool,
    known_noise: float | None,
) -> tuple[Decay, float, float]:
    """After a step from `local` to x. Also returns γ, and what the change of λ adds to the cost.

    A λ that has settled stays exactly as it is, so that the run can converge. `known_noise` is s², if the cost is a
    likelihood that leaves none to be estimated.
    """
    problem, solver, system, count = local.problem, local.solver, local.system, local.count
    assert system is not None
    precision = torch.zeros_like(x) if system.prior_precision is None else system.prior_precision
    diagonal, eps = solver.diagonal - precision, torch.finfo(x.dtype).eps
    gram = solver.gram if isinstance(solver, Cholesky) else None
    for spent in ("factored", "kernel"):  # Their memory is needed.
        vars(solver).pop(spent, None)
    largest = [(diagonal * mask).amax().clamp(min=torch.finfo(x.dtype).tiny / eps) for mask in masks.values()]
    for (number, mask), entry in zip(masks.items(), largest, strict=True):
        precision = precision if number in before.values else torch.where(mask, _FIRST * entry, precision)
    posterior = posterior_of(system.jacobian, precision, math.sqrt(eps), problem.ranks, gram, rough=True)
    if problem.loss is not None:
        residuals = residuals * problem.loss.weights(residuals)
    determinant = x.new_full((), math.nan) if posterior.log_determinant is None else posterior.log_determinant
    misfit = count * local.costs[0].log() if known_noise is None else 2 * local.costs[0] / known_noise
    common = [problem.ranks.sum(residuals @ residuals), -(misfit + determinant) / 2, x @ x - local.x @ local.x]
    sizes = [(x * mask).square().sum() for mask in masks.values()]
    counts = posterior.effective(list(masks.values()))
    squares, evidence, growth, total, *rest = read([*common, *counts, *sizes, *largest])
    decay = before
    if is_network and posterior.log_determinant is None:  # Too large to factor, and so surely wide.
        decay = before._replace(correction=_LARGEST_CORRECTION)
    elif is_network and masks.keys() <= before.values.keys():
        decay = _corrected(before, total, evidence, may_overfit=known_noise is None or growth > 0)
    noise, settled = known_noise or squares / max(count - total, eps * count), 1e-6 if is_double(eps) else 1e-2
    values, added = dict(before.values), 0.0
    for position, number in enumerate(masks):
        part, size, scale = rest[position :: len(masks)]
        old, wanted = values.get(number, 0.0), max(divide(decay.correction * part * noise, size), eps * scale)
        if number not in values:
            values[number] = _FIRST * scale
        elif abs(wanted - old) > settled * old and (part > settled or wanted < old):
            values[number] = min(max(wanted, old / _FALL), old * _RISE)
        added += (values[number] - old) * size / 2
    return decay._replace(values=values), total, added


def _corrected(decay: Decay, effective: float, log_evidence: float, may_overfit: bool) -> Decay:
    if may_overfit and log_evidence < decay.peak - _CLEAR_FALL and effective > decay.effective_at_peak:
        correction = min(_CORRECTION_STEP * decay.correction, _LARGEST_CORRECTION)
        return Decay(decay.values, correction, log_evidence, effective)
    return decay._replace(peak=log_evidence, effective_at_peak=effective) if log_evidence > decay.peak else decay
