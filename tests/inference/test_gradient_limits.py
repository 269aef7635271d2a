"""Gradients through a fit are right, or refused."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import torchlm

T = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(size=30)
Y = 3 * np.exp(-0.7 * T) * (1 + 0.08 * NOISE)
TABLE = pd.DataFrame({"t": T, "y": Y, "s": 0.1 + T, "g": T > 1}, [f"row{j}" for j in range(30)])


def test_gradients_pass_through_a_power_of_zero():
    y = torch.tensor(2 * T**1.5 + 0.1 * NOISE, requires_grad=True)
    gradients = [
        torch.autograd.grad(torchlm.fit(lambda t, a, p: a * t**p, T[j:], y[j:], [1, 1]).params["p"], y)[0]
        for j in (0, 1)  # The model is 0 at t = 0, so that point moves nothing.
    ]
    assert_allclose(*gradients, rtol=1e-5, atol=1e-9)


def test_a_backward_pass_through_a_model_that_cannot_be_traced_is_refused():
    y = torch.tensor(Y, requires_grad=True)
    with pytest.warns(UserWarning, match="carries none"):
        fit = torchlm.fit(lambda t, a, k: a * math.exp(-k) ** t, T, y, [1, 1])
    with pytest.raises(RuntimeError, match="autograd cannot follow"):
        (fit.params["k"] + y.sum()).backward()
