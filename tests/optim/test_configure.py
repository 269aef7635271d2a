"""`configure` and `explain`."""

import pytest
import torch
from torch import nn

import torchlm
from tests.support.networks import regression
from tests.support.small import DECAY_MINIMUM, decay, leaf

LM = torchlm.LevenbergMarquardt


def test_options_change_and_the_state_stays():
    records = []
    for changes in ({}, {"jacobian": "jacrev", "solver": "qr", "max_trials": 5, "memory_limit": 1e8}):
        model, x, y = regression(2, 4, 1)
        optimizer = LM(model.parameters())
        optimizer.minimize(lambda: model(x) - y, max_iter=3)
        optimizer.configure(**changes)
        optimizer.step(lambda: model(x) - y)
        records.append(optimizer.last)
    plain, changed = records
    assert (changed.jacobian, changed.solver, changed.index, changed.mu) == ("jacrev", "qr", 3, plain.mu)
    assert changed.cost == pytest.approx(plain.cost) and optimizer.state_dict()["torchlm"]["options"]["max_trials"] == 5


@pytest.mark.parametrize("changes", [{"loss": "huber", "f_scale": 0.1}, {"weight_decay": 0.1}, {"bounds": (0, 15)}])
def test_another_cost_is_minimized_and_is_not_taken_for_new_data(changes):
    (p, closure), (q, other) = decay(), decay()
    optimizer = LM([p])
    optimizer.minimize(closure, max_iter=4)
    optimizer.configure(**changes, scaling="identity")
    optimizer.step(closure)
    assert optimizer.state_dict()["torchlm"]["state"]["stream"] is None
    assert optimizer.minimize(closure).x.tolist() == pytest.approx(
        LM([q], **changes).minimize(other).x.tolist(), rel=1e-6
    )


@pytest.mark.parametrize(
    ("optimizer", "changes", "error", "message"),
    [
        (LM, {"dampng": "tenfold"}, TypeError, "did you mean 'damping'"),
        (LM, {"lr": 0.5, "solver": "lu"}, ValueError, "solver"),
        (LM, {"solver": "qr", "bounds": (1, 0)}, ValueError, "low ≤ high"),
        (LM, {"writer": "runs"}, TypeError, "SummaryWriter"),
        (torchlm.GaussNewton, {"geodesic": True}, TypeError, "GaussNewton has no option"),
        (torchlm.Newton, {"jacobian": "layers"}, ValueError, "Newton's jacobian"),
    ],
)
def test_a_bad_change_changes_nothing(optimizer, changes, error, message):
    p, closure = decay()
    (instance := optimizer([p])).step(closure)
    before = repr(instance.state_dict())
    with pytest.raises(error, match=message):
        instance.configure(**changes)
    assert repr(instance.state_dict()) == before


def test_an_option_put_in_a_group_says_to_use_configure():
    p, closure = decay()
    optimizer = LM([p])
    optimizer.param_groups[0]["geodesic"] = True
    with pytest.raises(ValueError, match=r"configure\(geodesic="):
        optimizer.step(closure)


def test_a_rate_out_of_habit_is_named():
    p, closure = decay()
    optimizer = LM([p], lr=1e-3)
    assert "lr=0.001" in optimizer.minimize(closure, max_iter=5).message and "lr=0.001" in optimizer.explain()
    optimizer.configure(lr=1)
    assert optimizer.minimize(closure).x.tolist() == pytest.approx(DECAY_MINIMUM, rel=1e-6)


def test_explain_names_each_parameter_its_route_and_the_solver():
    model, x, y = regression(2, 30, 1)
    model[0].bias.requires_grad_(False)
    power = leaf(2.0)
    optimizer = LM([*model.parameters(), power])
    assert "No step" in optimizer.explain()
    optimizer.step(lambda: model(x) * (x[:, :1].abs() ** power).cumsum(0) - y)
    text = " ".join(optimizer.explain().split())
    assert '"layers": parameter 0 (0.weight), parameter 2 (2.weight), parameter 3 (2.bias).' in text
    assert "parameter 4." in text and "lr=0: parameter 1 (0.bias)" in text
    assert 'Solver "kernel"' in text and "40 × 40" in text


def test_explain_gives_a_cure():
    _, x, y = regression(2, 4, 1)
    model = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Linear(4, 1)).double()
    optimizer = LM(model.named_parameters(prefix="net"), memory_limit=5000)
    optimizer.step(lambda: model(x) - y)
    text = " ".join(optimizer.explain().split())
    assert (
        '"autograd": parameter 0 (net.0.weight)' in text and "Why: " in text and "memory_limit, which is 5.00kB" in text
    )


@pytest.mark.parametrize("optimizer", [LM, torchlm.Newton])
def test_a_loss_along_an_axis_sees_whole_observations(optimizer):
    points = torch.randn(30, 2, dtype=torch.float64) * torch.tensor([1.0, 5.0])
    centre = leaf(0.1, 0.1)
    instance = optimizer([centre], loss="soft_l1", loss_dim=-1)
    result = instance.minimize(lambda: {"first": centre - points[:10], "rest": centre - points[10:]})
    costs = (1 + (centre - points).square().sum(1)).sqrt() - 1
    assert result.success and torch.autograd.grad(costs.sum(), centre)[0].norm() < 1e-6
    assert instance.last.cost_terms == pytest.approx(
        {"first": costs[:10].sum().item(), "rest": costs[10:].sum().item()}
    )
