"""`minimize`: steps until a test holds, with a progress bar, a callback and early stopping."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchlm.basics.records import Iteration
from torchlm.logs import tensorboard
from torchlm.logs.progress import watching
from torchlm.optim.groups import Groups, parameters_in, whole_vector
from torchlm.optim.loss.totals import are_losses, losses_at
from torchlm.optim.objective import ClosureCache, Objective, closures_in
from torchlm.optim.step import Stepper
from torchlm.optim.validation import EarlyStopping
from torchlm.solver.constraints.start import standing_at
from torchlm.solver.single import Budget, Termination, run

if TYPE_CHECKING:
    from torchlm.results.result import Result


def minimize(
    optimizer: torch.optim.Optimizer,
    stepper: Stepper,
    closure: Any,
    max_iter: int,
    progress: bool | None,
    callback: Callable[[Iteration], object] | None,
    validation: Any,
    patience: int,
) -> "Result":
    """The steps go through `optimizer.step`, so that its hooks and schedulers see them."""
    from torchlm.results.result import Result  # It imports SciPy, which `step` has no need of.

    def training() -> Objective:
        return stepper.objective(optimizer.param_groups, closure, stepper.method)

    history, early, budget = list[Iteration](), None, Budget(max_iter)
    ranks = stepper.ranks(stepper.groups(optimizer.param_groups).parameters[0].device)
    if validation is not None:
        closures_in(validation, "validation")
        cache = ClosureCache.of(stepper.options)  # It keeps the checks of a new closure from running at every step.
        early = EarlyStopping(
            lambda: stepper.objective(optimizer.param_groups, validation, "steepest_descent", cache=cache),
            parameters_in(optimizer.param_groups),
            patience,
        )
        stepper.state = early.begin(training(), stepper.state)

    def step() -> Iteration:
        budget.iterations += 1
        stepper.budget = budget
        try:
            optimizer.step(closure)
        finally:
            stepper.budget = None
        if early is not None:
            stepper.state = early.follow(stepper.state)
        record = stepper.state.last
        assert record is not None
        history.append(record)
        tensorboard.log_validation(stepper.writer, record)
        return record

    def limit() -> Termination | None:
        stop = early and early.limit(stepper.state)
        return stop or (_spent(stepper, optimizer.param_groups, max_iter) if budget.spent() else None)

    with watching(progress, callback) as watch:
        stop = ranks.in_step(lambda: run(step, lambda record: ranks.agree(lambda: watch(record)), limit))
    if early is None:
        cost, residuals = history[-1].cost, stepper.summary and stepper.summary.residuals
    else:
        stepper.state, stop = early.end(stepper.state, stop)
        best = training()
        residuals = best.observe(lambda: best.problem.residuals(best.x))
        if history and stepper.state.last is history[-1]:
            cost = history[-1].cost
        else:
            stepper.state = stepper.state.with_record(cost=(cost := _cost_of(best, residuals)))
    tensorboard.flush(stepper.writer)
    x, active = whole_vector(optimizer.param_groups)
    nfev = budget.nfev + sum(1 + record.trials for record in history)
    result = Result(x, cost, stop.status, stop.message, history, residuals, nfev, len(history), active_mask=active)
    if stepper.rules:
        end = training()
        standing = end.observe(lambda: standing_at(end.problem, end.x))
        result.multipliers, result.violation = standing.given_multipliers(lambda each: each), standing.violation
    return result


def _cost_of(objective: Objective, residuals: Tensor) -> float:
    """As a step would record it: for a closure that returns a loss, that loss."""
    x = objective.x
    if not are_losses(objective.closures):
        return objective.problem.costs(x, residuals)[0].item()
    prior = objective.groups.prior(objective.state.decay.values)
    loss = objective.observe(lambda: losses_at(objective.closures, x, objective.ranks)[0])
    return float(loss if prior is None else loss + prior.cost(x))


def _spent(stepper: Stepper, param_groups: Sequence[dict[str, Any]], max_iter: int) -> Termination:
    stop, groups = Termination.spent(f"{max_iter} iterations", "max_iter"), Groups(param_groups)
    is_short = groups.paused or groups.shortening < 0.5
    if is_short and (stepper.method != "steepest_descent" or stepper.options.line_search):
        return stop._replace(message=f"not converged after {max_iter} iterations: {groups.lr_advice()}")
    return stop
