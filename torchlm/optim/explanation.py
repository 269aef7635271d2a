"""`explain`: how the last step got its derivatives and solved for its step, in words."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchlm.basics.memory import in_words
from torchlm.basics.records import Iteration
from torchlm.jacobians.route import Origin
from torchlm.optim.objective import Objective
from torchlm.results.summary import encodable
from torchlm.solver.methods import METHODS
from torchlm.solver.options import Options
from torchlm.solver.scaling import Scaling
from torchlm.solver.single import IterationResult

_WIDTH = 100
_SOLVERS = {
    "cholesky": "it factors a {n:,} × {n:,} matrix",
    "kernel": "there are fewer residuals than parameters, so it factors the {m:,} × {m:,} matrix JJᵀ",
    "qr": "JᵀJ had lost too many digits for Cholesky",
    "cg": "no factorization fits in memory_limit, which is {limit}. Cure: raise it, or fit fewer parameters",
    "schur": "J is sparse, with many parameters in independent blocks, which are eliminated first",
    "sparse_cholesky": "JᵀJ is sparse",
    "none": "steepest descent solves no system",
}


class StepSummary(NamedTuple):
    """What is kept of the last step beyond its record."""

    options: Options
    indices: Sequence[int]
    origins: Sequence[Origin]
    residuals: Tensor
    columns: int
    memory_limit: int
    remarks: Sequence[str]

    @classmethod
    def of(cls, objective: Objective, advance: IterationResult) -> "StepSummary":
        groups, problem, remarks = objective.groups, objective.problem, []
        if objective.method is METHODS["lm"]:
            scaling = "identity" if problem.scaling is Scaling.NETWORK else getattr(problem.scaling, "value", "fixed")
            acceleration = "on" if problem.options.geodesic else "off"
            remarks.append(f'Scaling "{scaling}"; geodesic acceleration {acceleration}.')
            if advance.state.stream is not None:
                remarks.append(
                    "The data change from step to step, so a floor under μ keeps the steps from fitting noise."
                )
        if groups.paused or groups.shortening < 1:
            remarks.append(f"Cure for slow progress: {groups.lr_advice()}.")
        origins = [] if groups.paused else objective.sources[-1].origins(len(groups.indices))
        return cls(
            objective.options,
            groups.indices,
            origins,
            advance.residuals,
            len(advance.x),
            objective.memory_limit,
            remarks,
        )


def explanation(summary: StepSummary, record: Iteration, labels: Sequence[str]) -> str:
    """`labels` name all of the optimizer's parameters."""
    options, rows, columns = summary.options, summary.residuals.numel(), summary.columns
    lines = [f"Step {record.index}: {rows:,} residuals, {columns:,} parameters, {record.trials} trial(s)."]
    members: dict[Origin, list[str]] = {}
    for index, origin in zip(summary.indices, summary.origins, strict=False):
        members.setdefault(origin, []).append(labels[index])
    for (route, why, cure), names in members.items():
        lines.append(f'Jacobian by "{route}": {", ".join(names)}.')
        why = "; ".join(filter(None, ["you asked for it" * (options.jacobian == route), why]))
        lines += [f"    {head}: {text}." for head, text in (("Why", why), ("Cure", cure)) if text]
    if held := [label for index, label in enumerate(labels) if index not in summary.indices]:
        lines.append(f"Held still, by requires_grad=False or lr=0: {', '.join(held)}.")
    if summary.origins:
        why = "you asked for it" if options.solver == record.solver else _SOLVERS.get(record.solver, "it suits J")
        lines.append(
            f'Solver "{record.solver}": {why.format(m=rows, n=columns, limit=in_words(summary.memory_limit))}.'
        )
    lines += summary.remarks
    lines += [
        f"Weight decay of group {index}, by the evidence: {decay:.3g}." for index, decay in record.weight_decay.items()
    ]
    lines += [f"Outcome: {record.message}."] * bool(record.message)
    return "\n".join(textwrap.fill(encodable(line), _WIDTH, subsequent_indent=" " * 8) for line in lines)
