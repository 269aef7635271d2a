"""The parameter space: the map from the vector that a solver moves to the named values that a model takes.

Fixed, bounded and array parameters, with their starts and priors, are known here alone. Vectors have the free
coordinates on axis 0. In a batch they have the fits on axis 1, of length 1 where all fits share a value.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.problem.arrays import Refuse, map_arrays, refuse
from torchlm.problem.bounds import Bounds
from torchlm.problem.prior import Prior

_TRIALS = 64
_LABELS = {
    "start": "p0[{!r}]",
    "fixed": "fixed[{!r}]",
    "low": "the lower bound of {}",
    "high": "the upper bound of {}",
    "mean": "the mean of prior[{!r}]",
    "deviation": "the sd of prior[{!r}]",
}


class Parameter(NamedTuple):
    """What the caller says of one parameter, with None for what is not said."""

    name: str
    start: Any = None
    fixed: Any = None
    low: Any = None
    high: Any = None
    mean: Any = None
    deviation: Any = None
    default: float | None = None
    """A start that nobody asked for, and that therefore gives way to the bounds."""
    shape: tuple[int, ...] = ()

    def label(self, field: str) -> str:
        return _LABELS[field].format(self.name)

    def converted(self, convert: Callable[[Any, str], Any]) -> "Parameter":
        """With `convert(value, label)` in place of each value."""
        given = {field: value for field in _LABELS if (value := getattr(self, field)) is not None}
        return self._replace(**{field: convert(value, self.label(field)) for field, value in given.items()})

    def detached(self) -> "Parameter":
        """No gradient flows to a start or a bound."""
        start, low, high = map_arrays(Tensor.detach, (self.start, self.low, self.high))
        return self._replace(start=start, low=low, high=high)

    def check_finite(self) -> None:
        for field in ("start", "fixed"):
            if (value := getattr(self, field)) is not None and not math.isfinite(value.item()):
                raise ValueError(f"{self.label(field)} must be finite, not {value.item()}")

    def check(self, refuse: Refuse = refuse) -> None:
        """Refuse values, already tensors, that contradict each other."""
        if self.low is not None or self.high is not None:
            low: Any = -math.inf if self.low is None else self.low
            high: Any = math.inf if self.high is None else self.high
            cure = "each lower bound must be less than its upper bound, and fixed= holds a parameter still"
            refuse(~(low < high), f"the bounds of {self.name} leave no room", cure)
            field = "start" if self.fixed is None else "fixed"
            if (value := getattr(self, field)) is not None:
                check_inside(value, low, high, self.label(field), refuse)
        if self.deviation is not None:
            refuse(~self.mean.isfinite(), f"{self.label('mean')} is not finite", "give a number")
            cure = f"to hold {self.name} at a value, use fixed"
            refuse(~(self.deviation > 0), f"{self.label('deviation')} must be positive", cure)


def check_inside(value: Tensor, low: Any, high: Any, label: str, refuse: Refuse = refuse) -> None:
    if (outside := (value < low) | (value > high)).any():
        first = [(each + torch.zeros_like(value)).expand_as(outside)[outside][0].item() for each in (value, low, high)]
        complaint = "{} is {:.15g}, outside its bounds ({:.15g}, {:.15g})".format(label, *first)
        refuse(outside, complaint, "move it inside, or widen the bounds")


@dataclass(frozen=True)
class Space:
    shapes: dict[str, tuple[int, ...]]
    """Of every parameter, in the model's order."""
    fixed: dict[str, Tensor]
    start: Tensor
    """NaN where none is given."""
    bounds: Bounds | None = None
    prior: Prior | None = None

    @classmethod
    def of(cls, parameters: Sequence[Parameter], like: Tensor) -> "Space":
        """From parameters whose values are tensors. `like` is one number: of shape (), or (1,) in a batch."""
        free = [each for each in parameters if each.fixed is None]
        shapes = [each.shape for each in free]

        def vector(field: str, missing: float) -> Tensor:
            values = [getattr(each, field) for each in free]
            return _joined([missing if value is None else value for value in values], shapes, like)

        bounds = prior = None
        if any(each.low is not None or each.high is not None for each in free):
            bounds = Bounds(*torch.broadcast_tensors(vector("low", -math.inf), vector("high", math.inf)))
        if any(each.deviation is not None for each in free):
            prior = Prior(vector("deviation", math.inf) ** -2, vector("mean", 0.0))
        fixed = {each.name: each.fixed for each in parameters if each.fixed is not None}
        space = cls({each.name: each.shape for each in parameters}, fixed, vector("start", math.nan), bounds, prior)
        if any(each.default is not None and each.start is None for each in free):
            return space.starting_from(vector("default", math.nan))
        return space

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self.shapes)

    @cached_property
    def free(self) -> list[str]:
        return [name for name in self.shapes if name not in self.fixed]

    @cached_property
    def _free_shapes(self) -> list[tuple[int, ...]]:
        return [self.shapes[name] for name in self.free]

    @cached_property
    def labels(self) -> list[str]:
        """A name for each free coordinate."""
        indices = ((name, index) for name in self.free for index in np.ndindex(self.shapes[name]))
        return [f"{name}[{', '.join(map(str, index))}]" if index else name for name, index in indices]

    @property
    def priors(self) -> int:
        return 0 if self.prior is None else int(self.prior.observations)

    def active(self, x: Tensor) -> Tensor:
        """-1 on the lower bound, 1 on the upper, 0 between."""
        return torch.zeros_like(x, dtype=torch.long) if self.bounds is None else self.bounds.active(x)

    def split(self, x: Tensor) -> Sequence[Tensor]:
        """The free parameters, each in its shape."""
        if not any(shapes := self._free_shapes):
            return x.unbind()
        pieces = x.split([math.prod(shape) for shape in shapes])
        return [piece.view(shape + x.shape[1:]) for piece, shape in zip(pieces, shapes, strict=True)]

    def complete(self, free: Sequence[Any], fixed: Mapping[str, Any] | None = None) -> Sequence[Any]:
        """The values of all the parameters. `fixed` stands in for the space's own, as for other fits of a batch."""
        if not self.fixed:
            return free
        remaining, fixed = iter(free), fixed or self.fixed
        return [fixed[name] if name in fixed else next(remaining) for name in self.shapes]

    def values(self, x: Tensor) -> Sequence[Tensor]:
        return self.complete(self.split(x))

    def spread(self, values: Sequence[Any]) -> Tensor:
        """A vector from one value for each free parameter."""
        return _joined(values, self._free_shapes, self.start.new_empty(()))

    def starting_from(self, guess: Tensor) -> "Space":
        """With the gaps of the start filled from a guess, which is moved inside the bounds."""
        guess = guess if self.bounds is None else self.bounds.project(guess)
        return replace(self, start=torch.where(self.start.isnan(), guess, self.start))

    @property
    def ones(self) -> Tensor:
        """SciPy's start: 1, or the middle of the bounds, or 1 inside a single bound."""
        if self.bounds is None:
            return torch.ones_like(self.start)
        low, high = self.bounds
        one_sided = torch.where(low.isfinite(), low + 1, torch.where(high.isfinite(), high - 1, 1))
        return torch.where(low.isfinite() & high.isfinite(), (low + high) / 2, one_sided)

    def trial_points(self) -> Iterator[Tensor]:
        """Where to try the model: the start, with ones in its gaps, and then with values of every sign and size."""
        if not self.start.isnan().any():
            yield self.start
            return
        yield self.starting_from(self.ones).start
        random, count = np.random.default_rng(0), len(self.start)
        for _ in range(_TRIALS):
            signs = np.where(random.random(count) < 0.8, 1, -1)
            yield self.starting_from(self.start.new_tensor(signs * 10 ** random.uniform(-3, 6, count))).start

    def detached(self) -> "Space":
        prior = self.prior and Prior(*map_arrays(Tensor.detach, tuple(self.prior)))
        return replace(self, fixed=map_arrays(Tensor.detach, self.fixed), prior=prior)

    def holding(self, index: int, start: Tensor) -> "Space":
        """With one more of the free parameters fixed, at its value in `start`."""

        def others(values: Any) -> Tensor:
            return torch.cat([values[:index], values[index + 1 :]])

        fixed = self.fixed | {self.free[index]: start[index]}
        bounds, prior = self.bounds and Bounds(*map(others, self.bounds)), self.prior
        return Space(self.shapes, fixed, others(start), bounds, prior and Prior(*map(others, prior)))


def _joined(values: Sequence[Any], shapes: Sequence[tuple[int, ...]], like: Tensor) -> Tensor:
    tensors = [value if isinstance(value, Tensor) else torch.full_like(like, value) for value in values]
    if not any(shapes):
        return torch.stack(torch.broadcast_tensors(*tensors))
    pairs = zip(tensors, shapes, strict=True)
    return torch.cat([(each if each.shape == shape else each.expand(shape)).reshape(-1) for each, shape in pairs])
