"""The switches of torch that a step sets, and puts back.

- A compiled graph hides its layers and allows only one backward pass, so compiled models run uncompiled.
- The fused recurrent layers of oneDNN and cuDNN hide their products too, and have no second derivative.
- TF32 and autocast keep about three digits, which is too few to compare two costs or to factor JᵀJ.

Grad mode and autocast belong to a thread. The others belong to the process, so the first step that needs one sets it
and the last step to end restores it. An interrupt may come anywhere: `restore` can be called at any time, and again.
"""

import re
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

# `Replay` finds buffers with a global hook, which may fire twice without harm.
_HOOK_FILTER = ("ignore", re.compile(r"Using `torch.compile\(module\)` when there are global hooks"), Warning, None, 0)
_lock = threading.RLock()
_holders: set[object] = set()
_undo: list[Callable[[], object]] = []


class Switches:
    def __init__(self, like: torch.Tensor) -> None:
        self.device, self.is_single = like.device.type, like.dtype == torch.float32
        self.grad, self.autocast = torch.is_grad_enabled(), is_autocast(self.device)

    def set(self) -> None:
        torch.set_grad_enabled(False)
        if self.autocast:
            torch.set_autocast_enabled(self.device, False)
        with _lock:
            is_first = not _holders
            _holders.add(self)
            if is_first:
                _undo.append(partial(torch.compiler.set_stance("force_eager").__exit__, None, None, None))
                _undo.append(_remove_filter)
                # Not by `filterwarnings`, after which every warning that was shown once would be shown again.
                warnings.filters.insert(0, _HOOK_FILTER)  # type: ignore[attr-defined]
            if self.is_single:
                _use_full_precision(self.device)

    def restore(self) -> None:
        torch.set_grad_enabled(self.grad)
        if self.autocast:
            torch.set_autocast_enabled(self.device, True)
            torch.clear_autocast_cache()  # It holds the weights of before the step.
        with _lock:
            _holders.discard(self)
            while _undo and not _holders:
                _undo[-1]()
                _undo.pop()
        with suppress(RuntimeError):  # An interrupt between a block and its exit leaves the lock held by this thread.
            while True:
                _lock.release()


def _remove_filter() -> None:
    with suppress(ValueError):
        warnings.filters.remove(_HOOK_FILTER)  # type: ignore[attr-defined]


def _change(owner: Any, name: str, value: Any) -> None:
    _undo.append(partial(setattr, owner, name, getattr(owner, name)))
    setattr(owner, name, value)


def unfuse_recurrences(device: str) -> None:
    """For the rest of the step that is under way."""
    backend = torch.backends.mkldnn if device == "cpu" else torch.backends.cudnn
    with _lock:
        if _holders and backend.enabled:
            _change(backend, "enabled", False)


def _use_full_precision(device: str) -> None:
    """torch has two sets of switches for this, and its older getters raise once the two disagree."""
    cuda, cudnn, mkldnn = torch.backends.cuda, torch.backends.cudnn, torch.backends.mkldnn
    newer = []
    if hasattr(torch.backends, "fp32_precision"):
        newer = [mkldnn.matmul, mkldnn.conv, mkldnn.rnn]  # type: ignore[attr-defined]
        newer += [] if device == "cpu" else [cuda.matmul, cudnn.conv, cudnn.rnn]  # type: ignore[attr-defined]
        if not any(each.fp32_precision in ("tf32", "bf16") for each in newer):
            return
        _undo.extend(partial(setattr, each, "fp32_precision", each.fp32_precision) for each in {*newer, cuda.matmul})
    with suppress(RuntimeError):
        if (precision := torch.get_float32_matmul_precision()) != "highest":
            _undo.append(partial(torch.set_float32_matmul_precision, precision))
            torch.set_float32_matmul_precision("highest")
    with suppress(RuntimeError):
        if device != "cpu" and cudnn.allow_tf32:
            _change(cudnn, "allow_tf32", False)
    for each in newer:
        if each.fp32_precision in ("tf32", "bf16"):
            each.fp32_precision = "ieee"


def is_autocast(device: str) -> bool:
    return torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)


class WithoutAutocast(TorchFunctionMode):
    """For a closure that turns autocast on itself."""

    def __init__(self, device: str) -> None:
        super().__init__()
        self.device, self.met = device, False

    def call(self, closure: Callable[[], Any]) -> Any:
        with self:
            return closure()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not is_autocast(self.device):
            return func(*args, **(kwargs or {}))
        self.met = True
        try:
            torch.set_autocast_enabled(self.device, False)
            return func(*args, **(kwargs or {}))
        finally:
            torch.set_autocast_enabled(self.device, True)
