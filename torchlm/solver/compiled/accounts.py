"""When to compile: once the work that a model has cost in Python equals the price of its kernel.

That is never worse than twice the best choice, whatever is still to come. Work is counted in evaluations of a small
model in the Python loop, and never by the clock, so a program makes the same choices each time that it runs.
"""

import threading
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from torchlm.problem.curve import Curve
from torchlm.solver.compiled.kernel import Kernel
from torchlm.tracing.captured import fingerprint

_ACCOUNTS, _KERNELS = 256, 4  # that are kept; the second for each account
_REPAID = 10  # fits


@dataclass
class Account:
    """Of the fits whose models have one `Captured.key`, and whose data and parameters have one form."""

    work: float = 0.0
    """Since the last kernel was made."""
    wasted: int = 0
    """The kernels in a row that were not made, or have not been used. Each doubles the price of the next."""
    kernels: Sequence[Kernel] = ()
    adapters: dict[bool, dict[str, Any]] = field(default_factory=dict)
    """The fields of the `Adapter` that the last trace gave, without its function, by whether the data were NumPy's."""
    varied: set[int] = field(default_factory=set)
    marks: Sequence[Hashable] = ()
    """The fingerprints of the leaves in the last fit that no kernel suited."""
    lock: threading.Lock = field(default_factory=threading.Lock)

    def find(self, leaves: Sequence[Any], points: int) -> Kernel | None:
        for kernel in self.kernels:
            if kernel.suits(leaves, points):
                kernel.uses += 1
                self.wasted *= kernel.uses != _REPAID
                return kernel
        marks = list(map(fingerprint, leaves))
        self.varied = self.varied | {j for j, (a, b) in enumerate(zip(marks, self.marks, strict=False)) if a != b}
        self.marks = marks
        return None

    def has_paid(self, price: float) -> bool:
        return self.work / 2**self.wasted >= price

    def compile(self, curve: Curve, leaves: Sequence[Any]) -> Kernel:
        """Raises CannotCompile."""
        with self.lock:
            if (kernel := self.find(leaves, curve.data.y.numel())) is None:  # Another thread may have made it.
                self.work, self.wasted = 0.0, min(self.wasted + 1, 60)
                kernel = Kernel.of(curve, leaves, self.varied)
                self.kernels = [kernel, *self.kernels][:_KERNELS]
            return kernel

    def drop(self, kernel: Kernel) -> None:
        self.kernels = [each for each in self.kernels if each is not kernel]


@lru_cache(_ACCOUNTS)
def account_of(key: Hashable) -> Account:
    return Account()
