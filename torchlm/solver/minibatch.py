"""Damping for data that change from step to step.

The gain ratio is measured on the batch that made the step, so it cannot see overfitting: it stays near 1, μ falls to
nothing, and each step then interpolates its batch and forgets the rest. The cost *before* each step can see it, for
that is measured on data that the step has not seen. It is averaged over windows that lengthen with the run. When a
window fails to improve on the last, the steps are fitting noise: the share of a batch's cost that one step may remove
is lowered, and a floor under μ moves up and down to hold the steps to that share.
"""

import math

from torchlm.solver.state import State, Stream
from torchlm.solver.trials import Trials

_SHORTEST_WINDOW = 16
_PROGRESS = 0.03  # The least fall in the mean log cost from one window to the next.
_TIGHTEN = 0.6
_LEAST_SHARE = 0.1  # In a steady state the cost stays above its minimum by about half the share.
_PACE = 1.5  # The most that the floor moves in one step.


def follow(trials: Trials, state: State, is_damped: bool) -> None:
    """Update `state.stream` after a step. It is None unless the step began at another cost than the last one ended.

    For a method without damping it only counts the steps.
    """
    cost, after = trials.start.point.cost, trials.last if trials.accepted else None
    if state.cost is None or abs(cost - state.cost) <= 100 * trials.start.noise:
        state.stream = None
    elif not is_damped:
        state.stream = Stream(steps=(state.stream or Stream()).steps + 1)
    elif after is not None:
        share = after.change.actual / cost
        stream = _watch(state.stream or Stream(), math.log(cost / trials.local.count), share)
        excess = min(share / stream.allowed - 1, 1.0)
        # μ may have sunk far below having any effect, or be 0 in a trust region; the floor starts above that.
        floor = max(stream.floor, after.mu, 1e-6 * trials.start.extremes[1]) if excess > 0 else stream.floor
        state.stream = stream._replace(floor=floor * _PACE**excess)


def _watch(stream: Stream, level: float, share: float) -> Stream:
    steps, count = stream.steps + 1, stream.window + 1
    levels, shares = stream.levels + level, stream.shares + share
    if count < max(_SHORTEST_WINDOW, steps / 4):
        return stream._replace(steps=steps, window=count, levels=levels, shares=shares)
    allowed = stream.allowed
    if levels / count > stream.last_level - _PROGRESS:
        allowed = max(_TIGHTEN * min(allowed, shares / count), _LEAST_SHARE)
    return Stream(stream.floor, allowed, steps, last_level=levels / count)
