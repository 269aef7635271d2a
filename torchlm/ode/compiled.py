"""The equations and their sensitivities, as the system of a procedure.

The vector holds the n states, and then for each a row of its derivatives S along all P directions. These follow
S′ = (∂f/∂y) S + ∂f/∂p. Where the time τ of a jump g moves, S⁺ = (∂g/∂y)(S⁻ + f⁻ dτ) + (∂g/∂t) dτ + ∂g/∂p − f⁺ dτ.

The memory holds, in this order:

- the `Header`, the n absolute tolerances and the parameters;
- for the start and for each jump: its function or 0, the n numbers that it adds, and the directions of these and of its
  time, which are −1 for what is not differentiated;
- the times of the events, and then their indices in ascending order of time;
- for each output the vector, followed by the n rates if t is differentiated.
"""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from torchlm.native.elementary import fused
from torchlm.native.graph import BOOL, DOUBLE, Node
from torchlm.native.operators import OPERATORS
from torchlm.native.procedure import Procedure
from torchlm.ode.equations import Equations
from torchlm.ode.expressions import Expression, ancestry, gradient
from torchlm.ode.factorization import factored, with_products
from torchlm.ode.integrator import Integrator
from torchlm.ode.switches.compiled import CompiledSwitches, Held
from torchlm.ode.switches.crossing import Switches
from torchlm.ode.system import BUDGET, LEAST_UNIT, Schedule
from torchlm.tracing.tape import Untraceable

_MOST_NODES = 20_000  # LLVM needs about a second for every few thousand.
_KEPT = 64  # procedures
_TINY = 1e-300
_OPERATORS = OPERATORS | {"masked": lambda a, b: (a * b).where(a, 0)}

Header = IntEnum("Header", "FAILURE FAILED_AT EVENTS BREAKS JUMPS MARGIN PATIENCE SOLVES RTOL T0", start=0)
Pairs = list[tuple[Node, Any]]


class Design(NamedTuple):
    """All that is built into a procedure."""

    equations: Equations
    directions: int
    parameters: tuple[int, ...]
    """The direction of each, or −1."""
    moves_events: bool
    """Whether t0 or the time of a jump is differentiated."""
    moves_outputs: bool

    @property
    def states(self) -> int:
        return len(self.equations.functions[0])

    @property
    def width(self) -> int:
        """Of an output."""
        return self.states * (1 + self.directions + self.moves_outputs)


def procedure_of(design: Design, method: str, sorts: bool = False) -> Procedure:
    """If it `sorts`, the order in its memory may be any permutation. Raises Untraceable."""
    if isinstance(found := _built(design, method, sorts), str):
        raise Untraceable(found)
    return found


@lru_cache(_KEPT)
@np.errstate(all="ignore")
def _built(design: Design, method: str, sorts: bool) -> Procedure | str:
    try:
        system = _System(procedure := Procedure(), design, method in ("stiff", "auto"))
    except Untraceable as reason:
        return str(reason)
    if sorts:
        system.sort()
    Integrator(procedure, system, method).run()
    return procedure


class _Vector(NamedTuple):
    """A variable, with its parts."""

    whole: Node
    values: list[Node]
    rows: list[Node]
    """Empty without directions."""


class _System:
    budget: float = BUDGET

    def __init__(self, procedure: Procedure, design: Design, is_implicit: bool) -> None:
        self.procedure, self.design, self.keep = procedure, design, procedure.keep
        n, self.graph = design.states, procedure.graph
        self.first_event = len(Header) + n + len(design.parameters)
        self.header, self.atol, self.parameters = np.split(
            self._read(0, self.first_event), [len(Header), len(Header) + n]
        )
        self.schedule = Schedule(*self.header[[Header[name.upper()] for name in Schedule._fields]])
        self.times = (self.schedule.jumps + 1) * (2 * n + 2) + self.first_event
        self.order = self.times + self.schedule.events
        self.directions = self.graph.constant(np.arange(max(1, design.directions)), DOUBLE)
        self.is_state = self.graph.constant(np.arange(n * (1 + design.directions)) < n, DOUBLE)

        self._undefined = procedure.where(self.is_state, math.inf, 0)

        self.prelude: Pairs = []
        """What does not change during a solve. It follows `cleared`."""
        self.cleared: Pairs = []
        self._fixed: dict[Expression, Node] = {}
        self._nodes: dict[Expression, Node] = {}
        self.t, self.shift = procedure.variable(), procedure.variable()
        self.point, self.slope, self.sizes, self.weights, self.given_units = (self.vector() for _ in range(5))
        self.leaves: dict[str, Any] = {"time": [self.t], "state": self.point.values, "input": self.parameters}
        self._weigh = self._weighing()
        rates, *maps = design.equations.expressions()
        self._rates, *self._maps = [self._function(rates, self.graph.zero)] + [
            self._function(each, self._along(self.shift)) for each in maps
        ]
        self.switches: Switches | None = CompiledSwitches(self, held) if (held := Held(rates)).sides else None
        if is_implicit:
            self._prepare_solver(rates)
        procedure.assign(*self.cleared, everywhere=True)
        procedure.assign(*self.prelude, everywhere=True)
        self._check_size()

    def _check_size(self) -> None:
        if len(self.graph.nodes) > _MOST_NODES:
            raise Untraceable(f"its equations take more than {_MOST_NODES:,} instructions")

    def _read(self, position: Any, count: int) -> Any:
        row = self.procedure.read(position, count)
        return np.array([self.procedure.part(row, k) for k in range(count)], object)

    def vector(self, whole: Node | None = None) -> _Vector:
        n, count, part = self.design.states, self.design.directions, self.procedure.part
        whole = whole or self.procedure.variable(n * (1 + count))
        rows = [part(whole, n + i * count, count) for i in range(n if count else 0)]
        return _Vector(whole, [part(whole, i) for i in range(n)], rows)

    def _along(self, direction: Node) -> Node:
        """The row that is 1 in a direction, and 0 in the others."""
        return self.directions.matches(direction).to(DOUBLE)

    def node(self, expression: Expression) -> Node:
        """Its value at `t` and `point`. Parts that do not vary are computed once, in the prelude."""
        for each in () if expression in self._nodes else ancestry([expression], self._nodes):
            if each.args:
                operands = [self._fixed_node(arg) if each.varies else self._nodes[arg] for arg in each.args]
                self._nodes[each] = _OPERATORS[each.op](*operands).to(DOUBLE)
            elif each.op == "constant":
                self._nodes[each] = self.graph.constant(each.data, DOUBLE)
            else:
                self._nodes[each] = self.leaves[each.op][each.data]
        self._check_size()
        return self._fixed_node(expression)

    def _fixed_node(self, expression: Expression) -> Node:
        if not expression.varies and expression not in self._fixed:
            self._fixed[expression] = self._stored(self._nodes[expression], self.prelude)
        return self._fixed.get(expression) or self._nodes[expression]

    def _stored(self, node: Node, pairs: Pairs) -> Node:
        if node.op in ("input", "constant"):
            return node
        pairs.append((variable := self.procedure.variable(node.length), node))
        return variable

    def gradient(self, expression: Expression, by_time: bool, by_inputs: bool) -> dict[Expression, Expression]:
        def is_wanted(leaf: Expression) -> bool:
            if leaf.op == "input":
                return by_inputs and self.design.parameters[leaf.data] >= 0
            return leaf.op == "state" or (by_time and leaf.op == "time")

        return gradient(expression, is_wanted)

    def tangent(self, expression: Expression, time: Node, pairs: Pairs) -> Node:
        """Its row of derivatives, given that of t. It holds after the assignments that this adds to `pairs`."""
        terms, forcing, count = [], None, self.design.directions
        for leaf, slope in self.gradient(expression, not time.equals(0), True).items():
            if leaf.op != "input":
                row = time if leaf.op == "time" else self.point.rows[leaf.data]
                terms.append((self._stored(self.node(slope), pairs), row))
                continue
            if forcing is None:
                self.cleared.append((forcing := self.procedure.variable(count), 0))
            entry, node = self.procedure.part(forcing, self.design.parameters[leaf.data]), self.node(slope)
            (pairs if slope.varies else self.prelude).append((entry, node if slope.varies else self._nodes[slope]))
        return with_products(terms, forcing or self.graph.zero)

    def _function(self, expressions: Sequence[Expression], time: Node) -> Callable[[], None]:
        """From `t` and `point` to `slope`."""
        first: Pairs = list(zip(self.slope.values, map(self.node, expressions), strict=True))
        rows = [(row, self.tangent(each, time, first)) for row, each in zip(self.slope.rows, expressions, strict=False)]
        return self.procedure.subroutine(first, rows)

    def _weighing(self) -> Callable[[], None]:
        """From `sizes` and `given_units` to `weights`, which are the reciprocals of the tolerances."""
        rtol, least = self.header[Header.RTOL], self._stored(-reduce(_larger, -self.atol), self.prelude)
        units, entries = self.given_units, zip(self.weights.values, self.sizes.values, self.atol, strict=True)
        values = [
            (w, 1 / (fused(size, rtol, atol * units.values[i]) + _TINY)) for i, (w, size, atol) in enumerate(entries)
        ]
        rows = [
            (row, 1 / (fused(reduce(_larger, self.sizes.rows), rtol, least * units.rows[0]) + _TINY))
            for row in self.weights.rows
        ]
        return self.procedure.subroutine(values + rows)

    def _prepare_solver(self, rates: Sequence[Expression]) -> None:
        """The Jacobian of the whole vector is block triangular, with ∂f/∂y all along its diagonal. Below lies the
        derivative of ∂f/∂y in each direction. Column n stands for t.
        """
        n, zero, first, rows = self.design.states, self.graph.zero, Pairs(), Pairs()
        entries = {
            (i, leaf.data if leaf.op == "state" else n): slope
            for i, rate in enumerate(rates)
            for leaf, slope in self.gradient(rate, True, False).items()
        }
        matrix = {place: -self.node(each) for place, each in entries.items() if place[1] < n}
        matrix |= {(i, i): self.shift + matrix[i, i] if (i, i) in matrix else self.shift for i in range(n)}
        solve = factored(matrix, n, lambda node: self._stored(node, first), self._check_size)
        by_time = {i: self._stored(self.node(each), first) for (i, j), each in entries.items() if j == n}
        changes = {place: self.tangent(each, zero, first) for place, each in entries.items() if self.design.directions}
        changes = {place: self._stored(each, rows) for place, each in changes.items() if not each.equals(0)}
        self._factor = self.procedure.subroutine(first, rows)

        self.right, self.stage, self.weight = self.vector(), self.vector(), self.procedure.variable()
        values = [fused(self.weight, by_time[i], v) if i in by_time else v for i, v in enumerate(self.right.values)]
        factors, slopes = [*self.stage.values, self.weight], list(self.right.rows)
        for (i, j), change in changes.items():
            slopes[i] = fused(change, factors[j], slopes[i])
        self._solve = self.procedure.subroutine(
            list(zip(self.stage.values, solve(values), strict=True)),
            list(zip(self.stage.rows, solve(slopes), strict=True)) if slopes else [],
        )

    def _set(self, *pairs: tuple[Node, Any]) -> None:
        self.procedure.assign(*pairs, everywhere=True)

    def rates(self, t: Node, y: Node) -> Node:
        self._set((self.t, t), (self.point.whole, y))
        self._rates()
        return self.slope.whole

    def factor(self, t: Node, y: Node, shift: Node) -> None:
        self._set((self.t, t), (self.point.whole, y), (self.shift, shift))
        self._factor()

    def solve(self, right: Node, weight: Node) -> Node:
        self._set((self.right.whole, right), (self.weight, weight))
        self._solve()
        return self.stage.whole

    def use_units(self, units: Node) -> None:
        self._set((self.given_units.whole, units))

    def norm(self, y: Node, following: Node, states_only: Node | None = None) -> Callable[[Node], Node]:
        """A sensitivity is judged against the largest of its direction, since the states' own errors already see to
        the small ones. One that is NaN does not hold up the solution.
        """
        self._set((self.sizes.whole, _larger(abs(y), abs(following))))
        self._weigh()

        def norm(vector: Node) -> Node:
            ratios = abs(vector) * self.weights.whole
            if states_only is not None:
                ratios = ratios.unless(states_only & ~self.is_state.to(BOOL), 0)
            return self.procedure.largest(ratios.where(ratios.matches(ratios), self._undefined))

        return norm

    def zeros(self) -> Node:
        self._set(((zeros := self.vector()).whole, 0))
        return zeros.whole

    def peaks(self, peaks: Node, y: Node) -> Node:
        return _larger(abs(y), peaks)

    def units(self, peaks: Node) -> tuple[Node, Callable[[Node], Node]]:
        """The sensitivities share one. The errors of the states and of the largest direction see to the others."""
        states, slopes = (self.procedure.largest(peaks.where(each, 0)) for each in (self.is_state, 1 - self.is_state))
        units = _larger(peaks, LEAST_UNIT * states).where(peaks > 0, 1).where(self.is_state, 10 * slopes)
        found = self.keep(units.where((units > 0) & (units < 1), 1))
        return found, lambda others: self.procedure.largest(others / found)

    def event(self, rank: Node) -> tuple[Node, Node]:
        index = self.procedure.read(self.order + rank)
        return index, self.procedure.read(self.times + index)

    def sort(self) -> None:
        """By insertion, which passes once over times that are in order."""
        procedure, state = self.procedure, self.procedure.variables()
        state.sorted = 1
        for _ in procedure.repeat(lambda: state.sorted < self.schedule.events):
            (index, t), state.gap, state.rises = self.event(state.sorted), state.sorted, 1
            for _ in procedure.repeat(lambda: (state.gap > 0) & (state.rises > 0)):
                other, earlier = self.event(state.gap - 1)
                state.rises = ~(earlier <= t) & t.matches(t)
                procedure.write(self.order + state.gap, procedure.where(state.rises, other, index))
                state.gap = state.gap - state.rises
            procedure.write(self.order + state.gap, index)
            state.sorted = state.sorted + 1

    def start(self, t: Node) -> Node:
        y = self.vector(self.zeros())
        _, added, directions, moved = self._event(self.graph.zero)
        self._add(y, added, directions)
        self._move(y, t, moved, -1)
        return y.whole

    def jump(self, index: Node, t: Node, y: Node, before: Node, after: Node) -> Node:
        kind, added, directions, moved = self._event(index + 1)
        self._move(new := self.vector(self.keep(y)), before, moved, 1)
        for number, function in enumerate(self._maps, 1):
            for _ in self.procedure.when(kind.matches(number)):
                self._set((self.t, t), (self.point.whole, new.whole), (self.shift, moved))
                function()
                self.procedure.assign((new.whole, self.slope.whole))
        self._add(new, added, directions)
        self._move(new, after, moved, -1)
        return new.whole

    def _event(self, number: Node) -> tuple[Node, Any, Any, Node]:
        n = self.design.states
        kind, *rest, moved = self._read(number * (2 * n + 2) + self.first_event, 2 * n + 2)
        return kind, rest[:n], rest[n:], moved

    def _add(self, y: _Vector, added: Sequence[Node], directions: Sequence[Node]) -> None:
        rows = [(row, row + self._along(each)) for row, each in zip(y.rows, directions, strict=False)]
        self._set(*((value, value + each) for value, each in zip(y.values, added, strict=True)), *rows)

    def _move(self, y: _Vector, t: Node, direction: Node, sign: int) -> None:
        """S ± f dτ."""
        if self.design.moves_events:
            self.rates(t, y.whole)
            pairs = zip(y.rows, self.slope.values, strict=True)
            self._set(*((row, row + (rate * sign).where(self._along(direction), 0)) for row, rate in pairs))

    def record(self, index: Node, t: Node, y: Node, rates: Node, is_valid: Node) -> None:
        """Where y is NaN its derivatives are 0, so that a loss which leaves it out has a gradient."""
        position = self.order + self.schedule.events + index * self.design.width
        self.procedure.write(position, y.where(is_valid, self.procedure.where(self.is_state, math.nan, 0)))
        if self.design.moves_outputs:
            self.procedure.write(
                position + y.length, self.procedure.part(rates, 0, self.design.states).where(is_valid, 0)
            )

    def fail(self, failure: Node, t: Node) -> None:
        self.procedure.write(Header.FAILURE.value, failure)
        self.procedure.write(Header.FAILED_AT.value, t)


def _larger(a: Node, b: Node) -> Node:
    return a.where(a > b, b)
