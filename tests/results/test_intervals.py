"""Intervals, bands and sensitivity, against their definitions and against simulation."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from numpy.testing import assert_allclose

import torchlm
from tests.support import data
from tests.support.curves import both_libraries, decay, noisy_decay, values


def test_intervals_and_bands_cover_the_truth_95_times_in_100():
    """With six points the normal quantile in place of Student's would cover 88 times."""
    t, truth, random, hits = np.linspace(0, 3, 6), np.array([5, 0.7]), np.random.default_rng(0), []
    curve = decay(np)(1.0, *truth)
    for _ in range(1000):
        noise = 0.1 * random.normal(size=7)
        fit = torchlm.fit(decay(), t, decay(np)(t, *truth) + noise[:6], truth, ftol=1e-4)
        bands = [fit.predict(1.0, kind)[1:] for kind in ("confidence", "prediction")]
        low, high = np.array([*fit.confidence_intervals().values(), *bands]).T
        wanted = np.array([*truth, curve, curve + noise[6]])
        hits.append((low <= wanted) & (wanted <= high))
    assert_allclose(np.mean(hits, 0), 0.95, atol=0.02)


def test_a_line_has_the_textbook_intervals_and_bands():
    x, y = noisy_decay(12)
    fit, line = torchlm.fit(lambda x, a, b: a + b * x, x, y, [0, 0]), scipy.stats.linregress(x, y)
    t, new = scipy.stats.t.ppf(0.95, 10), np.array([-1.0, 2, 9])
    for method in ("wald", "profile"):
        assert_allclose(
            fit.confidence_intervals(0.9, method)["b"], line.slope + t * line.stderr * np.array([-1, 1]), rtol=1e-6
        )
    leverage = 1 / 12 + (new - x.mean()) ** 2 / (12 * x.var())
    for kind, share in (("confidence", leverage), ("prediction", 1 + leverage)):
        centre, low, high = fit.predict(new, kind, 0.9)
        assert_allclose([high - centre, centre - low], [t * np.sqrt(share * fit.chi_square / 10)] * 2, rtol=1e-9)
    assert fit.correlation[0, 1] == pytest.approx(-x.mean() / math.sqrt(np.mean(x * x)))


def test_a_prediction_band_follows_the_noise_model():
    t, y = noisy_decay()

    def scatter(fit, x, **options):
        (centre, _, inner), (_, _, outer) = fit.predict(x, "confidence"), fit.predict(x, "prediction", **options)
        return np.sqrt((outer - centre) ** 2 - (inner - centre) ** 2) / scipy.stats.norm.ppf(0.975)

    varied = torchlm.fit(decay(), t, y, [1, 1], sigma=1 + t, absolute_sigma=True)
    assert_allclose(scatter(varied, None), 1 + t)
    assert_allclose(scatter(varied, [1, 2], sigma=[3, 4]), [3, 4])
    with pytest.raises(ValueError, match="needs sigma="):
        varied.predict([1, 2], "prediction")
    relative = torchlm.fit(decay(), t, y, [1, 1], weights="relative", absolute_sigma=True)
    assert_allclose(scatter(relative, [1, 2]), relative.predict([1, 2]))
    counts = torchlm.fit(decay(), t, np.round(9 * y), [1, 1], loss="poisson")
    assert_allclose(scatter(counts, [1, 2]) ** 2, counts.predict([1, 2]))


def test_a_band_is_infinite_where_the_data_do_not_determine_the_curve():
    x = (np.arange(6.0), 2 * np.arange(6.0))
    fit = torchlm.fit(lambda x, a, b: a * x[0] + b * x[1], x, [0, 1, 2, 3, 4, 6], [1, 1])
    assert np.isfinite(fit.predict(([1, 1], [2, 3]), "confidence")[2]).tolist() == [True, False]


@both_libraries
def test_profile_intervals_are_where_the_sum_of_squares_crosses_its_limit(lib):
    time, demand = data.table("bod")["Time"], data.table("bod")["demand"]
    fit = torchlm.fit(lambda t, a, k: a * (1 - lib.exp(-k * t)), time, demand, [20, 0.5])
    limit = fit.chi_square * (1 + scipy.stats.f.ppf(0.95, 1, 4) / 4)
    intervals = fit.confidence_intervals(method="profile")
    for k in intervals["k"]:
        assert np.linalg.lstsq((1 - np.exp(-k * time))[:, None], demand, rcond=None)[1] == pytest.approx(
            limit, rel=1e-6
        )
    for a in intervals["a"]:
        held = scipy.optimize.least_squares(lambda k, a: a * (1 - np.exp(-k * time)) - demand, 0.5, args=(a,))
        assert 2 * held.cost == pytest.approx(limit, rel=1e-6)
    low, high = intervals["k"]
    assert high - fit.params["k"] > 2 * (fit.params["k"] - low)
    # As k grows the curve tends to a constant, whose sum of squares is within the limit at this level.
    assert np.var(demand) * 6 < fit.chi_square * (1 + scipy.stats.f.ppf(0.99, 1, 4) / 4)
    assert fit.confidence_intervals(0.99, "profile")["k"][1] == math.inf


def test_a_profile_stops_at_a_bound_and_at_the_edge_of_the_domain():
    x, y = np.arange(5.0), np.array([0.3, -0.2, 0.4, -0.1, 0.2])
    bounded = torchlm.fit(lambda x, a, b: a + b * x, x, y, [1, 1], bounds={"b": (0, None)})
    assert bounded.confidence_intervals(method="profile")["b"][0] == 0
    low, high = torchlm.fit(lambda x, a: torch.sqrt(a) + 0 * x, x, y, [1]).confidence_intervals(method="profile")["a"]
    assert (low, high) == pytest.approx(
        (0, scipy.stats.t.interval(0.95, 4, y.mean(), scipy.stats.sem(y))[1] ** 2), abs=1e-7
    )


@pytest.mark.parametrize("arguments", [{"level": 95}, {"level": 0}, {"method": "jackknife"}])
def test_bad_requests_for_intervals(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        torchlm.fit(decay(), *noisy_decay(), [1, 1]).confidence_intervals(**arguments)


@both_libraries
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "relative"},
        {"sigma": 0.5 ** np.abs(np.subtract.outer(range(12), range(12)))},
        {"loss": "cauchy", "f_scale": 3},
        {"loss": "poisson"},
        {"prior": {"rate": (1, 0.05)}},
        {"sigma": lambda prediction: 1 + 0.1 * prediction},
        {"bounds": {"rate": (1, None)}},
        {"fixed": {"dose": 7}},
        {"weights": np.arange(12.0)},
    ],
)
def test_sensitivity_is_what_refitting_changed_data_gives(lib, options):
    t = np.linspace(0, 4, 12)
    y, direction = 8 * np.exp(-0.7 * t) + 3 + 2.5 * np.sin(3 * t), np.random.default_rng(0).normal(size=12)
    fit, up, down = (
        torchlm.fit(decay(lib), t, y + step * direction, [8, 1], ftol=0, **options) for step in (0, 1e-3, -1e-3)
    )
    assert_allclose(fit.sensitivity() @ direction, (values(up) - values(down)) / 2e-3, rtol=2e-5, atol=1e-9)


def test_the_second_order_term_matters_and_is_in_the_bound():
    t = np.linspace(0, 4, 12)
    y = 8 * np.exp(-0.7 * t) + 5 * np.cos(2.5 * t)
    fit = torchlm.fit(decay(), t, y, [8, 1])
    dose, rate = values(fit)
    jacobian = np.stack([np.exp(-rate * t), -dose * t * np.exp(-rate * t)], 1)
    norms = np.linalg.norm(jacobian, axis=0)
    assert np.abs(fit.sensitivity() - np.linalg.pinv(jacobian))[1].max() > 0.1 * np.abs(fit.sensitivity()[1]).max()
    assert fit.conditioning.number == pytest.approx(np.linalg.cond(jacobian / norms))
    worst = np.linalg.svd(norms[:, None] * fit.sensitivity())[2][0] * 1e-5 * np.linalg.norm(y)
    change = values(torchlm.fit(decay(), t, y + worst, [8, 1])) - values(fit)
    observed = np.linalg.norm(norms * change) / np.linalg.norm(norms * values(fit))
    assert observed == pytest.approx(fit.conditioning.bound(rhs=1e-5), rel=2e-3)


def test_sensitivity_to_complex_data():
    w, random = np.logspace(-1, 1, 9), np.random.default_rng(0)
    noise, direction = random.normal(size=(2, 9, 2)) @ [1, 1j]
    fit, up, down = (
        torchlm.fit(lambda w, r, c: r / (1 + 1j * w * c), w, 3 / (1 + 1j * w) + 0.3 * noise + step * direction, [1, 1])
        for step in (0, 1e-3, -1e-3)
    )
    assert_allclose((fit.sensitivity().conj() @ direction).real, (values(up) - values(down)) / 2e-3, rtol=1e-4)


def test_undetermined_parameters_have_infinite_sensitivity_and_condition():
    t, y = noisy_decay()
    fit = torchlm.fit(lambda t, a, b, rate: a * b * torch.exp(-rate * t), t, y, [1, 1, 1])
    assert np.isinf(fit.sensitivity()[:2]).all()
    assert_allclose(fit.sensitivity()[2], torchlm.fit(decay(), t, y, [1, 1]).sensitivity()[1], atol=1e-8)
    assert (fit.conditioning.rank, fit.conditioning.number) == (2, math.inf)
    assert fit.confidence_intervals(method="profile")["a"] == (-math.inf, math.inf)


@pytest.mark.parametrize("dof", [1, 2, 7, 500, math.inf])
def test_critical_values_are_students(dof):
    x = np.arange(2.0 + min(dof, 600))
    fit = torchlm.fit(lambda x, a, b: a + b * x, x, np.cos(x * x), [0, 0], absolute_sigma=dof == math.inf)
    for level in (1e-3, 0.5, 0.6827, 0.95, 0.999, 1 - 1e-9):
        width = (fit.confidence_intervals(level)["a"][1] - fit.params["a"]) / fit.stderr["a"]
        assert width == pytest.approx(scipy.stats.t.isf((1 - level) / 2, dof), rel=1e-8)
