"""The switches of recorded equations, as part of a procedure."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from torchlm.native.graph import DOUBLE, Node
from torchlm.ode.expressions import KINK, Expression, ancestry
from torchlm.ode.switches.crossing import AT_INTEGERS, AT_ZERO, WITH_SWITCHES, margin_of


class Held:
    """The rates again, with the side of each switch read from a leaf "held", unless that is NaN."""

    def __init__(self, rates: Sequence[Expression]) -> None:
        self.pool, self.sides, self.margins = rates[0].pool, list[Expression](), list[Expression]()
        self.is_at_integers, self._known, made = list[bool](), dict[Expression, Expression](), dict[Expression, Any]()
        for each in ancestry(rates):
            operands = [made[arg] for arg in each.args]
            if not (each.varies and operands):
                made[each] = each
            elif each.data == KINK:
                made[each] = self.pool.make(each.op, tuple(operands), KINK)
            elif each.op in WITH_SWITCHES and not (each.op == "atan2" and not operands[0].varies):
                made[each] = WITH_SWITCHES[each.op](self._apply, *operands)
            else:
                made[each] = self._apply(each.op, *operands)
        self.rates = [made[each] for each in rates]

    def _apply(self, name: str, *operands: Expression) -> Expression:
        side = operands[0].apply(name, *operands[1:])
        if name not in AT_ZERO | AT_INTEGERS or not side.varies:
            return side
        if side not in self._known:
            held = self.pool.make("held", data=len(self.sides))
            self._known[side] = held.where(held.apply("eq", held), side)
            self.sides.append(side)
            self.margins.append(margin_of(name, *operands))
            self.is_at_integers.append(name in AT_INTEGERS)
        return self._known[side]

    def periodic(self) -> list[bool]:
        """Of each switch: whether it flips at integers, and another depends on it."""
        used = {each.data for each in ancestry(self.margins) if each.op == "held"}
        return [is_at_integers and k in used for k, is_at_integers in enumerate(self.is_at_integers)]

    def chosen_margin(self) -> Expression:
        """That of the switch whose number is in the leaf after the last side."""
        chosen = self.pool.make("held", data=len(self.sides))
        return reduce(add, (each.where(chosen.apply("eq", k), 0) for k, each in enumerate(self.margins)))


class CompiledSwitches:
    """`system` turns expressions into nodes, at its `t` and `point`."""

    def __init__(self, system: Any, held: Held) -> None:
        self.system, self.procedure, count = system, (procedure := system.procedure), len(held.sides)
        self.numbers, self.is_at_integers, self.is_periodic = (
            procedure.graph.constant(each, DOUBLE) for each in (np.arange(count), held.is_at_integers, held.periodic())
        )
        self.held, self.sides, self.values = (procedure.variable(count) for _ in range(3))
        self.old, self.new, self.first, self.last, self.passed = (procedure.variable(count) for _ in range(5))
        self.chosen, self.change = procedure.variable(), procedure.variable(system.design.directions)
        system.leaves["held"] = [*self._entries(self.held), self.chosen]

        def function(*pairs: tuple[Sequence[Node], Sequence[Expression]]) -> Any:
            return procedure.subroutine([(a, system.node(b)) for pair in pairs for a, b in zip(*pair, strict=True)])

        self._look = function((self._entries(self.sides), held.sides), (self._entries(self.values), held.margins))
        self.are_moved = bool(system.design.directions) and any(system.gradient(g, False, True) for g in held.margins)
        if not self.are_moved:
            return
        self._rates = function((system.slope.values, held.rates))
        slopes = system.gradient(margin := held.chosen_margin(), True, False)
        self.slopes = {leaf: procedure.variable() for leaf in slopes}
        self._slopes = function((list(self.slopes.values()), list(slopes.values())))
        change = system.tangent(margin, procedure.graph.zero, pairs := list[Any]())
        self._change = procedure.subroutine(pairs, [(self.change, change)])

    def _entries(self, row: Node) -> list[Node]:
        return [self.procedure.part(row, k) for k in range(row.length)]

    def _at(self, t: Node, y: Node, held: Any, *more: tuple[Node, Node]) -> None:
        pairs = (self.system.t, t), (self.system.point.whole, y), (self.held, held), *more
        self.procedure.assign(*pairs, everywhere=True)

    def settle(self, t: Node, y: Node) -> None:
        self._at(t, y, math.nan)
        self._look()
        self.procedure.assign((self.old, self.sides), (self.first, self.values))

    def watch(self, t: Node, y: Node) -> Node:
        self._at(t, y, self.old)
        self._look()
        has_passed = (self.sides < self.old) | (self.sides > self.old)
        self.procedure.assign((self.last, self.values), (self.passed, has_passed))
        return self.following(-1)

    def flip(self, t: Node, y: Node) -> None:
        self._at(t, y, math.nan)
        self._look()
        self.procedure.assign((self.new, self.sides))

    def following(self, switch: Any) -> Node:
        is_later = (self.passed > 0) & (self.numbers > switch)
        return -self.procedure.largest(self.procedure.where(is_later, -self.numbers, -math.inf))

    def _entry(self, row: Node, switch: Node) -> Node:
        return self.procedure.largest(row.where(self.numbers.matches(switch) & row.matches(row), -math.inf))

    def may_lead_to_more(self, switch: Node) -> Node:
        return self._entry(self.passed * self.is_periodic, switch) > 0

    def margins(self, switch: Node) -> tuple[Node, Node, Node]:
        level = self.first.where(self.first > self.last, self.last).apply("floor").where(self.is_at_integers, 0)
        return self._entry(self.first, switch), self._entry(self.last, switch), self._entry(level, switch)

    def rates(self, t: Node, y: Node, flipped: Any) -> Node:
        self._at(t, y, self.new.where(self.numbers < flipped, self.old))
        self._rates()
        return self.system.slope.whole

    def speeds(self, switch: Node, t: Node, y: Node, *rates: Node) -> list[Node]:
        self._at(t, y, self.old, (self.chosen, switch))
        self._slopes()

        def speed(rates: Node) -> Node:
            terms = (
                slope if leaf.op == "time" else slope * self.procedure.part(rates, leaf.data)
                for leaf, slope in self.slopes.items()
            )
            return self.procedure.keep(reduce(add, terms, self.procedure.graph.zero))

        return list(map(speed, rates))

    def shift(self, switch: Node, t: Node, y: Node, jump: Node, speed: Node) -> Node:
        self._at(t, y, self.old, (self.chosen, switch))
        self._change()
        result = self.system.vector()
        rows = [self.change * (self.procedure.part(jump, i) / speed) for i in range(len(result.rows))]
        pairs = zip(result.rows, (row.where(abs(row) < math.inf, 0) for row in rows), strict=True)
        self.procedure.assign(*((value, 0) for value in result.values), *pairs, everywhere=True)
        return result.whole
