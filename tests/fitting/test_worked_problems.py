"""Problems whose answers SciPy gave at its tightest tolerances."""

import numpy as np
import pytest
import scipy.optimize
import torch
from numpy.testing import assert_allclose

import torchlm
from tests.support import data
from tests.support.curves import CONCENTRATION, HOURS, TIGHT, both_libraries, decay, errors, values


@both_libraries
def test_drug_concentration(lib):
    fit = torchlm.fit(decay(lib), HOURS, CONCENTRATION, {"dose": 10, "rate": 0.5})
    assert fit.jacobian == ("autograd" if lib is torch else "central")
    assert_allclose(values(fit), [20.241326, 0.2419701], rtol=1e-7)
    assert_allclose(errors(fit), [0.29051, 0.00814], rtol=5e-4)
    assert (fit.chi_square, fit.cost, fit.dof) == pytest.approx((1.065887, 1.065887 / 2, 7))


@both_libraries
def test_relative_residuals(lib):
    fit = torchlm.fit(decay(lib), HOURS, CONCENTRATION, [10, 0.5], weights="relative")
    assert_allclose(values(fit), [19.948487, 0.2350952], rtol=3e-7)


@pytest.mark.parametrize("jacobian", ["auto", "central", "jacrev", "jacfwd", "autograd"])
def test_steep_growth_by_every_path(jacobian):
    x = np.linspace(0, 10, 100)
    y = 10 * np.exp(0.8 * x) + 5 * np.random.default_rng(1).normal(size=100)
    fit = torchlm.fit(lambda x, a, b: a * torch.exp(b * x), x, y, [6, 0.3], jacobian=jacobian)
    assert fit.jacobian == jacobian.replace("auto", "autograd", jacobian == "auto")
    assert (np.abs(values(fit) - [10, 0.8]) < 3 * errors(fit)).all()
    assert (errors(fit) < [0.02, 2e-4]).all()


@both_libraries
@pytest.mark.parametrize("form", [tuple, np.array, list])
def test_two_predictors(lib, form):
    x = np.random.default_rng(0).uniform(0, 6, (2, 80))
    y = 2 * np.sin(1.5 * x[0]) + 3 * np.cos(2.5 * x[1])
    fit = torchlm.fit(lambda x, a, b, c, d: a * lib.sin(b * x[0]) + c * lib.cos(d * x[1]), form(x), y, [1, 1.4, 2, 2.4])
    assert_allclose(values(fit), [2, 1.5, 3, 2.5], rtol=1e-9)
    assert fit.predict(form([0, 0])) == pytest.approx(3)


def test_more_starts_leave_the_local_minimum_of_a_bad_one():
    def waves(x, a, b, c, d):
        return a * torch.sin(b * x[0]) + c * torch.cos(d * x[1])

    x = np.random.default_rng(0).uniform(0, 6, (2, 80))
    y = 2 * np.sin(1.5 * x[0]) + 3 * np.cos(2.5 * x[1])
    assert torchlm.fit(waves, x, y, [1, 4, 1, 5]).cost > 10
    fit = torchlm.fit(waves, x, y, [1, 4, 1, 5], starts=200)
    assert_allclose(np.abs(values(fit)), [2, 1.5, 3, 2.5], rtol=1e-8)
    assert fit.minima[0].cost == fit.cost < fit.minima[1].cost
    assert "minima found" in str(fit)


@both_libraries
def test_circle_through_an_arc(lib):
    random = np.random.default_rng(0)
    angle = np.linspace(0, 2, 30)
    x, y = np.array([1 + 3 * np.cos(angle), -2 + 3 * np.sin(angle)]) + 0.05 * random.normal(size=(2, 30))

    def distances(p, x, y, lib=lib):
        return lib.hypot(x - p[0], y - p[1]) - p[2]

    start = [x.mean(), y.mean(), 1]
    expected = scipy.optimize.least_squares(distances, start, "3-point", args=(x, y, np), **TIGHT)
    assert_allclose(torchlm.least_squares(distances, start, args=(x, y)).x, expected.x, rtol=1e-7)


def test_geodesic_acceleration_shortens_a_curved_valley():
    runs = [
        torchlm.least_squares(lambda x: [100 * (x[1] - x[0] ** 2), 1 - x[0]], [-0.5, 1.75], geodesic=geodesic)
        for geodesic in (False, True)
    ]
    assert_allclose([run.x for run in runs], np.ones((2, 2)), rtol=1e-10)
    assert runs[1].njev < runs[0].njev


def _theophylline(lib, dose):
    return lambda t, ke, ka, cl: dose * ke * ka / (cl * (ka - ke)) * (lib.exp(-ke * t) - lib.exp(-ka * t))


def _rows(name, column=None, value=None):
    table = data.table(name)
    return {key: each if column is None else each[table[column] == value] for key, each in table.items()}


@both_libraries
def test_real_data(lib):
    enzyme, oxygen, assay = _rows("puromycin", "state", "treated"), _rows("bod"), _rows("dnase", "Run", 1)
    drug, oral, diet = _rows("indometh", "Subject", 1), _rows("theoph", "Subject", 1), _rows("wtloss")
    cases = [
        (lambda c, v, k: v * c / (k + c), enzyme["conc"], enzyme["rate"], [200, 0.05], [212.68374, 0.06412128]),
        (
            lambda t, a, k: a * (1 - lib.exp(-k * t)),
            oxygen["Time"],
            oxygen["demand"],
            [20, 0.5],
            [19.142575, 0.5310914],
        ),
        (
            lambda c, a, m, s: a / (1 + lib.exp((m - lib.log(c)) / s)),
            *(assay["conc"], assay["density"], [3, 0, 1], [2.3451793, 1.4830893, 1.0414547]),
        ),
        (
            lambda t, a, k, b, m: a * lib.exp(-k * t) + b * lib.exp(-m * t),
            *(drug["time"], drug["conc"], [2, 2, 0.2, 0.2], [2.029278, 1.784949, 0.191548, 0.167331]),
        ),
        (
            _theophylline(lib, oral["Dose"][0]),
            *(oral["Time"], oral["conc"], [0.08, 1.5, 0.04], [0.0539545, 1.777414, 0.0199235]),
        ),
        (
            lambda d, a, b, h: a + b * 2 ** (-d / h),
            *(diet["Days"], diet["Weight"], [90, 95, 120], [81.373817, 102.684115, 141.910364]),
        ),
    ]
    fits = [torchlm.fit(*case[:4]) for case in cases]
    for fit, case in zip(fits, cases, strict=True):
        assert_allclose(values(fit), case[4], rtol=4e-6)
    assert_allclose([errors(fit) for fit in fits[:2]], [[6.94716, 0.00828], [2.49592, 0.20308]], rtol=2e-4)
    sums = [fit.chi_square for fit in (fits[0], *fits[2:])]
    assert_allclose(sums, [1195.449, 0.004789569, 0.01178201, 4.286009, 39.2447], rtol=1e-6)


@both_libraries
def test_complex_impedance(lib):
    def circuit(w, r0, r1, c1, r2, c2, s):
        return r0 + r1 / (1 + 1j * w * r1 * c1) + r2 / (1 + 1j * w * r2 * c2) + s / lib.sqrt(1j * w)

    frequency, real, imaginary = np.loadtxt(data.path("real/battery_impedance.csv"), delimiter=",").T
    rows = imaginary < 0
    z = (real + 1j * imaginary)[rows]
    fit = torchlm.fit(circuit, 2 * np.pi * frequency[rows], z, [0.01, 0.01, 0.1, 0.01, 3, 0.005])
    assert_allclose(values(fit), [0.0165197, 0.00536964, 0.234976, 0.00886137, 3.36121, 0.00397235], rtol=1e-5)
    assert (fit.chi_square, fit.dof) == pytest.approx((1.483004e-5, 2 * 57 - 6))
    assert_allclose(fit.residuals, fit.predict() - z, atol=1e-15)
