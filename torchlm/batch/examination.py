"""The standard errors of each fit, and which fits the data do not determine.

Most fits are well conditioned, and their errors come from the JᵀJ that the iteration already has. The rest are
linearized again, and go through the plateau test and the SVD of a single fit.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.basics.tolerances import half_digits, residual_rounding
from torchlm.batch.objective import Linear, Objective
from torchlm.inference.covariance import Information
from torchlm.inference.errors import Scatter, errors_of, quick_errors
from torchlm.inference.plateau import PlateauTest
from torchlm.linear.normal import Normal, diagonal_of, gram_of, normal_equations
from torchlm.problem.batch import Chunk, bounds_of, prior_of
from torchlm.problem.losses import Loss, misfit
from torchlm.solver.batch import BatchState, is_level, is_out_of_range, negligible, promise
from torchlm.solver.constraints.batch import have_travelled, restricted_variances
from torchlm.solver.pool import take


class Findings(NamedTuple):
    stderr: Tensor
    undetermined: Tensor
    imprecise: Tensor
    """The fits that are ill-conditioned in this precision."""
    out_of_range: Tensor


class Statistics(NamedTuple):
    cost: Tensor
    size: Tensor
    """The square of the numbers behind the residuals."""
    chi_square: Tensor
    dof: Tensor
    covariance: Tensor
    """(B, n, n), with zeros for what is undetermined."""
    undetermined: Tensor
    next_prior_scale: Tensor


class Examination(NamedTuple):
    objective: Objective
    known_noise: bool
    eps: float = 0.0
    """That of the parameters, if they have been rounded since they were found."""

    def errors(self, gram: Tensor, scatter: Scatter, x: Tensor, chunk: Chunk) -> tuple[Tensor, Tensor]:
        """As `quick_errors` gives them, but under any active constraints."""
        if (constraints := self.objective.constraints) is None:
            return quick_errors(gram, scatter)
        variances, rank, sound = restricted_variances(
            gram, *constraints.restricting(x, chunk, diagonal_of(gram), self.eps)
        )
        return (variances * scatter.scales(scatter.freedom(rank))[0]).sqrt(), sound

    def _normals(self, x: Tensor, chunk: Chunk, rows: Tensor) -> Tensor | None:
        if (constraints := self.objective.constraints) is None:
            return None
        found, active = constraints.restricting(x, chunk, rows.square().sum(1).T, self.eps)
        return (found.normals * active).permute(2, 1, 0)

    def quick(self, state: BatchState, chunk: Chunk) -> tuple[Tensor, Tensor]:
        """The standard errors (n, B), and the fits for which they are sure to be right."""
        stderr, sound = self.errors(
            state.gram, Scatter(state.cost, chunk["count"], prior_of(chunk), self.known_noise), state.x, chunk
        )
        test = self._test(state.x, diagonal_of(state.gram), 2 * state.cost, chunk)
        suspects = test.suspects
        if self.objective.constraints is None:
            sound &= is_level(Normal(state.cost, state.gradient, state.gram), state.x, bounds_of(chunk))
        else:
            suspects = suspects & ~have_travelled(state, test.faint)
        sound &= ~is_out_of_range(state.x, state.cost, diagonal_of(state.gram))
        return stderr, sound & ~suspects.any(0) & (self.objective.batch.loss is None)

    def thorough(self, x: Tensor, positions: Tensor) -> Findings:
        prior = prior_of(chunk := self.objective.batch.read(positions)[1])
        linear, scatter = self._linearized(x, chunk)
        normal = normal_equations(scatter.cost, linear.residuals, linear.columns)
        idle = self._idle(x, normal.diagonal, linear, chunk)
        weighted = Normal(scatter.cost, x, normal.gram * scatter.scales(scatter.freedom(len(x)))[1])
        stderr, sound = self.errors(
            (weighted if prior is None else weighted.with_prior(prior, x)).gram, scatter, x, chunk
        )
        undetermined, imprecise = idle.any(0), ~sound & ~idle.any(0)
        if len(places := (undetermined | imprecise).nonzero()[:, 0]):
            stderr[:, places], undetermined[places] = self._by_svd(
                *(take(each, places) for each in (x, positions, idle))
            )
        is_free = self.objective.constraints is None  # Otherwise the fit is in double precision, and not level.
        if is_free:
            imprecise |= ~is_level(self.objective.normal_of(linear, x, chunk), x, bounds_of(chunk)) & ~idle.any(0)
        if (loss := self.objective.batch.loss) is not None and is_free:
            imprecise |= ~self._is_curved_up(linear, loss, x, chunk) & ~idle.any(0)
        is_exact = ~(linear.deviance.any(0) & linear.noise.masked(linear.noise.y).any(0))  # Zeros have no unit.
        return Findings(stderr, undetermined, imprecise, is_out_of_range(x, scatter.cost, normal.diagonal) & ~is_exact)

    def _is_curved_up(self, linear: Linear, loss: Loss, x: Tensor, chunk: Chunk) -> Tensor:
        """Whether Newton's model of a robust cost has its minimum here.

        The iteration's model gives outliers a positive curvature, so on a shoulder of the loss it promises nothing.
        """
        normal, columns = self.objective.normal_of(linear, x, chunk), linear.columns
        curvature = loss.curvature(linear.residuals)
        newton = normal._replace(gram=gram_of([column * curvature for column in columns], columns))
        if (prior := prior_of(chunk)) is not None:
            newton = newton._replace(gram=newton.with_prior(prior, x).gram)
        return promise(newton, x, bounds_of(chunk)) <= negligible(
            normal, x, half_digits(torch.finfo(x.dtype).eps) / 100
        )

    def statistics(self, x: Tensor, positions: Tensor) -> Statistics:
        linear, scatter = self._linearized(x, chunk := self.objective.batch.read(positions)[1])
        diagonal = (rows := _rows(linear)).square().sum(1).T
        idle = self._idle(x, diagonal, linear, chunk)
        information, dof, variance, _ = errors_of(
            rows, self.objective.model.column_error, idle, scatter, self._normals(x, chunk, rows)
        )
        variance = variance + torch.zeros_like(scatter.cost)
        lost = information.undetermined | (variance == torch.inf)
        covariance = information.covariances(variance).masked_fill(lost.T[:, None] | lost.T[..., None], 0)
        size = (diagonal * x * x).sum(0) + 2 * scatter.cost
        scale = variance if scatter.prior_scale is None else scatter.next_prior_scale(dof)
        return Statistics(scatter.cost, size, linear.deviance.square().sum(0), dof.round(), covariance, lost, scale)

    def _linearized(self, x: Tensor, chunk: Chunk) -> tuple[Linear, Scatter]:
        linear, loss, prior = self.objective.linear(x, chunk), self.objective.batch.loss, prior_of(chunk)
        cost = misfit(linear.deviance, loss) + (0 if prior is None else prior.cost(x))
        scale = chunk.get("prior_scale")
        return linear, Scatter(cost, chunk["count"], prior, self.known_noise, loss, linear.residuals, scale)

    def _idle(self, x: Tensor, diagonal: Tensor, linear: Linear, chunk: Chunk) -> Tensor:
        def distance(moved: Tensor) -> Tensor:
            return linear.noise.whiten(self.objective.predict(moved, chunk) - linear.prediction).square().sum(0).sqrt()

        test = self._test(x, diagonal, linear.deviance.square().sum(0), chunk)
        # Where the parameters are all 0, their effect tells nothing of the rounding that a move must exceed.
        size = linear.noise.whiten(linear.prediction).square().sum(0).sqrt()
        test.faint = test.faint.fmax(residual_rounding(test.eps) * size)
        return test.idle(distance, bounds_of(chunk), prior_of(chunk))

    def _by_svd(self, x: Tensor, positions: Tensor, idle: Tensor) -> tuple[Tensor, Tensor]:
        objective, batch = self.objective, self.objective.batch
        space, chunk = batch.read(positions)
        linear, scatter = self._linearized(x, chunk)
        information, _, variance, _ = errors_of(
            rows := _rows(linear), objective.model.column_error, idle, scatter, self._normals(x, chunk, rows)
        )
        test = self._test(x, rows.square().sum(1).T, linear.deviance.square().sum(0), chunk)
        start = batch.start(space, chunk)

        def rank_at(point: Tensor) -> Information:
            return Information(_rows(objective.linear(point, chunk)), half_digits(test.eps), space.prior, idle)

        runaways = test.runaways(rank_at, start, idle, space.bounds)
        return information.standard_errors(variance), (information.undetermined | runaways).any(0)

    def _test(self, x: Tensor, diagonal: Tensor, squares: Tensor, chunk: Chunk) -> PlateauTest:
        return PlateauTest(x, diagonal, squares, chunk["count"], self.objective.batch.loss, self.objective.model.eps)


def _rows(linear: Linear) -> Tensor:
    return torch.stack(list(linear.columns)).permute(2, 1, 0).nan_to_num(0, 0, 0)
