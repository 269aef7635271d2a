"""Sparse Jacobians by differences, for a function outside autograd whose pattern is given.

The columns of one colour share no row, so they are differenced together as a batch of problems with one parameter
each. Every column thus gets the increment, and the side at a bound, that it would get alone.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.basics import tolerances
from torchlm.basics.checks import warn
from torchlm.jacobians import check
from torchlm.jacobians.differences import Differences, Moves
from torchlm.jacobians.evaluator import Evaluation
from torchlm.jacobians.route import Reason, Route
from torchlm.jacobians.sparse.colouring import colour_columns
from torchlm.linear.sparse.blocks import padded
from torchlm.linear.sparse.matrix import BlockSparse, canonical, from_compressed
from torchlm.linear.sparse.pattern import Compressed
from torchlm.problem.bounds import Bounds

_MOST_PADDING = 8
_SUSPECTS = 4


def read_pattern(given: Any, shape: tuple[int, int], is_complex: bool) -> Any:
    """`jac_sparsity` in CSR form. `shape` counts a complex residual once, and it gets a row for each part."""
    try:
        matrix = canonical(given).astype(bool)
    except (TypeError, ValueError) as error:
        raise ValueError(f"jac_sparsity must be a matrix of shape {shape}, dense or sparse: {error}") from None
    if matrix.shape != shape:
        raise ValueError(
            f"jac_sparsity has the wrong shape, {matrix.shape}: {shape[0]} residuals and {shape[1]} parameters call "
            f"for {shape}"
        )
    matrix.eliminate_zeros()
    return matrix[np.arange(2 * shape[0]) // 2] if is_complex else matrix


class _Colour(NamedTuple):
    columns: Tensor
    """(B,)."""
    rows: Tensor
    """(depth, B), padded with m."""
    entries: Tensor
    """Their places in CSR order, padded with the number of entries."""


class ColouredDifferences(Route):
    """If the pattern proves to lack an entry, it warns and leaves every Jacobian to the next route."""

    def __init__(
        self,
        pattern: Any,
        shares: Sequence[float] | None = None,
        complex_function: Callable[[Tensor], Tensor] | None = None,
        is_given: bool = True,
    ) -> None:
        """`pattern` is from `read_pattern`. One that `is_given` by the user is searched for a missing entry.

        `shares` fixes the increments, relative to each parameter. With a `complex_function` it takes complex steps.
        """
        self.matrix, self.shares, self.complex_function = pattern, shares, complex_function
        self.is_given, self.colours = is_given, list[_Colour]()
        self.slopes: Tensor | None = None
        """The entries of the last Jacobian."""
        self._increments: dict[tuple[int, float], tuple[Tensor, Tensor]] = {}
        """For each colour and precision, where its increments were last adapted, and these."""

    def prepare(self, at: Evaluation) -> Tensor:
        return at.residuals

    def column_error(self, eps: float) -> float:
        return super().column_error(eps) if self.complex_function else tolerances.column_tolerance(eps)

    def _plan(self, at: Evaluation) -> None:
        matrix, device = self.matrix, at.x.device
        self.compressed, self.colours = Compressed(matrix, device), []
        rows, columns = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), self.compressed.indices
        self.rows, self.places = (torch.as_tensor(each, device=device) for each in (rows, columns))
        by_column = np.append(np.argsort(columns, kind="stable"), matrix.nnz)
        lengths, colours = np.bincount(columns, minlength=matrix.shape[1]), colour_columns(matrix)
        starts, rows = np.cumsum(lengths) - lengths, np.append(rows, matrix.shape[0])
        for colour in range(colours.max(initial=-1) + 1):
            members = np.flatnonzero(colours == colour)
            while len(members):  # A few long columns go apart, so that the many short ones are not padded to them.
                is_near = lengths[members] <= _MOST_PADDING * lengths[members].mean()
                part, members = members[is_near], members[~is_near]
                down = np.arange(lengths[part].max())[:, None]
                entries = by_column[np.where(down < lengths[part], starts[part] + down, matrix.nnz)]
                self.colours.append(
                    _Colour(*(torch.as_tensor(a, device=device) for a in (part, rows[entries], entries)))
                )
        self.taken = Reason(f"few columns of jac_sparsity share a residual, so {len(self.colours)} colours give J")

    def jacobian(self, at: Evaluation) -> BlockSparse | None:
        if self.declined is not None:
            return None
        if is_first := self.slopes is None:
            self._plan(at)
        if self.slopes is None and self.shares is None and self.complex_function is None:
            self.slopes = self._entries(at)  # Rough ones, which tell how large the numbers behind each residual are.
        self.slopes = self._entries(at)
        jacobian = from_compressed("sparse", self.compressed, self.slopes, at.memory_limit)
        if is_first and self.is_given and (row := self._incomplete_row(at, jacobian)) is not None:
            self.declined = Reason(f"residual {row} depends on a parameter that jac_sparsity leaves out", "add it")
            warn(f"{self.declined.why}; using dense differences until it is added", RuntimeWarning)
            return None
        return jacobian

    def _by_row(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.matrix.shape[0]).index_add_(0, self.rows, values)

    def _sizes(self, at: Evaluation) -> Tensor:
        """Of the numbers behind each residual, which set its rounding error."""
        if self.slopes is None:
            return at.residuals.abs()
        return at.residuals.abs() + self._by_row(
            (self.slopes * at.x.index_select(0, self.places)).abs_().nan_to_num_(0, 0)
        )

    def _entries(self, at: Evaluation) -> Tensor:
        found, sizes = at.x.new_zeros(self.matrix.nnz + 1), padded(self._sizes(at))
        for colour in self.colours:
            step = self._difference(at, colour, sizes) if self.complex_function is None else self._complex(at, colour)
            found.scatter_(0, colour.entries.view(-1), step.reshape(-1))
        return found[:-1]

    def _complex(self, at: Evaluation, colour: _Colour) -> Tensor:
        assert self.complex_function is not None
        steps = torch.finfo(at.x.dtype).eps * torch.where(at.x == 0, 1, at.x.abs())[colour.columns]
        values = self.complex_function(at.x + 1j * torch.zeros_like(at.x).index_put_((colour.columns,), steps))
        if not values.is_complex():
            raise ValueError(
                'jac="cs" needs a function that carries complex numbers through, but it returned real ones'
            )
        return padded(values.imag.reshape(-1)).take(colour.rows) / steps

    def _difference(self, at: Evaluation, colour: _Colour, sizes: Tensor) -> Tensor:
        size = (
            sizes.index_select(0, colour.rows.view(-1)).view(colour.rows.shape).square_().sum(0, keepdim=True).sqrt_()
        )

        def gathered(vectors: Sequence[Tensor]) -> Tensor:
            """A constant last row shows the differences how much rounding to expect."""
            values = size.new_empty(len(vectors), len(colour.rows) + 1, size.shape[1])
            for out, residuals in zip(values, vectors, strict=True):
                torch.index_select(padded(residuals), 0, colour.rows.view(-1), out=out[:-1].view(-1))
            values[:, -1:] = size
            return values

        def evaluate(_: Tensor, moves: Moves) -> Tensor:
            points = (at.x.scatter(0, colour.columns, value) for _, value in moves)
            return gathered([at.evaluator.values(point) for point in points])

        bounds = at.bounds and Bounds(*(side.expand_as(at.x)[colour.columns][None] for side in at.bounds))
        x, centre = at.x.index_select(0, colour.columns)[None], gathered([at.residuals])[0]
        around = Differences(evaluate, x, centre, bounds, at.evaluator.eps)
        if self.shares is not None:
            shares: Any = at.x.new_tensor(self.shares)[colour.columns]
            return around.along(around.relative([shares]))[0, :-1]
        if self.slopes is None:
            return around.along(around.relative([tolerances.central_increment(at.evaluator.eps)]))[0, :-1]
        # Increments serve while no parameter has moved by the scale on which it acts.
        known, share = self._increments.get((id(colour), around.eps)), tolerances.central_increment(around.eps)
        if known is not None and ((around.x[0] - known[0]).abs() * share <= known[1]).all():
            slopes = around.along([around.stencil(0, known[1])])[0, :-1]
            if slopes.sum().isfinite():  # Else the domain may end on one side.
                return slopes
        matrix, (stencil,) = around.adaptive()
        self._increments[id(colour), around.eps] = around.x[0], stencil.increment
        return matrix[0, :-1]

    def _incomplete_row(self, at: Evaluation, jacobian: BlockSparse) -> int | None:
        """A random step shows the rows that J predicts worst. One is incomplete if other columns alone move it."""
        assert self.slopes is not None
        x, eps = at.x, at.evaluator.eps
        step = (
            tolerances.central_increment(eps) * torch.where(x == 0, 1, x.abs()) * check.probe(len(x), x.dtype, x.device)
        )
        if at.bounds is not None:
            step = torch.where(at.bounds.project(x + step) == x + step, step, -step)
        moved = x + step if at.bounds is None else at.bounds.project(x + step)
        noise = tolerances.residual_rounding(eps) * self._sizes(at) + torch.finfo(x.dtype).tiny
        error = (at.evaluator.values(moved) - at.residuals - jacobian.times(moved - x)).abs()
        expected = self._by_row((self.slopes * step[self.places]).abs())
        jitter = (at.evaluator.values(x) - at.residuals).abs()
        for row in (error / (expected + noise)).nan_to_num(0, 0).topk(min(_SUSPECTS, len(error))).indices.tolist():
            own = self.places[self.rows == row]
            change = at.evaluator.values(moved.index_put((own,), x[own]))[row] - at.residuals[row]
            if change.abs() > noise[row] + 100 * jitter[row]:
                return row
        return None
