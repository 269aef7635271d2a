"""A long pointwise problem, in chunks of rows small enough that the model's temporaries stay in the cache."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.core.jacobian import Jacobian
from torchlm.derivatives.explicit import Context, Differenced, Explicit
from torchlm.derivatives.pointwise import Pointwise, same_residuals

_SAME_POINT = 1e-4  # of ‖r‖: a tenth of a standard error at a million points


class Blocks(Jacobian):
    """J as its blocks of rows, each with its columns contiguous."""

    def __init__(self, name: str, blocks: Sequence[Tensor], memory_limit: int) -> None:
        self.blocks, self.lengths = blocks, [len(block) for block in blocks]
        super().__init__(name, (sum(self.lengths), blocks[0].shape[1]), blocks[0], memory_limit)

    def times(self, v: Tensor) -> Tensor:
        return torch.cat([block @ v for block in self.blocks])

    def transposed_times(self, u: Tensor) -> Tensor:
        pairs = zip(self.blocks, u.split(self.lengths), strict=True)
        return torch.stack([block.T @ part for block, part in pairs]).sum(0)

    def row_blocks(self) -> Iterator[Tensor]:
        return iter(self.blocks)

    def weighted(self, weights: Tensor) -> "Blocks":
        pairs = zip(self.blocks, weights.split(self.lengths), strict=True)
        return Blocks(self.name, [block * part[:, None] for block, part in pairs], self.memory_limit)

    @cached_property
    def _gram(self) -> Tensor:
        return torch.stack([block.T @ block for block in self.blocks]).sum(0)

    def gram(self) -> Tensor:
        return self._gram

    def diagonal(self) -> Tensor:
        return self._gram.diagonal()


class Chunked(Explicit):
    """`parts` are the sources of consecutive chunks; `sample` is that of some rows from all over, which `pick` takes.

    A model that looks at other rows than its own (a mean, a running sum) gives a row one value in its chunk and
    another in the sample. That is the check.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        context: Context,
        parts: Sequence[Explicit],
        sample: Explicit,
        pick: Callable[[Tensor], Tensor],
    ) -> None:
        super().__init__(function, context)
        self.parts, self.sample, self.pick = parts, sample, pick

    def _evaluate(self, x: Tensor) -> Tensor:
        # Most trials are accepted, and a backward pass is cheapest while its graph is still in the cache.
        eager = isinstance(self.sample, Pointwise)
        return torch.cat([part.linearize(x)[0] if eager else part.residuals(x) for part in self.parts])

    def _differentiate(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        if isinstance(self.sample, Differenced):
            self.sample.linearize(x)
        residuals, jacobians = self.residuals(x), [part.linearize(x)[1] for part in self.parts]
        return residuals, Blocks(jacobians[0].name, [each.dense() for each in jacobians], self.context.memory_limit)

    def _fall_back(self, nonfinite: bool) -> bool:
        return sum(part.fall_back(nonfinite) for part in self.parts) > 0

    def jacobian(self, x: Tensor) -> Jacobian:
        """Differences are dear, so the last serve if the step since was too small to matter."""
        if self._linearized is not None and isinstance(self.sample, Differenced):
            _, before, jacobian = self._linearized
            close = torch.dist(self.residuals(x), before) <= _SAME_POINT * vector_norm(before)
            if close and jacobian.diagonal().isfinite().all():
                return jacobian
        return super().jacobian(x)

    def holds(self, x: Tensor) -> bool:
        if not self.sample.holds(x):
            return False
        residuals, jacobian = self.sample.linearize(x)
        try:
            return same_residuals(self.pick(self.residuals(x)), residuals, jacobian.diagonal().sqrt() * x, self.eps)
        except (RuntimeError, ValueError, IndexError):  # The model needs all its rows.
            return False
