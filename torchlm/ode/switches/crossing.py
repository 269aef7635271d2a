"""A step that crosses a switch: whether it may be taken, and how it changes the sensitivities.

A *switch* is an operation whose result, its *side*, is constant between jumps: a comparison, a sign, a rounding. It
flips where its *margin* g passes a level. That time moves by dτ = −dg/ġ⁻, so S⁺ = S⁻ + (f⁺ − f⁻) dg/ġ⁻.

The error control has already cut the step so short that h·|f⁺ − f⁻| is about the tolerance. It is therefore enough to
find the place on the step's chord, and to correct S at the step's end.
"""

import math
from collections.abc import Callable
from typing import Any, Protocol

from torchlm.ode.methods import Machine, Number, Vector

Time = Callable[[Number], Number]
"""That at a share of the step."""

_SLIDE = 20  # steps
AT_ZERO = frozenset({"lt", "le", "gt", "ge", "sign", "sgn", "heaviside"})
AT_INTEGERS = frozenset({"floor", "ceil", "trunc"})
WITH_SWITCHES: dict[str, Callable[..., Any]] = {
    "floor_divide": lambda do, a, b: do("floor", a / b),
    "remainder": lambda do, a, b: a - b * do("floor", a / b),
    "fmod": lambda do, a, b: a - b * do("trunc", a / b),
    "frac": lambda do, a: a - do("trunc", a),
    "round": lambda do, a: do("floor", a + 0.5),
    "copysign": lambda do, a, b: do("abs", a) * (2 * do("ge", b, 0 * b) - 1),
    "atan2": lambda do, y, x: (2 * do("ge", y, 0 * y) - 1) * do("atan2", do("abs", y), x),
}
"""The other operations that jump, in terms of those. do(name, *operands) applies one."""


def margin_of(name: str, a: Any, b: Any = None) -> Any:
    return a if b is None or name == "heaviside" else a - b


class Switches(Protocol):
    """They are numbered so that each comes after those that it depends on."""

    are_moved: bool
    """Whether a derivative can depend on any."""

    def settle(self, t: Number, y: Vector) -> None:
        """Note the sides and the margins where a step starts. These sides are the old ones."""

    def watch(self, t: Number, y: Vector) -> Number:
        """The first switch whose margin has passed its level at this point, or inf.

        All keep their old sides meanwhile, so one that flips only because another does is not among these.
        """

    def flip(self, t: Number, y: Vector) -> None:
        """Note the sides at that point as the new ones."""

    def following(self, switch: Number) -> Number:
        """The next that `watch` has found, or inf."""

    def may_lead_to_more(self, switch: Number) -> Number:
        """Whether it starts a new period for other switches, or takes `func` to some that `watch` could not see."""

    def margins(self, switch: Number) -> tuple[Number, Number, Number]:
        """At the start and at that point, and the level between them."""

    def rates(self, t: Number, y: Vector, flipped: Number) -> Vector:
        """With so many switches on their new sides, and the others on the old ones."""

    def speeds(self, switch: Number, t: Number, y: Vector, *rates: Vector) -> list[Number]:
        """ġ under each of the rates."""

    def shift(self, switch: Number, t: Number, y: Vector, jump: Vector, speed: Number) -> Vector:
        """A vector of no change to the state, and of jump·dg/speed to S, wherever that is finite."""


def may_hide(machine: Machine, switches: Switches, state: Any, time: Time) -> Number:
    """Whether the step that ends at `state.y` may have passed over a whole piece of `func`, such as a short pulse.

    One comparison may flip in a step, which the error control then sees. Two may undo each other; and so may those that
    follow from a period, as in t % 24 < 1.
    """
    state.switch, state.is_crowded = switches.watch(time(1), state.y), 0
    for _ in machine.when(state.switch < math.inf):
        is_crowded = machine.keep(switches.following(state.switch) < math.inf) | switches.may_lead_to_more(state.switch)
        state.is_crowded = machine.where(is_crowded, 1, 0)
    return state.is_crowded > 0


def cross(
    machine: Machine, switches: Switches, state: Any, time: Time, start: Vector, ahead: Vector, is_near: Number
) -> Number:
    """After `may_hide`, correct `state.y` for a step from `start`. The result is whether anything may have changed.

    If both sides lead to a switch, the solution slides along it (Filippov). Its steps may then all end on one side, so
    the tangent from `start` to `ahead` is looked at too, if that `is_near` the step. `state.sliding` is positive for
    some steps after a slide.
    """
    keep, where = machine.keep, machine.where
    state.target, state.sliding = state.y, state.sliding - 1
    for _ in machine.when(only_slides := keep(~(state.switch < math.inf) & is_near)):
        state.target = ahead
        state.switch = switches.watch(time(1), state.target)
    for _ in machine.when(is_crossed := keep(state.switch < math.inf)):
        switches.flip(time(1), state.target)
        for _ in machine.repeat(lambda: state.switch < math.inf):
            first, last, level = switches.margins(state.switch)
            share, following = keep((level - first) / (last - first)), keep(switches.following(state.switch))
            share = keep(where(share > 0, where(share < 1, share, 1), 0))
            at = keep(time(share)), keep(start + (state.target - start) * share)
            old, left, right, new = (keep(switches.rates(*at, k)) for k in (0, state.switch, following, math.inf))
            arriving, leaving = switches.speeds(state.switch, *at, old, new)
            state.sliding = where(slides := arriving * leaving < 0, _SLIDE, state.sliding)
            speed = keep(where(slides, arriving - leaving, where(only_slides, math.inf, arriving)))
            state.y = state.y + switches.shift(state.switch, *at, keep(right - left), speed)
            state.switch = following
    return is_crossed
