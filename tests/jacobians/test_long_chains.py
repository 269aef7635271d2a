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
