"""From a recording to formulas for single numbers, and to the places of their inputs.

A state that falls into equal and independent parts, such as a batch of starts under one network, is solved part by
part. The code is then that of one *member*, and each member has its own steps and sensitivities.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.ode.expressions import Expression, Pool, ancestry
from torchlm.ode.operations import ON_ARRAYS
from torchlm.ode.recorder import Step
from torchlm.tracing.tape import Untraceable

BREAK = -1
"""In place of a function: the jump of 0 that a comparison with t implies. These follow the start."""
_FEW_STATES, _MOST_WEIGHTS = 4, 5000
_IN_TORCH: dict[str, Callable[..., Tensor]] = {
    "where": lambda condition, yes, no: yes.where(condition != 0, no),
    "softplus": torch.nn.functional.softplus,
}


class Recording(NamedTuple):
    """The numbers are those of steps."""

    steps: tuple[Step, ...]
    functions: tuple[int, ...]
    """The rates, and then the new state from each function that a jump has."""
    events: tuple[tuple[int, int, int], ...]
    """For the start and each jump: its function or 0, its time, and what it adds."""
    atol: int


class Equations(NamedTuple):
    """Those of one member, in a form that can be compared."""

    formulas: tuple[tuple[str, tuple[int, ...], Any], ...]
    """An operation, the numbers of its operands, and its data. States and inputs are numbered within the member."""
    functions: tuple[tuple[int, ...], ...]

    def expressions(self) -> list[list[Expression]]:
        pool, made = Pool(), list[Expression]()
        for op, operands, data in self.formulas:
            made.append(pool.make(op, tuple(made[each] for each in operands), data))
        return [[made[each] for each in function] for function in self.functions]

    def rates(self, t: Tensor, states: Tensor, parameters: Tensor) -> Tensor:
        """Computed by torch, from the last axes of the states and the parameters."""
        made, leaves = list[Tensor](), {"time": (t,), "state": states.unbind(-1), "input": parameters.unbind(-1)}
        for op, operands, data in self.formulas[: 1 + max(self.functions[0])]:
            if operands:
                made.append((_IN_TORCH.get(op) or getattr(torch, op))(*(made[each] for each in operands)).to(t.dtype))
            else:
                made.append(t.new_tensor(data) if op == "constant" else leaves[op][data])
        return torch.stack([made[each].expand(states.shape[:-1]) for each in self.functions[0]], -1)


class Problem(NamedTuple):
    """The arrays have a row for each member. Sources are positions in all the inputs, flat and in order."""

    equations: Equations
    states: Any
    """The positions in the flat state."""
    atol: Any
    parameters: Any
    events: Any
    """(members, events, 1 + states): the sources of the time and of what is added."""
    kinds: tuple[int, ...]
    """The function of each event, or 0."""
    sizes: tuple[int, ...]
    """Of the inputs. The plain numbers follow them."""
    shape: tuple[int, ...]
    weights: list[int]
    """The inputs that multiply as matrices, as a network's do."""


def problem_of(recording: Recording) -> Problem:
    sizes = tuple(math.prod(shape) for function, shape in recording.steps if function == "input")
    weights = _weights(recording.steps)
    if sum(sizes[k] for k in weights) > _MOST_WEIGHTS:
        raise Untraceable(f"its matrices have more than {_MOST_WEIGHTS:,} entries")
    values = _expanded(recording.steps, sum(sizes))
    shape, functions = values[recording.functions[0]].shape, [values[each].ravel() for each in recording.functions]
    members = _components(functions)
    described = [_described(functions, states) for states in members]
    if any(equations != described[0][0] for equations, _ in described):
        described = [_described(functions, (members := [list(range(len(functions[0])))])[0])]

    def sources(step: int) -> Any:
        return np.array([each.data for each in np.broadcast_to(values[step], shape).flat])[members]

    events = [np.concatenate([sources(time)[:, :1], sources(added)], 1) for _, time, added in recording.events]
    kinds, parameters = tuple(each[0] for each in recording.events), np.array([each[1] for each in described], int)
    found = np.array(members), sources(recording.atol), parameters, np.stack(events, 1)
    return Problem(described[0][0], *found, kinds, sizes, shape, weights)


def _weights(steps: Sequence[Step]) -> list[int]:
    def operands(slots: Iterable[int], *names: str) -> set[int]:
        functions = [ON_ARRAYS[name][1] for name in names]
        return {each for k in slots if getattr(steps[k][0], "function", None) in functions for each in steps[k][1]}

    factors = operands(range(len(steps)), "linear", "matmul")
    factors |= operands(factors, "T")
    inputs = [slot for slot, (function, _) in enumerate(steps) if function == "input"]
    return [k for k, slot in enumerate(inputs) if slot in factors]


def _expanded(steps: Sequence[Step], numbers: int) -> list[Any]:
    """The array of expressions that each step stands for. The plain numbers' positions begin at `numbers`."""
    pool, values, sources = Pool(), list[Any](), {"input": count(), "number": count(numbers)}
    for function, rest in steps:
        if callable(function):
            values.append(np.asarray(function(*(values[each] for each in rest)), object))
        elif function == "constant":
            values.append(np.full(rest[1:], pool.like(rest[0]), object))
        else:
            op, data = ("input", sources[function]) if function in sources else (function, count())
            values.append(np.array([pool.make(op, data=next(data)) for _ in range(math.prod(rest))]).reshape(rest))
    return values


def _components(functions: Sequence[Any]) -> list[list[int]]:
    """The sets of states that have nothing to do with each other."""
    parents = list(range(len(functions[0])))
    if len(parents) <= _FEW_STATES:
        return [parents]

    def root(state: int) -> int:
        while parents[state] != state:
            parents[state] = parents[parents[state]]
            state = parents[state]
        return state

    def joined(states: Sequence[int]) -> list[int]:
        for other in states[1:]:
            parents[root(other)] = root(states[0])
        return list(states[:1])

    reached: dict[Expression, list[int]] = {}
    for each in ancestry(expression for function in functions for expression in function):
        reached[each] = [each.data] if each.op == "state" else joined([s for arg in each.args for s in reached[arg]])
    components: dict[int, list[int]] = {}
    for state in range(len(parents)):
        joined([state, *(other for function in functions for other in reached[function[state]])])
    for state in range(len(parents)):
        components.setdefault(root(state), []).append(state)
    return list(components.values())


def _described(functions: Sequence[Any], states: list[int]) -> tuple[Equations, list[int]]:
    """With the sources of their inputs."""
    order = ancestry(expression for function in functions for expression in function[states])
    numbers, sources = {each: k for k, each in enumerate(order)}, [each.data for each in order if each.op == "input"]
    local = {op: {data: k for k, data in enumerate(all)} for op, all in (("state", states), ("input", sources))}
    formulas = tuple(
        (
            each.op,
            tuple(numbers[arg] for arg in each.args),
            local[each.op][each.data] if each.op in local else each.data,
        )
        for each in order
    )
    return Equations(formulas, tuple(tuple(numbers[each] for each in f[states]) for f in functions)), sources
