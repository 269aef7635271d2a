"""The course of a solve: from event to event in adaptive steps. An event is a jump or a time at which y is wanted.

It is written for a *machine*, which either runs it in Python or writes it down as a procedure to compile. So an `if` is
`for _ in machine.when(…)`, a `while` is `machine.repeat`, and what changes is an attribute of `machine.variables()`.
"""

import math
from collections.abc import Callable
from typing import Any

from torchlm.ode.methods import Machine, Number, Step, Vector, dormand_prince, rodas
from torchlm.ode.switches.crossing import Switches, Time, cross, may_hide
from torchlm.ode.system import Failure, System

_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.85, 0.1, 10.0
_RESOLUTION, _TINY = 2.0**-50, 1e-300  # The shortest step, relative to t and at t = 0.
_COARSE = 1e4  # A unit that is so many times its state leaves six digits.
_STIFF, _SUSPICIONS, _CALM = 0.8, 5, 12  # hλ; tests that must find it; steps between tests
_NARROWEST, _HALVING = 1e-9, 20.0  # a piece of func, as a share of the whole time; the error that halves a step
_CHATTER = 300  # tolerances, by which a step in a slide may miss its tangent
_WORTH_SWITCHING = 100  # steps to go


class Integrator:
    """`method` is the user's, or "watch": the explicit method, ending with `Failure.STIFF` where "auto" switches."""

    def __init__(self, machine: Machine, system: System, method: str) -> None:
        self.machine, self.system, self.method, self.state = machine, system, method, machine.variables()

    def run(self) -> None:
        """The solve, repeated while some state stays far below the unit of its atol.

        Each state then gets its peak as its unit. Should that solve crawl, the state was only the rounding of larger
        terms, and the units go back to 1.
        """
        machine, system, state = self.machine, self.system, self.state
        self._survey()
        state.peaks = system.zeros()
        state.units, state.solves, state.done = state.peaks + 1, system.schedule.solves, 0
        for _ in machine.repeat(lambda: state.done < state.solves):
            system.use_units(state.units)
            self._solve()
            state.done = state.done + 1
            for _ in machine.when(state.done < state.solves):
                units, excess = system.units(state.peaks)
                crawled = machine.keep((abs(state.worst - Failure.CRAWL.value) < 1) & (state.done > 1))
                repeats = machine.keep((excess(state.units) > _COARSE) & (state.worst < Failure.CRAWL.value))
                state.solves = machine.where(crawled, state.done + 1, machine.where(repeats, state.solves, 0))
                state.units = units
                for _ in machine.when(crawled):
                    state.units = system.zeros() + 1
        for _ in machine.when(state.worst > 0):
            system.fail(state.worst, state.failed_at)

    def _solve(self) -> None:
        """Events before t0 come first, backwards from there."""
        machine, system, state, schedule = self.machine, self.system, self.state, self.system.schedule
        state.visited, state.worst, state.failed_at, state.peaks = 0, 0, 0, system.zeros()
        for _ in machine.repeat(lambda: state.visited < schedule.events):
            is_back = state.visited < state.earlier
            for _ in machine.when((state.visited < 1) | (abs(state.visited - state.earlier) < 1)):
                self._start(is_back)
            index, state.goal = system.event(machine.where(is_back, state.earlier - 1 - state.visited, state.visited))
            is_wanted = machine.keep((abs(state.goal) < math.inf) & (state.sign * (state.end - state.goal) >= 0))
            state.near = self._beside(state.t, state.sign)
            for _ in machine.repeat(lambda: is_wanted & self._is_sound() & (state.sign * (state.goal - state.t) > 0)):
                self._step()
            for _ in machine.when((index < schedule.jumps) & is_wanted & self._is_sound()):
                self._jump(index)
            for _ in machine.when(index >= schedule.jumps):
                state.peaks = system.peaks(state.peaks, state.y)
                system.record(index - schedule.jumps, state.t, state.y, state.rates, is_wanted & self._is_sound())
            for _ in machine.when(state.failure > state.worst):
                state.worst, state.failed_at = state.failure, state.t
            state.visited = state.visited + 1

    def _survey(self) -> None:
        """The range of the finite times that are wanted, and what lies before t0."""
        machine, state, (t0, breaks, jumps, events, *_) = self.machine, self.state, self.system.schedule
        state.first, state.last, state.earlier, state.early_jumps, state.visited = math.inf, -math.inf, 0, 0, 0
        for _ in machine.repeat(lambda: state.visited < events):
            index, t = self.system.event(state.visited)
            counts = (index >= jumps) & (abs(t) < math.inf)
            state.first = machine.where(counts & (t < state.first), t, state.first)
            state.last = machine.where(counts, t, state.last)
            state.earlier = state.earlier + machine.where(t < t0, 1, 0)
            state.early_jumps = state.early_jumps + machine.where(
                (index >= breaks) & (index < jumps) & ~(t >= t0), 1, 0
            )
            state.visited = state.visited + 1

    def _start(self, is_back: Number) -> None:
        machine, state, schedule = self.machine, self.state, self.system.schedule
        state.t, state.sign = schedule.t0, machine.where(is_back, -1, 1)
        state.end = machine.where(is_back, state.first, state.last)
        state.h = abs(state.end - state.t) * 4 / schedule.patience + self._least_step(1e4)
        state.failure, state.steps, state.review, state.reviewed = 0, 0, schedule.patience, 0
        state.is_stiff, state.suspicions, state.next_test, state.last_jump, state.sliding = 0, 0, _CALM, math.inf, 0
        inside = machine.keep(self._beside(state.t, state.sign))
        self._resume(self.system.start(inside), inside)
        self._fail(~(abs(state.t) < math.inf), Failure.START)
        self._fail(state.early_jumps > 0, Failure.EARLY_JUMP)

    def _jump(self, index: Number) -> None:
        """Of several at one time, only the first crosses a break in func."""
        machine, state = self.machine, self.state
        after, is_first = machine.keep(self._beside(state.t, state.sign)), abs(state.t - state.last_jump) > 0
        before = machine.keep(machine.where(is_first, self._beside(state.t, -state.sign), after))
        self._resume(self.system.jump(index, state.t, state.y, before, after), after)
        state.last_jump = state.t

    def _resume(self, y: Vector, t: Number) -> None:
        state = self.state
        state.y = y
        state.rates = self.system.rates(t, state.y)
        if self.system.switches is not None:
            self.system.switches.settle(t, state.y)
        self._fail(~(self.system.norm(state.y, state.y)((state.y + state.rates) * 0) < 1), Failure.START)

    def _step(self) -> None:
        machine, state = self.machine, self.state
        left, state.peaks = abs(state.goal - state.t), self.system.peaks(state.peaks, state.y)
        lands = machine.keep(left <= 1.05 * state.h)
        h = machine.keep(state.sign * machine.where(lands, left, state.h))
        far = machine.keep(self._beside(state.goal, -state.sign))

        def time(share: Number) -> Number:
            t = state.t + share * h
            t = machine.where(state.sign * (t - state.near) < 0, state.near, t)
            return machine.where(state.sign * (t - far) > 0, far, t)

        def attempt(method: Callable[..., Step]) -> None:
            step = method(self.system, time, h, state.y, state.rates)
            # In a slide the sensitivities chatter too, and may do so about 0.
            norm = self.system.norm(state.y, step.y, self.system.switches and state.sliding > 0)
            state.error = norm(step.error)
            for _ in machine.when(state.error <= 1):
                if step.probe is not None and self.method != "nonstiff":
                    self._test_stiffness(step.probe, norm, abs(h))
                state.y, state.rates = step.y, step.rates

        start = [machine.keep(each) for each in (state.y, state.rates)] if self.system.switches else []
        if self.method == "auto":
            for _ in machine.when(state.is_stiff > 0):
                attempt(rodas)
            for _ in machine.when(state.is_stiff < 1):
                attempt(dormand_prince)
        else:
            attempt(rodas if self.method == "stiff" else dormand_prince)
        if self.system.switches is not None:
            for _ in machine.when(state.error <= 1):
                self._pass_switches(self.system.switches, time, h, *start)
        self._adapt(h, lands)

    def _least_step(self, times: float) -> Number:
        return times * (_RESOLUTION * abs(self.state.t) + _TINY)

    def _pass_switches(self, switches: Switches, time: Time, h: Number, start: Vector, rates: Vector) -> None:
        machine, state = self.machine, self.state
        is_long = abs(h) > _NARROWEST * abs(state.end - self.system.schedule.t0) + self._least_step(1e3)
        for _ in machine.when(may_hide(machine, switches, state, time) & is_long):
            state.y, state.rates, state.error = start, rates, _HALVING
        for _ in machine.when(state.error <= 1):
            if switches.are_moved:
                ahead, norm = start + rates * h, self.system.norm(start, state.y, state.error <= 1)
                is_near = machine.keep(norm(ahead - state.y) < _CHATTER)
                for _ in machine.when(cross(machine, switches, state, time, start, ahead, is_near)):
                    state.rates = self.system.rates(time(1), state.y)
            switches.settle(time(1), state.y)

    def _adapt(self, h: Number, lands: Number) -> None:
        machine, state = self.machine, self.state
        root = machine.sqrt(machine.sqrt(machine.sqrt(state.error + _TINY)))
        factor = _SAFETY / (root * machine.sqrt(root))  # The power 3/16 takes far less time than 1/5.
        factor = machine.where(factor > _LEAST_FACTOR, factor, _LEAST_FACTOR)
        following = abs(h) * machine.where(factor < _MOST_FACTOR, factor, _MOST_FACTOR)
        accepted = state.error <= 1
        arrives = accepted & lands
        state.h = machine.where(arrives & (following < state.h) & (factor > 1), state.h, following)
        state.t = machine.where(arrives, state.goal, machine.where(accepted, state.t + h, state.t))
        state.steps = state.steps + machine.where(arrives, 0, 1)
        self._fail(~arrives & ~(state.h > self._least_step(1)), Failure.UNDERFLOW)
        for _ in machine.when(state.steps >= state.review):
            self._review()

    def _review(self) -> None:
        """Whenever the steps have doubled: give up if the pace of their second half is hopeless and does not grow."""
        state, schedule = self.state, self.system.schedule
        covered, budget = abs(state.t - schedule.t0), self.system.budget * schedule.patience
        is_slow = (covered - state.reviewed) * budget < abs(state.end - state.t) * state.steps / 2
        self._fail((is_slow & (covered < 3 * state.reviewed)) | (state.steps > budget), Failure.CRAWL)
        state.review, state.reviewed = 2 * state.review, covered

    def _test_stiffness(self, probe: Callable[[], tuple[Vector, Vector]], norm: Any, h: Number) -> None:
        """Steps that are as long as the fastest time scale are not following it: stability alone holds them back."""
        machine, state = self.machine, self.state
        for _ in machine.when(state.steps >= state.next_test):
            change, response = map(norm, probe())
            is_held = machine.keep((h * response > _STIFF * change) & (abs(state.end - state.t) > _WORTH_SWITCHING * h))
            state.suspicions = machine.where(is_held, state.suspicions + 1, state.suspicions * 0.8)
            state.next_test = state.steps + machine.where(is_held, 1, _CALM)
            if self.method == "auto":
                state.is_stiff = machine.where(state.suspicions >= _SUSPICIONS, 1, 0)
            else:
                self._fail(state.suspicions >= _SUSPICIONS, Failure.STIFF)

    def _beside(self, t: Number, side: Number) -> Number:
        return t + side * (self.system.schedule.margin * abs(t) + _TINY)

    def _is_sound(self) -> Number:
        return self.state.failure < 1

    def _fail(self, condition: Number, failure: Failure) -> None:
        self.state.failure = self.machine.where(condition & self._is_sound(), failure.value, self.state.failure)
