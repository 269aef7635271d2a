"""The source of a `Curve`: whole, or in chunks if it is large."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.jacobians.central import Central, Guided
from torchlm.jacobians.choice import choose_routes
from torchlm.jacobians.chunked import Chunked
from torchlm.jacobians.evaluator import Function
from torchlm.jacobians.route import Route
from torchlm.jacobians.source import CachedSource
from torchlm.linear.operator import Jacobian
from torchlm.problem.curve import LARGE, Curve
from torchlm.problem.data import Data
from torchlm.problem.noise import Noise
from torchlm.problem.probe import SAMPLE

_CHUNK, _NUMPY_CHUNK = 2**16, 2**15  # points


class Derivatives(NamedTuple):
    """What the caller asks of a fit's derivatives."""

    requested: str
    """The option `jacobian`."""
    memory_limit: int
    shares: Sequence[float] | None = None
    """Increments for differences, relative to each parameter."""
    supplied: Route | None = None
    approximate: bool = False
    """Whether a large fit needs no more digits than forward differences give."""

    def in_chunks(self, curve: Curve) -> bool:
        is_free = self.supplied is None and self.requested in ("auto", "central")
        return is_free and curve.data.y.numel() >= LARGE and curve.data.noise.independent and curve.separable

    def source(self, curve: Curve) -> CachedSource:
        routes = self._routes(curve)
        if self.in_chunks(curve):
            routes = [self._chunked(curve), *routes]
        return self._of(curve, routes if self.supplied is None else [self.supplied])

    def of_prediction(self, curve: Curve, theta: Tensor, x: Any, like: Tensor) -> Jacobian:
        """The Jacobian of the model itself at any x, where its output has the shape and dtype of `like`."""
        bare = replace(curve, data=Data(x, Noise(torch.zeros_like(like))))
        return self._replace(supplied=None).source(bare).checked(theta)[1]

    def _routes(self, curve: Curve) -> list[Route]:
        structure = curve.model.structure
        structure = structure._replace(elementwise=structure.elementwise and curve.data.noise.independent)
        return choose_routes(self.requested, structure, tuple(curve.data.y.shape), self.shares)

    def _of(self, curve: Curve, routes: list[Route], is_part: bool = False) -> CachedSource:
        in_bulk = curve.residuals_around if curve.model.is_numpy and not curve.model.copies else None
        function = Function(curve.residuals, curve.eps, in_bulk)
        return CachedSource(function, routes, self.memory_limit, curve.space.bounds, self.requested == "auto", is_part)

    def _chunked(self, curve: Curve) -> Chunked:
        y, some = curve.data.y, curve.take(curve.data.sample(SAMPLE))
        sample = self._of(some, self._routes(some))
        count = math.ceil(y.numel() / (_NUMPY_CHUNK if curve.model.is_numpy else _CHUNK)) if y.is_cpu else 1
        length, parts = math.ceil(len(y) / count), []
        for part in (curve.take(slice(first, first + length)) for first in range(0, len(y), length)):
            guide, one_sided = sample.route, self.approximate and self.requested == "auto"
            routes = [Guided(guide, one_sided)] if isinstance(guide, Central) else self._routes(part)
            parts.append(self._of(part, [*routes], is_part=True))
        return Chunked(parts, sample, self.approximate)
