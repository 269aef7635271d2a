"""Real training loops: mini-batches, random draws, running statistics, and data in several closures."""

import copy
import functools

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchlm
from tests.support.networks import regression, vector
from tests.support.small import OPTIMIZERS

LM = torchlm.LevenbergMarquardt


def epochs(optimizer, residuals, x, y, batch_size, count):
    for _ in range(count):
        for batch in DataLoader(TensorDataset(x, y), batch_size, shuffle=True):
            optimizer.step(functools.partial(residuals, *batch))
            yield optimizer.last


@pytest.mark.parametrize("damping", ["nielsen", "tenfold", "trust_region"])
def test_noisy_batches_do_not_drive_the_damping_to_nothing(damping):
    """Undamped, each step would interpolate its batch, with a squared error of σ² n/(b − n − 1) = 5."""
    model, x = nn.Linear(15, 1, bias=False).double(), torch.randn(1900, 15, dtype=torch.float64)
    y = x.sum(1, keepdim=True) + torch.randn(1900, 1, dtype=torch.float64)
    records = epochs(LM(model.parameters(), damping=damping), lambda a, b: model(a) - b, x, y, 19, 5)
    errors = [(model.weight - 1).square().sum().item() for _ in records]
    assert sum(errors[-200:]) / 200 < 0.5


def test_exact_batches_keep_improving_over_many_epochs():
    model, x, y = regression(2, 12, 1, count=600, dtype=torch.float32)
    records = list(epochs(LM(model.parameters()), lambda a, b: model(a) - b, x, y, 64, 30))
    assert all(record.accepted for record in records[-50:])
    assert (model(x) - y).square().mean() < 1e-4 * y.var()


def stateful(device="cpu"):
    layers = [nn.Linear(2, 6), nn.BatchNorm1d(6), nn.Tanh(), nn.Dropout(0.3), nn.Linear(6, 1)]
    return nn.Sequential(*layers).to(device, torch.float64), torch.randn(30, 2, dtype=torch.float64, device=device)


@pytest.mark.parametrize("path", ["auto", "jacrev", "jacfwd", "central"])
def test_a_step_leaves_generators_and_statistics_as_one_forward_pass_would(path, device):
    model, x = stateful(device)
    optimizer, draws = LM(model.parameters(), jacobian=path, tau=1e-9), []

    def closure():
        draws.append(torch.rand(1, device=device).item())
        return model(x) - x[:, :1] ** 2

    for step in range(3):
        twin = copy.deepcopy(model)
        torch.manual_seed(step)
        first = torch.rand(1, device=device).item()
        cost, following = (twin(x) - x[:, :1] ** 2).square().sum() / 2, torch.rand(1, device=device)
        torch.manual_seed(step)
        draws.clear()
        assert_close(optimizer.step(closure), cost.detach())
        others = len(draws) - draws.count(first)  # Beside other threads, one call finds out who it was that drew.
        assert len(draws) > 2 * others and others <= (step == 0) and torch.rand(1, device=device) == following
        assert_close(dict(model.named_buffers()), dict(twin.named_buffers()), rtol=0, atol=0)
        assert optimizer.last.accepted


def test_constant_buffers_of_any_kind_are_left_alone():
    class Plane(nn.Module):
        def __init__(self):
            super().__init__()
            self.slope = nn.Parameter(torch.zeros(()))
            self.register_buffer("grid", torch.meshgrid(torch.arange(3.0), torch.arange(4.0), indexing="ij")[0])
            self.register_buffer("sparse", torch.eye(3).to_sparse())
            with torch.inference_mode():
                self.register_buffer("offset", torch.ones(()))

        def forward(self):
            return self.sparse @ (self.slope * self.grid) + self.offset

    model = Plane()
    assert LM(model.parameters()).minimize(lambda: model() - (2 * model.grid + 1)).success
    assert model.slope.item() == pytest.approx(2)


def test_dropout_and_resampling_keep_the_layer_path():
    model = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Dropout(0.1), nn.Linear(8, 1))
    optimizer = LM(model.parameters())

    def closure():
        x = torch.rand(50, 1)
        return model(x) - x * x

    for _ in range(5):
        assert optimizer.step(closure) > optimizer.last.cost and optimizer.last.jacobian == "layers"


@pytest.mark.parametrize(
    ("optimizer", "options"),
    [
        *((optimizer, {"weight_decay": 0.1}) for optimizer in OPTIMIZERS),
        *((LM, {"solver": solver, "loss": "huber", "f_scale": 0.3}) for solver in ("cholesky", "qr", "cg")),
        (LM, {"geodesic": True, "jacobian": "jacrev"}),
    ],
)
def test_a_sequence_of_closures_is_one_problem(optimizer, options, device):
    results = []
    for sizes in (None, [25, 0, 3, 32]):
        model, x, y = regression(2, 5, 2, count=60, device=device)

        def residuals(inputs, targets, model=model):
            return dict(zip("uv", (model(inputs) - targets).unbind(1), strict=True))

        closure = functools.partial(residuals, x, y)
        if sizes:
            closure = [functools.partial(residuals, *part) for part in zip(x.split(sizes), y.split(sizes), strict=True)]
        results.append(optimizer(model.parameters(), **options).minimize(closure, max_iter=3))
    assert_close(results[1].x, results[0].x)
    assert results[1].history[-1].cost_terms == pytest.approx(results[0].history[-1].cost_terms)


def test_a_sequence_holds_one_graph_at_a_time():
    model, x, y = regression(2, 5, 1, count=80)
    alive = peak = 0

    class Saved:
        def __init__(self, tensor):
            nonlocal alive, peak
            self.tensor, alive = tensor.detach(), alive + 1
            peak = max(peak, alive)

        def __del__(self):
            nonlocal alive
            alive -= 1

    def peak_of(count):
        nonlocal peak
        peak = 0
        with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
            LM(model.parameters()).step([lambda k=k: model(x[k::count]) - y[k::count] for k in range(count)])
        return peak

    assert peak_of(8) == peak_of(2)


def test_each_closure_of_a_sequence_has_its_own_draws_and_advances_the_statistics_once():
    model, x = stateful()
    twin = copy.deepcopy(model)
    torch.manual_seed(1)
    cost = sum(twin(part).square().sum() / 2 for part in x.split(10))
    torch.manual_seed(1)
    optimizer = LM(model.parameters())
    assert_close(optimizer.step([lambda part=part: model(part) for part in x.split(10)]), cost.detach())
    assert_close(dict(model.named_buffers()), dict(twin.named_buffers()), rtol=0, atol=0)
    assert optimizer.last.accepted


def test_the_kernel_form_is_refused_for_a_sequence():
    model, x, y = regression(2, 5, 1)
    start = vector(model.parameters())
    with pytest.raises(ValueError, match="sequence of closures"):
        LM(model.parameters(), solver="kernel").step([lambda: model(x) - y])
    assert torch.equal(vector(model.parameters()), start)
