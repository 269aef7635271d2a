"""A batch whose noise is estimated with its parameters: the rounds of `solver.reweighting`, each fit to its own end."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.arrays import as_tensor, placed, to_numpy
from torchlm.basics.records import Status
from torchlm.batch.arguments import Arguments
from torchlm.batch.members import Solved
from torchlm.batch.objective import Objective
from torchlm.batch.run import BatchSolution, solve_batch
from torchlm.batch.settings import BatchSettings
from torchlm.inference.derived import values_of_ties
from torchlm.inference.errors import Scatter
from torchlm.inference.implicit import refusing_gradients
from torchlm.inference.reweighted import attach_settled
from torchlm.problem.batch import Chunk, prior_of
from torchlm.problem.entries import folded
from torchlm.problem.noise import Noise
from torchlm.problem.variance import NOT_POSITIVE, SigmaFunction, guess_and_floor
from torchlm.solver.reweighting import ROUNDS, Settling, first_logarithms
from torchlm.starts.curve_search import Search


def _with(arguments: Arguments, **changes: Any) -> Arguments:
    """Our own tensors do not change what kind of array the caller gets."""
    vars(changed := replace(arguments, **changes))["kind"] = arguments.kind
    return changed


def _noise_of(chunk: Chunk) -> Noise:
    return Noise(chunk["y"], chunk.get("scale"), ~chunk["y"].isnan())


class _Weights:
    """The vector that settles: log σ of each point, and then for each fit the factor that its priors need."""

    def __init__(self, arguments: Arguments, weighs_priors: bool) -> None:
        self.arguments, self.weighs_priors, self.fits = arguments, weighs_priors, math.prod(arguments.shape)
        self.eps, self.device = torch.finfo(arguments.tables[0].batch.place.dtype).eps, arguments.kind.device
        places = torch.arange(self.fits, device=self.device)
        self.points = places[:0]
        """The fit of each point, if σ follows the prediction."""
        if arguments.sigma_function is not None:
            grouping = arguments.grouping
            self.points = (
                grouping[1].to(self.device) if grouping else places.repeat_interleave(arguments.shape_of_y[-1])
            )
            self.y = self._flat(as_tensor(arguments.y, "y"))
            self.order, self.sizes = self.points.argsort(stable=True), self.points.bincount().tolist()
            sample = self.y[self.order[: self.sizes[0]]].nan_to_num(1, 1, 1)
            self.function = SigmaFunction(arguments.sigma_function, sample, not arguments.kind.tensors)
        self.owner = torch.cat([self.points, places[: self.fits * weighs_priors]])

    def _flat(self, values: Tensor) -> Tensor:
        dtype = self.arguments.kind.dtype
        return placed(values.detach(), self.device, dtype.to_complex() if values.is_complex() else dtype).reshape(-1)

    def sigma(self, prediction: Tensor) -> Tensor:
        """1 at the points that do not count. The function gets one curve at a time, unless each point stands alone."""
        present = (prediction + self.y).isfinite()
        count = self.points[present].bincount(minlength=self.fits)
        means = prediction.new_zeros(self.fits).index_add_(0, self.points, prediction.where(present, 0)) / count
        filled = prediction.where(present, means[self.points])
        if self.function.model.structure.separable:
            return self.function(filled).where(present, math.inf)
        curves = zip(filled[self.order].split(self.sizes), count.tolist(), strict=True)
        parts = [self.function(each) if is_wanted else each.real for each, is_wanted in curves]
        return torch.cat(parts)[self.order.argsort()].where(present, math.inf)

    @torch.no_grad()
    def first(self) -> Tensor:
        logs = self._flat(torch.zeros(len(self.owner)))
        if count := len(self.points):
            logs[:count] = first_logarithms(self.sigma(self.y), self.points, self.fits)
        if self.weighs_priors:
            logs[count:] = self._guess_and_floor(self.applied(logs))[0].log()
        return logs

    def _guess_and_floor(self, arguments: Arguments) -> Tensor:
        found = self._flat(torch.ones(2 * self.fits)).view(2, -1)
        for batch, places, _ in arguments.parts:
            for members in batch.chunks():
                own = torch.stack(guess_and_floor(_noise_of(batch.read(members)[1]), self.eps))
                found[:, members if places is None else places[members]] = placed(own, self.device, found.dtype)
        return found

    def applied(self, logs: Tensor, **changes: Any) -> Arguments:
        arguments, count = self.arguments, len(self.points)
        changes |= {"sigma": logs[:count].exp().view(arguments.shape_of_y)} if count else {}
        changes |= {"prior_scale": (2 * logs[count:]).exp().view(arguments.shape)} if self.weighs_priors else {}
        return _with(arguments, **changes)

    @torch.no_grad()
    def after(self, found: BatchSolution) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """The vector that a round gives; the fits with a σ that is not positive; and the standard errors."""
        solved, targets, stderr = Solved(*found[:4]), [], found.stderr
        is_unsound = torch.zeros(self.fits, dtype=torch.bool, device=self.device)
        if len(self.points):
            prediction = self._flat(solved.predict(None))
            targets.append((sigma := self.sigma(prediction)).abs().log())
            is_unsound[self.points[~sigma.log().isfinite() & (prediction + self.y).isfinite()]] = True
        if self.weighs_priors:
            _, _, covariance, variance = solved.statistics()
            targets.append(self._flat(variance).sqrt().maximum(self._guess_and_floor(found.arguments)[1]).log())
            stderr = dict(zip(found.params, covariance.diagonal(dim1=1, dim2=2).T.sqrt(), strict=True))
        return torch.cat(targets), is_unsound, stderr


def solve_with_noise(arguments: Arguments, settings: BatchSettings, search: Search) -> BatchSolution:
    """As `solve_batch`, with a `sigma` that may be a function, and with priors that do not depend on the units of y."""
    sigma, is_known = arguments.sigma, arguments.absolute_sigma or arguments.loss == "poisson"
    if isinstance(sigma, str):
        raise ValueError(
            f"sigma must be numbers or a function of the prediction, not {sigma!r}; a fit of a batch has one output, "
            'and sigma="per_output" belongs to fit'
        )
    if not callable(sigma) and (sigma is not None or arguments.prior is None or is_known):
        return solve_batch(arguments, settings, search)
    arguments = _with(arguments, sigma=1.0, sigma_function=sigma) if callable(sigma) else arguments
    for table in arguments.tables:
        table.batch.check()
    free = [each.name for each in table.batch.free]
    weighs_priors = not is_known and any(each.deviation is not None for each in table.batch.free)
    if not (callable(sigma) or weighs_priors) or not any(part.batch.size for part in arguments.parts):
        return solve_batch(arguments, settings, search)
    weights = _Weights(arguments, weighs_priors)
    settling = Settling(logs := weights.first(), weights.owner, weights.fits, weights.eps)
    whole = found = first = solve_batch(weights.applied(logs), settings, search)
    active, settings = first.status != Status.MASKED, settings._replace(writer=None)
    for count in range(1, ROUNDS + 1):
        target, is_unsound, stderr = weights.after(found)
        goes_on = (found.status > 0) | (found.status == Status.STALLED) | (found.status == Status.UNDETERMINED)
        goes_on &= torch.stack([found.params[name] for name in free]).isfinite().all(0)
        is_settled = settling.advance(target.where(goes_on[weights.owner], math.nan))
        status = found.status.masked_fill((found.status > 0) & ~is_settled, Status.UNFINISHED)
        status = status.masked_fill((status > 0) & is_unsound, Status.NONFINITE)
        iterations = found.iterations + (count > 1) * whole.iterations
        whole = _merged(whole, found._replace(stderr=stderr, status=status, iterations=iterations), active, first)
        if count == ROUNDS or not (active := goes_on & ~is_settled).any():
            break
        p0 = folded({name: whole.params[name].detach().view(arguments.shape) for name in free}, table.batch.arrays)
        mask, avoided = to_numpy(active).reshape(arguments.shape), found.arguments.avoided
        with torch.no_grad():
            again = weights.applied(logs := settling.value, p0=p0, mask=mask, avoided=avoided)
            found = solve_batch(
                again, settings._replace(compile=first.compiled and settings.compile), Search(search.model)
            )
    lost = (whole.status == Status.NONFINITE) & whole.params[free[0]].isfinite()
    if lost[whole.status != Status.MASKED].all():
        raise ValueError("{} in every fit; {}".format(*NOT_POSITIVE))
    for values in (whole.params, whole.stderr):
        values |= {
            name: each.masked_fill(lost, math.nan) for name, each in values.items() if name not in table.batch.fixed
        }
    whole = whole._replace(arguments=weights.applied(logs, avoided=found.arguments.avoided))
    return whole._replace(params=_with_gradients(whole, first, weights))


def _merged(old: BatchSolution, new: BatchSolution, taken: Tensor, first: BatchSolution) -> BatchSolution:
    """The fixed parameters stay those of the first round, which have their graph."""
    fixed = {name: first.params[name] for name in first.arguments.tables[0].batch.fixed}
    params = {name: each.where(taken, old.params[name]).detach() for name, each in new.params.items()} | fixed
    stderr = {name: each.where(taken, old.stderr[name]) for name, each in new.stderr.items()}
    rest = {name: getattr(new, name).where(taken, getattr(old, name)) for name in ("cost", "status", "iterations")}
    return old._replace(params=params, stderr=stderr, notes=tuple(dict.fromkeys(old.notes + new.notes)), **rest)


def _residuals(objective: Objective, chunk: Chunk, theta: Tensor, _: Tensor) -> Tensor:
    return objective.noise(chunk).residuals(objective.predict(theta, chunk))


def _with_gradients(whole: BatchSolution, first: BatchSolution, weights: _Weights) -> dict[str, Tensor]:
    """The first round shows whether any are wanted."""
    arguments, params, table = whole.arguments, dict(whole.params), whole.arguments.tables[0].batch
    free, anchor = [each.name for each in table.free], first.params[table.free[0].name]
    if len(weights.points) and not anchor.requires_grad:
        anchor = weights.function(weights.y[weights.order[: weights.sizes[0]]].nan_to_num(1, 1, 1))
    if not anchor.requires_grad:
        return params
    if len(weights.points) or "autograd" in arguments.avoided or table.limits is not None:
        why = "fit_batch does not differentiate a function in sigma=; use fit, or give sigma as numbers"
        why = why if len(weights.points) else "autograd cannot follow the model; write it with torch alone"
        why = why if table.limits is None else "there are constraints and the noise is estimated too; give sigma"
        return params | {n: refusing_gradients(v, anchor, why) for n, v in params.items() if n not in table.fixed}
    x = torch.stack([params[name] for name in free])
    solved = Solved(arguments, {n: v.where(whole.status > 0, math.nan) for n, v in params.items()}, *whole[2:4])
    for part in arguments.parts:
        for objective, positions, places, theta in solved.chunks(part, batch := part.batch):
            space, chunk = batch.read(positions)
            chunk = batch.with_safe_predictors(chunk, everywhere=objective.model.is_pointwise)  # type: ignore[assignment]
            scatter = Scatter(0.0, chunk["count"], prior_of(chunk), False, batch.loss, None, chunk["prior_scale"])
            floor, pinned = guess_and_floor(_noise_of(chunk), weights.eps)[1], space.active(theta) != 0
            own = attach_settled(partial(_residuals, objective, chunk), theta, pinned, scatter, floor)
            x = x.index_copy(1, places.to(x.device), placed(own, x.device, x.dtype))
    params |= dict(zip(free, x if x.requires_grad else refusing_gradients(x, anchor, ""), strict=True))
    if table.ties is None:
        return params
    params = values_of_ties(table.ties, {each.name: params[each.name] for each in table.parameters})
    return params | {n: v.detach().where(whole.status <= 0, v) for n, v in params.items() if n not in table.fixed}
