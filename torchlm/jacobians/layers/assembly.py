"""From the rows of a layer to the rows of the Jacobian."""

import torch
from torch import Tensor

from torchlm.basics.memory import chunk_length
from torchlm.jacobians.layers.columns import Columns, contract
from torchlm.jacobians.layers.uses import Rows

_PADDING = 4  # A table with more slots than this per row wastes too much: a few residuals own most of the rows.


class Routing:
    """Carries each (pass, row) of a site to the residual that it feeds."""

    def __init__(self, owners: Tensor | None, count: int) -> None:
        """Without `owners`, row i feeds residual i."""
        self.table: Tensor | None = None
        self.depth = 1
        """The most rows that one residual owns."""
        self.is_identity = owners is None or torch.equal(owners, torch.arange(count, device=owners.device)[None])
        if owners is None or self.is_identity:
            return
        self.count, self.rows, flat = count, owners.shape[1], owners.reshape(-1)
        self.sources = (flat >= 0).nonzero()[:, 0]
        self.targets, order = flat[self.sources].sort(stable=True)
        self.sources = self.sources[order]
        counts = torch.bincount(self.targets, minlength=count)
        self.depth = max(1, int(counts.amax()))
        if self.depth == 1 or count * self.depth <= _PADDING * len(flat):
            slots = torch.arange(len(order), device=flat.device) - (counts.cumsum(0) - counts)[self.targets]
            table = flat.new_full((count, self.depth), -1).index_put_((self.targets, slots), self.sources)
            self.table = table.clamp(min=0).reshape(-1)
            self.empty = None if len(order) == table.numel() else (table < 0).reshape(-1, 1, 1)

    def _pick(self, factor: Tensor, sources: Tensor) -> Tensor:
        return factor.flatten(0, 1).index_select(0, sources % self.rows if len(factor) == 1 else sources)

    def _gather(self, factor: Tensor) -> Tensor:
        if self.is_identity:
            return factor[0]
        assert self.table is not None
        picked = self._pick(factor, self.table)
        if self.empty is not None:
            picked.masked_fill_(self.empty, 0)
        return picked.reshape(self.count, -1, factor.shape[-1])

    def carry(self, rows: Rows, memory_limit: int) -> Columns:
        left, right = rows
        if right is not None and not Columns.worth_factoring(left.shape[2], left.shape[3], right.shape[3]):
            passes = max(len(left), len(right))
            pairs = zip(left.expand(passes, -1, -1, -1), right.expand(passes, -1, -1, -1), strict=True)
            left, right = torch.stack([contract(*pair) for pair in pairs]).unsqueeze(2), None
        if self.is_identity or self.table is not None:
            return Columns.of(self._gather(left), None if right is None else self._gather(right))
        size = left.shape[3] * (1 if right is None else right.shape[3])
        dense, chunk = left.new_zeros(self.count, size), chunk_length(size * left.element_size(), memory_limit)
        for sources, targets in zip(self.sources.split(chunk), self.targets.split(chunk), strict=True):
            picked = None if right is None else self._pick(right, sources)
            dense.index_add_(0, targets, contract(self._pick(left, sources), picked))
        return Columns(dense.unsqueeze(1), None)


def add_up(parts: list[Columns]) -> Columns:
    """The columns of a parameter that is used in several places."""
    if len(parts) == 1:
        return parts[0]
    rights = [part.right for part in parts if part.right is not None]
    if len(rights) == len(parts) and len({right.shape[2] for right in rights}) == 1:
        return Columns.of(torch.cat([part.left for part in parts], 1), torch.cat(rights, 1))
    return Columns(torch.stack([contract(*part) for part in parts]).sum(0).unsqueeze(1), None)
