"""Torch code for one fit, compiled to PTX, and run for many in torch's memory and on its current stream."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.jit import ptx_of
from torchlm.basics.memory import default_limit, in_words
from torchlm.native.cuda.driver import Device, Function
from torchlm.native.cuda.program import HELD, NAME, OVERRUN, PAUSED, WARP, program_of
from torchlm.native.kernel import KEPT, Kernel, KernelFailure
from torchlm.native.passes import PassGraph

_THREADS, _MOST_BLOCKS = 2 * WARP, 8  # in a block; on a multiprocessor
_PAUSE, _LIMIT = 10**8, 10**9  # clock cycles of a launch, about 0.07 and 0.7 s; a watchdog allows 2 s
_LONGEST_PASS = 2_000_000  # operations; at 2 a cycle for all threads of a multiprocessor, half of that limit


class CudaKernel(Kernel):
    """Raises KernelFailure if the GPU refuses it. No launch is under way once a method has returned or raised."""

    def _compile(self, graph: PassGraph) -> None:
        if torch.version.hip:
            raise KernelFailure("there are no kernels for AMD's GPUs")
        self._gpu, self.program = _device(self.device.index), program_of(graph)
        if self._gpu.has_watchdog and self.program.operations > _LONGEST_PASS:
            raise KernelFailure("one iteration of a fit would take too long for a GPU that drives a display")
        self._function = _loaded(self.program.text, self._gpu)
        resident = min(self._function.resident_blocks(_THREADS), _MOST_BLOCKS) * self._gpu.processors
        self._blocks = resident - resident // 16  # The room that is left is for the work on the next chunk.
        # A copy from pageable memory has ended when `to` returns, so the table is ready for any stream.
        self._table = torch.frombuffer(bytearray(self.program.table + bytes(8)), dtype=torch.uint8).to(self.device)

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        with self._running(inputs) as outputs:
            return outputs

    def map(self, chunks: Iterable[Sequence[Tensor]]) -> Iterator[list[Tensor]]:
        """While one chunk is fitted, the next is read and copied to the GPU on another stream."""
        chunks, main, side = iter(chunks), torch.cuda.current_stream(self.device), _side_stream(self.device)
        inputs = next(chunks, None)
        side.wait_stream(main)  # The caller may still be computing the data.
        while inputs is not None:
            with self._running(inputs) as outputs, torch.cuda.stream(side):
                inputs = next(chunks, None)
            main.wait_stream(side)
            yield outputs

    @contextmanager
    def _running(self, inputs: Sequence[Tensor]) -> Iterator[list[Tensor]]:
        """The first launch runs during the block, and the outputs are complete after it.

        torch does not know that a launch uses these tensors, so they are held until the stream has been waited for.
        """
        try:
            outputs = self._empty_outputs(inputs)
            size, matrices = outputs[0].shape[-1], self._matrices(inputs, outputs)
            blocks, work, control = self._memory(size)
        except torch.OutOfMemoryError as error:
            raise KernelFailure("the GPU has no memory left for it") from error
        limit = _LIMIT if self._gpu.has_watchdog else 1 << 62
        words = [work.data_ptr(), self.program.work, self._table.data_ptr(), control.data_ptr(), size, _PAUSE, limit]
        for each in matrices:
            words += each.data_ptr(), each.stride(1) * each.itemsize, each.stride(0) * each.itemsize
        stream = torch.cuda.current_stream(self.device).cuda_stream
        launch = blocks, _THREADS, stream, np.array(words, np.int64).tobytes() + self.program.numbers
        try:
            self._function.launch(*launch)
            yield outputs
            while self._has_paused(control, stream):  # Python hears Ctrl-C here.
                self._function.launch(*launch)
        finally:
            self._gpu.wait_for(stream)

    def _memory(self, size: int) -> tuple[int, Tensor, Tensor]:
        """How many blocks to launch for so many fits, with their work memory and `%control`."""
        need, free = self.program.work * _THREADS // WARP, default_limit(self.device)
        if need > free:
            raise KernelFailure(f"{_THREADS} fits at a time would need {in_words(need)} of the GPU's memory")
        blocks = max(1, min(self._blocks, -(-size // _THREADS), free // need))
        work = torch.empty(blocks * need, dtype=torch.uint8, device=self.device)
        return blocks, work, torch.zeros(HELD + blocks * _THREADS, dtype=torch.int64, device=self.device)

    def _has_paused(self, control: Tensor, stream: int) -> bool:
        self._gpu.wait_for(stream)
        flags = control[:HELD].tolist()
        if flags[OVERRUN]:
            raise KernelFailure("one iteration of a fit took too long for a GPU that drives a display")
        if flags[PAUSED]:
            control[PAUSED].zero_()
        return bool(flags[PAUSED])


_device = cache(Device)


@cache
def _side_stream(device: torch.device) -> "torch.cuda.Stream":
    """Always the same, since torch keeps the memory that was used on a stream for that stream."""
    return torch.cuda.Stream(device)


@lru_cache(KEPT)
def _loaded(text: str, device: Device) -> Function:
    return Function(device, ptx_of(text), NAME)
