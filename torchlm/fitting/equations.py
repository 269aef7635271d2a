"""A function of one vector as a least-squares problem: what `least_squares` and `solve` share."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.analysis.covariance import loss_curvature
from torchlm.analysis.implicit import wants_gradients
from torchlm.core.jacobian import Dense, Jacobian
from torchlm.derivatives.explicit import Differenced, Explicit, Supplied
from torchlm.derivatives.pointwise import Pointwise
from torchlm.fitting.arrays import Kind, leaves, map_arrays
from torchlm.fitting.driver import Solution, minimize
from torchlm.fitting.model import Model, adapt
from torchlm.fitting.parameters import check_inside, read_bounds, read_start
from torchlm.fitting.result import Result
from torchlm.fitting.scipy_options import translate
from torchlm.fitting.supplied import as_real_rows, complex_step, user_jacobian

_MOST_COPIES = 2048  # A function that misreads copies of its parameters may make their square.


class _Call:
    """fun(x, *args, **kwargs) in the form of a model."""

    def __init__(self, function: Callable[..., Any], extras: Any = None) -> None:
        self.function, self.extras = function, extras

    def __call__(self, extras: Any, x: Any) -> Any:
        args, kwargs = self.extras or extras
        return self.function(x, *args, **kwargs)


def scipy_jacobian(solution: Solution) -> Jacobian:
    """Under a robust loss SciPy scales each row by the root of the loss's curvature."""
    options = solution.problem.options
    if options.robust_loss is None:
        return solution.jacobian
    curvature = loss_curvature(options.robust_loss, solution.residuals, options.f_scale)
    return solution.jacobian.weighted(curvature.clamp(min=torch.finfo(curvature.dtype).eps).sqrt())


def warn_of_lost_gradients(model: Model, inputs: Any) -> None:
    if torch.is_grad_enabled() and any(isinstance(each, Tensor) and each.requires_grad for each in leaves(inputs)):
        warnings.warn(
            f"the data require gradients, but autograd cannot follow {model.subject}, so the result carries none; "
            "write it with torch alone",
            stacklevel=4,
        )


class Equations:
    def __init__(
        self, caller: Callable[..., Any], fun: Any, x0: Any, jac: Any, bounds: Any, args: Any, kwargs: Any, given: Any
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be a function that returns the residuals, not a {type(fun).__name__}")
        if not isinstance(args, tuple | list) or not isinstance(kwargs or {}, Mapping):
            raise TypeError("args must be a tuple and kwargs a dict; for one argument write args=(value,)")
        self.given = tuple(args), dict(kwargs or {})
        self.kind = kind = Kind.of(x0=x0, args=args, kwargs=kwargs)
        self.start = read_start(x0, "x0", kind)
        names = [f"x[{j}]" for j in range(len(self.start))]
        box = read_bounds(bounds, names, kind)
        check_inside(self.start, box, "x0", names)
        self.translation = translate(caller, given, jac, len(self.start), kind)
        settings = self.translation.settings
        self.native = "torch" if kind.tensors else "numpy"
        path = "central" if callable(jac) or jac == "cs" else settings.options.jacobian
        self.model, self.output = self._adapt(fun, path)
        self.constants = map_arrays(Tensor.detach, self.extras)
        self.context = settings.context(box, self.output)
        self.derivative = self._derivative(jac)
        shape = tuple(self.output.shape)
        if not self.output.numel():
            raise ValueError("fun returned no residuals; there is nothing to fit")
        if len(shape) == 2 and shape[0] == shape[1] > 1 and self.output.numel() != len(self.start):
            raise ValueError(
                f"fun returned shape {shape}, as when a column ({shape[0]}, 1) and a vector ({shape[0]},) broadcast by "
                "accident; give them one shape, or flatten the residuals if the matrix is meant"
            )

    def _adapt(self, fun: Callable[..., Any], path: str) -> tuple[Model, Tensor]:
        """The extra arguments go to the function in its own library, or exactly as they came if that is NumPy."""

        def convert(array: Any) -> Any:
            if isinstance(array, np.ndarray):
                if type(array) is not np.ndarray or array.dtype.kind not in "biufc":
                    return array
                array = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
            return array.to(self.kind.device, self.kind.dtype if array.is_floating_point() else array.dtype)

        self.extras = map_arrays(convert, self.given, Tensor | np.ndarray)
        model, output = adapt(_Call(fun), self.extras, [self.start], native=self.native, subject="fun", jacobian=path)
        if model.library == "numpy" and not self.kind.tensors and not model.copies:
            self.extras = None
            model = Model(_Call(fun, self.given), "fun", "numpy", differentiable=False)
        return model, output

    def _derivative(self, jac: Any) -> Callable[[Tensor], Tensor] | None:
        is_complex, shape = self.output.is_complex(), tuple(self.output.shape)
        if not callable(jac):
            return complex_step(self.residuals, is_complex) if jac == "cs" and not self.model.differentiable else None
        call = _Call(jac, self.given if self.extras is None else None)
        transposed = user_jacobian(call, self.constants, lambda x: [x], self.start, shape, self.native)
        self.path = "user"
        return lambda x: as_real_rows(transposed(x), is_complex)

    path = "complex step"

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
        if self.model.differentiable:
            return wants_gradients(lambda: self.attached(x))
        warn_of_lost_gradients(self.model, self.extras)
        return False

    def _sources(self) -> Iterator[Explicit]:
        context, shares = self.context, self.translation.shares
        if self.derivative is not None:
            yield Supplied(self.residuals, context, self.derivative, self.path)
        if not self.model.differentiable or context.path == "central":
            yield Differenced(self.residuals, context, shares=shares)
        if context.path == "auto" and 2 * len(self.start) < self.output.numel() <= _MOST_COPIES:
            yield Pointwise(self.residuals, context, tuple(self.output.shape))
        yield Explicit(self.residuals, context)

    def minimize(self) -> Solution:
        return minimize(self._sources(), self.start, self.translation.settings)

    def result(self, solution: Solution, x: Tensor) -> Result:
        """`x` is the solution with any gradients attached."""
        self.translation.conclude(solution)
        problem, residuals, give = solution.problem, solution.residuals, self.kind.give
        if x.requires_grad:
            give = self.kind._replace(tensors=True).give
        jacobian, gradient = scipy_jacobian(solution), solution.gradient
        room = torch.ones_like(gradient) if problem.bounds is None else problem.bounds.room(solution.x, gradient)
        return Result(
            give(x),
            solution.cost,
            solution.status,
            solution.message,
            solution.history,
            give(torch.view_as_complex(residuals.view(-1, 2)) if self.output.is_complex() else residuals),
            solution.nfev,
            solution.njev,
            give(jacobian.dense()) if isinstance(jacobian, Dense) or jacobian.factored else None,
            give(gradient),
            (gradient * room.nan_to_num(posinf=1)).abs().amax().item(),
            give(solution.active),
        )
