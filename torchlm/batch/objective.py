"""The cost of each fit of a batch: the model under its noise, a loss and the priors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.batch.constraints import BatchConstraints
from torchlm.jacobians.batched import Batched
from torchlm.jacobians.central import Central
from torchlm.linear.normal import Normal, normal_equations
from torchlm.problem.batch import Batch, Chunk, bounds_of, prior_of
from torchlm.problem.curve import Curve
from torchlm.problem.losses import misfit
from torchlm.problem.noise import Noise
from torchlm.tracing.adapter import Adapter
from torchlm.tracing.mapping import Inputs, looped


class Sample(NamedTuple):
    """One fit of the batch, on which the model is traced."""

    position: int
    x: Tensor
    chunk: Chunk
    curve: Curve

    @classmethod
    def of(cls, batch: Batch) -> "Sample":
        """The first that has points and a finite start, or else the first of all."""
        position = 0
        for members in chain([slice(0, min(2, batch.size))], batch.chunks()):
            space, chunk = batch.read(members)
            usable = (chunk["count"] > 0) & batch.start(space, chunk).isfinite().all(0)
            for value in space.fixed.values():
                usable &= value.isfinite()
            if usable.any():
                position = members.start + int(usable.nonzero()[0])
                break
        return cls.at(batch, position)

    @classmethod
    def at(cls, batch: Batch, position: int, x: Tensor | None = None) -> "Sample":
        """By default at its start."""
        space, chunk = batch.read(slice(position, position + 1))
        x = batch.start(space, chunk) if x is None else x.detach()
        curve, safe = batch.curve(position, x[:, 0]).detached(), batch.with_safe_predictors(chunk, everywhere=False)
        return cls(position, x, {name: tensor.detach().contiguous() for name, tensor in safe.items()}, curve)

    def widened(self, own: set[str], width: int) -> tuple[Tensor, Chunk]:
        """As a chunk of so many equal fits."""
        chunk = {name: torch.cat([each] * width, -1) if name in own else each for name, each in self.chunk.items()}
        return torch.cat([self.x] * width, -1), chunk


class Linear(NamedTuple):
    """Residuals and the columns of their Jacobian, each (M, B), before any robust loss. A missing point has zeros."""

    residuals: Tensor
    columns: Sequence[Tensor]
    deviance: Tensor
    """The residuals that make up the cost. Under Fisher's scoring they are others."""
    prediction: Tensor
    noise: Noise
    """Whatever turns a change of the prediction into one of the residuals."""


@dataclass(frozen=True)
class Objective:
    batch: Batch
    model: Batched
    reference: Batched
    """The user's untouched function, called for one fit at a time."""
    is_translated: bool
    """Whether `model` runs in torch a function that `reference` runs in NumPy."""
    gaps: bool = True
    """Whether points may be missing. Looking for them takes time, unless the pass is compiled."""
    ceiling: Tensor | None = None
    """If given, the derivatives are differences, and are left at zero for a fit whose cost is not below this."""
    constraints: BatchConstraints | None = None

    @classmethod
    def of(cls, batch: Batch, sample: Sample) -> "Objective":
        curve = sample.curve
        model, structure = replace(curve.model, has_numpy_fallback=False), curve.model.structure
        if batch.may_be_rows and curve.predict(curve.space.start).shape != (batch.shapes.points,):
            raise ValueError(f"the model returned one number for a whole fit. {batch.readings()}")

        def function(model: Adapter, inputs: Inputs, parameters: Sequence[Tensor]) -> Tensor:
            fixed = {name: inputs[field.name] for name, field in batch.fixed.items()}
            prediction = model(batch.predictors_from(inputs), *curve.space.complete(parameters, fixed))
            if not batch.y.is_complex:
                return prediction
            return torch.cat([prediction.real, prediction.imag if prediction.is_complex() else 0 * prediction])

        if not model.differentiable and (all(field.shared for field in batch.predictors) or curve.separable):
            structure = structure._replace(broadcasts=structure.broadcasts or curve.probe.broadcasts)
        structure = structure._replace(
            broadcasts=structure.broadcasts and "broadcasting" not in batch.avoided,
            branches=structure.branches or "vmap" in batch.avoided,
        )
        x, pair = sample.widened(batch.own, 2)
        inputs = {field.name: pair[field.name] for field in batch.inputs}
        eps = max(curve.eps, model.noise, torch.finfo(x.dtype).eps)
        requested = "central" if "autograd" in batch.avoided else "auto"
        fastest = Batched.of(partial(function, model), batch.rows, structure, requested, eps, inputs, x)
        reference = Batched(partial(function, curve.model.plain), batch.rows, looped, [Central()], eps)
        constraints = BatchConstraints.of(batch, curve.space, x, pair)
        return cls(batch, fastest, reference, curve.model.has_numpy_fallback, constraints=constraints)

    def noise(self, chunk: Chunk) -> Noise:
        y = chunk["y"]
        present = y == y if self.gaps else None
        return self.batch.noise_kind(y if present is None else torch.where(present, y, 1), chunk.get("scale"), present)

    def normal(self, x: Tensor, chunk: Chunk) -> Normal:
        return self.normal_of(self.linear(x, chunk), x, chunk)

    def normal_of(self, linear: Linear, x: Tensor, chunk: Chunk) -> Normal:
        residuals, columns, deviance, *_ = linear
        cost = torch.where(chunk["count"] > 0, misfit(deviance, self.batch.loss), torch.nan)
        if self.batch.loss is not None:
            weights = self.batch.loss.weights(residuals)
            residuals, columns = residuals * weights, [column * weights for column in columns]
        normal, prior = normal_equations(cost, residuals, columns), prior_of(chunk)
        return normal if prior is None else normal.with_prior(prior, x)

    def linear(self, x: Tensor, chunk: Chunk) -> Linear:
        noise = self.noise(chunk)
        at, ceiling = (self.inputs(chunk), x, bounds_of(chunk), noise.present), self.ceiling
        if ceiling is None:
            prediction, columns = self.model.linearize(*at)
        else:
            loss = self.batch.loss
            prediction, columns = self.model.linearize_some(*at, lambda f: misfit(noise.residuals(f), loss) <= ceiling)
        residuals = deviance = noise.residuals(prediction)
        if scoring := noise.scoring(prediction):
            residuals, noise = scoring[0], replace(noise, scale=scoring[1])
        return Linear(residuals, [noise.whiten(column) for column in columns], deviance, prediction, noise)

    def predict(self, x: Tensor, chunk: Chunk) -> Tensor:
        return self.model.values(self.inputs(chunk), x.unbind())

    def cost(self, x: Tensor, chunk: Chunk) -> Tensor:
        cost, prior = misfit(self.noise(chunk).residuals(self.predict(x, chunk)), self.batch.loss), prior_of(chunk)
        return cost if prior is None else cost + prior.cost(x)

    def inputs(self, chunk: Chunk) -> Inputs:
        return {field.name: chunk[field.name] for field in self.batch.inputs}
