"""A derivative of a fit is exact, or is refused."""

import pytest
import torch
from torch.autograd import forward_ad, grad

import torchlm

X = torch.linspace(0, 3, 8, dtype=torch.float64)
Y = 2 * X**1.5 + 0.1 * torch.cos(5 * X)


def growth(x, size, rate):
    return size * torch.exp(rate * x)


RATES = {
    "fit": lambda y: torchlm.fit(growth, X, y, [1, 1]).params["rate"],
    "groups": lambda y: torchlm.fit(growth, X, y, [1, 1], groups=[0, 1] * 4, shared=["rate"]).params["rate"],
    "fit_batch": lambda y: torchlm.fit_batch(growth, X, y[None], [1, 1]).params["rate"][0],
    "least_squares": lambda y: torchlm.least_squares(lambda p: growth(X, *p) - y, X.new_ones(2)).x[1],
    "solve": lambda y: torchlm.solve(lambda p: growth(X[-2:], *p) - y[-2:], X.new_ones(2)).x[1],
}


@pytest.mark.parametrize("rate", RATES.values(), ids=RATES)
def test_a_third_derivative_is_refused(rate):
    y = Y.clone().requires_grad_()
    (first,) = grad(rate(y), y, create_graph=True)
    (second,) = grad(first[-1], y, create_graph=True)
    with pytest.raises(RuntimeError, match="order 3"):
        grad(second[-1], y)


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
@pytest.mark.parametrize("rate", RATES.values(), ids=RATES)
def test_forward_mode_is_refused(rate):
    with forward_ad.dual_level(), pytest.raises(RuntimeError, match="forward-mode"):
        rate(forward_ad.make_dual(Y, torch.ones_like(Y)))


def test_a_second_derivative_is_refused_where_autograd_has_no_hessian():
    y = Y.clone().requires_grad_()
    (first,) = grad(torchlm.fit(lambda x, a, p: a * x**p, X, y, [1, 1]).params["p"], y, create_graph=True)
    with pytest.raises(RuntimeError, match=r"order 2.*a power at 0"):
        grad(first[-1], y)
