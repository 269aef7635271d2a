"""The modes of torch that a fit switches off."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch.overrides import handle_torch_function, has_torch_function

from torchlm.basics.overrides import PRECISION, hold_full_precision

_DEVICES, _UNCHANGED = ("cpu", "cuda", "mps", "xpu"), nullcontext()


def fitting_mode(device: torch.device | str | None = None) -> AbstractContextManager[None]:
    """A fit needs autograd and all its digits, even in inference mode, under autocast, or on a GPU that uses TF32.

    `device` is for a fit that may be the first to use its device.
    """
    has_gpu = torch.cuda.is_initialized() or (device is not None and torch.device(device).type != "cpu")
    casts = [*filter(torch.is_autocast_enabled, _DEVICES)]
    return _switched(has_gpu, casts) if has_gpu or casts or torch.is_inference_mode_enabled() else _UNCHANGED


@contextmanager
def _switched(has_gpu: bool, casts: list[str]) -> Iterator[None]:
    with ExitStack() as stack:
        if has_gpu:
            stack.callback(PRECISION.release, stack)
            hold_full_precision(stack, "cuda")
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        for device in casts:
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


def unseen(work: Callable[[], Any]) -> Any:
    """work(), which any trace takes for one call without operands."""

    def opaque() -> Any:
        return handle_torch_function(opaque, ()) if has_torch_function((None,)) else work()

    return opaque()
