"""What an iteration leaves behind. Every log, progress bar and report reads these records."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

from torchlm.basics.stored import Stored, public


@public()
class Status(IntEnum):
    """Why a run stopped. Codes from -2 to 4 are those of SciPy's `least_squares`; only positive ones are successes."""

    INFEASIBLE = -7
    """No point was found at which the constraints and the bounds all hold."""
    MASKED = -6
    """A member of a batch that `mask` left out: neither a success nor a failure."""
    UNDETERMINED = -5
    """The run stopped where the data say nothing about a parameter: a plateau, or a singular fit."""
    NOT_A_ROOT = -4
    """`solve` found a minimum at which the equations do not hold."""
    STALLED = -3
    """No step lowers the cost, although the point is not a minimum."""
    CALLBACK = -2
    """The callback asked to stop."""
    NONFINITE = -1
    """The data, the residuals or their derivatives are NaN or infinite."""
    UNFINISHED = 0
    """No test holds yet. As the status of a whole run: its budget is spent."""
    GTOL = 1
    """The residuals are orthogonal to every column of J, within `gtol`."""
    FTOL = 2
    """An undamped step changes the cost by less than `ftol` of itself."""
    XTOL = 3
    """An undamped step changes each parameter by less than `xtol` of itself, or by no more than rounding."""
    FTOL_AND_XTOL = 4
    """Both `FTOL` and `XTOL` hold."""
    VALIDATION = 5
    """The cost of the validation data stopped falling, and the parameters at its lowest were restored."""


@public()
@dataclass(frozen=True)
class Iteration(Stored):
    """One linearization and the trial steps taken from it."""

    index: int
    """Counted from 0, and on across a checkpoint."""
    cost: float
    """The cost after the iteration."""
    mu: float
    """The damping of the last trial; the shift for Newton and Gauss-Newton, and 0 for steepest descent."""
    rho: float
    """Actual over predicted reduction of the last trial: 1 if both are lost in rounding, NaN if it had no cost."""
    gradient_norm: float
    """‖g‖₂ before the step, without the parameters held by a bound."""
    step_norm: float
    """‖h‖₂ of the step taken; 0 if none was accepted."""
    accepted: bool
    trials: int
    status: Status
    message: str
    """The test that holds, with its value and threshold; empty while none does."""
    jacobian: str
    """How the derivatives were computed."""
    solver: str
    """How the step was solved for."""
    cost_terms: Mapping[str, float] = field(default_factory=dict)
    """The cost of each named term after the iteration."""
    weight_decay: Mapping[int, float] = field(default_factory=dict)
    """λ after the iteration, by the index of each group that has `weight_decay="evidence"`."""
    effective_parameters: float | None = None
    """With `weight_decay="evidence"`: how many directions in the parameters the data determine."""
    validation_cost: float | None = None
    """With `validation=`: the cost of its residuals after the iteration, without any weight decay."""
    violation: float | None = None
    """With `constraints=`: the most by which one is broken after the iteration."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"weight_decay": {}} | state)


class Minimum(NamedTuple):
    """A local minimum that the search reached."""

    params: dict[str, float]
    """The parameters that are not fixed."""
    cost: float
    count: int  # type: ignore[assignment]
    """How many starts ended there, or at other values that give the same curve."""
