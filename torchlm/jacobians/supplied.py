"""Jacobians that SciPy's `jac` argument asks for: the user's own, and the complex step."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.jacobians.central import expand_by_differences
from torchlm.jacobians.evaluator import Evaluation
from torchlm.jacobians.route import Route, Total
from torchlm.linear.operator import Jacobian
from torchlm.problem.model import adapt
from torchlm.solver.objective import Expansion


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
    model, _ = adapt(
        lambda *arguments: _as_matrix(jac(*arguments)),
        x,
        split(start),
        prefers_numpy=prefers_numpy,
        subject="jac",
        jacobian="central",
    )
    count, rows = len(start), int(np.prod(shape))

    def derivative(theta: Tensor) -> Tensor:
        matrix = model(x, *split(theta))
        expected = (count, rows) if transposed else (rows, count)
        if matrix.shape not in (expected, (*shape, count)) and not (1 in expected and matrix.numel() == rows * count):
            raise ValueError(
                f"jac returned shape {tuple(matrix.shape)}, but {rows} residuals and {count} parameters call for "
                f"{expected}"
            )
        return (matrix if transposed else matrix.reshape(rows, count).T).reshape(count, *shape)

    return derivative


def as_real_rows(transposed: Tensor, is_complex: bool) -> Tensor:
    """J for the real vector of residuals, from Jᵀ."""
    if is_complex:
        transposed = torch.view_as_real(transposed.to(transposed.dtype.to_complex()).resolve_conj())
    elif transposed.is_complex():
        raise ValueError("jac returned complex values, but the residuals are real")
    return transposed.reshape(len(transposed), -1).T


def _complex_step(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    steps = torch.finfo(x.dtype).eps * torch.where(x == 0, 1, x.abs())
    values = torch.stack([function(x + 1j * row).reshape(-1) for row in steps.diag()], 1)
    if not values.is_complex():
        raise ValueError('jac="cs" needs a function that carries complex numbers through, but it returned real ones')
    return values.imag / steps
