import numpy as np
import pytest
import torch

from tests.support.batches import START, T, decay, decays, numpy_decay
from torchlm import fit_batch


def leaf(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def rates(*arguments, **options):
    return fit_batch(*arguments, START, **options).params["k"]


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_gradients_reach_the_data_the_weights_and_the_priors(loss):
    def fitted(x, y, sigma, mean):
        return rates(decay, x, y, sigma=sigma, prior={"a": (mean, 0.5)}, loss=loss)

    arguments = leaf(T[::3]), leaf(decays(2, noise=0.2)[:, ::3]), leaf(0.3 + T[::3] / 9), leaf([2.0, 3.0])
    assert torch.autograd.gradcheck(fitted, arguments, atol=1e-6, fast_mode=True)


@pytest.mark.parametrize("mixing", [False, True])
def test_gradients_reach_a_tensor_that_the_model_closes_over_and_a_fixed_value(mixing):
    def fitted(power, level):
        def model(t, a, k, c):
            values = decay((t + 0.1) ** power, a, k, c)
            return (values + values.cumsum(0) / 100) if mixing else values

        return rates(model, T, decays(2), fixed={"c": level})

    assert torch.autograd.gradcheck(fitted, (leaf(1.1), leaf([0.5, 0.6])), atol=1e-6)


def test_gradients_pass_through_the_poisson_likelihood():
    counts = leaf(20 * decays(2, noise=0.1))
    assert torch.autograd.gradcheck(lambda y: rates(decay, T, y, loss="poisson"), counts, atol=1e-6, fast_mode=True)


def test_a_failed_member_or_a_missing_point_poisons_no_gradient():
    y, x = decays(3), np.tile(T, (3, 1))
    y[1], y[0, 4], x[2, 5] = np.nan, np.nan, np.nan
    gradients = []
    for members in ([0, 1, 2], [0, 2]):
        stretch, curves = leaf(1.0), leaf(y[members])
        rates(lambda t, a, k, c, *, s=stretch: decay(s * t, a, k, c), x[members], curves).nansum().backward()
        assert curves.grad.isfinite().all()
        gradients.append(stretch.grad)
    assert gradients[0] == pytest.approx(gradients[1])
    assert gradients[0] < 0


def test_a_parameter_at_its_bound_has_no_gradient():
    y = leaf(decays(2))
    fits = fit_batch(decay, T, y, START | {"k": 0.5}, bounds={"k": (0, np.array([0.6, 9]))})
    fits.params["k"].sum().backward()
    assert not y.grad[0].any()
    assert y.grad[1].any()


def test_a_model_that_cannot_be_traced_says_that_it_has_no_gradients():
    with pytest.warns(UserWarning, match="carries none"):
        found = rates(lambda t, a, k, c: numpy_decay(np.asarray(t), a, k, c), T, leaf(decays(2)))
    with pytest.raises(RuntimeError, match="autograd cannot follow"):
        found.sum().backward()


def test_a_member_whose_tied_parameter_is_on_a_bound_keeps_it_there_in_the_gradient():
    y = leaf(np.stack([0.5 + b * T + (0.5 - b) * T**2 for b in (0.3, 0.6)]))
    tied = {"c": lambda a, b: 1 - a - b}
    fits = fit_batch(lambda t, a, b, c: a + b * t + c * t**2, T, y, [0.3, 0.3], bounds=(0, 1), tied=tied)
    fits.params["c"].sum().backward()
    assert fits.success.all() and y.grad[0].abs().max() > 1e-3 and y.grad[1].abs().max() < 1e-12
