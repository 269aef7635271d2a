"""A fit of very many points starts on a sample of them, and so needs only its last few iterations on them all.

The sample could miss what matters, such as a narrow peak. So its answer counts only if it determines every parameter,
and if the fit of all the points then ends within a few of its standard errors. Otherwise the fit runs from the
caller's start, as any other does.

From so good a start each step gains two or three digits, and every pass over the data is dear. Unless the caller set
the tolerances, the run stops when the steps to come would move the parameters by under a thousandth of a standard
error; and if the problem is well conditioned, a NumPy model gets forward differences.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from torch import Tensor

from torchlm.basics.arrays import real_vector
from torchlm.basics.records import Status
from torchlm.basics.tolerances import is_double
from torchlm.jacobians.source import CachedSource
from torchlm.problem.curve import Curve
from torchlm.problem.prior import Prior
from torchlm.problem.probe import points_near
from torchlm.solver.compiled.run import Run
from torchlm.solver.run import Solution
from torchlm.solver.settings import Settings
from torchlm.solver.trials import BadStart

_POINTS = 2**14
_ERRORS = 6.0
_ITERATIONS = 200
_LEFT = 1e-3  # standard errors
_WELL_CONDITIONED = 1e3


def _minimize(curve: Curve, settings: Settings) -> Solution:
    return Run(curve, settings, partial(_source, settings)).minimize()


def _source(settings: Settings, curve: Curve) -> CachedSource:
    source, data = settings.derivatives.source(curve), curve.data
    if curve.model.is_numpy and curve.first_call and data.sigma_x is None and data.index is None:
        point, output = curve.first_call  # A costly model is not called twice at its start.
        if point is curve.space.start and output.shape == data.y.shape and not settings.derivatives.in_chunks(curve):
            source.know(point, real_vector(data.noise.residuals(output)).to(point.dtype))
    return source


def _head_start(curve: Curve, settings: Settings) -> tuple[Tensor, Tensor, float] | None:
    """The parameters that a sample gives, their standard errors and its condition number."""
    sample, prior = curve.take(curve.data.sample(_POINTS)), curve.space.prior
    if prior is not None:
        prior = Prior(prior.precision * (sample.data.count / curve.data.count), prior.mean)
        sample = replace(sample, space=replace(sample.space, prior=prior))
    rough = replace(settings.quiet(), options=replace(settings.options, ftol=1e-7), max_iter=_ITERATIONS)
    rough = replace(rough, shortfall=1e-7)  # A sample is not searched for lower points, which would fit its noise.
    found = _minimize(sample, rough)
    errors = found.information.standard_errors(2 * found.cost / sample.data.count)
    if found.status <= 0 or not errors.isfinite().all():
        return None
    return found.x, errors + found.column_error * found.x.abs(), found.information.condition_number


def minimize_curve(curve: Curve, settings: Settings) -> Solution:
    """A run with a budget is left whole, since the budget counts from the caller's start."""
    options, curve = settings.options, curve.detached()
    if not (settings.max_iter or settings.max_nfev or curve.trace) and settings.derivatives.in_chunks(curve):
        with suppress(BadStart):
            if head := _head_start(curve, settings):
                (near, errors, number), finish = head, settings
                if (options.ftol, options.xtol, options.gtol) == (None, None, None) and is_double(curve.eps):
                    shortfall = _LEFT**2 / curve.data.count
                    finish = replace(settings, shortfall=shortfall, approximate=number < _WELL_CONDITIONED)
                solution = _minimize(curve.starting_at(near), finish)
                is_near = solution.status > 0 and ((solution.x - near).abs() <= _ERRORS * errors).all()
                if is_near or solution.status == Status.CALLBACK:
                    return solution
    return _minimize(curve, settings)


def confirmed(curve: Curve, solve: Callable[[Curve], Solution]) -> tuple[Curve, Solution]:
    """Solve, and again with no structure assumed if what the probe found does not hold at the solution.

    The curve that comes back serves the errors and the predictions, so it is the plain one if a faster form has failed.
    """
    solution = solve(used := curve.compact())
    if not solution.compiled:
        curve, used = curve.traced(), used.traced()
    if not curve.probe.holds_at(lambda: points_near(solution.x, curve.space)):
        solution = solve(used := curve.probed_at(None))
    return used.plain() if solution.needs_differences else used, solution
