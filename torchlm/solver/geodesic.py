"""Geodesic acceleration (Transtrum and Sethna, 2012): bend the step to follow a curved valley.

The acceleration a solves the damped system for r″, the second derivative of the residuals along the velocity v. The
step is v + a/2, and it is rejected when ‖Da‖ > 0.75 ‖Dv‖, lest a parameter leap to a plateau.

A network has no such plateaus, and spends most of its steps in one long valley. There a/2 is only the first term of the
correction c that cancels all the curvature that J can: c = −(JᵀJ + μI)⁻¹ Jᵀ (r(θ + v + c) − r − J(v + c)). Iterating on
that equation from c = 0 costs an evaluation each time and no factorization, and lets μ fall by orders of magnitude. In
float32 rounding soon stops μ, so one iteration is enough.

A sparse problem takes one such iteration from c = 0, and only after a poor trial, which has already measured r(θ + v).
A long chain needs it: a step that bends the chain along its tangents also stretches every link.
"""

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchlm.basics.records import Status
from torchlm.basics.tolerances import is_double
from torchlm.linear.system import LeastSquaresSolver
from torchlm.solver.linearization import Linearization
from torchlm.solver.scaling import Scaling
from torchlm.solver.stopping import is_lost_in
from torchlm.solver.trials import Decision, Proposal, Trial, Trials

_LARGEST_RATIO = 0.75
_ROUNDINGS = 100  # A step that changes the residuals by fewer of the difference's rounding errors is not bent.
_MOST_CORRECTIONS = 14
_GOOD_GAIN_RATIO = 0.75
_POOR_GAIN_RATIO = 0.6  # Above the ½ at which the damping of a sparse problem would settle.
_MOST_SETBACKS = 3  # corrections that fail to lower the cost


def accelerate(trials: Trials, proposal: Proposal) -> Proposal:
    """Add the correction a/2 to a proposal, at the price of one more evaluation; or a network's whole correction."""
    if (local := trials.local).scaling is Scaling.NETWORK:
        return _iterate_correction(trials, proposal)
    problem, solver = local.problem, local.solver
    assert isinstance(solver, LeastSquaresSolver)
    # The difference magnifies rounding by 1/reach², which float32 cannot afford.
    reach = 0.1 if is_double(problem.source.eps) else 1.0
    probe = torch.lerp(local.x, local.move(local.x, proposal.step), reach)
    velocity = (probe - local.x) / reach
    linear = solver.system.jacobian.times(velocity)
    difference, squared = _change(local, local.residuals_at(probe)), problem.ranks.sum(linear @ linear)
    acceleration = solver.solve_residuals((linear - difference / reach) * (2 / reach))
    measurable = squared.sqrt() > _ROUNDINGS * problem.source.eps / reach**2 * local.point.size
    acceleration = torch.where(measurable, acceleration, 0)
    root = 1.0 if proposal.scale is None else proposal.scale.sqrt()
    ratio = torch.where(measurable, vector_norm(root * acceleration) / vector_norm(root * velocity), 0)
    veto = ratio / _LARGEST_RATIO
    correction = torch.where(veto <= 1, acceleration / (2 * problem.step_scale), 0)
    return proposal._replace(correction=correction, veto=veto)


def _iterate_correction(trials: Trials, proposal: Proposal) -> Proposal:
    """With Anderson acceleration, until the step gains most of what it promises. The best iterate is kept."""
    local, problem = trials.local, trials.problem
    plain = x = local.move(local.x, proposal.step)
    step, most = plain - local.x, _MOST_CORRECTIONS if is_double(problem.source.eps) else 1
    # By (JᵀJ + μI) v = −g, the predicted reduction needs no product with J.
    predicted = step @ (local.gradient * (problem.step_scale / 2 - 1) + proposal.mu / 2 * step)
    correction, least = torch.zeros_like(x), math.inf
    images, changes, setbacks = list[Tensor](), list[Tensor](), 0
    while True:
        residuals = local.residuals_at(x)
        cost, promise = trials.read([problem.costs(x, residuals)[0], predicted])
        enough = trials.start.point.cost - _GOOD_GAIN_RATIO * promise + trials.start.noise
        if proposal.end is None or cost < least:
            least, proposal = cost, proposal._replace(correction=correction, end=(x, residuals))
        else:
            setbacks += 1
        if not enough < cost < math.inf or setbacks > _MOST_SETBACKS or len(images) == most:
            return proposal
        images.append(_cancel(local, x, residuals) / problem.step_scale)
        changes.append(images[-1] - correction)
        correction = _mix(images, changes)
        x = local.move(plain, correction)


def _mix(images: list[Tensor], changes: list[Tensor]) -> Tensor:
    """Anderson's: the combination of the images, with shares that sum to 1, whose changes cancel best."""
    if len(images) == 1:
        return images[0]
    stacked = torch.stack(changes)
    shares = torch.linalg.solve_ex(stacked @ stacked.T, stacked.new_ones(len(changes))).result
    return shares / shares.sum() @ torch.stack(images)


def correct(trials: Trials, proposal: Proposal, trial: Trial) -> Trial:
    """The better of a poor trial and its second-order correction, for one more evaluation and no factorization."""
    local, change = trials.local, trial.change
    is_poor = (
        trial.decision in (Decision.ACCEPTED, Decision.REJECTED) and -math.inf < change.gain_ratio < _POOR_GAIN_RATIO
    )
    if not is_poor or trials.status or trials.count >= trials.policy.max_trials:
        return trial
    if proposal.correction is not None or is_lost_in(10 * trials.start.noise, change):
        return trial
    correction = _cancel(local, trial.x, trial.residuals)
    length = vector_norm(correction if proposal.scale is None else proposal.scale.sqrt() * correction)
    if not length <= _LARGEST_RATIO * trial.scaled_norm:
        return trial
    corrected = trials.attempt(proposal._replace(correction=correction / local.problem.step_scale))
    if trial.decision is Decision.REJECTED or (trials.accepted and corrected.costs[0] < trial.costs[0]):
        return corrected
    trials.last, trials.status, trials.message = trial, Status.UNFINISHED, ""
    return trial


def _cancel(local: Linearization, x: Tensor, residuals: Tensor) -> Tensor:
    """The damped step against what the linear model missed of the residuals at x."""
    solver = local.solver
    assert isinstance(solver, LeastSquaresSolver)
    return solver.solve_residuals(solver.system.jacobian.times(x - local.x) - _change(local, residuals))


def _change(local: Linearization, residuals: Tensor) -> Tensor:
    """From those at the linearized point, under the weights of a robust loss."""
    difference = residuals - local.residuals
    return difference if local.weights is None else difference * local.weights
