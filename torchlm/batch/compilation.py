"""The iteration of a batch, compiled, and kept for every later batch that computes the same thing.

It becomes a kernel for the CPU or for a GPU, which takes each fit from its start to its standard errors.

What is compiled is filed under the tape of the model, and not under the function. So a lambda that is made anew finds
its kernel, and a function whose global number has changed does not find a stale one.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.batch.examination import Examination
from torchlm.batch.objective import Sample
from torchlm.native.cuda.kernel import CudaKernel
from torchlm.native.kernel import KEPT, CannotCompile, Kernel, KernelFailure, NativeKernel, attempt
from torchlm.native.lowering import MOST_PARAMETERS
from torchlm.problem.batch import Chunk
from torchlm.solver.batch import BatchProblem, BatchState
from torchlm.solver.constraints.batch import passes_of
from torchlm.solver.damping import RULES, DampingState, TrialResult
from torchlm.tracing.mapping import looped
from torchlm.tracing.tape import Tape, record

OnePass = Callable[[BatchState, Chunk], BatchState]
"""The chunk has what differs from fit to fit."""
KERNELS: dict[str, type[Kernel]] = {"cpu": NativeKernel, "cuda": CudaKernel}


@lru_cache(KEPT)
def _cache_entry(key: Hashable) -> list[Any]:
    """Empty at first. `Compiler` adds what it compiled, or the text of why it could not."""
    return []


class Ends(NamedTuple):
    """How some fits ended."""

    x: Tensor
    stderr: Tensor
    cost: Tensor
    status: Tensor
    iterations: Tensor
    clear: Tensor
    """Not 0 where the errors need no closer look."""


WholeFits = Callable[[Iterable[tuple[Tensor, Chunk]]], Iterator[Ends]]
"""From the starts and the data of each chunk to its ends."""


class Compiler:
    """For one kind of batch: its model, shapes and options. The methods raise CannotCompile, with the reason."""

    def __init__(
        self, problem: BatchProblem, examination: Examination, sample: Sample, takes_all: bool = False
    ) -> None:
        """With `takes_all`, what the fits share is an input too, and is not built in."""
        self.problem, self.examination, self.sample = problem, examination, sample
        self.begin, self.advance = passes_of(problem)
        self.first = self.begin(sample.x)
        self.objective, own = examination.objective, sample.chunk if takes_all else examination.objective.batch.own
        self.own = {name: tensor for name, tensor in sorted(sample.chunk.items()) if name in own}
        self.shared = {name: tensor for name, tensor in sorted(sample.chunk.items()) if name not in own}

    def whole_fits(self) -> WholeFits:
        kernel = self._once("fits", self._build_fits)
        return lambda chunks: map(Ends._make, kernel.map([x, *self._inputs(data)] for x, data in chunks))

    def native_pass(self) -> OnePass:
        """For a caller who watches every pass."""
        example = [*self.first, *self.own.values()]
        kernel = self._once("pass", lambda kind: kind.of_function(self._flat_pass, example))
        return lambda state, data: type(state)(*kernel(*state, *self._inputs(data)))

    def general(self) -> "Compiler":
        return Compiler(self.problem, self.examination, self.sample, takes_all=True)

    @property
    def is_cached(self) -> bool:
        return bool(_cache_entry(("fits", self._key)))

    @property
    def tape(self) -> Tape:
        """Of the model and its derivatives."""
        return self._key[0]

    def _inputs(self, data: Chunk) -> list[Tensor]:
        return [data.get(name, shared) for name, shared in self.own.items()]

    def _chunk(self, own: Sequence[Tensor]) -> Chunk:
        return self.shared | dict(zip(self.own, own, strict=True))

    def _flat_pass(self, *tensors: Tensor) -> list[Tensor]:
        count = len(self.first)
        state = self.advance(self.problem, type(self.first)(*tensors[:count]), self._chunk(tensors[count:]))
        return [each.contiguous() for each in state]

    def _build_fits(self, kind: type[Kernel]) -> Kernel:
        def one_pass(
            fresh: Tensor, carried: Sequence[Tensor], inputs: Sequence[Tensor]
        ) -> tuple[Tensor, BatchState, Ends]:
            pairs, chunk = zip(self.begin(inputs[0]), carried, strict=True), self._chunk(inputs[1:])
            state = self.advance(self.problem, type(self.first)(*(torch.where(fresh, *pair) for pair in pairs)), chunk)
            stderr, clear = self.examination.quick(state, chunk)
            return state.running, state, Ends(state.x, stderr, state.cost, state.status, state.iterations, clear)

        x, own = self.sample.x, list(self.own.values())
        return kind(one_pass, self.first, [x, *own])

    def _once(self, form: str, build: Callable[[type[Kernel]], Kernel]) -> Kernel:
        if not (entry := _cache_entry((form, self._key))):
            try:
                entry.append(attempt(lambda: build(KERNELS[self.sample.x.device.type])))
            except CannotCompile as reason:
                if isinstance(reason.__cause__, KernelFailure):  # The GPU may have been short of memory just then.
                    raise
                entry.append(str(reason))
        if isinstance(found := entry[0], str):
            raise CannotCompile(found)
        return found

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        """All that is built into a kernel."""
        model, device = self.objective.model, self.sample.x.device.type
        if device not in KERNELS:
            raise CannotCompile(f"there are kernels for the CPU and for CUDA, but none for {device}")
        models = [model] if (constraints := self.objective.constraints) is None else [model, constraints.model]
        if not all(each.is_exact for each in models):
            raise CannotCompile("its derivatives come from central differences")
        if any(each.call is looped for each in models):
            raise CannotCompile("it branches on a value, or cannot run under vmap (use torch.where for an if)")
        if (count := len(self.sample.x)) > MOST_PARAMETERS:
            raise CannotCompile(f"it has {count} free parameters, and a kernel takes at most {MOST_PARAMETERS}")
        return attempt(self._recorded)

    def _recorded(self) -> tuple[Any, ...]:
        objective, problem, batch = self.objective, self.problem, self.objective.batch

        def computed(x: Tensor, *own: Tensor) -> list[Tensor]:
            values, columns = objective.model.linearize(objective.inputs(self._chunk(own)), x)
            rows = () if objective.constraints is None else objective.constraints.rows(x, self._chunk(own))[:2]
            return [values, *columns, *rows, *self.shared.values(), *_damping(problem, x[0])]

        tape = record(computed, [self.sample.x, *self.own.values()])
        options = dataclasses.replace(problem.options, damping="nielsen", scaling="auto", memory_limit=None)
        scaling = tuple(s.tolist()) if isinstance(s := problem.options.scaling, Tensor) else s
        rest = (
            problem.tolerances,
            problem.max_iter,
            repr(options),
            scaling,
            self.examination.known_noise,
            objective.gaps,
            objective.constraints and (objective.constraints.are_given, objective.constraints.is_linear),
        )
        return tape, tuple(self.own), tuple(self.shared), batch.noise_kind, self.sample.x.device, *rest


def _damping(problem: BatchProblem, number: Tensor) -> list[Tensor]:
    """What the damping rule computes, as a user's may read anything."""
    rule = problem.options.rule
    if any(rule is each for each in RULES.values()):
        return [number.new_tensor([rule is each for each in RULES.values()])]
    a, b, c, d, e, f = (number.clone() for _ in range(6))
    state = DampingState(a, b, c)
    values = (
        *rule.start(a, b),
        rule.choose(state, lambda mu: (mu + d, mu + e)),
        *rule.update(state, TrialResult(d, e, a > 0, f)),
    )
    return [torch.as_tensor(each) for each in values]
