"""Parameter groups, as the flat vectors that the iteration works on."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.checks import check_number, suggestion
from torchlm.problem.prior import Prior
from torchlm.problem.space import Parameter, Space, check_inside
from torchlm.solver.options import Options

GROUP_OPTIONS = ("lr", "weight_decay", "bounds")
EVIDENCE = "evidence"
_GLOBAL_OPTIONS = {*Options.__dataclass_fields__, "writer", "process_group"}


def _check_no_global_option(group: dict[str, Any]) -> None:
    if not _GLOBAL_OPTIONS.isdisjoint(group):
        key = next(key for key in group if key in _GLOBAL_OPTIONS)
        raise ValueError(
            f"{key} belongs to the whole optimizer, not to a group; take it out of the group, and pass it to the "
            f"constructor or call optimizer.configure({key}=...)"
        )


def _decay_of(group: dict[str, Any]) -> float | str:
    if not isinstance(decay := group["weight_decay"], str):
        return check_number("weight_decay", decay)
    if decay != EVIDENCE:
        raise ValueError(f'weight_decay must be a number of at least 0, or "evidence", not {decay!r}')
    return decay


def check_group(group: dict[str, Any]) -> None:
    """Check a group, and reduce its options to what `torch.load(weights_only=True)` accepts."""
    _check_no_global_option(group)
    for key in group:
        if key not in GROUP_OPTIONS and (close := suggestion(key, GROUP_OPTIONS)) and key != "initial_lr":
            raise ValueError(f"the group option {key!r} is unknown{close}")
    group["lr"], group["weight_decay"] = check_number("lr", group["lr"]), _decay_of(group)
    group["bounds"] = _plain_bounds(group["bounds"])
    for parameter in group["params"] if group["bounds"] else ():
        if (bounds := space_of({0: (parameter, group)}).bounds) is not None and not (bounds.low <= bounds.high).all():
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


def _declared(index: int, tensor: Tensor, group: dict[str, Any]) -> Parameter:
    def limit(side: Any) -> Tensor:
        value = torch.as_tensor(side, dtype=tensor.dtype, device=tensor.device)
        try:
            return value.expand(tensor.shape)
        except RuntimeError:
            raise ValueError(
                f"a bound of shape {tuple(value.shape)} does not broadcast to a parameter of shape "
                f"{tuple(tensor.shape)}; give that parameter a group of its own"
            ) from None

    low, high = (None if side is None else limit(side) for side in group["bounds"] or (None, None))
    return Parameter(f"parameter {index}", tensor.detach(), None, low, high, shape=tuple(tensor.shape))


def space_of(members: dict[int, tuple[Tensor, dict[str, Any]]]) -> Space:
    """Of some tensors with their groups, by their positions in the optimizer."""
    declared = [_declared(index, *member) for index, member in members.items()]
    return Space.of(declared, declared[0].start.new_empty(()))


def check_parameters(parameters: Sequence[Tensor]) -> None:
    for parameter in parameters:
        if type(parameter).add_ is not Tensor.add_:
            raise TypeError(
                f"a parameter is a {type(parameter).__name__} with an update rule of its own, but the steps here are "
                "plain sums; optimize a plain tensor, and build the other from it inside the closure. With PyPose: "
                "delta = torch.zeros(n, 6, requires_grad=True), and poses = pp.se3(delta).Exp() @ first_poses"
            )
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


def parameters_in(groups: Sequence[dict[str, Any]]) -> list[Tensor]:
    return [parameter for group in groups for parameter in group["params"]]


def whole_vector(groups: Sequence[dict[str, Any]]) -> tuple[Tensor, Tensor]:
    """A flat copy of all the parameters, frozen ones too, and which bound each entry is on."""
    like = Groups(groups).parameters[0].detach()
    space = space_of(dict(enumerate((each.detach().to(like), group) for group in groups for each in group["params"])))
    return space.start, space.active(space.start)


def _fingerprint(groups: Sequence[dict[str, Any]]) -> list[Any]:
    """All that `Groups` reads, but the values of the parameters."""
    return [
        (
            id(group),
            tuple(group),
            [_comparable(group[name]) for name in GROUP_OPTIONS],
            [(id(each), each.requires_grad, each.dtype, each.device, each.shape) for each in group["params"]],
        )
        for group in groups
    ]


def _comparable(option: Any) -> Any:
    """A tensor or an array may be changed in place, so it equals nothing."""
    if isinstance(option, tuple | list):
        return [_comparable(side) for side in option]
    return option if option is None or isinstance(option, float | int | str) else object()


class Groups:
    """The parameters that a step may move: those that require gradients, in groups whose `lr` is not 0."""

    def __init__(self, groups: Sequence[dict[str, Any]]) -> None:
        for group in groups:
            _check_no_global_option(group)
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
        numbers = {id(group): number for number, group in enumerate(groups)}
        self._numbers = [numbers[id(group)] for group in self._groups]
        self._decays = {number: _decay_of(groups[number]) for number in self._numbers}
        self.by_evidence = [number for number, decay in self._decays.items() if decay == EVIDENCE]
        """The groups, by position, whose weight decay is estimated."""
        self._all, self._fingerprint = list(groups), _fingerprint(groups)
        self._every = every  # Their ids must not pass to other objects.
        check_parameters(self.parameters)
        self.space = space_of({index: every[index] for index in self.indices})
        """Its start is out of date after the first step."""

    def describes(self, groups: Sequence[dict[str, Any]]) -> bool:
        """Whether it is still true of the groups, and so may serve another step."""
        return self._fingerprint == _fingerprint(groups)

    def _spread(self, values: Sequence[Any]) -> Any:
        """A vector, or the one value that all parameters have."""
        return values[0] if len(set(values)) == 1 else self.space.spread(values)

    @cached_property
    def step_scale(self) -> Tensor | float:
        return self._spread([check_number("lr", group["lr"]) for group in self._groups])

    def mask(self, number: int) -> Tensor:
        """The entries of a group."""
        return self.space.spread([float(each == number) for each in self._numbers]) > 0

    def labels(self, found: Mapping[int, str]) -> list[str]:
        """For all the optimizer's parameters: the names that it was given, or else those `found` by their ids."""
        labels: list[str] = []
        for group in self._all:
            for parameter, name in zip_longest(group["params"], group.get("param_names", ())):
                name = name or found.get(id(parameter))
                labels.append(f"parameter {len(labels)}" + (f" ({name})" if name else ""))
        return labels

    @cached_property
    def shortening(self) -> float:
        """The least `lr`, if that is below 1."""
        return min(1.0, *(float(group["lr"]) or 1.0 for group in self._groups))

    def lr_advice(self) -> str:
        least = min(float(group["lr"]) for group in self._groups)
        return f"lr={least:g} takes only that share of each step, whose length is already right, so leave lr at 1"

    def prior(self, estimated: Mapping[int, float]) -> Prior | None:
        decays = self._decays | {number: estimated.get(number, 0.0) for number in self.by_evidence}
        decay, x = self._spread([decays[number] for number in self._numbers]), self.space.start
        if isinstance(decay, Tensor):
            return Prior(decay)
        return Prior(x.new_full((), decay).expand_as(x)) if decay else None

    def check_inside(self, x: Tensor) -> None:
        if (bounds := self.space.bounds) is not None:
            for name, *pieces in zip(self.space.names, *map(self.space.split, (x, *bounds)), strict=True):
                check_inside(*pieces, name)  # type: ignore[call-arg]
