"""The covariance of the parameters, and the delta method: var f = v ∇fᵀ A⁺ ∇f, with A = JᵀJ + Λ and v the noise.

`Covariance` is what every form of A⁺ answers. A fit holds it as a factor: `Information` here, or `BlockInformation` in
`arrow.py` for groups. The forms in `laplace.py` serve an optimizer, whose parameters may be too many for that.

`Information` takes the SVD of the undamped J with unit columns, so that neither units nor μ can change it. A singular
value that cannot be told from zero is a direction in which the data say nothing. The parameters that take part in one
get an infinite variance. The others are estimable, and the pseudo-inverse gives theirs exactly.

Under active constraints A⁺ is Z(ZᵀAZ)⁺Zᵀ, where the columns of Z span the moves that keep them. The constraints'
gradients join J as rows, which those moves do not feel, and the factor of A⁺ is then projected onto the moves.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.basics.memory import in_words
from torchlm.basics.scalars import Scalar
from torchlm.basics.tolerances import half_digits
from torchlm.linear.operator import Jacobian, safe_norm, triangle
from torchlm.problem.prior import Prior

_SQUARES = 18  # n × n matrices held at once: J and its factors, and the SVD with its workspace
_LONG = 10_000  # rows from which JᵀJ is worth trying
_GRAM_DIGITS = 1e7  # JᵀJ serves if its least eigenvalue is this many ε of its largest.


def require_room_for_errors(count: int, like: Tensor, limit: int) -> None:
    """Refuse parameters whose `Information` cannot be computed within the limit on memory."""
    if (need := _SQUARES * count * count * like.element_size()) > limit:
        raise MemoryError(
            f"the errors of {count:,} parameters need {in_words(need)}, but memory_limit is {in_words(limit)}; raise "
            "it, use groups= if most parameters belong to one group of points, or use least_squares, which computes "
            "no errors"
        )


def reduced(jacobian: Jacobian) -> Tensor:
    """A matrix of few rows with the same JᵀJ; or zeros, if J is not finite."""
    if jacobian.shape[0] > _LONG:
        gram = jacobian.gram()
        norms = gram.diagonal().sqrt()
        values, vectors = torch.linalg.eigh((gram / norms / norms[:, None]).nan_to_num(0, 0, 0))
        if values[0] > _GRAM_DIGITS * torch.finfo(gram.dtype).eps * values[-1]:
            return values.sqrt()[:, None] * vectors.T * norms
    pending: list[Tensor] = []
    for block in jacobian.row_blocks():
        pending.append(triangle(block))
        if sum(map(len, pending)) > 2 * jacobian.shape[1]:
            pending = [triangle(torch.cat(pending))]
    matrix = triangle(torch.cat(pending))
    return matrix if matrix.isfinite().all() else torch.zeros_like(matrix)


def scaled_errors(deviations: Tensor, variance: float) -> Tensor:
    """From deviations for unit variance. What is undetermined stays so in an exact fit, and all is if v is unknown."""
    return (variance**0.5 * deviations).masked_fill(deviations.isinf() | (variance == math.inf), math.inf)


def mark_undetermined(covariance: Tensor, lost: Tensor, variance: float) -> Tensor:
    """The same rule for the rows and columns of a matrix, in place."""
    return covariance.masked_fill_(lost[:, None] | lost | (not variance < math.inf), math.inf)


def _orthonormal(rows: Tensor) -> tuple[Tensor, Tensor]:
    """A basis of their span, followed by zeros for those that are redundant; and which rows are the basis."""
    lengths = safe_norm(rows, -1)[..., None]
    _, values, basis = torch.linalg.svd(rows / lengths.masked_fill(lengths == 0, 1), full_matrices=False)
    independent = values > half_digits(torch.finfo(rows.dtype).eps)
    return basis * independent[..., None], independent


class Covariance(ABC):
    """A⁺, in any form. `gradients` has a row for each of some functions of the parameters."""

    @abstractmethod
    def deviations(self, gradients: Tensor) -> Tensor:
        """√(gᵀA⁺g) for each row g; infinite for a function that is not estimable."""

    def propagate(self, jacobian: Jacobian, variance: float) -> Tensor:
        """The delta method: the standard errors of the functions whose Jacobian this is."""
        deviations = [self.deviations(block) for block in jacobian.row_blocks()]
        return scaled_errors(torch.cat(deviations), variance)


class FactoredCovariance(Covariance):
    """One whose factor can be applied. For `gradients`, None stands for the parameters themselves."""

    norms: Tensor
    """Of the columns of J. They come in last, as their squares may not be representable."""
    undetermined: Tensor
    rank: Scalar
    constrained: Scalar = 0
    """How much of the rank is owed to active constraints."""

    @property
    def fitted(self) -> Scalar:
        """The number of directions that the data determine."""
        return self.rank - self.constrained

    @abstractmethod
    def factor(self, gradients: Tensor | None) -> tuple[Tensor, Tensor]:
        """F, with FFᵀ the covariance of the functions for unit variance; and which of them are not estimable."""

    @abstractmethod
    def unit_deviations(self) -> Tensor:
        """Of the parameters, if the columns of J had unit length."""

    def deviations(self, gradients: Tensor) -> Tensor:
        factor, lost = self.factor(gradients)
        return safe_norm(factor, 1).masked_fill(lost, math.inf)

    def standard_errors(self, variance: Scalar) -> Tensor:
        errors = variance**0.5 * self.unit_deviations() / self.norms
        return errors.masked_fill(self.undetermined | (variance == math.inf), math.inf)

    def covariance(self, variance: float, gradients: Tensor | None = None) -> Tensor:
        factor, lost = self.factor(gradients)
        factor = factor * variance**0.5
        return mark_undetermined(factor @ factor.T, lost, variance)

    def correlation(self, gradients: Tensor | None = None) -> Tensor:
        """NaN between what is not estimable and anything else."""
        factor, lost = self.factor(gradients)
        unit = (factor / safe_norm(factor, 1)[:, None]).nan_to_num_(0)
        return (unit @ unit.T).clamp_(-1, 1).masked_fill_(lost[:, None] | lost, math.nan).fill_diagonal_(1)


class Information(FactoredCovariance):
    """What the data and the priors say about the parameters, for residuals of unit variance.

    Vectors have shape (n,), or (n, B) for a batch. The matrices, and the methods that return one, are for one fit.
    """

    def __init__(
        self,
        rows: Tensor,
        error: float,
        prior: Prior | None = None,
        idle: Tensor | None = None,
        normals: Tensor | None = None,
    ) -> None:
        """`rows` is a finite J, ([B,] m, n), whose columns have a relative `error`. Those marked `idle` count as 0.

        `normals`, ([B,] k, n), are the gradients of the active constraints, or 0.
        """
        count = rows.shape[-1]
        if idle is not None:
            rows = rows * ~idle.t()[..., None, :]
        matrix = rows
        if prior is not None or rows.shape[-2] < count:
            below = rows.new_zeros(count) if prior is None else prior.precision.sqrt().t()
            matrix = torch.cat([rows, below.expand(*rows.shape[:-2], count).diag_embed()], -2)
        norms = safe_norm(matrix, -2)
        self.has_effect = (norms > 0).t()
        norms = norms.masked_fill(norms == 0, 1)
        matrix = matrix / norms[..., None, :]
        if normals is not None:
            normals, independent = _orthonormal(normals / norms[..., None, :])
            matrix = torch.cat([matrix, normals], -2)
        _, values, self.directions = torch.linalg.svd(matrix, full_matrices=False)
        kept = values > error * values[..., :1]
        # An error in J turns the null space by its size over the gap to the next singular value.
        gap = values.masked_fill(~kept, math.inf).amin(-1, keepdim=True)
        self._tolerance = (error / gap).clamp(min=math.sqrt(error)).clamp(max=1e-2)
        self.undetermined = (vector_norm(self.directions * ~kept[..., None], dim=-2) > self._tolerance).t()
        self.norms, self.singular_values = norms.t(), values.t()
        self.rank = kept.sum(-1) if kept.ndim > 1 else int(kept.sum())
        self._root = self.directions / values.masked_fill(~kept, math.inf)[..., None]
        """For unit columns."""
        self._rounding: Tensor | None = None
        """Of each column of the root, if it is a difference."""
        if normals is not None:
            self.constrained = independent.sum(-1) if kept.ndim > 1 else int(independent.sum())
            held = torch.linalg.svd(self._root @ normals.mT, full_matrices=False).U * independent[..., None, :]
            self._rounding = error * vector_norm(self._root, dim=-2)
            self._root = self._root - held @ (held.mT @ self._root)
            self._root *= (vector_norm(self._root, dim=-2) > self._rounding)[..., None, :]

    def unit_deviations(self) -> Tensor:
        return vector_norm(self._root, dim=-2).t()

    def covariances(self, variance: Tensor) -> Tensor:
        """(B, n, n) for a batch. Only the entries of parameters that are determined mean anything."""
        root = self._root / self.norms.t()[:, None] * variance.sqrt()[:, None, None]
        return root.mT @ root

    @property
    def root(self) -> Tensor:
        """R, of `rank` rows, with RᵀR the pseudo-inverse of JᵀJ."""
        return self._root[: self.rank] / self.norms

    @property
    def null(self) -> Tensor:
        return self.directions[self.rank :]

    @property
    def condition_number(self) -> float:
        values = self.singular_values
        return (values[0] / values[-1]).item() if self.rank == len(values) else math.inf

    def factor(self, gradients: Tensor | None) -> tuple[Tensor, Tensor]:
        if gradients is None:
            return self.root.T, self.undetermined
        scaled = gradients / self.norms
        lost = safe_norm(scaled @ self.null.T, 1) > self._tolerance * safe_norm(scaled, 1)
        factor = scaled @ self._root[: self.rank].T
        if self._rounding is not None:  # A function that the constraints hold still has no error at all.
            factor *= (safe_norm(factor, 1) > scaled.abs() @ self._rounding)[:, None]
        return factor, lost

    @cached_property
    def groups(self) -> list[list[int]]:
        """The undetermined parameters, gathered into sets that trade off against each other."""
        links = (self.null.T @ self.null).abs() > self._tolerance / 2
        groups: list[set[int]] = []
        for j in self.undetermined.nonzero()[:, 0].tolist():
            linked = {j, *(links[j] & self.undetermined).nonzero()[:, 0].tolist()}
            touching = [group for group in groups if group & linked]
            groups = [group for group in groups if group not in touching] + [linked.union(*touching)]
        return sorted(sorted(group) for group in groups)
