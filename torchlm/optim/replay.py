"""Make every evaluation within a step see the same world.

A step compares costs, so dropout and resampling must draw the same numbers each time, and modules that update buffers
(batch norm) must start from the same values. Afterwards the generators and buffers stand where one evaluation leaves
them.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook


def _is_writable(buffer: Tensor) -> bool:
    """A sparse matrix, a grid from `meshgrid` or an inference tensor is a constant, and cannot be copied into."""
    if buffer.layout != torch.strided or buffer.is_inference():
        return False
    return all(stride or length <= 1 for stride, length in zip(buffer.stride(), buffer.shape, strict=True))


class Snapshot:
    """The state of torch's generators, and of some buffers."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.host = torch.get_rng_state()
        self.accelerator = None if device.type == "cpu" else torch.get_device_module(device).get_rng_state(device)
        self.buffers: dict[tuple[nn.Module, str], tuple[Tensor, Tensor]] = {}

    def keep(self, module: nn.Module) -> None:
        for name, buffer in module.named_buffers(recurse=False):
            if (module, name) not in self.buffers and _is_writable(buffer):
                self.buffers[module, name] = buffer, buffer.detach().clone()

    def restore(self) -> None:
        torch.set_rng_state(self.host)
        if self.accelerator is not None:
            torch.get_device_module(self.device).set_rng_state(self.accelerator, self.device)
        for (module, name), (buffer, value) in self.buffers.items():
            if getattr(module, name) is not buffer:
                setattr(module, name, buffer)
            buffer.data.copy_(value)  # Through `data`, so that graphs which saved the buffer stay valid.


class Replay:
    """The evaluations of one step. Each closure of the step has a key."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.before: dict[object, Snapshot] = {}
        self.after: Snapshot | None = None

    @contextmanager
    def running(self, key: object) -> Iterator[None]:
        if key in self.before:
            self.before[key].restore()
            yield
            return
        self.finish()
        snapshot = self.before[key] = Snapshot(self.device)
        thread = threading.get_ident()

        def notice(module: nn.Module, _: object) -> None:
            if module.training and threading.get_ident() == thread:
                snapshot.keep(module)

        with register_module_forward_pre_hook(notice):
            yield
        self.after = Snapshot(self.device)
        for module in {module for each in self.before.values() for module, _ in each.buffers}:
            self.after.keep(module)

    def buffers(self, key: object) -> list[Tensor]:
        return [buffer for buffer, _ in self.before[key].buffers.values()]

    def finish(self) -> None:
        """Leave the world as one evaluation of each closure would."""
        if self.after is not None:
            self.after.restore()

    def undo(self) -> None:
        """Leave the world as the step found it."""
        for snapshot in reversed(self.before.values()):
            snapshot.restore()
