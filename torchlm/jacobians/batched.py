"""A function of one fit, called on many and differentiated. The batch is the last axis throughout."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.basics.checks import ignoring
from torchlm.basics.refusals import REFUSALS, is_fault
from torchlm.jacobians.central import Central
from torchlm.jacobians.choice import choose_routes
from torchlm.jacobians.differences import Differences, one_by_one
from torchlm.jacobians.pointwise import Pointwise
from torchlm.jacobians.route import Route
from torchlm.problem.bounds import Bounds
from torchlm.tracing.mapping import Inputs, OfOne, broadcast, looped, mapped, of_some
from torchlm.tracing.structure import Structure


class Batched(NamedTuple):
    function: OfOne
    rows: int
    call: Callable[[OfOne, Inputs, Sequence[Tensor]], Tensor]
    routes: Sequence[Route]
    eps: float
    """The precision of the function's values."""
    forgives: bool = False
    """Whether `call` is known to suit the function, so that an error speaks of the parameters of some fit."""
    favours_differences: bool = False
    """Whether the iteration takes differences because they are less work, though autograd can follow the function."""

    @classmethod
    def of(
        cls, function: OfOne, rows: int, structure: Structure, requested: str, eps: float, pair: Inputs, x: Tensor
    ) -> "Batched":
        """The fastest way that runs. `pair` and x are the inputs and parameters of a batch of two fits."""
        favours, structure = structure.favours_differences, structure._replace(favours_differences=False)
        calls = [broadcast] * structure.broadcasts + [mapped] * (not structure.branches) + [looped]
        ways = [
            cls(function, rows, call, choose_routes(requested, structure._replace(elementwise=call is broadcast)), eps)
            for call in calls
        ]
        for way in ways + [way._replace(routes=[Central()]) for way in ways]:
            with suppress(Exception), ignoring():  # What it cannot do this way, the next does not ask.
                way.linearize(pair, x) if way.is_exact else way.values(pair, x.unbind())
                return way._replace(forgives=True, favours_differences=favours and way.call is looped)
        return ways[-1]

    @property
    def is_exact(self) -> bool:
        return not isinstance(self.routes[0], Central)

    @property
    def is_pointwise(self) -> bool:
        return isinstance(self.routes[0], Pointwise)

    @property
    def name(self) -> str:
        return (
            "pointwise"
            if self.is_pointwise
            else "autograd"
            if self.is_exact and not self.favours_differences
            else "central"
        )

    @property
    def column_error(self) -> float:
        return self.routes[-1 if self.call is looped else 0].column_error(self.eps)

    def values(self, inputs: Inputs, parameters: Sequence[Tensor]) -> Tensor:
        """(M, B), from n parameters of shape (B,)."""
        like = parameters[0]
        if self.is_pointwise:
            parameters = [values.expand(self.rows, -1) for values in parameters]
        return self._output(inputs, parameters).to(like.dtype).expand(self.rows, like.shape[-1])

    def _output(self, inputs: Inputs, parameters: Sequence[Tensor]) -> Tensor:
        """If the function refuses some fits, the batch is halved until they stand alone, and they get NaN."""
        try:
            return self.call(self.function, inputs, parameters)
        except REFUSALS as error:
            if is_fault(error) or not self.forgives:
                raise
        if (size := parameters[0].shape[-1]) == 1:
            return parameters[0] * torch.nan
        halves = []
        for some in (slice(0, size // 2), slice(size // 2, size)):
            part = {name: of_some(each, some) for name, each in inputs.items()}
            halves.append(self.values(part, [each[..., some] for each in parameters]))
        return torch.cat(halves, -1)

    def linearize(
        self, inputs: Inputs, x: Tensor, bounds: Bounds | None = None, present: Tensor | None = None
    ) -> tuple[Tensor, Sequence[Tensor]]:
        """The values at x, (n, B), and the n columns of the Jacobian: all of shape (M, B)."""

        def values(parameters: Sequence[Tensor]) -> Tensor:
            output = self.values(inputs, parameters)  # What it is at a missing point must not set the increments.
            return output if present is None or self.is_pointwise else torch.where(present, output, 1)

        routes = self.routes[-1:] if self.favours_differences else self.routes
        return next(filter(None, (route.columns(values, x, self.rows, bounds, self.eps) for route in routes)))

    def linearize_some(
        self,
        inputs: Inputs,
        x: Tensor,
        bounds: Bounds | None,
        present: Tensor | None,
        wanted: Callable[[Tensor], Tensor],
    ) -> tuple[Tensor, Sequence[Tensor]]:
        """The same by differences, but with columns of zeros for the fits that are not `wanted`, given their values."""
        centre = self.values(inputs, x.unbind())
        columns = x.new_zeros(len(x), *centre.shape)
        if len(some := wanted(centre).nonzero()[:, 0]):
            part = {name: of_some(each, some) for name, each in inputs.items()}
            bounds = bounds and Bounds(*(of_some(side, some) for side in bounds))

            def masked(values: Tensor) -> Tensor:
                return values if present is None else torch.where(of_some(present, some), values, 1)

            evaluate = one_by_one(lambda moved: masked(self.values(part, moved.unbind())))
            around = Differences(evaluate, x[:, some], masked(centre[:, some]), bounds, self.eps)
            columns[..., some] = around.adaptive()[0]
        return centre, columns.unbind()
