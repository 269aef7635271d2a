"""One batch from its arguments to its answers: a job for each part of it, and their results put in order."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.basics.records import Status
from torchlm.batch.arguments import Arguments
from torchlm.batch.job import Job
from torchlm.batch.members import Solved
from torchlm.batch.settings import BatchSettings
from torchlm.inference.derived import values_of_ties
from torchlm.problem.fields import Placement
from torchlm.starts.curve_search import Search


class BatchSolution(NamedTuple):
    """Each tensor has one entry for each fit, in flat order."""

    arguments: Arguments
    """With the stand-ins for the model that later calls must avoid."""
    params: dict[str, Tensor]
    stderr: dict[str, Tensor]
    cost: Tensor
    status: Tensor
    iterations: Tensor
    jacobian: str
    compiled: bool
    notes: tuple[str, ...]


def solve_batch(arguments: Arguments, settings: BatchSettings, search: Search) -> BatchSolution:
    for table in arguments.tables:
        table.batch.check()
    jobs = [Job(part.batch, arguments.kind.device, settings) for part in arguments.parts]
    solved = [job.solve(search) for job in jobs]
    size, parts, first = math.prod(arguments.shape), arguments.parts, arguments.tables[0].batch
    if (avoided := arguments.avoided.union(*(job.avoided for job in jobs))) != arguments.avoided:
        arguments = replace(arguments, avoided=avoided)

    def whole(pieces: list[Tensor], fill: float) -> Tensor:
        """With the fits in their places, on the last axis."""
        if parts[0].places is None:
            return pieces[0]
        places = torch.cat([part.places for part in parts if part.places is not None]).to(pieces[0].device)
        values = torch.cat(pieces, -1)
        return values.new_full((*values.shape[:-1], size), fill).index_copy(-1, places, values)

    x = whole([job.with_gradients(results) for job, results in zip(jobs, solved, strict=True)], math.nan)
    fills = {"stderr": math.nan, "cost": math.nan, "status": int(Status.MASKED), "iterations": 0}
    errors, cost, *codes = (whole([getattr(each, name) for each in solved], fill) for name, fill in fills.items())
    free = [each.name for each in first.free]
    params, stderr = dict(zip(free, x, strict=True)), dict(zip(free, errors, strict=True))
    for name, field in first.fixed.items():
        params[name] = field.take(slice(0, size), Placement(cost.dtype, cost.device)).expand_as(cost).clone()
        stderr[name] = torch.zeros_like(cost)
    params = {each.name: params[each.name] for each in first.parameters}
    if first.ties is not None:
        params = values_of_ties(first.ties, params)
        failed = codes[0] <= 0
        params |= {name: each.detach().where(failed, each) for name, each in params.items() if name not in first.fixed}
        with torch.no_grad():
            variances = Solved(arguments, params, stderr, cost).statistics()[2].diagonal(dim1=1, dim2=2)
        stderr = {name: stderr.get(name, each) for name, each in zip(params, variances.T.sqrt(), strict=True)}
    notes = tuple(dict.fromkeys(note for job in jobs for note in job.notes))
    return BatchSolution(arguments, params, stderr, cost, codes[0], codes[1], *jobs[-1].account, notes)
