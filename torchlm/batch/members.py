"""What is computed from a solved batch on demand: predictions and covariances."""

import math
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import as_predictors, as_tensor, placed
from torchlm.basics.tolerances import half_digits
from torchlm.basics.trees import leaves
from torchlm.batch.arguments import Arguments, Portion
from torchlm.batch.examination import Examination
from torchlm.batch.objective import Objective, Sample
from torchlm.inference.derived import jacobian_of_ties
from torchlm.problem.batch import Batch
from torchlm.problem.entries import folded

_CHANGED = (
    "the data or the model have changed since fit_batch was called, through an array that is too large to copy, an "
    "object or a file; restore that, or fit again. The parameters and their errors are not affected"
)
_VERIFIED = 64  # fits that must still have their costs, before the model is asked about other points


class Solved:
    """Tensors have the batch flattened on their first axis."""

    def __init__(self, arguments: Arguments, params: Mapping[str, Any], stderr: Mapping[str, Any], cost: Any) -> None:
        self.arguments, self.cost = arguments, as_tensor(cost, "cost").reshape(-1)
        self.params = {name: as_tensor(values, name).reshape(-1) for name, values in params.items()}
        self.stderr = {name: as_tensor(values, name).reshape(-1) for name, values in stderr.items()}

    def free(self, batch: Batch, places: Tensor) -> Tensor:
        x = torch.stack([self.params[each.name][places] for each in batch.free])
        return placed(x, batch.place.device, batch.place.dtype)

    def chunks(self, part: Portion, batch: Batch) -> Iterator[tuple[Objective, Tensor, Tensor, Tensor]]:
        """The fits that have parameters: their positions in the part, their places in the result, and their x."""
        places, objective = torch.arange(batch.size) if part.places is None else part.places, None
        for members in batch.chunks():
            x = self.free(batch, places[members])
            if len(positions := x.isfinite().all(0).nonzero()[:, 0].cpu()):
                x, positions = x[:, positions], positions + members.start
                objective = objective or Objective.of(batch, Sample.at(batch, int(positions[0]), x[:, :1]))
                yield objective, positions, places[positions], x

    @torch.no_grad()
    def statistics(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """χ², the degrees of freedom, the covariance of all the parameters, and the variance to weigh the priors by."""
        size, names = len(self.cost), list(self.params)
        chi_square, dof = torch.full_like(self.cost, math.nan), torch.zeros_like(self.cost, dtype=torch.int64)
        covariance = self.cost.new_full((size, len(names), len(names)), math.nan)
        wholes = chi_square, dof, covariance, chi_square.clone()
        for part in self.arguments.parts:
            batch = part.batch.in_double() or part.batch
            for objective, positions, places, x in self.chunks(part, batch):
                known = self.arguments.absolute_sigma or batch.noise_kind.known
                found = Examination(objective, known, torch.finfo(self.cost.dtype).eps).statistics(x, positions)
                self.check(found.cost, found.size, places)
                gradients = jacobian_of_ties(batch.ties, [each.name for each in batch.free], self.params, places, x)
                reported = torch.stack([self.stderr[each.name][places].isinf() for each in batch.free]).to(x.device)
                lost = ((gradients != 0) & (found.undetermined | reported).T[:, None]).any(2)
                full = (gradients @ found.covariance @ gradients.mT).masked_fill(
                    lost[:, None] | lost[..., None], math.inf
                )
                for whole, values in zip(
                    wholes, (found.chi_square, found.dof, full, found.next_prior_scale), strict=True
                ):
                    whole[places] = placed(values, whole.device, whole.dtype)
        return wholes

    def _differs(self, cost: Tensor, size: Tensor, places: Tensor) -> bool:
        """`size` is the square of the numbers behind the residuals."""
        stored, share = self.cost[places].to(cost), half_digits(torch.finfo(self.cost.dtype).eps)
        allowed = 10 * share * (stored * size).sqrt() + share * share * size + torch.finfo(self.cost.dtype).tiny
        return bool(((cost - stored).abs() > allowed).any() | (~cost.isfinite() & stored.isfinite()).all())

    def check(self, cost: Tensor, size: Tensor, places: Tensor) -> None:
        if self._differs(cost, size, places):
            raise ValueError(_CHANGED)

    @torch.no_grad()
    def _verify(self, objective: Objective, positions: Tensor, places: Tensor, x: Tensor) -> None:
        """Raise unless these fits still have their costs. Derivatives are needed only to allow for rounding."""
        chunk = objective.batch.read(positions)[1]
        if self._differs(cost := objective.cost(x, chunk), 2 * cost, places):
            self.check(cost, (objective.normal(x, chunk).diagonal * x * x).sum(0) + 2 * cost, places)

    @torch.no_grad()
    def at_bound(self) -> dict[str, Tensor]:
        found = {name: torch.zeros_like(self.cost, dtype=torch.bool) for name in self.params}
        for batch, places, _ in self.arguments.parts:
            for members in batch.chunks():
                where = torch.arange(members.start, members.stop) if places is None else places[members]
                active = batch.space(members).active(self.free(batch, where))
                for parameter, row in zip(batch.free, active, strict=True):
                    found[parameter.name][where] = (row != 0).to(self.cost.device)
        return found

    def predict(self, x: Any) -> Tensor:
        """In the shape of y; or at another x, (…, points)."""
        if x is None:
            return self._predict(verifies=True)
        for part in self.arguments.parts:
            for objective, *fits in islice(self.chunks(part, part.batch), 1):
                self._verify(objective, *(each[..., :_VERIFIED] for each in fits))
        return Solved(self._at(x), self.params, self.stderr, self.cost)._predict(verifies=False)

    def _predict(self, verifies: bool) -> Tensor:
        arguments, first = self.arguments, self.arguments.tables[0]
        is_complex = first.batch.y.is_complex
        dtype = self.cost.dtype.to_complex() if is_complex else None
        whole = self.cost.new_full((arguments.count + 1,), math.nan, dtype=dtype)  # The last takes the padding.
        for part in arguments.parts:
            target = whole[:-1].view(len(self.cost), first.batch.shapes.points) if part.rows is None else whole
            for objective, positions, places, theta in self.chunks(part, part.batch):
                if verifies:
                    self._verify(objective, positions, places, theta)
                values = objective.predict(theta, part.batch.read(positions)[1])
                values = placed(torch.complex(*values.chunk(2)) if is_complex else values, whole.device, whole.dtype)
                target[places if part.rows is None else part.rows[positions]] = values.T
        return whole[:-1].view(arguments.shape_of_y)

    def _at(self, x: Any) -> Arguments:
        """The same fits with other predictors, and no data."""
        old, batch = self.arguments, self.arguments.tables[0].batch
        x = old.in_order_of_fits(x)
        arrays = leaves(as_predictors(x, settings=True), Tensor)
        points = max((each.shape[-1] for each in arrays if each.ndim), default=1)
        y = np.broadcast_to(np.zeros((), complex if batch.y.is_complex else float), (*old.shape, points))
        fixed = folded({name: self.params[name].reshape(old.shape) for name in batch.fixed}, batch.arrays)
        p0 = folded({each.name: self.cost.new_ones([1] * len(old.shape)) for each in batch.free}, batch.arrays)
        dtype, device = batch.place
        new = Arguments(
            old.model, x, y, p0, fixed=fixed, tied=old.tied, device=device, dtype=dtype, avoided=old.avoided
        )
        vars(new)["kind"] = old.kind
        return new
