"""Iteratively reweighted least squares: fit, estimate the noise from that fit, and fit again until the weights settle.

The weights are held still during each round. For σ = g(prediction) the answer therefore solves the quasi-likelihood
equations Σ (y − f) ∇f / g(f)² = 0, which are unbiased whatever the noise's distribution. For a level for each output it
is the maximum of the likelihood.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchlm.basics.arrays import refuse
from torchlm.basics.records import Iteration, Minimum, Status
from torchlm.basics.tolerances import half_digits
from torchlm.basics.wording import counted, listed
from torchlm.inference.errors import Scatter
from torchlm.inference.linearized import Linearized
from torchlm.logs import tensorboard
from torchlm.problem.curve import Curve
from torchlm.problem.variance import NOT_POSITIVE, NoiseModel, guess_and_floor
from torchlm.solver.review.diagnosis import mask_of
from torchlm.solver.run import Solution
from torchlm.solver.settings import Settings
from torchlm.solver.single import Termination

ROUNDS = 50
_NEGLIGIBLE = 0.01
"""A relative change of the weights that moves the parameters by about a hundredth of a standard error."""
_SEARCHES = 3

Solve = Callable[[Curve, Settings, bool], tuple[Curve, Solution]]
"""One round, with the caller's search for a start or without. The curve that it returns may have dropped points."""


class Settling:
    """The fixed point of logarithms of σ, for some fits, with Aitken's relaxation. `owner` has each entry's fit."""

    def __init__(self, first: Tensor, owner: Tensor, fits: int, eps: float) -> None:
        self.value, self.owner, self.tolerance = first, owner, half_digits(eps)
        self.before, self.relaxation = torch.zeros_like(first), first.new_ones(fits)
        self.change, self.least, self.idle = (first.new_full((fits,), each) for each in (math.inf, math.inf, 0))

    def _sum(self, values: Tensor) -> Tensor:
        return torch.zeros_like(self.change).index_add_(0, self.owner, values)

    def advance(self, target: Tensor) -> Tensor:
        """Move towards the values that the last round gives, where they are finite. Returns the fits that have settled.

        The noise of a model, such as an integrator, may keep the change above the tolerance. A negligible one that has
        stopped falling therefore counts too.
        """
        step = (target - self.value).nan_to_num(0, 0, 0)
        self.change = change = torch.zeros_like(self.change).scatter_reduce_(0, self.owner, step.abs(), "amax")
        self.idle, self.least = (self.idle + 1) * (change >= self.least), torch.minimum(change, self.least)
        settled = (change <= self.tolerance) | ((change < _NEGLIGIBLE) & (self.idle >= 2))
        turn = step - self.before
        secant = -self.relaxation * self._sum(self.before * turn) / self._sum(turn * turn)
        self.relaxation = secant.where(secant > 0, 1).clamp(min=0.05).minimum(1 + 9.0 * (change < 0.1))
        self.value, self.before = self.value + (self.relaxation * ~settled)[self.owner] * step, step
        return settled


def first_logarithms(sigma: Tensor, owner: Tensor, fits: int) -> Tensor:
    """From σ at the data. None is below its fit's mean, or one that is near 0 by chance would decide the fit."""
    is_sound = (logs := sigma.log()).isfinite()
    total, count = (
        logs.new_zeros(fits).index_add_(0, owner, each) for each in (logs.where(is_sound, 0), is_sound.to(logs))
    )
    return logs.where(is_sound, -math.inf).maximum((total / count.clamp(min=1))[owner])


class _Rounds:
    """The runs of one fit, under one budget and with one history."""

    def __init__(self, solve: Solve, settings: Settings) -> None:
        self.solve, self.settings, self.history, self.nfev = solve, settings, list[Iteration](), 0
        self.count, self.is_stopped = 0, False

    def _numbered(self, record: Iteration) -> Iteration:
        return replace(record, index=record.index + len(self.history))

    def _watch(self, record: Iteration) -> object:
        tensorboard.log_iteration(self.settings.writer, record := self._numbered(record))
        self.is_stopped = bool(self.settings.callback and self.settings.callback(record))
        return self.is_stopped

    @property
    def _left(self) -> tuple[int | None, int | None]:
        steps, calls = self.settings.max_iter, self.settings.max_nfev
        return steps and steps - len(self.history), calls and calls - self.nfev

    @property
    def is_spent(self) -> bool:
        return self.is_stopped or any(each is not None and each <= 0 for each in self._left)

    def unsettled(self, change: float) -> Termination:
        """Why the rounds ended, if the next would have changed log σ by so much."""
        if self.is_stopped:
            return Termination(Status.CALLBACK, "stopped by the callback")
        cure = "raise max_iter or max_nfev" if self.is_spent else "make sigma smoother, or give it as numbers"
        figures = f"after {counted(self.count, 'round')}, and move by {100 * math.expm1(min(change, 10)):.3g}%"
        return Termination(Status.UNFINISHED, f"unfinished: the weights have not settled {figures}; {cure}")

    def run(self, curve: Curve, searches: bool) -> tuple[Curve, Solution]:
        is_watched = self.settings.writer is not None or self.settings.callback is not None
        (steps, calls), watch = self._left, self._watch if is_watched else None
        settings = replace(self.settings, max_iter=steps, max_nfev=calls, writer=None, callback=watch)
        curve, solution = self.solve(curve, settings, searches)
        tensorboard.flush(self.settings.writer)
        self.history, self.nfev = self.history + list(map(self._numbered, solution.history)), self.nfev + solution.nfev
        self.count += 1
        return curve, solution


class _Weights:
    """The vector that settles: log σ of each point, and then of the factor common to all that the priors need."""

    def __init__(self, curve: Curve, model: NoiseModel) -> None:
        self.curve, self.model, self.points = curve, model, curve.data.y.numel() * model.sets_weights

    def first(self) -> Tensor:
        data, logs = self.curve.data, self.curve.space.start[:0]
        if self.points:
            sigma = data.noise.masked(self.model.first_sigma(data, self.curve.eps).detach(), math.nan).reshape(-1)
            logs = first_logarithms(sigma, torch.zeros_like(sigma, dtype=torch.long), 1)
        if self.model.prior_scale is None:
            return logs
        return torch.cat(
            [logs, self._guess_and_floor(self.applied(torch.cat([logs, logs.new_zeros(1)])))[0].log()[None]]
        )

    def _guess_and_floor(self, curve: Curve) -> tuple[Tensor, Tensor]:
        return guess_and_floor(curve.data.noise.map(Tensor.flatten), curve.eps)

    def prior_scale(self, logs: Tensor) -> float | None:
        return None if self.model.prior_scale is None else math.exp(2 * logs[-1].item())

    def applied(self, logs: Tensor) -> Curve:
        data, space = self.curve.data, self.curve.space
        if self.points:
            data = replace(data, noise=replace(data.noise, scale=(-logs[: self.points]).exp().view(data.y.shape)))
        if (scale := self.prior_scale(logs)) is not None:
            space = space.with_prior_scale(scale)
        return replace(self.curve, data=data, space=space)

    def after(self, logs: Tensor, used: Curve, run: Solution, settings: Settings) -> tuple[Tensor, Tensor | None]:
        """The vector that a round's solution gives; and σ of each point, with 1 where it does not count."""
        data, found, sigma, used = self.curve.data.detached(), [], None, used.detached()
        if self.points:
            fitted = data.selected(used.data.restored(used.fitted(run.x), 0))
            sigma = data.noise.masked(self.model.sigma(data, fitted, used.eps).detach(), 1)
            found.append(data.noise.masked(sigma.abs().log(), math.nan).reshape(-1))
        if (scale := self.prior_scale(logs)) is not None:
            scatter = Scatter(run.cost, data.count, used.space.prior, False, used.loss, run.residuals, scale)
            linearized = Linearized.of(used, settings.derivatives, run.x, run)
            dof = linearized.errors(used.space, mask_of(run.idle, run.x), scatter)[1]
            found.append(scatter.next_prior_scale(dof).sqrt().maximum(self._guess_and_floor(used)[1]).log()[None])
        return torch.cat(found), sigma


def reweighted(
    curve: Curve, model: NoiseModel, solve: Solve, settings: Settings, searches: bool
) -> tuple[Curve, Solution, NoiseModel]:
    """The curve under its last weights, its solution, and the noise that was estimated.

    Which minimum is the lowest depends on the weights, so a search is repeated once they have settled.
    """
    weights, rounds = _Weights(curve, model), _Rounds(solve, settings)
    logs, start, left = weights.first(), None, _SEARCHES * searches
    may_retry, failure = True, None
    settling = Settling(logs, torch.zeros_like(logs, dtype=torch.long), 1, curve.eps)
    for _ in range(ROUNDS):
        weighted = weights.applied(logs := settling.value)
        used, solution = rounds.run(weighted if start is None else weighted.starting_at(start), start is None)
        target, sigma = weights.after(logs, used, solution, settings)
        is_settled = bool(settling.advance(target))
        if solution.status <= 0 and solution.status not in (Status.STALLED, Status.UNDETERMINED):
            break
        start = solution.x
        if solution.status <= 0 and may_retry and not is_settled:  # The weights of this round may be to blame.
            start, may_retry = None, False
        elif solution.status <= 0:
            failure = solution
        if is_settled and left:
            left, other = left - 1, solve(weighted, settings.quiet(), True)[1]
            if is_settled := not (left and other.status > 0 and other.cost < (1 - _NEGLIGIBLE**2) * solution.cost):
                solution = _with_minima(solution, other, curve)
            else:
                start, settling = other.x, Settling(logs, settling.owner, 1, curve.eps)
        if is_settled or rounds.is_spent:
            break
    solution = replace(solution, history=rounds.history, nfev=rounds.nfev)
    levels = model.outputs and model.levels_at(used.data.detached(), used.fitted(solution.x), used.eps)
    model = replace(model, prior_scale=weights.prior_scale(logs), levels=levels)  # type: ignore[arg-type]
    if solution.status <= 0:
        return used, solution, model
    status, message = solution.status, solution.message
    if failure and solution.information.undetermined.any():  # From a start on a plateau, a run does not see it.
        status, message = failure.status, failure.message
    elif not is_settled:
        status, message = rounds.unsettled(settling.change.item())
    elif exact := model.fitted_exactly(used.data, len(solution.x), used.eps):
        status = Status.UNDETERMINED
        message = (
            f"undetermined: the model passes through the few points of {listed(exact)}, which leaves nothing to "
            "estimate their noise from; add points, or give the sigma of each column"
        )
    elif sigma is not None:
        refuse(curve.data.restored(~((sigma > 0) & (sigma < math.inf)), False), *NOT_POSITIVE)
    return used, replace(solution, status=status, message=message), model


def _with_minima(solution: Solution, search: Solution, curve: Curve) -> Solution:
    """With what a search under the same weights found, which may have missed the solution's own minimum."""
    minima = list(search.minima)
    if minima and search.cost > (1 + _NEGLIGIBLE**2) * solution.cost:
        minima.insert(0, Minimum(dict(zip(curve.space.labels, solution.x.tolist(), strict=True)), solution.cost, 1))
    return replace(solution, minima=minima, notes=list(dict.fromkeys([*solution.notes, *search.notes])))
