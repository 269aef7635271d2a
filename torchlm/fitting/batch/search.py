"""Starts for a batch that has none: the minima that the search of `fit` finds for a few of its curves."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchlm.core.options import Options
from torchlm.core.trials import BadStart
from torchlm.derivatives.batched.routes import member
from torchlm.fitting.arrays import Kind, map_arrays
from torchlm.fitting.batch.batch import Batch
from torchlm.fitting.batch.model import with_safe_predictors
from torchlm.fitting.fit import fit

_CURVES = 4
_LOOKED_AT = 64
_MINIMA_EACH = 3


@dataclasses.dataclass(frozen=True)
class Search:
    model: Callable[..., Any]
    starts: int | None
    seed: int | None
    budget: int | None

    def started(self, batch: Batch, options: Options, kind: Kind) -> list[Batch]:
        """The batch once for each start that its fits are to be run from."""
        given = batch.parameters
        has_start = not given.unknown or batch.guess is not None
        if has_start and self.starts is None:
            return [batch]
        kept = given.starts if self.starts is None else {}
        found = [dataclasses.replace(given, starts=kept, defaults=each) for each in self._minima(batch, options, kind)]
        if not found and not has_start:
            raise ValueError(
                f"p0 gives no start for {', '.join(given.unknown)}, and the search found none for the curves that it "
                "tried; give p0, or use a ready model of torchlm.models"
            )
        return [batch] * has_start + [dataclasses.replace(batch, parameters=each) for each in found]

    def _minima(self, batch: Batch, options: Options, kind: Kind) -> Iterator[dict[str, float]]:
        count = min(batch.size, _LOOKED_AT)
        positions = (2 * torch.arange(count, device=batch.place.device) + 1) * batch.size // (2 * count)
        data = batch.read(positions)
        y = data["y"]
        spread = (y - y.nanmean(0)).abs().nansum(0)
        usable = ((data["count"] >= len(batch.parameters.free)) & (spread > 0) & ~y.isinf().any(0)).nonzero()[:, 0]
        for position in positions[usable[:: max(1, -(-len(usable) // _CURVES))]].tolist():
            try:
                found = self._fit_one(batch, slice(position, position + 1), options, kind)
            except BadStart:
                continue
            others = [each.params for each in found.minima[1 : _MINIMA_EACH if self.starts else 1]]
            for params in (found.params, *others):
                yield {name: float(params[name]) for name in batch.parameters.free}

    def _fit_one(self, batch: Batch, members: slice, options: Options, kind: Kind) -> Any:
        given, points = batch.parameters, batch.shapes.points
        data = member(with_safe_predictors(batch, batch.read(members), everywhere=False), 0)
        y, weight = data["y"], data.get("weight")

        def pairs(first: Tensor, second: Tensor) -> dict[str, Any]:
            return dict(zip(given.free, zip(first.tolist(), second.tolist(), strict=True), strict=True))

        priors = pairs(data["centre"], data["stiffness"].rsqrt()) if given.centre else {}
        starts = {name: field.take(members, batch.place).item() for name, field in given.starts.items()}
        x, y, weights = map_arrays(
            kind.give,
            (
                batch.predictors_from(data),
                torch.complex(y[:points], y[points:]) if batch.y.is_complex else y,
                None if weight is None else weight.expand(batch.rows)[:points].square(),
            ),
        )
        return fit(
            self.model,
            x,
            y,
            {name: starts.get(name) for name in given.names},
            weights=weights,
            bounds=pairs(data["low"], data["high"]) if given.low else None,
            fixed={name: data[field.name].item() for name, field in given.fixed.items()},
            prior={name: pair for name, pair in priors.items() if pair[1] < torch.inf},
            loss="poisson" if batch.counts else str(options.loss),
            f_scale=options.f_scale,
            nan_policy="omit",
            starts=self.starts,
            seed=self.seed,
            search_budget=self.budget,
            progress=False,
        )
