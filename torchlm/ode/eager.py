"""The integrator in Python, for a `func` that cannot be compiled. Autograd follows its steps, but not their lengths."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.accuracy import declare
from torchlm.basics.arrays import to_numpy
from torchlm.basics.modes import unseen
from torchlm.basics.tolerances import central_increment, half_digits
from torchlm.basics.trees import leaves
from torchlm.ode.arguments import Adapted, Call, Settings, dtype_of, is_jump, stacked
from torchlm.ode.integrator import Integrator
from torchlm.ode.switches.crossing import Switches
from torchlm.ode.switches.eager import EagerSwitches
from torchlm.ode.system import BUDGET, LEAST_UNIT, Failure, Schedule, patience_for

_AT_REST = 200  # steps
_WITH_GRAPH = BUDGET / 25  # Autograd keeps every step, at some tens of kilobytes.

Function = Callable[[Any, Tensor], Tensor]
"""Of t, as a float or a tensor, and of the flat state."""


class Jump(NamedTuple):
    time: Tensor
    new_state: Function


class _Variables:
    def __setattr__(self, name: str, value: Any) -> None:
        vars(self)[name] = np.float64(value) if type(value) in (int, float) else value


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


def solve(call: Call) -> Any:
    if not (y0 := stacked(call.y0, "y0")).numel():
        raise ValueError("y0 is empty")
    user = _adapted(call, y0)
    y0, t0, t = user.flat(y0, "y0"), _time(user, call.t0, "t0"), user.real(call.t, "t")
    if (atol := user.real(call.atol, "atol")).ndim and atol.shape != user.shape[-atol.ndim :]:
        raise ValueError(f"atol has shape {tuple(atol.shape)}, but y has shape {user.shape}")
    atol = atol.expand(user.shape).reshape(-1).repeat_interleave(1 + user.is_complex)
    rates, jumps = _function(user, call.func, "the result of func"), [_jump(user, *each) for each in call.jumps]
    has_graph = unseen(partial(_is_followed, rates, t0, y0))  # It also makes the checks that NumPy's faster call lacks.
    kind: type[_System] = _System
    if user.in_numpy and not user.is_complex:
        kind, rates = _NumpySystem, partial(_in_numpy, call.func, user.shape, call.args)
    settings = call.settings.in_dtypes(user.dtype, user.dtype)
    declare(noise=settings.rtol)

    def run(t: Tensor, settings: Settings) -> Tensor:
        system = kind(rates, y0, t0, t, jumps, atol, settings, not user.in_numpy, has_graph)
        with np.errstate(all="ignore"):
            Integrator(_Python(), system, settings.method).run()
        return torch.stack(system.outputs)

    def solution() -> Tensor:
        if not ((y := run(t, settings)).requires_grad and (y == y0).all()):
            return y
        # A state at rest has no error to limit the steps, though its derivatives do move.
        grid = np.linspace(min(times := [*t.tolist(), t0.item()]), max(times), _AT_REST)
        return run(torch.cat([t, t.new_tensor(grid)]), settings._replace(method="stiff"))[: len(t)]

    y = user.state(_Opaque.apply(unseen(solution)))
    return to_numpy(y) if user.in_numpy else y


def _adapted(call: Call, y0: Tensor) -> Adapted:
    """The first way of calling `func` that works. It may close over tensors, whose dtype no argument shows.

    This is the one call that a model's trace sees, and from which it judges whether autograd can follow `func`.
    """
    ways, errors = [(False, dtype_of(call.tensors)), (False, torch.float32)], []
    for in_numpy, dtype in dict.fromkeys(ways if call.tensors else [(True, torch.float64), *ways]):
        user = Adapted(call, y0, in_numpy, dtype)
        at = _time(user, call.t0, "t0"), user.flat(y0, "y0")
        try:
            user.in_numpy &= not leaves(user.returned(call.func, *at), Tensor)
            return user
        except Exception as error:
            errors.append(error)
    raise errors[0]


def _is_followed(rates: Function, t0: Tensor, y0: Tensor) -> bool:
    """Whether autograd follows the steps. Refuses a `func` that is random, since no step could be accurate."""
    first, second = rates(t0, y0), rates(t0, y0)
    if (first - second).abs().amax() > half_digits(torch.finfo(y0.dtype).eps) * first.abs().amax():
        raise ValueError(
            "func gave two results for the same t and y; switch off dropout with eval(), and draw any random numbers "
            "outside func"
        )
    return first.requires_grad or y0.requires_grad


def _time(user: Adapted, time: Any, name: str) -> Tensor:
    if (tensor := user.real(time, name)).ndim:
        raise ValueError(f"{name} must be one number, but has shape {tuple(tensor.shape)}")
    return tensor


def _function(user: Adapted, func: Callable[..., Any], name: str) -> Function:
    return lambda t, y: user.flat(user.returned(func, t, y), name).clone()  # It may use the same buffer again.


def _in_numpy(func: Callable[..., Any], shape: tuple[int, ...], args: Sequence[Any], t: float, y: Any) -> Any:
    return np.array(func(t, y.reshape(shape).copy()[()], *args), float).reshape(len(y))


def _jump(user: Adapted, time: Any, size: Any) -> Jump:
    time = _time(user, time, "the time of a jump")
    if callable(size):
        return Jump(time, _function(user, size, "the state after a jump"))
    if not is_jump(size, shape := tuple((added := stacked(size, "a jump")).shape), user.shape):
        raise ValueError(
            f"a jump has shape {shape}, but y has shape {user.shape}; give what is added to each entry, as in [100, 0]"
        )
    added = user.flat(added.expand(user.shape), "a jump")
    return Jump(time, lambda _, y: y + added)


class _Opaque(torch.autograd.Function):
    """The identity. A trace assumes nothing of what comes out of a custom function."""

    @staticmethod
    def forward(ctx: Any, y: Tensor) -> Tensor:
        return y.clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> Tensor:
        return seed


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
        has_tensors: bool,
        has_graph: bool,
    ) -> None:
        self.rates, self.y0, self.t0, self.t, self.jumps = rates, y0, t0, t, jumps
        self.rtol, self.given_atol, self.budget = settings.rtol, atol, _WITH_GRAPH if has_graph else BUDGET
        first, *times = torch.cat([t0[None], *(each.time[None] for each in jumps), t]).tolist()
        self.times, self.order = np.array(times), np.argsort(times, kind="stable")
        numbers = first, 0, len(jumps), len(times), settings.margin, patience_for(settings.rtol), settings.solves
        self.schedule, self.outputs = Schedule(*np.array(numbers)), [y0] * len(t)
        self.switches: Switches | None = EagerSwitches(rates, y0) if has_tensors else None

    def keep(self, vector: Tensor) -> Tensor:
        return vector

    def factor(self, t: float, y: Tensor, shift: float, rates: Function | None = None) -> None:
        matrix = self._jacobian(rates or self.rates, t, y, 1 / shift)
        identity = torch.eye(len(y), dtype=y.dtype, device=y.device)
        self._by_time, self._factors = matrix[:, -1], torch.linalg.lu_factor_ex(identity * shift - matrix[:, :-1])[:2]

    def _jacobian(self, rates: Function, t: float, y: Tensor, reach: float) -> Tensor:
        """By the state and then by t. Differences need nothing of `func`, and autograd can follow them."""
        eps = torch.finfo(y.dtype).eps
        centre, sizes = rates(t, y), y.detach().abs() + self.atol / self.rtol * central_increment(eps)
        steps = torch.diag((y + half_digits(eps) * sizes.maximum(central_increment(eps) * sizes.amax()) - y).detach())
        columns = [(rates(t, y + step) - centre) / step[j] for j, step in enumerate(steps)]
        later = t + reach * min(1, half_digits(eps) * (1 + abs(t / reach)))  # Inside the step, and so before any break.
        return torch.stack([*columns, (rates(later, y) - centre) / (later - t)], 1)

    def solve(self, right: Tensor, weight: float) -> Tensor:
        return torch.linalg.lu_solve(*self._factors, (right + self._by_time * weight)[:, None])[:, 0]

    def norm(self, y: Tensor, following: Tensor, states_only: Any = None) -> Callable[[Tensor], Any]:
        tolerances = self.atol + self.rtol * torch.maximum(y.detach().abs(), following.detach().abs())
        return lambda vector: np.float64((vector.detach().abs() / tolerances).amax().item())

    def use_units(self, units: Tensor) -> None:
        self.atol = self.given_atol * units + torch.finfo(self.y0.dtype).tiny

    def zeros(self) -> Tensor:
        return torch.zeros_like(self.y0)

    def peaks(self, peaks: Tensor, y: Any) -> Tensor:
        return peaks.fmax(torch.as_tensor(y, device=peaks.device).detach().abs())

    def units(self, peaks: Tensor) -> tuple[Tensor, Callable[[Tensor], Any]]:
        units = peaks.clamp(min=LEAST_UNIT * peaks.amax()).clamp(max=1).masked_fill(peaks == 0, 1)
        return units, lambda others: np.float64((others / units).amax().item())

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


class _NumpySystem(_System):
    """Its vectors, and those of its `rates`, are NumPy's. On a few numbers they are ten times as fast."""

    def factor(self, t: float, y: Any, shift: float, rates: Function | None = None) -> None:
        own: Any = self.rates
        super().factor(t, torch.from_numpy(y), shift, lambda t, y: torch.from_numpy(own(t, y.numpy())))

    def solve(self, right: Any, weight: float) -> Any:
        return super().solve(torch.from_numpy(right), weight).numpy()

    def norm(self, y: Any, following: Any, states_only: Any = None) -> Callable[[Any], Any]:
        tolerances = self.atol.numpy() + self.rtol * np.maximum(abs(y), abs(following))
        return lambda vector: (abs(vector) / tolerances).max()

    def start(self, t: float) -> Any:
        return self.y0.numpy()

    def jump(self, index: float, t: float, y: Any, before: float, after: float) -> Any:
        return super().jump(index, t, torch.from_numpy(y), before, after).numpy()

    def record(self, index: float, t: float, y: Any, rates: Any, is_valid: bool) -> None:
        super().record(index, t, torch.from_numpy(y), rates, is_valid)
