"""The errors of a function of one fit's parameters, by the delta method, with no matrix of their covariance."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlm.inference.covariance import Covariance
from torchlm.inference.derived import SUBJECT, formula_of
from torchlm.jacobians import check
from torchlm.jacobians.choice import choose_routes
from torchlm.jacobians.evaluator import Function
from torchlm.jacobians.grouped import FEW_COLUMNS, Arrow, group_routes
from torchlm.jacobians.route import Route
from torchlm.jacobians.source import CachedSource
from torchlm.linear.operator import Jacobian
from torchlm.problem.probe import points_near
from torchlm.problem.space import Space
from torchlm.problem.ties import Formula
from torchlm.tracing.detection import adapt
from torchlm.tracing.structure import Structure


class OfParameters:
    """A function of named parameters as a function of the free coordinates."""

    def __init__(self, function: Callable[..., Any], space: Space, x: Tensor, prefers_numpy: bool) -> None:
        self.space, named = space, space.named(space.values(x))
        formula = function if isinstance(function, Formula) else formula_of(function, list(named))
        self.names, values = formula.names, [named[name] for name in formula.names]
        self.model, value = adapt(formula, None, values, prefers_numpy=prefers_numpy, subject=SUBJECT)
        if value.is_complex():
            raise TypeError(f"{SUBJECT} returned complex values; derive their real and imaginary parts, or magnitude")
        self.eps = torch.finfo(value.dtype).eps
        self.differentiable = self.model.differentiable and (space.ties is None or space.ties.differentiable)

    def of_values(self, untied: Sequence[Tensor]) -> Tensor:
        named = self.space.named(untied if self.differentiable else [each.detach() for each in untied])
        return self.model(None, *(named[name] for name in self.names)).to(untied[0].dtype)

    def __call__(self, theta: Tensor) -> Tensor:
        return self.of_values(self.space.values(theta))


class Derived:
    def __init__(self, function: OfParameters, x: Tensor, information: Covariance, variance: float, limit: int) -> None:
        """`limit` is that on memory."""
        self.function, self.x, self.information, self.variance, self.limit = function, x, information, variance, limit
        self.value = function(x).detach()

    @cached_property
    def jacobian(self) -> Jacobian:
        function, space = self.function, self.function.space
        if space.groups and len(self.x) > FEW_COLUMNS and self.value.shape[:1] == (len(space.groups),):
            index = torch.arange(len(self.value), device=self.x.device).repeat_interleave(self.value[0].numel())
            if self._is_by_group():
                return self._by(group_routes(Arrow(space, index), function.differentiable))
        return self._by(choose_routes("autograd", Structure(differentiable=function.differentiable)))

    def _by(self, routes: list[Route]) -> Jacobian:
        function, bounds = Function(self.function, self.function.eps), self.function.space.bounds
        return CachedSource(function, routes, self.limit, bounds, may_rescue=True).verified(self.x)[1]

    def _is_by_group(self) -> bool:
        """Whether a value for each group depends on that group alone: moving half of them leaves the others' alone."""
        space, x, value = self.function.space, self.x, self.value
        other = points_near(x, space)[1]
        half = check.probe(len(value), x.dtype, x.device)
        for moved in (half > half.median(), half <= half.median()):
            own = space.columns[moved][:, ~space.is_shared]
            try:
                if (
                    not self.function(x.index_put((own,), other[own]))[~moved]
                    .nan_to_num()
                    .equal(value[~moved].nan_to_num())
                ):
                    return False
            except (ArithmeticError, ValueError):
                return False
        return True

    @property
    def errors(self) -> Tensor:
        """In the shape of the value; 0 where it depends on no free parameter."""
        errors = self.information.propagate(self.jacobian, self.variance)
        if self.variance == math.inf:
            errors = errors.masked_fill(self.information.propagate(self.jacobian, 1.0) == 0, 0)
        return errors.view(self.value.shape).masked_fill(self.value.isnan(), math.nan)
