"""`uncertainty` and `jacobian`, against closed forms and `fit`."""

import copy
import math
import pickle

import pytest
import torch
from torch.testing import assert_close

import torchlm
from tests.support.networks import plain_jacobian, regression, vector
from tests.support.small import CONCENTRATIONS, OPTIMIZERS, TIMES, decay, leaf

LM = torchlm.LevenbergMarquardt


def closed_form(jacobian, residuals, precision):
    """(covariance, noise, γ)."""
    inverse = torch.linalg.inv(jacobian.T @ jacobian + precision.diag())
    effective = (inverse @ jacobian.T @ jacobian).trace().item()
    variance = residuals.square().sum().item() / (residuals.numel() - effective)
    return variance * inverse, math.sqrt(variance), effective


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("decay_rate", [0.0, 2.5])
def test_a_linear_model_has_its_closed_form(optimizer, decay_rate, device):
    model, x, y = regression(3, 1, device=device)
    instance = optimizer(model.parameters(), weight_decay=decay_rate)
    instance.minimize(closure := lambda: model(x) - y, max_iter=20)
    design = torch.cat([x, torch.ones_like(y)], 1)
    covariance, noise, effective = closed_form(design, closure(), torch.full_like(design[0], decay_rate))
    found, (weight, bias) = instance.uncertainty(closure), model.parameters()
    assert (found.noise, found.effective_parameters) == pytest.approx((noise, effective))
    assert_close(found.covariance(), covariance)
    assert_close(found.covariance(bias, weight[0, 1:]), covariance[[3, 1, 2]][:, [3, 1, 2]])
    assert_close(found.stderr(weight), covariance.diagonal()[None, :3].sqrt())
    variances = ((design @ covariance) * design).sum(1, keepdim=True)
    assert_close(found.predict(lambda: model(x)), (model(x).detach(), variances.sqrt()))
    assert_close(found.predict(lambda: model(x), noise=True)[1], (variances + noise**2).sqrt())
    assert_close(instance.uncertainty(closure, absolute_sigma=True).covariance(), covariance / noise**2)


@pytest.mark.parametrize("options", [{}, {"loss": "soft_l1", "f_scale": 0.3}, {"jacobian": "central"}])
def test_a_curve_has_the_errors_of_fit(options):
    fit = torchlm.fit(lambda t, a, b: a * torch.exp(-b * t), TIMES, CONCENTRATIONS, p0=[10, 0.5], **options)
    p, closure = decay()
    optimizer = LM([p], **options)
    optimizer.minimize(closure)
    found = optimizer.uncertainty(closure)
    assert found.stderr(p).tolist() == pytest.approx([fit.stderr["a"], fit.stderr["b"]], rel=1e-6)
    half_life, error = found.predict(lambda: math.log(2) / p[1])
    assert error.shape == () and (error / half_life).item() == pytest.approx(fit.stderr["b"] / fit.params["b"])


@pytest.mark.parametrize("free_bias", [False, True])
@pytest.mark.parametrize(
    ("count", "parts", "limit", "tolerance"),
    [(90, 1, None, 1e-7), (20, 1, None, 1e-7), (20, 2, None, 1e-7), (90, 1, 40_000, 1e-3)],
    ids=["tall", "wide", "closures", "no_matrix_fits"],
)
def test_every_form_gives_the_same_network(count, parts, limit, tolerance, free_bias):
    model, x, y = regression(2, 10, 1, count=count)
    *weights, bias = parameters = list(model.parameters())
    groups = [{"params": weights}, {"params": [bias], "weight_decay": 0.0 if free_bias else 0.2}]
    closures = [lambda k=k: model(x[k::parts]) - y[k::parts] for k in range(parts)]
    optimizer = LM(groups, weight_decay=0.05, memory_limit=limit)
    found = optimizer.uncertainty(closures if parts > 1 else closures[0], absolute_sigma=True)
    precision = torch.tensor([0.05] * 40 + [groups[1]["weight_decay"]], dtype=x.dtype)
    covariance, noise, effective = closed_form(plain_jacobian(lambda: model(x), parameters), model(x) - y, precision)
    covariance, new, close = covariance / noise**2, 2 * x[:3], {"rtol": tolerance, "atol": tolerance}
    assert found.effective_parameters == pytest.approx(effective, rel=0.3 if limit else 1e-7)
    gradients = plain_jacobian(lambda: model(new), parameters)
    twin, twin_found = pickle.loads(pickle.dumps((model, found)))
    for network, each in ((model, found), (twin, twin_found)):
        assert_close(
            each.predict(lambda: network(new))[1][:, 0] ** 2, (gradients @ covariance @ gradients.T).diag(), **close
        )
        assert_close(each.covariance(network[2].weight, network[2].bias), covariance[30:, 30:], **close)
    optimizer.step(closures)
    moved = vector(parameters)
    assert_close(vector(map(found.stderr, parameters[2:])), covariance.diag()[30:].sqrt(), **close)
    assert torch.equal(vector(parameters), moved)
    with pytest.raises(ValueError, match="parameters have changed"):
        found.predict(lambda: model(new))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("decay_rate", [0.0, 1.0])
def test_what_the_data_do_not_determine_has_an_infinite_error(dtype, decay_rate):
    t = torch.linspace(-1, 1, 30, dtype=dtype)
    y = 2 + 3 * t + 0.1 * torch.randn_like(t)
    pair, unused, slope, frozen = (leaf(*each, dtype=dtype) for each in ([1.0, 2.0], [1.0], [0.0], [1.0]))
    groups = [{"params": [pair, unused, frozen.requires_grad_(False)]}, {"params": [slope], "weight_decay": decay_rate}]
    optimizer = LM(groups)
    optimizer.minimize(closure := lambda: pair[0] * pair[1] * frozen + slope * t - y)
    found = optimizer.uncertainty(closure)
    assert found.stderr(pair).isinf().all() and found.stderr(unused).isinf() and found.stderr(frozen) == 0
    assert found.stderr(slope).item() == pytest.approx(found.noise / math.sqrt(t @ t + decay_rate), rel=1e-4)
    assert found.predict(lambda: pair.prod())[1].item() == pytest.approx(found.noise / math.sqrt(30), rel=1e-4)
    assert found.predict(lambda: pair.sum())[1] == math.inf
    assert found.covariance(pair, slope).isfinite().tolist() == [[False] * 3, [False] * 3, [False, False, True]]


def test_as_many_parameters_as_residuals_leave_the_noise_unknown():
    p = leaf(1.0, 2.0)
    optimizer = LM([p])
    assert optimizer.uncertainty(lambda: 2 * p - 1).stderr(p).isinf().all()
    assert optimizer.uncertainty(lambda: 2 * p - 1, absolute_sigma=True).stderr(p).tolist() == pytest.approx([0.5, 0.5])


def test_looking_changes_nothing():
    model = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.BatchNorm1d(3), torch.nn.Dropout(0.1)).double()
    x, optimizer = torch.randn(20, 2).double(), LM(model.parameters(), weight_decay=0.1)
    optimizer.step(closure := lambda: model(x) - 1)
    before = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    saved, text = repr(optimizer.state_dict()), optimizer.explain()
    optimizer.jacobian(closure)
    optimizer.uncertainty(closure).predict(closure)
    assert_close((model.state_dict(), torch.get_rng_state()), before, rtol=0, atol=0)
    assert (repr(optimizer.state_dict()), optimizer.explain()) == (saved, text)


def test_wrong_use_is_refused():
    model, x, y = regression(2, 10, 1)
    optimizer, closure = LM(model.parameters(), weight_decay=1.0, memory_limit=12_000), lambda: model(x) - y
    found = optimizer.uncertainty(closure)
    for call, error, message in [
        (lambda: found.stderr(2 * model[0].weight), ValueError, "use predict"),
        (lambda: found.stderr("weight"), TypeError, "expected a parameter"),
        (lambda: found.predict(model(x)), TypeError, "lambda"),
        (lambda: found.predict(lambda: model(x).detach()), ValueError, "detached"),
        (found.covariance, MemoryError, "41 × 41"),
        (lambda: optimizer.jacobian(closure), MemoryError, "40 × 41"),
        (lambda: optimizer.uncertainty(lambda: closure().abs().sum()), ValueError, "scalar"),
        (lambda: optimizer.uncertainty(lambda: closure() * math.nan), ValueError, "NaN"),
        (lambda: LM(model.parameters(), weight_decay="evidence").uncertainty(closure), ValueError, "first step"),
    ]:
        with pytest.raises(error, match=message):
            call()


@pytest.mark.parametrize("route", ["auto", "autograd", "jacfwd", "central"])
def test_the_jacobian_has_the_columns_of_the_trainable_parameters(route):
    model, x, y = regression(2, 4, 2)
    model[0].bias.requires_grad_(False)
    groups = [{"params": model[2].parameters(), "lr": 0}, {"params": model[0].parameters()}]
    optimizer = LM(groups, jacobian=route, loss="huber", f_scale=0.01, weight_decay=1.0)
    expected = plain_jacobian(lambda: model(x) - y, [*model[2].parameters(), model[0].weight])
    assert_close(optimizer.jacobian(lambda: model(x) - y), expected)
    assert_close(optimizer.jacobian([lambda: model(x[:7]), lambda: {"rest": model(x[7:])}]), expected)
