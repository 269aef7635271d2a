"""The derivatives of the closures: what to say if they fail their test, and a Jacobian that has passed it."""

import torch
from torch import Tensor

from torchlm.basics.checks import warn
from torchlm.basics.memory import in_words
from torchlm.jacobians.fallback import Mismatch
from torchlm.linear.operator import Jacobian
from torchlm.optim.objective import Objective


def uncorrected_fault(objective: Objective) -> str:
    """What is wrong with the derivatives, on any rank, if differences could not replace them."""
    faults = [each.mismatch for each in objective.sources if each.mismatch and not each.mismatch.is_corrected]
    if not objective.ranks.count(len(faults)):
        return ""
    return (faults or [Mismatch(is_corrected=False)])[0].describe(objective.entry_labels())


def warn_if_replaced(objective: Objective) -> bool:
    """Returns whether differences have replaced derivatives that failed their test."""
    replaced = [each.mismatch for each in objective.sources if each.mismatch and each.mismatch.is_corrected]
    if not replaced:
        return False
    terms = [term for each in objective.closures for term in each.detached_terms]
    hint = f"The residual terms {terms} do not depend on the parameters through autograd. " if terms else ""
    warn(
        f"{replaced[0].describe(objective.entry_labels())}, which is slow for many parameters. {hint}Look for "
        "detach(), no_grad(), autograd.grad() without create_graph=True, a branch of torch.where or a wrong backward "
        'function; or keep the derivatives as they are written, with jacobian="autograd"'
    )
    return True


def tested_jacobian(objective: Objective) -> tuple[Tensor, Jacobian]:
    """This rank's residuals and their Jacobian, which is tested against the closure's values."""
    ranks, x = objective.ranks, objective.x
    for source in objective.sources:
        source.check_at_once = source.tests_next = True
    while True:
        residuals, jacobian = ranks.together(lambda: objective.source.linearize(x))
        if ranks.count(int(not residuals.isfinite().all())):
            raise ValueError("the closure gives NaN or inf at these parameters; check the data, and the parameters")
        if ranks.join(jacobian).transposed_times(torch.ones_like(residuals)).isfinite().all():
            break
        if not objective.source.fall_back(nonfinite=True):
            raise ValueError('the derivatives are NaN or inf at these parameters; move away, or use jacobian="central"')
    if objective.options.jacobian != "auto":  # A route that was named is not replaced, and has not been tested.
        ranks.together(lambda: [source.confirm(x) for source in objective.sources])
    if fault := uncorrected_fault(objective):
        raise ValueError(fault)
    return residuals, jacobian


def jacobian_matrix(objective: Objective) -> Tensor:
    """The same Jacobian as one tensor, sparse or dense."""
    jacobian = tested_jacobian(objective)[1]
    return objective.ranks.together(lambda: _as_tensor(jacobian, objective.x, objective.memory_limit))


def _as_tensor(jacobian: Jacobian, like: Tensor, limit: int) -> Tensor:
    if (sparse := jacobian.sparse()) is not None:
        return sparse
    rows, columns = jacobian.shape
    if (need := 1.25 * rows * columns * like.element_size()) > limit:
        raise MemoryError(
            f"the {rows:,} × {columns:,} Jacobian needs {in_words(need)}, but memory_limit is {in_words(limit)}; "
            "raise it, or ask for fewer residuals at a time"
        )
    dense, start = like.new_empty(rows, columns), 0
    for block in jacobian.row_blocks():
        dense[start : (start := start + len(block))] = block
    return dense
