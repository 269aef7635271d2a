"""`np.convolve` with a long kernel, which a single fit computes in blocks."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchlm
from torchlm.tracing.numpy_functions import FUNCTIONS

convolve = FUNCTIONS[np.convolve]


@pytest.mark.parametrize("mode", ["full", "same", "valid"])
@pytest.mark.parametrize("lengths", [(16, 16), (17, 40), (101, 36), (64, 63)])
@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_values_and_derivatives_are_numpys(mode, lengths, unit):
    random = np.random.default_rng(0)
    a, v, da, dv = (unit * random.normal(size=length) for length in 2 * lengths)
    point, direction = (torch.tensor(a), torch.tensor(v)), (torch.tensor(da), torch.tensor(dv))
    value, slope = torch.autograd.functional.jvp(lambda a, v: convolve(a, v, mode), point, direction)
    assert_allclose(value, np.convolve(a, v, mode), atol=1e-12)
    assert_allclose(slope, np.convolve(da, v, mode) + np.convolve(a, dv, mode), atol=1e-12)


def test_a_small_tail_keeps_its_digits():
    decay, response = np.exp(-np.arange(256.0)), np.exp(-0.5 * (np.arange(32.0) - 8) ** 2)
    assert_allclose(convolve(torch.tensor(decay), torch.tensor(response)), np.convolve(decay, response), rtol=1e-13)


@pytest.mark.parametrize("jacobian", ["auto", "jacfwd", "jacrev"])
def test_a_lifetime_fit_has_exact_derivatives(jacobian):
    t = np.linspace(0, 12, 128)

    def model(t, amplitude, rate, delay):
        return np.convolve(amplitude * np.exp(-rate * t), np.exp(-0.5 * ((t - delay) / 0.2) ** 2))[: len(t)]

    fit = torchlm.fit(model, t, model(t, 100, 0.5, 1), (70, 0.8, 1.1), jacobian=jacobian)
    assert fit.success and fit.jacobian == jacobian.replace("auto", "autograd")
    assert_allclose(list(fit.params.values()), (100, 0.5, 1), rtol=1e-9)
