"""The second-order correction (Fletcher, 1982) of a trial step h that gained much less than it promised.

The trial has measured what the linear model left out, d = r(θ + h) − r − Jh. The correction −(JᵀJ + μ DᵀD)⁻¹ Jᵀd
cancels as much of that as J can, for one more evaluation and no factorization. It is geodesic acceleration, paid for
only when it is needed. A long chain needs it: a step that bends the chain along its tangents also stretches every link.
"""

import math

from torch.linalg import vector_norm

from torchlm.basics.records import Status
from torchlm.linear.system import LeastSquaresSolver
from torchlm.solver.stopping import is_lost_in
from torchlm.solver.trials import Decision, Proposal, Trial, Trials

_POOR = 0.6  # A gain ratio. It is above the ½ at which the damping would settle.
_LONGEST = 0.75  # The length of a correction, as a share of the step's, beyond which the expansion does not hold.


def correct(trials: Trials, proposal: Proposal, trial: Trial) -> Trial:
    """The better of a trial and its correction, if it needs one."""
    local, change = trials.local, trial.change
    is_poor = trial.decision in (Decision.ACCEPTED, Decision.REJECTED) and -math.inf < change.gain_ratio < _POOR
    if not is_poor or trials.status or trials.count >= trials.policy.max_trials:
        return trial
    if proposal.correction is not None or is_lost_in(10 * trials.start.noise, change):
        return trial
    assert isinstance(local.solver, LeastSquaresSolver)
    difference = (local.residuals - trial.residuals) * (1.0 if local.weights is None else local.weights)
    correction = local.solver.solve_residuals(difference + local.solver.system.jacobian.times(trial.x - local.x))
    length = vector_norm(correction if proposal.scale is None else proposal.scale.sqrt() * correction)
    if not length <= _LONGEST * trial.scaled_norm:
        return trial
    corrected = trials.attempt(proposal._replace(correction=correction / local.problem.step_scale))
    if trial.decision is Decision.REJECTED or (trials.accepted and corrected.costs[0] < trial.costs[0]):
        return corrected
    trials.last, trials.status, trials.message = trial, Status.UNFINISHED, ""
    return trial
