import numpy as np
import pytest
import scipy.special
import torch
from torch.nn import functional as F
from torch.testing import assert_close

from torchlm.residuals import cross_entropy, poisson, relative


def test_poisson_residuals_square_to_the_deviance():
    counts = torch.tensor([0, 1, 3, 40, 10_000]).repeat_interleave(7)
    mean = (counts + 0.5 * (counts == 0)) * torch.tensor([0.01, 0.8, 0.85, 0.99, 1.2, 1.25, 50]).double().repeat(5)
    residuals = poisson(mean, counts)
    np.testing.assert_allclose(residuals.square() / 2, scipy.special.kl_div(counts.numpy(), mean.numpy()), rtol=1e-10)
    assert torch.equal(residuals.sign(), (mean - counts).sign())
    assert_close(poisson(mean.float(), counts), residuals.float(), rtol=2e-5, atol=0)


def test_poisson_residuals_are_smooth_through_a_perfect_prediction():
    counts = torch.tensor([4.0, 4.0, 4.0, 0.0], dtype=torch.float64)
    mean = torch.tensor([4.0, 4 + 1e-9, 7.0, 0.3], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda value: poisson(value, counts), mean)
    assert torch.autograd.grad(poisson(mean, counts)[0], mean)[0][0] == 0.5  # 1/√k


def test_poisson_residuals_outside_their_domain_are_nan():
    assert poisson(torch.tensor([-1.0, -1.0, -9.0, 2.0]), torch.tensor([0, 3, 3, -1])).isnan().all()


@pytest.mark.parametrize("shape", [(6, 4), (3, 4, 5)])
def test_cross_entropy_residuals_square_to_the_loss(shape):
    logits = 5 * torch.randn(shape, dtype=torch.float64)
    labels = torch.randint(4, shape[:1] + shape[2:]).index_fill(0, torch.tensor(1), -100)
    assert_close(cross_entropy(logits, labels).square().sum(1) / 2, F.cross_entropy(logits, labels, reduction="none"))
    soft = torch.randn_like(logits).softmax(1)
    expected = F.cross_entropy(logits, soft, reduction="none") - torch.special.entr(soft).sum(1)
    assert_close(cross_entropy(logits, soft).square().sum(1) / 2, expected)


def test_cross_entropy_keeps_its_digits_and_gradient_for_confident_answers():
    margins = torch.tensor([-300.0, -20, 10, 20, 100, 300], requires_grad=True)
    residuals = cross_entropy(torch.stack([margins, torch.zeros(6)], 1), torch.zeros(6, dtype=torch.long))
    expected = np.sqrt(2 * np.logaddexp(0, -margins.detach().double().numpy()))
    np.testing.assert_allclose(residuals.detach().norm(dim=1), expected, rtol=1e-5, atol=1e-18)
    assert torch.autograd.grad(residuals.sum(), margins)[0].isfinite().all()


@pytest.mark.parametrize("function", [relative, poisson])
def test_shapes_that_broadcast_by_accident_are_refused(function):
    with pytest.raises(ValueError, match=r"\(5, 1\).*\(5,\)"):
        function(torch.ones(5, 1), torch.ones(5))


def test_cross_entropy_refuses_labels_of_the_wrong_kind():
    with pytest.raises(ValueError, match="integer class indices"):
        cross_entropy(torch.ones(5, 3), torch.ones(5))
    with pytest.raises(ValueError, match="2 or more classes"):
        cross_entropy(torch.ones(5, 1), torch.ones(5, dtype=torch.long))
