"""A batch reaches the minima that a single fit or SciPy reaches, and calls nothing else a success."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from tests.support.batches import T, decay
from torchlm import Status, fit_batch
from torchlm.batch import review
from torchlm.solver.run import minimize


def cost_at(model, x, y, truth):
    return 0.5 * ((model(torch.tensor(x), *torch.tensor(truth).T[..., None]).numpy() - y) ** 2).sum(1)


def test_sigmoids_that_run_off_from_ones_come_back():
    def model(x, a, b, c, d):
        return a / (1 + torch.exp(b * x + c)) + d

    random, x = np.random.default_rng(5), np.linspace(-5, 5, 50)
    truth = random.uniform([2, 0.5, -2, -1], [10, 3, 2, 1], (500, 4))
    y = model(torch.tensor(x), *torch.tensor(truth).T[..., None]).numpy() + 0.05 * random.standard_normal((500, 50))
    fits = fit_batch(model, x, y.astype(np.float32), [1, 1, 1, 1])
    assert fits.success.all() and (fits.cost < 1.001 * cost_at(model, x, y, truth)).all()


def test_no_success_on_the_shoulder_of_a_robust_loss():
    def model(x, a, center, slope):
        return a * torch.sigmoid(slope * (x - center))

    random, x = np.random.default_rng(5), np.linspace(0, 4, 30, dtype=np.float32)
    y = (2 / (1 + np.exp(-3 * (x - 2))) + 0.003 * random.standard_normal((1000, 30))).astype(np.float32)
    options = {"loss": "arctan", "f_scale": 0.006}
    fits = fit_batch(model, x, y, np.array([2, 2, 3]) * (1 + 0.3 * random.choice([-1, 1], (1000, 3))), **options)
    polished = fit_batch(model, x, y.astype(float), fits.params, **options)
    assert (fits.cost < 1.001 * polished.cost)[fits.success].all() and fits.success.mean() > 0.98


@pytest.mark.parametrize("start", [[2, 0.5, 2, 0.5], [8, 0.32, -3.5, 0.32], [34, 154, 1.8, 0.44]])
def test_two_rates_that_have_merged_or_run_off_are_found(start):
    def model(t, a, k, b, m):
        return a * torch.exp(-k * t) + b * torch.exp(-m * t)

    t = np.linspace(0, 10, 40)
    y = 3 * np.exp(-2 * t) + 3 * np.exp(-0.2 * t) + 0.1 * np.random.default_rng(5).standard_normal((6, 40))
    fits = fit_batch(model, t, y, start)
    assert fits.success.all() and (fits.cost < cost_at(model, t, y, np.array([[3, 2, 3, 0.2]]))).all()


def test_bounds_at_zero_lose_no_minimum_that_scipy_finds():
    def model(x, a, u, g, c):
        return a / (1 + ((x - u) / g) ** 2) + c

    random, x, truth = np.random.default_rng(5), np.linspace(0.05, 5, 50), np.array([3, 2.5, 0.5, 0.5])
    y = model(x, *truth) + 0.02 * random.standard_normal(50)
    starts = [1, 1.5, 1, 3] * random.uniform(0.8, 1.25, (12, 4))
    theirs = [least_squares(lambda p: model(x, *p) - y, start, bounds=(0, np.inf)).cost for start in starts]
    fits = fit_batch(model, x, np.tile(y, (12, 1)), starts, bounds=(0, np.inf))
    assert (fits.cost < 1.001 * np.array(theirs)).all()


def test_every_copy_of_a_curve_with_its_minimum_on_a_kink_has_one_answer(monkeypatch):
    runs = {}

    def once(source, space, settings):
        """Copies that stall at one point get the same single fit, which is slow."""
        if (point := space.start.item()) not in runs:
            runs[point] = minimize(source, space, settings)
        return runs[point]

    monkeypatch.setattr(review, "minimize", once)
    fits = fit_batch(lambda x, a: (a - 1).abs() + 0.3 * (a - 1) + 0 * x, T[:2], -np.ones((260, 2)), [3.3])
    assert fits.success.all()
    assert_allclose(fits.params["a"], 1, rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_zeros_say_nothing_of_a_rate(dtype):
    fits = fit_batch(decay, T, np.zeros((2, len(T)), dtype), [1, 1, 1])
    assert (fits.status == Status.UNDETERMINED).all()
    assert np.isinf([fits.stderr["k"][0], fits.covariance[0, 1, 1], fits[0].stderr["k"]]).all()


def test_a_power_law_that_crawls_over_a_plateau_reaches_the_minimum_of_scipy():
    def model(x, a, b, origin):
        return a * (x - origin) ** b

    x, y = np.array([1987, 1993.85, 2003, 2010.45, 2009.3, 2019.4]), np.array([31, 8.6, 4.84, 1.96, 3.9, 1.875])
    fits = fit_batch(model, x, y[None], [-5e-4, -5e-4, 100])
    assert fits.success.all()
    assert_allclose(fits.cost, least_squares(lambda p: model(x, *p) - y, [100, -1, 1984]).cost, rtol=1e-6)


def test_a_model_that_is_called_fit_by_fit_is_not_differenced_at_a_far_worse_trial():
    rates = []

    def model(t, a, k):
        rates.append(float(k))
        return float(a) * np.exp(-float(k) * t)

    y = 2 * np.exp(-np.array([[0.1], [3]]) * T)
    y[1, 3] = np.nan
    fits = fit_batch(model, T, y, [1, 4], bounds={"k": (-20, np.array([9, 8]))})
    assert_allclose(fits.params["k"], [0.1, 3])
    wild = np.sort([rate for rate in rates if rate < -1])
    assert len(wild) and (np.diff(wild) > 1e-3).all()
