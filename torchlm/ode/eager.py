"""The integrator in Python, for a `func` that cannot be compiled. Autograd follows its steps, but not their lengths."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.accuracy import declare
from torchlm.basics.tolerances import central_increment, half_digits
from torchlm.ode.integrator import Failure, Integrator, Schedule, patience_for
from torchlm.ode.solution import Settings

Function = Callable[[Any, Tensor], Tensor]
"""Of t, as a float or a tensor, and of the flat state."""


class Jump(NamedTuple):
    time: Tensor
    new_state: Function


class _Variables:
    def __setattr__(self, name: str, value: Any) -> None:
        vars(self)[name] = value if isinstance(value, Tensor) else np.float64(value)


class _Python:
    """The machine that simply runs."""

    variables, sqrt = _Variables, staticmethod(np.sqrt)

    def keep(self, value: Any) -> Any:
        return value

    def where(self, condition: Any, yes: Any, no: Any) -> Any:
        return np.float64(yes if condition else no)

    def when(self, condition: Any) -> Sequence[None]:
        return (None,) if condition else ()

    def repeat(self, condition: Callable[[], Any]) -> Iterator[None]:
        while condition():
            yield


def solve(
    rates: Function, y0: Tensor, t0: Tensor, t: Tensor, jumps: Sequence[Jump], atol: Tensor, settings: Settings
) -> Tensor:
    """(T, n), from flat tensors of one dtype."""
    system = _System(rates, y0, t0, t, jumps, atol, settings)
    with np.errstate(all="ignore"):
        Integrator(_Python(), system, settings.method).run()
    return torch.stack(system.outputs)


class _System:
    def __init__(
        self,
        rates: Function,
        y0: Tensor,
        t0: Tensor,
        t: Tensor,
        jumps: Sequence[Jump],
        atol: Tensor,
        settings: Settings,
    ) -> None:
        self.rates, self.y0, self.t0, self.t, self.jumps = rates, y0, t0, t, jumps
        self.rtol, self.atol = settings.rtol, atol + torch.finfo(y0.dtype).tiny
        first, *times = torch.cat([t0[None], *(each.time[None] for each in jumps), t]).tolist()
        self.times, self.order = np.array(times), np.argsort(times, kind="stable")
        numbers = first, len(jumps), len(times), settings.margin, patience_for(settings.rtol)
        self.schedule, self.outputs = Schedule(*np.array(numbers)), [y0] * len(t)

    def keep(self, vector: Tensor) -> Tensor:
        return vector

    def factor(self, t: float, y: Tensor, shift: float) -> None:
        matrix = self._jacobian(t, y, 1 / shift)
        identity = torch.eye(len(y), dtype=y.dtype, device=y.device)
        self._by_time, self._factors = matrix[:, -1], torch.linalg.lu_factor_ex(identity * shift - matrix[:, :-1])[:2]

    def _jacobian(self, t: float, y: Tensor, reach: float) -> Tensor:
        """By the state and then by t. Differences need nothing of `func`, and autograd can follow them."""
        eps = torch.finfo(y.dtype).eps
        centre, sizes = self.rates(t, y), y.detach().abs() + self.atol / self.rtol * central_increment(eps)
        steps = torch.diag((y + half_digits(eps) * sizes.maximum(central_increment(eps) * sizes.amax()) - y).detach())
        columns = [(self.rates(t, y + step) - centre) / step[j] for j, step in enumerate(steps)]
        later = t + reach * min(1, half_digits(eps) * (1 + abs(t / reach)))  # Inside the step, and so before any break.
        return torch.stack([*columns, (self.rates(later, y) - centre) / (later - t)], 1)

    def solve(self, right: Tensor, weight: float) -> Tensor:
        return torch.linalg.lu_solve(*self._factors, (right + self._by_time * weight)[:, None])[:, 0]

    def norm(self, y: Tensor, following: Tensor) -> Callable[[Tensor], Any]:
        tolerances = self.atol + self.rtol * torch.maximum(y.detach().abs(), following.detach().abs())
        return lambda vector: np.float64((vector.detach().abs() / tolerances).amax().item())

    def event(self, rank: float) -> tuple[Any, Any]:
        return (index := self.order[int(rank)]), self.times[index]

    def start(self, t: float) -> Tensor:
        return self._moved(self.y0, t, self.t0, -1)

    def jump(self, index: float, t: float, y: Tensor, before: float, after: float) -> Tensor:
        time, new_state = self.jumps[int(index)]
        return self._moved(new_state(time, self._moved(y, before, time, 1)), after, time, -1)

    def record(self, index: float, t: float, y: Tensor, rates: Tensor, is_valid: bool) -> None:
        self.outputs[int(index)] = (
            self._moved(y, t, self.t[int(index)], 1) if is_valid else torch.where(y < y, y, math.nan)
        )

    def _moved(self, y: Tensor, t: float, time: Tensor, sign: int) -> Tensor:
        """A step of Heun's method whose length is 0, and has the derivatives of `time`."""
        if not (time.requires_grad and torch.is_grad_enabled()):
            return y
        h, first = (time - time.detach()) * sign, self.rates(t, y)
        return y + (first + self.rates(t, y + h * first)) * h / 2

    def fail(self, failure: float, t: float) -> None:
        declare(failure=Failure(int(failure)).describe(t))
