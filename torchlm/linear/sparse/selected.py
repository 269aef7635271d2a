"""Chosen entries of A⁻¹ from the Cholesky factor of A, for about the work of the factorization (Takahashi, 1973).

For a panel J of columns whose entries below lie in the rows I, with X = L[I, J] L[J, J]⁻¹ and Σ = A⁻¹:

    Σ[I, J] = −Σ[I, I] X,    Σ[J, J] = (L[J, J] L[J, J]ᵀ)⁻¹ − Xᵀ Σ[I, J].

Σ[I, I] is part of what was found for the panel that holds the first row of I, its parent.
"""

from collections import Counter
from typing import Any

import numpy as np

_PANEL = 32


def selected_inverse(lower: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A⁻¹[rows, columns], with rows ≥ columns, from L in CSC form."""
    from scipy.linalg import solve_triangular

    size = lower.shape[0]
    starts = [*range(0, size, _PANEL), size]
    order = np.argsort(columns, kind="stable")
    wanted = np.split(order, np.searchsorted(columns[order], starts[1:-1]))
    stored = [slice(*lower.indptr[starts[k : k + 2]]) for k in range(len(wanted))]
    fronts: list[np.ndarray] = []
    inherited: dict[int, list[np.ndarray]] = {}
    parents: dict[int, int] = {}
    for k, part in enumerate(wanted):
        own = np.arange(starts[k], starts[k + 1])
        fronts.append(np.unique(np.concatenate([own, rows[part], lower.indices[stored[k]], *inherited.pop(k, [])])))
        if len(below := fronts[k][len(own) :]):
            parents[k] = below[0] // _PANEL
            inherited.setdefault(parents[k], []).append(below)

    found, inverses, waiting = np.empty(len(rows)), dict[int, np.ndarray](), Counter(parents.values())
    for k in reversed(range(len(wanted))):
        front, width = fronts[k], starts[k + 1] - starts[k]
        panel, inverse = np.zeros((len(front), width)), np.empty((len(front), len(front)))
        across = np.repeat(np.arange(width), np.diff(lower.indptr[starts[k] : starts[k + 1] + 1]))
        panel[np.searchsorted(front, lower.indices[stored[k]]), across] = lower.data[stored[k]]
        root = solve_triangular(panel[:width], np.eye(width), lower=True, check_finite=False)
        if (parent := parents.get(k)) is not None:
            places = np.searchsorted(fronts[parent], front[width:])
            inverse[width:, width:] = inverses[parent][np.ix_(places, places)]
            waiting[parent] -= 1
            if not waiting[parent]:
                del inverses[parent]
        ratio = panel[width:] @ root
        inverse[width:, :width] = -inverse[width:, width:] @ ratio
        inverse[:width, width:] = inverse[width:, :width].T
        inverse[:width, :width] = root.T @ root - ratio.T @ inverse[width:, :width]
        found[wanted[k]] = inverse[np.searchsorted(front, rows[wanted[k]]), columns[wanted[k]] - starts[k]]
        if waiting[k]:
            inverses[k] = inverse
    return found
