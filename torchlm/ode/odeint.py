"""`odeint`: its arguments, and the choice between machine code and Python."""

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.accuracy import declare
from torchlm.basics.arrays import Kind, as_tensor, placed, to_numpy
from torchlm.basics.checks import check_choice
from torchlm.basics.modes import unseen
from torchlm.basics.torch_private import is_differentiated
from torchlm.basics.trees import leaves
from torchlm.ode import eager
from torchlm.ode.equations import Problem, Recording, problem_of
from torchlm.ode.solution import Plan, Settings, Solve
from torchlm.ode.symbols import Recorder
from torchlm.tracing.recording import is_recorded, recorded_call
from torchlm.tracing.tape import Untraceable

_KEPT = 256  # recordings
_CPU = torch.device("cpu")
_log = logging.getLogger("torchlm")


def odeint(
    func: Callable[..., Any],
    y0: Any,
    t: Any,
    *,
    args: Sequence[Any] = (),
    t0: Any = None,
    jumps: Iterable[tuple[Any, Any]] = (),
    rtol: float = 1e-8,
    atol: Any = 1e-10,
    method: str = "auto",
) -> Any:
    """Solve the ordinary differential equation y′ = func(t, y, *args), in adaptive steps.

    It works alone, in any model or closure, and under `backward()`. The solution has derivatives by `y0`, `t`, `t0`,
    `args`, the jumps, and whatever `func` closes over, such as the weights of a module.

    Args:
        func: Written with NumPy or torch. It returns y′ in the shape of y, or a list of its entries.
        y0: The state at `t0`: a number, a list, an array or a tensor.
        t: The times at which y is wanted. They may repeat, need not be sorted, and may lie before `t0`.
        args: Further arguments of `func`.
        t0: The time of `y0`; by default `t[0]`.
        jumps: Pairs of a time and what is added to the state then, or a function (t, y, *args) of the new state.
            An output at that time sees the new state. A jump of 0 marks a break in `func`, such as the end of an
            infusion. No jump may lie before `t0`.
        rtol: The error allowed to each step, relative to the state. A fit takes it as the precision of the model.
        atol: The absolute error allowed besides: one number, or one for each entry of the state.
        method: "nonstiff" (Dormand-Prince), "stiff" (Rodas5P), or "auto", which goes from the first to the second if
            the equations prove stiff.

    Returns:
        y, of shape (len(t), *y0.shape): a tensor if any tensor takes part, and otherwise a NumPy array. If the solution
        blows up, or would need more than about a million steps, it is NaN from there on.

    Raises:
        ValueError: For arguments of the wrong shape, or a result of `func` that has not the shape of y.

    >>> import torchlm
    >>> def rates(t, y, ka, ke):
    ...     return [-ka * y[0], ka * y[0] - ke * y[1]]
    >>> doses = [(0, [100, 0]), (12, [100, 0])]
    >>> amounts = torchlm.odeint(rates, [0, 0], [2, 12, 14], args=(1.0, 0.2), t0=0, jumps=doses)
    >>> print(amounts[:, 1].round(3))
    [66.873 11.339 74.474]
    """
    check_choice("method", method, ("auto", "nonstiff", "stiff"))
    if not callable(func):
        raise TypeError(
            f"func must be a function of (t, y), not {type(func).__name__}; the order is odeint(func, y0, t)"
        )
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as (k,), not {type(args).__name__}")
    if not 0 < rtol < 1 or not np.all(np.asarray(atol) >= 0):
        raise ValueError(f"rtol must lie between 0 and 1, and atol be at least 0, not {rtol} and {atol}")
    t, pairs = _times(t), [_pair(each) for each in jumps]
    call = _Call(func, y0, t, tuple(args), t[0] if t0 is None else t0, pairs, atol, float(rtol), method)
    if type(t0) in (int, float) or (t0 is None and type(t) is np.ndarray):
        for time in (time for time, _ in pairs if type(time) in (int, float) and time < call.t0):
            raise ValueError(
                f"a jump at {time:g} lies before t0 = {call.t0:g}, which defaults to t[0]; pass t0={time:g}"
            )
    try:
        return _compiled(call)
    except Untraceable as reason:
        _log.info("odeint runs %s in Python, because %s", getattr(func, "__name__", "func"), reason)
    return _in_python(call)


class _Call(NamedTuple):
    func: Callable[..., Any]
    y0: Any
    t: Any
    args: tuple[Any, ...]
    t0: Any
    jumps: list[tuple[Any, Any]]
    atol: Any
    rtol: float
    method: str

    @property
    def tensors(self) -> list[Tensor]:
        return leaves((self.y0, self.t, self.t0, self.args, self.jumps), Tensor)


def _times(t: Any) -> Any:
    if not (isinstance(t, Tensor) or is_recorded(t)):
        t = _stacked(t, "t") if isinstance(t, list | tuple) and leaves(t, Tensor) else to_numpy(as_tensor(t, "t"))
    if t.ndim != 1 or not len(t):
        raise ValueError(f"t must be a list or a vector of times, but has shape {tuple(t.shape)}")
    return t


def _pair(jump: Any) -> tuple[Any, Any]:
    if not isinstance(jump, tuple | list) or len(jump) != 2:
        raise TypeError(f"each of jumps must be a pair, such as (12, [100, 0]), not {jump!r}")
    return jump[0], jump[1]


def _dtype_of(tensors: Iterable[Any]) -> torch.dtype:
    dtypes = {each.dtype.to_real() for each in tensors if isinstance(each, Tensor)}
    return reduce(torch.promote_types, [each for each in dtypes if each.is_floating_point] or [torch.float64])


def _settings(method: str, rtol: float, dtype: torch.dtype, computes_in: torch.dtype) -> Settings:
    return Settings(method, max(rtol, 10 * torch.finfo(computes_in).eps), 4 * torch.finfo(dtype).eps)


def _is_jump(size: Any, shape: tuple[int, ...], state: tuple[int, ...]) -> bool:
    """Whether something of this shape may be added to the state. One number for many states is ambiguous, but for 0."""
    is_zero = type(size) in (int, float) and size == 0
    return (
        is_zero or math.prod(state) == math.prod(shape) == 1 >= len(shape) or (shape and shape == state[-len(shape) :])
    )


def _compiled(call: _Call) -> Any:
    tensors = call.tensors
    recorder = Recorder(_dtype_of(tensors) if tensors else np.dtype(float), tensors[0].device if tensors else _CPU)
    try:
        recording = _recorded(call, recorder)
    except Exception as error:  # If `func` is at fault, it will raise again when it runs in Python.
        raise Untraceable(recorder.obstacle or f"it does not take symbols: {error!r}") from error
    finally:
        inputs = recorder.release()
    if isinstance(prepared := _prepared(recording), str):
        raise Untraceable(prepared)
    solve = partial(_solve, prepared, call.method, call.rtol, recorder.numbers)
    if recorder.uses_torch or tensors:
        return solve(call.t, *inputs)
    return recorded_call("odeint", lambda *arrays: solve(*arrays).numpy(), solve, (call.t, *inputs))


def _recorded(call: _Call, recorder: Recorder) -> Recording:
    given = partial(recorder.operand, is_literal=False)
    y0, functions = given(call.y0), {id(size): size for _, size in call.jumps if callable(size)}
    events, kinds = [(0, given(call.t0), y0)], {key: k for k, key in enumerate(functions, 1)}
    for time, size in call.jumps:
        added = given(0 if callable(size) else size)
        events.append((kinds.get(id(size), 0), given(time), added))
        if not callable(size) and not _is_jump(size, added.shape, y0.shape):
            recorder.refuse("a jump of another shape than y")
    if any(time.shape for _, time, _ in events) or not y0.size:
        recorder.refuse("an array for a time, or an empty state")
    atol = given(call.atol).slot
    results = tuple(recorder.result_of(each, y0.shape, call.args).slot for each in (call.func, *functions.values()))
    slots = tuple((kind, time.slot, added.slot) for kind, time, added in events)
    return Recording(recorder.steps, tuple(recorder.key), results, slots, atol)


class _Prepared(NamedTuple):
    problem: Problem
    plans: dict[Any, Plan]


@lru_cache(_KEPT)
def _prepared(recording: Recording) -> _Prepared | str:
    try:
        return _Prepared(problem_of(recording), {})
    except (Untraceable, TypeError, ValueError, AttributeError) as reason:  # Such as an option that the table lacks.
        return str(reason)


def _solve(prepared: _Prepared, method: str, rtol: float, numbers: Sequence[float], t: Any, *inputs: Any) -> Tensor:
    """Whatever device the tensors are on, the machine code runs on the CPU and in double precision."""
    (problem, plans), tensors = prepared, [each for each in (t, *inputs) if isinstance(each, Tensor)]
    by_time, *tracked = (isinstance(each, Tensor) and is_differentiated(each) for each in (t, *inputs))
    settings = _settings(method, rtol, dtype := _dtype_of(tensors), torch.float64)
    if (plan := plans.get(key := (*tracked, by_time, settings))) is None:
        plan = plans[key] = Plan(problem, tracked, by_time, settings)
    declare(noise=settings.rtol)
    x = torch.cat([*(_flat(inputs[k]) for k in plan.sequence), _flat(numbers)])
    x = x if plan.picks is None else torch.cat([x[torch.from_numpy(plan.picks)], x.detach()])
    y = Solve.apply(x, _flat(t), plan)[0]
    if len(problem.states) > 1:
        y = y.movedim(0, 1).flatten(1)
        if (np.diff(places := problem.states.ravel()) != 1).any():
            y = y[:, torch.from_numpy(places.argsort())]
    device = next((each.device for each in tensors if not each.is_cpu), _CPU)
    return placed(y.reshape(-1, *problem.shape), device, dtype)


def _flat(value: Any) -> Tensor:
    if not isinstance(value, Tensor):
        return torch.from_numpy(np.array(value, float).ravel())
    value = value if value.dtype == torch.float64 and value.is_cpu else placed(value, _CPU, torch.float64)
    return value if value.ndim == 1 else value.reshape(-1)


def _stacked(value: Any, name: str) -> Tensor:
    """A nest of tensors and numbers as one tensor, with its graph."""
    if not isinstance(value, list | tuple) or not (tensors := leaves(value, Tensor)):
        return as_tensor(value, name)
    parts = [each if isinstance(each, Tensor) else _stacked(each, name) for each in value]
    dtype, device = _dtype_of(tensors), Kind.of(value=tensors).device
    dtype = dtype.to_complex() if any(each.is_complex() for each in parts) else dtype
    return torch.stack(torch.broadcast_tensors(*(placed(each, device, dtype) for each in parts)))


class _Adapted:
    """The user's functions, on flat real tensors."""

    def __init__(self, call: _Call, y0: Tensor, in_numpy: bool, dtype: torch.dtype) -> None:
        self.args, self.shape, self.is_complex = call.args, tuple(y0.shape), y0.is_complex()
        self.in_numpy, self.dtype, self.device = in_numpy, dtype, Kind.of(arguments=call.tensors).device

    def real(self, value: Any, name: str) -> Tensor:
        if (tensor := _stacked(value, name)).is_complex():
            raise ValueError(f"{name} is complex; it must be real, unless it belongs to the state and y0 is complex")
        return placed(tensor, self.device, self.dtype)

    def flat(self, value: Any, name: str) -> Tensor:
        if value is None:
            raise TypeError(f"{name} is None (is a `return` missing?)")
        tensor = _stacked(value, name)
        if tensor.shape != self.shape and not tensor.numel() == math.prod(self.shape) == 1:
            raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but y has shape {self.shape}; they must agree")
        if self.is_complex:
            tensor = torch.view_as_real(tensor.to(self.dtype.to_complex()).resolve_conj())
        return self.real(tensor, name).reshape(-1)

    def state(self, y: Tensor) -> Tensor:
        """From the last axis."""
        y = torch.view_as_complex(y.unflatten(-1, (-1, 2)).contiguous()) if self.is_complex else y
        return y.reshape(y.shape[:-1] + self.shape)

    def returned(self, func: Callable[..., Any], t: Any, y: Tensor) -> Any:
        """It gets its own copy of y, since it may write to it."""
        if self.in_numpy:
            return func(float(t), to_numpy(self.state(y)).copy()[()], *self.args)
        return func(t if isinstance(t, Tensor) else y.new_full((), t), self.state(y).clone(), *self.args)

    def function(self, func: Callable[..., Any], name: str) -> eager.Function:
        return lambda t, y: self.flat(self.returned(func, t, y), name).clone()

    def jump(self, time: Any, size: Any) -> eager.Jump:
        if (time := self.real(time, "the time of a jump")).ndim:
            raise ValueError(f"the time of a jump must be one number, but has shape {tuple(time.shape)}")
        if callable(size):
            return eager.Jump(time, self.function(size, "the state after a jump"))
        if not _is_jump(size, tuple((added := _stacked(size, "a jump")).shape), self.shape):
            raise ValueError(
                f"a jump has shape {tuple(added.shape)}, but y has shape {self.shape}; give what is added to each "
                "entry, such as [100, 0]"
            )
        added = self.flat(added if added.numel() == math.prod(self.shape) == 1 else added.expand(self.shape), "a jump")
        return eager.Jump(time, lambda _, y: y + added)


def _in_python(call: _Call) -> Any:
    y0, tensors = _stacked(call.y0, "y0"), call.tensors
    if not y0.numel():
        raise ValueError("y0 is empty")
    tensors += list(call.func.parameters()) if isinstance(call.func, torch.nn.Module) else []
    user = _Adapted(call, y0, not tensors, _dtype_of(tensors))
    if (t0 := user.real(call.t0, "t0")).ndim:
        raise ValueError(f"t0 must be one number, but has shape {tuple(t0.shape)}")
    try:  # The one call that a model's trace sees, and so judges whether autograd can follow `func`.
        returned = user.returned(call.func, t0, user.flat(y0, "y0"))
        user.in_numpy &= not leaves(returned, Tensor)
    except (TypeError, RuntimeError, AttributeError):
        if not user.in_numpy:
            raise
        user.in_numpy = False  # It is written with torch, and closes over all its tensors.
        user.returned(call.func, t0, user.flat(y0, "y0"))
    atol = user.real(call.atol, "atol")
    if atol.ndim and atol.shape != user.shape[-atol.ndim :]:
        raise ValueError(f"atol has shape {tuple(atol.shape)}, but y has shape {user.shape}")
    atol = atol.expand(user.shape).reshape(-1).repeat_interleave(1 + user.is_complex)
    rates, settings = (
        user.function(call.func, "the result of func"),
        _settings(call.method, call.rtol, user.dtype, user.dtype),
    )
    declare(noise=settings.rtol)
    given = user.flat(y0, "y0"), t0, user.real(call.t, "t"), [user.jump(*each) for each in call.jumps], atol, settings
    y = user.state(_Opaque.apply(unseen(partial(eager.solve, rates, *given))))
    return to_numpy(y) if user.in_numpy else y


class _Opaque(torch.autograd.Function):
    """The identity. A trace assumes nothing of what comes out of a custom function."""

    @staticmethod
    def forward(ctx: Any, y: Tensor) -> Tensor:
        return y.clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> Tensor:
        return seed
