"""Bounds, weak columns, plateaus and merged terms, from starts at which SciPy's `trf` finds the minimum."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import torchlm
from tests.support.curves import values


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
