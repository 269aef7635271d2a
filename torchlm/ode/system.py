"""What the integrator asks of the equations that it solves, compiled or not, and how a solve can fail."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple, Protocol

from torchlm.ode.methods import Dynamics, Number, Vector
from torchlm.ode.switches.crossing import Switches

BUDGET = 500
"""A million steps at the default tolerance."""
LEAST_UNIT = 1e-12
"""As a share of the largest peak."""


class Failure(IntEnum):
    NONE = 0
    START = 1
    EARLY_JUMP = 2
    UNDERFLOW = 3
    CRAWL = 4
    STIFF = 5
    """No failure for the user: a solve without the stiff method has found that it needs it."""

    def describe(self, t: float) -> str:
        why = {
            Failure.START: "t0, the state or the result of func is NaN or inf there",
            Failure.EARLY_JUMP: "a jump lies before this t0, or at a time that is NaN; t0 defaults to t[0]",
            Failure.UNDERFLOW: "the step size fell to nothing, as when the solution blows up or func gives NaN",
            Failure.CRAWL: "it would need too many steps, as when func oscillates fast, switches back and forth, "
            'or is stiff under method="nonstiff"',
        }
        return f"odeint stopped at t = {t:.6g}: {why[self]}"


class Schedule(NamedTuple):
    t0: Number
    breaks: Number
    jumps: Number
    """The events with lower indices are the jumps. The first of them are `breaks`, which may lie before t0."""
    events: Number
    margin: Number
    """How far, relative to t, func is kept from an event, so that it is asked on the right side of a break there."""
    patience: Number
    """The steps after which progress is first looked at."""
    solves: Number
    """The most. With 1, atol is taken as it is."""


class System(Dynamics, Protocol):
    schedule: Schedule
    switches: Switches | None
    """None if `func` has none that can be seen."""
    budget: float
    """The most steps, as a multiple of the patience."""

    def event(self, rank: Number) -> tuple[Number, Number]:
        """The index and the time of an event, in ascending order of time. Jumps precede outputs, and NaN comes last."""

    def start(self, t: Number) -> Vector:
        """The state at t0. This and `jump` get the times at which to ask func about either side."""

    def jump(self, index: Number, t: Number, y: Vector, before: Number, after: Number) -> Vector: ...

    def use_units(self, units: Vector) -> None:
        """Those of atol, for a whole solve."""

    def norm(self, y: Vector, following: Vector, states_only: Number = None) -> Callable[[Vector], Number]:
        """The largest entry of a vector over the tolerance, in a step between two states. NaN gives inf or NaN."""

    def zeros(self) -> Vector: ...

    def peaks(self, peaks: Vector, y: Vector) -> Vector:
        """The larger of each peak and the size of its entry."""

    def units(self, peaks: Vector) -> tuple[Vector, Callable[[Vector], Number]]:
        """Those that suit the peaks, which are at most 1; and the most by which others exceed them."""

    def record(self, index: Number, t: Number, y: Vector, rates: Vector, is_valid: Number) -> None: ...

    def fail(self, failure: Number, t: Number) -> None: ...


def patience_for(rtol: float) -> float:
    """A method of order 5 needs steps in proportion to this."""
    return max(500.0, 50 * rtol**-0.2)
