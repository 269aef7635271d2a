"""When to compile: once the work that a model has cost in Python equals the price of its kernel.

That is never worse than twice the best choice, whatever is still to come. Work is counted in evaluations of a small
model in the Python loop, and never by the clock, so a program makes the same choices each time that it runs.
"""

import threading
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from torchlm.native.kernel import KEPT
from torchlm.problem.curve import Curve
from torchlm.solver.compiled.iteration import EPS, BuiltIn
from torchlm.solver.compiled.kernel import Kernel
from torchlm.tracing.adapter import Adapter
from torchlm.tracing.captured import fingerprint
from torchlm.tracing.translation import Translated

_ACCOUNTS, _KERNELS = 256, 4  # that are kept; the second for each account
_REPAID = 10  # fits
_MODEL, _ITERATION, _EACH_PAIR = 60, 400, 20  # The prices of a model's routine, and of the iteration of n parameters.
_AROUND, _ENTRIES = 3, 40_000  # Besides its evaluations a fit costs so many more; so many entries of J cost one more.
_INTEGRATION = 3  # more for each evaluation


@dataclass
class Account:
    """Of the fits whose models have one `Captured.key`, and whose data and parameters have one form."""

    work: float = 0.0
    """Since the last kernel was made."""
    eps: float = EPS
    """The model's precision in the last fit."""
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

    def remember(self, model: Adapter | None, prefers_numpy: bool) -> None:
        """What a trace found, without the user's function. None forgets it."""
        known = model and vars(model) | {"function": None, "translated": model.translated and True}
        self.adapters = {prefers_numpy: known} if known else {}

    def recall(self, function: Any, prefers_numpy: bool) -> Adapter | None:
        if (known := self.adapters.get(prefers_numpy)) is None:
            return None
        known = known | {"function": function, "translated": known["translated"] and Translated(function)}
        return Adapter(**known)

    def charge(self, nfev: int, shape: tuple[int, int], noise: float) -> None:
        """For a run of the Python loop, with a Jacobian of this shape, and the noise that an integrator declared."""
        self.work += (nfev + _AROUND) * (1 + shape[0] * shape[1] / _ENTRIES + _INTEGRATION * (noise > 0))
        self.eps = max(EPS, noise)

    def affords(self, needs_kernel: bool, built_in: BuiltIn, insists: bool) -> bool:
        """The first model of its size pays for the iteration too."""
        shared = _iteration_of(built_in)
        price = _MODEL * needs_kernel + (0 if shared else _ITERATION + _EACH_PAIR * built_in.size**2)
        if is_paid := insists or self.work >= price * 2**self.wasted:
            shared.add(True)
        return is_paid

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


@lru_cache(KEPT)
def _iteration_of(built_in: BuiltIn) -> set[bool]:
    """Empty until it is paid for."""
    return set()


def forget_work() -> None:
    account_of.cache_clear()
    _iteration_of.cache_clear()
