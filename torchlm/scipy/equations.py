"""A function of one vector as a least-squares problem: what `least_squares` and `solve` share."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import Kind, is_tracked, real_vector
from torchlm.basics.trees import leaves, map_arrays
from torchlm.inference.gradients import without_gradients
from torchlm.inference.implicit import wants_gradients
from torchlm.jacobians.choice import choose_routes
from torchlm.jacobians.evaluator import REFUSALS, Function
from torchlm.jacobians.fallback import Fallback
from torchlm.jacobians.route import Route
from torchlm.jacobians.source import CachedSource, defined_start
from torchlm.jacobians.sparse.differences import ColouredDifferences, read_pattern
from torchlm.jacobians.supplied import ComplexStep, SuppliedSparse, user_route
from torchlm.linear.operator import Dense, Jacobian
from torchlm.linear.sparse.matrix import BlockSparse
from torchlm.linear.sparse.products import Products
from torchlm.problem.constraints import read_constraints
from torchlm.problem.curve import Curve
from torchlm.problem.data import Data
from torchlm.problem.names import space_of_vector
from torchlm.problem.noise import Noise
from torchlm.problem.probe import Probe
from torchlm.results.result import Result
from torchlm.scipy.options import translate
from torchlm.scipy.workers import in_workers
from torchlm.solver.compiled.run import Run, account_of_function
from torchlm.solver.run import Solution
from torchlm.tracing.adapter import Adapter
from torchlm.tracing.detection import adapt
from torchlm.tracing.structure import Structure

_MANY = 100  # parameters


@dataclass
class _Call:
    """fun(x, *args, **kwargs) in the form of a model."""

    function: Callable[..., Any]
    extras: Any = None

    def __call__(self, extras: Any, x: Any) -> Any:
        args, kwargs = self.extras or extras
        return self.function(x, *args, **kwargs)


def scipy_jacobian(solution: Solution) -> Jacobian:
    """Under a robust loss SciPy scales each row by the root of the loss's curvature."""
    if (loss := solution.problem.loss) is None:
        return solution.jacobian
    curvature = loss.curvature(solution.residuals)
    return solution.jacobian.weighted(curvature.clamp(min=torch.finfo(curvature.dtype).eps).sqrt())


class Equations:
    def __init__(
        self, caller: Callable[..., Any], fun: Any, x0: Any, jac: Any, bounds: Any, args: Any, kwargs: Any, given: Any
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be a function that returns the residuals, not a {type(fun).__name__}")
        if not isinstance(args, tuple | list | np.ndarray | Tensor) or not isinstance(kwargs or {}, Mapping):
            raise TypeError("args must be a tuple and kwargs a dict; for one argument write args=(value,)")
        self.given = tuple(args), dict(kwargs or {})
        self.kind = kind = Kind.of(x0=x0, args=args, kwargs=kwargs)
        self.space = space_of_vector(x0, bounds, kind)
        self.start = self.space.start
        self.translation = translate(caller, given, jac, len(self.start), kind)
        settings = self.translation.settings
        self.fun, self.requested = fun, "central" if callable(jac) or jac == "cs" else settings.options.jacobian
        self.account = account_of_function(fun, self.given, self.space, settings) if self.requested == "auto" else None
        self.is_recalled, self.is_constant = self._recall(), False
        try:
            if not self.is_recalled:
                self._trace()
        except REFUSALS:
            if self.space.bounds is None or not self.space.active(self.start).any():
                raise
            self.start = self.space.bounds.inside(self.start)
            self._trace()
        shape = tuple(self.output.shape)
        if not self.output.numel():
            raise ValueError("fun returned no residuals; there is nothing to fit")
        if len(shape) == 2 and shape[0] == shape[1] > 1 and self.output.numel() != len(self.start):
            raise ValueError(
                f"fun returned shape {shape}, as when a column ({shape[0]}, 1) and a vector ({shape[0]},) broadcast by "
                "accident; give them one shape, or flatten the residuals if the matrix is meant"
            )
        self.pattern = self.translation.pattern
        if self.pattern is not None:
            self.pattern = read_pattern(self.pattern, (self.output.numel(), len(self.start)), self.output.is_complex())
        self.supplied = self._supplied(jac)

    def _recall(self) -> bool:
        """A function whose last run was a kernel's is called once, and is traced only if the kernel gives up."""
        if self.account is None or (model := self.account.recall(_Call(self.fun), not self.kind.tensors)) is None:
            return False
        extras = self._converted()
        try:
            output = model.plain(extras, self.start.clone())
        except Exception:  # The trace will say what is wrong.
            return False
        self._use(model, extras, output.detach())
        return True

    def _trace(self) -> None:
        extras, given = self._converted(), {"prefers_numpy": not self.kind.tensors, "jacobian": self.requested}
        model, output = adapt(_Call(self.fun), extras, [self.start], subject="fun", **given)  # type: ignore[arg-type]
        self._use(model, extras, output)

    def _converted(self) -> Any:
        def convert(array: Any) -> Any:
            if isinstance(array, np.ndarray):
                if type(array) is not np.ndarray or array.dtype.kind not in "biufc":
                    return array
                array = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
            return array.to(self.kind.device, self.kind.dtype if array.is_floating_point() else array.dtype)

        return map_arrays(convert, self.given, Tensor | np.ndarray)

    def _use(self, model: Adapter, extras: Any, output: Tensor) -> None:
        """The extra arguments go to the function in its own library, or exactly as they came if that is NumPy."""
        self.untouched = partial(model.plain, extras)
        if (model.is_numpy or model.has_numpy_fallback) and not self.kind.tensors:
            own = Adapter(_Call(self.fun, self.given), "fun", is_numpy=True)
            self.untouched = partial(own, None)
            may_write = model.mutates_arguments and any(isinstance(each, Tensor) for each in leaves(extras))
            if model.is_numpy or may_write:  # What it writes to its arguments must reach the caller's arrays.
                extras, model = None, own
        self.model, self.extras, self.output = model, extras, output
        self.constants = map_arrays(Tensor.detach, extras)

    def _supplied(self, jac: Any) -> list[Route]:
        if callable(jac):
            call = _Call(jac, self.given if self.extras is None else None)
            return [user_route(call, self.constants, self.start, self.output, not self.kind.tensors)]
        if jac != "cs" or self.model.differentiable:
            return []
        dense = ComplexStep(self.residuals, self.output.is_complex())
        return [dense] if self.pattern is None else [ColouredDifferences(self.pattern, None, self.residuals), dense]

    def residuals(self, x: Tensor) -> Tensor:
        output = self.model(self.constants, x)
        if output.shape != self.output.shape:
            raise ValueError(
                f"fun returned shape {tuple(self.output.shape)}, then shape {tuple(output.shape)}; the number of "
                "residuals must not change, so mask them to zero instead of dropping them"
            )
        return output

    def attached(self, x: Tensor) -> Tensor:
        """The residuals as a function of the caller's own tensors."""
        return self.model(self.extras, x)

    def wants_gradients(self, x: Tensor) -> bool:
        return self.model.differentiable and not self.is_constant and wants_gradients(lambda: self.attached(x))

    def constrain(self, constraints: Any) -> None:
        if rules := read_constraints(constraints, takes_scipy=True):
            self.space = self.space.under(rules, self.start, not self.kind.tensors, by_name=False)

    def minimize(self) -> Solution:
        settings = self.translation.settings
        is_plain = self.extras is None  # Only differences of a NumPy function have work to share.
        with in_workers(partial(self.model.function, None), self.translation.workers if is_plain else None) as around:
            function = Function(self.residuals, torch.finfo(self.output.dtype).eps, around)
            sources = [source := self._source(function)]  # That of a recalled model gives way to the traced one's.
            start = self.start if self.is_recalled else defined_start(source, self.start, self.space.bounds)
            if len(start) >= _MANY and isinstance(source.linearize(start)[1], BlockSparse):
                settings = replace(settings, options=replace(settings.options, **self.translation.if_sparse))
            if self.supplied or self.pattern is not None:  # No kernel may pass over the route that was asked for.
                settings = replace(settings, supplied=source.routes[0])
            own = self.untouched if self.model.has_numpy_fallback else self.residuals
            curve = self._curve(start, partial(self._traced, sources) if self.is_recalled else None)
            run = Run(curve, settings, lambda _: sources[-1], own)
            solution = run.minimize(wants_errors=False)
            function.in_bulk = None
        self.is_constant = solution.compiled and not (run.is_tracked or is_tracked([self.extras]))
        if self.account is not None:
            is_known = solution.compiled and not self.model.mutates_arguments
            self.account.remember(self.model if is_known else None, not self.kind.tensors)
        if sources[-1].needs_differences:  # Gradients through the solution would rest on the same derivatives.
            self.model = replace(self.model, structure=Structure())
        return solution

    def _source(self, function: Function) -> CachedSource:
        requested, limit, shares, *_ = self.translation.settings.derivatives
        routes = choose_routes(requested, self.model.structure, tuple(self.output.shape), shares, self.pattern)
        source = CachedSource(function, self.supplied or routes, limit, self.space.bounds, requested == "auto")
        plain = Function(self.untouched, function.eps) if self.model.has_numpy_fallback else function
        source.fallback = Fallback(
            plain.values if self.model.has_numpy_fallback else None,
            lambda: (plain, choose_routes("central", self.model.structure, pattern=self.pattern)),
        )
        if self.model.is_numpy:
            source.know(self.start, real_vector(self.output).to(self.start.dtype))
        return source

    def _traced(self, sources: list[CachedSource]) -> Curve:
        """With nothing recalled."""
        if self.is_recalled:
            self._trace()
            self.is_recalled = False
            sources.append(self._source(Function(self.residuals, torch.finfo(self.output.dtype).eps)))
        return self._curve(self.start)

    def _curve(self, start: Tensor, trace: Callable[[], Curve] | None = None) -> Curve:
        """The function as a model of data that are all 0."""
        data, space = Data(self.constants, Noise(torch.zeros_like(self.output))), replace(self.space, start=start)
        eps, probe = torch.finfo(self.output.dtype).eps, Probe(self.model, data, space, lambda: None)
        return Curve(self.model, data, space, None, eps, probe, trace=trace)

    def result(self, solution: Solution, x: Tensor) -> Result:
        """`x` is the solution with any gradients attached."""
        self.translation.conclude(solution)
        x = x if self.model.differentiable else without_gradients(x, self.model.subject, self.extras)
        problem, residuals, give = solution.problem, solution.residuals, self.kind.give
        if x.requires_grad:
            give = self.kind._replace(tensors=True).give
        jacobian, gradient = scipy_jacobian(solution), solution.gradient
        slope, standing = gradient, solution.standing
        if standing is not None:  # That of the Lagrangian.
            slope = gradient - standing.multipliers[standing.active] @ standing.normals
        room = torch.ones_like(slope) if problem.bounds is None else problem.bounds.room(solution.x, slope)
        return Result(
            give(x),
            solution.cost,
            solution.status,
            solution.message,
            list(solution.history),
            give(torch.view_as_complex(residuals.view(-1, 2)) if self.output.is_complex() else residuals),
            solution.nfev,
            solution.njev,
            self._as_given(jacobian, give),
            give(gradient),
            (slope * room.nan_to_num(posinf=1)).abs().amax().item(),
            give(solution.active),
            multipliers=standing and standing.given_multipliers(give),
            violation=standing and standing.violation,
            compiled=solution.compiled,
        )

    def _as_given(self, jacobian: Jacobian, give: Callable[[Tensor], Any]) -> Any:
        """Sparse or an operator if the caller's is, or has a pattern; and sparse if it is too large to be dense."""
        if isinstance(jacobian, Products):
            return jacobian.as_operator()
        is_sparse = self.pattern is not None or any(isinstance(each, SuppliedSparse) for each in self.supplied)
        fits = 4 * math.prod(jacobian.shape) * self.start.element_size() <= jacobian.memory_limit
        sparse = jacobian.sparse() if is_sparse or not fits else None
        if is_sparse and sparse is None and isinstance(jacobian, Dense):
            sparse = jacobian.dense().to_sparse()
        if sparse is not None:
            if self.kind.tensors:
                return sparse
            from scipy.sparse import csr_matrix

            return csr_matrix((give(sparse.values()), tuple(give(sparse.indices()))), jacobian.shape)
        if self.supplied and isinstance(jacobian, Dense):
            return give(jacobian.dense().clone())  # It may be the caller's own matrix.
        return give(jacobian.dense()) if isinstance(jacobian, Dense) or fits else None
