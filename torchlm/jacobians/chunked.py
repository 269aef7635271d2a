"""A large separable problem, in chunks of rows so small that the model's temporaries stay in the cache."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.jacobians.central import Central
from torchlm.jacobians.evaluator import Evaluation
from torchlm.jacobians.route import Route
from torchlm.jacobians.source import CachedSource, Source
from torchlm.jacobians.streamed import Streamed
from torchlm.linear.operator import Jacobian
from torchlm.linear.stacked import Stacked

_SAME_POINT = 1e-4  # of ‖r‖: a tenth of a standard error at a million points


class Chunked(Route):
    def __init__(self, parts: Sequence[CachedSource], sample: CachedSource, approximate: bool) -> None:
        """`parts` are the sources of consecutive chunks, and `sample` that of some rows from all over.

        Differences are dear: the sample finds their increments, and if the answer may be `approximate`, the last
        Jacobian serves again after a step that was too small to matter.
        """
        self.parts, self.sample, self.approximate = parts, sample, approximate
        self.by_differences = isinstance(sample.route, Central)
        self._last: tuple[Tensor, Jacobian] | None = None

    def prepare(self, at: Evaluation) -> Tensor:
        if "residuals" not in vars(at):
            # Most trials are accepted, and a backward pass is cheapest while its graph is still in the cache.
            pieces = (each.residuals(at.x) if self.by_differences else each.linearize(at.x)[0] for each in self.parts)
            at.residuals = torch.cat(list(pieces))
        return at.residuals

    residuals = prepare

    def jacobian(self, at: Evaluation) -> Jacobian:
        last, self._last = self._last, None
        if last is not None and torch.dist(at.residuals, last[0]) <= _SAME_POINT * vector_norm(last[0]):
            return last[1]
        del last
        if self.by_differences:
            self.sample.linearize(at.x)
        jacobians = [part.linearize(at.x)[1] for part in self.parts]
        blocks = [at.dense(each.name, each.dense()) for each in jacobians]
        jacobian = Stacked(blocks.__getitem__, [each.shape[0] for each in blocks], at.x, at.memory_limit, True)
        jacobian.name = blocks[0].name
        self._last = (at.residuals, jacobian) if self.by_differences and self.approximate else None
        return jacobian

    def column_error(self, eps: float) -> float:
        return max(part.column_error for part in self.parts)

    def recover(self) -> bool:
        self._last = None
        return sum(part.fall_back(nonfinite=True) for part in self.parts) > 0


class Recomputed(Route):
    """For a Jacobian that does not fit in memory: only one chunk of it exists at a time."""

    def __init__(self, parts: Sequence[Source]) -> None:
        self.whole, self.by_differences = Streamed(parts), parts[0].route.by_differences

    def prepare(self, at: Evaluation) -> Tensor:
        if "residuals" not in vars(at):
            at.residuals = self.whole.values(at.x)
        return at.residuals

    residuals = prepare

    def jacobian(self, at: Evaluation) -> Jacobian:
        jacobian = self.whole.jacobian(at.x, is_narrow=True)
        jacobian.block(0)  # For its name.
        return jacobian

    def column_error(self, eps: float) -> float:
        return max(part.column_error for part in self.whole.parts)

    def recover(self) -> bool:
        return sum(part.route.recover() for part in self.whole.parts) > 0
