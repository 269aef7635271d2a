"""A pass over a batch as one compiled kernel, kept for every later batch that computes the same thing.

`make_fx` flattens a pass, the model's backward pass included, into plain operations, and `torch.compile` fuses them.
The pool has a fixed width, so one kernel serves batches of any size.

A kernel is filed under the operations that the model performs, and not under the function. So a lambda that is made
anew finds its kernel, and a function whose global number has changed does not find a stale one. Tensors that the model
closes over are arguments of the kernel.
"""

import dataclasses
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchlm.core.batch.iteration import Data, Problem, State, advance
from torchlm.derivatives.batched.routes import looped, member
from torchlm.fitting.arrays import leaves, to_numpy
from torchlm.fitting.batch.model import Sample
from torchlm.fitting.batch.objective import Objective

_KEPT = 32  # kernels

Advance = Callable[[State, Data], State]


class CannotCompile(Exception):
    pass


class _Recorder(TorchFunctionMode):
    """Lists the torch calls of a function, with a number for each tensor, and the tensors that came from elsewhere."""

    def __init__(self, given: Sequence[Tensor]) -> None:
        super().__init__()
        self.seen = {id(tensor): (number, tensor) for number, tensor in enumerate(given)}
        self.calls: list[Hashable] = []
        self.foreign: list[Tensor] = []

    def describe(self, value: Any) -> Hashable:
        if isinstance(value, Tensor):
            if id(value) not in self.seen:
                self.seen[id(value)] = (len(self.seen), value)
                self.foreign.append(value)
            return Tensor, self.seen[id(value)][0]
        if isinstance(value, tuple | list | dict):
            return tuple(map(self.describe, value.items() if isinstance(value, dict) else value))
        return (value.dtype.str, value.shape, value.tobytes()) if isinstance(value, np.ndarray) else repr(value)

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        self.calls.append((func, self.describe((args, kwargs))))
        result = func(*args, **(kwargs or {}))
        for value in leaves(result):
            if isinstance(value, Tensor):
                self.seen.setdefault(id(value), (len(self.seen), value))
        return result


def _fingerprint(objective: Objective, sample: Sample) -> tuple[Hashable, list[Tensor]]:
    """What the model computes, and the tensors that it closes over."""
    inputs, values = member({name: sample.data[name] for name in objective.inputs}, 0), sample.x[:, 0].unbind()
    first, second = (_Recorder([*inputs.values(), *values]) for _ in range(2))
    for recorder in (first, second):
        with recorder:
            output = objective.route.function(inputs, values)
        recorder.calls.append(recorder.describe(output))
    # A tensor that is made anew in each call, as by `from_numpy`, ends up inside the kernel, so its values count.
    lasting = [tensor for tensor in first.foreign if id(tensor) in second.seen]
    passing = [first.describe(to_numpy(tensor)) for tensor in first.foreign if id(tensor) not in second.seen]
    return (tuple(first.calls), tuple(passing), tuple(map(_layout, lasting))), lasting


def _layout(tensor: Tensor) -> Hashable:
    return tensor.shape, tensor.dtype, tensor.device


@dataclasses.dataclass
class _Entry:
    kernel: Callable[..., tuple[Tensor, ...]] | None = None
    failure: str = ""
    eager_seconds: float = 0.0
    """An estimate of the time that batches of this kind have taken without a kernel."""


_entries: OrderedDict[Hashable, _Entry] = OrderedDict()


class Compiler:
    """The kernel of one kind of batch: its model, shapes and options."""

    def __init__(self, objective: Objective, problem: Problem, sample: Sample, own: set[str]) -> None:
        self.problem, self.names, route = problem, sorted(sample.data), objective.route
        self.obstacle = ""
        if route.jacobian == "central":
            self.obstacle = "its derivatives come from central differences (write it with torch operations)"
        elif route.call is looped:
            self.obstacle = "it branches on a value, or cannot run under vmap (use torch.where for an if)"
        model, self.closed = (id(objective.route.function), []) if self.obstacle else _fingerprint(objective, sample)
        options = dataclasses.replace(problem.options, damping="nielsen", scaling="auto")
        rule, scaling = problem.options.rule, problem.options.scaling
        key = (
            *(model, route.call, objective.counts, problem.tolerances, repr(options)),
            *(type(rule), repr(vars(rule)), str(scaling), _layout(sample.x), torch.get_num_threads()),
            *((name, name in own, _layout(sample.data[name])) for name in self.names),
        )
        self.entry = _Entry() if self.obstacle else _entries.setdefault(key, _Entry())
        if not self.obstacle:
            _entries.move_to_end(key)
        if len(_entries) > _KEPT:
            _entries.popitem(last=False)

    def repays(self, eager_seconds: float, compile_seconds: float) -> bool:
        """Whether there is a kernel, or this batch and the earlier ones of its kind would have paid for it."""
        if self.entry.kernel is not None:
            return True
        self.entry.eager_seconds += eager_seconds
        return not self.entry.failure and self.entry.eager_seconds >= compile_seconds

    def compiled(self, example: Callable[[], tuple[State, Data]]) -> Advance:
        """`example` gives arguments of the pool's width. Raises CannotCompile, with the reason."""
        entry = self.entry
        if self.obstacle or entry.failure:
            raise CannotCompile(self.obstacle or entry.failure)
        if entry.kernel is None:
            try:
                entry.kernel = self._build(*example())
            except Exception as error:  # Tracing and compiling fail in many ways, and the eager pass is always there.
                entry.failure = f"{type(error).__name__}: {str(error).strip().splitlines()[0][:300]}"
                raise CannotCompile(entry.failure) from error
        kernel, rest = entry.kernel, self._rest()
        return lambda state, data: State(*kernel(*state, *(data[name] for name in self.names), *rest))

    def _rest(self) -> list[Tensor]:
        assert isinstance(self.problem.max_iter, Tensor)
        return [self.problem.max_iter, *(tensor.detach() for tensor in self.closed)]

    def _build(self, state: State, data: Data) -> Callable[..., tuple[Tensor, ...]]:
        from torch.fx.experimental.proxy_tensor import make_fx

        def one_pass(*tensors: Tensor) -> tuple[Tensor, ...]:
            """The budget and the closed-over tensors come last. The tracer knows them by identity."""
            given = dict(zip(self.names, tensors[len(state) :], strict=False))
            return tuple(each.contiguous() for each in advance(self.problem, State(*tensors[: len(state)]), given))

        arguments = [*state, *(data[name] for name in self.names)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The compiler's own deprecations are nothing that a user can act on.
            graph = make_fx(one_pass)(*arguments, self.problem.max_iter, *self.closed)
            kernel = torch.compile(graph, fullgraph=True, dynamic=False)
            kernel(*arguments, *self._rest())
        return kernel
