"""One pass of one fit as a graph, which each back end puts inside its own loop over the fits."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchlm.native.assembly import Assembler
from torchlm.native.entries import entries_of, from_numbers, located, numbers
from torchlm.native.graph import BOOL, Graph, Node, Type
from torchlm.native.lowering import lower
from torchlm.tracing.tape import Tape


class PassGraph(NamedTuple):
    type: Type
    fresh: Node
    state: Sequence[Node]
    inputs: Sequence[Node]
    running: Node
    following: Sequence[Node]
    """The state after the pass."""
    outputs: Sequence[Sequence[tuple[Node, int]]]
    """The node of each entry, and its place in that node."""

    @property
    def results(self) -> list[Node]:
        return [node for entries in self.outputs for node, _ in entries]

    def write(self, assembler: Assembler, fresh: str) -> str:
        """Its instructions, which leave the state and the outputs in `%work`. Returns the value of `running`."""
        assembler.store(self.fresh, fresh)
        assembler.compute([self.running, *self.following], self.results)
        running, *values = map(assembler.value, [self.running, *self.following])
        for node, register in zip(self.state, values, strict=True):
            assembler.store(node, register)
        return running


@np.errstate(all="ignore")
def graph_of(tape: Tape, carried: int, type: Type) -> PassGraph:
    """From a tape of (fresh, *state, *inputs) → (running, *state, *outputs), with `carried` tensors of state."""
    graph, sizes = Graph(type), [math.prod(each.shape) for each in tape.inputs[1:]]
    fresh = graph.node("input", BOOL, data="fresh")
    state = [[graph.node("input", type, data=(i, j)) for j in range(size)] for i, size in enumerate(sizes[:carried])]
    inputs = [graph.node("input", type, data=i, length=size * (size > 1)) for i, size in enumerate(sizes[carried:])]
    given = [*map(from_numbers, [[fresh], *state]), *map(entries_of, inputs, sizes[carried:])]
    first, *results = lower(tape, graph, given)
    (running,) = numbers(graph, first, BOOL)
    following = [node for entries in results[:carried] for node in numbers(graph, entries, type)]
    outputs = [[(node.to(type), place) for node, place in located(graph, entries)] for entries in results[carried:]]
    return PassGraph(type, fresh, [each for nodes in state for each in nodes], inputs, running, following, outputs)
