"""The review of a run under constraints. A lower point counts only if it is still lower once it is feasible."""

import math

from torch import Tensor

from torchlm.basics.records import Status
from torchlm.basics.tolerances import half_digits
from torchlm.jacobians.source import checked
from torchlm.solver.constraints.start import cost_at, local_model
from torchlm.solver.review.diagnosis import Diagnosis, diagnose
from torchlm.solver.review.review import RESUME, Review, ReviewResult
from torchlm.solver.single import Termination
from torchlm.solver.state import State

_SHARES = 0.5, -0.5, 0.05, -0.05, 0.005, -0.005  # of the step off a saddle that would remove half of the cost


class ConstrainedReview(Review):
    def of(self, stop: Termination, x: Tensor, state: State | None) -> ReviewResult:
        problem, region = self.problem, self.problem.region
        assert region is not None
        if not (stop.status > 0 or stop.status == Status.STALLED):
            return ReviewResult(stop, x)
        if not region.holds(x):  # The next iteration restores it.
            return ReviewResult(RESUME, x)
        if mismatch := region.source.confirm(x):
            region.forget()
            stall = Termination(Status.STALLED, f"stalled: in the constraints, {mismatch.describe(self.labels())}")
            return ReviewResult(RESUME if mismatch.is_corrected else stall, x)
        cost, local = problem.costs(x, checked(problem.source, x)[0])[0].item(), local_model(problem, x)
        least = (1 - half_digits(problem.source.eps)) * cost
        downhill = local.downhill()
        for step in [] if downhill is None else [share * math.sqrt(cost) * downhill for share in _SHARES]:
            restored = region.restore(x + step, problem.bounds, local.sides)
            if restored.is_feasible and cost_at(problem, restored.x) < least:
                return ReviewResult(RESUME, restored.x)
        held = local.normals[local.on_limit[: len(local.normals)]].any(0)
        if stop.status == Status.STALLED and held.any():
            stop = stop._replace(
                message=f"{stop.message} or a constraint; give each piece of an abs or a max its own entry"
            )
        if (found := super().of(stop, x, state)).x is not x:
            restored = region.restore(found.x, problem.bounds)
            if restored.is_feasible and (restored.x is found.x or cost_at(problem, restored.x) < least):
                return found._replace(x=restored.x) if restored.x is found.x else ReviewResult(RESUME, restored.x)
        elif found.stop.status != Status.UNDETERMINED or not any(held[j] for j in found.idle):
            return found
        # A parameter that an active constraint sets is on no plateau, even if the residuals do not depend on it.
        idle, runaways, exact, _ = diagnose(problem, x, *checked(problem.source, x), self.start, self.wants_errors)
        free = Diagnosis({j: why for j, why in idle.items() if not held[j]}, runaways, exact)
        return ReviewResult(self._on_plateau(stop, free), x, idle)
