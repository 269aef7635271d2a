"""Damping for data that change from step to step.

The gain ratio is measured on the batch that made the step, so it cannot see overfitting: it stays near 1, μ falls to
nothing, and each step then interpolates its batch and forgets the rest. The next batch can see it. While the data keep
changing, each step also evaluates the parameters from before the last one. If they did better on the new data, the
last step was too bold, and a floor under μ rises; otherwise the floor sinks.
"""

from torch import Tensor

from torchlm.core.state import State
from torchlm.core.trials import Trials

_RISE, _FALL = 2.0, 2.0


def ask_hindsight(trials: Trials, state: State) -> None:
    """Have the cost of the earlier parameters, on the present data, come over with the first read."""
    if state.previous is not None:
        problem = trials.problem
        previous = state.previous if problem.bounds is None else problem.bounds.project(state.previous)
        trials.extras["hindsight"] = problem.costs(previous, problem.residuals(previous))[0]


def update_floor(trials: Trials, state: State, x: Tensor) -> None:
    start = trials.start
    if state.cost is None or abs(start.point.cost - state.cost) <= 100 * start.noise:
        state.previous, state.floor = None, 0.0
        return
    if (hindsight := start.extras.get("hindsight")) is not None:
        harmed = hindsight < start.point.cost
        state.floor = _RISE * max(state.floor, state.mu) if harmed else state.floor / _FALL
    state.previous = x if trials.accepted else None
