"""The starts, fixed values, bounds and priors of a batch, each shared or per fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torchlm.fitting.arrays import as_tensor
from torchlm.fitting.batch.fields import Field, Shapes
from torchlm.fitting.names import Signature, by_name, is_named, pairs_by_name, starts_by_name


@dataclass(frozen=True)
class Parameters:
    """What the arguments say of the parameters. The bounds and priors have an entry for each free one, or none."""

    names: tuple[str, ...]
    fixed: dict[str, Field]
    starts: dict[str, Field]
    defaults: dict[str, float]
    """Starts from the model's signature, for those that `p0` leaves out."""
    low: list[Field]
    high: list[Field]
    centre: list[Field]
    deviation: list[Field]

    @classmethod
    def read(cls, shapes: Shapes, signature: Signature, p0: Any, fixed: Any, bounds: Any, prior: Any) -> "Parameters":
        names = signature.names
        fixed = by_name("fixed", fixed, names)
        free = [name for name in names if name not in fixed]
        if not free:
            raise ValueError("fixed holds every parameter, so there is nothing to fit; leave at least one free")
        if p0 is not None and not is_named(p0):
            p0 = shapes.starts(p0, (len(names), len(free)))
        starts = starts_by_name(p0, names, list(fixed))
        if bounds is not None and not is_named(bounds):
            bounds = _by_parameter(bounds, names)
        for name in by_name("prior", prior, names).keys() & fixed:
            raise ValueError(f"{name} is both fixed and given a prior; choose one")

        for name, (low, high) in pairs_by_name("bounds", bounds, names, "(low, high)").items():
            if name in fixed and _is_outside(fixed[name], low, high):
                raise ValueError(f"fixed[{name!r}] is outside its bounds; move it inside, or widen them")

        def pairs(argument: str, given: Any, meaning: str, defaults: tuple[float, float]) -> list[list[Field]]:
            given = pairs_by_name(argument, given, names, meaning)
            sides: list[list[Field]] = [[], []]
            for name in free if given.keys() & free else ():
                for side, value in enumerate(given.get(name, defaults)):
                    value = defaults[side] if value is None and argument == "bounds" else value
                    sides[side].append(shapes.per_parameter(f"{argument}[{name!r}][{side}]", value))
            return sides

        return cls(
            names,
            {name: shapes.per_parameter(f"fixed[{name!r}]", value) for name, value in fixed.items()},
            {name: shapes.per_parameter(f"p0[{name!r}]", starts[name]) for name in free if name in starts},
            {name: value for name, value in signature.defaults.items() if name not in starts},
            *pairs("bounds", bounds, "(low, high)", (-math.inf, math.inf)),
            *pairs("prior", prior, "(mean, sd)", (0.0, math.inf)),
        )

    @cached_property
    def free(self) -> list[str]:
        return [name for name in self.names if name not in self.fixed]

    @property
    def unknown(self) -> list[str]:
        """Those that have no start."""
        return [name for name in self.free if name not in self.starts and name not in self.defaults]


def _is_outside(value: Any, low: Any, high: Any) -> bool:
    pairs = [(a, b) for a, b in ((value, low), (high, value)) if a is not None and b is not None]
    return any(bool((as_tensor(a, "fixed").cpu() < as_tensor(b, "fixed").cpu()).any()) for a, b in pairs)


def _by_parameter(bounds: Any, names: Sequence[str]) -> dict[str, tuple[Any, Any]]:
    """SciPy's (lows, highs) as a dict. A side is one number, an entry for each parameter, or an array (…, n)."""
    pair = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"bounds must be a dict by parameter name or a pair (lows, highs), not {bounds!r}")
    sides = []
    for side in pair:
        if getattr(side, "ndim", 0):
            side = [side[..., index] for index in range(side.shape[-1])]
        side = side if isinstance(side, list | tuple) else [side]
        if len(side) not in (1, len(names)):
            raise ValueError(f"bounds has {len(side)} limits on one side for {len(names)} parameters; give one each")
        sides.append(list(side) * (len(names) // len(side)))
    return dict(zip(names, zip(*sides, strict=True), strict=True))
