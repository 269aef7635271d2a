"""Parameter groups, as the flat vectors that the iteration works on."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchlm.core.bounds import Bounds
from torchlm.core.options import check_number, suggestion
from torchlm.core.problem import Penalty

GROUP_OPTIONS = ("lr", "weight_decay", "bounds")


def check_group(group: dict[str, Any], global_options: Iterable[str]) -> None:
    """Check a group, and reduce its options to what `torch.load(weights_only=True)` accepts."""
    for key in group:
        if key in global_options:
            raise ValueError(f"{key} belongs to the whole optimizer, not to a group; pass it to the constructor")
        if key not in GROUP_OPTIONS and (close := suggestion(key, GROUP_OPTIONS)) and key != "initial_lr":
            raise ValueError(f"the group option {key!r} is unknown{close}")
    for name in ("lr", "weight_decay"):
        group[name] = check_number(name, group[name])
    group["bounds"] = _plain_bounds(group["bounds"])
    for parameter in group["params"]:
        if group["bounds"] is not None:
            low, high = _bounds_of(parameter, group["bounds"])
            if not (low <= high).all():
                raise ValueError(f"bounds must be (low, high) with low ≤ high and no NaN, not {group['bounds']}")


def _plain_bounds(bounds: Any) -> tuple[Any, ...] | None:
    if bounds is None:
        return None
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high) of numbers, tensors or None, not {bounds!r}")
    sides = (
        s if s is None or isinstance(s, Tensor) else torch.tensor(s, dtype=torch.float64, device="cpu") for s in bounds
    )
    return tuple(side if side is None else side.item() if side.ndim == 0 else side.detach() for side in sides)


def _bounds_of(parameter: Tensor, bounds: Any) -> list[Tensor]:
    sides = []
    for side, default in zip(bounds or (None, None), (-math.inf, math.inf), strict=True):
        value = torch.as_tensor(default if side is None else side, dtype=parameter.dtype, device=parameter.device)
        try:
            sides.append(value.expand(parameter.shape).reshape(-1))
        except RuntimeError:
            raise ValueError(
                f"a bound of shape {tuple(value.shape)} does not broadcast to a parameter of shape "
                f"{tuple(parameter.shape)}; give that parameter a group of its own"
            ) from None
    return sides


def check_parameters(parameters: Sequence[Tensor]) -> None:
    for parameter in parameters:
        if parameter.dtype not in (torch.float32, torch.float64):
            cure = "hold its real and imaginary parts instead" if parameter.is_complex() else "call model.float()"
            raise TypeError(
                f"a parameter has dtype {parameter.dtype}, but least squares needs float32 or float64 (half precision "
                f"has too few digits for JᵀJ); {cure}"
            )
    if len(devices := {str(parameter.device) for parameter in parameters}) > 1:
        raise ValueError(f"the parameters are on several devices, {sorted(devices)}; move them to one with model.to()")
    if len({parameter.dtype for parameter in parameters}) > 1:
        raise TypeError("the parameters mix float32 and float64; give them one dtype with model.double() or .float()")
    if len(set(map(id, parameters))) < len(parameters):
        raise ValueError("a parameter appears twice in a group; list each once")


def whole_vector(groups: Sequence[dict[str, Any]]) -> tuple[Tensor, Tensor]:
    """A flat copy of all the parameters, frozen ones too, and which bound each entry is on."""
    like, values, active = Groups(groups).parameters[0].detach(), [], []
    for group in groups:
        for parameter in group["params"]:
            parameter = parameter.detach().to(like)
            values.append(parameter.reshape(-1))
            active.append(Bounds(*_bounds_of(parameter, group["bounds"])).active(values[-1]))
    return torch.cat(values), torch.cat(active)


class Groups:
    """The parameters that a step may move: those that require gradients, in groups whose `lr` is not 0."""

    def __init__(self, groups: Sequence[dict[str, Any]]) -> None:
        every = [(parameter, group) for group in groups for parameter in group["params"]]
        trainable = [index for index, (p, _) in enumerate(every) if p.requires_grad and p.numel()]
        if not trainable:
            raise ValueError("no parameter requires gradients; call requires_grad_() on those that should be fitted")
        moving = [index for index in trainable if every[index][1]["lr"] != 0]
        self.paused = not moving
        """Whether a schedule has set every `lr` to 0."""
        self.indices = moving or trainable
        self.parameters = [every[index][0] for index in self.indices]
        self._groups = [every[index][1] for index in self.indices]
        check_parameters(self.parameters)

    def _spread(self, name: str) -> Tensor | float:
        values = [check_number(name, group[name]) for group in self._groups]
        if len(set(values)) == 1:
            return values[0]
        return torch.cat([p.new_full((p.numel(),), value) for p, value in zip(self.parameters, values, strict=True)])

    def step_scale(self) -> Tensor | float:
        return self._spread("lr")

    def shortening(self) -> float:
        return min(1.0, *(float(group["lr"]) or 1.0 for group in self._groups))

    def penalty(self, x: Tensor) -> Penalty | None:
        decay = self._spread("weight_decay")
        if isinstance(decay, Tensor):
            return Penalty(decay)
        return Penalty(x.new_full((), decay).expand_as(x)) if decay else None

    def bounds(self) -> Bounds | None:
        if all(group["bounds"] is None for group in self._groups):
            return None
        sides = [_bounds_of(p, group["bounds"]) for p, group in zip(self.parameters, self._groups, strict=True)]
        return Bounds(*map(torch.cat, zip(*sides, strict=True)))

    def describe_outside(self, x: Tensor, bounds: Bounds) -> str:
        place = int(((x < bounds.low) | (x > bounds.high)).nonzero()[0])
        value, low, high = (float(vector[place]) for vector in (x, *bounds))
        number = 0
        while place >= self.parameters[number].numel():
            place, number = place - self.parameters[number].numel(), number + 1
        return (
            f"entry {place} of parameter {self.indices[number]} is {value:g}, outside its bounds [{low:g}, {high:g}]; "
            "start inside them, or widen them"
        )
