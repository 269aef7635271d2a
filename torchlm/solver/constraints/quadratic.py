"""The quadratic program of one step: minimize gᵀh + ½ hᵀMh subject to low ≤ Nh ≤ high.

N is the Jacobian of the constraints above the identity, whose rows are the bounds. The method is the dual active set
(Goldfarb and Idnani, 1983). It starts from the free step −M⁻¹g and needs nothing of M but solves, one for each row that
gets in the way, so any solver of the damped system serves it. The multipliers λ make g + Mh + Nᵀλ = 0.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from torchlm.basics.tolerances import residual_rounding

Array = np.ndarray
_REFINEMENTS = 3


def times(normals: Array, vectors: Array) -> Array:
    """N v."""
    return np.concatenate([normals @ vectors, vectors])


def rows_of(normals: Array, chosen: Array) -> Array:
    """Those rows of N whose indices, in rising order, are `chosen`."""
    count, width = normals.shape
    return np.concatenate([normals[chosen[chosen < count]], chosen[chosen >= count, None] - count == np.arange(width)])


class QuadraticProgram:
    def __init__(self, normals: Array, inverse: Callable[[Array], Array], eps: float, softness: float = 0.0) -> None:
        """`inverse` applies M⁻¹ to columns. With `softness` a constraint is only a penalty, which yields by that share.

        A trace of it always steadies the factorization, so that redundant rows share their multiplier.
        """
        self.normals, self.inverse, self.eps = normals, inverse, eps
        self.softness = np.repeat([softness, 0.0], normals.shape)
        self._solved: dict[int, Array] = {}
        self.working = np.zeros(0, int)

    @classmethod
    def of_diagonal(cls, normals: Array, diagonal: Array, softness: float = 0.0) -> "QuadraticProgram":
        """For a diagonal M, in which 0 counts as 1."""
        sizes = np.where(diagonal > 0, diagonal, 1)[:, None]
        return cls(normals, lambda columns: columns / sizes, float(np.finfo(float).eps), softness)

    def _work_on(self, working: Array) -> None:
        from scipy.linalg import lu_factor, lu_solve

        if missing := [row for row in working.tolist() if row not in self._solved]:
            self._solved.update(zip(missing, self.inverse(rows_of(self.normals, np.array(missing)).T).T, strict=True))
        self.working, self.rows = working, rows_of(self.normals, working)
        self.columns = np.array([self._solved[row] for row in working.tolist()]).reshape(self.rows.shape).T
        schur = self.rows @ self.columns
        diagonal = np.where(schur.diagonal() > 0, schur.diagonal(), np.inf)
        self.scale, self.give = diagonal**-0.5, self.softness[working] * schur.diagonal()
        schur = np.nan_to_num((schur + schur.T) / 2 * self.scale * self.scale[:, None], posinf=0, neginf=0)
        np.fill_diagonal(schur, 1 + self.softness[working] + residual_rounding(self.eps))
        if len(working):
            self._divided = partial(lu_solve, lu_factor(schur, check_finite=False), check_finite=False)

    def held(self, free: Array, targets: Array | float = 0.0) -> tuple[Array, Array]:
        """What becomes of a free step if the working rows must meet their targets; and their multipliers."""
        step, multipliers = free, np.zeros(len(self.working))
        for _ in range(_REFINEMENTS if len(multipliers) else 0):
            misses = self.rows @ step - targets - self.give * multipliers
            change = self.scale * self._divided(self.scale * misses)
            step, multipliers = step - self.columns @ change, multipliers + change
        return step, multipliers

    def solve(self, free: Array, low: Array, high: Array, guess: Array | None = None) -> tuple[Array, Array]:
        """The step and λ. `guess` is an earlier λ. Rows that contradict each other end in a compromise."""
        is_equation, multipliers = low == high, np.zeros(len(low))
        sides = np.where(is_equation, 1.0, 0.0 if guess is None else np.sign(guess))
        sides[~np.isfinite(np.where(sides > 0, high, low))] = 0
        lengths = np.concatenate([np.abs(self.normals).sum(1), np.ones(len(free))])
        sides[lengths == 0] = 0
        seen = set[bytes]()
        for _ in range(100 + 10 * len(free)):
            self._work_on(working := sides.nonzero()[0])
            step, wanted = self.held(free, np.where(sides > 0, high, low)[working])
            if (wrong := (wanted * sides[working] < 0) & ~is_equation[working]).any():
                # Go towards them as far as the signs allow, and release the rows whose multipliers reach 0.
                now = multipliers[working]
                shares = now[wrong] / (now - wanted)[wrong]
                multipliers[working] = now + shares.min() * (wanted - now)
                released = working[wrong][shares <= shares.min()]
                sides[released] = multipliers[released] = 0
                continue
            multipliers[working], values = wanted, times(self.normals, step)
            rounding = 16 * self.eps * times(np.abs(self.normals), np.abs(free) + np.abs(step))
            excess = np.maximum(values - high, low - values) - rounding
            if not len(broken := ((excess > 0) & (sides == 0) & (lengths > 0)).nonzero()[0]):
                break
            if sides.tobytes() in seen:  # Rounding leads in a circle.
                break
            seen.add(sides.tobytes())
            worst = broken[np.argsort(-excess[broken] / lengths[broken])[: 1 + len(working) // 2]]
            sides[worst] = np.where(values > high, 1, -1)[worst]
        return step, multipliers
