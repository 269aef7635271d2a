"""Curve fitting with named parameters."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from torchlm.basics.arrays import Kind, as_predictors
from torchlm.basics.checks import check_choice
from torchlm.basics.modes import fitting_mode
from torchlm.basics.wording import counted
from torchlm.inference.covariance import require_room_for_errors
from torchlm.inference.reweighted import attached_with_noise
from torchlm.problem.columns import columns_read
from torchlm.problem.constraints import by_group, read_constraints, rules_of_ties
from torchlm.problem.curve import Curve
from torchlm.problem.data import Data, read_data
from torchlm.problem.grouped import GroupedCurve, with_groups
from torchlm.problem.labels import PointLabels
from torchlm.problem.losses import LOSSES
from torchlm.problem.names import bounds_of_ties, declare, read_signature, space_of_one_fit
from torchlm.problem.noise import Noise
from torchlm.problem.orthogonal import with_sigma_x
from torchlm.problem.space import Space
from torchlm.problem.variance import AS_GIVEN, NoiseModel
from torchlm.results.estimate import Estimate
from torchlm.results.fit import Fit, labels_of
from torchlm.solver.compiled.run import recalled
from torchlm.solver.large_data import confirmed
from torchlm.solver.reweighting import reweighted
from torchlm.solver.run import Solution
from torchlm.solver.settings import Settings
from torchlm.starts.curve_search import Search
from torchlm.starts.plan import solve_curve


def _in_either_shape(curve_of: Callable[[Space], Curve], space: Space, with_axes: Callable[[], Space]) -> Curve:
    """An array of one entry is taken for a number, unless the model needs the array."""
    try:
        return curve_of(space)
    except (IndexError, TypeError, ValueError, RuntimeError):
        with suppress(IndexError, TypeError, ValueError, RuntimeError):
            if (other := with_axes()).shapes != space.shapes:
                return curve_of(other)
        raise


def _without_unused_columns(function: Callable[..., Any], data: Data, space: Space, kind: Kind) -> Data:
    if not isinstance(data.x, dict) or len(data.x) < 2:
        return data
    some = data
    if data.index is not None and data.index.ndim == 1:
        largest = int(data.index.bincount().argmax())
        some, space = data.group(largest), space.in_group(largest)
    elif data.index is not None:
        space = space.in_group(0)
    used = columns_read(function, some.x, space.values(next(space.trial_points())), not kind.tensors)
    x, sigma_x = (each and {key: each[key] for key in used} for each in (data.x, data.sigma_x))
    return replace(data, x=x, sigma_x=sigma_x if sigma_x and any(s is not None for s in sigma_x.values()) else None)


def fit(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    p0: Any = None,
    *,
    sigma: Any = None,
    sigma_x: Any = None,
    absolute_sigma: bool = False,
    weights: Any = None,
    bounds: Any = None,
    fixed: Mapping[str, Any] | None = None,
    prior: Mapping[str, tuple[Any, Any]] | None = None,
    tied: Mapping[str, Callable[..., Any]] | None = None,
    groups: Any = None,
    shared: Iterable[str] = (),
    loss: str = "linear",
    f_scale: float = 1.0,
    nan_policy: str = "raise",
    starts: int | None = None,
    seed: int | None = 0,
    search_budget: int | None = None,
    constraints: Any = None,
    **options: Any,
) -> Fit:
    """Fit y ≈ model(x, *parameters), and say how well the data determine each parameter.

    Args:
        model: model(x, a, b, …), whose signature names the parameters. Written with torch it gets exact derivatives,
            as it does with NumPy where it can be traced.
        x: A tensor, array, pandas column or list. Several predictors are a tuple of these, a 2-D array, a dict or a
            data frame; the model gets a data frame as a dict of its columns, and those that it does not read may hold
            anything. What is no array of numbers in a tuple or a dict, such as a setting, reaches the model as it is.
        y: Of the shape that the model returns; real or complex. pandas' Series and frames among the other
            arguments are matched with it by their labels.
        p0: The start: a dict by name, or a sequence. Parameters that it leaves out start from their default in the
            signature, and are searched for if they have none. A parameter is an array if its start, bounds, fixed
            value or prior is one.
        sigma: The standard deviation of y, one or one for each point; or its (m, m) covariance matrix. For complex y,
            a complex `sigma` holds those of the real and of the imaginary part. A function of the prediction, such as
            `lambda f: 0.05 + 0.1 * f`, gives weights that follow the fit until they settle. "per_output" estimates a
            noise level for each column of y, by maximum likelihood.
        sigma_x: The standard deviation of x, on the scale of `sigma`, which is 1 if it is left out. The fit then takes
            the distances to the curve (orthogonal distance regression). It is nested as x is, with 0 or None for what
            is exact.
        absolute_sigma: Whether `sigma` is the true size of the noise, or is to be rescaled by the residuals.
        weights: 1/σ² for each point, where 0 leaves a point out; or "relative" for 1/|y|², which minimizes the
            relative residuals. For noise in proportion to the curve, pass `sigma=abs` instead.
        bounds: {name: (low, high)}, with None for no limit; or SciPy's (lows, highs). They hold for tied
            parameters too.
        fixed: {name: value}.
        prior: {name: (mean, sd)}. Each adds ½((value − mean)/sd)² to the cost. Unless `sigma` states the size of the
            noise, that is estimated, and these terms are multiplied by its variance.
        tied: {name: function}. The parameter is computed from those that the function's arguments name.
        groups: A label for each point, or for each row of y. The model is written for one group, and each group gets
            its own value of every parameter. These may be given in `p0`, `bounds`, `fixed` and `prior` as a dict by
            label, or as an array in the order of the sorted labels.
        shared: The parameters that have one value for all the groups.
        loss: "linear"; the robust "soft_l1", "huber", "cauchy" or "arctan"; or "poisson" for counts.
        f_scale: The size of weighted residual at which a robust loss takes effect.
        nan_policy: "raise", or "omit" to leave out the points that have a NaN.
        starts: Search from this many starts, even if `p0` is complete.
        seed: Of the search.
        search_budget: The most evaluations of the model in the search.
        constraints: A `Constraint` or a list of them, whose functions name the parameters that they need. The start
            need not satisfy them. With `groups`, each is written for one group and holds in all.
        **options: `method` ("lm", "gauss_newton", "newton" or "steepest_descent"), `max_iter`, `max_nfev`, `progress`,
            `callback` (which gets each `Iteration`), `writer`, and the solver options of `LevenbergMarquardt`, where
            `damping` is "trust_region" by default. `compile` says whether to run the fit as machine code: "auto", the
            default, does once the fits of this model have cost as much as compiling it.

    Returns:
        A `Fit`, also when the run fails: see its `success` and `message`. If the data, the weights or a tensor that the
        model closes over require gradients, its `params` carry them.

    Raises:
        ValueError: For data that are empty, not finite or of the wrong shape; fewer points than parameters; an unknown
            name; or a start outside the bounds or the model's domain.

    >>> import torch, torchlm
    >>> def decay(t, dose, rate):
    ...     return dose * torch.exp(-rate * t)
    >>> t = [0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8]
    >>> c = [19.21, 18.15, 15.36, 14.10, 12.89, 9.32, 7.45, 5.24, 3.01]
    >>> fit = torchlm.fit(decay, t, c, p0={"dose": 10, "rate": 0.5})
    >>> print(f"{fit.params['rate']:.4f} ± {fit.stderr['rate']:.4f}")
    0.2420 ± 0.0081
    """
    kind = Kind.of(x=x, y=y, p0=p0, sigma=sigma, sigma_x=sigma_x, weights=weights, fixed=fixed, prior=prior)
    check_choice("loss", loss, (*LOSSES, "poisson"))
    if absolute_sigma not in (True, False):
        raise ValueError(f"absolute_sigma must be True or False, not {absolute_sigma!r}; the errors go in sigma")
    with fitting_mode():
        given = options | {"loss": "linear" if loss == "poisson" else loss, "f_scale": f_scale}
        settings = Settings.of(fit, given, kind.device)
        signature = read_signature(model, p0, fixed, tied)
        declared = declare(signature, p0, bounds, fixed, prior)
        observed = kind.take(y, "y")
        rows = PointLabels(y, tuple(observed.shape))
        x, sigma_x, groups = rows.ordered(x, "x"), rows.ordered(sigma_x, "sigma_x"), rows.ordered(groups, "groups")
        sigma, weights = rows.noise(sigma, "sigma"), rows.noise(weights, "weights")
        data = Data(None if x is None else as_predictors(x, kind.take, settings=True), Noise(observed))
        shared = () if shared is None else shared
        if groups is None and tuple(shared):
            raise ValueError("shared names the parameters that are common to all groups, so it needs groups= too")
        grouping, data = (None, data) if groups is None else with_groups(data, groups)
        space_of = partial(space_of_one_fit, declared, kind, signature.ties, grouping, shared)
        space = space_of()
        data = data if sigma_x is None else with_sigma_x(data, sigma_x, kind)
        data = _without_unused_columns(signature.function, data, space, kind)
        noise = AS_GIVEN
        if callable(sigma) or isinstance(sigma, str):
            is_robust = settings.options.robust_loss is not None
            noise, sigma = NoiseModel.of(sigma, y, data, is_robust, not kind.tensors), 1.0
        data = read_data(data, kind, sigma, weights, loss == "poisson", nan_policy)
        is_stated = data.sigma_x is not None or (data.noise.stated and not noise.sets_weights)
        if space.priors and not (is_stated or absolute_sigma or data.noise.known):
            noise = replace(noise, prior_scale=1.0)
        rules = [] if constraints is None else read_constraints(constraints)
        rules += [] if signature.ties is None else rules_of_ties(bounds_of_ties(signature, bounds))
        rules = rules if grouping is None else [by_group(rule, grouping) for rule in rules]
        solver = settings.options
        in_blocks = grouping is not None and data.noise.independent
        width = (space.is_shared if in_blocks else space.start).numel()
        require_room_for_errors(width, space.start, settings.derivatives.memory_limit)

        def curve_of(space: Space) -> Curve:
            given, in_numpy = (signature.function, data, space), not kind.tensors
            trace = partial(GroupedCurve.of, *given, solver.robust_loss, in_numpy, solver.jacobian)
            is_one_run = starts is None and noise is AS_GIVEN and not rules
            return recalled(trace, *given, settings, in_numpy) if is_one_run else trace()

        curve = _in_either_shape(curve_of, space, lambda: space_of(keep_axes=True))
        if rules:
            curve = curve.under(rules, not kind.tensors)
        space = curve.space
        if data.count + space.priors + space.equations < (
            needed := (space.start if grouping is None else space.is_shared).numel()
        ):
            raise ValueError(
                f"y has {counted(data.count, 'point')}, fewer than the {needed} free parameters; add data, fix some "
                "parameters, or give them a prior"
            )
        search = Search(model, starts, seed, search_budget)
        if data.sigma_x is not None:
            curve.check_errors_in_x(curve.probe.points())

        def solve(curve: Curve, settings: Settings, searches: bool = True) -> tuple[Curve, Solution]:
            return confirmed(curve, lambda each: solve_curve(each, search if searches else Search(model), settings))

        if noise is AS_GIVEN:
            curve, solution = solve(curve, settings)
        else:
            searches = starts is not None or space.has_gaps
            curve, solution, noise = reweighted(curve, noise, solve, settings, searches)
        if data.sigma_x is not None:
            curve.check_errors_in_x(solution.x[None])
        values = (
            solution.x
            if solution.is_constant
            else attached_with_noise(curve, noise, solution.x, solution.pinned, solution.standing)
        )
        kind = kind._replace(tensors=True) if values.requires_grad else kind
        estimate = Estimate.of(curve.detached(), settings, solution, bool(absolute_sigma), noise)
        return Fit(estimate, solution, space.values(values), kind, labels_of(model, x, y))
