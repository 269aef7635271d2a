"""The user's model, tried on one fit of the batch to learn how it can be called on all."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.core.options import Options
from torchlm.derivatives.batched.choice import choose_route
from torchlm.derivatives.batched.routes import Inputs, member
from torchlm.fitting.batch.batch import Batch
from torchlm.fitting.batch.fields import Field
from torchlm.fitting.batch.objective import Objective, bounds_of
from torchlm.fitting.model import Model, adapt


class Sample(NamedTuple):
    """A chunk of one fit."""

    position: int
    x: Tensor
    data: dict[str, Tensor]


def find_sample(batch: Batch) -> Sample:
    """The first fit that has points and a finite start, or else the first of all."""
    position = 0
    for members in (slice(0, min(2, batch.size)), *batch.chunks()):
        data = batch.read(members)
        usable = (data["count"] > 0) & batch.start(members, data).isfinite().all(0)
        for field in batch.parameters.fixed.values():
            usable &= data[field.name].isfinite()
        if usable.any():
            position = members.start + int(usable.nonzero()[0])
            break
    members = slice(position, position + 1)
    data = batch.read(members)
    safe = with_safe_predictors(batch, data, everywhere=False)
    # A shared predictor keeps its shape, as the sample is one fit.
    return Sample(position, batch.start(members, data), {name: tensor.contiguous() for name, tensor in safe.items()})


def with_safe_predictors(batch: Batch, data: dict[str, Tensor], everywhere: bool) -> dict[str, Tensor]:
    """Those of a present point stand in for each NaN, or if `everywhere`, for all those of a missing point."""
    missing = data["y"][: batch.shapes.points].isnan()
    if not missing.any():
        return data
    first, data = missing.to(torch.uint8).argmin(0), dict(data)
    for field in batch.predictors:
        if field.item[-1:] == (batch.shapes.points,):
            values = data[field.name]
            spread = values.expand(*field.item, missing.shape[-1])
            stand_in = spread.gather(-2, first.expand(*field.item[:-1], 1, -1))
            data[field.name] = torch.where(missing if everywhere else values.isnan(), stand_in, spread)
    return data


def try_model(batch: Batch, function: object, sample: Sample, native: str) -> tuple[Model, Tensor]:
    """How to call the model, and its output on the sample."""
    x, values = batch.arguments(member(sample.data, 0), sample.x[:, 0].unbind())
    points, fields = batch.shapes.points, batch.predictors
    try:
        model, output = adapt(function, x, values, native=native)  # type: ignore[arg-type]
    except (RuntimeError, ValueError, IndexError, TypeError) as error:
        if all(field.item in ((), (points,)) for field in fields) and not _may_be_rows(batch):
            raise
        raise ValueError(f"the model raised {error!r}. {_readings(batch)}") from error
    constant = output.ndim == 0 and not _may_be_rows(batch)
    if output.shape != (points,) and not constant:
        raise ValueError(f"the model returned shape {tuple(output.shape)} for one fit. {_readings(batch)}")
    if output.is_complex() and not batch.y.is_complex:
        raise ValueError("the model returned complex values, but y is real; return a real part, or pass a complex y")
    return dataclasses.replace(model, bilingual=False), output


def _may_be_rows(batch: Batch) -> bool:
    """Whether x, read as a row for each fit, might have been meant as a row for each predictor."""
    return isinstance(batch.x, Field) and not batch.x.shared and len(batch.shapes.batch) == 1


def _readings(batch: Batch) -> str:
    seen = [
        f"{field.name} of shape {field.item}, {'shared' if field.shared else 'its own'}" for field in batch.predictors
    ]
    rows = ". The rows of x could mean either fits or predictors: several predictors go in a tuple, as tuple(x)"
    return f"It was given {'; '.join(seen)}, {batch.shapes.advice()}{rows * _may_be_rows(batch)}"


def objective_of(batch: Batch, model: Model, output: Tensor, sample: Sample, options: Options) -> Objective:
    def function(inputs: Inputs, parameters: Sequence[Tensor]) -> Tensor:
        x, values = batch.arguments(inputs, parameters)
        prediction = model(x, *values)
        if not batch.y.is_complex:
            return prediction
        return torch.cat([prediction.real, prediction.imag if prediction.is_complex() else 0 * prediction])

    inputs = {field.name: sample.data[field.name].detach() for field in batch.inputs}
    differentiable = model.differentiable and options.jacobian != "central"
    eps = max(torch.finfo(output.dtype).eps, torch.finfo(sample.x.dtype).eps)
    route = choose_route(function, batch.rows, inputs, batch.own, sample.x, bounds_of(sample.data), differentiable, eps)
    return Objective(route, tuple(inputs), options, batch.counts)
