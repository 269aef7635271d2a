"""The parameter space: the map from the vector that a solver moves to the named values that a model takes.

Fixed, bounded, tied, array and per-group parameters, with their starts and priors, are known here alone. Vectors have
the free coordinates on axis 0. In a batch they have the fits on axis 1, of length 1 where all fits share a value.
A parameter that has a value for each group is an array with the groups on its first axis.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import Refuse, is_tracked, refuse
from torchlm.basics.trees import map_arrays
from torchlm.problem.bounds import Bounds
from torchlm.problem.constraints import Constraints, Rule, entry_labels
from torchlm.problem.groups import Grouping
from torchlm.problem.prior import Prior
from torchlm.problem.ties import Ties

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

    def given(self) -> dict[str, Any]:
        return {field: value for field in _LABELS if (value := getattr(self, field)) is not None}

    def converted(self, convert: Callable[[Any, str], Any]) -> "Parameter":
        """With `convert(value, label)` in place of each value."""
        return self._replace(**{field: convert(value, self.label(field)) for field, value in self.given().items()})

    def detached(self) -> "Parameter":
        """No gradient flows to a start or a bound."""
        start, low, high = map_arrays(Tensor.detach, (self.start, self.low, self.high))
        return self._replace(start=start, low=low, high=high)

    def check_finite(self) -> None:
        for field in ("start", "fixed"):
            if (value := getattr(self, field)) is not None and not (finite := np.isfinite(value.tolist())).all():
                first = np.asarray(value.tolist())[~finite][0]
                raise ValueError(f"{self.label(field)} must be finite, not {first}")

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
    """Of every parameter that is not tied, in the model's order."""
    fixed: dict[str, Tensor]
    start: Tensor
    """NaN where none is given."""
    bounds: Bounds | None = None
    prior: Prior | None = None
    ties: Ties | None = None
    groups: Grouping | None = None
    per_group: frozenset[str] = frozenset()
    """The parameters, tied ones too, that have a value for each group."""
    constraints: Constraints | None = None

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

    @property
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
        return [label for name in self.free for label in self.labels_of(name, self.shapes[name])]

    def labels_of(self, name: str, shape: Sequence[int]) -> list[str]:
        """A name for each entry of a parameter, such as c[2] or vmax[treated]."""
        axes: list[Sequence[Any]] = [range(size) for size in shape]
        if self.groups and name in self.per_group:
            axes[0] = self.groups.labels
        return entry_labels(name, axes)

    @property
    def has_arrays(self) -> bool:
        """Whether any free parameter has more than one coordinate, or an axis."""
        return any(self.shapes.values()) and any(self._free_shapes)

    @property
    def has_gaps(self) -> bool:
        """Whether some parameter has no start."""
        return any(map(math.isnan, self.start.tolist()))

    @property
    def priors(self) -> int:
        return 0 if self.prior is None else int(self.prior.observations)

    @property
    def equations(self) -> int:
        return 0 if self.constraints is None else int((self.constraints.low == self.constraints.high).sum())

    def active(self, x: Tensor) -> Tensor:
        """-1 on the lower bound, 1 on the upper, 0 between."""
        return torch.zeros_like(x, dtype=torch.long) if self.bounds is None else self.bounds.active(x)

    def split(self, x: Tensor) -> Sequence[Tensor]:
        """The free parameters, each in its shape."""
        if not self.has_arrays:
            return x.unbind()
        pieces = x.split([math.prod(shape) for shape in self._free_shapes])
        return [piece.view(shape + x.shape[1:]) for piece, shape in zip(pieces, self._free_shapes, strict=True)]

    def by_name(self, x: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.free, self.split(x), strict=True))

    def complete(self, free: Sequence[Any], fixed: Mapping[str, Any] | None = None) -> Sequence[Any]:
        """The values of the untied parameters. `fixed` stands in for the space's own, as for other fits of a batch."""
        if not self.fixed:
            return free
        remaining, fixed = iter(free), fixed or self.fixed
        return [fixed[name] if name in fixed else next(remaining) for name in self.shapes]

    def values(self, x: Tensor) -> Sequence[Tensor]:
        """Those of the untied parameters, which are what a curve's model takes."""
        return self.complete(self.split(x))

    def named(self, values: Sequence[Tensor]) -> dict[str, Tensor]:
        """Every parameter in the model's order, from the values of the untied ones."""
        if self.ties is None:
            return dict(zip(self.shapes, values, strict=True))
        return self.ties.named(values, self.per_group)

    def under(self, rules: Sequence[Rule], x: Tensor, prefers_numpy: bool, by_name: bool = True) -> "Space":
        """With these constraints, which are tried at x."""
        groups, values = self.groups.labels if self.groups else (), self.named(self.values(x))
        return replace(self, constraints=Constraints.of(rules, values, self.per_group, groups, prefers_numpy, by_name))

    def constraint_values(self, x: Tensor, constraints: Constraints | None = None) -> Tensor:
        """All their entries in one vector. `constraints` stand in for the space's own."""
        constraints = constraints or self.constraints
        assert constraints is not None
        return constraints(self.named(self.values(x)), self.per_group)

    def values_in(self, values: Sequence[Tensor], group: int) -> list[Tensor]:
        """Those that one group's model takes."""
        return [each[group] if name in self.per_group else each for name, each in zip(self.shapes, values, strict=True)]

    @cached_property
    def columns(self) -> Tensor:
        """(G, p): the coordinates that each group's model takes, in their order."""
        assert self.groups is not None
        count, places = len(self.groups), self.by_name(torch.arange(len(self.start), device=self.start.device))
        parts = [each.reshape(count if name in self.per_group else 1, -1) for name, each in places.items()]
        return torch.cat([part.expand(count, -1) for part in parts], 1)

    @cached_property
    def is_shared(self) -> Tensor:
        """Of each of a group's p coordinates."""
        one = self.in_group(0)
        return one.spread([name not in self.per_group for name in self.free]) > 0

    def in_group(self, group: int) -> "Space":
        """The space of one group on its own."""
        inside = self.per_group
        shapes = {name: shape[name in inside :] for name, shape in self.shapes.items()}
        fixed = {name: value[group] if name in inside else value for name, value in self.fixed.items()}
        return replace(self._part(self.columns[group]), shapes=shapes, fixed=fixed, groups=None, per_group=frozenset())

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
            if self.bounds is not None and self.active(self.start).any():  # A model may be undefined on its bound.
                yield self.bounds.inside(self.start)
            return
        yield self.starting_from(self.ones).start
        random, count = np.random.default_rng(0), len(self.start)
        for _ in range(_TRIALS):
            signs = np.where(random.random(count) < 0.8, 1, -1)
            yield self.starting_from(self.start.new_tensor(signs * 10 ** random.uniform(-3, 6, count))).start

    def detached(self) -> "Space":
        if not ((self.fixed or self.prior) and is_tracked([*self.fixed.values(), *(self.prior or ())])):
            return self
        prior = self.prior and Prior(*map_arrays(Tensor.detach, tuple(self.prior)))
        return replace(self, fixed=map_arrays(Tensor.detach, self.fixed), prior=prior)

    def with_prior_scale(self, factor: Tensor | float) -> "Space":
        return replace(self, prior=self.prior and self.prior._replace(precision=self.prior.precision * factor))

    def holding(self, values: dict[str, Tensor]) -> "Space":
        """With more of the parameters fixed."""
        kept = self.spread([name not in values for name in self.free]) > 0
        return replace(self._part(kept), fixed=self.fixed | values)

    def _part(self, coordinates: Tensor) -> "Space":
        bounds, prior = map_arrays(lambda each: each[coordinates], (tuple(self.bounds or ()), tuple(self.prior or ())))
        box, prior = self.bounds and Bounds(*bounds), self.prior and Prior(*prior)
        return replace(self, start=self.start[coordinates], bounds=box, prior=prior, constraints=None)

    def pinning(self, held: Sequence[int] | Tensor, start: Tensor) -> "Space":
        """From this start, with bounds that keep some coordinates there."""
        unbounded = Bounds(torch.full_like(start, -math.inf), torch.full_like(start, math.inf))
        low, high = (side.clone() for side in self.bounds or unbounded)
        held = torch.as_tensor(held, dtype=torch.long, device=start.device)
        low[held] = high[held] = start[held]
        return replace(self, start=start, bounds=Bounds(low, high))


def _joined(values: Sequence[Any], shapes: Sequence[tuple[int, ...]], like: Tensor) -> Tensor:
    tensors = [value if isinstance(value, Tensor) else torch.full_like(like, value) for value in values]
    if not any(shapes):
        return torch.stack(torch.broadcast_tensors(*tensors))
    pairs = zip(tensors, shapes, strict=True)
    return torch.cat([(each if each.shape == shape else each.expand(shape)).reshape(-1) for each, shape in pairs])
