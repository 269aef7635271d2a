"""Geodesic acceleration (Transtrum and Sethna, 2012): bend the step to follow a curved valley.

The acceleration a solves the damped system for r″, the second derivative of the residuals along the velocity v. The
step is v + a/2, and it is rejected when ‖Da‖ > 0.75 ‖Dv‖, lest a parameter leap to a plateau. A network then takes v
alone: its weights have no such plateaus, and rejections would slow its first steps.
"""

import torch
from torch.linalg import vector_norm

from torchlm.basics.tolerances import is_double
from torchlm.linear.system import LeastSquaresSolver
from torchlm.solver.linearization import Linearization
from torchlm.solver.scaling import Scaling
from torchlm.solver.trials import Proposal

_LARGEST_RATIO = 0.75
_ROUNDINGS = 100  # A step that changes the residuals by fewer of the difference's rounding errors is not bent.


def accelerate(local: Linearization, proposal: Proposal) -> Proposal:
    """Add the correction a/2 to a proposal, at the price of one more evaluation of the residuals."""
    problem, solver = local.problem, local.solver
    assert isinstance(solver, LeastSquaresSolver)
    # The difference magnifies rounding by 1/reach², which float32 cannot afford.
    reach = 0.1 if is_double(problem.source.eps) else 1.0
    probe = torch.lerp(local.x, local.move(local.x, proposal.step), reach)
    velocity = (probe - local.x) / reach
    linear = solver.system.jacobian.times(velocity)
    difference = local.residuals_at(probe) - local.residuals
    if local.weights is not None:
        difference *= local.weights
    acceleration = solver.solve_residuals((linear - difference / reach) * (2 / reach))
    measurable = (
        problem.ranks.sum(linear @ linear).sqrt() > _ROUNDINGS * problem.source.eps / reach**2 * local.point.size
    )
    acceleration = torch.where(measurable, acceleration, 0)
    root = 1.0 if proposal.scale is None else proposal.scale.sqrt()
    ratio = torch.where(measurable, vector_norm(root * acceleration) / vector_norm(root * velocity), 0)
    veto = ratio / _LARGEST_RATIO
    correction = torch.where(veto <= 1, acceleration / (2 * problem.step_scale), 0)
    return proposal._replace(correction=correction, veto=None if local.scaling is Scaling.NETWORK else veto)
