"""A compiled solve as one operator of torch, which autograd, `vmap`, the tape and kernels all understand.

It takes the flat inputs x, of which those that are differentiated come first, and the times. Both may have more axes
before these. One solve gives the solution and all its derivatives, so a backward pass is only a product.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import count
from threading import Event
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.accuracy import declare
from torchlm.basics.memory import default_limit, in_words
from torchlm.basics.tolerances import central_increment
from torchlm.native.entries import Entries, constants, entries_of, row, values_of
from torchlm.native.graph import DOUBLE, Graph
from torchlm.native.lowering import OWN_OPERATORS
from torchlm.native.procedure import Procedure
from torchlm.ode.arguments import Settings
from torchlm.ode.compiled import Design, Header, procedure_of
from torchlm.ode.equations import BREAK, Problem
from torchlm.ode.system import Failure, patience_for

_SMALL = 1 << 27  # bytes
_plans: WeakValueDictionary[int, "Plan"] = WeakValueDictionary()
_numbers = count()


class Plan:
    """A problem, with a choice of what is differentiated. The operator knows it by its `number`.

    The first directions are entries of x that all members share. In each of the others, every member has its own.
    """

    def __init__(
        self, problem: Problem, tracked: Sequence[bool], by_time: bool, settings: Settings, stiffness: Event
    ) -> None:
        """`tracked` says it of each input. `stiffness` is set once any plan of the problem has proved stiff."""
        self.stiffness, self._procedures = stiffness, dict[str, Procedure]()
        self.problem, self.settings, self.number = problem, settings, next(_numbers)
        self.has_layers = any(tracked[k] for k in problem.weights)
        self.sequence = sorted(range(len(tracked)), key=lambda k: not tracked[k])
        """The order in which the inputs are joined. The plain numbers follow."""
        slots = np.concatenate([problem.parameters, problem.events.reshape(len(problem.states), -1)], 1)
        is_tracked = np.repeat(np.array(tracked, bool), problem.sizes)
        places = np.argsort(np.argsort(~is_tracked, kind="stable"))
        places = np.concatenate([places, np.arange(len(places), 1 + max(slots.max(), problem.atol.max()))])
        slots, atol, self.shared = places[slots], places[problem.atol], int(is_tracked.sum())
        self.picks: Any = None
        self.own, directions = 0, np.where(slots[0] < self.shared, slots[0], -1)
        if len(slots) > 1 and self.shared:
            slots, directions = self._by_members(slots)
            atol = atol + self.shared + self.own * len(slots)
        m = problem.parameters.shape[1]
        moved = directions[m:].reshape(len(problem.kinds), -1)
        built_in = self.shared + self.own, tuple(directions[:m].tolist()), bool((moved[:, 0] >= 0).any()), by_time
        self.design = Design(problem.equations, *built_in)
        self._lay_out(atol, slots[:, :m], slots[:, m:].reshape(problem.events.shape), moved)
        _plans[self.number] = self

    def _by_members(self, slots: Any) -> tuple[Any, Any]:
        """Puts before x the `picks` from it that the directions stand for."""
        is_moved = (slots < self.shared).any(0)
        columns, which = np.unique(slots[:, is_moved], return_inverse=True, axis=1)
        is_own = (columns != columns[:1]).any(0)
        self.shared, self.own = int((~is_own).sum()), int(is_own.sum())
        self.picks = np.concatenate([columns[0, ~is_own], columns[:, is_own].ravel()])
        directions = np.full(slots.shape[1], -1)
        directions[is_moved] = np.argsort(np.argsort(is_own, kind="stable"))[which.ravel()]
        offsets = np.arange(len(slots))[:, None] * self.own * (directions >= self.shared)
        return np.where(is_moved, directions + offsets, slots + len(self.picks)), directions

    def _lay_out(self, atol: Any, parameters: Any, events: Any, moved: Any) -> None:
        """Each member's memory up to the times of the outputs is `[*x, *self.constants]` at `self.layout`."""
        (_, rtol, solves, margin), kinds, known = self.settings, self.problem.kinds, list[float]()

        def fixed(*values: float) -> Any:
            known.extend(reversed(values))
            return np.broadcast_to(np.arange(-len(known), -len(known) + len(values)), (len(events), len(values)))

        parts = [
            fixed(0, 0, 0, kinds.count(BREAK), len(kinds) - 1, margin, patience_for(rtol), solves, rtol),
            events[:, 0, :1],
            atol,
            parameters,
        ]
        for k, kind in enumerate(kinds):
            parts += [fixed(kind), events[:, k, 1:], fixed(*moved[k, 1:], moved[k, 0])]
        self.layout, self.constants = np.concatenate([*parts, events[:, 1:, 0]], 1), np.array(known[::-1], float)
        self.jumps = len(kinds) - 1

    def _procedure(self, method: str) -> Procedure:
        if method not in self._procedures:
            self._procedures[method] = procedure_of(self.design, method)
        return self._procedures[method]

    def _solve(self, memory: Any) -> None:
        """Under "auto" the stiff method is compiled only once a solve has needed it. That changes no result."""
        if self.settings.method != "auto" or self.stiffness.is_set():
            return self._procedure(self.settings.method).run(memory)
        self._procedure("watch").run(memory)
        if (is_stiff := memory[:, Header.FAILURE] == Failure.STIFF).any():
            (stiff := memory[is_stiff])[:, Header.FAILURE] = Failure.NONE
            self._procedure("auto").run(stiff)
            memory[is_stiff] = stiff
            self.stiffness.set()
        return None

    def run(self, x: Any, t: Any) -> Any:
        """(B, L) and (B, T) → (B, members, T, width)."""
        (members, fixed), (count, outputs), width = self.layout.shape, t.shape, self.design.width
        events, first = self.jumps + outputs, fixed + outputs + self.jumps + outputs
        if (size := 8 * count * members * (first + outputs * width)) > _SMALL:
            _require_room(size, self.design.directions)
        memory = np.empty((count, members, first + outputs * width))
        memory[..., :fixed] = np.concatenate([x, self.constants[None].repeat(count, 0)], 1)[:, self.layout]
        memory[..., Header.EVENTS], memory[..., fixed : fixed + outputs] = events, t[:, None]
        memory = memory.reshape(count * members, -1)
        memory[:, first - events : first] = memory[:, fixed - self.jumps : fixed + outputs].argsort(1, kind="stable")
        self._solve(memory)
        for failure, time in memory[memory[:, Header.FAILURE] > 0, :2][:1]:
            declare(failure=Failure(int(failure)).describe(time))
        return memory[:, first:].reshape(count, members, outputs, width)

    def lowered(self, graph: Graph, x: Entries, t: Entries) -> Entries:
        """The same inside a kernel, for one x and one t."""
        found, events = [], self.jumps + len(t)
        for fixed in np.concatenate([x, constants(graph, self.constants, DOUBLE)])[self.layout]:
            fixed[Header.EVENTS], given = constants(graph, events, DOUBLE), len(fixed) + len(t) + events
            times = values_of(graph, (fixed := np.concatenate([fixed, t]))[-events:], DOUBLE)
            order = constants(graph, np.arange(events) if times is None else times.argsort(kind="stable"), DOUBLE)
            procedure = procedure_of(self.design, self.settings.method, sorts=times is None)
            memory = row(graph, np.concatenate([fixed, order]), DOUBLE)
            node = graph.node("procedure", DOUBLE, [memory], procedure, given + len(t) * self.design.width)
            found.append(entries_of(node, node.length)[given:])
        return np.stack(found)


def _require_room(size: int, directions: int) -> None:
    if size > (free := 2 * default_limit(torch.device("cpu"))):
        raise MemoryError(
            f"the solution and its derivatives by {directions:,} numbers need {in_words(size)}, but {in_words(free)} "
            "are free; ask for fewer times, or solve in parts"
        )


def _integrate(x: Tensor, t: Tensor, plan: int) -> Tensor:
    flat = (each.numpy(force=True).reshape(math.prod(each.shape[:-1]), each.shape[-1]) for each in (x, t))
    found = np.ascontiguousarray(_plans[plan].run(*flat))
    return torch.from_numpy(found.reshape(*x.shape[:-1], *found.shape[1:]))


def _lowered(graph: Graph, x: Entries, t: Entries, plan: int) -> Entries:
    rows = zip(x.reshape(-1, x.shape[-1]), t.reshape(-1, t.shape[-1]), strict=True)
    return np.stack([_plans[plan].lowered(graph, *each) for each in rows])


_library = torch.library.Library("torchlm", "DEF")
_library.define("integrate(Tensor x, Tensor t, int plan) -> Tensor")
_library.impl("integrate", _integrate, "CPU")
OWN_OPERATORS["integrate"] = _lowered


class Solve(torch.autograd.Function):
    """(x, t) → y of shape (…, members, T, n); its derivatives by the directions, (…, n, P); and by t, if it is wanted.

    The derivatives of these derivatives are central differences.
    """

    @staticmethod
    def forward(x: Tensor, t: Tensor, plan: Plan) -> tuple[Tensor, Tensor, Tensor]:
        n, count = plan.design.states, plan.design.directions
        y, slopes, rates = torch.ops.torchlm.integrate(x, t, plan.number).tensor_split((n, n * (1 + count)), -1)
        return y.clone(), slopes.unflatten(-1, (n, count)).clone(), rates.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.plan, ctx.has_layers = inputs[2], inputs[2].has_layers
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[:2], *output[1:])
        ctx.save_for_forward(*inputs[:2], *output[1:])

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], x: Tensor, t: Tensor, plan: Plan) -> tuple[Any, Any]:
        x, t = (
            each.expand(info.batch_size, *each.shape) if axis is None else each.movedim(axis, 0)
            for each, axis in zip((x, t), axes, strict=False)
        )
        return Solve.apply(x, t, plan), (0, 0, 0)

    @staticmethod
    def backward(ctx: Any, by_y: Tensor | None, by_slopes: Tensor | None, by_rates: Tensor | None) -> Any:
        (x, t, slopes, rates), plan = ctx.saved_tensors, ctx.plan
        of_x, of_t, design = list[Tensor](), list[Tensor](), plan.design
        if by_y is not None:
            shared = slopes[..., : plan.shared].flatten(-4, -2)
            flat = by_y.reshape(shared.shape[:-1])
            of_x.append(flat @ shared if flat.ndim == 1 else (flat[..., None] * shared).sum(-2))
            if plan.own:
                own = (by_y[..., None] * slopes[..., plan.shared :]).sum((-3, -2))
                of_x[0] = torch.cat([of_x[0], own.flatten(-2)], -1)
            of_t += [(by_y * rates).sum((-3, -1))] if design.moves_outputs else []
        if by_slopes is not None or by_rates is not None:
            totals = [
                _second(x, t, plan, j, by_slopes, by_rates) for j in range(design.directions + design.moves_outputs)
            ]
            of_t += [totals.pop().sum(-2)] if design.moves_outputs else []
            if totals:
                whole = torch.stack(totals, -1).sum(-2)
                of_x.append(torch.cat([whole[..., : plan.shared].sum(-2), whole[..., plan.shared :].flatten(-2)], -1))
        of_x = [torch.nn.functional.pad(each, (0, x.shape[-1] - each.shape[-1])) for each in of_x]
        return *(reduce(torch.add, parts) if parts else None for parts in (of_x, of_t)), None

    @staticmethod
    def jvp(ctx: Any, of_x: Tensor | None, of_t: Tensor | None, of_plan: None) -> Any:
        (x, _, slopes, rates), plan = ctx.saved_tensors, ctx.plan
        moves = _by_member(torch.zeros_like(x) if of_x is None else of_x, plan)
        of_y = (slopes * moves[..., None, None, :]).sum(-1)
        if of_t is not None and plan.design.moves_outputs:
            of_y = of_y + rates * of_t[..., None, :, None]
        # Without them a second derivative in forward mode would pass for 0.
        return of_y, torch.full_like(slopes, math.nan), torch.full_like(rates, math.nan)


def _by_member(x: Tensor, plan: Plan) -> Tensor:
    """The entries of x that the directions stand for: (…, members, P)."""
    members = len(plan.layout)
    own = x[..., plan.shared : plan.shared + members * plan.own].unflatten(-1, (members, plan.own))
    return torch.cat([x[..., None, : plan.shared].expand(*own.shape[:-1], plan.shared), own], -1)


def _second(x: Tensor, t: Tensor, plan: Plan, direction: int, *seeds: Tensor | None) -> Tensor:
    """The derivative of seeds · (slopes, rates) along a direction, for each member and time.

    The direction after the last is that of t.
    """
    share, places = central_increment(plan.settings.rtol), torch.arange(x.shape[-1], device=x.device)
    of_x, of_t = torch.zeros_like(x), torch.zeros_like(t)
    if direction == plan.design.directions:
        of_t = share * t.detach().abs().amax(-1, keepdim=True).expand_as(t) / t.shape[-1]
        steps = of_t[..., None, :]
    else:
        is_moved = places == direction
        if direction >= plan.shared:
            is_moved = (places >= plan.shared) & ((places - direction) % plan.own == 0)
            is_moved &= places < plan.shared + len(plan.layout) * plan.own
        of_x = share * is_moved * torch.where(x == 0, 1, x.detach().abs())
        steps = _by_member(of_x, plan)[..., direction, None]
    (_, *above), (_, *below) = (Solve.apply(x + sign * of_x, t + sign * of_t, plan) for sign in (1, -1))
    changes = zip(seeds, above, below, ((-2, -1), -1), strict=True)
    return reduce(torch.add, ((seed * (a - b)).sum(axes) for seed, a, b, axes in changes if seed is not None)) / (
        2 * steps
    )
