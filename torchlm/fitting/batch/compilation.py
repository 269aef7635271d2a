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

from torchlm.core.batch.iteration import Data, Problem, State
from torchlm.derivatives.batched.routes import looped, member
from torchlm.fitting.arrays import leaves, to_numpy
from torchlm.fitting.batch.model import Sample
from torchlm.fitting.batch.objective import Objective
from torchlm.fitting.batch.rows import by_rows

_KEPT = 32  # kernels
_OPTIONS: dict[str, Any] = {
    "max_fusion_size": 1024,
    "cpp.max_horizontal_fusion_size": 1024,
    "cpp.enable_floating_point_contract_flag": "fast",
    "size_asserts": False,
}

Stage = Callable[[State, Data], tuple[Tensor, ...]]
"""Some work on a pool. It may read the `max_iter` of the compiler's problem, and tensors that the model closes over."""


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
    kernels: list[Callable[..., tuple[Tensor, ...]]] | None = None
    failure: str = ""
    eager_seconds: float = 0.0
    """An estimate of the time that batches of this kind have taken without a kernel."""


_entries: OrderedDict[Hashable, _Entry] = OrderedDict()


class Compiler:
    """The kernel of one kind of batch: its model, shapes and options."""

    def __init__(self, objective: Objective, problem: Problem, sample: Sample, own: set[str], absolute: bool) -> None:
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
            *(model, route.call, objective.counts, absolute, problem.tolerances, repr(options)),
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
        if self.entry.kernels is not None:
            return True
        self.entry.eager_seconds += eager_seconds
        return not self.entry.failure and self.entry.eager_seconds >= compile_seconds

    def compiled(self, stages: Sequence[Stage], example: Callable[[], tuple[State, Data]]) -> list[Stage]:
        """`example` gives arguments of the pool's width. Raises CannotCompile, with the reason."""
        entry = self.entry
        if self.obstacle or entry.failure:
            raise CannotCompile(self.obstacle or entry.failure)
        assert isinstance(self.problem.max_iter, Tensor)
        rest = [self.problem.max_iter, *self.closed]
        if entry.kernels is None:
            try:
                entry.kernels = [self._build(stage, *example(), rest) for stage in stages]
            except Exception as error:  # Tracing and compiling fail in many ways, and the eager pass is always there.
                entry.failure = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:300]}"
                raise CannotCompile(entry.failure) from error
        rest = [tensor.detach() for tensor in rest]

        def bound(kernel: Callable[..., tuple[Tensor, ...]]) -> Stage:
            return lambda state, data: kernel(*state, *(data[name] for name in self.names), *rest)

        return [bound(kernel) for kernel in entry.kernels]

    def _build(self, stage: Stage, state: State, data: Data, rest: list[Tensor]) -> Callable[..., tuple[Tensor, ...]]:
        from torch.fx.experimental.proxy_tensor import make_fx

        def flat(*tensors: Tensor) -> tuple[Tensor, ...]:
            """The stage finds the rest by itself, and the tracer knows them by identity."""
            given = dict(zip(self.names, tensors[len(state) :], strict=False))
            return tuple(each.contiguous() for each in stage(State(*tensors[: len(state)]), given))

        arguments = [*state, *(data[name] for name in self.names)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The compiler's own deprecations are nothing that a user can act on.
            graph = make_fx(flat)(*arguments, *rest)
            arguments += [tensor.detach() for tensor in rest]
            graph = make_fx(by_rows(graph, len(state)))(*arguments)
            kernel = torch.compile(graph.forward, fullgraph=True, dynamic=False, options=_OPTIONS)
            kernel(*arguments)
        return kernel
