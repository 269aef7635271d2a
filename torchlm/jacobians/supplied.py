"""Jacobians that SciPy's `jac` argument asks for: the user's own, and the complex step."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.memory import default_limit
from torchlm.jacobians.central import expand_by_differences
from torchlm.jacobians.evaluator import Evaluation
from torchlm.jacobians.interface import Expansion
from torchlm.jacobians.route import Route, Total
from torchlm.linear.operator import Jacobian
from torchlm.linear.sparse.matrix import BlockSparse, canonical, from_scipy
from torchlm.linear.sparse.products import Products
from torchlm.tracing.detection import adapt

_NOT_REAL = "jac returned complex values, but the residuals are real"


class Supplied(Route):
    def __init__(self, derivative: Callable[[Tensor], Tensor], name: str = "user") -> None:
        """`derivative` returns the real m × n matrix."""
        self.derivative, self.name = derivative, name

    def prepare(self, at: Evaluation) -> Tensor:
        return at.residuals

    def _matrix(self, x: Tensor, _: Tensor | None = None) -> Tensor:
        return self.derivative(x).detach().to(x.dtype)

    def jacobian(self, at: Evaluation) -> Jacobian:
        return at.dense(self.name, self._matrix(at.x))

    def expand(self, at: Evaluation, total: Total) -> Expansion:
        return expand_by_differences(at, total, self._matrix, at.evaluator.eps, self.name)


class ComplexStep(Supplied):
    """Im f(x + ih)/h, which is exact to rounding for an analytic f because nothing is subtracted."""

    def __init__(self, function: Callable[[Tensor], Tensor], is_complex: bool) -> None:
        if is_complex:
            raise ValueError('jac="cs" needs real residuals; leave it out')
        super().__init__(partial(_complex_step, function), "complex step")


class SuppliedSparse(Supplied):
    """A sparse matrix or a linear operator, which is never made dense except for Newton's method."""

    def __init__(self, derivative: Callable[[Tensor], Any], shape: tuple[int, int], is_complex: bool) -> None:
        """`derivative` returns the user's own object. `shape` counts a complex residual once."""
        super().__init__(derivative)
        self.shape, self.is_complex = shape, is_complex
        self._previous: BlockSparse | None = None

    def _matrix(self, x: Tensor, _: Tensor | None = None) -> Tensor:
        return self._read(x, default_limit(x.device)).dense()

    def jacobian(self, at: Evaluation) -> Jacobian:
        return self._read(at.x, at.memory_limit)

    def _read(self, x: Tensor, memory_limit: int) -> Jacobian:
        given: Any = self.derivative(x)
        if (shape := tuple(np.shape(given))) != self.shape:
            raise _wrong_shape(shape, *self.shape, self.shape)
        if hasattr(given, "matvec") and not self.is_complex:
            return Products(self.name, given, x, memory_limit)
        matrix = canonical(_as_matrix(given) if hasattr(given, "matvec") else given)
        if self.is_complex:
            from scipy.sparse import vstack

            matrix = vstack([matrix.real, matrix.imag], "csr")[np.arange(2 * shape[0]).reshape(2, -1).T.ravel()]
        elif matrix.dtype.kind == "c":
            raise ValueError(_NOT_REAL)
        self._previous = from_scipy(self.name, matrix, x, memory_limit, self._previous)
        return self._previous


def _wrong_shape(came: tuple[int, ...], rows: int, count: int, expected: tuple[int, int]) -> ValueError:
    return ValueError(f"jac returned shape {came}, but {rows} residuals and {count} parameters call for {expected}")


def _is_sparse(jacobian: Any) -> bool:
    if isinstance(jacobian, Tensor):
        return jacobian.layout != torch.strided
    return hasattr(jacobian, "toarray") or hasattr(jacobian, "matvec")


def user_route(jac: Callable[..., Any], extras: Any, start: Tensor, output: Tensor, prefers_numpy: bool) -> Supplied:
    """For jac(extras, θ), the Jacobian of a function with this output. What it returns first decides how J is held."""
    returned: list[Any] = []

    def set_aside(*arguments: Any) -> Any:
        """An adapter passes on arrays only."""
        returned[:] = [jac(*arguments)]
        return returned[0] if not _is_sparse(returned[0]) and is_first else arguments[-1][:1]

    is_first, is_complex, shape = True, output.is_complex(), tuple(output.shape)
    model, first = adapt(set_aside, extras, [start], prefers_numpy=prefers_numpy, subject="jac", jacobian="central")
    if not _is_sparse(returned.pop()):
        dense = replace(model, function=lambda *arguments: _as_matrix(jac(*arguments)))
        transposed = _transposed(_reusing(first, start, lambda theta: dense(extras, theta)), len(start), shape, False)
        return Supplied(lambda theta: as_real_rows(transposed(theta), is_complex))
    is_first = False

    def derivative(theta: Tensor) -> Any:
        model(extras, theta)
        return returned.pop()

    return SuppliedSparse(derivative, (output.numel(), len(start)), is_complex)


def _as_matrix(jacobian: Any) -> Any:
    """Sparse matrices and linear operators become dense."""
    if isinstance(jacobian, Tensor):
        return jacobian.to_dense()
    if hasattr(jacobian, "toarray"):
        return jacobian.toarray()
    return jacobian.matmat(np.eye(jacobian.shape[1])) if hasattr(jacobian, "matmat") else jacobian


def user_jacobian(
    jac: Callable[..., Any],
    x: Any,
    split: Callable[[Tensor], Any],
    start: Tensor,
    shape: tuple[int, ...],
    prefers_numpy: bool,
    transposed: bool = False,
) -> Callable[[Tensor], Tensor]:
    """θ → Jᵀ, of shape (n, *shape), from jac(x, *split(θ)), which returns J with the parameters last."""
    model, first = adapt(
        lambda *arguments: _as_matrix(jac(*arguments)),
        x,
        split(start),
        prefers_numpy=prefers_numpy,
        subject="jac",
        jacobian="central",
    )
    matrix = _reusing(first, start, lambda theta: model(x, *split(theta)))
    return _transposed(matrix, len(start), shape, transposed)


def _reusing(first: Tensor, start: Tensor, jac: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """The call that found the function's library serves the first iteration too."""
    unused = [first.detach()]

    def matrix(theta: Tensor) -> Tensor:
        kept = unused.pop() if unused else None
        return kept if kept is not None and not theta.requires_grad and theta.equal(start) else jac(theta)

    return matrix


def _transposed(
    jac: Callable[[Tensor], Tensor], count: int, shape: tuple[int, ...], transposed: bool
) -> Callable[[Tensor], Tensor]:
    rows = int(np.prod(shape))

    def derivative(theta: Tensor) -> Tensor:
        matrix = jac(theta)
        expected = (count, rows) if transposed else (rows, count)
        if matrix.shape not in (expected, (*shape, count)) and not (1 in expected and matrix.numel() == rows * count):
            raise _wrong_shape(tuple(matrix.shape), rows, count, expected)
        return (matrix if transposed else matrix.reshape(rows, count).T).reshape(count, *shape)

    return derivative


def as_real_rows(transposed: Tensor, is_complex: bool) -> Tensor:
    """J for the real vector of residuals, from Jᵀ."""
    if is_complex:
        transposed = torch.view_as_real(transposed.to(transposed.dtype.to_complex()).resolve_conj())
    elif transposed.is_complex():
        raise ValueError(_NOT_REAL)
    return transposed.reshape(len(transposed), -1).T


def _complex_step(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    steps = torch.finfo(x.dtype).eps * torch.where(x == 0, 1, x.abs())
    values = torch.stack([function(x + 1j * row).reshape(-1) for row in steps.diag()], 1)
    if not values.is_complex():
        raise ValueError('jac="cs" needs a function that carries complex numbers through, but it returned real ones')
    return values.imag / steps
