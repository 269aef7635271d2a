"""Settings of the whole process that a fit or a step changes for its duration, such as TF32.

The first thread that needs a change makes it, and the last to end undoes it. An interrupt may come anywhere: `release`
can be called at any time, and again.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch


class Overrides:
    """Change them only under the `lock`, and as one of the `holders`."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.holders: set[object] = set()
        self.undo: list[Callable[[], object]] = []

    def change(self, owner: Any, name: str, value: Any) -> None:
        self.undo.append(partial(setattr, owner, name, getattr(owner, name)))
        setattr(owner, name, value)

    def release(self, holder: object) -> None:
        with self.lock:
            self.holders.discard(holder)
            while self.undo and not self.holders:
                self.undo[-1]()
                self.undo.pop()
        with suppress(RuntimeError):  # An interrupt between a block and its exit leaves the lock held by this thread.
            while True:
                self.lock.release()


PRECISION = Overrides()


def hold_full_precision(holder: object, device: str) -> None:
    """TF32 keeps about three digits, which is too few to compare two costs or to factor JᵀJ."""
    with PRECISION.lock:
        PRECISION.holders.add(holder)
        _use_full_precision(device)


def _use_full_precision(device: str) -> None:
    """torch has two sets of switches for this, and its older getters raise once the two disagree."""
    cuda, cudnn, mkldnn = torch.backends.cuda, torch.backends.cudnn, torch.backends.mkldnn
    newer = []
    if hasattr(torch.backends, "fp32_precision"):
        newer = [mkldnn.matmul, mkldnn.conv, mkldnn.rnn]  # type: ignore[attr-defined]
        newer += [] if device == "cpu" else [cuda.matmul, cudnn.conv, cudnn.rnn]  # type: ignore[attr-defined]
        if not any(each.fp32_precision in ("tf32", "bf16") for each in newer):
            return
        PRECISION.undo.extend(
            partial(setattr, each, "fp32_precision", each.fp32_precision) for each in {*newer, cuda.matmul}
        )
    with suppress(RuntimeError):
        if (precision := torch.get_float32_matmul_precision()) != "highest":
            PRECISION.undo.append(partial(torch.set_float32_matmul_precision, precision))
            torch.set_float32_matmul_precision("highest")
    with suppress(RuntimeError):
        if device != "cpu" and cudnn.allow_tf32:
            PRECISION.change(cudnn, "allow_tf32", False)
    for each in newer:
        if each.fp32_precision in ("tf32", "bf16"):
            each.fp32_precision = "ieee"
