"""The switches of a `func` that runs in Python. Each entry of each such operation is one, in the order of the calls."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchlm.ode.operations import ALIASES
from torchlm.ode.switches.crossing import AT_INTEGERS, AT_ZERO, WITH_SWITCHES, margin_of
from torchlm.tracing.operation import Operation, name_of


class _Call(TorchFunctionMode):
    """One call of `func`, in which the switches take the sides that are `held`, as far as those go."""

    def __init__(self, func: Callable[..., Tensor], t: Any, y: Tensor, held: Tensor) -> None:
        super().__init__()
        self._held, self._count, self._found = held, 0, [(y[:0].detach(),) * 3]
        with self:
            self.rates = func(t, y)
        self.sides, self.margins, self.is_at_integers = map(torch.cat, zip(*self._found, strict=True))

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), ALIASES.get(name := name_of(func), name)
        is_real = any(isinstance(each, Tensor) and each.is_floating_point() for each in args)
        if kwargs or not is_real or Operation(func, args, {}).targets:
            return result
        if name in WITH_SWITCHES:
            operands = [torch.as_tensor(each, dtype=result.dtype, device=result.device) for each in args]
            operands = operands[::-1] if func.__name__.startswith("__r") else operands
            rewritten = WITH_SWITCHES[name](self._apply, *operands)
            return rewritten if len(self._held) else result
        return self._switch(name, result, args)

    def _apply(self, name: str, *operands: Tensor) -> Tensor:
        return self._switch(name, getattr(torch, name)(*operands), operands).to(operands[0].dtype)

    def _switch(self, name: str, side: Tensor, operands: Sequence[Any]) -> Tensor:
        if name not in AT_ZERO and name not in AT_INTEGERS:
            return side
        margin = margin_of(name, *operands).expand(side.shape).reshape(-1).to(self._held)
        self._found.append((side.detach().reshape(-1).to(margin), margin, torch.full_like(margin, name in AT_INTEGERS)))
        start, self._count = self._count, self._count + len(margin)
        return side if self._count > len(self._held) else self._held[start : self._count].reshape(side.shape).to(side)


class EagerSwitches:
    def __init__(self, func: Callable[..., Tensor], y0: Tensor) -> None:
        self.func, self.are_moved = func, torch.is_grad_enabled()
        self.old = self.none = y0[:0].detach()

    @torch.no_grad()
    def settle(self, t: float, y: Tensor) -> None:
        """A `func` that meets no switch on one way through it has no other way."""
        if self.old is self.none or len(self.old):
            call = _Call(self.func, t, y, self.none)
            self.old, self.first = call.sides, call.margins

    @torch.no_grad()
    def watch(self, t: float, y: Tensor) -> Any:
        if not len(self.old) or (call := _Call(self.func, t, y, self.old)).sides.shape != self.old.shape:
            return np.float64(math.inf)
        self.watched, self.last, self.is_at_integers = (t, y), call.margins, call.is_at_integers
        self.passed = ((call.sides - self.old).abs() > 0).nonzero()[:, 0].tolist()
        return self.following(-1)

    @torch.no_grad()
    def flip(self, t: float, y: Tensor) -> None:
        self.new = _Call(self.func, t, y, self.none).sides

    def following(self, switch: float) -> Any:
        return np.float64(next((each for each in self.passed if each > switch), math.inf))

    def may_lead_to_more(self, switch: float) -> Any:
        self.flip(*self.watched)
        is_periodic = self.is_at_integers[int(switch)].item() and switch + 1 < len(self.old)
        return np.bool_(is_periodic or len(self.new) > len(self.old))

    def margins(self, switch: float) -> tuple[Any, Any, Any]:
        first, last = (np.float64(each[int(switch)].item()) for each in (self.first, self.last))
        return first, last, np.floor(max(first, last)) if self.is_at_integers[int(switch)] else 0

    @torch.no_grad()
    def rates(self, t: float, y: Tensor, flipped: float) -> Tensor:
        held = self.new if flipped == math.inf else torch.cat([self.new[: int(flipped)], self.old[int(flipped) :]])
        return _Call(self.func, t, y, held).rates

    def speeds(self, switch: float, t: float, y: Tensor, *rates: Tensor) -> list[Any]:
        at = y.new_tensor(t).requires_grad_(), y.detach().requires_grad_()
        if not (margin := _Call(self.func, *at, self.old).margins[int(switch)]).requires_grad:
            return [np.float64(0)] * len(rates)
        by_time, by_state = torch.autograd.grad(margin, at, materialize_grads=True, retain_graph=True)
        return [np.float64((by_time + by_state @ each).item()) for each in rates]

    def shift(self, switch: float, t: float, y: Tensor, jump: Tensor, speed: float) -> Tensor:
        margin, share = _Call(self.func, t, y, self.old).margins[int(switch)], (jump / speed).nan_to_num(0, 0, 0)
        return share * (margin - margin.detach()) if margin.isfinite() and share.any() else torch.zeros_like(jump)
