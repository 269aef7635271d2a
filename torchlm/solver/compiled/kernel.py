"""One model's residuals and Jacobian as a routine, in a chain with the iteration.

If each point depends on its own predictors alone, the routine takes a point in each lane, and any number of points.
Otherwise it computes all at once, and is for their number only. The numbers and arrays that the model captures are
either inputs, or are built in and compared before each use.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.accuracy import Listener
from torchlm.basics.arrays import real_vector, to_numpy
from torchlm.basics.trees import map_arrays
from torchlm.jacobians.autograd import Autograd, pull_back
from torchlm.native.kernel import CannotCompile, attempt
from torchlm.native.routine import Chain, Memory, Place, Region, Routine
from torchlm.problem.curve import Curve
from torchlm.problem.data import Data
from torchlm.problem.space import Space
from torchlm.solver.compiled.iteration import EPS, BuiltIn, End, iteration_routines, layout_of, sums_routine
from torchlm.tracing.captured import Captured, fingerprint
from torchlm.tracing.detection import adapt
from torchlm.tracing.effects import call_and_detect_effects
from torchlm.tracing.mapping import mapped

_NOISE = ("y", "scale", "present")


def arrays_of(data: Data, space: Space) -> list[Tensor]:
    """What a kernel always takes as inputs, besides the leaves of the model and of x."""
    noise = data.noise
    return [each for each in (noise.y, noise.scale, noise.present, *space.fixed.values()) if each is not None]


class Kernel:
    """Raises CannotCompile."""

    def __init__(self, curve: Curve, leaves: Sequence[Any], lifted: Sequence[int], by_points: bool) -> None:
        """The `leaves` of the model and of x become inputs at the positions `lifted`."""
        self.lifted, points, count = lifted, curve.data.y.numel(), len(curve.space.start)
        self.points = None if by_points else points
        self.built_in = [(j, fingerprint(leaf)) for j, leaf in enumerate(leaves) if j not in lifted]
        self.layout = layout_of(count)
        self.uses, self.rows, self.size = 0, 1 + count, self.layout.size
        given = [*(_tensor(leaves[j]) for j in lifted), *arrays_of(curve.data, curve.space)]
        function = _traced(curve, lifted, given[: len(lifted)], by_points)
        self.inputs: list[tuple[int | slice, int | None]] = []
        """For each: its rows and its axis of the points, or its numbers and None."""
        examples = [self._place(each.detach(), points if by_points else None) for each in given]
        inputs = [(self.layout.place("trial x"), curve.space.start), *((at, _as_real(each)) for at, each in examples)]

        def rows(theta: Tensor, *inputs: Tensor) -> Sequence[Tensor]:
            residuals = partial(_residuals, curve, function, list(map(_restored, inputs, (e for _, e in examples))))
            return _at_one_point(residuals, theta) if by_points else _at_all_points(residuals, theta)

        with Listener() as heard:
            self.routine = Routine(rows, inputs, [Place(Region.ROWS, k) for k in range(1 + count)])
        self.eps = max(EPS, heard.noise)
        self.evaluate = Chain(self.routine)
        self._chains: dict[tuple[BuiltIn, str], tuple[Chain, Chain]] = {}

    @classmethod
    def of(cls, curve: Curve, leaves: Sequence[Any], varied: set[int]) -> "Kernel":
        """The most general that can be made. `varied` are the leaves that have differed from fit to fit."""
        reasons = []
        if attempt(lambda: _has_effects(curve)):
            raise CannotCompile("it has side effects, so it is called for every evaluation")
        for lifted, by_points in dict.fromkeys(_plans(curve, leaves, varied)):
            try:
                return attempt(partial(cls, curve, leaves, lifted, by_points))
            except CannotCompile as reason:
                reasons.append(str(reason))
        raise CannotCompile(reasons[-1])

    def _place(self, tensor: Tensor, points: int | None) -> tuple[Place, Tensor]:
        if points is None or points not in tensor.shape:
            first, self.size = self.size, self.size + _as_real(tensor).numel()
            self.inputs.append((slice(first, self.size), None))
            return Place(Region.ARRAY, first), tensor
        if tensor.ndim > 2 or tensor.shape.count(points) > 1 or tensor.is_complex():
            raise CannotCompile("the axis of its points is not clear")
        axis, first, self.rows = tensor.shape.index(points), self.rows, self.rows + tensor.numel() // points
        self.inputs.append((first if tensor.ndim == 1 else slice(first, self.rows), axis))
        return Place(Region.ROWS, first), tensor.narrow(axis, 0, 1)

    def suits(self, leaves: Sequence[Any], points: int) -> bool:
        return self.points in (None, points) and all(fingerprint(leaves[j]) == mark for j, mark in self.built_in)

    def chains(self, built_in: BuiltIn, loss: str) -> tuple[Chain, Chain]:
        """One turn of the iteration, and the conclusion."""
        if (found := self._chains.get((built_in, loss))) is None:
            step, commit, conclude = attempt(partial(iteration_routines, built_in))
            sums = attempt(partial(sums_routine, built_in.size, loss))
            found = Chain(step, self.routine, sums, step, commit), Chain(self.routine, sums, conclude)
            self._chains = dict(list(self._chains.items())[-3:]) | {(built_in, loss): found}
        return found

    def run(
        self,
        chains: tuple[Chain, Chain],
        leaves: Sequence[Any],
        arrays: Sequence[np.ndarray],
        space: Space,
        given: Sequence[float],
        turns: int,
    ) -> End:
        """`given` are gtol, xtol, ftol, max_iter and f_scale."""
        (iterate, conclude), layout, at, y = chains, self.layout, self.layout.at, arrays[0]
        count = y.size * (1 + (y.dtype.kind == "c"))
        memory = Memory(max(iterate.work, conclude.work), self.size, self.rows, count)
        numbers, rows = memory.numbers, memory.rows
        for (place, axis), value in zip(self.inputs, [*map(leaves.__getitem__, self.lifted), *arrays], strict=True):
            value = to_numpy(value) if type(value) is not np.ndarray and isinstance(value, Tensor) else value
            if axis is not None:
                rows[place] = value if axis else value.T
            else:
                value = np.ravel(value)
                numbers[place] = value.astype(complex).view(float) if value.dtype.kind == "c" else value
        numbers[: layout.given.start], numbers[layout.given] = layout.first, (count, *given)
        numbers[at["x"]] = start = space.start.tolist()
        if space.bounds is not None:
            numbers[at["low"]], numbers[at["high"]] = map(to_numpy, space.bounds)
        if space.prior is not None:
            numbers[at["precision"]], numbers[at["mean"]] = map(to_numpy, space.prior)  # type: ignore[arg-type]
        turns, both, rows = iterate(memory, turns), np.empty((2, 1 + len(start), count)), rows[: 1 + len(start)]
        numbers[at["trial x"]] = numbers[at["x"]]
        conclude(memory)
        both[0], numbers[at["trial x"]] = rows, numbers[at["nearby"]]
        self.evaluate(memory)
        both[1] = rows
        return End(numbers, layout, both, turns)


def _plans(curve: Curve, leaves: Sequence[Any], varied: set[int]) -> Iterator[tuple[tuple[int, ...], bool]]:
    """The leaves to take as inputs, and whether to go by points. A model may need a number as it is, as `math` does."""
    y, shapes = curve.data.y, [getattr(leaf, "shape", None) for leaf in leaves]
    in_x = {j for j in range(len(Captured([curve.data.x], 0).leaves)) if isinstance(leaves[j], np.ndarray)}
    along = {j for j, shape in enumerate(shapes) if shape and y.numel() in shape}
    for changing in (varied, {j for j in varied if shapes[j]}, set()):
        if y.ndim == 1 and not y.is_complex():
            yield tuple(sorted(in_x | along | changing)), True
        yield tuple(sorted(in_x | changing)), False
    yield tuple(sorted(varied - in_x)), False
    yield (), False


def _has_effects(curve: Curve) -> bool:
    model, x, values = curve.model, curve.data.x, curve.space.values(curve.space.start)
    if model.translated is not None:  # Only a function without any is translated.
        return False
    return call_and_detect_effects(partial(_called, model.function, model), x, *values, scratch=())[1]


def _called(function: Any, model: Any, x: Any, *values: Tensor) -> Tensor:
    """`function` is there to be watched."""
    return model(x, *values)


def _tensor(leaf: Any) -> Tensor:
    return leaf.detach() if isinstance(leaf, Tensor) else torch.from_numpy(np.array(leaf, order="C"))


def _as_real(tensor: Tensor) -> Tensor:
    return (torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor).double()


def _restored(real: Tensor, like: Tensor) -> Tensor:
    return (torch.view_as_complex(real) if like.is_complex() else real).to(like.dtype)


def _traced(curve: Curve, lifted: Sequence[int], given: Sequence[Tensor], by_points: bool) -> Any:
    """The model as a torch function of (these leaves, *parameters)."""
    own, data, is_numpy = curve.model.function, curve.data, curve.model.has_numpy_fallback
    x = map_arrays(to_numpy, data.x) if is_numpy else data.x

    def function(inputs: Sequence[Any], *values: Any) -> Any:
        captured = Captured((x, own), 0, dict(zip(lifted, inputs, strict=True)))
        try:
            return captured.copy[1](captured.copy[0], *values)
        finally:
            captured.release()

    model, output = adapt(function, tuple(given), curve.space.values(curve.space.start), prefers_numpy=is_numpy)
    structure, is_double = model.structure, output.dtype.to_real() == torch.float64
    if not (structure.differentiable and is_double) or structure.branches or by_points > structure.separable:
        raise CannotCompile("it needs the value of one of its inputs")
    return replace(model, has_numpy_fallback=False)


def _residuals(curve: Curve, function: Any, inputs: Sequence[Tensor], theta: Tensor) -> Tensor:
    noise, space, rest = curve.data.noise, curve.space, list(inputs)
    fixed = {name: rest.pop() for name in reversed(space.fixed)}
    noise = replace(noise, **{name: rest.pop() for name in reversed(_NOISE) if getattr(noise, name) is not None})  # type: ignore[arg-type]
    return real_vector(noise.residuals(function(tuple(rest), *space.complete(space.split(theta), fixed))))


def _at_one_point(residuals: Any, theta: Tensor) -> list[Tensor]:
    with torch.enable_grad():
        value = residuals(leaf := theta.detach().requires_grad_()).view(())
        return [value.detach(), *pull_back(value, [leaf])[0]]


def _at_all_points(residuals: Any, theta: Tensor) -> list[Tensor]:
    """As a batch of one, whose operations are those that kernels know."""
    many = partial(mapped, lambda _, parameters: residuals(torch.stack(tuple(parameters))), {})
    found = Autograd().columns(many, theta[:, None], 0, None, EPS)
    assert found is not None
    return [found[0], *found[1]]
