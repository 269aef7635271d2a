"""Jacobians of a fit in groups. A row depends on its group's p coordinates alone, so p columns hold all of J.

No row sees two groups. So one product or difference, which moves the same coordinate in every group, gives a column.
"""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchlm.basics.tolerances import column_tolerance
from torchlm.jacobians import check
from torchlm.jacobians.autograd import transpose
from torchlm.jacobians.differences import Differences, Moves
from torchlm.jacobians.evaluator import Evaluation
from torchlm.jacobians.pointwise import Pointwise
from torchlm.jacobians.route import Route
from torchlm.linear.operator import Jacobian
from torchlm.linear.sparse.matrix import BlockSparse
from torchlm.linear.sparse.pattern import Pattern, RowGroups
from torchlm.problem.bounds import Bounds
from torchlm.problem.grouped import GroupedCurve
from torchlm.problem.groups import Partition
from torchlm.problem.space import Space

FEW_COLUMNS = 100
"""Up to here an n × n matrix is no burden."""
_DENSE_WORK = 1e7


class Arrow:
    """Where the entries of J are: in a block for each group, and in the columns that all share."""

    def __init__(self, space: Space, index: Tensor) -> None:
        """`index` has the group of each residual."""
        self.space, self.index, self.shape = space, index, (len(index), len(space.start))
        is_small = self.shape[1] <= FEW_COLUMNS and self.shape[0] * self.shape[1] ** 2 <= _DENSE_WORK
        self.is_dense = is_small or bool(space.is_shared.all())

    @classmethod
    def of_curve(cls, curve: GroupedCurve) -> "Arrow":
        index, y = curve.data.index, curve.data.y
        assert index is not None
        depth = y.numel() // max(1, index.numel()) * (1 + y.is_complex())
        return cls(curve.space, index if index.ndim and depth == 1 else index.reshape(-1).repeat_interleave(depth))

    @classmethod
    def of(cls, space: Space, jacobian: Jacobian) -> "Arrow | None":
        """That of a sparse Jacobian, if it has this shape."""
        if space.groups is None or not isinstance(jacobian, BlockSparse) or len(terms := jacobian.pattern.terms) != 1:
            return None
        columns, own = terms[0].columns, int(space.is_shared.byte().argmin())
        if columns.shape != (jacobian.shape[0], len(space.is_shared)):
            return None
        index = torch.searchsorted(space.columns[:, own].contiguous(), columns[:, own].contiguous())
        arrow = cls(space, index.clamp(max=len(space.groups) - 1))
        return arrow if arrow.columns.equal(columns) else None

    @cached_property
    def columns(self) -> Tensor:
        """(m, p)."""
        return self.space.columns[self.index]

    @cached_property
    def partition(self) -> Partition:
        return Partition(self.index, len(self.space.columns))

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern([RowGroups(self.columns)], self.shape)

    def jacobian(self, name: str, values: Tensor, at: Evaluation) -> Jacobian:
        """From the entries of each row, (m, p)."""
        if self.is_dense:
            return at.dense(name, values.new_zeros(self.shape).scatter_(1, self.columns, values))
        return BlockSparse(name, self.pattern, [values.contiguous()[:, None]], at.memory_limit)

    def entries(self, jacobian: Jacobian) -> Tensor:
        """Those of each row of a Jacobian that has this shape."""
        return (
            jacobian.values[0][:, 0] if isinstance(jacobian, BlockSparse) else jacobian.dense().gather(1, self.columns)
        )


class GroupCopies(Pointwise):
    """For an elementwise model: each point gets its own copy of its group's coordinates."""

    def __init__(self, arrow: Arrow, shape: Sequence[int]) -> None:
        """`shape` is that of y."""
        super().__init__(tuple(shape))
        self.arrow = arrow
        self.places = arrow.columns.view(*shape, -1, arrow.columns.shape[1])[..., 0, :].movedim(-1, 0).contiguous()

    def _copies(self, x: Tensor) -> Tensor:
        return x.take(self.places)

    def jacobian(self, at: Evaluation) -> Jacobian | None:
        return None if self._was_nonfinite else self.arrow.jacobian("autograd", self._slopes(at), at)


class GroupProducts(Route):
    """A product J·v for each coordinate of a group, checked against one backward pass."""

    works = True

    def __init__(self, arrow: Arrow) -> None:
        self.arrow = arrow

    def recover(self) -> bool:
        """Autograd gives NaN for such as (x/K)ⁿ at x = 0, and differences then take over."""
        worked, self.works = self.works, False
        return worked

    def jacobian(self, at: Evaluation) -> Jacobian | None:
        if not self.works or not at.graph.residuals.requires_grad:
            return None
        try:
            transposed = transpose(at.graph)
            seeds = (torch.zeros_like(at.x).index_fill_(0, each, 1) for each in self.arrow.space.columns.T)
            jacobian = self.arrow.jacobian("autograd", torch.stack([transposed.pull_back(v) for v in seeds], 1), at)
        except RuntimeError:  # Some operation has no second derivative.
            self.works = False
            return None
        ours = jacobian.transposed_times(check.probe(self.arrow.shape[0], at.x.dtype, at.x.device))
        reference = transposed.residuals.detach()
        jacobian.check_error = check.error(ours, reference, jacobian.diagonal().sqrt(), at.evaluator.eps)
        return jacobian

    def distrust(self) -> None:
        self.works = False


class GroupDifferences(Route):
    """Central differences, in which each group has increments of its own."""

    by_differences = True

    def __init__(self, arrow: Arrow) -> None:
        self.arrow = arrow

    def prepare(self, at: Evaluation) -> Tensor:
        return at.residuals

    def jacobian(self, at: Evaluation) -> Jacobian:
        columns, shared = self.arrow.space.columns, self.arrow.space.is_shared
        count, places = self.arrow.shape[0], (~shared).nonzero()[:, 0]
        values = at.x.new_zeros(len(shared), count + 1)
        if shared.any():
            values[shared, :count] = self._slopes(at, columns[0, shared], slice(count))
        for members, rows in self.arrow.partition.similar if len(places) else ():
            values[places[:, None, None], rows.T] = self._slopes(at, columns[members][:, places].T, rows.T)
        return self.arrow.jacobian("central", values[:, :count].T, at)

    def _slopes(self, at: Evaluation, coordinates: Tensor, rows: Tensor | slice) -> Tensor:
        def pick(residuals: Tensor) -> Tensor:
            return torch.nn.functional.pad(residuals, (0, 1))[rows]

        def evaluate(_: Tensor, moves: Moves) -> Tensor:
            points = (at.x.index_put((coordinates[j],), at.x.new_zeros(()) + value) for j, value in moves)
            return torch.stack([pick(at.evaluator.values(point)) for point in points])

        bounds = at.bounds and Bounds(*(side[coordinates] for side in at.bounds))
        return Differences(evaluate, at.x[coordinates], pick(at.residuals), bounds, at.evaluator.eps).adaptive()[0]

    def column_error(self, eps: float) -> float:
        return column_tolerance(eps)


def group_routes(arrow: Arrow, differentiable: bool, shape: Sequence[int] | None = None) -> list[Route]:
    """`shape` is that of y, if the function takes copies of the coordinates."""
    exact = GroupProducts(arrow) if shape is None else GroupCopies(arrow, shape)
    return [exact, GroupDifferences(arrow)] if differentiable else [GroupDifferences(arrow)]
