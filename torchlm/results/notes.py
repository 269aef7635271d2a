"""What a reader of a fit must be told, with what to do about it."""

import math
from collections.abc import Iterator
from contextlib import suppress

import torch
from torch import Tensor

from torchlm.basics.arrays import named_predictors, shaped_like
from torchlm.basics.tolerances import half_digits
from torchlm.basics.trees import map_arrays
from torchlm.basics.wording import counted, listed
from torchlm.inference.covariance import Information, reduced
from torchlm.inference.goodness import chi_square_tail, deviance_tail, serial_correlation
from torchlm.problem.noise import Poisson
from torchlm.results.estimate import Estimate
from torchlm.solver.review.scan import Idle

_WEAK = 1e3
"""The condition number from which the weakest combination of parameters is named."""
_RARE = 1e-3
"""The chance below which residuals contradict the noise that was assumed."""
_RARE_SCORE = 3.7  # standard deviations of a correlation, which is tried in several orders: a chance of 1e-4 for each
_HARMLESS = 0.2
"""A correlation of neighbours that changes the errors by a fifth."""
_MOST = 5
"""Of the notes of one kind, and of the names in a note."""
_AT_BOUND = 'the errors take no account of that, but confidence_intervals(method="profile") does'
_IDLE = {
    Idle.UNUSED: "{0} has no effect on the fit, so it is undetermined; check that the model uses it, or fix it",
    Idle.FLAT: "{0} is undetermined: small changes in it have no effect; fix it, or write the model to be smooth in it",
    Idle.PLATEAU: "{0} is undetermined: it lies on a plateau, where it has no effect; give it another start, or bounds",
}


def _combination(direction: Tensor, norms: Tensor, names: list[str], members: list[int]) -> str:
    """A direction of the scaled parameters, as the changes that the parameters make together."""
    changes = (direction / norms).tolist()
    lead = changes[max(members, key=lambda j: abs(direction[j]))]
    return " : ".join(f"Δ{names[j]}" for j in members) + " = " + " : ".join(f"{changes[j] / lead:.3g}" for j in members)


def _few(names: list[str]) -> str:
    """Of many, the entries of one array are counted, so that they crowd out no other parameter."""
    if len(names) > _MOST + 1:
        arrays: dict[str, list[str]] = {}
        for name in names:
            arrays.setdefault(name.partition("[")[0], []).append(name)
        names = [
            own[0] if len(own) == 1 else f"{len(own):,} values of {name} (such as {own[0]})"
            for name, own in arrays.items()
        ]
    return listed(names if len(names) <= _MOST + 1 else [*names[:_MOST], f"{len(names) - _MOST:,} more"])


def _centring(estimate: Estimate, information: Information) -> str:
    """The advice to shift x, if the same model at the same values is far better determined about x = 0."""
    shifts = {}
    for name, part in named_predictors(estimate.data.x).items():
        if part.ndim and not part.is_complex() and part.mean().abs() > 3 * (part.amax() - part.amin()) > 0:
            shifts[id(part)] = name, part.mean().item()
    if not shifts or estimate.space.groups is not None:
        return ""
    with suppress(Exception):  # The model need not be defined there.
        estimate.kept.check(estimate.residuals)
        curve = estimate.curve
        x = map_arrays(lambda part: part - shifts.get(id(part), ("", 0))[1], curve.data.x)
        jacobian = estimate.settings.derivatives.of_prediction(curve, estimate.x, x, curve.data.y)
        centred = Information(reduced(jacobian), half_digits(curve.eps))
        if centred.rank > information.rank or 100 * centred.condition_number < information.condition_number:
            moved = listed([f"{name} {'−' if mean > 0 else '+'} {abs(mean):.10g}" for name, mean in shifts.values()])
            return f"x lies far from 0 for its range, so centre it: fit against {moved}"
    return ""


def _undetermined(estimate: Estimate, information: Information) -> list[str]:
    names, notes = estimate.space.labels, []
    groups = [group for group in information.groups if not estimate.explained.issuperset(group)]
    for group in groups[:_MOST]:
        if len(group) == 1:
            why = _IDLE.get(estimate.idle.get(group[0]))  # type: ignore[arg-type]
            notes.append((why or "the data do not determine {0}; fix it, or give it a prior").format(names[group[0]]))
            continue
        spare = round(information.null[:, group].square().sum().item())
        direction = information.null.T @ information.null[:, group[0]]
        along = f" ({_combination(direction, information.norms, names, group)} changes nothing)"
        cure = _centring(estimate, information) or f"fix {'one' if spare <= 1 else spare} of them, or give a prior"
        notes.append(
            f"{_few([names[j] for j in group])} are undetermined: the data fix only a combination of them"
            f"{along * (spare == 1 and len(group) <= _MOST)}; {cure}"
        )
    return notes + _others_undetermined(estimate, [j for group in groups[_MOST:] for j in group])


def _others_undetermined(estimate: Estimate, lost: list[int]) -> list[str]:
    names = [estimate.space.labels[j] for j in lost if j not in estimate.explained]
    it = "it" if len(names) == 1 else "them"
    return [f"the data do not determine {_few(names)}; fix {it}, or give {it} a prior"] if names else []


def _weak(estimate: Estimate, information: Information) -> list[str]:
    names, errors, values = estimate.space.labels, estimate.standard_errors.tolist(), estimate.x.tolist()
    loose = [j for j, error in enumerate(errors) if abs(values[j]) < error < math.inf and not estimate.active[j]]
    if information.rank < 2 or not loose:
        return []
    singular, direction = information.singular_values, information.directions[information.rank - 1]
    members = [j for j, share in enumerate(direction.abs().tolist()) if share > 0.1]
    if singular[0] < _WEAK * singular[information.rank - 1] or len(members) < 2 or not set(members) & set(loose):
        return []
    along = f" along {_combination(direction, information.norms, names, members)}" * (len(members) <= _MOST)
    cure = _centring(estimate, information) or "simplify the model, or fix one of them"
    return [f"{_few([names[j] for j in members])} are barely determined: they trade off{along}; {cure}"]


def _at_bounds(estimate: Estimate) -> Iterator[str]:
    for sign, side in ((-1, "lower"), (1, "upper")):
        names = [estimate.space.labels[j] for j in (estimate.active == sign).nonzero()[:, 0].tolist()]
        if len(names) > 2:
            yield f"{_few(names)} are at their {side} bounds; {_AT_BOUND}"
        else:
            yield from (f"{name} is at its {side} bound; {_AT_BOUND}" for name in names)


def _on_limits(estimate: Estimate) -> Iterator[str]:
    if (standing := estimate.standing) is None:
        return
    labels, given = standing.layout.labels, standing.layout.are_given
    places = (standing.active & (standing.low < standing.high)).nonzero()[:, 0].tolist()
    if names := [labels[j] for j in places if given[j]]:
        yield (
            f"the errors treat {_few(names)} as held on the limit, so they leave out any move away from it; "
            'confidence_intervals(method="profile") allows for that'
        )
    if names := [labels[j] for j in places if not given[j]]:
        yield f"a bound holds {_few(names)}; {_AT_BOUND}"


def p_value_of(estimate: Estimate) -> float:
    """A prior is an observation here, as it is in the degrees of freedom."""
    noise = estimate.data.noise
    if not estimate.known_noise or estimate.loss is not None or estimate.noise_model.outputs:
        return math.nan
    if isinstance(noise, Poisson):
        means = estimate.prediction if noise.present is None else estimate.prediction[noise.present]
        return deviance_tail(2 * estimate.cost, estimate.dof, means.reshape(-1))
    return chi_square_tail(2 * estimate.cost, estimate.dof)


def _is_exact(estimate: Estimate) -> bool:
    """Whether the residuals are those of the solver's tolerance, and say nothing about noise."""
    noise = estimate.data.noise
    spread = noise.whiten(noise.y - noise.y.mean()).abs().amax()
    return bool(estimate.residuals.abs().amax() <= half_digits(estimate.eps) * spread)


def _against_the_noise(estimate: Estimate) -> list[str]:
    chance = p_value_of(estimate)
    if not (chance < _RARE or chance > 1 - _RARE) or _is_exact(estimate):
        return []
    is_large, factor = chance < _RARE, math.sqrt(2 * estimate.cost / estimate.dof)
    figures = f"{2 * estimate.cost:.4g} on {counted(estimate.dof, 'degree')} of freedom"
    if isinstance(estimate.data.noise, Poisson):
        size, cause = ("large", "the model misses something, or ") if is_large else ("small", "")
        return [
            f"a deviance of {figures} is too {size} for Poisson counts: {cause}y is not raw counts, and the errors are "
            f"too {'small' if is_large else 'large'}; to take the noise from the residuals, fit with sigma=√y instead"
        ]
    size, cause = (
        ("large", "the model misses something, or sigma is too small") if is_large else ("small", "sigma is too large")
    )
    return [
        f"χ² = {figures} is too {size} for the stated noise: {cause}; absolute_sigma=False takes the noise from the "
        f"residuals, which multiplies the errors by {factor:.2g}"
    ]


def _orders(estimate: Estimate) -> Iterator[tuple[Tensor, Tensor]]:
    """Ways to line up the points, each with the series that every point is then in: as given, and by a sole x."""
    data = estimate.data
    places = torch.arange(data.y.numel(), device=data.y.device).view(data.y.shape)
    if data.index is not None:
        groups = data.index.view(-1, *[1] * (places.ndim - 1)) * (width := places[0].numel()) + places % width
        lines = [(places.reshape(-1), groups.reshape(-1))]
    else:
        rows = [places.movedim(axis, -1).reshape(-1, size) for axis, size in enumerate(places.shape) if size > 3]
        lines = [(row.reshape(-1), row[:, :1].expand_as(row).reshape(-1)) for row in rows]
    predictors = [part for part in named_predictors(data.x).values() if part.ndim]
    if lines and places.ndim == len(predictors) == 1 and predictors[0].shape == places.shape:
        by_x = predictors[0].real.argsort(stable=True)
        lines += [] if by_x.equal(places) else [(by_x, lines[0][1][by_x])]
    for order, series in lines:
        series, together = series.sort(stable=True)
        yield order[together], series


def _serial(estimate: Estimate) -> list[str]:
    """Under AR(1) noise with a correlation ρ, the error of a smooth model's parameter grows by √((1 + ρ)/(1 − ρ))."""
    data, loss, present, strongest = estimate.data, estimate.loss, estimate.data.noise.present, 0.0
    if _is_exact(estimate):
        return []
    influences = estimate.residuals if loss is None else loss.influence(estimate.residuals)
    if scoring := data.noise.known and data.noise.scoring(estimate.prediction):
        influences = scoring[0]  # Those of the deviance have a bias at small counts, which neighbours share.
    residuals = shaped_like(influences, data.y).reshape(-1)
    for order, series in _orders(estimate):
        kept = slice(None) if present is None else present.reshape(-1)[order]
        correlation, pairs = serial_correlation(residuals[order[kept]], series[kept])
        if correlation * math.sqrt(pairs) > _RARE_SCORE:
            strongest = max(strongest, min(correlation, 1 - 1 / pairs))
    if strongest < _HARMLESS:
        return []
    return [
        f"neighbouring residuals are correlated ({strongest:.2f}), so the errors may be about "
        f"{math.sqrt((1 + strongest) / (1 - strongest)):.2g} times too small: the model misses something, which plot() "
        "would show, or the noise is correlated, and sigma should be its covariance matrix"
    ]


def notes_on(estimate: Estimate, success: bool) -> list[str]:
    information, notes = estimate.information, list(estimate.notes)
    if isinstance(information, Information):
        notes += _undetermined(estimate, information) + _weak(estimate, information)
    else:
        notes += _others_undetermined(estimate, information.undetermined.nonzero()[:, 0].tolist())
    if estimate.variance == math.inf:
        notes.append(
            "no degrees of freedom are left to estimate the noise from, so the errors are infinite; add points, or "
            "pass sigma with absolute_sigma=True"
            if estimate.dof <= 0
            else "most residuals are far beyond f_scale, so the errors are infinite; raise it to the size of the noise"
        )
    notes += [*_at_bounds(estimate), *_on_limits(estimate)]
    if success and estimate.dof > 0:
        notes += _against_the_noise(estimate) + _serial(estimate)
    return notes
