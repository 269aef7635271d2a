"""The switches of torch that a step sets, and puts back.

- A compiled graph hides its layers and allows only one backward pass, so compiled models run uncompiled.
- The fused recurrent layers of oneDNN and cuDNN hide their products too, and have no second derivative.
- TF32 and autocast keep about three digits, which is too few to compare two costs or to factor JᵀJ.

Grad mode and autocast belong to a thread, and the others to the process. An interrupt may come anywhere: `restore` can
be called at any time, and again.
"""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from torchlm.basics.overrides import PRECISION, Overrides, hold_full_precision

# `Replay` finds buffers with a global hook, which may fire twice without harm.
_HOOK_FILTER = ("ignore", re.compile(r"Using `torch.compile\(module\)` when there are global hooks"), Warning, None, 0)
_overrides = Overrides()


class Switches:
    def __init__(self, like: torch.Tensor) -> None:
        self.device, self.is_single = like.device.type, like.dtype == torch.float32
        self.grad, self.autocast = torch.is_grad_enabled(), is_autocast(self.device)

    def set(self) -> None:
        torch.set_grad_enabled(False)
        if self.autocast:
            torch.set_autocast_enabled(self.device, False)
        with _overrides.lock:
            is_first = not _overrides.holders
            _overrides.holders.add(self)
            if is_first:
                _overrides.undo.append(partial(torch.compiler.set_stance("force_eager").__exit__, None, None, None))
                _overrides.undo.append(_remove_filter)
                # Not by `filterwarnings`, after which every warning that was shown once would be shown again.
                warnings.filters.insert(0, _HOOK_FILTER)  # type: ignore[attr-defined]
        if self.is_single:
            hold_full_precision(self, self.device)

    def restore(self) -> None:
        torch.set_grad_enabled(self.grad)
        if self.autocast:
            torch.set_autocast_enabled(self.device, True)
            torch.clear_autocast_cache()  # It holds the weights of before the step.
        PRECISION.release(self)
        _overrides.release(self)


def _remove_filter() -> None:
    with suppress(ValueError):
        warnings.filters.remove(_HOOK_FILTER)  # type: ignore[attr-defined]


def unfuse_recurrences(device: str) -> None:
    """For the rest of the step that is under way."""
    backend = torch.backends.mkldnn if device == "cpu" else torch.backends.cudnn
    with _overrides.lock:
        if _overrides.holders and backend.enabled:
            _overrides.change(backend, "enabled", False)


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
