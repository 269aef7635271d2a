import numpy as np
import pytest
import torch
from scipy import special

import torchlm
from tests.support.ready import CASES, bell, true_voigt
from torchlm import models

X = np.linspace(-30, 30, 601)


@pytest.mark.parametrize("widths", [(1, 1), (1, 0), (0, 1), (1, 1e-6), (1e-6, 1), (0.05, 0.01), (10, 3)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_voigt_is_scipys_from_the_gaussian_to_the_lorentzian(widths, dtype):
    x = torch.tensor(X, dtype=dtype)
    expected = true_voigt(x.double().numpy(), 1, 0, *widths)
    np.testing.assert_allclose(models.voigt(x, 1, 0, *widths), expected, rtol=0, atol=20 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("gamma", [0.7, 1e-9, 0, -1e-9])
def test_voigt_has_the_derivatives_of_the_faddeeva_function_with_no_kink_at_a_gamma_of_zero(gamma):
    def with_slope(x):
        z = (x + 1j * gamma) / np.sqrt(2)
        return special.wofz(z).real, (1j * (2j / np.sqrt(np.pi) - 2 * z * special.wofz(z))).real / np.sqrt(2)

    (value, slope), (height, rise) = with_slope(X), with_slope(0.0)
    gammas = torch.full(X.shape, gamma, dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(models.voigt(X, 1, 0, 1, gammas).sum(), gammas)
    np.testing.assert_allclose(found, slope / height - value * rise / height**2, atol=1e-7)


@pytest.mark.parametrize("name", ["voigt", "skewed_gaussian", "exponential_gaussian", "doniach"])
def test_line_shape_has_two_derivatives_far_from_its_center_too(name):
    case = CASES[name]
    x, theta = torch.tensor([-1e3, 2, 3, 5.5, 6.5, 1e3]).double(), torch.tensor(case.truth).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda theta: case.model(x, *theta), theta)
    assert torch.autograd.gradgradcheck(lambda theta: case.model(x, *theta), theta)


def test_exponential_gaussian_tends_to_the_gaussian_without_overflow():
    np.testing.assert_allclose(models.exponential_gaussian(X, 2, 1, 3, 1e9), bell(X, 2, 1, 3), atol=1e-8)


@pytest.mark.parametrize("name", ["skewed_gaussian", "exponential_gaussian", "doniach"])
def test_a_tail_is_found_on_either_side(name):
    case = CASES[name]
    x, y, _ = case.sample(np.random.default_rng(0))
    fit, mirrored = torchlm.fit(case.model, x, y), torchlm.fit(case.model, -x, y)
    assert mirrored.success
    np.testing.assert_allclose([mirrored.cost, -mirrored.params["center"]], [fit.cost, fit.params["center"]], rtol=1e-6)


def test_voigt_fits_gaussian_peaks_whichever_way_the_noise_pulls_gamma():
    x = np.linspace(-5, 5, 80)
    y = bell(x, 3, 0.4, 0.8) + np.random.default_rng(0).normal(0, 0.05, (20, 80))
    fits = torchlm.fit_batch(models.voigt, x, y, compile=False)
    assert fits.success.all()
    assert 3 < (fits.params["gamma"] < 0).sum() < 17
    assert (abs(fits.params["gamma"]) < 4 * fits.stderr["gamma"]).all()
