"""The test of a model against a larger one that contains it."""

import math
from dataclasses import dataclass, replace

import torch

from torchlm.basics.arrays import real_vector, shaped_like
from torchlm.basics.checks import warn
from torchlm.basics.modes import fitting_mode
from torchlm.basics.stored import Stored, public
from torchlm.basics.trees import leaves
from torchlm.basics.wording import counted
from torchlm.inference.goodness import chi_square_tail
from torchlm.problem.losses import misfit
from torchlm.problem.noise import Poisson
from torchlm.results.estimate import Estimate
from torchlm.results.fit import Fit

_SAME = 1e-6
"""The share within which two copies of the data agree, one of which may have passed through float32."""


@public()
@dataclass(frozen=True, repr=False)
class Comparison(Stored):
    """What `compare` found."""

    test: str | None
    """"F", or "likelihood ratio" if the noise is known. None between fits with equally many parameters, or if the
    one with more has the higher cost."""
    statistic: float
    """F, or the fall in χ². NaN if there is no test."""
    p_value: float
    """The chance of so large a gain from the extra parameters, if the smaller model were true."""
    dof: tuple[int, int]
    """The extra parameters, and the degrees of freedom of the larger model."""
    delta_aic: float
    """The second fit's AIC less the first's: negative if the second is to be preferred."""
    delta_bic: float

    def __repr__(self) -> str:
        criteria = f"the second fit's AIC differs by {self.delta_aic:+.4g}, and its BIC by {self.delta_bic:+.4g}"
        if self.test is None:
            why = "the larger model has the higher cost" if self.dof[0] else "the fits have equally many parameters"
            return f"No test, as {why};\n{criteria}"
        name = f"F{self.dof}" if self.test == "F" else "2 log(likelihood ratio)"
        extra = counted(self.dof[0], "extra parameter")
        return f"{name} = {self.statistic:.6g}, p = {self.p_value:.4g} for {extra};\n{criteria}"


def compare(a: Fit, b: Fit) -> Comparison:
    """Test whether the extra parameters of one fit lower the cost by more than chance would.

    The test is F where the noise is estimated, and the likelihood ratio where it is known. It holds if the smaller
    model is the larger one with parameters fixed, tied or shared, at values inside their bounds; that is not checked.
    The AIC needs no such relation. Noise that the fits estimated is taken from the larger model.

    Args:
        a: A fit.
        b: Another of the same data, with the same weights, loss and priors. Either may be the larger.

    Raises:
        ValueError: If the data, the weights, the loss or the priors differ, or if a fit failed.

    >>> import torchlm
    >>> x, y = [0, 1, 2, 3, 4, 5], [0.1, 0.9, 2.2, 2.8, 4.1, 5.0]
    >>> line, parabola = (torchlm.fit(torchlm.models.polynomial(degree), x, y) for degree in (1, 2))
    >>> round(torchlm.compare(line, parabola).p_value, 2)
    0.79
    """
    for fit in (a, b):
        if not isinstance(fit, Fit):
            raise TypeError(f"compare takes two results of torchlm.fit, not a {type(fit).__name__}")
    with fitting_mode():
        if difference := _difference(a._estimate, b._estimate):
            raise ValueError(f"the fits have different {difference}, so their costs cannot be compared; fit both alike")
    for place, fit in (("first", a), ("second", b)):
        if not fit.success:
            raise ValueError(
                f"the {place} fit failed ({fit.status.name}), so its cost need not be the least that its model allows; "
                "fit it again from another start, or with starts="
            )
    small, large = (a, b) if _rank(a) <= _rank(b) else (b, a)
    extra, gain, estimate = _rank(large) - _rank(small), 2 * (_cost_under(small, large) - large.cost), large._estimate
    rest = (extra, large.dof), b.aic - a.aic, b.bic - a.bic
    if not extra:
        return Comparison(None, math.nan, math.nan, *rest)
    if gain < -1e-3 * estimate.variance and gain < -_SAME * large.cost:
        warn(
            "the fit with more parameters has the higher cost, so it does not contain the other, or it stopped at a "
            "local minimum; start it from the other's solution",
        )
        return Comparison(None, math.nan, math.nan, *rest)
    gain = max(gain, 0.0)
    if estimate.known_noise and estimate.loss is None:
        return Comparison("likelihood ratio", gain, chi_square_tail(gain, extra), *rest)
    from scipy.special import fdtrc

    statistic = gain / extra / estimate.variance if estimate.variance else math.inf if gain else math.nan
    return Comparison("F", statistic, float(fdtrc(extra, large.dof, statistic)), *rest)


def _rank(fit: Fit) -> int:
    return int(fit._estimate.information.rank)


def _cost_under(fit: Fit, other: Fit) -> float:
    """With the noise that the other fit estimated in place of its own."""
    own, given = fit._estimate, other._estimate
    if not own.noise_model.sets_weights and own.noise_model.prior_scale is None:
        return fit.cost
    ours, theirs = (_counted(each, each.data.noise.sigma.expand(each.data.y.shape)) for each in (own, given))
    cost = misfit(real_vector(_counted(own, shaped_like(own.residuals, own.data.y)) * ours / theirs), own.loss)
    factor = (given.noise_model.prior_scale or 1) / (own.noise_model.prior_scale or 1)
    return float(cost + (0 if own.space.prior is None else factor * own.space.prior.cost(own.x)))


def _counted(estimate: Estimate, values: torch.Tensor) -> torch.Tensor:
    present = estimate.data.noise.present
    return values.reshape(-1) if present is None else values[present]


def _difference(first: Estimate, second: Estimate) -> str:
    """What differs between the problems of two fits, other than the model; empty if nothing does."""
    a, b = first.data, second.data
    if a.count != b.count:
        return f"data ({a.count:,} points and {b.count:,})"
    if isinstance(a.noise, Poisson) != isinstance(b.noise, Poisson) or first.loss != second.loss:
        return "losses"
    ours, theirs = _given(first), _given(second)
    for name, x, y in zip(("data", "sigma or weights", "sigma_x", "priors"), ours, theirs, strict=True):
        if x.shape != y.shape or not torch.allclose(x, y.to(x), _SAME, 0):
            return name
    return "" if first.known_noise == second.known_noise else "absolute_sigma"


def _given(estimate: Estimate) -> list[torch.Tensor]:
    """As vectors: the observations, their noise in y and in x, and the priors.

    Noise that was estimated is represented by what its model makes of the observations.
    """
    data, model = estimate.data, estimate.noise_model
    prior = estimate.space.with_prior_scale(1 / (model.prior_scale or 1)).prior
    noise, nothing = data.noise, estimate.x[:0]
    if model.sets_weights:
        noise = replace(noise, scale=model.first_sigma(data, estimate.eps).detach().nan_to_num(0))
    unit = torch.full_like(data.y, 1 + 1j if data.y.is_complex() else 1)
    in_x = [each.reshape(-1) for each in leaves(data.sigma_x) if each is not None]
    priors = nothing if prior is None else torch.stack([prior.precision, prior.mean + 0 * prior.precision], 1)
    return [
        real_vector(_counted(estimate, data.y)),
        real_vector(_counted(estimate, noise.whiten(unit))),
        torch.cat([nothing, *in_x]),
        nothing if prior is None else priors[prior.precision > 0].reshape(-1),
    ]
