"""The source of a `Curve`: whole, or in chunks if it is large."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.jacobians.central import Central, Guided
from torchlm.jacobians.choice import choose_routes
from torchlm.jacobians.chunked import Chunked, Recomputed
from torchlm.jacobians.differences import Evaluate
from torchlm.jacobians.evaluator import Evaluator, Function
from torchlm.jacobians.fallback import Fallback
from torchlm.jacobians.grouped import Arrow, group_routes
from torchlm.jacobians.orthogonal import Orthogonal
from torchlm.jacobians.route import Route
from torchlm.jacobians.source import CachedSource, Source
from torchlm.linear.operator import Jacobian
from torchlm.problem.curve import LARGE, Curve
from torchlm.problem.data import Data
from torchlm.problem.grouped import GroupedCurve
from torchlm.problem.noise import Noise
from torchlm.problem.probe import SAMPLE

_CHUNK, _NUMPY_CHUNK = 2**16, 2**15  # points
_BY_GROUP = ("auto", "autograd", "sparse", "central")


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
        is_large = curve.data.y.numel() >= LARGE or self._share(curve) > 1
        return is_free and is_large and curve.data.noise.independent and curve.separable

    def _share(self, curve: Curve) -> float:
        """Of the memory that J may take. A backward pass needs as much again, and its result too."""
        y, start = curve.data.y, curve.space.start
        return 3 * y.numel() * y.element_size() * len(start) / self.memory_limit if curve.space.groups is None else 0

    def source(self, curve: Curve) -> CachedSource:
        routes = self._routes(curve)
        if self.in_chunks(curve):
            routes = [self._recomputed(curve)] if self._share(curve) > 1 else [self._chunked(curve), *routes]
        source = self._of(curve, routes if self.supplied is None else [self.supplied])
        untouched = Function(curve.untouched().residuals, curve.eps).values if curve.model.has_numpy_fallback else None
        source.fallback = Fallback(untouched, partial(self._by_differences, curve))
        return source

    def _by_differences(self, curve: Curve) -> tuple[Evaluator, Sequence[Route]]:
        source = self._replace(requested="central", supplied=None).source(curve.plain())
        return source.evaluator, source.routes

    def of_prediction(self, curve: Curve, theta: Tensor, x: Any, like: Tensor, index: Tensor | None = None) -> Jacobian:
        """The Jacobian of the model itself at any x, where its output has the shape and dtype of `like`.

        `index` has the group of x or of each of its rows, if these are not the data's.
        """
        index = curve.data.index if index is None else index
        bare = replace(curve, data=Data(x, Noise(torch.zeros_like(like)), index=index))
        return self._replace(supplied=None).source(bare).verified(theta)[1]

    def _routes(self, curve: Curve) -> list[Route]:
        structure, shape = curve.structure, tuple(curve.data.y.shape)
        routes = choose_routes(self.requested, structure, shape, self.shares)
        if curve.data.sigma_x is not None and curve.displacements.outputs == 1:
            plain = curve.with_exact_x()
            return [Orthogonal(curve, partial(self._with, plain, self._routes(plain))), *routes]
        if isinstance(curve, GroupedCurve) and curve.data.noise.independent and self.requested in _BY_GROUP:
            exact = not isinstance(routes[0], Central)
            return [*group_routes(Arrow.of_curve(curve), exact, shape if curve.takes_copies else None), *routes]
        return routes

    def _of(self, curve: Curve, routes: list[Route], is_part: bool = False) -> CachedSource:
        return self._with(curve, routes, curve.residuals, curve.residuals_around if curve.in_bulk else None, is_part)

    def _with(
        self,
        curve: Curve,
        routes: list[Route],
        residuals: Callable[[Tensor], Tensor],
        in_bulk: Evaluate | None = None,
        is_part: bool = False,
    ) -> CachedSource:
        function = Function(residuals, curve.eps, in_bulk)
        return CachedSource(function, routes, self.memory_limit, curve.space.bounds, self.requested == "auto", is_part)

    def _recomputed(self, curve: Curve) -> Recomputed:
        rows = len(curve.data.y)
        length = max(1, min(_CHUNK, int(rows / self._share(curve) / 4)))
        parts = [curve.take(slice(first, first + length)) for first in range(0, rows, length)]
        sources = (self._of(part, self._routes(part)) for part in parts)
        return Recomputed(
            [Source(each.evaluator, each.routes, self.memory_limit, each.bounds, False, True) for each in sources]
        )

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
