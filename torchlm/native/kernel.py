"""Torch code for one fit, compiled, and run for many on all of torch's threads."""

import ctypes
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import starmap
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.checks import ignoring
from torchlm.basics.jit import MachineCode, vector_bytes
from torchlm.native.assembly import ALIGNMENT
from torchlm.native.graph import DOUBLE, SINGLE
from torchlm.native.passes import PassGraph, graph_of
from torchlm.native.program import CLAIM, STOP, TOTAL, program_of
from torchlm.native.symbols import address_of
from torchlm.tracing.tape import Untraceable, record

Pass = Callable[[Tensor, Sequence[Tensor], Sequence[Tensor]], tuple[Tensor, Sequence[Tensor], Sequence[Tensor]]]
"""(fresh, state, inputs) → (running, state, outputs). In a fit's first pass `fresh` holds, and the state is rubbish."""

KEPT = 32  # kernels
REGISTERS = 2  # to a vector; the second keeps the processor busy while the first waits for a result
_LONGEST_CLAIM = 256  # fits
MOST_WORK = 1 << 29  # bytes


_Compiled = TypeVar("_Compiled")


class CannotCompile(Exception):
    pass


class KernelFailure(CannotCompile):
    """Why a device could not load or run a kernel."""


def attempt(work: Callable[[], _Compiled]) -> _Compiled:
    """Raises CannotCompile, with the reason."""
    try:
        with ignoring():
            return work()
    except (Untraceable, CannotCompile) as reason:
        raise CannotCompile(str(reason)) from reason
    except Exception as error:  # Tracing and compiling fail in many ways, and the eager pass is always there.
        first_line = str(error).strip().partition("\n")[0][:300]
        raise CannotCompile(f"{type(error).__name__}: {first_line}") from error


class Kernel(ABC):
    """Repeats a pass for each fit until it is not `running`, and gives the outputs of the last."""

    def __init__(self, function: Pass, state: Sequence[Tensor], inputs: Sequence[Tensor]) -> None:
        """From the tensors of one fit, all of one dtype and with a last axis of length 1. Raises Untraceable."""
        self.dtype, self.device, count = inputs[0].dtype, inputs[0].device, len(state)
        type = {torch.float32: SINGLE, torch.float64: DOUBLE}[self.dtype]

        def flat(fresh: Tensor, *tensors: Tensor) -> list[Tensor]:
            running, following, outputs = function(fresh, tensors[:count], tensors[count:])
            return [running, *(new.expand_as(old) for new, old in zip(following, state, strict=True)), *outputs]

        tape = record(flat, [inputs[0].new_ones(1, dtype=torch.bool), *state, *inputs])
        self.inputs = [tuple(each.shape[:-1]) for each in inputs]
        self.outputs = [each.shape[:-1] for each in tape.outputs[1 + count :]]
        if any(each.shape[-1:] != (1,) for each in (*tape.inputs, *tape.outputs)):
            raise Untraceable("a tensor lacks the axis of the fits")
        self._compile(graph_of(tape, count, type))

    @classmethod
    def of_function(cls, function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> "Kernel":
        """One that calls function(*inputs) once for each fit."""
        return cls(lambda fresh, _, given: (torch.zeros_like(fresh), (), function(*given)), (), inputs)

    @abstractmethod
    def _compile(self, graph: PassGraph) -> None: ...

    @abstractmethod
    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        """The last axis of each input is the fits, or 1 if they share it. All outputs have the inputs' dtype."""

    def map(self, chunks: Iterable[Sequence[Tensor]]) -> Iterator[list[Tensor]]:
        """The outputs for each chunk of inputs."""
        return starmap(self, chunks)

    def _empty_outputs(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        size = next((each.shape[-1] for each in inputs if each.shape[-1] != 1), 1)
        return [torch.empty((*shape, size), dtype=self.dtype, device=self.device) for shape in self.outputs]

    def _matrices(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> list[Tensor]:
        """Each as (entries, fits). The machine code checks nothing, so nothing reaches it but through here."""
        size = outputs[0].shape[-1]
        matrices = [self._matrix(each, shape, size, False) for each, shape in zip(inputs, self.inputs, strict=True)]
        matrices += [self._matrix(each, shape, size, True) for each, shape in zip(outputs, self.outputs, strict=True)]
        return matrices

    def _matrix(self, tensor: Tensor, shape: tuple[int, ...], size: int, written: bool) -> Tensor:
        shapes = [(*shape, each) for each in ((size,) if written else (size, 1))]
        if tensor.shape not in shapes or tensor.dtype != self.dtype or tensor.device != self.device:
            raise ValueError(
                f"a kernel for {self.dtype} of shape {(*shape, size)} on {self.device} was given {tensor.dtype} of "
                f"shape {tuple(tensor.shape)} on {tensor.device}"
            )
        rows = math.prod(shape)
        if written:
            return tensor.detach().view(rows, size)
        return tensor.detach().resolve_neg().reshape(rows, tensor.shape[-1]).expand(rows, size)


class NativeKernel(Kernel):
    """For the CPU."""

    def _compile(self, graph: PassGraph) -> None:
        self.lanes = REGISTERS * vector_bytes() // graph.type.itemsize
        program = program_of(graph, self.lanes)
        self.work, self._table = program.work, np.frombuffer(program.table + bytes(8), np.uint8).copy()
        if self.work > MOST_WORK:
            raise Untraceable(f"each thread would need {self.work / 1e6:,.0f} MB")
        self._run = compiled(program.text, program.functions)

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        self.fill(inputs, outputs := self._empty_outputs(inputs))
        return outputs

    def fill(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        size, matrices = outputs[0].shape[-1], [each.numpy() for each in self._matrices(inputs, outputs)]
        arrays = np.array([(each.ctypes.data, *each.strides[::-1]) for each in matrices], np.int64)
        threads = max(1, min(torch.get_num_threads(), -(-size // self.lanes)))
        control = np.zeros(4, np.int64)
        control[TOTAL], control[CLAIM] = size, max(1, min(size // (16 * threads), _LONGEST_CLAIM))
        memory = np.zeros((threads, self.work + 2 * ALIGNMENT), np.uint8)

        def run(work: Any, _keeps_alive: object) -> None:
            aligned = work.ctypes.data + -work.ctypes.data % ALIGNMENT
            self._run(aligned, self._table.ctypes.data, arrays.ctypes.data, control.ctypes.data)

        # The caller's thread only waits, so that it can hear Ctrl-C.
        workers = [threading.Thread(target=run, args=(work, matrices), name="torchlm") for work in memory]
        try:
            for worker in workers:
                worker.start()
            for worker in workers:
                while worker.is_alive():
                    worker.join(0.1)
        finally:
            control[STOP] = 1


@lru_cache(KEPT)
def compiled(text: str, functions: frozenset[str]) -> Callable[..., None]:
    code = MachineCode(text, {f"torchlm.{name}": address_of(name) for name in functions})
    return code.function("run", *[ctypes.c_void_p] * 4)
