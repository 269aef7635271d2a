"""`weight_decay="evidence"` and `validation=`."""

import copy
import pickle

import pytest
import torch
from sklearn.datasets import load_diabetes, load_digits
from sklearn.linear_model import BayesianRidge
from torch import nn
from torch.testing import assert_close

import torchlm
from tests.optim.test_checkpoint import through_a_file
from tests.support.networks import mlp, plain_jacobian, regression, vector
from tests.support.small import leaf

LM, Status = torchlm.LevenbergMarquardt, torchlm.Status


def linear(rows, columns):
    design = torch.randn(rows, columns, dtype=torch.float64) * torch.logspace(0, -2, columns)
    return design, design @ torch.randn(columns).double() + torch.randn(rows).double(), leaf(*[0.0] * columns)


@pytest.mark.parametrize(
    ("optimizer", "options", "shape", "parts"),
    [
        *((LM, {"solver": solver}, (50, 12), 1) for solver in ("auto", "qr", "kernel")),
        (LM, {}, (25, 40), 1),
        (LM, {}, (50, 12), 2),
        (torchlm.GaussNewton, {}, (50, 12), 1),
        (torchlm.Newton, {}, (50, 12), 1),
    ],
)
def test_a_linear_model_reaches_the_maximum_of_the_evidence(optimizer, options, shape, parts):
    design, y, w = linear(*shape)
    flat = dict.fromkeys(("alpha_1", "alpha_2", "lambda_1", "lambda_2"), 0)
    peer = BayesianRidge(tol=1e-13, max_iter=5000, fit_intercept=False, **flat).fit(design, y)
    closures = [lambda k=k: design[k::parts] @ w - y[k::parts] for k in range(parts)]
    instance = optimizer([w], weight_decay="evidence", **options)
    result = instance.minimize(closures if parts > 1 else closures[0])
    assert result.success and instance.last.weight_decay == pytest.approx({0: peer.lambda_ / peer.alpha_}, rel=1e-5)
    assert w.tolist() == pytest.approx(peer.coef_, abs=1e-5)
    assert instance.uncertainty(closures).noise == pytest.approx(peer.alpha_**-0.5, rel=1e-5)


@pytest.mark.parametrize("shape", [(60, 21), (20, 31)])
def test_each_group_meets_mackays_rule(shape):
    design, y, _ = linear(*shape)
    parts = leaf(0.0), leaf(*[0.0] * 5), leaf(*[0.0] * 5), leaf(*[0.0] * (shape[1] - 11))
    y = y + 30 * design[:, 6:11].sum(1)
    rules = [0.0, "evidence", "evidence", 0.5]
    optimizer = LM([{"params": [part], "weight_decay": rule} for part, rule in zip(parts, rules, strict=True)])
    closure = lambda: design @ torch.cat(parts) - y  # noqa: E731
    assert optimizer.minimize(closure).success
    decays = dict(enumerate(rules)) | optimizer.last.weight_decay
    precision = torch.cat([torch.full_like(part, decays[index]) for index, part in enumerate(parts)])
    shares = (torch.linalg.inv(design.T @ design + precision.diag()) @ design.T @ design).diag()
    noise = closure().square().sum() / (shape[0] - shares.sum())
    assert optimizer.last.effective_parameters == pytest.approx(shares.sum().item())
    for index, rows in ((1, slice(1, 6)), (2, slice(6, 11))):
        wanted = shares[rows].sum() * noise / parts[index].square().sum()
        assert decays[index] == pytest.approx(wanted.item(), rel=1e-5)


def test_where_no_matrix_fits_the_estimate_is_close():
    design, y, w = linear(120, 40)
    found = []
    for limit in (None, 30_000):
        optimizer = LM([w], weight_decay="evidence", memory_limit=limit)
        optimizer.minimize(lambda: design @ w - y, max_iter=25)
        found.append(optimizer.last.weight_decay[0])
    assert optimizer.last.solver == "cg" and found[1] == pytest.approx(found[0], rel=0.25)


def test_a_wide_network_does_not_learn_the_noise():
    x, y = (torch.tensor(each).float() for each in load_diabetes(return_X_y=True))
    x, y = (x - x.mean(0)) / x.std(0), ((y - y.mean()) / y.std())[:, None]
    model, inputs = mlp(10, 16, 16, 1), torch.cat([x, torch.ones_like(y)], 1)
    optimizer = LM(model.parameters(), weight_decay="evidence")
    optimizer.minimize(closure := lambda: model(x[:300]) - y[:300], max_iter=80)
    line = inputs[300:] @ torch.linalg.lstsq(inputs[:300], y[:300]).solution
    value, deviation = optimizer.uncertainty(closure).predict(lambda: model(x[300:]), noise=True)
    assert optimizer.last.jacobian == "layers" and optimizer.state_dict()["torchlm"]["state"]["stream"] is None
    assert (value - y[300:]).norm() < 1.05 * (line - y[300:]).norm()
    assert 0.9 < ((value - y[300:]).abs() < 1.96 * deviation).float().mean() < 0.99


def test_a_small_network_meets_mackays_rule_in_any_units():
    model, x, y = regression(1, 4, 1, count=80)
    y = 50 * (y + 0.1 * torch.randn_like(y))
    optimizer = LM(model.parameters(), weight_decay="evidence")
    closure = lambda: 50 * model(x) - y  # noqa: E731
    assert optimizer.minimize(closure).success
    values = torch.linalg.svdvals(plain_jacobian(closure, list(model.parameters()))) ** 2
    decay = optimizer.last.weight_decay[0]
    effective = (values / (values + decay)).sum()
    noise = closure().square().sum() / (80 - effective)
    assert decay == pytest.approx((effective * noise / vector(model.parameters()).square().sum()).item(), rel=1e-4)


def test_the_estimate_resumes_bit_for_bit():
    model, x, y = regression(2, 12, 1)
    y = y + 0.3 * torch.randn_like(y)
    first = LM(model.parameters(), weight_decay="evidence")
    first.minimize(lambda: model(x) - y, max_iter=12)
    twin, pickled = copy.deepcopy(model), pickle.loads(pickle.dumps((model, first)))
    (second := LM(twin.parameters())).load_state_dict(through_a_file(first.state_dict()))
    runs = [each.minimize(lambda m=m: m(x) - y, max_iter=12) for m, each in ((model, first), (twin, second), pickled)]
    assert runs[0].history == runs[1].history == runs[2].history


def test_what_the_evidence_cannot_do_is_said():
    model, x, y = regression(2, 4, 1)
    with pytest.raises(ValueError, match='or "evidence"'):
        LM(model.parameters(), weight_decay="bayes")
    with pytest.raises(ValueError, match="needs the residuals"):
        torchlm.Newton(model.parameters(), weight_decay="evidence").step(lambda: model(x).square().sum())
    optimizer = LM(model.parameters(), weight_decay="evidence")
    with pytest.raises(ValueError, match=r"mini-batches.*list of closures"):
        for k in range(4):
            optimizer.step(lambda k=k: model(x[k::4]) - y[k::4])


def overfitting(normalised=False):
    torch.manual_seed(0)
    x = torch.rand(60, 1, dtype=torch.float64) * 2 - 1
    y = torch.sin(3 * x) + 0.3 * torch.randn_like(x)
    model = nn.Sequential(
        nn.Linear(1, 12), nn.BatchNorm1d(12) if normalised else nn.Identity(), nn.Tanh(), nn.Linear(12, 1)
    )
    model.double()

    def validation():
        residuals = model.eval()(x[20:]) - y[20:]
        model.train()
        return residuals

    return model, lambda: model(x[:20]) - y[:20], validation


@pytest.mark.parametrize("normalised", [False, True])
@pytest.mark.parametrize("patience", [2, 6])
def test_the_run_goes_back_to_the_least_validation_cost(normalised, patience):
    model, closure, validation = overfitting(normalised)
    optimizer, states = LM(model.parameters()), []
    result = optimizer.minimize(
        closure,
        validation=validation,
        patience=patience,
        callback=lambda _: states.append(copy.deepcopy(model.state_dict())),
    )
    costs = [record.validation_cost for record in result.history]
    best = costs.index(min(costs))
    assert result.success and result.status == optimizer.last.status == Status.VALIDATION and optimizer.converged
    assert result.nit == best + 1 + patience and f"iteration {best}" in result.message
    assert_close(model.state_dict(), states[best], rtol=0, atol=0)
    assert validation().square().sum().item() / 2 == pytest.approx(costs[best])
    assert result.cost == pytest.approx(result.history[best].cost) == optimizer.last.cost
    assert_close((result.x, result.fun), (vector(model.parameters()), closure().detach()[:, 0]))


@pytest.mark.parametrize("way", ["budget", "checkpoint"])
def test_a_run_that_is_cut_after_its_best_step_ends_at_the_same_point(way):
    model, closure, validation = overfitting()
    whole = LM(model.parameters()).minimize(closure, validation=validation)
    model, closure, validation = overfitting()
    first, saved = LM(model.parameters()), []
    keep = lambda _: saved.append(through_a_file((model.state_dict(), first.state_dict())))  # noqa: E731
    assert not first.minimize(closure, whole.nit - 2, callback=keep, validation=validation).success
    assert torch.equal(vector(model.parameters()), whole.x)
    if way == "budget":
        keep(None)
    model.load_state_dict(saved[-1][0])
    (second := LM(model.parameters())).load_state_dict(saved[-1][1])
    rest = second.minimize(closure, validation=validation)
    assert rest.status == Status.VALIDATION and torch.equal(rest.x, whole.x)
    assert rest.nit == (2 if way == "checkpoint" else 6)


def test_a_run_that_converges_while_the_validation_cost_falls_says_so():
    p = leaf(0.0)
    result = LM([p]).minimize(lambda: p - 1, validation=lambda: (p - 2).abs().sum())
    assert result.success and result.status != Status.VALIDATION and p.item() == pytest.approx(1)
    result = LM([p]).minimize(lambda: p + 1, validation=[lambda: p - 2, lambda: p - 3])
    assert result.status == Status.VALIDATION and "the start" in result.message and result.cost == pytest.approx(2)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"validation": (torch.ones(3), torch.ones(3))}, TypeError, "validation needs a closure"),
        ({"validation": lambda: torch.full((2,), torch.nan)}, ValueError, "validation gives NaN"),
        ({"validation": lambda: None}, TypeError, "validation returned None"),
        ({"patience": 0}, ValueError, "patience"),
    ],
)
def test_a_bad_validation_is_refused_before_any_step(options, error, message):
    p = leaf(0.0)
    with pytest.raises(error, match=message):
        LM([p]).minimize(lambda: p - 1, **options)
    assert p.item() == 0


@pytest.mark.parametrize("method", [LM, torchlm.GaussNewton])
def test_the_evidence_refuses_mini_batches_and_that_step_moves_nothing(method):
    x = torch.randn(40, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    w, y = torch.ones(3, dtype=torch.float64, requires_grad=True), x.sin().sum(1)
    optimizer = method([w], weight_decay="evidence")
    with pytest.raises(ValueError, match="mini-batches"):
        for k in range(4):
            before = w.tolist()
            optimizer.step(lambda: x[k::4] @ w - y[k::4])
    assert w.tolist() == before


@pytest.mark.parametrize("cost", [torch.nn.functional.cross_entropy, torchlm.residuals.cross_entropy])
def test_the_evidence_of_a_classifier_has_no_noise_to_estimate(cost):
    """MacKay's rule for a likelihood is λ‖θ‖² = γ. The classes are separable, so without decay θ would run off."""
    x = torch.randn(30, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    w, labels = torch.full((4, 3), 0.1, dtype=torch.float64, requires_grad=True), x[:, :3].argmax(1)
    optimizer = LM([w], weight_decay="evidence", ftol=1e-8)
    assert optimizer.minimize(lambda: cost(x @ w, labels), 300).success
    samples = 1 if cost is torchlm.residuals.cross_entropy else len(x)
    decay = samples * optimizer.last.weight_decay[0]
    assert decay * w.square().sum().item() == pytest.approx(optimizer.last.effective_parameters, rel=1e-3)


def test_a_classifier_whose_weights_shrink_gets_no_more_decay_than_mackays():
    """Its effective parameters rise meanwhile, as those of a network that overfits do."""
    images, labels = (torch.tensor(each[::2]) for each in load_digits(n_class=5, return_X_y=True))
    torch.manual_seed(0)
    model, x = mlp(32, 8, 5), images.float()[:, ::2] / 16
    optimizer = LM(model.parameters(), weight_decay="evidence")
    optimizer.minimize(lambda: torchlm.residuals.cross_entropy(model(x), labels), 40)
    penalty = optimizer.last.weight_decay[0] * sum(each.square().sum().item() for each in model.parameters())
    assert penalty == pytest.approx(optimizer.last.effective_parameters, rel=0.2)
