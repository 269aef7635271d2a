"""Bounds, weak columns, plateaus and merged terms, from starts at which SciPy's `trf` finds the minimum."""

import numpy as np
import pytest
import scipy.optimize
import torch
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import torchlm
from tests.support.curves import values
from tests.support.everyday_problems import compare


def lorentzian(x, a, u, g, c):
    return a / (1 + ((x - u) / g) ** 2) + c


def test_a_bound_at_zero_does_not_end_a_fit():
    x, truth = np.linspace(0.05, 5, 60), (3, 2.5, 0.5, 0.5)
    fit = torchlm.fit(lorentzian, x, lorentzian(x, *truth), (1, 1.5, 1, 3), bounds=(0, np.inf))
    assert fit.success
    assert_allclose(values(fit), truth, rtol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_cylinder_whose_axis_has_a_length_without_effect(seed):
    random = np.random.default_rng(seed)
    frame = np.linalg.qr(np.array([[0.3, -0.6, 0.8], *random.normal(size=(2, 3))]).T).Q.T
    angle, height = random.uniform(0, 2 * np.pi, 40), random.uniform(-40, 40, 40)
    points = np.stack([height, 90 * np.cos(angle), 90 * np.sin(angle)], 1) @ frame + (-60, -280, -20)

    def distances(p):
        return np.linalg.norm(np.cross(points - p[:3], p[3:6]), axis=1) / np.linalg.norm(p[3:6]) - p[6]

    result = torchlm.least_squares(distances, [*points.mean(0), 0, 0, 1, 75])
    assert result.success
    assert result.x[6] == pytest.approx(90)


def test_a_weak_parameter_is_not_thrown_onto_a_plateau():
    x, y = np.array([1987, 1993.85, 2003, 2010.45, 2009.3, 2019.4]), np.array([31, 8.6, 4.84, 1.96, 3.9, 1.875])
    fit = torchlm.fit(lambda x, a, b, origin: a * (x - origin) ** b, x, y, (-5e-4, -5e-4, 100))
    peer = scipy.optimize.least_squares(lambda p: p[0] * (x - p[2]) ** p[1] - y, (115, -1.1, 1983.7))
    assert fit.success
    assert fit.cost == pytest.approx(peer.cost, rel=1e-6)
    assert len(fit.history) < 200


def test_groups_under_an_adaptive_integrator_stop_at_its_noise():
    def exact(t, ka, ke):
        return 5 * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))

    def integrated(t, ka, ke):
        ka, ke, t = float(ka), float(ke), np.asarray(t)
        return solve_ivp(lambda _, y: [-ka * y[0], ka * y[0] - ke * y[1]], (0, 24), [5, 0], "LSODA", t).y[1]

    random, subject = np.random.default_rng(0), np.repeat(np.arange(4), 10)
    t = np.tile(np.geomspace(0.25, 24, 10), 4)
    y = exact(t, random.uniform(1, 2, 4)[subject], 0.1) + 0.3 * random.normal(size=40)
    fit, best = (torchlm.fit(each, t, y, (1.5, 0.08), groups=subject, shared=["ke"]) for each in (integrated, exact))
    assert fit.success
    assert fit.cost == pytest.approx(best.cost, rel=1e-2)
    assert len(fit.history) < 20


T = np.linspace(0, 10, 40)
DECAYS = 3 * np.exp(-2 * T) + 3 * np.exp(-0.2 * T)


def two_decays(t, a, k, b, m):
    return a * np.exp(-k * t) + b * np.exp(-m * t)


def merged_start(split):
    """The best single exponential, shared between two terms."""
    (height, rate), _ = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), T, DECAYS, ftol=1e-15, xtol=1e-15)
    return [split * height, rate, (1 - split) * height, rate]


@pytest.mark.parametrize("split", [0.5, 1.1, 4], ids=["a saddle", "a local minimum", "a deep one"])
def test_merged_rates_are_parted(split):
    fit = torchlm.fit(two_decays, T, DECAYS, merged_start(split))
    assert fit.success
    assert_allclose(sorted(values(fit)[1::2]), [0.2, 2], rtol=1e-6)


def test_merged_rates_are_parted_by_an_optimizer():
    p, t, y = (torch.tensor(each) for each in (merged_start(4), T, DECAYS))
    optimizer = torchlm.LevenbergMarquardt([p.requires_grad_()])
    result = optimizer.minimize(lambda: p[0] * (-p[1] * t).exp() + p[2] * (-p[3] * t).exp() - y)
    assert result.success
    assert result.cost < 1e-20


def test_a_model_that_is_redundant_everywhere_succeeds():
    fit = torchlm.fit(lambda t, a, c, k: a * c * np.exp(-k * t), T, DECAYS, [1, 2, 1])
    assert fit.success
    assert fit.params["k"] == pytest.approx(merged_start(1)[1])


def among_many(part, start, count, **options):
    """A small problem as the last parameters of a large one, whose others end at 0."""
    sizes = torch.linspace(1, 2, count, dtype=torch.float64)

    def residuals(p):
        return torch.cat([sizes * p[:count] - 0.01, sizes * p[:count] + 0.01, part(*p[count:])])

    return torchlm.least_squares(residuals, torch.cat([sizes, sizes.new_tensor(start)]), **options)


@pytest.mark.parametrize("count", [3, 600])
class TestEverySize:
    t, y = torch.tensor(T), torch.tensor(DECAYS)

    def test_merged_rates(self, count):
        def part(a, k, b, m):
            return a * (-k * self.t).exp() + b * (-m * self.t).exp() - self.y

        result = among_many(part, merged_start(0.5), count)
        assert result.success
        assert_allclose(sorted(result.x[-3::2]), [0.2, 2], rtol=1e-5)

    def test_a_runaway(self, count):
        result = among_many(lambda v, k: v * self.t / (k + self.t) - self.t - 0.01 * self.t**2, [1, 1], count)
        assert not result.success or result.x[-1] < 0

    def test_a_plateau(self, count):
        result = among_many(lambda k: (-k * (self.t + 1)).exp() - (-(self.t + 1)).exp(), [100], count)
        assert not result.success or result.x[-1] == pytest.approx(1)

    def test_a_kink(self, count):
        result = among_many(lambda a: (a - 1).abs()[None] + 1, [3], count)
        assert result.success
        assert result.x[-1] == pytest.approx(1, abs=1e-6)


def test_a_plateau_is_found_behind_many_unused_parameters():
    result = torchlm.least_squares(lambda p: np.exp(-p[-1] * (T + 1)) - np.exp(-(T + 1)), [1.0] * 80 + [2000.0])
    assert result.success
    assert result.x[-1] == pytest.approx(1)


@pytest.mark.parametrize("seed", [120, 178, 188, 764, 1792, 2627])
def test_a_run_that_is_stranded_takes_another_road(seed):
    assert compare(seed).ours == "minimum"
