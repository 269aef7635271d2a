"""Which parameters of a fit are free, where they start, and what confines them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.core.bounds import Bounds
from torchlm.core.problem import Penalty
from torchlm.fitting.arrays import Kind, map_arrays
from torchlm.fitting.names import Signature, by_name, is_named, pairs_by_name, starts_by_name

_TRIALS = 64


@dataclass(frozen=True)
class Parameters:
    names: tuple[str, ...]
    fixed: dict[str, Tensor]
    start: Tensor
    """Of the free ones, like the bounds and the penalty. NaN where none is given."""
    bounds: Bounds | None = None
    penalty: Penalty | None = None

    @property
    def free(self) -> list[str]:
        return [name for name in self.names if name not in self.fixed]

    @property
    def priors(self) -> int:
        return 0 if self.penalty is None else int(self.penalty.stiffness.count_nonzero())

    def complete(self, free: Sequence[Any]) -> Sequence[Any]:
        """The values of all, in the model's order."""
        if not self.fixed:
            return free
        remaining = iter(free)
        return [self.fixed[name] if name in self.fixed else next(remaining) for name in self.names]

    def trial_points(self) -> Iterator[Tensor]:
        """Where to try the model: the start, with ones in its gaps, and then with values of every sign and size."""
        start, gaps = self.start, self.start.isnan()
        yield feasible_ones(self.bounds, start).where(gaps, start)
        if not gaps.any():
            return
        random = np.random.default_rng(0)
        for _ in range(_TRIALS):
            signs = np.where(random.random(len(start)) < 0.8, 1, -1)
            point = start.new_tensor(signs * 10 ** random.uniform(-3, 6, len(start))).where(gaps, start)
            yield point if self.bounds is None else self.bounds.project(point)

    def detached(self) -> "Parameters":
        penalty = self.penalty and Penalty(*map_arrays(Tensor.detach, tuple(self.penalty)))
        return replace(self, fixed=map_arrays(Tensor.detach, self.fixed), penalty=penalty)

    def holding(self, index: int, start: Tensor) -> "Parameters":
        """With one more of the free parameters fixed, at its value in `start`."""

        def others(values: Any) -> Tensor:
            return torch.cat([values[:index], values[index + 1 :]])

        fixed = self.fixed | {self.free[index]: start[index]}
        bounds, penalty = self.bounds and Bounds(*map(others, self.bounds)), self.penalty
        return Parameters(self.names, fixed, others(start), bounds, penalty and Penalty(*map(others, penalty)))


def feasible_ones(bounds: Bounds | None, like: Tensor) -> Tensor:
    """SciPy's start: 1, or the middle of the bounds, or 1 inside a single bound."""
    if bounds is None:
        return torch.ones_like(like)
    low, high = bounds
    one_sided = torch.where(low.isfinite(), low + 1, torch.where(high.isfinite(), high - 1, 1))
    return torch.where(low.isfinite() & high.isfinite(), (low + high) / 2, one_sided)


def read_start(value: Any, name: str, kind: Kind) -> Tensor:
    """A start that is one vector."""
    start = torch.atleast_1d(kind.take(value, name, real=True).detach())
    if start.ndim > 1 or not len(start):
        raise ValueError(f"{name} must be a vector of one or more numbers, not of shape {tuple(start.shape)}")
    for j, number in enumerate(start.tolist()):
        if not math.isfinite(number):
            raise ValueError(f"{name}[{j}] is {number}; a start must be finite")
    return start


def _limits(bounds: Any, count: int, kind: Kind) -> list[Tensor]:
    pair = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if is_named(pair) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"bounds must be a pair (lows, highs), each one number or {count}, not {bounds!r}")
    limits = []
    for side, unbounded, word in zip(pair, (-math.inf, math.inf), ("lower", "upper"), strict=True):
        side = side if isinstance(side, list | tuple) else [None] if side is None else side
        if isinstance(side, list | tuple):
            side = [unbounded if value is None else value for value in side]
        values = kind.take(side, "bounds", real=True).detach()
        if values.shape not in ((), (1,), (count,)):
            raise ValueError(f"bounds has {values.numel()} {word} limits for {count} parameters; give one, or one each")
        limits.append(values.expand(count))
    return limits


def read_bounds(bounds: Any, names: Sequence[str], kind: Kind) -> Bounds | None:
    """SciPy's (lows, highs), or its `Bounds`. None if no limit is finite."""
    if bounds is None:
        return None
    low, high = _limits(bounds, len(names), kind)
    pairs = list(zip(low.tolist(), high.tolist(), strict=True))
    for name, (lower, upper) in zip(names, pairs, strict=True):
        if not lower < upper:
            raise ValueError(
                f"the bounds of {name} are ({lower:g}, {upper:g}); each lower bound must be less than its upper bound"
            )
    return Bounds(low, high) if any(pair != (-math.inf, math.inf) for pair in pairs) else None


def check_inside(start: Tensor, bounds: Bounds | None, argument: str, names: Sequence[str]) -> None:
    if bounds is None:
        return
    for name, value, low, high in zip(names, start.tolist(), bounds.low.tolist(), bounds.high.tolist(), strict=True):
        if value < low or value > high:
            raise ValueError(
                f"{argument} puts {name} at {value:.15g}, outside its bounds ({low:.15g}, {high:.15g}); move it "
                "inside, or widen the bounds"
            )


def _number(value: Any, name: str, kind: Kind) -> Tensor:
    number = kind.take(value, name, real=True)
    if number.numel() != 1:
        raise ValueError(f"{name} must be one number, not of shape {tuple(number.shape)}; fit_batch fits many curves")
    if not math.isfinite(number.detach().item()):
        raise ValueError(f"{name} must be finite, not {number.detach().item()}")
    return number.reshape(())


def _penalty(prior: dict[str, tuple[Any, Any]], free: Sequence[str], kind: Kind) -> Penalty | None:
    if not prior:
        return None
    stiffness, centre = ({name: kind.numbers(0.0) for name in free} for _ in range(2))
    for name, (mean, deviation) in prior.items():
        if name not in free:
            raise ValueError(f"{name} is both fixed and given a prior; choose one")
        deviation = _number(deviation, f"the sd of prior[{name!r}]", kind)
        if deviation <= 0:
            raise ValueError(f"the sd of prior[{name!r}] must be positive; to hold {name} at a value, use fixed")
        stiffness[name], centre[name] = deviation**-2, _number(mean, f"the mean of prior[{name!r}]", kind)
    return Penalty(torch.stack(list(stiffness.values())), torch.stack(list(centre.values())))


def read_parameters(signature: Signature, p0: Any, bounds: Any, fixed: Any, prior: Any, kind: Kind) -> Parameters:
    """The arguments of `fit`."""
    names = signature.names
    held = {name: _number(value, f"fixed[{name!r}]", kind) for name, value in by_name("fixed", fixed, names).items()}
    free = [index for index, name in enumerate(names) if name not in held]
    if not free:
        raise ValueError("fixed holds every parameter, which leaves nothing to fit; free at least one")
    if is_named(bounds):
        pairs = pairs_by_name("bounds", bounds, names, "(low, high)")
        bounds = tuple(zip(*(pairs.get(name, (None, None)) for name in names), strict=True))
    box = read_bounds(bounds, names, kind)
    given = {name: _number(value, f"p0[{name!r}]", kind) for name, value in starts_by_name(p0, names, [*held]).items()}
    for argument, values in (("fixed", held), ("p0", given | held)):
        known = kind.numbers([values[name].detach().item() if name in values else math.nan for name in names])
        check_inside(known, box, argument, names)
    if signature.defaults:
        defaults = kind.numbers([signature.defaults.get(name, math.nan) for name in names])
        known = known.where(~known.isnan(), defaults if box is None else box.project(defaults))
    penalty = _penalty(pairs_by_name("prior", prior, names, "(mean, sd)"), [names[index] for index in free], kind)
    return Parameters(names, held, known[free], box and Bounds(box.low[free], box.high[free]), penalty)
