"""The check at the answer: whether what stood in for the user's function gave that function's values and slopes.

A batch is fast because it calls a kernel, a translation from NumPy, or the function on many fits at once, and takes its
slopes from autograd. Each of these is compared with the next plainer one, at the answers of fits from all over the
batch, the extremes among them. The last is the untouched function, called for one fit at a time.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import to_numpy
from torchlm.basics.checks import ignoring
from torchlm.basics.records import Status
from torchlm.basics.tolerances import half_digits, near_zero, residual_rounding
from torchlm.batch.examination import is_level
from torchlm.batch.objective import Objective
from torchlm.batch.stage import Results, Stage
from torchlm.inference.errors import Scatter, quick_errors
from torchlm.jacobians.batched import broadcast, mapped
from torchlm.jacobians.check import probe
from torchlm.jacobians.slopes import AGREEMENT
from torchlm.problem.batch import Batch, StandIn, bounds_of, prior_of

_LEAST, _ONE_IN = 128, 500  # The fits that are checked together: at least so many, and one in so many.
_LEAST_ALONE, _ONE_ALONE_IN = 4, 40_000  # The same for those that are also checked one by one, besides the extremes.
_STEPS = 1e-2, 1e-4, 1e-7  # as shares of a direction


class Disagreement(Exception):
    def __init__(self, culprit: StandIn) -> None:
        self.culprit = culprit


def check_answers(stage: Stage, results: Results, among: Tensor | None) -> None:
    """Raise Disagreement if a stand-in is wrong for the fits that the stage has solved: these positions, or all."""
    size = stage.batch.size if among is None else len(among)
    alone = _spread(size, max(_LEAST_ALONE, size // _ONE_ALONE_IN))
    alone = torch.cat([alone, _extremes(stage.batch, results, among)]).unique()
    together = _spread(size, min(max(_LEAST, size // _ONE_IN), stage.pool.width))
    places = torch.cat([alone, together[~torch.isin(together, alone)]])
    with ignoring():
        answers = _Answers(stage, results, places if among is None else among.cpu()[places])
        if stage.compiled and not answers.match_the_kernel():
            raise Disagreement("kernel")
        if (culprit := _nearest_stand_in(stage.objective)) and not answers.match_the_function(len(alone)):
            raise Disagreement(culprit)
        if stage.objective.model.is_exact and not answers.have_its_slopes():
            raise Disagreement("autograd")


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

    x, _, cost, status, _ = map(to_numpy, results if among is None else results.of(among))
    failed, success = np.flatnonzero(status <= 0), status.argmax()
    places = [status.argmin()]
    for values in (*x, cost):
        if len(failed):  # They would be the extremes of everything.
            values = values.copy()
            values[failed] = values[success]
        places += values.argmin(), values.argmax()
    for field in (each for each in batch.inputs if among is None and not each.shared):
        chunks = (batch.take(field, members).detach().real for members in batch.chunks())
        totals = to_numpy(torch.cat([each[None].flatten(0, -2).nansum(0) for each in chunks]))
        places += totals.argmin(), totals.argmax()
    return torch.from_numpy(np.array(places, np.int64))


def _norm(values: Tensor) -> Tensor:
    return values.square().sum(0).sqrt()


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
        self.norms = self.columns.square().sum(1).sqrt().nan_to_num(0, 0)
        self.residual = _norm(self.linear.residuals)
        self.size = _norm(self.norms * self.x) + _norm(self.linear.noise.whiten(self.linear.prediction)) + self.residual
        """That of the numbers behind the residuals."""
        self.direction = self._direction()

    def _direction(self) -> Tensor:
        """It gives each parameter about the effect of the residuals, and moves none by more than its value or 1."""
        x, effect = self.x, torch.maximum(self.residual, near_zero(self.eps) * self.size)
        lengths = torch.fmin(effect / self.norms, x.abs().clamp(min=1))
        direction = lengths * probe(x.numel(), x.dtype, x.device).view(x.shape)
        if self.bounds is None:
            return direction
        low, high = self.bounds
        direction = direction.abs().minimum(high - low)
        return torch.where(high - x >= x - low, direction, -direction)

    def _at(self, step: Tensor) -> Tensor:
        return self.x + step if self.bounds is None else self.bounds.project(self.x + step)

    def match_the_kernel(self) -> bool:
        """Its values show in the costs, and its slopes in the standard errors and in where the fits came to rest."""
        ends, chunk, examination = self.ends, self.chunk, self.stage.examination
        normal = self.objective.normal_of(self.linear, self.x, chunk)
        size = self.size + (2 * normal.cost).sqrt()
        allowed = half_digits(self.eps) * normal.cost.sqrt() * size + self.eps * size.square()
        differs = (ends.cost - normal.cost).abs() > allowed + torch.finfo(ends.cost.dtype).tiny / self.eps
        differs |= ends.cost.isnan() & (normal.cost < torch.finfo(ends.cost.dtype).max ** 0.5)
        differs |= normal.cost.isnan() & (ends.status > 0)
        stderr, sound = quick_errors(normal.gram, Scatter(ends.cost, chunk["count"], prior_of(chunk), True))
        sound &= (ends.status > 0) & (self.norms * self.x.abs() > half_digits(self.eps) * size).all(0)
        if self.objective.batch.loss is None:
            scatter = Scatter(ends.cost, chunk["count"], prior_of(chunk), examination.known_noise)
            stderr = stderr * scatter.scales(scatter.freedom(len(self.x)))[0] ** 0.5
            differs |= sound & ((ends.stderr - stderr).abs() > 0.1 * stderr).logical_and(ends.stderr < math.inf).any(0)
        options = self.stage.problem.options
        if options.ftol is None and options.gtol is None and options.xtol is None:
            differs |= sound & ~is_level(normal, self.x, chunk, 0.1) & (normal.cost > allowed)
        return not differs.any()

    def match_the_function(self, count: int) -> bool:
        """For the first so many: at the answer, and beside it, where a term that vanishes there shows by its slope."""
        objective, some = self.objective, slice(0, count)
        inputs = {name: values[..., some] for name, values in objective.inputs(self.chunk).items()}
        noise = self.linear.noise.map(lambda values: values[..., some])
        size, beside = self.size[some], self._at(0.1 * self.direction)[:, some]
        beside = torch.where(beside.isfinite(), beside, self.x[:, some])
        usable = (self.chunk["count"][some] > 0) & self.x[:, some].isfinite().all(0)
        points = self.x[:, some], beside
        ours = self.linear.prediction[:, some], objective.model.values(inputs, beside.unbind())
        for x, values in zip(points, ours, strict=True):
            theirs = objective.reference.values(inputs, x.unbind())
            error, lost = (
                _norm(noise.whiten(values - theirs)),
                [~_norm(noise.whiten(v)).isfinite() for v in (values, theirs)],
            )
            allowed = half_digits(self.eps) * torch.maximum(size, _norm(noise.whiten(theirs)))
            differs = error > allowed + torch.finfo(x.dtype).tiny ** 0.5
            if (usable & (differs & ~(lost[0] | lost[1]) if x is beside else differs | (lost[0] != lost[1]))).any():
                return False
        return True

    def have_its_slopes(self) -> bool:
        """Along a random direction. Parameters whose derivatives are zero go apart, as others would hide them.

        So do those at a bound, since without a step back a kink in any other would pass for a slope.
        """
        back = -_STEPS[0] * self.direction
        hidden, walled = self.norms == 0, self._at(back) != self.x + back
        kinds = (a & b for a in (~hidden, hidden) for b in (~walled, walled))
        return not any(self._contradicts(self.direction * each) for each in kinds if each.any())

    def _contradicts(self, direction: Tensor) -> bool:
        """A change that doubles with the step, and changes sign with it, is a slope. A kink, a jump or noise is not.

        A long step may pass over a narrow peak, and so seem to have a slope. A shorter one that bears J out clears it.
        """

        def change_of(step: Tensor) -> Tensor:
            moved = self.objective.predict(self._at(step), self.chunk)
            return self.linear.noise.whiten(moved - self.linear.prediction)

        unclear = self.size.isfinite() & self.columns.sum((0, 1)).isfinite()
        wrong, rounding = torch.zeros_like(unclear), residual_rounding(self.eps) * self.size
        for share in _STEPS:
            change = change_of(step := share * direction)
            linear = (self.columns * (self._at(step) - self.x)[:, None]).sum(0)
            error = _norm(change - linear)
            agrees = error <= AGREEMENT * _norm(linear) + rounding
            wrong &= ~(agrees & (100 * error < _norm(linear)))
            unclear &= wrong | ~agrees
            if not unclear.any():
                break
            has_room = (self._at(-step) == self.x - step).all(0)
            bends = _norm(change_of(2 * step) - 2 * change), _norm(change_of(-step) + change).where(has_room, 0)
            wrong |= unclear & ~agrees & (10 * torch.maximum(*bends) < torch.minimum(error, _norm(change)))
        return bool(wrong.any())
