"""Early stopping: watch the cost of held-out data, and go back to where it was least."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from torchlm.basics.records import Status
from torchlm.optim.loss.totals import are_losses
from torchlm.optim.objective import Objective
from torchlm.optim.state import BestStep, OptimizerState
from torchlm.solver.single import Termination


class EarlyStopping:
    """The best point so far is in `OptimizerState.best`, so that a run resumed from a checkpoint knows it."""

    def __init__(self, validation: Callable[[], Objective], parameters: Sequence[Tensor], patience: int) -> None:
        self.validation, self.parameters, self.patience = validation, parameters, patience
        self.buffers: list[tuple[nn.Module, str]] = []
        self.has_losses = False
        """Whether the training closure returns losses."""

    def _cost(self) -> float:
        objective = self.validation()
        for each in objective.closures:
            each.subject = "validation"
            if each.reader is not None:
                each.reader.expects_losses = self.has_losses
        return objective.observe(objective.misfit)

    def _tensors(self) -> list[Tensor]:
        return [*self.parameters, *(getattr(module, name) for module, name in self.buffers)]

    def _here(self, cost: float, state: OptimizerState) -> BestStep:
        return BestStep(cost, cost, 0, [each.detach().clone() for each in self._tensors()], state._replace(best=None))

    def begin(self, training: Objective, state: OptimizerState) -> OptimizerState:
        """The start is a candidate too, if it is feasible."""
        training.observe(training.misfit)
        self.has_losses = are_losses(training.closures)
        if not math.isfinite(cost := self._cost()):
            raise ValueError("validation gives NaN or inf at the start; check its data for NaN")
        self.buffers = [key for snapshot in training.replay.before.values() for key in snapshot.buffers]
        best = state.best
        if best and best.latest == cost and [each.shape for each in best.tensors] == [t.shape for t in self._tensors()]:
            return state
        if (region := training.problem.region) and not training.observe(partial(region.holds, training.x)):
            return state._replace(best=None)
        start = self._here(cost, state)
        moved = dict(zip(map(id, training.groups.parameters), training.parameters.split(training.x), strict=True))
        tensors = [moved.get(id(live), kept) for live, kept in zip(self._tensors(), start.tensors, strict=True)]
        return state._replace(best=start._replace(tensors=tensors))  # Ranks begin where the first one is.

    def follow(self, state: OptimizerState) -> OptimizerState:
        """After a step. One that did not move spends no patience."""
        cost, best, last = self._cost(), state.best, state.last
        assert last is not None
        state = state.with_record(validation_cost=cost)
        if best is None or cost < best.cost or (cost == best.cost and not best.waited):
            return state._replace(best=self._here(cost, state))
        return state._replace(best=best._replace(latest=cost, waited=best.waited + max(last.accepted, not best.waited)))

    def limit(self, state: OptimizerState) -> Termination | None:
        if state.best is None or state.best.waited < self.patience:
            return None
        return Termination(Status.VALIDATION, f"the validation cost has not fallen in {state.best.waited} steps")

    def end(self, state: OptimizerState, stop: Termination) -> tuple[OptimizerState, Termination]:
        """Go back to the best point, however the run ended."""
        best = state.best
        if best is None or not best.waited:
            return state._replace(best=None), stop
        with torch.no_grad():
            for tensor, value in zip(self._tensors(), best.tensors, strict=True):
                tensor.copy_(value)
        last = best.state.last
        where = "the start" if last is None or last.validation_cost is None else f"iteration {last.index}"
        message = f"{stop.message}; restored the parameters of {where}, with validation cost {best.cost:.6g}"
        stop = Termination(Status.VALIDATION if stop.status > 0 else stop.status, message)
        restored = best.state._replace(last=last or state.last).with_solver(iteration=state.solver.iteration)
        return restored.with_record(status=stop.status, message=message, validation_cost=best.cost), stop
