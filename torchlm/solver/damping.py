"""Damping rules: how μ in (JᵀJ + μ DᵀD) h = −g follows the success of the trials.

A rule is stateless and has no branch on values (see `scalars`), so one fit and a batch run the same code.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torchlm.basics.scalars import Scalar, divide, known, maximum, minimum, negate, sqrt, where
from torchlm.basics.tolerances import vanishing


class DampingState(NamedTuple):
    """All that a rule remembers. The optimizer keeps it, and saves it in its `state_dict`."""

    mu: Scalar
    """The damping of the next trial."""
    nu: Scalar
    """A growth factor, 2 at the start."""
    radius: Scalar
    """A bound on ‖Dh‖, for rules that want one."""


class TrialResult(NamedTuple):
    """How a trial went."""

    mu: Scalar
    """The damping that it used."""
    rho: Scalar
    """Actual over predicted reduction; NaN if the trial could not be evaluated."""
    accepted: Scalar
    """Whether it lowered the cost."""
    step_norm: Scalar
    """‖Dh‖."""


Probe = Callable[[Scalar], tuple[Scalar, Scalar]]
"""μ → (‖Dh‖, −d‖Dh‖/dμ), by solving the damped system; NaN where it is singular."""


class DampingRule(ABC):
    """The base of damping rules. Override `update`, and pass an instance as `damping=`.

    A single fit calls it with floats, and `fit_batch` with tensors that hold one entry per fit.

    >>> class Delayed(DampingRule):
    ...     def update(self, state, outcome):
    ...         return state._replace(mu=outcome.mu * (2.0 - 1.8 * outcome.accepted))
    >>> Delayed().update(DampingState(1.0, 2.0, 1.0), TrialResult(1.0, -0.5, False, 0.1)).mu
    2.0
    """

    def start(self, mu: Scalar, radius: Scalar) -> DampingState:
        """The first state, from μ₀ = τ·max diag of the scaled JᵀJ and a length on the scale of ‖Dθ‖."""
        return DampingState(mu, 0 * mu + 2, radius)

    def choose(self, state: DampingState, probe: Probe) -> Scalar:
        """The damping of the next trial."""
        return state.mu

    @abstractmethod
    def update(self, state: DampingState, outcome: TrialResult) -> DampingState:
        """The state after a trial."""


def first_damping(rule: DampingRule, tau: float, largest: Scalar, size: Scalar, cost: Scalar) -> DampingState:
    """From the largest diagonal entry of the scaled JᵀJ, and ‖Dθ‖.

    That size is the first radius, unless the start is so near zero that it is tiny beside the step that is called for.
    """
    reach = sqrt(divide(2 * cost, largest))
    radius = where((reach > 0) & (reach < math.inf), maximum(size, 1e-2 * reach), where(size == 0, 1.0, size))
    return rule.start(tau * where(largest == 0, 1.0, largest), radius)


def next_damping(
    rule: DampingRule, state: DampingState, trial: TrialResult, too_short: Scalar, weakest: Scalar, eps: float
) -> DampingState:
    """The rule's update. A step that was too short counts as a perfect one, which makes any rule bolder.

    μ counts as no less than has any effect on the `weakest` diagonal entry: from far below, it would be slow to climb.
    """
    mu = where((trial.mu > 0) & (weakest < math.inf), maximum(trial.mu, vanishing(eps) * weakest), trial.mu)
    length = where(too_short, maximum(trial.step_norm, state.radius), trial.step_norm)
    return rule.update(state, TrialResult(mu, where(too_short, 1.0, trial.rho), trial.accepted | too_short, length))


class Nielsen(DampingRule):
    """Nielsen (1999): μ follows ρ smoothly, and grows ever faster while trials fail."""

    def update(self, state: DampingState, outcome: TrialResult) -> DampingState:
        t = 2 * minimum(outcome.rho, 1.0) - 1
        factor = where(outcome.accepted, maximum(1 - t * t * t, 1 / 3), state.nu)
        return DampingState(outcome.mu * factor, where(outcome.accepted, 2.0, 2 * state.nu), state.radius)


class Proportional(DampingRule):
    """Aims at ρ = ½: 1 − ρ grows with the step's length, which is inversely proportional to μ where μ matters.

    A sparse problem may need μ to fall by ten orders of magnitude: a long chain bends as a whole at a tiny share of its
    diagonal. After a large fall that fails, μ goes half the way back.
    """

    _FASTEST = 1e-3

    def update(self, state: DampingState, outcome: TrialResult) -> DampingState:
        share = maximum(2 * abs(1 - outcome.rho), self._FASTEST)
        share = where(outcome.rho > 1, minimum(share, 1 / 3), share)
        nu = where(outcome.accepted, maximum(1 / sqrt(share), 2.0), 2 * state.nu)
        return DampingState(outcome.mu * where(outcome.accepted, share, state.nu), nu, state.radius)


class Geometric(DampingRule):
    """Divide μ by a factor after a success, and multiply it after a failure."""

    def __init__(self, factor: float) -> None:
        self.factor = factor

    def update(self, state: DampingState, outcome: TrialResult) -> DampingState:
        return state._replace(mu=where(outcome.accepted, outcome.mu / self.factor, outcome.mu * self.factor))


class Marquardt(Geometric):
    """Marquardt (1963): try μ/ν, then μ, then μνᵏ. The state holds the next of these."""

    def start(self, mu: Scalar, radius: Scalar) -> DampingState:
        return super().start(mu / self.factor, radius)


class TrustRegion(DampingRule):
    """Moré (1978): the least μ that keeps ‖Dh‖ within a tenth of the radius Δ."""

    _SEARCHES = 10

    def __init__(self, factor: float = 1.0) -> None:
        """`factor` widens the first radius."""
        self.factor = factor

    def start(self, mu: Scalar, radius: Scalar) -> DampingState:
        return super().start(mu, self.factor * radius)

    def choose(self, state: DampingState, probe: Probe) -> Scalar:
        """Newton's method on 1/‖Dh‖ = 1/Δ, which is concave and nearly linear in μ, inside a bracket."""
        radius = state.radius
        mu = low = 0 * state.mu
        high = mu + math.inf
        for search in range(self._SEARCHES):
            length, slope = probe(mu)
            done = (length <= 1.1 * radius) & ((mu == 0) | (length >= 0.9 * radius))
            if known(done):
                break
            short = length < radius
            low, high = where(short, low, mu), where(short, mu, high)
            guess = mu + divide(length, slope) * (divide(length, radius) - 1)
            if search == 0:  # Newton from 0 falls short, so the last μ is the better start if it is larger.
                guess = maximum(guess, state.mu)
            between = where(high < math.inf, maximum(sqrt(low * high), high / 1000), 10 * maximum(low, state.mu))
            mu = where(done, mu, where((guess > low) & (guess < high), guess, between))
        return mu

    def update(self, state: DampingState, outcome: TrialResult) -> DampingState:
        poor = negate(outcome.accepted & (outcome.rho >= 0.25))
        length = where(outcome.step_norm > 0, outcome.step_norm, state.radius)
        widened = where(outcome.rho > 0.75, maximum(2 * length, state.radius), state.radius)
        radius = where(poor, minimum(length, state.radius) / 4, widened)
        mu = where(outcome.mu > 0, outcome.mu * divide(state.radius, radius), state.mu)
        return DampingState(mu, state.nu, radius)


RULES: dict[str, DampingRule] = {
    "auto": Nielsen(),  # For a dense Jacobian.
    "nielsen": Nielsen(),
    "marquardt": Marquardt(2.0),
    "tenfold": Geometric(10.0),
    "trust_region": TrustRegion(),
}
