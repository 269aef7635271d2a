"""Orders of elimination for a symmetric pattern. They are found on the far smaller graph of its parameter blocks."""

from typing import Any

import numpy as np

PIVOT_ON_DIAGONAL: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True, "Equil": False}}


def _block_graph(rows: np.ndarray, columns: np.ndarray, blocks: np.ndarray) -> Any:
    from scipy.sparse import csr_matrix

    count = blocks.max() + 1
    half = csr_matrix((np.ones(len(rows)), (blocks[rows], blocks[columns])), (count, count))
    return half + half.T


def _by_columns(order: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(order)[blocks], kind="stable")


def narrow_band(rows: np.ndarray, columns: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Reverse Cuthill-McKee, unless the given order is as narrow."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    if ((rows - columns).max() + 1) * len(blocks) <= 1.1 * len(rows):  # The band is full.
        return np.arange(len(blocks))
    order = _by_columns(reverse_cuthill_mckee(_block_graph(rows, columns, blocks), symmetric_mode=True), blocks)
    position = np.argsort(order)
    is_narrower = np.abs(position[rows] - position[columns]).max() < (rows - columns).max()
    return order if is_narrower else np.arange(len(blocks))


def minimum_degree(
    rows: np.ndarray, columns: np.ndarray, blocks: np.ndarray, most_fill: float
) -> tuple[np.ndarray, float, float] | None:
    """The order, with about the entries and operations of its factor; None if the entries would exceed `most_fill`."""
    from scipy.sparse import diags, triu
    from scipy.sparse.linalg import spilu

    graph = _block_graph(rows, columns, blocks)
    # Minimum degree takes quadratic time over a block that meets nearly all others. Such blocks go last anyway.
    is_dense = np.diff(graph.indptr) > max(16, 10 * np.sqrt(graph.shape[0]))
    order = np.flatnonzero(~is_dense)
    if len(order):  # SciPy gives SuperLU's ordering only with a factorization, so ask for one that drops everything.
        part = graph[order][:, order]
        dominant = (part + diags(10 * np.asarray(part.sum(1)).ravel())).tocsc()
        rough = spilu(dominant, drop_tol=0.9, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **PIVOT_ON_DIAGONAL)
        order = order[np.argsort(rough.perm_c)]
    order = np.concatenate([order, np.flatnonzero(is_dense)])
    size = len(blocks) / len(order)
    if (tree := _elimination_tree(triu(graph[order][:, order], 1, "csr"), most_fill / size**2)) is None:
        return None
    parents, counts = tree
    heights = size * (np.array(counts) + 0.5) + 0.5
    return _by_columns(order[_postorder(parents)], blocks), size * heights.sum(), size * (heights @ heights)


def _elimination_tree(upper: Any, most: float) -> tuple[list[int], list[int]] | None:
    """The parent of each column, and its entries below the diagonal in the factor, unless these sum to over `most`.

    A column has its own entries and those of its children, whose parent is the first of their entries.
    """
    count, total = upper.shape[0], 0
    starts, indices = upper.indptr.tolist(), upper.indices.tolist()
    inherited: dict[int, set[int]] = {}
    parents, counts = [], []
    for j in range(count):
        entries = inherited.pop(j, set())
        entries.discard(j)
        entries.update(indices[starts[j] : starts[j + 1]])
        parent = j + 1 if j + 1 in entries else min(entries, default=count)
        parents.append(parent)
        counts.append(len(entries))
        if (total := total + len(entries)) > most:
            return None
        smaller, larger = sorted((entries, inherited.get(parent, set())), key=len)
        larger |= smaller
        inherited[parent] = larger
    return parents, counts


def _postorder(parents: list[int]) -> np.ndarray:
    """An order with the same fill in which each subtree is consecutive, so that columns merge into supernodes."""
    children: list[list[int]] = [[] for _ in range(len(parents) + 1)]
    for child, parent in enumerate(parents):
        children[parent].append(child)
    order, stack = [], children[-1]
    while stack:
        order.append(stack.pop())
        stack += children[order[-1]]
    return np.array(order[::-1])
