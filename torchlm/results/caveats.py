"""Notes on an estimate whose cause is a group, the loss or the way that the model is written."""

from torch import Tensor

from torchlm.basics.wording import counted, listed
from torchlm.inference.errors import noise_if_narrow
from torchlm.problem.data import Data
from torchlm.problem.losses import Loss
from torchlm.problem.space import Space
from torchlm.tracing.adapter import Adapter


def on_groups(space: Space, data: Data, undetermined: Tensor, always: bool) -> tuple[list[str], set[int]]:
    """Notes on the groups whose own parameters are undetermined, and those coordinates.

    If that is so of a shared parameter or of every large group, the model is at fault, which `always` reports too.
    """
    assert space.groups is not None
    shared, counts = space.is_shared, data.counts(len(space.groups))
    columns = space.columns[:, ~shared]
    lost, small = undetermined[columns], counts < columns.shape[1]
    general = bool(undetermined[space.columns[0, shared]].any()) or (bool(lost[~small].any(1).all()) and not always)
    notes, explained = [], set()
    for which, are_small in ((lost.any(1) & small, True), (lost.any(1) & ~small & (not general), False)):
        if not (numbers := which.nonzero()[:, 0].tolist()):
            continue
        names = [
            name for name, part in space.by_name(undetermined).items() if name in space.per_group and part[which].any()
        ]
        who, one = f"group{'s' * (len(numbers) > 1)} {space.groups.spelt(numbers)}", len(numbers) == 1
        if are_small:
            has = (
                f"has {counted(int(counts[which]), 'point')}, too few for its"
                if one
                else "have too few points for their"
            )
            why = (
                f"{who} {has} {counted(columns.shape[1], 'parameter')}, which leaves {listed(names)} undetermined there"
            )
        else:
            why = f"the data of {who} do not determine {listed(names)}"
        others = "" if which.all() else ", but the other groups are not affected"
        notes.append(f"{why}{others}; add points, share a parameter, or give it a prior")
        explained |= set(columns[which][lost[which]].tolist())
    return notes, explained


def on_narrow_loss(loss: Loss, residuals: Tensor, dof: int) -> list[str]:
    if (noise := noise_if_narrow(loss, residuals, dof)) is None:
        return []
    return [
        f"f_scale = {loss.scale:g} is far below the noise, about {noise.item():.2g}, so the fit rests on a few points "
        "and its errors are rough; set f_scale to the size of the noise, or above it"
    ]


def on_derivatives(model: Adapter, requested: str) -> list[str]:
    if model.is_numpy or model.differentiable or requested != "auto":
        return []
    return [
        "a parameter leaves autograd inside the model (through math, float, item, detach or torch.tensor), so "
        "derivatives are by central differences"
    ]
