"""What goes into the plot of a `Fit`: a series for each group or output, with a smooth curve where that is sound."""

import math
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.basics.arrays import named_predictors, shaped_like, to_numpy
from torchlm.basics.trees import leaves, map_arrays
from torchlm.problem.curve import Curve
from torchlm.problem.grouped import GroupedCurve
from torchlm.problem.noise import Noise
from torchlm.results import bands
from torchlm.results.bands import Band
from torchlm.results.estimate import Estimate
from torchlm.results.plots import Picture, Series, is_logarithmic

_GRID = 400
_MOST_SERIES = 30
_UNSEEN = 0.005
"""The share of a curve's range that does not show in a plot."""


class _Observed(NamedTuple):
    """The data of one group or of a whole fit, in the shape of y."""

    x: Any
    y: Tensor
    shown: Tensor
    residuals: Tensor
    errors: tuple[Tensor | None, Tensor | None]
    fitted: Tensor

    @classmethod
    def of(cls, estimate: Estimate) -> "_Observed":
        data, noise = estimate.curve.data, estimate.curve.data.noise
        shown = torch.ones_like(data.y, dtype=torch.bool) if noise.present is None else noise.present
        in_x = [each for each in leaves(data.sigma_x) if each is not None]
        errors = noise.sigma if noise.stated else None, in_x[0] if len(in_x) == 1 else None
        if not estimate.known_noise:  # The band is for the noise that the residuals show, and so are the bars.
            factor = math.sqrt(estimate.noise)
            errors = map_arrays(lambda each: each * factor if factor < math.inf else None, errors)
        return cls(data.x, data.y, shown, -shaped_like(estimate.residuals, data.y), errors, estimate.prediction)

    def take(self, x: Any, rows: Tensor) -> "_Observed":
        return _Observed(x, *map_arrays(lambda each: each.expand(self.y.shape)[rows], tuple(self[1:])))


def _abscissa(points: _Observed) -> tuple[Tensor, int] | None:
    """The only predictor that varies, if it runs along one axis of a y that holds one curve or a few; and that axis."""
    predictors, y = [part for part in named_predictors(points.x).values() if part.ndim], points.y
    if len({part.shape for part in predictors}) == 1 < len(predictors):  # A subject's dose is the same at each time.
        predictors = [part for part in predictors if (part != part.reshape(-1)[0]).any()]
    if len(predictors) != 1 or predictors[0].is_complex() or y.ndim not in (1, 2):
        return None
    x = predictors[0]
    along = [axis for axis in range(y.ndim) if x.numel() == max(x.shape) == y.shape[axis]]
    if not along or y.numel() > _MOST_SERIES * x.numel():
        return None
    return x, along[0] if x.shape[0] > 1 and x.ndim == y.ndim else along[-1]


def _grid(x: Tensor, is_pointwise: bool) -> Tensor:
    """Evenly spaced; or, for a model that steps from point to point, with each of the data's steps divided."""
    if is_pointwise:
        (low, high), share = x.aminmax(), torch.linspace(0, 1, _GRID, dtype=x.dtype, device=x.device)
        return low * (high / low) ** share if is_logarithmic(to_numpy(x)) else low.lerp(high, share)
    knots = x.unique().flip(0) if x[0] > x[-1] else x.unique()
    parts = max(1, _GRID // 2 // len(knots))
    shares = torch.arange(parts, dtype=x.dtype, device=x.device) / parts
    return torch.cat([knots[:-1, None].lerp(knots[1:, None], shares).reshape(-1), knots[-1:]])


class _Drawing(NamedTuple):
    estimate: Estimate
    band: Band
    with_components: bool

    def model_at(self, x: Any, index: Tensor | None) -> tuple[list[Tensor], dict[str, Tensor]]:
        values = self.estimate.curve.space.values(self.estimate.x)
        terms = bands.components(self.estimate, values, x, index) if self.with_components else {}
        return bands.curves(self.estimate, values, self.band, x, index), terms if len(terms) > 1 else {}

    def _smooth(self, points: _Observed, x: Tensor, axis: int, index: Tensor | None) -> tuple[Tensor, Any] | None:
        """A fine grid, and the predictors that hold it; None if the model is another function on other points.

        An integrator gives the same values on a finer grid. A running sum or a measured response does not.
        """
        estimate, flat = self.estimate, x.reshape(-1)
        if self.band.interval == "prediction" and estimate.scatter(estimate.prediction, None, at_data=False) is None:
            return None  # The noise is known at the data alone.
        is_pointwise = _of_group(estimate.curve, index).separable
        grid = _grid(flat, is_pointwise)
        shape = [-1 if size > 1 else 1 for size in x.shape] if x.numel() > 1 else [-1]

        def on_grid(part: Tensor) -> Tensor:
            return (grid if part is x else part.reshape(-1)[0].repeat(len(grid))).view(shape) if part.ndim else part

        finer = map_arrays(on_grid, points.x)
        if is_pointwise:
            return grid, finer
        with suppress(Exception):  # Whatever it raises, it takes the data's own points.
            (curve,) = bands.curves(estimate, estimate.curve.space.values(estimate.x), Band(), finer, index)
            ordered, order = grid.sort()
            change = curve.index_select(axis, order[torch.searchsorted(ordered, flat)]) - points.fitted
            spread = (points.fitted - points.fitted.mean(axis, keepdim=True)).abs().amax(axis, keepdim=True)
            if curve.shape[axis] == len(grid) > len(flat) and (change.abs() <= 2 * _UNSEEN * spread).all():
                return grid, finer
        return None

    def series(self, points: _Observed, label: str, names: Any, index: Tensor | None, at_data: Any) -> list[Series]:
        """`at_data` gives the model at these points, where there is no finer grid."""
        x, axis = _abscissa(points) or (None, 0)
        smooth = None if x is None else self._smooth(points, x, axis, index)
        model = at_data() if smooth is None else self.model_at(smooth[1], index)
        count, found = 1 if x is None else points.y.numel() // x.numel(), []
        for k in range(count):

            def row(values: Tensor) -> Tensor:
                return values.reshape(-1) if count == 1 else values.movedim(axis, -1)[k]

            def of_data(values: Tensor) -> Any:
                return to_numpy(row(values.expand(points.y.shape))[row(points.shown)])

            if not row(points.shown).any():
                continue
            along = None if x is None else to_numpy(x.reshape(-1)[row(points.shown)])
            output = names[2 + k] if axis == 0 and len(names) == 2 + count else f"{names[1]}[{':, ' * (axis == 0)}{k}]"
            name = ", ".join(filter(None, [label, output * (count > 1)]))
            drawn = map_arrays(of_data if smooth is None else lambda each: to_numpy(row(each)), model)
            errors = map_arrays(of_data, (points.errors[0], None if x is None or count > 1 else points.errors[1]))
            grid = along if smooth is None else to_numpy(smooth[0])
            found.append(Series(name, along, of_data(points.y), errors, of_data(points.residuals), grid, *drawn))
        return found


def picture_of(estimate: Estimate, band: Band, components: bool, groups: Tensor | None, names: Any) -> Picture:
    """`groups` are the numbers of those to draw, and `names` those of x, y and any columns of y."""
    curve, noise, points = estimate.curve, estimate.curve.data.noise, _Observed.of(estimate)
    band.check()
    drawing, title, own = _Drawing(estimate, band, components), "", points
    outputs = width if (width := math.prod(points.y.shape[1:])) <= _MOST_SERIES and curve.space.groups else 1
    at_data = cache(lambda: drawing.model_at(None, None))
    if curve.space.groups is None:
        series = drawing.series(points, "", names, None, at_data)
    else:
        labels, series = curve.space.groups.labels, []
        if groups is None:
            shown = min(len(labels), _MOST_SERIES // outputs)
            groups = torch.linspace(0, len(labels) - 1, shown).round().long()
            title = f"{len(groups)} of {len(labels):,} groups" * (len(groups) < len(labels))
        for index in groups.reshape(-1).to(estimate.x.device):
            if (rows := curve.data.index == index).any():
                own = points.take(_of_group(curve, index).data.x, rows)
                label = labels[index] if isinstance(labels[index], str) else f"group {labels[index]}"
                series += drawing.series(own, label, names, index, lambda: map_arrays(lambda a: a[rows], at_data()))
    x_name = names[0]
    if isinstance(points.x, dict) and (found := _abscissa(own)):
        x_name = next(str(key) for key, part in own.x.items() if part is found[0])
    kind = "residual" if type(noise) is Noise and noise.scale is None else noise.residual_name
    return Picture(series, (x_name, names[1], kind, f"{100 * band.level:g}% {band.interval} band"), title, outputs)


def _of_group(curve: Curve, index: Tensor | None) -> Curve:
    return curve.group(int(index)) if isinstance(curve, GroupedCurve) and index is not None else curve
