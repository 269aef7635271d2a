"""The structure of a model whose trace proves none, judged from its values at random points.

A start is no place to look: it tends to hold zeros, which hide terms. A probe can still be wrong, so whoever relies
on one asks again at the solution.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import agree
from torchlm.basics.checks import ignoring
from torchlm.basics.tolerances import half_digits
from torchlm.basics.trees import map_arrays
from torchlm.problem.data import Data
from torchlm.problem.space import Space
from torchlm.tracing.adapter import Adapter

SAMPLE = 2048
"""Points on which a model is tried first."""
_SPREADS = (0.3, 0.03, 1e-10)  # The last keeps a narrow peak that stands far from 0 among the data.
_EVALUATIONS = 3  # at different parameters


def points_near(x: Tensor, space: Space) -> Tensor:
    """Rows of parameters around x, inside the bounds, with no zeros and no two alike."""
    random = np.random.default_rng(0)
    signs = x.new_tensor(random.uniform(0.5, 1, (len(_SPREADS), len(x))) * random.choice([-1, 1], len(x)))
    points = torch.where(x == 0, 0.3 * signs.abs(), x * (1 + x.new_tensor(_SPREADS)[:, None] * signs))
    return points if (box := space.bounds) is None else box.project(2 * box.project(points) - points)


class Probe:
    """Each property is tested when it is first asked for."""

    def __init__(self, model: Adapter, data: Data, space: Space, points: Callable[[], Tensor | None]) -> None:
        """`points` gives rows of free parameters, or None to assume nothing."""
        self.model, self.whole, self.space, self.points = model, data, space, points

    def holds_at(self, points: Callable[[], Tensor]) -> bool:
        """Whether all that was found so far is so at other points too."""
        if not (found := [*filter(vars(self).get, ("separable", "broadcasts", "elementwise"))]):
            return True
        other = Probe(self.model, self.whole, self.space, points)
        return not other._evaluations or all(getattr(other, name) for name in found)

    @cached_property
    def separable(self) -> bool:
        """Whether each half of the points gets alone what it gets among all. An extreme lies in only one half."""
        if not self.whole.aligned or len(self._data.y) < 2:
            return False
        order = torch.as_tensor(np.random.default_rng(0).permutation(len(self._data.y)), device=self._data.y.device)
        halves = [(rows, self._data.take(rows)) for rows in (half.sort().values for half in order.chunk(2))]
        return bool(self._evaluations) and all(
            self._gives(output[rows], lambda: self.model(half.x, *values))
            for values, output in self._evaluations
            for rows, half in halves
        )

    @cached_property
    def broadcasts(self) -> bool:
        """Whether it takes many sets of parameters along one more axis at the end of every input."""
        x = map_arrays(lambda part: part[..., None], self._data.x)
        return self._takes_many(lambda columns: self.model(x, *columns), -1)

    @cached_property
    def elementwise(self) -> bool:
        """Whether it takes them along axes before those of the points."""
        shape = (-1, 1, *[1] * self._data.y.ndim)
        return self._takes_many(lambda columns: self.model(self._data.x, *(c.view(shape) for c in columns))[:, 0], 0)

    def _takes_many(self, call: Callable[[list[Tensor]], Tensor], axis: int) -> bool:
        if not self._evaluations:
            return False
        count = next(count for count in range(_EVALUATIONS, 99) if count not in self._data.y.shape)
        values, outputs = zip(*(self._evaluations[k % len(self._evaluations)] for k in range(count)), strict=True)
        columns = [torch.stack(column) for column in zip(*values, strict=True)]
        return len(self._evaluations) > 1 and self._gives(torch.stack(outputs, axis), lambda: call(columns))

    @cached_property
    def _data(self) -> Data:
        """A sample of long data, if the model can take one."""
        whole = self.whole
        if whole.aligned and whole.y.numel() > SAMPLE and self._outputs(sample := whole.take(whole.sample(SAMPLE))):
            return sample
        return whole

    @cached_property
    def _evaluations(self) -> list[tuple[Sequence[Tensor], Tensor]]:
        return self._outputs(self._data)

    def _outputs(self, data: Data) -> list[tuple[Sequence[Tensor], Tensor]]:
        """Some values of the parameters with the model's output, where that is finite, and if possible not flat."""
        varied, flat = list[tuple[Sequence[Tensor], Tensor]](), list[tuple[Sequence[Tensor], Tensor]]()
        for point in () if (points := self.points()) is None else points:
            values = self.space.values(point)
            output = _attempt(lambda: self.model(data.x, *values), data.y.shape)
            if output is not None and output.isfinite().all():
                (flat if agree(output, output.flatten()[0].expand_as(output)) else varied).append((values, output))
            if len(varied) == _EVALUATIONS:
                break
        return (varied + sorted(flat, key=lambda each: not each[1].any()))[:_EVALUATIONS]

    def _gives(self, expected: Tensor, call: Callable[[], Tensor]) -> bool:
        output = _attempt(call, expected.shape)
        return output is not None and agree(expected, output, half_digits)


def _attempt(call: Callable[[], Tensor], shape: torch.Size) -> Tensor | None:
    try:
        with ignoring(), torch.no_grad():
            return call().expand(shape)
    except Exception:  # The model was never meant for such arguments, and will not get them again.
        return None
