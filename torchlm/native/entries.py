"""Arrays whose entries are nodes of a graph, or entries of its rows.

An entry is one integer, the node's number and the place in its row. NumPy and torch can therefore slice, join and
permute them, and what merely moves numbers about costs a kernel nothing. The entry 0 is the number 0.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from torchlm.native.graph import Graph, Node, Type
from torchlm.native.operators import maximum, minimum

Entries: TypeAlias = "np.ndarray[Any, Any]"

_SHIFT = 32
_PLACE = (1 << _SHIFT) - 1
UNROLLED = 160
"""The most entries that get instructions of their own, and not a loop."""

COMBINE: dict[str, Callable[[Node, Node], Node]] = {"sum": Node.__add__, "amax": maximum, "amin": minimum}


def entries_of(node: Node, count: int) -> Entries:
    first = node.number << _SHIFT
    return np.arange(first, first + count, dtype=np.int64) if node.length else np.full(count, first, np.int64)


def constants(graph: Graph, values: Any, type: Type) -> Entries:
    values = np.asarray(values)
    return entries_of(graph.constant(values, type) if values.size else graph.zero, values.size).reshape(values.shape)


def values_of(graph: Graph, entries: Entries, type: Type) -> Any:
    """The numbers, if all are constants; otherwise None."""
    if any(graph.nodes[each].op != "constant" for each in np.flatnonzero(np.bincount(entries.ravel() >> _SHIFT))):
        return None
    return np.broadcast_to(row(graph, entries, type).data, entries.size).reshape(entries.shape)


def from_numbers(nodes: Sequence[Node]) -> Entries:
    return np.array([node.number << _SHIFT for node in nodes], np.int64)


def located(graph: Graph, entries: Entries) -> list[tuple[Node, int]]:
    """The node of each, and its place."""
    return [(graph.nodes[entry >> _SHIFT], entry & _PLACE) for entry in entries.ravel().tolist()]


def numbers(graph: Graph, entries: Entries, type: Type) -> list[Node]:
    """A node for each."""

    def number(node: Node, place: int) -> Node:
        if not node.length:
            return node
        if node.op == "constant":
            return graph.constant(node.data[place], node.type)
        return graph.node("element", node.type, [node], place)

    return [number(*each).to(type) for each in located(graph, entries)]


def row(graph: Graph, entries: Entries, type: Type) -> Node:
    """One node for all: a row, or a number if they are all the same."""
    entries = entries.ravel()
    first = graph.nodes[int(entries[0]) >> _SHIFT]
    if first.length == len(entries) and np.array_equal(entries, entries_of(first, len(entries))):
        return first.to(type)
    if (entries == entries[0]).all():
        return numbers(graph, entries[:1], type)[0]
    found, which = np.unique(entries >> _SHIFT, return_inverse=True)
    sources, places = [graph.nodes[each].to(type) for each in found], entries & _PLACE
    places = places * np.array([each.length > 0 for each in sources])[which]
    if all(each.op == "constant" for each in sources):
        starts = np.cumsum([0, *(each.data.size for each in sources)])
        return graph.constant(np.concatenate([each.data.ravel() for each in sources])[starts[which] + places], type)
    return graph.node("gather", type, sources, np.stack([which, places]), len(entries))


def _are_apart(graph: Graph, arrays: Sequence[Entries]) -> bool:
    """Whether they are best taken one by one: a few numbers, which no loop computes."""
    if arrays[0].size > UNROLLED:
        return False
    sources = [[graph.nodes[each] for each in set((array >> _SHIFT).ravel().tolist())] for array in arrays]
    computed = any(node.length and node.op not in ("constant", "input") for nodes in sources for node in nodes)
    return arrays[0].size == 1 or (not computed and any(len(nodes) > 1 for nodes in sources))


def mapped(
    graph: Graph, function: Callable[..., Sequence[Node]], arrays: Sequence[Entries], type: Type
) -> list[Entries]:
    """The results of a function on each entry of arrays that broadcast."""
    arrays = np.broadcast_arrays(*arrays)
    shape, size = arrays[0].shape, arrays[0].size
    if _are_apart(graph, arrays):
        results = map(function, *(numbers(graph, each, type) for each in arrays))
        return [from_numbers(nodes).reshape(shape) for nodes in zip(*results, strict=True)]
    return [entries_of(node, size).reshape(shape) for node in function(*(row(graph, each, type) for each in arrays))]


def reduced(graph: Graph, op: str, table: Entries, type: Type) -> Entries:
    """The sum, the largest or the least of each row of a table."""
    count, length = table.shape
    if length == 1:
        return table[:, 0]
    if count > length:
        return mapped(graph, lambda *columns: [reduce(COMBINE[op], columns)], list(table.T), type)[0]

    def total(entries: Entries) -> Node:
        if _are_apart(graph, [entries]):
            return reduce(COMBINE[op], numbers(graph, entries, type))
        return graph.reduce(op, row(graph, entries, type), length)

    return from_numbers([total(each) for each in table])


def accumulated(graph: Graph, entries: Entries, type: Type) -> Entries:
    """The cumulative sum."""
    terms, length = row(graph, entries, type), len(entries)
    if not terms.length:
        return entries_of(terms * graph.constant(np.arange(1, length + 1), type), length)
    return entries_of(graph.node("cumsum", type, [terms], length=length), length)
