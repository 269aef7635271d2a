"""Damped solves with a block-sparse Jacobian.

With J = [E F], where E holds the eliminated blocks, the damped matrix is [C W; Wᵀ B] and C is block diagonal. With
C = LLᵀ and Z = L⁻¹W, what remains for the other parameters is the Schur complement S = B − ZᵀZ. On the CPU the products
are formed in float64 whatever the Jacobian's precision, since they square its condition number.
"""

import torch
from torch import Tensor

from torchlm.linear.sparse.blocks import add_products, inverse_factors, padded, products
from torchlm.linear.sparse.elimination import Elimination, is_mostly_independent
from torchlm.linear.sparse.factors import Full
from torchlm.linear.sparse.matrix import BlockSparse
from torchlm.linear.sparse.redundancy import BlockSolver

_ITERATIONS = 5e4  # A factorization is too slow if it takes this many dense operations for each entry of J.
_PATIENCE = 1e11  # Operations that are never too slow.


def _working(tensor: Tensor) -> Tensor:
    return tensor.double() if tensor.device.type == "cpu" else tensor


class Schur(BlockSolver):
    name, squares_condition, eliminates = "schur", True, True

    @classmethod
    def plan_for(cls, jacobian: BlockSparse) -> Elimination | None:
        """None if it does not fit in memory."""
        plan = jacobian.pattern.analysis(Elimination, cls.eliminates, jacobian.like.device)
        return plan if plan.complete(jacobian.memory_limit) else None

    @classmethod
    def suits(cls, jacobian: BlockSparse) -> bool:
        """Whether it fits, and is expected to be quicker than the solvers after it."""
        if cls.eliminates and not jacobian.pattern.analysis(is_mostly_independent):
            return False
        if (plan := cls.plan_for(jacobian)) is None or plan.lower is None:
            return False
        if jacobian.like.device.type != "cpu" and not isinstance(plan.lower.factorization, Full):
            return False
        return plan.lower.factorization.work <= max(_PATIENCE, _ITERATIONS * jacobian.pattern.entries)

    def prepare(self) -> tuple[Tensor, Tensor]:
        jacobian = self.system.jacobian
        assert isinstance(jacobian, BlockSparse)
        plan = self.plan_for(jacobian)
        assert plan is not None and plan.lower is not None
        self.plan, self.lower, like = plan, plan.lower, _working(jacobian.like)
        (count, size), width = plan.points.shape, plan.cameras.shape[1]
        self.points = like.new_zeros(count, size, size)
        self.links = like.new_zeros(len(plan.link_points), size, width)
        tiles, cameras = list[Tensor](), like.new_zeros(len(plan.cameras), width, width)
        for index, piece in enumerate(plan.pieces):
            values = _working(jacobian.values[piece.term][piece.groups])
            camera = None if piece.camera_part is None else piece.camera_part.of(values)
            if piece.point_part is not None:
                point = piece.point_part.of(values)
                add_products(self.points, point, point, piece.points)
                if camera is not None:
                    add_products(self.links, point, camera, piece.links)
                    add_products(cameras, camera, camera, piece.cameras)
            elif camera is not None:
                count = len(plan.tiles[index].rows)
                tiles.append(products(count, camera, camera, None if count == len(camera) else piece.cameras))
        tiles.append(cameras)
        reduced = like.new_zeros(plan.size + 1)
        for table, blocks in zip(plan.tiles, tiles, strict=True):
            columns = torch.as_tensor(table.rows[: len(blocks)], device=like.device)
            reduced.scatter_add_(0, columns.reshape(-1), blocks.diagonal(0, 1, 2).reshape(-1))
        self.tiles, self.column_squares = tiles, self._join(self.points.diagonal(0, 1, 2), reduced[:-1])
        return jacobian.transposed_times(self.system.residuals), self.column_squares.to(jacobian.like.dtype)

    def _join(self, points: Tensor, reduced: Tensor) -> Tensor:
        """All the columns, from the eliminated blocks and the rest."""
        whole = reduced.new_empty(self.system.jacobian.shape[1] + 1, *reduced.shape[1:])
        whole.index_copy_(0, self.plan.remaining, reduced)
        return whole.index_put_((self.plan.points,), points)[:-1]

    def factor(self, mu: float, scale: Tensor | None) -> Tensor:
        self.__dict__.pop("factors", None)  # Free the last ones before making the next.
        plan, lower, shift = self.plan, self.lower, _working(self.shift(mu, scale))
        sizes = self.column_squares + shift
        idle = sizes == 0 if self.coupled is None else (sizes == 0) | ~self.coupled
        shift, sizes = (padded(each.masked_fill(idle, 1), 1) for each in (shift, sizes))
        live = padded(~idle, False).take(plan.points)
        blocks = torch.where(live[:, :, None] & live[:, None], self.points, 0)
        blocks.diagonal(0, 1, 2).add_(shift.take(plan.points))
        roots, pivots = inverse_factors(blocks)
        self.roots = roots.mul_(live[:, None])
        self.scaled = products(len(self.links), self.roots.mT, self.links, None, plan.link_points)
        pairs = products(len(plan.tiles[-1].rows), self.scaled, self.scaled, plan.targets, plan.firsts, plan.seconds)
        pairs[: len(plan.cameras)] *= 0.5
        entries = pairs.new_zeros(lower.length + 1)
        for index, blocks in enumerate(self.tiles):
            lower.add(entries, index, blocks, 0.5)
        self.blocks = entries.take(plan.block_places)
        self.blocks.diagonal(0, 1, 2).mul_(2)
        lower.add(entries, -1, pairs, -1)
        coupled = None if self.coupled is None else self.coupled[plan.remaining]
        self.factors = lower.factorization.factor(lower.finish(entries, shift[plan.remaining], coupled))
        least = (self._join(pivots, self.factors.pivots) / sizes[:-1]).amin()
        if not mu:
            least = torch.minimum(least, self._least_eigenvalue(sizes[:-1].sqrt()))
        return torch.where(least > 0, least, torch.nan).to(self.gradient.dtype)

    def _least_eigenvalue(self, norms: Tensor) -> Tensor:
        """Of the scaled matrix, by inverse iteration. The pivot of a free gauge gathers the rounding of all columns."""
        vector = torch.randn(len(norms), generator=torch.Generator("cpu").manual_seed(0), device="cpu").to(norms)
        for _ in range(2):
            vector = norms * self.solve(norms * torch.nn.functional.normalize(vector, dim=0))
        return 1 / torch.linalg.vector_norm(vector)

    def diagonal_blocks(self) -> list[tuple[Tensor, Tensor]]:
        return [(self.plan.points, self.points), (self.plan.block_columns, self.blocks)]

    def solve(self, right: Tensor) -> Tensor:
        return self.solve_many(right[:, None])[:, 0]

    def solve_many(self, right: Tensor) -> Tensor:
        plan, count, whole = self.plan, len(self.points), padded(_working(self.masked(right)))
        half = products(count, self.roots.mT, whole[plan.points])
        pushed = products(len(plan.cameras), self.scaled, half, plan.link_cameras, None, plan.link_points)
        reduced = padded(whole[plan.remaining]).index_add_(0, plan.cameras.view(-1), pushed.flatten(0, 1), alpha=-1)[
            :-1
        ]
        if self.coupled is not None:
            reduced = torch.where(self.coupled[plan.remaining, None], reduced, 0)
        reduced = self.factors.solve(reduced)
        add_products(half, self.scaled.mT, padded(-reduced)[plan.cameras], plan.link_points, None, plan.link_cameras)
        return self._join(products(count, self.roots, half), reduced).to(right.dtype)

    def inverse_diagonal(self, columns: Tensor) -> Tensor:
        """An eliminated block has L⁻ᵀ (I + Z S⁻¹ Zᵀ) L⁻¹, which needs S⁻¹ only where S has entries."""
        plan, lower, count = self.plan, self.lower, len(self.points)
        diagonal, blocks = lower.inverse(self.factors, None if self.coupled is None else self.coupled[plan.remaining])
        blocks[: len(plan.cameras)] *= 0.5
        spread = products(len(self.links), blocks, self.scaled.mT, plan.seconds, plan.targets, plan.firsts)
        inner = products(count, spread, self.scaled.mT, plan.link_points)
        inner = inner + inner.mT
        inner.diagonal(0, 1, 2).add_(1)
        points = (products(count, inner, self.roots) * self.roots).sum(1)
        return self._join(points, diagonal)[columns].to(self.gradient.dtype)


class SparseCholesky(Schur):
    """Nothing is eliminated beforehand: the reduced matrix is JᵀJ."""

    name, eliminates = "sparse_cholesky", False


def direct_solver(jacobian: BlockSparse) -> type[Schur] | None:
    """The quicker one, if either fits."""
    return next((each for each in (Schur, SparseCholesky) if each.suits(jacobian)), None)
