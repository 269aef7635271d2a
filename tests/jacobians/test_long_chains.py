"""A long chain of operations on few parameters is differenced, because that is less work."""

import pytest
import torch
from torch.testing import assert_close

import torchlm
from tests.support import odes


def test_a_fit_through_torchdiffeq_takes_differences_and_finds_the_same_answer():
    model, t, y = odes.dosing(doses=1, method="rk4", options={"step_size": 0.5})
    graphs = []

    def counted(t, ka, ke, volume):
        graphs.append(ka.requires_grad)
        return model(t, ka, ke, volume)

    ours = torchlm.fit(counted, t, y, [1.2, 0.15, 20])
    assert (ours.jacobian, ours.notes, sum(graphs)) == ("central", [], 1)
    exact = torchlm.fit(model, t, y, ours.params, jacobian="autograd")
    assert_close((ours.params, ours.stderr), (exact.params, exact.stderr), rtol=1e-6, atol=0)
    fits = torchlm.fit_batch(model, t, y[None], ours.params)
    assert fits.jacobian == "central"
    assert_close(fits.stderr["ka"][0], exact.stderr["ka"], rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    ("steps", "count", "dtype", "route"),
    [
        (200, 2, torch.float64, "central"),
        (20, 2, torch.float64, "autograd"),
        (200, 8, torch.float64, "autograd"),
        (200, 2, torch.float32, "autograd"),
    ],
)
def test_the_choice_counts_operations_and_parameters(steps, count, dtype, route):
    def residuals(rates):
        state = torch.ones_like(rates := rates.to(dtype))
        for _ in range(steps):
            state = state - rates * state / steps
        return state - 0.5

    assert torchlm.least_squares(residuals, torch.ones(count, dtype=dtype), max_nfev=2).history[0].jacobian == route


def test_groups_are_differenced_too_and_gradients_still_pass():
    def model(t, rate):
        state = torch.ones_like(t)
        for _ in range(200):
            state = state - rate * t * state / 200
        return state.cumsum(0)

    t = torch.tensor([1.0, 2, 1, 2], dtype=torch.float64)
    y = torch.cat([model(t[:2], 0.5), model(t[2:], 1)]).requires_grad_()
    fit = torchlm.fit(model, t, y, [0.7], groups=[0, 0, 1, 1])
    assert fit.jacobian == "central"
    slope = (model(t[:2], 0.5 + 1e-6) - model(t[:2], 0.5 - 1e-6)) / 2e-6
    assert_close(torch.autograd.grad(fit.params["rate"][0], y)[0][:2], slope / (slope @ slope))
