"""The points that satisfy the constraints, and the way back to them from any other.

The few numbers here live on the host, in double precision. A vector over the "rows" has an entry for each constraint,
and then one for the bounds of each parameter.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchlm.basics.arrays import to_numpy
from torchlm.basics.memory import in_words
from torchlm.basics.records import Status
from torchlm.basics.tolerances import near_zero, residual_rounding
from torchlm.basics.wording import named
from torchlm.inference.restriction import source_of
from torchlm.jacobians.evaluator import REFUSALS
from torchlm.jacobians.source import Source, checked
from torchlm.problem.bounds import Bounds
from torchlm.problem.constraints import Layout
from torchlm.problem.space import Space
from torchlm.solver.constraints.quadratic import Array, QuadraticProgram, times

_CORRECTIONS = 300
_CHORD = 1e-2  # The Jacobian serves again while a correction leaves less than this share of the violation.
_LEAST_SOFTNESS, _MOST_SOFTNESS = 1e-2, 1e16
_LEAST_GAIN = 1e-6  # of the violation, in one correction
_COPIES = 6  # of the constraints' Jacobian


def on_host(tensor: Tensor) -> Array:
    return to_numpy(tensor).astype(np.float64)


def filled(diagonal: Array, normals: Array) -> tuple[Array, Array]:
    """diag(JᵀJ), where a parameter in no residual takes its size from the constraints; and these in the units of J."""
    squares = np.square(normals)
    reaches = squares @ np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    reaches = np.where(reaches > 0, reaches, squares.sum(1))
    weighted = normals / np.sqrt(np.where(reaches > 0, reaches, 1))[:, None]
    return np.where(diagonal > 0, diagonal, np.square(weighted).max(0, initial=0)), weighted


class Restored(NamedTuple):
    x: Tensor
    is_feasible: bool
    """If not, no point near x violates the constraints less."""


class Infeasible(ValueError):
    """An iteration was asked to start where the constraints cannot be restored."""


class Region:
    metric: Array | None = None
    """The last diag(JᵀJ), in which the nearest feasible point is sought."""
    multipliers: Array | None = None
    """Those of the last step, over the rows. They weigh the curvature of the constraints in the next."""
    bends = True
    """False while the Jacobian of the constraints is the same at every point."""

    def __init__(self, source: Source, low: Tensor, high: Tensor, layout: Layout) -> None:
        """`source` gives the values of the constraints as its residuals."""
        self.source, self.low, self.high, self.layout = source, on_host(low), on_host(high), layout
        self.reach: Array | float = 0.0
        """The largest size that each parameter has had."""
        self._values: tuple[Tensor, Array] | None = None
        self._normals: tuple[Tensor, Array] | None = None

    @classmethod
    def of(cls, space: Space, memory_limit: int) -> "Region | None":
        if (constraints := space.constraints) is None:
            return None
        return cls(source_of(space, memory_limit), constraints.low, constraints.high, constraints.layout)

    @property
    def presses(self) -> bool:
        """Whether a constraint held the last step back."""
        return self.multipliers is not None and bool(self.multipliers[: len(self.low)].any())

    @property
    def eps(self) -> float:
        return self.source.eps

    def values(self, x: Tensor) -> Array:
        """Over the rows; NaN where a constraint refuses the point."""
        if self._values is None or self._values[0] is not x:
            try:
                values = on_host(self.source.values(x))
            except REFUSALS:
                values = np.full(len(self.low), math.nan)
            self._values = x, np.concatenate([values, on_host(x)])
        return self._values[1]

    def normals(self, x: Tensor) -> Array:
        """The Jacobian of the constraints, with 0 for a derivative that does not exist."""
        if self._normals is None or self._normals[0] is not x:
            if (need := _COPIES * 8 * len(self.low) * len(x)) > self.source.memory_limit:
                raise MemoryError(
                    f"{len(self.low):,} constraints on {len(x):,} parameters need {in_words(need)}, but memory_limit "
                    f"is {in_words(self.source.memory_limit)}; raise it, or give limits on single parameters as bounds"
                )
            normals = np.nan_to_num(on_host(checked(self.source, x)[1].dense()), posinf=0, neginf=0)
            if self._normals is not None and not self._normals[0].equal(x):
                self.bends = not np.array_equal(normals, self._normals[1])
            self._normals = x, normals
        return self._normals[1]

    def forget(self) -> None:
        """The source has changed its way of computing."""
        self._values = self._normals = None

    def limits(self, x: Tensor, bounds: Bounds | None) -> tuple[Array, Array]:
        """Over the rows."""
        sides = (np.full(len(x), -math.inf), np.full(len(x), math.inf)) if bounds is None else map(on_host, bounds)
        low, high = (np.concatenate(pair) for pair in zip((self.low, self.high), sides, strict=True))
        return low, high

    def sizes(self, values: Array, normals: Array, share: float = 1.0) -> Array:
        """Of the terms in each row, which set its rounding. A parameter near 0 has a `share` of its `reach`."""
        x = np.abs(values[len(self.low) :])
        self.reach = np.maximum(self.reach, x)
        return times(np.abs(normals), x + share * self.reach) + np.abs(values)

    def tolerance(self, x: Tensor) -> Array:
        """Within this of its limit, a row is on it."""
        return residual_rounding(self.eps) * self.sizes(self.values(x), self.normals(x), near_zero(self.eps))

    def violations(self, x: Tensor) -> Array:
        """Of each constraint, in its own units."""
        values = self.values(x)[: len(self.low)]
        return np.maximum(np.maximum(values - self.high, self.low - values), 0)

    def restore(self, x: Tensor, bounds: Bounds | None, held: Array | None = None) -> Restored:
        """The nearest feasible point, by Newton's method; damped as in Levenberg-Marquardt where that fails.

        The end of a step has rows that are `held` on their lower (−1) or upper (1) limit. Each of its corrections must
        halve the violation, since a shorter step is the better cure.
        """
        low, high = self.limits(x, bounds)
        if held is not None:
            low, high = np.where(held > 0, high, low), np.where(held < 0, low, high)
        x = x if bounds is None or (inside := bounds.project(x)).equal(x) else inside
        if not np.isfinite(values := self.values(x)).all():
            return Restored(x, False)
        if held is None and self.holds(x):
            return Restored(x, True)
        softness, is_stale = 0.0, held is not None and self._normals is not None
        normals = self._normals[1] if is_stale and self._normals else self.normals(x)

        def excess(values: Array, rounding: Array) -> Array:
            return np.maximum(np.maximum(values - high, low - values) - rounding, 0)

        def is_close() -> bool:
            return not excess(values, residual_rounding(self.eps) * self.sizes(values, normals)).any()

        for _ in range(_CORRECTIONS):
            goal = 2 * self.eps * self.sizes(values, normals, near_zero(self.eps))
            if not excess(values, goal).any():
                break
            moved, lengths = self._corrected(values, normals, (low, high), softness, held)
            there = self.values(point := x.new_tensor(moved))
            before, after = (np.linalg.norm(excess(each, goal) / lengths) for each in (values, there))
            if after < before:
                x, values = point, there
            if not after < before / 2:
                is_level = (1 - _LEAST_GAIN) * before < after < before or not before
                if is_close() or (not is_stale and (held is not None or is_level or softness > _MOST_SOFTNESS)):
                    break
            if after < before or is_stale:
                softness = softness / 10 * (softness > _LEAST_SOFTNESS)
                is_stale = after < _CHORD * before
                normals = normals if is_stale else self.normals(x)
            else:
                softness = max(10 * softness, _LEAST_SOFTNESS)
        # The rounding of a constraint shrinks with its gradient, so an earlier one can allow too much, as at a cusp.
        return Restored(x, is_close() and (not self.bends or not self.violations(x).any() or self.holds(x)))

    def _corrected(
        self, values: Array, normals: Array, limits: tuple[Array, Array], softness: float, guess: Array | None
    ) -> tuple[Array, Array]:
        """The nearest point on the linearized constraints, and the length of each row's gradient in that metric."""
        (low, high), (count, width) = limits, normals.shape
        metric = filled(np.zeros(width) if self.metric is None else self.metric, normals)[0]
        program = QuadraticProgram.of_diagonal(normals, metric, softness)
        step, multipliers = program.solve(np.zeros(width), low - values, high - values, guess)
        point = np.where(multipliers[count:] != 0, np.where(multipliers > 0, high, low)[count:], values[count:] + step)
        lengths = np.sqrt(times(np.square(normals), 1 / np.where(metric > 0, metric, 1)))
        return np.clip(point, low[count:], high[count:]), np.where(lengths > 0, lengths, math.inf)

    def broken(self, x: Tensor) -> Array:
        """Which constraints are violated by more than rounding."""
        rounding = residual_rounding(self.eps) * self.sizes(self.values(x), self.normals(x))
        return ~(self.violations(x) <= rounding[: len(self.low)])

    def holds(self, x: Tensor) -> bool:
        return not self.broken(x).any()

    def inside(self, x: Tensor, bounds: Bounds | None) -> Tensor:
        """x itself if it is feasible, and otherwise the nearest point that is."""
        if not (restored := self.restore(x, bounds)).is_feasible:
            raise Infeasible(self.verdict(restored.x)[1])
        return restored.x

    def verdict(self, x: Tensor) -> tuple[Status, str]:
        """For a point of least violation. The worst constraint is the one that is farthest from holding."""
        violations, lengths, is_broken = self.violations(x), np.linalg.norm(self.normals(x), axis=1), self.broken(x)
        worst = int(np.argmax(is_broken * violations / np.where(lengths > 0, lengths, self.eps)))
        labels, low, high, value = self.layout.labels, self.low[worst], self.high[worst], self.values(x)[worst]
        others = [j for j in is_broken.nonzero()[0].tolist() if j != worst]
        side, limit = ("below", low) if value < low else ("above", high)
        return Status.INFEASIBLE, (
            f"infeasible: at the nearest point found, {labels[worst]} is {violations[worst]:.3g} {side} its limit of "
            f"{limit:.6g}{f' (also broken: {named(labels, others, 3)})' if others else ''}; look for constraints or "
            "bounds that contradict each other, or start where they hold"
        )
