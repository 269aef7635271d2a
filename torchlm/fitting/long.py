"""A fit of very many points starts on a sample of them, and so needs only its last few iterations on them all.

The sample could miss what matters, such as a narrow peak. So its answer counts only if it determines every parameter,
and if the fit of all the points then ends within a few of its standard errors. Otherwise the fit runs from the
caller's start, as any other does.

From so good a start each step gains two or three digits, and every pass over the data is dear. Unless the caller set
the tolerances, the run stops when the steps to come would move the parameters by under a thousandth of a standard
error; and if the problem is well conditioned, a NumPy model gets forward differences.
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
_LEFT = 1e-3  # standard errors
_WELL_CONDITIONED = 1e3


def _head_start(curve: Curve, start: Tensor, settings: Settings) -> tuple[Tensor, Tensor, float] | None:
    """The parameters that a sample gives, their standard errors and its condition number."""
    sample, penalty = curve.take(curve.data.sample(_POINTS)), curve.parameters.penalty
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
    if found.status <= 0 or not errors.isfinite().all():
        return None
    values = information.singular_values
    return found.x, errors + error * found.x.abs(), (values[0] / values[-1]).item()


def _finish(curve: Curve, near: Tensor, number: float, settings: Settings) -> Solution:
    options = settings.options
    if (options.ftol, options.xtol, options.gtol) == (None, None, None) and curve.context.eps < 1e-10:
        settings = replace(settings, shortfall=_LEFT**2 / curve.data.count)
        curve = replace(curve, one_sided=options.jacobian == "auto" and number < _WELL_CONDITIONED)
    return curve.minimize(near, settings)


def minimize_curve(curve: Curve, start: Tensor, settings: Settings | None = None) -> Solution:
    """A run that someone watches or limits is left whole, so that its records are those of the caller's start."""
    settings = settings or curve.settings
    watched = settings.writer or settings.callback or settings.observer or settings.max_iter or settings.max_nfev
    if not watched and curve.is_long and curve.sampled(start) and (head := _head_start(curve, start, settings)):
        near, errors, number = head
        try:
            solution = _finish(curve, near, number, settings)
        except BadStart:
            return curve.minimize(start, settings)
        if solution.status > 0 and ((solution.x - near).abs() <= _ERRORS * errors).all():
            return solution
    return curve.minimize(start, settings)
