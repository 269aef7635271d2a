"""The check at the answer: whether what stood in for the user's function gave that function's values and slopes.

A batch is fast because it calls a kernel, a translation from NumPy, or the function on many fits at once, and takes its
slopes from autograd. Each of these is compared with the next plainer one, at the answers of fits from all over the
batch, the extremes among them. The last is the untouched function, called for one fit at a time.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import to_numpy
from torchlm.basics.checks import ignoring
from torchlm.basics.records import Status
from torchlm.basics.tolerances import half_digits
from torchlm.batch.objective import Objective
from torchlm.batch.stage import Results, Stage
from torchlm.inference.errors import Scatter
from torchlm.jacobians.batched import Batched
from torchlm.jacobians.slopes import SlopeTest
from torchlm.linear.operator import positive
from torchlm.problem.batch import Batch, StandIn, bounds_of, prior_of
from torchlm.problem.bounds import Bounds
from torchlm.solver.batch import is_level
from torchlm.tracing.mapping import broadcast, mapped, of_some

_LEAST, _ONE_IN = 128, 500  # The fits that are checked together: at least so many, and one in so many.
_LEAST_ALONE, _ONE_ALONE_IN = 4, 40_000  # The same for those that are also checked one by one, besides the extremes.
_ONE_ON_A_GPU_IN = 2_000_000  # There a fit alone takes longer, and the batch far less.


class Disagreement(Exception):
    def __init__(self, culprit: StandIn) -> None:
        self.culprit = culprit


def check_answers(stage: Stage, results: Results, among: Tensor | None) -> None:
    """Raise Disagreement if a stand-in is wrong for the fits that the stage has solved: these positions, or all."""
    size = stage.batch.size if among is None else len(among)
    alone = _spread(size, max(_LEAST_ALONE, size // (_ONE_ALONE_IN if stage.sample.x.is_cpu else _ONE_ON_A_GPU_IN)))
    alone = torch.cat([alone, _extremes(stage.batch, results, among)]).unique()
    together = _spread(size, min(max(_LEAST, size // _ONE_IN), stage.pool.width))
    places = torch.cat([alone, together[~torch.isin(together, alone)]])
    with ignoring():
        answers = _Answers(stage, results, places if among is None else among.cpu()[places])
        if stage.compiled and not answers.match_the_kernel():
            raise Disagreement("kernel")
        culprit, ours = _nearest_stand_in(stage.objective), answers.of_the_stand_in
        theirs = culprit and answers.of_the_function(len(alone))
        # Among very many fits some will lose digits to cancellation, and two libraries lose different ones.
        if culprit and theirs and theirs.values_differ(half_digits):
            raise Disagreement(culprit)
        if stage.objective.model.is_exact and ours.slopes_differ():
            raise Disagreement("autograd")
        if culprit and theirs and theirs.slopes_differ() and not ours.slopes_differ():  # A term that vanishes here.
            raise Disagreement(culprit)
        answers.check_constraints(len(alone))


def _nearest_stand_in(objective: Objective) -> StandIn | None:
    """What to give up first if the values are not the function's. None if the function itself was called."""
    if objective.is_translated:
        return "translation"
    return "broadcasting" if objective.model.call is broadcast else "vmap" if objective.model.call is mapped else None


def _spread(size: int, count: int) -> Tensor:
    """So many places, or all. Multiples of the golden ratio share no period with the rows of an image."""
    if size <= count:
        return torch.arange(size, device="cpu")
    steps = torch.arange(count, dtype=torch.float64, device="cpu")
    return ((steps * (math.sqrt(5) - 1) / 2).frac() * size).long().unique()


def _extremes(batch: Batch, results: Results, among: Tensor | None) -> Tensor:
    """The places of the worst status, and of the least and the largest parameter, cost and input."""
    results = results if among is None else results.of(among)
    # NumPy is faster at this on the CPU. Results on a device stay there.
    x, _, cost, status, _ = cast(Any, map(to_numpy, results) if results.x.is_cpu else results)
    failed, success = np.flatnonzero(to_numpy(results.status <= 0)), status.argmax()
    places = [status.argmin()]
    for values in (*x, cost):
        if len(failed):  # They would be the extremes of everything.
            values = values * 1
            values[failed] = float(values[success])
        places += values.argmin(), values.argmax()
    for field in (each for each in batch.inputs if among is None and not each.shared):
        chunks = (batch.take(field, members).detach().real for members in batch.chunks())
        totals = to_numpy(torch.cat([each[None].flatten(0, -2).nansum(0) for each in chunks]))
        places += totals.argmin(), totals.argmax()
    return torch.from_numpy(np.array(list(map(int, places)), np.int64))


class _Columns(NamedTuple):
    """The Jacobians of some fits."""

    columns: Tensor
    """(n, M, B)."""

    def times(self, v: Tensor) -> Tensor:
        return (self.columns * v[:, None]).sum(0)

    def diagonal(self) -> Tensor:
        return self.columns.square().sum(1)


class _Answers:
    """Some fits, linearized where they ended. One that has no parameters is taken at its start."""

    def __init__(self, stage: Stage, results: Results, positions: Tensor) -> None:
        self.stage, self.objective, place = stage, stage.objective, stage.batch.place
        self.ends = Results(*(each.to(place.device) for each in results.of(positions)))
        self.eps = max(self.objective.model.eps, torch.finfo(results.x.dtype).eps)
        space, self.chunk = stage.batch.read(positions.to(place.device))
        x, self.bounds = self.ends.x.to(place.dtype), bounds_of(self.chunk)
        if x.isnan().any():
            x = torch.where(self.ends.status == Status.NONFINITE, stage.batch.start(space, self.chunk), x)
        self.x = x if self.bounds is None else self.bounds.project(x)
        self.linear = self.objective.linear(self.x, self.chunk)
        self.columns = torch.stack(list(self.linear.columns))
        self.of_the_stand_in = self._test(self.objective.model, lambda values: values)

    def _test(self, model: Batched, some: Callable[[Tensor], Tensor]) -> SlopeTest:
        """Of the linearization against a way to call the model, for the fits that `some` takes from any array."""
        inputs = {name: some(values) for name, values in self.objective.inputs(self.chunk).items()}
        noise, prediction = self.linear.noise.map(some), some(self.linear.prediction)
        bounds = self.bounds and Bounds(*map(some, self.bounds))

        def values(x: Tensor) -> Tensor:
            return noise.whiten(model.values(inputs, x.unbind()) - noise.y)

        residuals, columns = noise.whiten(prediction - noise.y), _Columns(some(self.columns))
        return SlopeTest(values, some(self.x), residuals, columns, bounds, self.eps, noise.whiten(prediction))

    def of_the_function(self, count: int) -> SlopeTest | None:
        """For those of the first so many fits that have points and parameters, if any has."""
        places = ((self.chunk["count"] > 0) & self.x.isfinite().all(0))[:count].nonzero()[:, 0]
        if not len(places):
            return None
        return self._test(self.objective.reference, lambda each: of_some(each, places))

    def check_constraints(self, count: int) -> None:
        """The same tests of their values and slopes, for the first so many fits. Every success must satisfy them."""
        if (constraints := self.objective.constraints) is None:
            return
        rows = constraints.rows(self.x, self.chunk)
        tolerance = rows.tolerance(self.x, positive(self.columns.square().sum(1)), max(self.eps, constraints.eps))
        is_broken = (rows.misses(0 * rows.values).abs() > 10 * tolerance).any(0) & (self.ends.status > 0)
        if self.stage.compiled and is_broken.any():
            raise Disagreement("kernel")
        if not len(places := (self.x.sum(0) + rows.values.sum(0)).isfinite()[:count].nonzero()[:, 0]):
            return
        inputs = {name: of_some(each, places) for name, each in constraints.inputs(self.chunk).items()}
        x, values, normals = (of_some(each, places) for each in (self.x, *rows[:2]))
        bounds = self.bounds and Bounds(*(of_some(side, places) for side in self.bounds))
        eps, reference = max(self.eps, constraints.eps), constraints.reference
        test = SlopeTest(lambda at: reference.values(inputs, at.unbind()), x, values, _Columns(normals), bounds, eps)
        stand_in: StandIn = "translation" if constraints.is_translated else "vmap"
        if stand_in not in self.stage.batch.avoided and test.values_differ(half_digits):
            raise Disagreement(stand_in)
        if constraints.model.is_exact and test.slopes_differ():
            raise Disagreement("autograd")

    def match_the_kernel(self) -> bool:
        """Its values show in the costs, and its slopes in the standard errors and in where the fits came to rest."""
        ends, chunk, examination = self.ends, self.chunk, self.stage.examination
        normal = self.objective.normal_of(self.linear, self.x, chunk)
        size = self.of_the_stand_in.size + (2 * normal.cost).sqrt()
        allowed = half_digits(self.eps) * normal.cost.sqrt() * size + self.eps * size.square()
        differs = (ends.cost - normal.cost).abs() > allowed + torch.finfo(ends.cost.dtype).tiny / self.eps
        differs &= ends.status != Status.INFEASIBLE
        differs |= ends.cost.isnan() & (normal.cost < torch.finfo(ends.cost.dtype).max ** 0.5)
        differs |= normal.cost.isnan() & (ends.status > 0)
        scatter = Scatter(ends.cost, chunk["count"], prior_of(chunk), examination.known_noise)
        stderr, sound = examination._replace(eps=self.eps).errors(normal.gram, scatter, self.x, chunk)
        sound &= (ends.status > 0) & (self.of_the_stand_in.norms * self.x.abs() > half_digits(self.eps) * size).all(0)
        if self.objective.batch.loss is None:
            differs |= sound & ((ends.stderr - stderr).abs() > 0.1 * stderr).logical_and(ends.stderr < math.inf).any(0)
        options = self.stage.problem.options
        if options.ftol is None and options.gtol is None and options.xtol is None and not self.objective.constraints:
            differs |= sound & ~is_level(normal, self.x, self.bounds, 0.1) & (normal.cost > allowed)
        return not differs.any()
