"""The modes of torch that a fit switches off."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch.overrides import handle_torch_function, has_torch_function


@contextmanager
def fitting_mode() -> Iterator[None]:
    """A fit needs autograd and all its digits, even if the caller is in inference mode or under autocast."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps", "xpu")):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


def unseen(work: Callable[[], Any]) -> Any:
    """work(), which any trace takes for one call without operands."""

    def opaque() -> Any:
        return handle_torch_function(opaque, ()) if has_torch_function((None,)) else work()

    return opaque()
