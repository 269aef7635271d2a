"""Starts for a batch that has none: the minima that the search of `fit` finds for a few of its curves."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import torch

from torchlm.batch.settings import BatchSettings
from torchlm.models.model import Model
from torchlm.problem.batch import Batch
from torchlm.solver.trials import BadStart
from torchlm.starts.curve_search import Search

_CURVES = 4
_LOOKED_AT = 64
_MINIMA_EACH = 3


def started(batch: Batch, search: Search, settings: BatchSettings) -> list[Batch]:
    """The batch once for each start that its fits are to be run from."""
    has_start = not batch.unknown or batch.guess is not None
    is_sure = not batch.unknown or (isinstance(search.model, Model) and search.model._is_plain)
    if is_sure and search.starts is None:
        return [batch]
    given = batch.parameters if search.starts is None else [each._replace(start=None) for each in batch.parameters]
    found = [
        [each._replace(default=start.get(each.name)) for each in given] for start in _minima(batch, search, settings)
    ]
    if not found and not has_start:
        raise ValueError(
            f"p0 gives no start for {', '.join(batch.unknown)}, and the search found none for the curves that it "
            "tried; give p0, or use a ready model of torchlm.models"
        )
    return [batch] * has_start + [replace(batch, parameters=each) for each in found]


def _minima(batch: Batch, search: Search, settings: BatchSettings) -> Iterator[dict[str, float]]:
    batch, single = batch.in_double() or batch, settings.for_one_fit(batch)
    count = min(batch.size, _LOOKED_AT)
    positions = (2 * torch.arange(count, device=batch.place.device) + 1) * batch.size // (2 * count)
    y = (chunk := batch.read(positions)[1])["y"]
    spread = (y - y.nanmean(0)).abs().nansum(0)
    usable = ((chunk["count"] >= len(batch.free)) & (spread > 0) & ~y.isinf().any(0)).nonzero()[:, 0]
    for position in positions[usable[:: max(1, -(-len(usable) // _CURVES))]].tolist():
        with suppress(BadStart):
            minima = search.minimize(batch.curve(position).compact(), single).minima
            yield from (each.params for each in minima[: _MINIMA_EACH if search.starts else 1])
