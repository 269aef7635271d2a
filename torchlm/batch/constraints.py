"""The constraints of a batch: their limits for each fit, and their values and gradients for many fits at once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import as_tensor, placed
from torchlm.jacobians.batched import Batched
from torchlm.jacobians.central import Central
from torchlm.linear.operator import positive
from torchlm.problem.batch import Batch, Chunk, Limits, bounds_of
from torchlm.problem.constraints import Constraints, Rule
from torchlm.problem.fields import Field
from torchlm.problem.space import Space
from torchlm.solver.constraints.batch import Rows
from torchlm.tracing.mapping import Inputs, looped
from torchlm.tracing.structure import Structure


def with_constraints(batch: Batch, rules: Sequence[Rule], in_order: Callable[[Any, str], Any]) -> Batch:
    """They are tried on the first fit. A limit has the shape of their value, perhaps after the axes of the batch."""
    if not rules or not math.prod(shape := batch.shapes.batch):
        return batch
    exact = batch.in_double() or batch
    space = exact.space_of_fit(exact.space(slice(0, 1)), whole=True)
    unlimited = [rule._replace(low=-math.inf, high=math.inf) for rule in rules]
    space = space.under(unlimited, point := next(space.trial_points()), batch.prefers_numpy)
    assert space.constraints is not None
    is_shared = all(each.shared for own in batch.parameters for each in (own.start, own.fixed) if each is not None)
    if is_shared and not batch.unknown and not (values := space.constraint_values(point)).isfinite().all():
        bad = int(values.isfinite().byte().argmin())
        label = space.constraints.layout.labels[bad]
        raise ValueError(f"{label} is {values[bad].item()} at the start; start where every constraint is defined")

    def limit(rule: Rule, side: Any, item: tuple[int, ...]) -> Tensor:
        given = as_tensor(in_order(side, name := f"a limit of {rule.name}"), name)
        own = tuple(given.shape)
        for axes in (0, len(shape)) if own != shape or own == item else (len(shape),):
            sizes = own[:axes] + (1,) * (len(item) + axes - len(own)) + own[axes:]
            wanted = shape[:axes] + item
            if len(sizes) == len(wanted) and all(size in (1, each) for size, each in zip(sizes, wanted, strict=True)):
                return placed(given, point.device, point.dtype).reshape(sizes).expand(wanted).reshape(*shape[:axes], -1)
        raise ValueError(
            f"{name} has shape {own}, but the function returns shape {item}; give one number, that shape, or "
            f"{shape + item} for each fit"
        )

    items = [tuple(each.low.shape) for each in space.constraints.terms]
    sides = [[limit(rule, rule[side], item) for rule, item in zip(rules, items, strict=True)] for side in (2, 3)]
    leading = np.broadcast_shapes(*(each.shape[:-1] for side in sides for each in side))
    low, high = (torch.cat([each.expand(*leading, -1) for each in side], -1) for side in sides)
    if not (low <= high).all():
        raise ValueError("some limits leave no room; each lower one must be at most its upper one")
    fields = [
        Field.over(name, each, shape) if leading else Field(name, each)
        for name, each in (("floor", low), ("ceiling", high))
    ]
    return replace(batch, limits=Limits(unlimited, items, fields[0], fields[1], int((low == high).sum(-1).min())))


class BatchConstraints(NamedTuple):
    model: Batched
    reference: Batched
    """The user's untouched functions, called for one fit at a time."""
    names: list[str]
    """The keys of the fixed parameters in a chunk."""
    are_given: tuple[bool, ...]
    """False for the bounds of a tied parameter."""
    is_translated: bool
    is_linear: bool = False
    """Whether the gradients seem to be constant. If they are not, a fit may be slower, but is never wrong."""

    @classmethod
    def of(cls, batch: Batch, space: Space, x: Tensor, pair: Chunk) -> "BatchConstraints | None":
        """From the space of one fit, and the starts and the chunk of two."""
        if (constraints := space.constraints) is None:
            return None

        def function(constraints: Constraints, inputs: Inputs, parameters: Sequence[Tensor]) -> Tensor:
            fixed = {name: inputs[field.name] for name, field in batch.fixed.items()}
            return constraints(space.named(space.complete(parameters, fixed)))

        models, names = [each.model for each in constraints.terms], [field.name for field in batch.fixed.values()]
        terms = [each._replace(model=replace(each.model, has_numpy_fallback=False)) for each in constraints.terms]
        structure = Structure(
            differentiable=constraints.differentiable and (space.ties is None or space.ties.differentiable),
            branches=any(each.structure.branches for each in models) or "vmap" in batch.avoided,
        )
        count, eps = len(constraints.low), max(constraints.eps, torch.finfo(x.dtype).eps)
        requested, inputs = "central" if "autograd" in batch.avoided else "auto", {name: pair[name] for name in names}
        fast = partial(function, replace(constraints, terms=tuple(terms)))
        self = cls(
            Batched.of(fast, count, structure, requested, eps, inputs, x),
            Batched(partial(function, constraints.plain), count, looped, [Central()], eps),
            names,
            tuple(constraints.layout.are_given),
            any(each.has_numpy_fallback for each in models),
        )
        apart = x + (1 + x.abs()) * x.new_tensor(np.random.default_rng(0).random(x.shape))
        normals = self.rows(apart, pair).normals
        return self._replace(is_linear=self.model.is_exact and normals[..., 0].equal(normals[..., 1]))

    @property
    def eps(self) -> float:
        return self.model.eps

    def inputs(self, chunk: Chunk) -> Inputs:
        return {name: chunk[name] for name in self.names}

    def rows(self, x: Tensor, chunk: Chunk) -> Rows:
        values, columns = self.model.linearize(self.inputs(chunk), x, bounds_of(chunk))
        normals = torch.stack([each.expand_as(values) for each in columns])
        return Rows(values, torch.where(normals.abs() < math.inf, normals, 0), chunk["floor"], chunk["ceiling"])

    def restricting(self, x: Tensor, chunk: Chunk, diagonal: Tensor, eps: float = 0.0) -> tuple[Rows, Tensor]:
        """The rows, and those that the errors respect. `eps` is that of x, if it has been rounded."""
        active = (rows := self.rows(x, chunk)).active(x, positive(diagonal), max(eps, self.eps))
        return rows, torch.stack([row & is_given for row, is_given in zip(active, self.are_given, strict=True)])
