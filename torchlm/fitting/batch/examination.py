"""The standard errors of each fit, and which fits the data do not determine.

Most fits are well conditioned, and their errors come from the JᵀJ that the iteration already has. The rest are
linearized again, and go through the plateau test and the SVD of a single fit.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlm.fitting.batch.objective import Linear, Objective
from torchlm.inference.errors import Scatter, errors_of, quick_errors
from torchlm.inference.plateau import PlateauTest
from torchlm.linear.normal import Normal, diagonal_of, normal_equations
from torchlm.problem.batch import Chunk, bounds_of, prior_of
from torchlm.solver.batch import BatchState
from torchlm.solver.pool import take


class Findings(NamedTuple):
    stderr: Tensor
    undetermined: Tensor
    imprecise: Tensor
    """The fits that are ill-conditioned in this precision."""


class Examination(NamedTuple):
    objective: Objective
    known_noise: bool

    def quick(self, state: BatchState, chunk: Chunk) -> tuple[Tensor, Tensor]:
        """The standard errors (n, B), and the fits for which they are sure to be right."""
        stderr, sound = quick_errors(state.gram, Scatter(state.cost, chunk["count"], prior_of(chunk), self.known_noise))
        suspects = self._test(state.x, diagonal_of(state.gram), 2 * state.cost, chunk).suspects
        return stderr, sound & ~suspects.any(0) & (self.objective.batch.loss is None)

    def thorough(self, x: Tensor, cost: Tensor, positions: Tensor) -> Findings:
        objective, prior = self.objective, prior_of(chunk := self.objective.batch.read(positions)[1])
        linear = objective.linear(x, chunk)
        scatter = Scatter(cost, chunk["count"], prior, self.known_noise, objective.batch.loss, linear.residuals)
        normal = normal_equations(cost, linear.residuals, linear.columns)
        test = self._test(x, normal.diagonal, linear.deviance.square().sum(0), chunk)

        def distance(moved: Tensor) -> Tensor:
            return linear.noise.whiten(objective.predict(moved, chunk) - linear.prediction).square().sum(0).sqrt()

        idle = test.idle(distance, bounds_of(chunk), prior)
        weighted = Normal(cost, x, normal.gram * scatter.scales(scatter.freedom(len(x)))[1])
        stderr, sound = quick_errors((weighted if prior is None else weighted.with_prior(prior, x)).gram, scatter)
        undetermined, imprecise = idle.any(0), ~sound & ~idle.any(0)
        if len(places := (undetermined | imprecise).nonzero()[:, 0]):
            stderr[:, places], undetermined[places] = self._by_svd(
                *(take(each, places) for each in (x, cost, positions, idle))
            )
        return Findings(stderr, undetermined, imprecise)

    def _by_svd(self, x: Tensor, cost: Tensor, positions: Tensor, idle: Tensor) -> tuple[Tensor, Tensor]:
        objective, batch = self.objective, self.objective.batch
        space, chunk = batch.read(positions)
        linear = objective.linear(x, chunk)
        scatter = Scatter(cost, chunk["count"], space.prior, self.known_noise, batch.loss, linear.residuals)
        information, _, variance, _ = errors_of(rows := _rows(linear), objective.model.column_error, idle, scatter)
        test = self._test(x, rows.square().sum(1).T, linear.deviance.square().sum(0), chunk)
        start = batch.start(space, chunk)
        runaways = test.runaways(lambda at: _rows(objective.linear(at, chunk)), start, idle, space.bounds, space.prior)
        return information.standard_errors(variance), (information.undetermined | runaways).any(0)

    def _test(self, x: Tensor, diagonal: Tensor, squares: Tensor, chunk: Chunk) -> PlateauTest:
        return PlateauTest(x, diagonal, squares, chunk["count"], self.objective.batch.loss, self.objective.model.eps)


def _rows(linear: Linear) -> Tensor:
    return torch.stack(list(linear.columns)).permute(2, 1, 0).nan_to_num(0, 0, 0)
