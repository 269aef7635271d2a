"""One member of a batch, as a `Fit` of its own."""

import math
from dataclasses import replace

import torch

from torchlm.basics.arrays import Kind
from torchlm.basics.kept import Kept
from torchlm.basics.records import Status
from torchlm.batch.members import Solved
from torchlm.problem.variance import NoiseModel
from torchlm.results.estimate import Estimate
from torchlm.results.fit import Fit, labels_of
from torchlm.solver.review.scan import Idle
from torchlm.solver.run import minimize, solution_at_start
from torchlm.solver.settings import Settings
from torchlm.solver.single import Termination

_POLISH = 3  # iterations


def fit_of_member(solved: Solved, place: int, status: Status, message: str) -> Fit:
    for part in solved.arguments.parts:
        if part.places is None or (part.places == place).any():
            break
    position = place if part.places is None else int((part.places == place).nonzero())
    batch, places = part.batch.in_double() or part.batch, torch.tensor([place])
    x = solved.free(batch, places)[:, 0].detach()
    if (bounds := batch.space(slice(position, position + 1)).bounds) is not None:
        x = bounds.project(x[:, None])[:, 0]
    curve = batch.curve(position, x, whole=True).detached()
    if part.rows is not None and batch.padding is not None:
        curve = curve.take(slice(0, int((part.rows[position] < solved.arguments.count).sum())))
    curve = curve.compact()
    loss = {} if batch.loss is None else {"loss": solved.arguments.loss, "f_scale": solved.arguments.f_scale}
    settings = Settings.of(
        solution_at_start, loss | {"jacobian": "central" if "autograd" in batch.avoided else "auto"}, x.device
    )
    solution = solution_at_start(
        settings.derivatives.source(curve), curve.space, settings, Termination(status, message)
    )
    if batch.limits is not None and status > 0:  # The batch's rounding may have left it beside an active constraint.
        polished = minimize(
            settings.derivatives.source(curve), curve.space, replace(settings.quiet(), max_iter=_POLISH)
        )
        solution, x = replace(polished, status=status, message=message, history=[]), polished.x
    size = (solution.jacobian.diagonal() * x * x).sum() + 2 * solution.cost
    solved.check(x.new_tensor([solution.cost]), size[None], places)
    function, scales = solved.arguments.sigma_function, solved.arguments.prior_scale
    scale = None if scales is None else scales.reshape(-1)[place].item()
    noise = NoiseModel(function and Kept(function), None, not solved.arguments.kind.tensors, scale)
    estimate = Estimate.of(curve, settings, solution, solved.arguments.absolute_sigma, noise)
    errors = zip(batch.free, estimate.standard_errors.tolist(), strict=True)
    if lost := [j for j, (each, error) in enumerate(errors) if error < solved.stderr[each.name][place] == math.inf]:
        solution.idle |= dict.fromkeys(lost, Idle.UNUSED)  # Its effect is below the batch's own precision.
        estimate = Estimate.of(curve, settings, solution, solved.arguments.absolute_sigma, noise)
    kind = Kind(solved.arguments.kind.tensors, x.device)
    labels = labels_of(solved.arguments.model, solved.arguments.x, solved.arguments.y)
    return Fit(estimate, solution, curve.space.values(x), kind, labels)
