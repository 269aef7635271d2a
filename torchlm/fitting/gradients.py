"""The parameters of a fitted curve, with their derivatives with respect to whatever requires them."""

from torch import Tensor

from torchlm.analysis.implicit import attach_minimum
from torchlm.derivatives.explicit import real_vector
from torchlm.fitting.curve import Curve
from torchlm.fitting.driver import Solution
from torchlm.fitting.equations import warn_of_lost_gradients


def attached(curve: Curve, solution: Solution) -> Tensor:
    """`curve` holds the caller's tensors with their graphs."""
    data, penalty = curve.data, curve.parameters.penalty
    if not curve.model.differentiable:
        warn_of_lost_gradients(curve.model, (data.x, data.y, data.sigma, data.weights, data.covariance, penalty))
        return solution.x

    def cost(theta: Tensor) -> Tensor:
        misfit = solution.problem.misfit(real_vector(curve.residuals(theta)))
        return misfit if penalty is None else misfit + penalty.cost(theta)

    return attach_minimum(cost, solution.x, solution.pinned)
