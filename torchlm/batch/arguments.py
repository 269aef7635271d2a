"""The arguments of `fit_batch` that state the problem, and the batches that they make."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import Kind, as_predictors, survives, to_numpy
from torchlm.basics.kept import snapshot
from torchlm.basics.trees import leaves
from torchlm.basics.wording import listed
from torchlm.batch.constraints import with_constraints
from torchlm.models.model import Model
from torchlm.problem.batch import Batch, StandIn, Whole
from torchlm.problem.constraints import Rule, rules_of_ties
from torchlm.problem.entries import Together, entries_of, ties_of_entries, with_shape
from torchlm.problem.fields import Array, Field, Placement, Shapes, as_array
from torchlm.problem.groups import Grouping, Partition, read_groups
from torchlm.problem.labels import Labels, is_labelled
from torchlm.problem.losses import LOSSES
from torchlm.problem.names import Signature, bounds_of_ties, declare, is_named, read_signature
from torchlm.problem.noise import Relative, noise_kind
from torchlm.problem.space import Parameter

_LOOKED_AT = 64  # fits whose predictors decide the precision
_COPIED = 1 << 23  # bytes of an array; a result shares a larger one, and notices if it changes


class Portion(NamedTuple):
    """Fits that are solved together."""

    batch: Batch
    places: Tensor | None
    """Where they stand in the flattened result; None if they are all of it."""
    rows: Tensor | None = None
    """If the fits do not have all the points: where each stands in the flattened y, or padding: the place after it."""


@dataclass(frozen=True)
class Arguments:
    """As the caller gave them."""

    model: Callable[..., Any]
    x: Any
    y: Any
    p0: Any
    sigma: Any = None
    absolute_sigma: bool = False
    weights: Any = None
    bounds: Any = None
    fixed: Any = None
    prior: Any = None
    tied: Any = None
    groups: Any = None
    mask: Any = None
    loss: str = "linear"
    f_scale: float = 1.0
    nan_policy: str = "omit"
    device: Any = None
    dtype: Any = None
    avoided: frozenset[StandIn] = frozenset()
    sigma_function: Callable[..., Any] | None = None
    """If the caller gave one, `sigma` holds its values."""
    prior_scale: Tensor | None = None
    """For each fit, the estimated variance by which the precision of its priors is multiplied."""
    constraints: Any = None
    """As plain tuples, each that of a `Rule`."""
    prefers_arrays: bool = False
    """Whether a value of the batch's own shape is an array that all fits share."""

    def data(self, memory_limit: int | None) -> dict[str, Any]:
        """All but the functions, with copies of the arrays that are small enough."""
        limit, names = min(_COPIED, memory_limit or _COPIED), [each.name for each in fields(self)]
        return {name: _copied(getattr(self, name), limit) for name in names if name not in self.functions}

    @property
    def functions(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("model", "tied", "sigma_function", "constraints")}

    @cached_property
    def kind(self) -> Kind:
        names = "x", "y", "p0", "sigma", "weights", "bounds", "fixed", "prior"
        given = {name: getattr(self, name) for name in names}
        return Kind.of(**given | ({} if self.sigma_function is None else {"sigma": None}))

    @cached_property
    def _y(self) -> Array:
        y = as_array(self.y, "y")
        if y.ndim == 0 or y.shape[-1] == 0:
            raise ValueError(
                f"y has shape {tuple(y.shape)}, so its fits have no points; give it the shape (fits, points), where "
                "fits may be 0"
            )
        if self.groups is not None and y.ndim > 1:
            raise ValueError(f"with groups, y must be one list of points, not of shape {tuple(y.shape)}; flatten it")
        return y

    @cached_property
    def grouping(self) -> tuple[Grouping, Tensor] | None:
        if self.groups is None:
            return None
        return read_groups(self._labels.per_point(self.groups, "groups"), self.count, torch.device("cpu"))

    @cached_property
    def _labels(self) -> Labels:
        return Labels(self.y, tuple(self._y.shape))

    @cached_property
    def _points(self) -> tuple[Any, Any, Any]:
        """x, sigma and weights, in the order of y."""
        labels = self._labels
        return (
            labels.predictors(self.x),
            labels.per_point(self.sigma, "sigma"),
            labels.per_point(self.weights, "weights"),
        )

    def _per_fit(self, value: Any, name: str) -> Any:
        return self._labels.per_fit(value, name) if self.grouping is None else self.grouping[0].in_order(value, name)

    def in_order_of_fits(self, x: Any) -> Any:
        """Other predictors, of which a Series that has the labels of the fits, or a frame, has a row for each."""

        def ordered(value: Any, name: str) -> Any:
            labels = self._labels.fits.labels if self.grouping is None else self.grouping[0].labels
            if not is_labelled(value) or labels is None or len(value) != len(labels) or set(value.index) != set(labels):
                return value
            return value.loc[labels]

        return as_predictors(x, ordered, settings=True)

    @property
    def shape_of_y(self) -> tuple[int, ...]:
        return tuple(self._y.shape)

    @property
    def count(self) -> int:
        """The numbers in y."""
        return math.prod(self._y.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._y.shape[:-1]) if self.grouping is None else (len(self.grouping[0]),)

    @cached_property
    def parts(self) -> list[Portion]:
        return [each for table in self.tables for each in self._without_gaps(table)]

    @cached_property
    def tables(self) -> list[Portion]:
        """The fits with all their points. The arguments of each have an entry for every fit of the result."""
        if self.grouping is None:
            x, sigma, weights = self._points
            return [Portion(replace(self._batch(x, self._y, sigma, weights), chosen=self._chosen), self._chosen)]
        partition = Partition(self.grouping[1], len(self.grouping[0]))
        # Padding would change what a model sees of its own x, unless each point stands alone.
        largest, rows = partition.equal[-1]
        may_pad = len(partition.equal) > 1 and _is_separable(self._of_groups(largest[:1], rows[:1]).batch, 0)
        parts = list(self._of_tables(partition.similar if may_pad else partition.equal))
        return parts or [self._of_groups(largest[:0], rows[:0])]

    def _without_gaps(self, table: Portion) -> list[Portion]:
        """A fit that has NaN in a predictor loses its missing points, as in `fit`, if the model would notice them."""
        batch, lengths = table.batch, table.batch.lengths()
        if lengths is None or _is_separable(batch, int(lengths.argmax())):
            return [table]
        parts = []
        for length in lengths.unique().tolist():
            members = (lengths == length).nonzero()[:, 0]
            places, (shorter, points) = (
                members if table.places is None else table.places[members],
                batch.cut(members, length),
            )
            rows = (
                places[:, None] * batch.shapes.points + points
                if table.rows is None
                else table.rows[members].gather(1, points)
            )
            parts.append(Portion(shorter, places, rows))
        longest = [part.batch for part in parts if part.batch.shapes.points < batch.shapes.points][-1:]
        try:
            for each in longest:
                each.curve(0)
        except (RuntimeError, ValueError, IndexError):  # It is written for all the points, as one with a template is.
            return [table]
        return parts

    def _of_tables(self, tables: list[tuple[Tensor, Tensor]]) -> Iterator[Portion]:
        for members, rows in tables:
            kept = slice(None) if self._chosen is None else torch.isin(members, self._chosen)
            if len(members[kept]):
                yield self._of_groups(members[kept], rows[kept])

    def _of_groups(self, members: Tensor, rows: Tensor) -> Portion:
        """A batch of all the groups, in which only these have rows and are chosen."""
        count = len(self._y)
        table = np.zeros((*self.shape, rows.shape[1]), np.int64)
        table[members.numpy()] = torch.where(rows == count, rows[:, :1], rows).numpy()
        is_padding = np.zeros(table.shape, bool)
        is_padding[members.numpy()] = (rows == count).numpy()

        def spread(value: Any, name: str) -> Any:
            if value is None or isinstance(value, str) or not (array := as_array(value, name)).ndim:
                return value
            if tuple(array.shape) != (count,):
                raise ValueError(
                    f"{name} has shape {tuple(array.shape)}, but with groups it needs one value for each of the "
                    f"{count} points; several predictors go in a tuple"
                )
            return array[torch.as_tensor(table, device=array.device) if isinstance(array, Tensor) else table]

        x, sigma, weights = self._points
        x, y = as_predictors(x, spread, settings=True), spread(self._y, "y")
        batch = self._batch(x, y, spread(sigma, "sigma"), spread(weights, "weights"))
        padding = Field.over("padding", is_padding, self.shape) if is_padding.any() else None
        return Portion(replace(batch, chosen=members, padding=padding), members, rows)

    @cached_property
    def _chosen(self) -> Tensor | None:
        if self.mask is None:
            return None
        mask = self._per_fit(self.mask, "mask")
        mask = to_numpy(mask) if isinstance(mask, Tensor) else np.asarray(mask)
        if mask.shape != self.shape:
            raise ValueError(
                f"mask has shape {mask.shape}, but the batch has shape {self.shape}; give True for each fit that is "
                "wanted. A point is left out by a NaN in y"
            )
        if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
            raise ValueError("mask must hold True and False, or 1 and 0; write a condition such as image > 100")
        return torch.from_numpy(np.flatnonzero(mask))

    def _starts(self) -> Any:
        """p0, in the order of y if it has labelled fits and is not by name."""
        p0 = self.p0
        if isinstance(p0, list | tuple):
            is_by_fit = (len(p0),) == self.shape and all(is_labelled(row) and (len(row),) != self.shape for row in p0)
            return p0 if is_by_fit else [self._per_fit(each, "p0") if is_labelled(each) else each for each in p0]
        if not is_labelled(p0):
            return p0
        if p0.ndim == 2:
            return p0 if is_named(p0) else np.stack([self._per_fit(p0[name], "p0") for name in p0.columns], -1)
        return (
            np.asarray(self._per_fit(p0, "p0"))
            if self._labels.fits.is_within(p0.index) and p0.shape == self.shape
            else p0
        )

    def _batch(self, x: Any, y: Array, sigma: Any, weights: Any) -> Batch:
        shapes, p0, model = Shapes(self.shape, y.shape[-1]), self._starts(), self.model
        signature = read_signature(model, shapes.starts_for_signature(p0), self.fixed, self.tied)
        if p0 is not None and not is_named(p0):
            counts = len(signature.names) + len(self.tied or ()), len(signature.names) - len(self.fixed or ())
            p0 = shapes.starts(p0, counts)
        parameters = [
            each.converted(self._per_fit) for each in declare(signature, p0, self.bounds, self.fixed, self.prior)
        ]
        parameters = [with_shape(each, shapes, self.prefers_arrays) for each in parameters]
        rules = [Rule(*each) for each in self.constraints or ()] + rules_of_ties(bounds_of_ties(signature, self.bounds))
        whole = _whole(signature, parameters)
        if whole is not None:
            function = Together(signature.function, tuple(each.shape for each in parameters))
            signature = signature._replace(
                function=function, ties=whole.ties and ties_of_entries(whole.ties, whole.shapes)
            )
            parameters, model = [entry for each in parameters for entry in entries_of(each)], function
        observed, predictors = Field.over("y", y, shapes.batch), Batch.predictors_of(shapes, x)
        noise = noise_kind(sigma, weights, self.loss == "poisson", observed.is_complex)
        loss, device = LOSSES.get(self.loss), self.kind.device if self.device is None else torch.device(self.device)
        batch = Batch(
            signature.function,
            shapes,
            Placement(self._precision(y, predictors, Kind(True, device).dtype), device),
            not self.kind.tensors,
            observed,
            predictors,
            noise,
            None if sigma is None else shapes.per_point("sigma", sigma, real=not observed.is_complex),
            None if weights is None or noise is Relative else shapes.per_point("weights", weights),
            [each.converted(shapes.per_parameter) for each in parameters],
            loss and loss._replace(scale=float(self.f_scale)),
            partial(model._guess, counts=self.loss == "poisson") if isinstance(model, Model) and model._terms else None,
            self.nan_policy == "omit",
            signature.ties,
            avoided=self.avoided,
            prior_scale=None if self.prior_scale is None else shapes.per_parameter(self.prior_scale, "prior_scale"),
            whole=whole,
        )
        return with_constraints(batch, rules, self._per_fit)

    def _precision(self, y: Array, predictors: Any, widest: torch.dtype) -> torch.dtype:
        """That of y, unless it would spoil the predictors. Half precision cannot hold JᵀJ, so it becomes float32."""
        if self.dtype is not None:
            named = {"float32": torch.float32, "float64": torch.float64}
            name = getattr(self.dtype, "__name__", str(self.dtype)).removeprefix("torch.")
            if name not in named:
                raise ValueError(f"dtype must be torch.float32 or torch.float64, not {self.dtype!r}")
            return named[name]
        if isinstance(y, Tensor):
            short = (y.is_floating_point() or y.is_complex()) and torch.finfo(y.dtype).bits <= 32
        else:
            short = y.dtype.kind in "fc" and np.finfo(y.dtype).bits <= 32
        some, exact = slice(0, min(_LOOKED_AT, math.prod(self.shape))), Placement(torch.float64, torch.device("cpu"))
        samples = (to_numpy(each.take(some, exact)) for each in leaves(predictors) if isinstance(each, Field))
        return torch.float32 if short and all(survives(each, torch.float32) for each in samples) else widest


def _whole(signature: Signature, parameters: list[Parameter]) -> Whole | None:
    """None unless a parameter is an array. The ties are tried for their shapes."""
    if not any((shapes := {each.name: each.shape for each in parameters}).values()):
        return None
    if signature.ties is not None:
        values = signature.ties.named(
            [torch.ones(shape, dtype=torch.float64, device="cpu") for shape in shapes.values()]
        )
        shapes = {name: tuple(value.shape) for name, value in values.items()}
    fields = [(each, field) for each in parameters if each.shape for field, v in each.given().items() if np.ndim(v)]
    reason = listed([f"{each.label(field)} has shape {each.shape} for one fit" for each, field in fields])
    return Whole(signature.function, signature.ties, shapes, reason)


def _is_separable(batch: Batch, position: int) -> bool:
    """Whether each prediction is proved to depend on its own point alone."""
    curve = batch.curve(position)
    return curve.structure.separable and (
        not curve.model.has_numpy_fallback or replace(curve, model=curve.model.plain).over(curve.space).probe.separable
    )


def _copied(value: Any, limit: int) -> Any:
    if type(value) in (tuple, list):
        return type(value)([each if type(each) is float else _copied(each, limit) for each in value])
    if isinstance(value, Mapping):
        return {key: _copied(each, limit) for key, each in value.items()}
    if isinstance(value, Tensor):
        return value.clone() if value.numel() * value.element_size() <= limit else value
    if isinstance(value, np.memmap) or not (hasattr(value, "shape") and hasattr(value, "copy")):
        return snapshot(value)
    return value.copy() if math.prod(value.shape) * getattr(value, "itemsize", 8) <= limit else value
