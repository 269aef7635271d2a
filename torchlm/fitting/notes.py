"""What a reader of a fit must be told, with what to do about it."""

import math

from torch import Tensor

from torchlm.basics.wording import listed
from torchlm.fitting.estimate import Estimate
from torchlm.inference.ladder import Idle

_WEAK = 1e3
"""The condition number from which the weakest combination of parameters is named."""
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


def _undetermined(estimate: Estimate) -> list[str]:
    information, names = estimate.information, estimate.curve.space.free
    notes = []
    for group in information.groups:
        if len(group) == 1:
            why = _IDLE.get(estimate.idle.get(group[0]))  # type: ignore[arg-type]
            notes.append((why or "the data do not determine {0}; fix it, or give it a prior").format(names[group[0]]))
            continue
        spare = round(information.null[:, group].square().sum().item())
        direction = information.null.T @ information.null[:, group[0]]
        along = f" ({_combination(direction, information.norms, names, group)} changes nothing)" * (spare == 1)
        notes.append(
            f"{listed([names[j] for j in group])} are undetermined: the data fix only a combination of them{along}; "
            f"fix {'one' if spare <= 1 else spare} of them, or give a prior"
        )
    return notes


def _weak(estimate: Estimate) -> list[str]:
    information, names = estimate.information, estimate.curve.space.free
    errors, values = estimate.covariance.diagonal().sqrt().tolist(), estimate.x.tolist()
    loose = [j for j, error in enumerate(errors) if abs(values[j]) < error < math.inf and not estimate.active[j]]
    if information.rank < 2 or not loose:
        return []
    singular, direction = information.singular_values, information.directions[information.rank - 1]
    members = [j for j, share in enumerate(direction.abs().tolist()) if share > 0.1]
    if singular[0] < _WEAK * singular[information.rank - 1] or len(members) < 2 or not set(members) & set(loose):
        return []
    return [
        f"{listed([names[j] for j in members])} are barely determined: they trade off along "
        f"{_combination(direction, information.norms, names, members)}; simplify the model, or fix one of them"
    ]


def notes_on(estimate: Estimate) -> list[str]:
    curve = estimate.curve
    notes = _undetermined(estimate) + _weak(estimate)
    if estimate.variance == math.inf:
        notes.append(
            "no degrees of freedom are left to estimate the noise from, so the errors are infinite; add points, or "
            "pass sigma with absolute_sigma=True"
            if estimate.dof <= 0
            else "most residuals are far beyond f_scale, so the errors are infinite; raise it to the size of the noise"
        )
    for name, side in zip(curve.space.free, estimate.active.tolist(), strict=True):
        if side:
            notes.append(
                f"{name} is at its {'lower' if side < 0 else 'upper'} bound; the errors take no account of that, but "
                'confidence_intervals(method="profile") does'
            )
    if not (curve.model.is_numpy or curve.model.differentiable) and estimate.settings.options.jacobian == "auto":
        notes.append(
            "a parameter leaves autograd inside the model (through math, float, item, detach or torch.tensor), so "
            "derivatives are by central differences"
        )
    return notes
