"""Orders of elimination for a symmetric pattern. They are found on the far smaller graph of its parameter blocks."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from torchlm.linear.sparse.pattern import distinct, labels, ranks_within

_WIDEST_NODE = 12
_ON_DIAGONAL: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True, "Equil": False}}


def nodes_of(blocks: np.ndarray) -> np.ndarray:
    """The node of each column, from its parameter block. Blocks above the size that holds the most columns are cut."""
    blocks = np.where(blocks < 0, blocks.max() + 1 + np.arange(len(blocks)), blocks)
    sizes = np.bincount(blocks)
    size = int(np.argmax(np.bincount(sizes, sizes)))
    width = -(-size // -(-size // _WIDEST_NODE))
    pieces = -(-sizes // width)
    return (np.cumsum(pieces) - pieces)[blocks] + ranks_within(blocks) // width


def distinct_positions(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A table of nodes without its repeated columns, and which of the remaining ones each column is."""
    kept, numbers = distinct(labels(len(table)) @ table)
    return table[:, kept], numbers


def node_graph(tiles: Iterable[tuple[np.ndarray, np.ndarray]], nodes: np.ndarray) -> Any:
    """Which nodes meet in the given rows and columns of tiles: symmetric, with a diagonal, and in CSR form."""
    from scipy.sparse import csr_matrix

    count = nodes.max() + 1
    node_of, pairs = np.append(nodes, count), [np.tile(np.arange(count), (2, 1))]
    for tables in tiles:
        rows, columns = (distinct_positions(node_of[each])[0] for each in tables)
        pairs.append(np.stack(np.broadcast_arrays(rows[:, :, None], columns[:, None])).reshape(2, -1))
    rows, columns = np.concatenate(pairs, 1)
    half = csr_matrix((np.ones(len(rows)), (rows, columns)), (count + 1, count + 1))[:count, :count]
    return half + half.T


def narrow_band(graph: Any, nodes: np.ndarray) -> tuple[np.ndarray, int]:
    """The position of each column and the height of the band: by reverse Cuthill-McKee, unless it is no narrower."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    def band(position: np.ndarray) -> tuple[np.ndarray, int]:
        first = np.full(graph.shape[0], len(nodes))
        np.minimum.at(first, nodes, position)
        return position, int((position - np.minimum.reduceat(first[graph.indices], graph.indptr[:-1])[nodes]).max()) + 1

    given = band(np.arange(len(nodes)))
    if (2 * given[1] - 1) * graph.shape[0] <= 1.1 * graph.nnz:  # The band is full.
        return given
    rank = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    return min(given, band(np.argsort(np.argsort(rank[nodes], kind="stable"))), key=lambda each: each[1])


def minimum_degree(graph: Any) -> np.ndarray:
    """The rank of each node in the order."""
    from scipy.sparse import diags
    from scipy.sparse.linalg import spilu

    # Minimum degree takes quadratic time over a node that meets nearly all others. Such nodes go last anyway.
    is_dense = np.diff(graph.indptr) > max(16, 10 * np.sqrt(graph.shape[0]))
    rank = np.cumsum(is_dense) + (len(is_dense) - is_dense.sum() - 1)
    if not is_dense.all():  # SciPy gives SuperLU's ordering only with a factorization: ask for one that drops all.
        part = graph[~is_dense][:, ~is_dense] if is_dense.any() else graph
        dominant = (part + diags(10 * (part @ np.ones(part.shape[0])))).T
        rank[~is_dense] = spilu(
            dominant, drop_tol=0.9, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **_ON_DIAGONAL
        ).perm_c
    return rank


def supernodes(parents: np.ndarray, size: int) -> np.ndarray:
    """New numbers for the nodes of an elimination tree, in postorder. Up to `size` along a branch share one."""
    rank = _postorder(parents)
    is_first = np.ones(len(rank), bool)
    is_first[rank[parents][rank[parents] == rank + 1]] = False
    return (np.cumsum(ranks_within(np.cumsum(is_first)) % size == 0) - 1)[rank]


def _postorder(parents: np.ndarray) -> np.ndarray:
    """The rank of each node in an order with the same fill, in which each subtree of the elimination is consecutive."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import depth_first_order

    count, nodes = len(parents), np.arange(len(parents))
    # A node links to its last child and to its previous sibling: SciPy's search is quadratic in a node's links.
    children = np.argsort(above := np.where(parents == nodes, count, parents), kind="stable")
    is_last = np.append(above[children][1:] != above[children][:-1], True)
    linked = np.where(is_last, above[children], np.roll(children, -1))
    order = np.lexsort((~is_last, linked))
    starts = np.append(0, np.cumsum(np.bincount(linked, minlength=count + 1)))
    tree = csr_matrix((np.ones(count), children[order], starts), (count + 1, count + 1))
    return np.argsort(depth_first_order(tree, count, return_predecessors=False)[:0:-1])
