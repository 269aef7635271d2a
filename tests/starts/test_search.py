import math
import random

import numpy as np
import pytest
import torch

import torchlm
from tests.support import nist, starts
from torchlm import Status

SYNTHETIC = starts.synthetic()
# The benchmark runs these too.
SLOW = {"Gauss1", "Gauss2", "Gauss3", "Chwirut1", "Chwirut2", "Lanczos1", "Lanczos2", "Kirby2", "ENSO", "Bennett5"}
SLOW |= {"four peaks", "two sines", "narrow peak on a slope", "peak with x in 1e-12, y in 1e12"}
X = np.linspace(0, 10, 60)


def noisy(clean, size=0.02, seed=0):
    return clean + size * np.random.default_rng(seed).standard_normal(np.shape(clean))


def values(fit):
    return [float(value) for value in fit.params.values()]


def wave(x, a, w, phase):
    return a * np.sin(w * x + phase)


def peak(x, a, c, w, b):
    return a * np.exp(-0.5 * ((x - c) / w) ** 2) + b


@pytest.mark.parametrize("name", [name for name in nist.NAMES if name not in SLOW])
def test_nist_with_no_start(name):
    problem = nist.load(name)
    fit = torchlm.fit(nist.TORCH_MODELS[name], problem.x, problem.y)
    assert fit.success, fit.message
    assert 2 * fit.cost == pytest.approx(problem.sum_of_squares, rel=1e-8)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("puromycin", [212.68374, 0.06412128]),
        ("bod", [19.142575, 0.5310914]),
        ("dnase", [2.3451793, 1.4830893, 1.0414547]),
        ("indometh", [2.029278, 1.784949, 0.191548, 0.167331]),
        ("theoph", [0.0539545, 1.777414, 0.0199235]),
        ("wtloss", [81.373817, 102.684115, 141.910364]),
        ("battery_impedance", [0.0165197, 0.00536964, 0.234976, 0.00886137, 3.36121, 0.00397235]),
    ],
)
def test_measured_curves_with_no_start(name, expected):
    """The values are SciPy's from a good start. Like terms may trade places."""
    problem = starts.MEASURED[name]()
    fit = torchlm.fit(problem.model, problem.x, problem.y)
    assert fit.success, fit.message
    assert sorted(values(fit)) == pytest.approx(sorted(expected), rel=1e-5)


@pytest.mark.parametrize("name", [name for name in SYNTHETIC if name not in SLOW])
def test_problems_that_trap_a_local_solver(name):
    problem = SYNTHETIC[name]
    fit = torchlm.fit(problem.model, problem.x, problem.y)
    assert fit.success, fit.message
    assert problem.sum_of_squares(values(fit)) <= problem.lowest() * (1 + 1e-7)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("truth", [(2, 14.2, 2.9), (1, 3.1, -0.4)])
def test_the_plainest_twin_is_returned(truth, seed):
    """Not a negative amplitude, a phase beyond π or an aliased frequency."""
    x = X + 0.37
    assert values(torchlm.fit(wave, x, noisy(wave(x, *truth)), seed=seed)) == pytest.approx(truth, abs=0.05)


def test_twins_are_plain_on_a_subsample_too():
    problem = SYNTHETIC["narrow peak on a slope"]
    assert values(torchlm.fit(problem.model, problem.x, problem.y)) == pytest.approx(problem.near, rel=0.1)


def test_a_seed_fixes_the_result_and_no_global_generator_moves():
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    y, before = noisy(wave(X, 2, 5, 1)), states()
    first = torchlm.fit(wave, X, y, seed=3)
    assert states() == before
    torch.manual_seed(99)
    assert torchlm.fit(wave, X, y, seed=3).minima == first.minima != torchlm.fit(wave, X, y, seed=4).minima


def test_starts_searches_around_a_start_that_is_trapped():
    problem = SYNTHETIC["waves in two predictors"]
    far = (1, 1, 1, 1)
    alone = torchlm.fit(problem.model, problem.x, problem.y, far)
    searched = torchlm.fit(problem.model, problem.x, problem.y, far, starts=100)
    assert searched.cost < alone.cost / 10
    assert values(searched) == pytest.approx(problem.near, rel=0.05)
    assert alone.minima == []
    assert sum(minimum.count for minimum in searched.minima) <= 100


def test_one_start_is_the_plain_fit():
    y = noisy(peak(X, 3, 6, -0.5, 1))
    plain, searched = (torchlm.fit(peak, X, y, (2, 5.8, -1, 0), starts=count) for count in (None, 1))
    assert searched.success
    assert values(searched) == values(plain)


def test_a_partial_start_is_completed_and_chooses_among_twins():
    def two(x, a, k, b, m):
        return a * np.exp(-k * x) + b * np.exp(-m * x)

    y = noisy(two(X, 5, 3, 2, 0.2), 0.002)
    assert values(torchlm.fit(two, X, y, {"k": 2})) == pytest.approx([5, 3, 2, 0.2], rel=0.02)
    assert values(torchlm.fit(two, X, y, {"m": 2})) == pytest.approx([2, 0.2, 5, 3], rel=0.02)


def test_minima_are_listed_with_their_costs_and_a_close_one_is_reported():
    def one(x, a, c):
        return peak(x, a, c, 0.4, 0)

    y = one(X, 3, 2.5) + one(X, 2.99, 7.5)
    fit = torchlm.fit(one, X, y)
    best, second = fit.minima[:2]
    assert [best.params["c"], second.params["c"]] == pytest.approx([2.5, 7.5])
    assert [best.cost, second.cost] == pytest.approx([0.5 * np.sum(one(X, a, 2.5) ** 2) for a in (2.99, 3)])
    assert min(best.count, second.count) > 1
    assert "another minimum fits about as well" in " ".join(str(fit).split())
    assert "as well" not in " ".join(str(torchlm.fit(one, X, noisy(one(X, 3, 2.5) + one(X, 0.3, 7.5)))).split())


def test_other_values_that_give_the_same_curve_are_reported():
    def oral(t, a, ka, ke):
        return a * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))

    assert "give the same curve" in " ".join(str(torchlm.fit(oral, X, noisy(oral(X, 5, 2, 0.2)))).split())


@pytest.mark.parametrize("bounds", [{"c": (5, 10)}, {"c": (5, None), "a": (0, 1.5), "b": (0.5, None), "w": (0.1, 1)}])
def test_no_evaluation_leaves_the_bounds(bounds):
    def guarded(x, a, c, w, b):
        given = {"a": a, "c": c, "w": w, "b": b}
        strays.extend(
            n for n, (low, high) in bounds.items() if np.any((given[n] < low) | (given[n] > (high or np.inf)))
        )
        return peak(x, a, c, w, b)

    strays, y = [], noisy(peak(X, 3, 2, 0.3, 1) + peak(X, 2.5, 7, 0.5, 0))
    fit = torchlm.fit(guarded, X, y, bounds=bounds)
    assert not strays
    assert fit.cost == pytest.approx(torchlm.fit(peak, X, y, (1, 7, 0.5, 1), bounds=bounds).cost)


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "cauchy", "f_scale": 2},
        {"loss": "huber", "f_scale": 2},
        {"loss": "poisson"},
        {"weights": "relative"},
        {"weights": np.arange(60) % 3},
        {"sigma": 0.5 ** np.abs(np.subtract.outer(np.arange(60), np.arange(60)))},
        {"prior": {"a": (20, 0.1), "w": (1, 0.05)}},
        {"fixed": {"b": 5}},
    ],
    ids=lambda options: " ".join(f"{k}={v}" if isinstance(v, str) else k for k, v in options.items()),
)
def test_the_search_minimizes_the_cost_that_was_asked_for(options):
    y = np.random.default_rng(0).poisson(peak(X, 40, 7, 0.6, 6)) + 1.0
    if "f_scale" in options:
        y[[5, 20]] += 500
    near = {k: v for k, v in {"a": 40, "c": 7, "w": 0.6, "b": 6}.items() if k not in options.get("fixed", ())}
    fit = torchlm.fit(peak, X, y, **options)
    assert fit.success, fit.message
    assert fit.cost <= torchlm.fit(peak, X, y, near, **options).cost * (1 + 1e-9)
    assert fit.minima[0].cost == pytest.approx(fit.cost)


def by_scalars(x, a, k):
    if k < 0:
        raise ValueError("the rate must not be negative")
    return np.array([a * math.exp(-k * each) for each in x])


def normalized(x, a, k):
    """Broadcasting runs, but mixes the starts."""
    shape = torch.exp(-k * x)
    return a * shape / shape.max()


def in_place(x, a, k):
    out = np.exp(-k * x)
    out *= a
    return out


def cumulative(x, a, k):
    """No subsample can stand in for the whole."""
    return a * torch.cumprod(torch.exp(-k * x.diff(prepend=x[:1])), 0)


@pytest.mark.parametrize(("model", "points"), [(by_scalars, 20), (normalized, 60), (in_place, 60), (cumulative, 3000)])
def test_models_that_do_not_vectorise_plainly(model, points):
    x = np.linspace(0, 1e3, points)
    assert values(torchlm.fit(model, x, 40 * np.exp(-0.004 * x))) == pytest.approx([40, 0.004])


def test_an_image_with_a_small_spot():
    def spot(xy, a, u, v, s):
        return a * torch.exp(-((xy[0] - u) ** 2 + (xy[1] - v) ** 2) / (2 * s**2))

    xy = torch.arange(90.0, dtype=torch.float64)[None], torch.arange(70.0, dtype=torch.float64)[:, None]
    y = spot(xy, 9, 61.3, 20.8, 1.5) + 0.1 * torch.randn(70, 90)
    assert values(torchlm.fit(spot, xy, y)) == pytest.approx([9, 61.3, 20.8, 1.5], rel=0.03)


def test_a_linear_model_needs_no_search():
    y = noisy(1 + 2 * X)
    fit = torchlm.fit(lambda x, a, b: a * x + b, X, y)
    assert fit.success
    assert values(fit) == pytest.approx(np.polyfit(X, y, 1))


def test_tensors_stay_on_the_device_of_the_data(device):
    x = torch.tensor(X, device=device)
    y = 2 * torch.sin(4 * x + 1)
    with torch.device("meta"):
        fit = torchlm.fit(lambda x, a, w, p: a * torch.sin(w * x + p), x, y, bounds={"a": (0, None)})
    assert values(fit) == pytest.approx([2, 4, 1])


@pytest.mark.parametrize("level", [0.0, 3.0])
@pytest.mark.parametrize(
    "model",
    [peak, wave, lambda x, a, k, b: a * np.exp(-k * x) + b, torchlm.models.gaussian, torchlm.models.logistic],
)
def test_constant_data_are_no_success(model, level):
    fit = torchlm.fit(model, X, np.full_like(X, level))
    assert fit.status == Status.UNDETERMINED
    assert "constant" in fit.message


def test_constant_data_are_fine_where_they_determine_the_model():
    assert torchlm.fit(torchlm.models.line, X, np.full_like(X, 3)).success
    points = 3 + 2 * np.cos(X / 4), noisy(1 + 2 * np.sin(X / 4), 1e-3)
    circle = torchlm.fit(lambda p, u, v, r: np.hypot(p[0] - u, p[1] - v) - r, points, np.zeros_like(X))
    assert circle.success
    assert values(circle) == pytest.approx([3, 1, 2], abs=0.01)


def test_a_model_that_is_nan_almost_everywhere_is_fitted_with_a_note():
    def narrow(x, a, k):
        return a * np.exp(-k * x) + 0 * np.sqrt((k - 0.7) * (0.8 - k))

    fit = torchlm.fit(narrow, X, 2 * np.exp(-0.73 * X))
    assert values(fit) == pytest.approx([2, 0.73])
    assert "NaN or inf at" in " ".join(str(fit).split())


def test_a_minimum_outside_the_domain_is_no_success():
    fit = torchlm.fit(lambda x, a, k: a * np.exp(-k * x) + 0 * np.sqrt((k - 0.7) * (0.8 - k)), X, 2 * np.exp(-3 * X))
    assert not fit.success


def test_a_model_that_is_nan_everywhere_says_so():
    with pytest.raises(ValueError, match=r"NaN or inf at all .* give p0 or bounds"):
        torchlm.fit(lambda x, a, k: a * np.sqrt(-1 - k**2 - x), X, X)


def test_a_fit_of_noise_says_how_little_it_explains():
    assert "unexplained" in str(torchlm.fit(wave, X, noisy(0 * X, 1), starts=30))


@pytest.mark.parametrize("budget", [1, 300, 2000])
def test_a_spent_budget_is_kept_to_and_is_no_success(budget):
    def counted(x, a, w, phase):
        if (size := np.broadcast(a, w, phase).size) > 1:
            batched.append(size)
        return wave(x, a, w, phase)

    batched = []
    fit = torchlm.fit(counted, X, noisy(wave(X, 2, 14, 1)), search_budget=budget)
    assert fit.status == Status.UNFINISHED
    assert "search_budget" in fit.message
    assert sum(batched) <= budget + 20  # The polish differences a few columns at once.


def test_a_minimum_that_one_start_found_is_not_trusted():
    fit = torchlm.fit(wave, X, noisy(wave(X, 2, 14, 1)), starts=1)
    assert fit.status == Status.UNFINISHED
    assert "raise starts" in fit.message


@pytest.mark.parametrize("option", [{"starts": 0}, {"starts": 2.5}, {"seed": -1}, {"seed": "a"}, {"search_budget": 0}])
def test_bad_search_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        torchlm.fit(wave, X, X, **option)


def test_a_failed_curve_fit_points_to_fit():
    with pytest.raises(RuntimeError, match=r"torchlm\.fit"):
        torchlm.curve_fit(peak, X, peak(X, 3, 6, 0.5, 1), maxfev=2)


@pytest.mark.parametrize(("name", "unit"), [("Thurber", 1e12), ("MGH09", 1e-9), ("Eckerle4", 1e-12)])
def test_the_search_does_not_depend_on_units(name, unit):
    problem = nist.load(name)
    fit = torchlm.fit(nist.NUMPY_MODELS[name], problem.x * unit, problem.y / unit)
    assert 2 * fit.cost * unit**2 == pytest.approx(problem.sum_of_squares, rel=1e-7)


def test_a_model_that_raises_at_ones_is_searched():
    fit = torchlm.fit(lambda x, a, k: a * x * math.log(k - 2) + k, X, X + 4)
    assert values(fit) == pytest.approx([1 / math.log(2), 4])
