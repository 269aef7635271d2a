"""Physics-informed networks: points that are redrawn, the steps that follow their valleys, and DeepXDE."""

import math
import os
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

import torchlm
from tests.support.networks import regression
from tests.support.physics import Burgers, cole_hopf

LM = torchlm.LevenbergMarquardt


def test_the_reference_solution_solves_burgers_equation():
    problem = Burgers(0.01 / math.pi, [1])
    problem.solution = lambda points: cole_hopf(points, problem.viscosity)
    x, t = torch.linspace(-1, 1, 21, dtype=torch.float64) ** 5, torch.linspace(0, 1, 6, dtype=torch.float64)
    assert problem.residuals(torch.cartesian_prod(x, t[1:]).requires_grad_()).abs().max() < 1e-9
    assert_close(problem.solution(torch.cartesian_prod(x, t[:1])), -torch.sin(math.pi * x), rtol=0, atol=1e-14)


@pytest.mark.parametrize("period", [1, 10])
def test_points_that_are_redrawn_do_not_hold_a_network_back(period):
    """Straight steps leave an error above 1e-3."""
    torch.manual_seed(0)
    problem = Burgers(0.05, [10] * 3)
    optimizer = LM(problem.model.parameters())
    for _ in range(40 // period):
        points = problem.draw(600, 1200)
        for _ in range(period):
            optimizer.step(lambda: problem.residuals(points))
    assert problem.error(times=11) < 1e-4


@pytest.mark.parametrize(("size", "steps"), [(60, 3), (300, 90)])
def test_batches_that_are_small_or_found_to_be_noisy_are_not_followed_closely(size, steps):
    model, x, y = regression(2, 70, 1, count=size * steps)
    y, optimizer = y + torch.randn_like(y), LM(model.parameters())
    for inputs, targets in zip(x.split(size), y.split(size), strict=True):
        optimizer.step(lambda: model(inputs) - targets)
    assert "geodesic acceleration off" in optimizer.explain()


@pytest.mark.parametrize("options", [{}, {"lr": 0.5}, {"line_search": True}, {"bounds": (-1, 1)}, {"loss": "huber"}])
def test_the_cost_of_a_corrected_step_is_that_of_the_parameters_it_leaves(options):
    model, x, y = regression(2, 6, 6, 1, count=100)
    optimizer = LM(model.parameters(), geodesic=True, tau=1e-7, f_scale=10, **options)
    for _ in range(12):
        assert optimizer.step(lambda: model(x) - y) > optimizer.last.cost
        assert optimizer.last.cost == pytest.approx((model(x) - y).square().sum().item() / 2)


DEEPXDE = """
import deepxde as dde, numpy as np, torch, torchlm

dde.config.set_default_float("float64")
dde.config.set_random_seed(0)
factor, line = dde.Variable(1.0), dde.geometry.Interval(0, 1)
seen = np.linspace(0.1, 0.9, 5)[:, None]
conditions = [
    dde.icbc.DirichletBC(line, lambda x: 0, lambda x, on_boundary: on_boundary),
    dde.icbc.PointSetBC(seen, np.sin(np.pi * seen)),
]
equation = lambda x, u: factor * dde.grad.hessian(u, x) + 3 * np.pi**2 * torch.sin(np.pi * x)
data = dde.data.PDE(line, equation, conditions, 40, 2, train_distribution="pseudo")
net = dde.nn.FNN([1, 10, 10, 1], "tanh", "Glorot uniform")
model, optimizer = dde.Model(data, net), torchlm.LevenbergMarquardt([*net.parameters(), factor])
model.compile(optimizer, loss_weights=[1, 100, 100], external_trainable_variables=factor)
model.train(iterations=60, callbacks=[dde.callbacks.PDEPointResampler(period=20)], verbose=0)
model.restore(model.save("model"))
grid = np.linspace(0, 1, 50)[:, None]
print(optimizer.last.jacobian, factor.item(), abs(model.predict(grid) - np.sin(np.pi * grid)).max())
"""


def test_deepxde_solves_an_inverse_problem_with_no_change_but_the_optimizer(tmp_path):
    """In a process of its own, since DeepXDE sets torch's default dtype and device."""
    environment = os.environ | {"DDE_BACKEND": "pytorch", "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    printed = subprocess.check_output([sys.executable, "-c", DEEPXDE], cwd=tmp_path, env=environment, text=True)
    route, factor, error = printed.split()[-3:]
    assert route == "layers" and float(factor) == pytest.approx(3, rel=1e-3) and float(error) < 1e-3
