"""The Laplace approximation of a large problem: the inverse of A = JᵀJ + Λ, in the form that suits J and the memory.

A parameter with a prior (λ > 0) is always determined. Those are eliminated first, and `Information` judges what the
data then say of the *free* ones, just as it does for a fit.

The effective number of parameters is γ = tr(A⁺JᵀJ). An entry with a prior adds 1 − λ (A⁻¹)ⱼⱼ to it, and the free ones
add their rank.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vector_norm

from torchlm.basics.memory import chunk_length
from torchlm.basics.tolerances import column_tolerance, rounding, singular_pivot
from torchlm.inference.covariance import (
    Covariance,
    Information,
    mark_undetermined,
    reduced,
    require_room_for_errors,
    scaled_errors,
)
from torchlm.jacobians import check
from torchlm.linear.cg import ConjugateGradients
from torchlm.linear.choice import choose_solver
from torchlm.linear.operator import Dense, Jacobian, mirror, positive, triangle
from torchlm.linear.ranks import Alone
from torchlm.linear.system import System
from torchlm.problem.prior import Prior

_SMALL = 300  # parameters; up to here a sparse problem is treated as a dense one
_SQUARES, _SQUARES_OF_SVD = 4.3, 17  # the matrices that are held at once, with room for J
_PROBES, _PROBES_OF_CG = 24, 6
_DAMPED_SHARE = 0.05  # A variance of which the damping decides more is infinite.
_CG_REMAINDER = 1e-2


class Posterior(Covariance):
    """A covariance that is applied by solves, a few functions at a time."""

    jacobian: Jacobian | None = None
    """J, if the answers still need it."""
    log_determinant: Tensor | None = None
    """Of I + JΛ⁻¹Jᵀ, where a factor gives it."""

    def __init__(self, precision: Tensor, memory_limit: int) -> None:
        self.precision, self.memory_limit = precision, memory_limit
        self.guard: Callable[[Callable[[], Any]], Any] = lambda work: work()
        """Runs the work of each answer. A `jacobian` that calls the user's code needs the model put back for it."""

    @abstractmethod
    def solve(self, gradients: Tensor) -> tuple[Tensor, Tensor]:
        """The rows gᵀA⁺, and the variances gᵀA⁺g, which are infinite for a function that is not determined."""

    @abstractmethod
    def effective(self, groups: Sequence[Tensor] = ()) -> list[Tensor]:
        """γ, and then its part in each of some masks of parameters that have a prior."""

    @property
    def _chunk(self) -> int:
        """How many functions to take at once."""
        length = len(self.precision) + (0 if self.jacobian is None else self.jacobian.shape[0])
        return chunk_length(2 * length * self.precision.element_size(), self.memory_limit)

    def _units(self, indices: Tensor) -> Iterator[Tensor]:
        for part in indices.split(self._chunk):
            yield self.precision.new_zeros(len(part), len(self.precision)).scatter_(1, part[:, None], 1.0)

    def _variances(self, indices: Tensor) -> Tensor:
        """Entries of the diagonal of A⁺."""
        return torch.cat([self.solve(units)[1] for units in self._units(indices)])

    def deviations(self, gradients: Tensor) -> Tensor:
        parts = [part for part in gradients.split(self._chunk) if len(part)]
        return torch.cat([self.precision[:0], *self.guard(lambda: [self.solve(part)[1] for part in parts])]).sqrt()

    def standard_errors(self, variance: float, indices: Tensor) -> Tensor:
        return scaled_errors(self.guard(lambda: self._variances(indices)).sqrt(), variance)

    def covariance(self, variance: float, indices: Tensor) -> Tensor:
        solved = map(self.solve, self._units(indices))
        parts = self.guard(lambda: [(rows[:, indices], variances) for rows, variances in solved])
        matrix, variances = (torch.cat(each) for each in zip(*parts, strict=True))
        matrix = (matrix + matrix.T) / 2
        matrix.diagonal().copy_(variances)
        return mark_undetermined(matrix.mul_(variance), variances.isinf(), variance)


class _Free:
    """The parameters without a prior, once the others are eliminated. RᵀR is their precision, for `rows` R."""

    def __init__(self, indices: Tensor, rows: Tensor, error: float) -> None:
        self.indices, self.rows, self.error = indices, rows, error
        self.information = Information(rows, error) if len(indices) else None
        self.root = rows.new_zeros(0, 0) if self.information is None else self.information.root

    @classmethod
    def of(cls, indices: Tensor, rows: Tensor, norms: Tensor, error: float) -> "_Free":
        """`norms` are those of their columns of J. What the elimination leaves of a column has all of its error."""
        if len(indices):
            loss = (norms / vector_norm(rows, dim=0)).nan_to_num(1, 1).amax().item()
            error = max(error, min(error * loss, math.sqrt(error)))
        return cls(indices, rows, error)

    def mark(self, variances: Tensor, gradients: Tensor) -> Tensor:
        if self.information is None:
            return variances
        return variances.masked_fill(self.information.deviations(gradients[:, self.indices]).isinf(), math.inf)


class Rooted(Posterior):
    """A⁺ = RᵀR, with R held as a matrix."""

    def __init__(self, root: Tensor, precision: Tensor, free: _Free, memory_limit: int) -> None:
        super().__init__(precision, memory_limit)
        self.root, self.free = root, free
        self.diagonal = vector_norm(root, dim=0).square()

    @classmethod
    def by_cholesky(cls, gram: Tensor, precision: Tensor, memory_limit: int) -> "Rooted":
        """For an A that is far from singular. If it is not positive definite, all answers are NaN."""
        matrix = gram.clone()
        matrix.diagonal().add_(precision)
        lower, info = torch.linalg.cholesky_ex(matrix)
        matrix.zero_().diagonal().fill_(1).masked_fill_(info != 0, math.nan)
        solve_triangular(lower, matrix.T, upper=False, out=matrix.T)
        self = cls(matrix.T, precision, _Free(info.new_zeros(0).long(), gram.new_zeros(0, 0), 0.0), memory_limit)
        self.log_determinant = (lower.diagonal().square() / precision).log().sum()
        return self

    @classmethod
    def by_qr(cls, jacobian: Jacobian, precision: Tensor, error: float) -> "Rooted":
        upper = jacobian.triangle(precision.new_zeros(jacobian.shape[0]))[:, :-1]
        held, free = precision.nonzero()[:, 0], (precision == 0).nonzero()[:, 0]
        count, order, norms = len(held), torch.cat([held, free]), vector_norm(upper[:, free], dim=0)
        if count:
            upper = triangle(torch.cat([upper[:, order], precision[order].sqrt().diag()]))
        rest = _Free.of(free, upper[count:, count:], norms, error)
        identity = torch.eye(count, dtype=upper.dtype, device=upper.device)
        inverse = solve_triangular(upper[:count, :count], identity, upper=True)
        root = upper.new_zeros(count + len(rest.root), len(precision))
        root[:count, held], root[count:, free] = inverse.T, rest.root
        root[count:, held] = -rest.root @ (inverse @ upper[:count, count:]).T
        return cls(root, precision, rest, jacobian.memory_limit)

    def solve(self, gradients: Tensor) -> tuple[Tensor, Tensor]:
        half = gradients @ self.root.T
        return half @ self.root, self.free.mark(half.square().sum(1), gradients)

    def _variances(self, indices: Tensor) -> Tensor:
        lost = torch.zeros_like(self.diagonal, dtype=torch.bool)
        if self.free.information is not None:
            lost[self.free.indices] = self.free.information.undetermined
        return self.diagonal.masked_fill(lost, math.inf)[indices]

    def effective(self, groups: Sequence[Tensor] = ()) -> list[Tensor]:
        pinned = self.precision * self.diagonal
        return [len(self.root) - pinned.sum(), *(((1 - pinned) * mask).sum() for mask in groups)]


class Woodbury(Posterior):
    """For few residuals: through the m × m matrix K = I + JΛ⁻¹Jᵀ of the parameters that have a prior."""

    jacobian: Jacobian

    def __init__(self, jacobian: Jacobian, precision: Tensor, error: float) -> None:
        super().__init__(precision, jacobian.memory_limit)
        self.jacobian, self.weights = jacobian, torch.where(precision > 0, 1 / precision, 0)
        kernel = mirror(jacobian.kernel(self.weights, uniform=True))
        self.ridge = (singular_pivot(torch.finfo(kernel.dtype).eps) * kernel.diagonal()).clamp(min=1)
        """1, unless rounding would swallow that."""
        kernel.diagonal().add_(self.ridge)
        self.lower, info = torch.linalg.cholesky_ex(kernel)
        self.lower.diagonal().masked_fill_(info != 0, math.nan)
        self.log_determinant = (self.lower.diagonal().square() / self.ridge).log().sum()
        free = (precision == 0).nonzero()[:, 0]
        columns = self._columns(free) if len(free) else kernel.new_zeros(len(kernel), 0)
        rows = solve_triangular(self.lower, columns, upper=False)
        self.free = _Free.of(free, rows, vector_norm(columns, dim=0), error)
        self.coupling = solve_triangular(self.lower.T, rows @ self.free.root.T, upper=True)

    def solve(self, gradients: Tensor) -> tuple[Tensor, Tensor]:
        """gᵀθ is estimated by aᵀr, with the variance ‖a‖² + ‖g − Jᵀa‖² in the metric Λ⁻¹. Nothing cancels in that."""
        free, spread = self.free, gradients * self.weights
        images = torch.cat([block @ spread.T for block in self.jacobian.row_blocks()])
        whitened = gradients[:, free.indices] @ free.root.T - images.T @ self.coupling
        combinations = torch.cholesky_solve(images, self.lower).T + whitened @ self.coupling.T
        left, start = gradients.clone(), 0
        for block in self.jacobian.row_blocks():
            left.addmm_(combinations[:, start : (start := start + len(block))], block, alpha=-1)
        products = left * self.weights
        variances = combinations.square().sum(1) + (left * products).sum(1)
        products[:, free.indices] = whitened @ free.root
        return products, free.mark(variances, gradients)

    def _variances(self, indices: Tensor) -> Tensor:
        """The prior's variance less what the data take from it, wherever that leaves digits."""
        parts = []
        for part in indices.split(self.jacobian.chunk(len(self.lower))):
            columns, prior = self._columns(part) * self.weights[part], self.weights[part]
            taken = solve_triangular(self.lower, columns, upper=False).square().sum(0)
            parts.append(prior - taken + (columns.T @ self.coupling).square().sum(1))
            if (cancelled := taken >= 0.9 * prior).any():
                parts[-1][cancelled] = super()._variances(part[cancelled])
        return torch.cat(parts)

    def _columns(self, indices: Tensor) -> Tensor:
        return torch.cat([block[:, indices] for block in self.jacobian.row_blocks()])

    def effective(self, groups: Sequence[Tensor] = ()) -> list[Tensor]:
        inverse = torch.cholesky_inverse(self.lower).addmm_(self.coupling, self.coupling.T, alpha=-1)
        total = (1 - inverse.diagonal() * self.ridge).sum()
        if len(groups) == 1 and torch.equal(groups[0], self.precision > 0):
            return [total, total - len(self.free.root)]
        kernels = (mirror(self.jacobian.kernel(self.weights * mask, uniform=True)) for mask in groups)
        return [total, *(kernel.mul_(inverse).sum() for kernel in kernels)]


class Implicit(Posterior):
    """By solves with a solver of the iteration, so that nothing n × n is formed.

    The free parameters are damped by a trace μ. A variance then falls short by μ dv/dμ, which one more solve gives. If
    that is a large share of it, it is μ and not the data that keeps the variance finite.
    """

    jacobian: Jacobian

    def __init__(self, jacobian: Jacobian, precision: Tensor, ranks: Alone, rough: bool) -> None:
        super().__init__(precision, jacobian.memory_limit)
        system = System(jacobian, precision.new_zeros(jacobian.shape[0]), precision, torch.zeros_like(precision), ranks)
        self.jacobian, self.solver, self.rough = jacobian, choose_solver("auto", jacobian)(system), rough
        self.scale = positive(self.solver.diagonal) * (precision == 0)
        self.mu = rounding(torch.finfo(precision.dtype).eps)
        self.is_iterative = isinstance(self.solver, ConjugateGradients)
        self._factor(self.mu)

    def _factor(self, mu: float) -> None:
        if not self.solver.factor(mu, self.scale) > 0 and not self.rough:
            raise ValueError(
                f"JᵀJ cannot be factored in {self.precision.dtype}, even with a little damping; use float64, hold "
                "redundant parameters still, or set weight_decay"
            )

    def _solve(self, rows: Tensor) -> Tensor:
        solved = self.solver.solve_many(rows.T).T
        for row, right in zip(solved, rows, strict=True) if self.is_iterative and not self.rough else ():
            image = (
                self.jacobian.transposed_times(self.jacobian.times(row)) + self.solver.shift(self.mu, self.scale) * row
            )
            norms = positive(self.solver.diagonal).sqrt()
            if not vector_norm((image - right) / norms) <= _CG_REMAINDER * vector_norm(right / norms):
                raise MemoryError(
                    "no factorization of JᵀJ fits in memory_limit, and conjugate gradients did not converge on it; "
                    "raise memory_limit or weight_decay, or hold most parameters still with requires_grad_(False)"
                )
        return solved

    def solve(self, gradients: Tensor) -> tuple[Tensor, Tensor]:
        first = self._solve(gradients)
        second = self._solve(self.mu * self.scale * first) if self.scale.any() else torch.zeros_like(first)
        return first + second, _undamped((gradients * first).sum(1), (gradients * second).sum(1))

    def _variances(self, indices: Tensor) -> Tensor:
        if self.is_iterative or len(indices) <= _PROBES:
            return super()._variances(indices)
        first = self.solver.inverse_diagonal(indices)
        if not self.scale.any():
            return first
        try:
            self._factor(2 * self.mu)
            return _undamped(first, first - self.solver.inverse_diagonal(indices))
        finally:
            self._factor(self.mu)

    def effective(self, groups: Sequence[Tensor] = ()) -> list[Tensor]:
        """Hutchinson's estimate of diag(S A⁻¹ S), with S² = Λ + μD. Its leading directions are taken out and summed
        exactly, which counts the few that a gauge leaves undetermined."""
        root, count = self.solver.shift(self.mu, self.scale).sqrt(), len(self.precision)
        probes = _PROBES_OF_CG if self.is_iterative else _PROBES
        signs = check.probe(2 * probes * count, root.dtype, root.device).sign().view(2, probes, count)

        def apply(rows: Tensor) -> Tensor:
            return self.solver.solve_many((rows * root).T).T * root

        images, pinned = apply(signs[0]), torch.zeros_like(root)
        if not self.is_iterative:
            basis = torch.linalg.qr(apply(signs[1]).T).Q.T
            images, pinned = images - images @ basis.T @ basis, (basis * apply(basis)).sum(0)
        pinned = pinned + (signs[0] * images).mean(0)
        total = count - pinned.sum()
        return [total if self.precision.any() else total.round(), *(((1 - pinned) * mask).sum() for mask in groups)]


def _undamped(variances: Tensor, shortfalls: Tensor) -> Tensor:
    return (variances + shortfalls).masked_fill(~(shortfalls <= _DAMPED_SHARE * variances), math.inf)


def posterior_of(
    jacobian: Jacobian, precision: Tensor, error: float, ranks: Alone, gram: Tensor | None = None, rough: bool = False
) -> Posterior:
    """From a J whose columns have a relative `error`, and JᵀJ if that is at hand.

    A `rough` one serves only to count γ. It takes the fastest form, and adds what keeps its factor from failing.
    """
    (rows, columns), limit, eps = jacobian.shape, jacobian.memory_limit, torch.finfo(precision.dtype).eps

    def fits(entries: float) -> bool:
        return entries * precision.element_size() <= limit

    if jacobian.solvers()[0] not in ("cholesky", "kernel") and columns > _SMALL:
        return Implicit(jacobian, precision, ranks, rough)
    may_use_qr, free = fits(_SQUARES_OF_SVD * columns**2), int((precision == 0).sum())
    kernel_fits = fits(_SQUARES * rows**2 + _SQUARES_OF_SVD * free * (rows + free))
    if jacobian.has_kernel and rows < columns and kernel_fits and gram is None and 2 * free < columns:
        posterior = Woodbury(jacobian, precision, error)
        if rough or not may_use_qr or (posterior.ridge.amax() == 1 and posterior.lower.diagonal().isfinite().all()):
            return posterior
    elif fits(_SQUARES * columns**2) and (rough or may_use_qr or not free):
        gram = jacobian.normal_equations(precision.new_zeros(rows))[0] if gram is None else gram
        least = singular_pivot(eps) * positive(gram.diagonal()) if rough else precision
        rooted = Rooted.by_cholesky(gram, precision.maximum(least), limit)
        inflation = (rooted.diagonal * (gram.diagonal() + precision)).amax()
        if rough or inflation < 1 / max(singular_pivot(eps) if not free else column_tolerance(eps), error**2):
            return rooted
        del gram, rooted
    return Rooted.by_qr(jacobian, precision, error) if may_use_qr else Implicit(jacobian, precision, ranks, rough)


def restricted_posterior(jacobian: Jacobian, precision: Tensor, error: float, normals: Tensor) -> Rooted:
    """Under the active constraints whose gradients are `normals`."""
    require_room_for_errors(len(precision), precision, jacobian.memory_limit)
    information = Information(reduced(jacobian), error, Prior(precision), normals=normals)
    norms, count = information.norms, information.fitted
    basis = torch.linalg.svd(information.root * norms, full_matrices=False).U[:, :count]
    rows = information.singular_values[:, None] * information.directions * norms
    free = _Free(torch.arange(len(norms), device=norms.device), rows, error)
    return Rooted(basis.T @ information.root, precision, free, jacobian.memory_limit)


def as_plain_data(posterior: Posterior) -> dict[str, Any]:
    """For a pickle."""
    data = {"precision": posterior.precision, "memory_limit": posterior.memory_limit}
    if isinstance(posterior, Rooted):
        return data | {
            "root": posterior.root,
            "free": (posterior.free.indices, posterior.free.rows, posterior.free.error),
        }
    assert posterior.jacobian is not None
    sparse = posterior.guard(posterior.jacobian.sparse)
    return data | {"jacobian": posterior.guard(posterior.jacobian.dense) if sparse is None else sparse}


def from_plain_data(data: dict[str, Any], error: float) -> Posterior:
    precision, limit = data["precision"], data["memory_limit"]
    if "root" in data:
        return Rooted(data["root"], precision, _Free(*data["free"]), limit)
    return posterior_of(Dense("autograd", data["jacobian"].to_dense(), limit), precision, error, Alone())
