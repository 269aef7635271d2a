"""`sigma` as a function of the prediction, and `sigma="per_output"`."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import optimize, stats

import torchlm
from torchlm import Status

T = np.linspace(0.5, 24, 30)
START = {"dose": 5.0, "rate": 0.3}


def decay(t, dose, rate):
    return dose * np.exp(-rate * t)


def torch_decay(t, dose, rate):
    return dose * torch.exp(-rate * t)


def combined(f):
    return 0.05 + 0.1 * f


def measured(seed=0, shape=(), t=T):
    f = decay(t, 10, 0.15)
    return f + combined(f) * np.random.default_rng(seed).standard_normal((*shape, len(t)))


def values(fit):
    return np.hstack([np.asarray(each) for each in fit.params.values()])


def slopes(t, dose, rate):
    return np.stack([np.exp(-rate * t), -t * decay(t, dose, rate)], 1)


def quasi_likelihood(y, sigma=combined, t=T):
    """The root of Σ (y − f) ∇f / σ(f)², and its standard errors for known noise."""

    def equations(p):
        return (y - decay(t, *p)) / sigma(decay(t, *p)) ** 2 @ slopes(t, *p)

    p = optimize.fsolve(equations, [10, 0.15], xtol=1e-11)
    rows = slopes(t, *p) / sigma(decay(t, *p))[:, None]
    return p, np.sqrt(np.diag(np.linalg.inv(rows.T @ rows)))


@pytest.mark.parametrize(
    ("model", "sigma"),
    [
        (decay, combined),
        (decay, lambda f: 0.05 + 0.1 * torch.sqrt(f * f)),
        (torch_decay, lambda f: np.array([0.05 + 0.1 * float(each) for each in f])),
    ],
)
def test_the_answer_solves_the_quasi_likelihood_equations(model, sigma):
    expected, errors = quasi_likelihood(y := measured())
    fit = torchlm.fit(model, T, y, START, sigma=sigma, absolute_sigma=True)
    assert fit.success
    assert_allclose(values(fit), expected, rtol=1e-8)
    assert_allclose(list(fit.stderr.values()), errors, rtol=1e-6)
    likelihood = stats.norm.logpdf(y, f := decay(T, *expected), combined(f)).sum()
    assert fit.aic == pytest.approx(-2 * likelihood - len(T) * np.log(2 * np.pi) + 4)


def test_proportional_noise_is_unbiased_and_its_intervals_cover():
    t = np.linspace(0.5, 24, 100)
    y = decay(t, 10, 0.15) * (1 + 0.2 * np.random.default_rng(7).standard_normal((1500, 100)))
    fits = torchlm.fit_batch(decay, t, y, START, sigma=abs, compile=False)
    assert fits.success.all()
    for name, truth in (("dose", 10), ("rate", 0.15)):
        assert abs(fits.params[name].mean() / truth - 1) < 0.006
        assert 0.93 < np.mean(abs(fits.params[name] - truth) < stats.t.ppf(0.975, 98) * fits.stderr[name]) < 0.97
    alone = torchlm.fit(decay, t, y[3], START, sigma=abs)
    for other in (fits.params, fits[3].params):
        assert_allclose(values(alone), [np.ravel(each)[3 % np.size(each)] for each in other.values()], rtol=1e-7)
    assert alone.stderr["rate"] == pytest.approx(fits.stderr["rate"][3], rel=1e-6)


@pytest.mark.parametrize("sigma", [combined, lambda f: 0.005 * f.max() + 0.1 * f])
def test_a_batch_gives_the_function_one_curve_and_leaves_out_what_is_missing(sigma):
    y = measured(1, (4,)) * np.array([1, 10, 1, 1])[:, None]
    y[1, 5], y[2] = np.nan, np.nan
    fits = torchlm.fit_batch(decay, T, y, START, sigma=sigma, mask=[True, True, True, False])
    assert fits.status[2:].tolist() == [Status.NONFINITE, Status.MASKED]
    long = torchlm.fit_batch(
        decay, np.r_[T, T[:-1]], np.r_[y[1], y[0, :-1]], START, sigma=sigma, groups=[1] * 30 + [0] * 29
    )
    expected = quasi_likelihood(np.delete(y[1], 5), sigma, np.delete(T, 5))[0]
    for each in (fits, long, pickle.loads(pickle.dumps(fits))):
        assert_allclose([each.params["dose"][1], each.params["rate"][1]], expected, rtol=1e-7)
    assert_allclose(values(long[0]), quasi_likelihood(y[0, :-1], sigma, T[:-1])[0], rtol=1e-7)
    alone = torchlm.fit(decay, T, y[1], START, sigma=sigma, nan_policy="omit")
    assert_allclose(each[1].predict([1, 2], "prediction"), alone.predict([1, 2], "prediction"), rtol=1e-6)


def test_groups_missing_values_bounds_and_a_search():
    y, t = measured(2, (2,)).ravel(), np.r_[T, T]
    t[3], y[40] = np.nan, np.nan
    options = {"groups": np.repeat(["a", "b"], 30), "sigma": combined, "nan_policy": "omit"}
    fit = torchlm.fit(decay, t, y, bounds={"rate": (0, 1)}, **options)
    for j, (rows, gap) in enumerate([(slice(0, 30), 3), (slice(30, 60), 10)]):
        expected = quasi_likelihood(np.delete(y[rows], gap), t=np.delete(T, gap))[0]
        assert_allclose([fit.params["dose"][j], fit.params["rate"][j]], expected, rtol=1e-7)
    held = torchlm.fit(decay, T, y := measured(), [5, 0.3], sigma=combined, bounds={"rate": (0.2, 1)}, starts=8)
    dose = optimize.brentq(lambda a: (y - (f := decay(T, a, 0.2))) / combined(f) ** 2 @ f, 5, 50)
    assert_allclose(values(held), [dose, 0.2], rtol=1e-7)
    assert held.minima[0].cost == pytest.approx(held.cost, rel=1e-6)


def test_bands_intervals_and_pickles_use_the_noise_of_the_fitted_curve():
    fit = pickle.loads(pickle.dumps(torchlm.fit(decay, T, measured(), START, sigma=lambda f: 0.5 + f)))
    new = np.array([0.1, 7.0, 40.0])
    centre, _, high = fit.predict(new, "prediction")
    rows = slopes(new, *values(fit))
    variance = np.diag(rows @ fit.covariance @ rows.T) + fit.chi_square / fit.dof * (0.5 + centre) ** 2
    assert_allclose(high - centre, stats.t.ppf(0.975, fit.dof) * np.sqrt(variance), rtol=1e-6)
    for method in ("profile", "bootstrap"):
        ends = fit.confidence_intervals(method=method, names="rate", samples=400)["rate"]
        assert_allclose(ends, fit.confidence_intervals()["rate"], atol=0.4 * fit.stderr["rate"])


def test_nested_models_are_compared_under_the_weights_of_the_larger():
    y = measured()
    large = torchlm.fit(decay, T, y, START, sigma=combined)
    small = torchlm.fit(decay, T, y, {"dose": 5}, fixed={"rate": 0.145}, sigma=combined)
    gain = np.sum(((small.predict() - y) / combined(large.predict())) ** 2) - large.chi_square
    assert torchlm.compare(small, large).statistic == pytest.approx(gain / (large.chi_square / 28), rel=1e-6)
    with pytest.raises(ValueError, match="different sigma"):
        torchlm.compare(small, torchlm.fit(decay, T, y, START, sigma=abs))


@pytest.fixture
def _few_rounds(monkeypatch):
    for package in ("solver", "batch"):
        monkeypatch.setattr(f"torchlm.{package}.reweighting.ROUNDS", 12)


@pytest.mark.usefixtures("_few_rounds")
def test_weights_that_do_not_settle_are_no_success():
    """Whichever of the two points the curve is nearer to gets the smaller weight."""

    def fickle(f):
        return np.where((f > 0.5) == np.array([False, True]), 10.0, 1.0)

    def level(x, a):
        return a + 0 * x

    fit = torchlm.fit(level, [0, 1], [0, 1], [0.3], sigma=fickle)
    assert fit.status == Status.UNFINISHED and "not settled" in fit.message
    fits = torchlm.fit_batch(level, [0, 1], [[0, 1], [2, 3], [4, 5]], [0.3], sigma=fickle)
    assert fits.success.tolist() == [False, True, True]


def test_a_plateau_stays_a_failure_while_the_weights_settle():
    y = np.r_[3, 1 - 0.1 * np.cos(37 * T[1:] ** 2)]
    y[1:4] -= 0.2
    fit = torchlm.fit(lambda t, a, k: 1 + a * torch.exp(-k * (t - 0.5)), T, y, [2, 3], sigma=combined)
    assert fit.status == Status.UNDETERMINED and np.isinf(fit.stderr["k"])
    assert_allclose(fit.residuals, (fit.predict() - y) / combined(fit.predict()), atol=1e-6)


def test_the_rounds_share_one_budget_and_one_history():
    seen = []
    fit = torchlm.fit(decay, T, measured(), START, sigma=combined, callback=lambda record: seen.append(record.index))
    assert seen == [record.index for record in fit.history] == list(range(len(seen)))
    short = torchlm.fit(decay, T, measured(), START, sigma=combined, max_iter=len(seen) // 2)
    assert short.status == Status.UNFINISHED and len(short.history) == len(seen) // 2
    stopped = torchlm.fit(decay, T, measured(), START, sigma=combined, callback=lambda r: r.index == len(seen) // 2)
    assert stopped.status == Status.CALLBACK


@pytest.mark.parametrize("function", [torchlm.fit, torchlm.fit_batch])
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sigma": lambda f: -f}, "0, negative or not finite"),
        ({"sigma": lambda f: f * np.nan}, "0, negative or not finite"),
        ({"sigma": lambda f: f[:3]}, "returned shape"),
        ({"sigma": "relative"}, "function of the prediction"),
        ({"sigma": "per_output"}, "output"),
        ({"sigma": abs, "weights": 1}, "pass one"),
        ({"sigma": abs, "loss": "poisson"}, "variance from the model"),
    ],
)
def test_a_sigma_that_cannot_serve_is_refused(function, options, words):
    with pytest.raises(ValueError, match=words):
        function(decay, T, abs(measured()), START, **options)


def test_complex_data_and_outliers():
    def spiral(t, size, rate):
        return size * np.exp((1j - rate) * t)

    noise = np.random.default_rng(0).standard_normal((30, 2)) @ [1, 1j]
    y = spiral(T, 10, 0.15) * (1 + 0.05 * noise)
    y[4] *= 3
    fit = torchlm.fit(spiral, T, y, [5, 0.2], sigma=lambda f: 0.05 * abs(f), loss="huber")
    again = torchlm.fit(spiral, T, y, [5, 0.2], sigma=0.05 * abs(fit.predict()), loss="huber")
    assert_allclose(values(fit), values(again), rtol=1e-6)
    fits = torchlm.fit_batch(spiral, T, [y, y], [5, 0.2], sigma=lambda f: 0.05 * abs(f), loss="huber")
    assert_allclose(values(fits[1]), values(again), rtol=1e-5)


LEVELS = np.array([0.02, 1.0, 0.2])


def chain(t, dose, rate):
    left = dose * torch.exp(-rate * t)
    return torch.stack([left, dose - left, rate * t * left], 1)


def outputs(seed=0):
    return chain(torch.tensor(T), 10, 0.15).numpy() + LEVELS * np.random.default_rng(seed).standard_normal((30, 3))


def most_likely(y):
    """The parameters, the levels and the log-likelihood, from the likelihood with the levels eliminated."""

    def levels(p):
        return np.sqrt(np.nanmean((chain(torch.tensor(T), *p).numpy() - y) ** 2, 0))

    def cost(p):
        return np.isfinite(y).sum(0) @ (np.log(levels(p)) + (1 + np.log(2 * np.pi)) / 2)

    found = optimize.minimize(cost, [10, 0.15], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-12})
    return found.x, levels(found.x), -found.fun


def test_each_output_gets_its_most_likely_noise_level():
    y = outputs()
    y[2:9, 1] = np.nan
    expected, levels, likelihood = most_likely(y)
    frame = pd.DataFrame(y, columns=["parent", "product", "flux"])
    fit = pickle.loads(pickle.dumps(torchlm.fit(chain, T, frame, START, sigma="per_output", nan_policy="omit")))
    assert_allclose(values(fit), expected, rtol=1e-7)
    assert_allclose(fit.noise_levels, levels, rtol=1e-6)
    assert f"{levels[1]:.4g}" in next(line for line in str(fit).splitlines() if "product" in line)
    # As in any fit, the criteria leave out a constant, and one noise level.
    assert fit.aic == pytest.approx(-2 * likelihood - 83 * (1 + np.log(2 * np.pi)) + 2 * (2 + 2))
    given = torchlm.fit(chain, T, y, START, sigma=levels[None], nan_policy="omit")
    assert_allclose(fit.covariance, given.covariance, rtol=1e-5)
    band = given.predict([1, 2], "prediction", sigma=np.tile(levels, (2, 1)))
    assert_allclose(fit.predict([1, 2], "prediction"), band, rtol=1e-6)


def test_the_levels_of_outputs_are_common_to_the_groups_and_survive_a_missing_x():
    t = np.repeat(np.r_[T, T][:, None], 3, 1)
    t[7, 2] = np.nan

    def pointwise(x, dose, rate):
        return x["gain"] * dose * np.exp(-rate * x["t"])

    x = {"t": t, "gain": np.ones((60, 1)) * [1, 2, 3]}
    y = pointwise(x, 10, 0.15) + LEVELS * np.random.default_rng(0).standard_normal((60, 3))
    options = {"groups": np.repeat([0, 1], 30), "shared": ["rate"], "nan_policy": "omit"}
    fit = torchlm.fit(pointwise, x, y, START, sigma="per_output", **options)
    assert_allclose(np.nanmean(fit.residuals**2, 0), 1, rtol=1e-6)
    given = torchlm.fit(pointwise, x, y, START, sigma=fit.noise_levels[None], **options)
    assert_allclose(values(fit), values(given), rtol=1e-7)


def test_outputs_that_are_exact_absent_or_too_short():
    exact = chain(torch.tensor(T), 10, 0.15).numpy()
    exact[:, 2] = np.nan
    fit = torchlm.fit(chain, T, exact, START, sigma="per_output", nan_policy="omit")
    assert fit.success and np.isnan(fit.noise_levels[2])
    assert_allclose(values(fit), [10, 0.15], rtol=1e-9)
    short = outputs()
    short[1:, 0] = np.nan
    fit = torchlm.fit(chain, T, short, START, sigma="per_output", nan_policy="omit")
    assert fit.status == Status.UNDETERMINED and "y[:, 0]" in fit.message
    with pytest.raises(ValueError, match="transpose"):
        torchlm.fit(lambda t, dose, rate: chain(t, dose, rate).T, T, outputs().T, START, sigma="per_output")
    with pytest.raises(ValueError, match="robust"):
        torchlm.fit(chain, T, outputs(), START, sigma="per_output", loss="huber")


@pytest.mark.parametrize(
    ("model", "y", "sigma"), [(torch_decay, measured(), combined), (chain, outputs(), "per_output")]
)
def test_gradients_pass_through_the_weights(model, y, sigma):
    def rate(y):
        return torchlm.fit(model, T, y, [10, 0.15], sigma=sigma).params["rate"]

    direction = np.random.default_rng(1).standard_normal(y.shape)
    (gradient,) = torch.autograd.grad(rate(leaf := torch.tensor(y, requires_grad=True)), leaf)
    difference = (rate(y + 1e-4 * direction) - rate(y - 1e-4 * direction)) / 2e-4
    assert (gradient.numpy() * direction).sum() == pytest.approx(difference, rel=1e-4)
    assert_allclose(torchlm.fit(model, T, y, START, sigma=sigma).sensitivity()[1], gradient, rtol=1e-5, atol=1e-10)


def test_a_tensor_in_the_function_gets_its_gradient_in_a_fit_and_a_refusal_in_a_batch():
    def rate(function, floor):
        return function(torch_decay, T, torch.tensor(measured()), START, sigma=lambda f: floor + 0.1 * f).params["rate"]

    leaf = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
    difference = (rate(torchlm.fit, 0.0501) - rate(torchlm.fit, 0.0499)) / 2e-4
    assert torch.autograd.grad(rate(torchlm.fit, leaf), leaf)[0].item() == pytest.approx(difference.item(), rel=1e-3)
    with pytest.raises(RuntimeError, match="function in sigma"):
        rate(torchlm.fit_batch, leaf).backward()
