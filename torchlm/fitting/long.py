"""A fit of very many points starts on a sample of them, and so needs only its last few iterations on them all.

The sample could miss what matters, such as a narrow peak. So its answer counts only if it determines every parameter,
and if the fit of all the points then ends within a few of its standard errors. Otherwise the fit runs from the
caller's start, as any other does.
"""

from dataclasses import replace

from torch import Tensor

from torchlm.analysis.covariance import Information
from torchlm.core.problem import Penalty
from torchlm.core.trials import BadStart
from torchlm.fitting.curve import Curve
from torchlm.fitting.driver import Settings, Solution

_POINTS = 2**14
_ERRORS = 6.0
_ITERATIONS = 200


def _head_start(curve: Curve, start: Tensor, settings: Settings) -> tuple[Tensor, Tensor] | None:
    """The parameters that a sample gives, and their standard errors."""
    sample, penalty = curve.take(curve.sample(_POINTS)), curve.parameters.penalty
    if penalty is not None:
        penalty = Penalty(penalty.stiffness * (sample.data.count / curve.data.count), penalty.centre)
        sample = replace(sample, parameters=replace(sample.parameters, penalty=penalty))
    rough = replace(settings.options, ftol=1e-7)
    try:
        found = sample.minimize(start, replace(settings.quiet(), options=rough, max_iter=_ITERATIONS))
    except BadStart:
        return None
    error = found.source.error_of(found.jacobian)
    information = Information(found.jacobian, error, penalty and penalty.stiffness, found.idle)
    errors = information.covariance(2 * found.cost / sample.data.count).diagonal().sqrt()
    return (found.x, errors + error * found.x.abs()) if found.status > 0 and errors.isfinite().all() else None


def minimize_curve(curve: Curve, start: Tensor, settings: Settings | None = None) -> Solution:
    """A run that someone watches or limits is left whole, so that its records are those of the caller's start."""
    settings = settings or curve.settings
    watched = settings.writer or settings.callback or settings.observer or settings.max_iter or settings.max_nfev
    if not watched and curve.is_long and curve.sampled(start) and (head := _head_start(curve, start, settings)):
        near, errors = head
        try:
            solution = curve.minimize(near, settings)
        except BadStart:
            return curve.minimize(start, settings)
        if solution.status > 0 and ((solution.x - near).abs() <= _ERRORS * errors).all():
            return solution
    return curve.minimize(start, settings)
