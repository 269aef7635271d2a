"""The runs that make up one fit: the search for a start, if it needs one, and the descent."""

import math
from contextlib import suppress
from dataclasses import replace

from torchlm.problem.curve import LARGE, Curve
from torchlm.problem.grouped import GroupedCurve
from torchlm.solver.large_data import minimize_curve
from torchlm.solver.run import Solution
from torchlm.solver.settings import Settings
from torchlm.solver.trials import BadStart
from torchlm.starts.curve_search import Search
from torchlm.starts.groups import GroupStarts

_MINIMA = 3
_SAMPLE = 2**12  # points


def solve_curve(curve: Curve, search: Search, settings: Settings) -> Solution:
    curve, searches = curve.detached(), search.starts is not None or curve.space.has_gaps
    if curve.data.sigma_x is not None:
        return _with_errors_in_x(curve, search, settings, searches)
    if not searches:
        return minimize_curve(curve, settings)
    if not isinstance(curve, GroupedCurve):
        return search.minimize(curve, settings)
    starts = GroupStarts(curve, search, settings)
    solution = minimize_curve(curve.starting_at(starts.best()), settings)
    return replace(solution, notes=[*solution.notes, *starts.notes])


def _with_errors_in_x(curve: Curve, search: Search, settings: Settings, searches: bool) -> Solution:
    """Far from the data a curve has no clear nearest point, so the fit that takes x for exact goes first.

    A run with a budget is left whole, since the budget counts from the caller's start.
    """
    is_large = curve.data.y.numel() >= LARGE and curve.separable
    some = curve.take(curve.data.sample(_SAMPLE)) if is_large else curve
    plain, starts = some.with_exact_x(), [curve.space.start]
    if searches:
        first = solve_curve(curve.with_exact_x(), search, settings.quiet())
        starts = [first.x, *(first.x.new_tensor(list(each.params.values())) for each in first.minima[1:_MINIMA])]
    elif not (settings.max_iter or settings.max_nfev):
        with suppress(BadStart):
            rough = replace(settings.quiet(), options=replace(settings.options, ftol=1e-4), max_iter=100)
            if (first := minimize_curve(plain, rough)).status > 0:
                starts.append(first.x)
    start = starts[0] if len(starts) == 1 else min(starts, key=lambda each: some.cost(each).nan_to_num(math.inf).item())
    return minimize_curve(curve.starting_at(start), settings)
