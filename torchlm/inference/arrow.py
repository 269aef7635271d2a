"""The covariance of a fit in groups, in time and memory that grow only with their number.

A QR decomposition of each group's rows leaves [T U; 0 V], with the group's own columns first. The shared parameters
are determined by all the V together. Given those, a group's own follow from T, and move by −W = −T⁻¹U with the shared.
As in `Information`, the columns have unit length and each factor is inverted through its SVD. So a group that is too
small for its parameters has infinite variances, and takes nothing from the others.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad

from torchlm.inference.covariance import FactoredCovariance, scaled_errors
from torchlm.jacobians.grouped import Arrow
from torchlm.linear.operator import Jacobian, safe_norm, triangle
from torchlm.problem.prior import Prior
from torchlm.problem.space import Space


class Triangles(NamedTuple):
    """For each group a (p, p) matrix with the JᵀJ of its rows. Its own coordinates come before the shared."""

    matrices: Tensor
    space: Space

    @classmethod
    def of(cls, arrow: Arrow, entries: Tensor) -> "Triangles":
        """Zeros, if the entries are not finite."""
        count, width = arrow.space.columns.shape
        rows, matrices = pad(entries[:, _own_first(arrow.space)], (0, 0, 0, 1)), entries.new_zeros(count, width, width)
        for members, places in arrow.partition.similar if entries.sum().isfinite() else ():
            upper = triangle(rows[places])
            matrices[members, : upper.shape[1]] = upper
        return cls(matrices, arrow.space)


def _own_first(space: Space) -> Tensor:
    return space.is_shared.byte().argsort(stable=True)


def _inverse_root(matrix: Tensor, error: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The left singular vectors and the singular values; R, with RᵀR the pseudo-inverse of MᵀM; and the null space."""
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    values = values.masked_fill(values <= error * math.sqrt(matrix.shape[-1]), math.inf)
    return left, values, right / values[..., None], right * values.isinf()[..., None]


class BlockInformation(FactoredCovariance):
    def __init__(self, rows: Triangles, error: float, prior: Prior | None, idle: Tensor | None) -> None:
        space, self.space = rows.space, rows.space
        columns, k = space.columns[:, _own_first(space)], int((~space.is_shared).sum())
        self._own, self._shared = columns[:, :k], columns[0, k:]
        matrices = rows.matrices if idle is None else rows.matrices * ~idle[columns][:, None]
        below = matrices.new_zeros(len(space.start)) if prior is None else prior.precision.sqrt()
        if prior is not None:
            matrices = triangle(torch.cat([matrices, pad(below[self._own].diag_embed(), (0, len(self._shared)))], 1))
        norms, below = torch.empty_like(below), below[self._shared].diag()
        norms[self._own] = safe_norm(matrices[..., :k], 1)
        norms[self._shared] = safe_norm(torch.cat([matrices[..., k:].flatten(0, 1), below]), 0)
        self.has_effect, self.norms = norms > 0, norms.masked_fill(norms == 0, 1)
        matrices = matrices / self.norms[columns][:, None]

        left, values, self._root, self._null = _inverse_root(matrices[:, :k, :k], error)
        turned = left.mT @ matrices[:, :k, k:]
        self._coupling = self._root.mT @ turned
        rest = torch.cat([turned[values.isinf()], matrices[:, k:, k:].flatten(0, 1), below / self.norms[self._shared]])
        _, common, self._shared_root, self._shared_null = _inverse_root(triangle(rest), error)

        singular = torch.cat([values.reshape(-1), common])
        self.rank = int(singular.isfinite().sum())
        self._tolerance = min(max(error / min(common.tolist(), default=1), math.sqrt(error)), 1e-2)
        self.undetermined = self._lengths(self._null, self._shared_null) > self._tolerance
        self.condition_number = (singular.max() / singular.min()).item() if self.rank == len(singular) else math.inf
        """That of the diagonal blocks of the factor, which is at most J's."""

    def _lengths(self, own: Tensor, shared: Tensor) -> Tensor:
        """Of each column of the root, or of the basis of the null space."""
        lengths = torch.empty_like(self.norms)
        lengths[self._own] = vector_norm(torch.cat([own.mT, self._coupling @ shared.T], 2), dim=2)
        lengths[self._shared] = vector_norm(shared, dim=0)
        return lengths

    def unit_deviations(self) -> Tensor:
        return self._lengths(self._root, self._shared_root)

    def factor(self, gradients: Tensor | None) -> tuple[Tensor, Tensor]:
        scaled = self.norms.reciprocal().diag() if gradients is None else gradients / self.norms
        own = scaled[:, self._own]
        shared = scaled[:, self._shared] - torch.einsum("rgk,gks->rs", own, self._coupling)

        def through(blocks: Tensor, common: Tensor) -> Tensor:
            return torch.cat([torch.einsum("gjk,rgk->rgj", blocks, own).flatten(1), shared @ common.T], 1)

        lost = safe_norm(through(self._null, self._shared_null), 1) > self._tolerance * safe_norm(scaled, 1)
        return through(self._root, self._shared_root), lost

    def propagate(self, jacobian: Jacobian, variance: float) -> Tensor:
        """Quickly, if each row depends on one group alone."""
        if (arrow := Arrow.of(self.space, jacobian)) is None:
            return super().propagate(jacobian, variance)
        scaled, index = (arrow.entries(jacobian) / self.norms[arrow.columns])[:, _own_first(self.space)], arrow.index
        own, shared = scaled.tensor_split([self._own.shape[1]], 1)
        shared = shared - (own[..., None] * self._coupling[index]).sum(1)

        def through(blocks: Tensor, common: Tensor) -> Tensor:
            return safe_norm(torch.cat([(blocks[index] * own[:, None]).sum(2), shared @ common.T], 1), 1)

        lost = through(self._null, self._shared_null) > self._tolerance * safe_norm(scaled, 1)
        return scaled_errors(through(self._root, self._shared_root).masked_fill(lost, math.inf), variance)
