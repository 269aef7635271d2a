"""A call of `odeint` in machine code: its recording, the plan that is kept for it, and its inputs as one vector."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from threading import Event
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.accuracy import declare
from torchlm.basics.arrays import placed, to_numpy
from torchlm.basics.checks import ignoring
from torchlm.basics.modes import unseen
from torchlm.basics.tolerances import half_digits
from torchlm.basics.torch_private import is_differentiated, is_transformed
from torchlm.ode.arguments import Adapted, Call, Settings, dtype_of, is_jump
from torchlm.ode.equations import BREAK, Problem, Recording, problem_of
from torchlm.ode.recorder import Recorder
from torchlm.ode.solution import Plan, Solve
from torchlm.tracing.recording import is_recorded, recorded_call
from torchlm.tracing.tape import Untraceable

_KEPT = 256  # recordings
_CPU, _FLOAT = torch.device("cpu"), np.dtype(float)


@dataclass
class _Prepared:
    """What is kept for a recording."""

    problem: Problem | None
    obstacle: str = ""
    is_checked: bool = False
    plans: dict[Any, Plan] = field(default_factory=dict)
    stiffness: Event = field(default_factory=Event)

    def plan(self, tracked: Sequence[bool], by_time: bool, settings: Settings) -> Plan:
        assert self.problem is not None
        declare(noise=settings.rtol)
        if (plan := self.plans.get(key := (*tracked, by_time, settings))) is None:
            plan = self.plans[key] = Plan(self.problem, tracked, by_time, settings, self.stiffness)
        return plan


def solve(call: Call) -> Any:
    """Raises Untraceable."""
    recorder = Recorder(*((dtype_of(call.tensors), call.tensors[0].device) if call.tensors else (_FLOAT, _CPU)))
    try:
        recording = _recorded(call, recorder)
    except Exception as error:  # If `func` is at fault, it will raise again when it runs in Python.
        raise Untraceable(recorder.obstacle or f"it does not take symbols: {error!r}") from error
    finally:
        inputs = recorder.release()
    prepared, is_torch = _prepared(recording), recorder.uses_torch or bool(call.tensors)
    if not (prepared.obstacle or prepared.is_checked or any(map(_is_hidden, inputs))):
        prepared.is_checked = True
        if unseen(partial(_differs, call, prepared, inputs, recorder.numbers, is_torch)):
            prepared.obstacle = "it computes something else when it is given symbols, or from call to call"
    if prepared.obstacle:
        raise Untraceable(prepared.obstacle)
    given = prepared, call.settings, recorder.numbers
    if is_torch:
        return _in_torch(*given, call.t, *inputs)
    return recorded_call("odeint", partial(_in_numpy, *given), partial(_in_torch, *given), (call.t, *inputs))


def _recorded(call: Call, recorder: Recorder) -> Recording:
    given = partial(recorder.operand, is_literal=False)
    y0, functions = given(call.y0), {id(size): size for _, size in call.jumps if callable(size)}
    events, kinds = [(0, given(call.t0), y0)], {key: k for k, key in enumerate(functions, 1)}
    for time, size in call.jumps:
        added = given(0 if callable(size) else size)
        events.append((kinds.get(id(size), 0), given(time), added))
        if not callable(size) and not is_jump(size, added.shape, y0.shape):
            recorder.refuse("a jump of another shape than y")
    if any(time.shape for _, time, _ in events) or 0 in y0.shape:
        recorder.refuse("an array for a time, or an empty state")
    atol = given(call.atol).slot
    results = tuple(recorder.result_of(each, y0.shape, call.args).slot for each in (call.func, *functions.values()))
    events[1:1] = [(BREAK, time, given(0)) for time in recorder.breaks()]
    slots = tuple((kind, time.slot, added.slot) for kind, time, added in events)
    return Recording(tuple(recorder.steps), results, slots, atol)


@lru_cache(_KEPT)
def _prepared(recording: Recording) -> _Prepared:
    try:
        return _Prepared(problem_of(recording))
    except (Untraceable, TypeError, ValueError, AttributeError) as reason:  # Such as an option that the table lacks.
        return _Prepared(None, str(reason))


def _is_hidden(value: Any) -> bool:
    return is_recorded(value) or (isinstance(value, Tensor) and bool(is_transformed(value)))


def _differs(call: Call, prepared: _Prepared, inputs: Sequence[Any], numbers: Sequence[float], is_torch: bool) -> bool:
    """Whether `func` itself disagrees with its formulas, at a point near the start that has no zeros."""
    problem = prepared.problem
    assert problem is not None
    with suppress(Exception), ignoring(), torch.no_grad():  # It need not be defined there.
        x = to_numpy(torch.cat([*map(_flat, inputs), _flat(numbers)]))
        start, y = x[problem.events[:, 0]], np.empty(problem.states.size)
        y[problem.states] = start[:, 1:]
        t, y = start[0, 0] + 0.3, y + (abs(y) + 0.1) * np.random.default_rng(0).uniform(0.1, 0.3, len(y))
        call = call._replace(tensors=[each for each in inputs if isinstance(each, Tensor)])
        user = Adapted(call, torch.empty(problem.shape, device=_CPU), not is_torch, dtype_of(call.tensors))
        own = to_numpy(user.flat(user.returned(call.func, t, user.real(y, "y")), "func"))[problem.states]
        at = map(torch.from_numpy, (np.array(t), y[problem.states], x[problem.parameters]))
        ours, share = to_numpy(problem.equations.rates(*at)), half_digits(torch.finfo(torch.float32).eps)
        return not np.allclose(own, ours, share, share * abs(ours[np.isfinite(ours)]).max(), equal_nan=True)
    return False


def _in_numpy(prepared: _Prepared, settings: Settings, numbers: Sequence[float], t: Any, *inputs: Any) -> Any:
    plan = prepared.plan([False] * len(inputs), False, settings.in_dtypes(torch.float64, torch.float64))
    x, problem = np.concatenate([*inputs, numbers], None, dtype=float), plan.problem
    y = np.empty((len(t), problem.states.size))
    y[:, problem.states] = plan.run(x[None], t[None])[0].swapaxes(0, 1)
    return y.reshape(-1, *problem.shape)


def _in_torch(prepared: _Prepared, settings: Settings, numbers: Sequence[float], t: Any, *inputs: Any) -> Tensor:
    """Whatever device the tensors are on, the machine code runs on the CPU and in double precision."""
    tensors = [each for each in (t, *inputs) if isinstance(each, Tensor)]
    by_time, *tracked = (isinstance(each, Tensor) and is_differentiated(each) for each in (t, *inputs))
    plan = prepared.plan(tracked, by_time, settings.in_dtypes(dtype := dtype_of(tensors), torch.float64))
    x, problem = torch.cat([*(_flat(inputs[k]) for k in plan.sequence), _flat(numbers)]), plan.problem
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
