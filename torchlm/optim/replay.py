"""Make every evaluation within a step see the same world.

A step compares costs, so dropout and resampling must draw the same numbers each time, and modules that update buffers
(batch norm) must start from the same values. Afterwards the generators and buffers stand where one evaluation leaves
them. The generators are shared with other threads, so they are left alone unless a closure draws from them.
"""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from torchlm.jacobians.layout import tensors_in
from torchlm.optim.switches import unfuse_recurrences


def _is_writable(buffer: Tensor) -> bool:
    """A sparse matrix, a grid from `meshgrid` or an inference tensor is a constant, and cannot be copied into."""
    if buffer.layout != torch.strided or buffer.is_inference():
        return False
    return all(stride or length <= 1 for stride, length in zip(buffer.stride(), buffer.shape, strict=True))


def _generators(device: torch.device) -> list[Tensor]:
    host = [torch.get_rng_state()]
    return host if device.type == "cpu" else [*host, torch.get_device_module(device).get_rng_state(device)]


class Snapshot:
    """The state of torch's generators, and of some buffers."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.generators = device, _generators(device)
        self.buffers: dict[tuple[nn.Module, str], tuple[Tensor, Tensor]] = {}

    def keep(self, module: nn.Module) -> None:
        for name, buffer in module.named_buffers(recurse=False):
            if (module, name) not in self.buffers and _is_writable(buffer):
                self.buffers[module, name] = buffer, buffer.detach().clone()

    def restore(self, generators: bool) -> None:
        if generators:
            torch.set_rng_state(self.generators[0])
            if self.device.type != "cpu":
                torch.get_device_module(self.device).set_rng_state(self.generators[1], self.device)
        for (module, name), (buffer, value) in self.buffers.items():
            if getattr(module, name) is not buffer:
                setattr(module, name, buffer)
            buffer.data.copy_(value)  # Through `data`, so that graphs which saved the buffer stay valid.


class Replay:
    """The evaluations of one step. Each closure of the step has a key."""

    def __init__(self, device: torch.device, expects_draws: bool = False) -> None:
        """`expects_draws`: the closures of the last step drew random numbers."""
        self.device, self.expects_draws, self.draws = device, expects_draws, False
        self.before: dict[object, Snapshot] = {}
        self.after: Snapshot | None = None
        self.modules: list[nn.Module] = []
        """Those that were called, outer ones first."""
        self._hook: Any = None
        self._is_recording = False

    def run(self, key: object, closure: Callable[[], Any]) -> Any:
        if key in self.before:
            self.rewind(key)
            return closure()
        self.finish()
        snapshot = self.before[key] = Snapshot(self.device)
        thread = threading.get_ident()

        def notice(module: nn.Module, _: object) -> None:
            if threading.get_ident() == thread:
                self.modules.append(module)
                if isinstance(module, nn.RNNBase):
                    unfuse_recurrences(self.device.type)
                if module.training:
                    snapshot.keep(module)

        self._is_recording = True
        self._hook = register_module_forward_pre_hook(notice)
        output = closure()
        self._hook.remove()
        after = Snapshot(self.device)
        for module in {module for each in self.before.values() for module, _ in each.buffers}:
            after.keep(module)
        if not self.draws and not all(map(torch.equal, snapshot.generators, after.generators)):
            is_alone = threading.active_count() == 1
            self.draws = is_alone or self.expects_draws or self._varies(key, closure, output)
        self.after, self._is_recording = after, False
        return output

    def _varies(self, key: object, closure: Callable[[], Any], output: Any) -> bool:
        """Whether it was the closure that drew, and not another thread."""
        first = [part.detach().clone() for _, part in tensors_in(output, "closure")]
        self.rewind(key)
        second = [part for _, part in tensors_in(closure(), "closure")]
        return len(first) != len(second) or not all(map(torch.equal, first, second))

    def rewind(self, key: object) -> None:
        self.before[key].restore(self.draws)

    def buffers(self, key: object) -> list[Tensor]:
        return [buffer for buffer, _ in self.before[key].buffers.values()]

    def finish(self) -> None:
        """Leave the world as one evaluation of each closure would."""
        if self.after is not None:
            self.after.restore(self.draws)

    def undo(self) -> None:
        """Leave the world as the step found it."""
        if self._hook is not None:
            self._hook.remove()
        for snapshot in reversed(self.before.values()):
            snapshot.restore(self.draws or self._is_recording)
