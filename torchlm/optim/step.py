"""One call of `step`, from top to bottom. Start at `Stepper._advance`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.checks import warn
from torchlm.basics.memory import default_limit
from torchlm.basics.records import Status
from torchlm.jacobians.source import defined_start
from torchlm.linear.choice import SOLVERS, require_memory
from torchlm.linear.hessian import Hessian
from torchlm.linear.ranks import Alone, Ranks
from torchlm.logs import tensorboard
from torchlm.optim import frameworks
from torchlm.optim.constraints import MISSING
from torchlm.optim.derivatives import warn_if_replaced
from torchlm.optim.evidence import Decay, check_same_data, iterate_with_evidence
from torchlm.optim.explanation import StepSummary
from torchlm.optim.groups import Groups, parameters_in
from torchlm.optim.loss.reader import LossForm
from torchlm.optim.loss.statistics import label_weight
from torchlm.optim.loss.totals import check_same_terms, in_terms_of_loss
from torchlm.optim.objective import ClosureCache, Objective, Setup
from torchlm.optim.state import OptimizerState
from torchlm.optim.termination import review_termination
from torchlm.problem.constraints import Rule
from torchlm.solver.constraints.start import feasible_start
from torchlm.solver.linearization import Curvature
from torchlm.solver.methods import METHODS
from torchlm.solver.options import Options
from torchlm.solver.single import Budget, IterationResult, iterate, pause


class Stepper:
    """An optimizer's settings, state and caches, and the step that uses them. The groups stay with `torch.optim`."""

    def __init__(self, name: str, method: str, options: Options, state: OptimizerState) -> None:
        """`name` is what errors call the optimizer, and `method` its key in `METHODS`."""
        self.name, self.method = name, method
        self.writer: Any = None
        self.process_group: Any = None
        self.budget: Budget | None = None
        """That of `minimize`, while it runs."""
        self.rules: Sequence[Rule] = ()
        self.resume(options, state)

    def resume(self, options: Options, state: OptimizerState) -> None:
        """Take on the options and the state of a checkpoint, and drop every cache."""
        self.options, self.state, self.cache = options, state, ClosureCache.of(options)
        self.has_checked_start = False
        self.memory_limits: dict[torch.device, int] = {}
        self.summary: StepSummary | None = None
        self._groups: Groups | None = None
        if self.rules and state.multipliers is None:
            self.constrain(self.rules)

    def constrain(self, rules: Sequence[Rule]) -> None:
        self.rules = rules
        if not rules or self.state.multipliers is None:
            self.state = self.state._replace(multipliers=torch.zeros(0, device="cpu") if rules else None)

    def check_constraints(self, state: OptimizerState) -> None:
        if state.multipliers is not None and not self.rules:
            raise ValueError(MISSING)

    def step(self, param_groups: Sequence[dict[str, Any]], closure: Any) -> Tensor:
        """Returns the cost before the step. After any exception all is as it was."""
        before = self.state, self.has_checked_start, self.summary
        try:
            objective = Objective(self._setup(param_groups, self.method), closure, self.cache, self.state)
            return objective.guarded(lambda: self._advance(objective))
        except BaseException:
            self.state, self.has_checked_start, self.summary = before
            raise

    def _advance(self, objective: Objective) -> Tensor:
        groups, ranks, last = objective.groups, objective.ranks, self.state.last

        # 1. What the user has changed since the last step; and before the first step, the checks of the closure.
        state = self.state.adapted_to(groups.indices, objective.x)
        is_first = not self.has_checked_start or groups.indices != self.state.moving
        if is_first:
            frameworks.check_ranks(self.process_group)
            _check_start(objective)

        # 2. One linearization, and trials until one is accepted.
        advance, decay = _iterate(objective, state)

        # 3. If a stopping test holds, the closure is checked again and the point is reviewed.
        status = advance.record.status
        has_just_converged = status > 0 and not (last is not None and last.status > 0)
        if not is_first and (status == Status.STALLED or has_just_converged):
            objective.audit()
        if state.origin is None and not groups.paused:
            state = state._replace(origin=objective.x)
        if status != Status.UNFINISHED:
            advance = review_termination(objective, state, advance, self.budget)
        in_doubt = state.derivatives_in_doubt or warn_if_replaced(objective)

        # 4. The record, the parameters and the state.
        advance = in_terms_of_loss(advance, objective.closures, objective.x, groups.prior(state.decay.values), ranks)
        summary = StepSummary.of(objective, advance)
        # The last moment at which an error or an interrupt on one rank undoes the step on all.
        ranks.together(lambda: tensorboard.log_iteration(self.writer, advance.record))
        objective.commit(advance.x)
        self.state = state._replace(
            solver=advance.state, last=advance.record, decay=decay, derivatives_in_doubt=in_doubt
        )
        if self.rules and (region := objective.problem.region) and region.multipliers is not None:
            self.state = self.state._replace(multipliers=torch.from_numpy(0.0 - region.multipliers))
        self.has_checked_start, self.summary = True, summary
        return advance.cost_before

    def objective(
        self,
        param_groups: Sequence[dict[str, Any]],
        closure: Any,
        method: str = "lm",
        form: LossForm = LossForm.RESIDUALS,
        cache: ClosureCache | None = None,
    ) -> Objective:
        """One to observe, and not to step on. It has a cache of its own, since its closure may be another."""
        setup, cache = self._setup(param_groups, method), cache or ClosureCache.of(self.options)
        objective = Objective(setup, closure, cache, self.state, form)
        if self.state.last is None:
            objective.join_ranks()
        return objective

    def groups(self, param_groups: Sequence[dict[str, Any]]) -> Groups:
        """Those of the last call, unless the user has changed anything that they were made from."""
        if self._groups is None or not self._groups.describes(param_groups):
            self._groups = Groups(param_groups)
        return self._groups

    def ranks(self, device: torch.device) -> Alone:
        return Ranks(self.process_group, device) if self.process_group else Alone()

    def _setup(self, param_groups: Sequence[dict[str, Any]], method: str) -> Setup:
        groups = self.groups(param_groups)
        ranks = self.ranks(device := groups.parameters[0].device)
        if device not in self.memory_limits:
            limit = self.options.memory_limit or default_limit(device)
            self.memory_limits[device] = ranks.least(limit) if isinstance(ranks, Ranks) else limit
        setup = Setup(self.name, METHODS[method], self.options, groups, self.memory_limits[device], ranks)
        if self.state.multipliers is None:
            return setup
        self.check_constraints(self.state)
        if isinstance(ranks, Ranks) or groups.by_evidence:
            raise ValueError('constraints cannot be combined with a process_group or with weight_decay="evidence"')
        is_frozen = groups.paused or len(groups.parameters) < len(parameters_in(param_groups))
        return setup._replace(rules=self.rules, some_are_frozen=is_frozen)


def _check_start(objective: Objective) -> None:
    """The checks that are worth their time once, when the optimizer first meets its parameters."""
    groups, ranks, cache = objective.groups, objective.ranks, objective.cache
    _check_memory(objective)
    objective.join_ranks()
    groups.check_inside(objective.x)
    if not isinstance(ranks, Ranks):
        objective.x = defined_start(objective.source, objective.x, groups.space.bounds)
    cache.is_network = ranks.count(int(objective.audit())) > 0
    cache.autocasts = objective.without_autocast is not None and objective.without_autocast.met
    for source in objective.sources:
        source.tests_next = True
    check_same_terms(objective.closures, ranks)


def _check_memory(objective: Objective) -> None:
    """Before a Jacobian is paid for."""
    count, sizes = len(objective.x), (objective.x.element_size(), objective.memory_limit)
    if objective.method.needs is Curvature.HESSIAN:
        require_memory(Hessian, count, *sizes)
    elif objective.options.solver != "auto":
        solver = SOLVERS[objective.options.solver]
        require_memory(solver, solver.side((0, count)), *sizes)


def _iterate(objective: Objective, state: OptimizerState) -> tuple[IterationResult, Decay]:
    """One iteration of the solver, and the weight decay for the next."""
    problem, method, groups, decay = objective.problem, objective.method, objective.groups, state.decay
    if problem.bounds is not None:  # The bounds, or the parameters, may have changed since the last step.
        objective.x = problem.bounds.project(objective.x)
    _check_memory(objective)
    failure = None
    if problem.region is not None and not groups.paused:
        start, failure = feasible_start(problem, objective.x)
        objective.x = objective.x if failure else start
    if groups.paused or failure:
        advance = pause(problem, objective.x, state.solver)
        if failure is not None:
            advance = advance._replace(record=replace(advance.record, status=failure.status, message=failure.message))
    elif groups.by_evidence:
        advance, decay = iterate_with_evidence(
            problem,
            method,
            objective.x,
            state.solver,
            decay,
            masks={number: groups.mask(number) for number in groups.by_evidence},
            is_network=objective.cache.is_network,
            known_noise=lambda: label_weight(objective.closures, objective.ranks),
        )
    else:
        advance = iterate(problem, method, problem.policy, objective.x, state.solver)
    if advance.residuals.ndim == 0 and problem.loss is not None:
        raise ValueError("loss= applies to residuals, but closure returned a scalar; return the residuals")
    if advance.record.status == Status.NONFINITE or (
        failure and not (state.last and state.last.status == failure.status)
    ):
        warn(advance.record.message, RuntimeWarning)
    if groups.by_evidence:
        check_same_data(advance.state)
    return advance, decay
