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

from torchlm.fitting.batch.objective import Objective, Sample
from torchlm.fitting.batch.rows import by_rows
from torchlm.jacobians.batched import looped, member
from torchlm.problem.arrays import leaves, to_numpy
from torchlm.problem.batch import Chunk
from torchlm.problem.trace import Trace
from torchlm.solver.batch import BatchProblem, BatchState

_KEPT = 32  # kernels
_OPTIONS: dict[str, Any] = {
    "max_fusion_size": 1024,
    "cpp.max_horizontal_fusion_size": 1024,
    "cpp.enable_floating_point_contract_flag": "fast",
    "size_asserts": False,
}

Work = Callable[[BatchState, Chunk], tuple[Tensor, ...]]
"""Some work on a pool. It may read the `max_iter` of the compiler's problem, and tensors that the model closes over."""


class CannotCompile(Exception):
    pass


def _fingerprint(objective: Objective, sample: Sample) -> tuple[Hashable, list[Tensor]]:
    """What the model computes, with a number for each tensor; and the tensors that it closes over."""
    inputs = member({field.name: sample.chunk[field.name] for field in objective.batch.inputs}, 0)
    values, traces = sample.x[:, 0].unbind(), (Trace(), Trace())
    for trace in traces:
        with trace:
            output = objective.model.function(inputs, values)
    numbers = {id(tensor): number for number, tensor in enumerate([*inputs.values(), *values])}
    earlier, closed = {id(tensor) for each in traces[0].operations for tensor in each.operands}, []

    def describe(value: Any) -> Hashable:
        if isinstance(value, Tensor) and id(value) not in numbers:
            if id(value) not in earlier:  # It is made anew in each call, as by `from_numpy`, so its values count.
                return describe(to_numpy(value))
            numbers[id(value)] = len(numbers)
            closed.append(value)
        if isinstance(value, tuple | list | dict):
            return tuple(map(describe, value.items() if isinstance(value, dict) else value))
        if isinstance(value, np.ndarray):
            return value.dtype.str, value.shape, value.tobytes()
        return (Tensor, numbers[id(value)]) if isinstance(value, Tensor) else repr(value)

    calls: list[Hashable] = []
    for each in traces[1].operations:
        calls.append((each.spelling, describe((each.arguments, each.keywords))))
        for result in leaves(each.result):
            numbers.setdefault(id(result), len(numbers))
    return (tuple(calls), describe(output), tuple(map(_layout, closed))), closed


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

    def __init__(self, objective: Objective, problem: BatchProblem, sample: Sample, absolute: bool) -> None:
        self.problem, self.names, batched = problem, sorted(sample.chunk), objective.model
        self.obstacle = ""
        if not batched.is_exact:
            self.obstacle = "its derivatives come from central differences (write it with torch operations)"
        elif batched.call is looped:
            self.obstacle = "it branches on a value, or cannot run under vmap (use torch.where for an if)"
        model, self.closed = (id(objective.model.function), []) if self.obstacle else _fingerprint(objective, sample)
        options = dataclasses.replace(problem.options, damping="nielsen", scaling="auto")
        rule, scaling = problem.options.rule, problem.options.scaling
        key = (
            *(model, batched.call, str(objective.batch.noise_kind), absolute, problem.tolerances, repr(options)),
            *(type(rule), repr(vars(rule)), str(scaling), _layout(sample.x), torch.get_num_threads()),
            *((name, name in objective.batch.own, _layout(sample.chunk[name])) for name in self.names),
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

    def compiled(self, stages: Sequence[Work], example: Callable[[], tuple[BatchState, Chunk]]) -> list[Work]:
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

        def bound(kernel: Callable[..., tuple[Tensor, ...]]) -> Work:
            return lambda state, data: kernel(*state, *(data[name] for name in self.names), *rest)

        return [bound(kernel) for kernel in entry.kernels]

    def _build(
        self, stage: Work, state: BatchState, data: Chunk, rest: list[Tensor]
    ) -> Callable[..., tuple[Tensor, ...]]:
        from torch.fx.experimental.proxy_tensor import make_fx

        def flat(*tensors: Tensor) -> tuple[Tensor, ...]:
            """The stage finds the rest by itself, and the tracer knows them by identity."""
            given = dict(zip(self.names, tensors[len(state) :], strict=False))
            return tuple(each.contiguous() for each in stage(BatchState(*tensors[: len(state)]), given))

        arguments = [*state, *(data[name] for name in self.names)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The compiler's own deprecations are nothing that a user can act on.
            graph = make_fx(flat)(*arguments, *rest)
            arguments += [tensor.detach() for tensor in rest]
            graph = make_fx(by_rows(graph, len(state)))(*arguments)
            kernel = torch.compile(graph.forward, fullgraph=True, dynamic=False, options=_OPTIONS)
            kernel(*arguments)
        return kernel
