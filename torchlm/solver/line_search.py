"""Backtracking along a direction, until Armijo's condition holds."""

from torchlm.basics.scalars import divide, maximum, minimum
from torchlm.solver.trials import Acceptance, Decision, Proposal, Trial, Trials


def next_length(trial: Trial, length: float) -> float:
    """The bottom of the parabola through what is known, kept between a tenth and a half of the length that failed."""
    if trial.decision is Decision.TOO_SHORT:
        return 10 * length
    descent, actual = trial.change.descent, trial.change.actual
    return length * maximum(minimum(divide(descent, 2 * (descent - actual)), 0.5), 0.1)


def search_line(trials: Trials, direction: Proposal, length: float, accept: Acceptance) -> float:
    """Try multiples of a direction while they are rejected or too short. Returns the length to try next."""
    while trials.wanted:
        bend = None if direction.correction is None else length * length * direction.correction
        trial = trials.attempt(direction._replace(step=length * direction.step, correction=bend, end=None), accept)
        if trial.decision not in (Decision.REJECTED, Decision.TOO_SHORT):
            break
        length = next_length(trial, length)
    return length
