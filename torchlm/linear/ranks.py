"""One problem whose residuals are shared out over the ranks of `torch.distributed`.

Each rank holds some rows of J. Sums over rows are reduced, after which every rank has the same numbers and so takes
the same decisions. A NaN on one rank reaches all of them through those sums.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchlm.linear.operator import Jacobian, triangle

T = TypeVar("T")
_INTERRUPTED = 2**20  # Failures are counted in ones, and interrupts in these.


class _Deferred:
    """A handler that notes Ctrl-C, so that all ranks can stop at the same place. A second one is not deferred."""

    pending = False

    def __call__(self, *_: object) -> None:
        if self.take():
            raise KeyboardInterrupt
        self.pending = True

    def take(self) -> bool:
        pending, self.pending = self.pending, False
        return pending


_deferred = _Deferred()


class Alone:
    """The default: one process has all the residuals."""

    def sum(self, value: Tensor) -> Tensor:
        return value

    def count(self, rows: int) -> int:
        return rows

    def largest(self, number: float) -> float:
        return number

    def gather(self, vector: Tensor) -> Tensor:
        return vector

    def together(self, work: Callable[[], T]) -> T:
        return work()

    def agree(self, asks: Callable[[], object]) -> bool:
        """Whether a callback asks to stop, on any rank."""

        def answer() -> bool:
            try:
                return bool(asks())
            except StopIteration:
                return True

        return self.count(int(self.together(answer))) > 0

    def in_step(self, work: Callable[[], T]) -> T:
        return work()

    def join(self, jacobian: Jacobian) -> Jacobian:
        return jacobian


class Ranks(Alone):
    def __init__(self, group: Any, device: torch.device) -> None:
        self.group, self.device = group, device

    def sum(self, value: Tensor) -> Tensor:
        total = value.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=self.group)
        return total

    def count(self, rows: int) -> int:
        return int(self.sum(torch.tensor(rows, device=self.device)))

    def least(self, number: int) -> int:
        value = torch.tensor(number, device=self.device)
        dist.all_reduce(value, dist.ReduceOp.MIN, group=self.group)
        return int(value)

    def largest(self, number: float) -> float:
        value = torch.tensor(number, dtype=torch.float32, device=self.device)
        dist.all_reduce(value, dist.ReduceOp.MAX, group=self.group)
        return float(value)

    def gather(self, vector: Tensor) -> Tensor:
        """Every rank's vector, of any length, one after the other."""
        lengths = self.stack_rows(torch.tensor([len(vector)], device=self.device)).tolist()
        rows = self.stack_rows(torch.nn.functional.pad(vector, (0, max(lengths) - len(vector)))[None])
        return torch.cat([row[:length] for row, length in zip(rows, lengths, strict=True)])

    def from_first(self, value: Tensor) -> Tensor:
        value = value.clone()
        dist.broadcast(value, group=self.group, group_src=0)
        return value

    def stack_rows(self, rows: Tensor) -> Tensor:
        """Every rank's matrix, all of one shape, one below the other."""
        parts = [torch.empty_like(rows) for _ in range(dist.get_world_size(self.group))]
        dist.all_gather(parts, rows, group=self.group)
        return torch.cat(parts)

    def together(self, work: Callable[[], T]) -> T:
        """Run the user's code. If it raises on any rank it raises on all, so that none waits for a sum."""
        try:
            result = work()
        except BaseException as error:
            self.count(_INTERRUPTED if isinstance(error, KeyboardInterrupt) else 1)
            raise
        is_main = threading.current_thread() is threading.main_thread()
        interrupted, failed = divmod(self.count(_INTERRUPTED * (is_main and _deferred.take())), _INTERRUPTED)
        if interrupted:
            raise KeyboardInterrupt(f"on {interrupted} rank(s)")
        if failed:
            raise RuntimeError(f"the closure raised an exception on {failed} other rank(s); see their tracebacks")
        return result

    def in_step(self, work: Callable[[], T]) -> T:
        """Run work that sums over ranks. Ctrl-C waits for the next `together`, where every rank hears of it."""
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            return work()
        try:
            signal.signal(signal.SIGINT, _deferred)
            return work()
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            if _deferred.take():
                raise KeyboardInterrupt

    def join(self, jacobian: Jacobian) -> Jacobian:
        return Summed(jacobian, self)


class Summed(Jacobian):
    """This rank's rows, with every sum over rows taken over all ranks."""

    has_kernel = False

    def __init__(self, local: Jacobian, ranks: Ranks) -> None:
        super().__init__(local.name, local.shape, local.like, local.memory_limit)
        self.local, self.ranks = local, ranks
        self.factored = ranks.count(local.factored) > 0

    def times(self, v: Tensor) -> Tensor:
        return self.ranks.together(lambda: self.local.times(v))

    def transposed_times(self, u: Tensor) -> Tensor:
        return self.ranks.sum(self.ranks.together(lambda: self.local.transposed_times(u)))

    def row_blocks(self) -> Iterator[Tensor]:
        return self.local.row_blocks()

    def weighted(self, weights: Tensor) -> Jacobian:
        return Summed(self.local.weighted(weights), self.ranks)

    def diagonal(self) -> Tensor:
        return self.ranks.sum(self.ranks.together(self.local.diagonal))

    def rough_gram(self) -> Tensor:
        return self.ranks.sum(self.ranks.together(self.local.rough_gram))

    def normal_equations(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        gram, gradient = self.ranks.together(lambda: self.local.normal_equations(residuals))
        return self.ranks.sum(gram), self.ranks.sum(gradient)

    def triangle(self, residuals: Tensor) -> Tensor:
        upper = self.ranks.together(lambda: self.local.triangle(residuals))
        square = torch.nn.functional.pad(upper, (0, 0, 0, upper.shape[1] - len(upper)))
        return triangle(self.ranks.stack_rows(square.contiguous()))
