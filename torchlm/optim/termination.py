"""A step that meets a stopping test is checked against its closure and reviewed, as the end of a fit is."""

from dataclasses import replace

from torch import Tensor

from torchlm.basics.records import Status
from torchlm.linear.ranks import Ranks
from torchlm.optim.derivatives import uncorrected_fault
from torchlm.optim.objective import Objective
from torchlm.optim.state import OptimizerState
from torchlm.solver.constraints.review import ConstrainedReview
from torchlm.solver.review.review import RESUME, Review, ReviewResult
from torchlm.solver.single import Budget, IterationResult, Termination
from torchlm.solver.state import State


def review_termination(
    objective: Objective, state: OptimizerState, advance: IterationResult, budget: Budget | None
) -> IterationResult:
    """The step with its final status. The review may also move the point, or say that the run should go on."""
    last, record, problem = state.last, advance.record, objective.problem
    # The last record holds the user's own loss, if there is one, and the state holds the cost of its residuals.
    is_same_point = last is not None and record.cost in (last.cost, state.solver.cost) and not record.accepted
    is_same_point &= objective.problem.region is None  # The constraints may have changed, whatever the cost.
    if last is not None and last.status != Status.UNFINISHED and is_same_point:
        return advance._replace(record=replace(record, status=last.status, message=last.message))
    assert state.origin is not None
    found = _conclude(objective, advance, state.origin.to(objective.x), budget)
    record = replace(record, status=found.stop.status, message=found.stop.message)
    if found.stop is RESUME:
        advance = advance._replace(state=State(advance.state.iteration, units=advance.state.units))
    if found.x is not advance.x:
        residuals = problem.residuals(found.x)
        cost, *terms = map(float, problem.costs(found.x, residuals))
        record = replace(record, cost=cost, cost_terms=dict(zip(record.cost_terms, terms, strict=True)))
        advance = advance._replace(x=found.x, residuals=residuals, state=replace(advance.state, cost=None))
    return advance._replace(record=record)


def _conclude(objective: Objective, advance: IterationResult, origin: Tensor, budget: Budget | None) -> ReviewResult:
    stop, x = Termination(advance.record.status, advance.record.message), advance.x
    ranks, is_network = objective.ranks, objective.cache.is_network
    if stop.status in (Status.NONFINITE, Status.INFEASIBLE):
        return ReviewResult(stop, x)
    is_whole = len(objective.sources) == 1  # The Jacobians of several closures may not fit in memory together.
    mismatches = ranks.together(lambda: [source.confirm(x, keep=is_whole) for source in objective.sources])
    if fault := uncorrected_fault(objective):
        return ReviewResult(Termination(Status.STALLED, f"stalled: {fault}"), x)
    if ranks.count(sum(each is not None for each in mismatches)):
        return ReviewResult(RESUME, x)
    if advance.residuals.ndim == 0 or isinstance(ranks, Ranks):
        return ReviewResult(stop, x)
    review = (Review if objective.problem.region is None else ConstrainedReview)(
        objective.problem, objective.sources, origin, objective.entry_labels, is_thorough=not is_network, budget=budget
    )
    found = review.of(stop, x, advance.state)
    objective.cache.noise = objective.closures[0].noise
    if is_network and found.stop.status == Status.UNDETERMINED:  # A network's weights are never all determined.
        return found._replace(stop=stop)
    return found
