import numpy as np
import pytest

import torchlm
from tests.support.ready import CASES, bell
from torchlm import models

X = np.linspace(0, 10, 200)
NOISE = np.random.default_rng(0).normal(0, 0.05, len(X))


def searched(fit):
    return any(note.startswith("searched") for note in fit.notes)


@pytest.mark.parametrize("name", ["gaussian", "gaussian_2d", "two peaks on a slope"])
def test_a_good_guess_runs_no_search_and_finds_what_a_search_finds(name):
    x, y, _ = CASES[name].sample(np.random.default_rng(0))
    fit, thorough = torchlm.fit(CASES[name].model, x, y), torchlm.fit(CASES[name].model, x, y, starts=8)
    assert (fit.success, searched(fit), searched(thorough), len(fit.minima)) == (True, False, True, 1)
    np.testing.assert_allclose(list(fit.params.values()), list(thorough.params.values()), rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (models.gaussian, bell(X, 3, 2, 0.3) + bell(X, 2, 7, 0.5) + NOISE),
        (models.gaussian + models.gaussian, bell(X, 3, 2, 0.3) + NOISE),
    ],
    ids=["a feature is left", "a term has no feature"],
)
def test_a_doubtful_guess_is_followed_by_a_search(model, y):
    assert "search spent its budget" in torchlm.fit(model, X, y, search_budget=100, max_iter=30).message


def test_like_terms_take_the_order_that_suits_a_fixed_value():
    y = bell(X, 3, 2, 0.3) + bell(X, 2, 7, 0.5) + NOISE
    fit = torchlm.fit(models.gaussian + models.gaussian, X, y, fixed={"center_1": 7})
    assert not searched(fit)
    np.testing.assert_allclose(list(fit.params.values()), [2, 7, 0.5, 3, 2, 0.3], rtol=0.03)


def test_more_starts_than_the_budget_covers_are_refused():
    with pytest.raises(ValueError, match="starts=10,000,000,000 needs at least as many evaluations"):
        torchlm.fit(models.gaussian, X, NOISE, starts=10**10)


def test_dim_spots_are_guessed_with_a_positive_background():
    x = tuple(each.ravel() for each in np.meshgrid(np.arange(7.0), np.arange(7.0)))
    y = np.random.default_rng(1).poisson(models.gaussian_2d(x, 10, 3.2, 2.9, 1.3, 0.3), (300, 49))
    assert (models.gaussian_2d(x, *(v[:, None] for v in models.gaussian_2d.guess(x, y).values())) < 0).any(1).sum() > 10
    fits = torchlm.fit_batch(models.gaussian_2d, x, y, loss="poisson", compile=False)
    assert np.isfinite(fits.cost).all()
    assert fits.success.mean() > 0.98  # Where an expected count tends to 0, the last digits come slowly.
    assert abs(np.mean(fits.params["center_x"]) - 3.2) < 0.03
