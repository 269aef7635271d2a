"""The result of `fit`."""

import copy
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchlm.basics.arrays import Kind, as_predictors, shaped_like
from torchlm.basics.checks import check_choice
from torchlm.basics.modes import fitting_mode
from torchlm.basics.records import Iteration, Minimum, Status
from torchlm.basics.stored import FORMAT, current_layout, public
from torchlm.basics.trees import leaves, map_arrays
from torchlm.inference.conditioning import Conditioning
from torchlm.problem.labels import PointLabels, is_labelled
from torchlm.problem.names import by_name, plain_arguments
from torchlm.results import bands
from torchlm.results import stored_fit as layout
from torchlm.results.bands import Band
from torchlm.results.bootstrap import bootstrap_intervals
from torchlm.results.contours import regions_of
from torchlm.results.estimate import Estimate
from torchlm.results.export import plain
from torchlm.results.notes import notes_on, p_value_of
from torchlm.results.picture import picture_of
from torchlm.results.plots import plot_complex_plane, plot_fit, plot_history, plot_regions
from torchlm.results.report import frame_of, report_of
from torchlm.solver.run import Solution

_SMALL = 100
"""The most values of parameters for which `to_dict` and a pickle hold their covariance."""
_ON_DEMAND = "stderr", "chi_square", "dof", "aic", "bic", "history", "notes"


def _like_fitted(x: dict[Any, Any], fitted: dict[Any, Any], kind: Kind) -> dict[Any, Any]:
    """The parts of a new x. One number may stand for a predictor that was an array."""
    x = as_predictors(x, kind.take, settings=True)
    return {
        key: kind.take(part, f"x[{key!r}]") if isinstance(fitted.get(key), Tensor) else part for key, part in x.items()
    }


def labels_of(model: Any, x: Any, y: Any) -> tuple[str, ...]:
    """For the report and the plot. A pandas column has a name."""
    name, first = getattr(model, "__name__", "<"), "x"
    with suppress(ValueError, StopIteration):
        first = next(iter(plain_arguments(model) or inspect.signature(model).parameters))
    x_name, y_name = (getattr(each, "name", None) for each in (x, y))
    columns = map(str, getattr(y, "columns", ()))
    x_name = x_name if isinstance(x_name, str) else first if first != "args" else "x"
    return "" if name.startswith("<") else f" of {name}", x_name, y_name if isinstance(y_name, str) else "y", *columns


@public()
class Fit:
    """A fitted curve. Print it for a report. Arrays are tensors if the data were, and otherwise NumPy's.

    >>> import torchlm
    >>> fit = torchlm.fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1.1, 2.9, 5.1, 6.9], p0=[0, 1])
    >>> print(f"{fit.params['b']:.2f} ± {fit.stderr['b']:.2f}, {fit.dof} degrees of freedom")
    1.96 ± 0.06, 2 degrees of freedom
    """

    params: dict[str, Any]
    """Every parameter, in the model's order, each in its shape: one that differs by group has the groups on its first
    axis. They carry gradients if the inputs require them."""
    groups: list[Any] | None = None
    """The labels of the groups, sorted."""
    noise_levels: Any = None
    """With `sigma="per_output"`: the most likely standard deviation of each column of y."""
    cost: float
    """½‖r‖², under any loss and with any priors."""
    status: Status
    message: str
    jacobian: str
    """How the derivatives were computed: "autograd", or "central" for a model that cannot be traced."""
    nfev: int
    compiled: bool = False
    """Whether machine code gave the answer."""
    minima: list[Any]
    """After a search: the distinct minima, best first, each with `params`, `cost` and the `count` of its starts."""
    multipliers: list[Any] | None = None
    """An array for each of `constraints=`, in its shape: the change of `cost` for a unit rise of the limit. It is 0
    where the constraint is not active, positive on a lower limit and negative on an upper."""
    violation: float | None = None
    """The most by which a constraint is broken, in its own units."""

    def __init__(
        self, estimate: Estimate, solution: Solution, values: Sequence[Tensor], kind: Kind, labels: tuple[str, ...]
    ) -> None:
        """`values` are those that the model takes, with any gradients. `labels` name the model and the data."""
        self._estimate, self._values, self._kind, self._labels = estimate, values, kind, labels
        space = estimate.kept.tied_space
        self.params = {name: kind.give_copy(value) for name, value in space.named(values).items()}
        self.groups = None if space.groups is None else list(space.groups.labels)
        self.cost, self.compiled = solution.cost, solution.compiled
        if space.ties is not None:  # Their errors need the user's functions, which may change.
            _ = self.stderr
        if (levels := estimate.noise_model.levels) is not None:
            self.noise_levels = kind.give(levels.clone())
        self.status, self.message, self._history = solution.status, solution.message, solution.history
        self.jacobian, self.nfev = solution.jacobian.name, solution.nfev
        if (standing := estimate.standing) is not None:
            self.multipliers, self.violation = standing.given_multipliers(kind.give), standing.violation
        self.minima, self._remarks = list(solution.minima), list(solution.notes)

    def __getstate__(self) -> dict[str, Any]:
        attributes = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        attributes |= {name: getattr(self, name) for name in _ON_DEMAND}
        with suppress(ValueError):  # With ties they need the user's functions, which may have changed.
            attributes |= {name: getattr(self, name) for name in ("covariance", "correlation") * self._is_small}
        return {
            "format": FORMAT,
            "attributes": attributes | {"minima": [tuple(each) for each in self.minima]},
            "estimate": vars(self).get("_layout") or layout.save(self._estimate),
            **self._kind._asdict(),
            "labels": self._labels,
            "values": list(self._values),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = current_layout("Fit", state)
        vars(self).update(state["attributes"], minima=[Minimum(*each) for each in state["attributes"]["minima"]])
        self._kind, self._labels = Kind(state["tensors"], state["device"]), state["labels"]
        self._layout, self._values = state["estimate"], state["values"]

    def __copy__(self) -> "Fit":
        vars(twin := Fit.__new__(Fit)).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        """What is private never changes, so the copy shares it. Parameters that carry gradients keep them."""
        memo |= {id(each): each.clone() for each in self.params.values() if isinstance(each, Tensor)}
        twin = copy.copy(self)
        vars(twin).update(copy.deepcopy({key: each for key, each in vars(self).items() if key[0] != "_"}, memo))
        return twin

    @cached_property
    def _estimate(self) -> Estimate:
        with fitting_mode():
            return layout.load(self._layout)

    @contextmanager
    def _using_model(self) -> Iterator[None]:
        """Around whatever calls the model, which must still be the one that was fitted."""
        with fitting_mode():
            self._estimate.check()
            yield

    @property
    def _is_small(self) -> bool:
        return sum(math.prod(value.shape) for value in self.params.values()) <= _SMALL

    @property
    def success(self) -> bool:
        return self.status > 0

    @cached_property
    def stderr(self) -> dict[str, Any]:
        """0 for a fixed parameter, and infinite for one that the data do not determine."""
        with fitting_mode():
            return {name: self._kind.give_copy(error) for name, error in self._estimate.errors.items()}

    @cached_property
    def chi_square(self) -> float:
        """The sum of the squared, weighted residuals; for the Poisson likelihood, the deviance."""
        return (self._estimate.residuals @ self._estimate.residuals).item()

    @cached_property
    def dof(self) -> int:
        """Points and priors, less the parameters that they determine. A complex point counts twice."""
        return self._estimate.dof

    @cached_property
    def aic(self) -> float:
        return self._estimate.criteria[0]

    @cached_property
    def bic(self) -> float:
        return self._estimate.criteria[1]

    @cached_property
    def history(self) -> list[Iteration]:
        return list(self._history)

    @cached_property
    def covariance(self) -> Any:
        """Of shape (n, n), in the order of `params`, with each array flattened."""
        with fitting_mode():
            return self._kind.give(self._estimate.full_covariance().clone())

    @cached_property
    def correlation(self) -> Any:
        with fitting_mode():
            return self._kind.give(self._estimate.full_correlation().clone())

    @cached_property
    def p_value(self) -> float:
        """The chance of a `chi_square` this large, if the model is right.

        NaN unless the noise is known (`absolute_sigma=True`, or counts) and the loss is not a robust one.
        """
        with fitting_mode():
            return p_value_of(self._estimate)

    @cached_property
    def notes(self) -> list[str]:
        """The warnings and advice at the foot of the report."""
        with fitting_mode():
            return [*notes_on(self._estimate, self.success), *self._remarks]

    @property
    def residuals(self) -> Any:
        """The weighted residuals (model − y)/σ, in the shape of y. NaN at omitted points."""
        residuals = shaped_like(self._estimate.residuals, self._estimate.data.y)
        return self._kind.give(self._estimate.data.restored(residuals, math.nan))

    @cached_property
    def conditioning(self) -> Conditioning:
        """That of the weighted Jacobian with unit columns, which does not depend on the parameters' units.

        With C the column norms, `bound(rhs=b)` is the largest ‖CΔθ‖/‖Cθ‖ for a small ‖Δy‖ = b‖y‖. It comes from
        `sensitivity`, and so has the second-order term.
        """
        with self._using_model():
            condition = self._estimate.conditioning()
        return replace(condition, singular_values=self._kind.give(condition.singular_values.clone()))

    def sensitivity(self) -> Any:
        """∂params/∂y, of shape (n, *y.shape): a small change Δy moves the parameters by `sensitivity() @ Δy`.

        It uses the exact Hessian, JᵀJ + Σ rᵢ∇²rᵢ, whose second term matters when residuals are large. Rows are 0 for
        parameters that are fixed or at a bound, and infinite for undetermined ones. For complex y the real and
        imaginary parts are the derivatives with respect to those of y.
        """
        with self._using_model():
            return self._kind.give(
                self._estimate.data.restored(self._estimate.for_all(self._estimate.sensitivity), 0.0)
            )

    def derive(self, function: Callable[..., Any]) -> tuple[Any, Any]:
        """(value, standard error) of a function of the parameters, by the delta method, with their correlations.

        Args:
            function: Its arguments name parameters, which it gets in their shapes. It may be written with torch, NumPy
                or `math`, and may return an array.

        >>> import torchlm
        >>> fit = torchlm.fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1.1, 2.9, 5.1, 6.9], p0=[0, 1])
        >>> print("the line crosses 0 at {:.3f} ± {:.3f}".format(*fit.derive(lambda a, b: -a / b)))
        the line crosses 0 at -0.541 ± 0.067
        """
        with fitting_mode():
            value, error = self._estimate.derive(function, self._values)
        return self._kind.give(value), self._kind.give(error)

    def confidence_intervals(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        names: str | Sequence[str] | None = None,
        samples: int = 2000,
        seed: int | None = 0,
    ) -> dict[str, tuple[Any, Any]]:
        """(low, high) for each parameter, in its shape and inside its bounds.

        Args:
            level: The probability that an interval covers the truth.
            method: "wald" is the estimate ± t standard errors. "profile" refits with each parameter held away from its
                estimate, and so follows the model's curvature; an end that the data do not set is infinite. "bootstrap"
                refits simulated data, as one batch, and takes the percentiles.
            names: The parameters that are wanted, by default all. It saves time in a profile.
            samples: How many data sets the bootstrap simulates.
            seed: Of the bootstrap. None gives other samples each time.

        Raises:
            RuntimeError: If a profile finds a lower minimum than the fit's, or the refits that decide an end fail.
        """
        check_choice("method", method, ("wald", "profile", "bootstrap"))
        names = list(self.params if names is None else [names] if isinstance(names, str) else names)
        by_name("names", dict.fromkeys(names), list(self.params))
        with fitting_mode() if method == "wald" else self._using_model():
            if method == "bootstrap":
                found = bootstrap_intervals(self._estimate, level, names, samples, seed)
            else:
                found = self._estimate.intervals(level, method, names)
        give = self._kind.give
        return {name: (give(found[name][0].clone()), give(found[name][1].clone())) for name in names}

    def _numbers_of(self, groups: Any) -> Tensor | None:
        if groups is None:
            return None
        if (known := self._estimate.space.groups) is None:
            raise ValueError("groups= picks among the groups of a fit, but this one has none; leave it out")
        return known.find(groups, self._kind.device)

    def _at(self, x: Any, groups: Any, evaluate: Callable[[Any, Tensor | None], Any]) -> Any:
        """A list or a dict of curves at the user's x, in the user's kind of array."""
        kind, curve = self._kind._replace(tensors=self._kind.tensors or Kind.of(x=x).tensors), self._estimate.curve
        index = self._numbers_of(groups)
        if isinstance(x, tuple) and isinstance(curve.data.x, tuple):
            x = tuple(_like_fitted(dict(enumerate(x)), dict(enumerate(curve.data.x)), kind).values())
        elif x is not None:
            x = as_predictors(x, kind.take, settings=True)
            x = _like_fitted(x, curve.data.x, kind) if isinstance(x, dict) and isinstance(curve.data.x, dict) else x
        elif index is not None:
            raise ValueError("groups= says to which groups the points of x belong; give x too")
        if x is None or index is not None or self.groups is None:
            return map_arrays(kind.give, evaluate(x, index))
        each = [evaluate(x, number) for number in torch.arange(len(self.groups), device=kind.device)]
        stacked = iter([torch.stack(parts) for parts in zip(*map(leaves, each), strict=True)])
        return map_arrays(lambda _: kind.give(next(stacked)), each[0])

    def predict(
        self, x: Any = None, interval: str | None = None, level: float = 0.95, *, sigma: Any = None, groups: Any = None
    ) -> Any:
        """The fitted model at x; with an `interval`, the tuple (prediction, low, high).

        Args:
            x: In the form that `fit` got. By default the points that were fitted.
            interval: "confidence" for the curve itself, or "prediction" for a new measurement. Both are pointwise. For
                complex data the real and imaginary parts of `low` and `high` bound those of the prediction. For counts
                neither goes below 0.
            level: The probability that the band covers.
            sigma: The standard deviation of the new measurements, on the scale of the fit's `sigma`. A prediction band
                at new x needs it if the fit was given different ones as numbers.
            groups: The label of the group that x belongs to, or one for each point. Without it, a fit with groups gives
                the curve of each at x, on a new first axis.
        """
        for first in filter(is_labelled, islice(leaves(x), 1)):
            rows = PointLabels(first, first.shape)
            x, sigma, groups = rows.ordered(x, "x"), rows.ordered(sigma, "sigma"), rows.ordered(groups, "groups")
        with self._using_model():
            is_real = not self._estimate.data.y.is_complex()
            band = Band(interval, level, None if sigma is None else self._kind.take(sigma, "sigma", real=is_real))
            curves = self._at(x, groups, partial(bands.curves, self._estimate, self._values, band))
        return curves[0] if interval is None else tuple(curves)

    def components(self, x: Any = None, *, groups: Any = None) -> dict[str, Any]:
        """The terms of a sum of `torchlm.models`, by name. They add up to `predict`, whose arguments these are.

        Any other model is one term, under its own name.
        """
        with self._using_model():
            terms = self._at(x, groups, partial(bands.components, self._estimate, self._values))
        return terms or {self._model_name or "model": self.predict(x, groups=groups)}

    @property
    def _model_name(self) -> str:
        return self._labels[0].removeprefix(" of ")

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas table with the columns value, stderr, low and high, the last two of the Wald interval at `level`.

        It has a row for each value of a parameter, by name: `km`, or `c[2]`. With groups its index is (parameter,
        group), where a shared parameter has the group "".
        """
        with fitting_mode():
            return frame_of(self._estimate, level)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, which `json.dumps` takes. Arrays become lists, and NaN and inf become None.

        The keys are `model` and the names of the attributes. The covariance of over 100 values is left out.
        """
        names = "params stderr groups success status message cost chi_square dof p_value aic bic notes".split()  # noqa: SIM905
        names += ["covariance"] * self._is_small + ["noise_levels"] * (self.noise_levels is not None)
        names += ["multipliers", "violation"] * (self.violation is not None)
        found = {name: getattr(self, name) for name in names}
        return plain({"model": self._model_name or None, **found})

    def plot(
        self,
        interval: str | None = "confidence",
        level: float = 0.95,
        *,
        ax: Any = None,
        components: bool = True,
        groups: Any = None,
        complex_plane: bool = False,
    ) -> Any:
        """A matplotlib figure: the data with the fit and its band, above the residuals y − model.

        Each group or output has its own panel. With several predictors the data are drawn against the fitted values.

        Args:
            interval: The band, as for `predict`; or None.
            level: The probability that the band covers.
            ax: Your own Axes to draw into, or a pair whose second gets the residuals. They take all the curves;
                or give one Axes for each of three or more. Labels that you have set stay.
            components: Whether to draw the terms of a sum of `torchlm.models`.
            groups: The labels of the groups to draw. By default all, or as many as fill 30 panels.
            complex_plane: Draw complex data as their imaginary against their real part: a Nyquist plot, with no band.
        """
        if complex_plane and not self._estimate.data.y.is_complex():
            raise ValueError("complex_plane=True needs complex data, but y is real; leave it out")
        with self._using_model():
            band, numbers = Band(None if complex_plane else interval, level), self._numbers_of(groups)
            picture = picture_of(self._estimate, band, components, numbers, self._labels[1:])
        if not self.success:
            picture = picture._replace(title=f"the fit failed ({self.status.name})")
        return (plot_complex_plane if complex_plane else plot_fit)(picture, ax)

    def plot_contours(
        self, a: str, b: str, levels: Any = (0.68, 0.95), *, method: str | None = None, ax: Any = None
    ) -> Any:
        """A matplotlib figure of the regions that hold two parameters together, with the probabilities `levels`.

        Args:
            a: The parameter across, as the report names it: "km", "c[2]" or "vmax[treated]".
            b: The parameter upwards.
            levels: One probability, or several.
            method: "profile" refits the other parameters on a grid, and so follows curvature and bounds. "wald" draws
                the ellipses of the covariance. The default is "profile", unless one of the two is tied.
            ax: Your own Axes to draw into.
        """
        with fitting_mode() if method == "wald" else self._using_model():
            return plot_regions(regions_of(self._estimate, (a, b), levels, method), ax)

    def plot_history(self, *, ax: Any = None) -> Any:
        """A matplotlib figure of the cost, μ and ρ at each iteration. `ax` is three Axes, or one for the cost alone."""
        return plot_history(self.history, ax)

    def __repr__(self) -> str:
        return report_of(self, self._estimate, self._labels[0]).text()

    def _repr_html_(self) -> str:
        return report_of(self, self._estimate, self._labels[0]).html()
