"""Every solver takes the step of the same damped equations."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlm
from tests.support.networks import plain_jacobian, regression, vector
from tests.support.small import leaf
from torchlm.jacobians.layers import path as layer_path
from torchlm.linear.refined import Refined
from torchlm.solver import linearization


@pytest.mark.parametrize("solver", ["cholesky", "qr", "kernel", "cg"])
@pytest.mark.parametrize("count", [20, 330], ids=["wide", "tall"])
@pytest.mark.parametrize("scaling", ["identity", "diagonal"])
@pytest.mark.parametrize("extras", [{}, {"weight_decay": 0.3}, {"loss": "cauchy"}], ids=["plain", "decay", "robust"])
def test_the_step_solves_the_damped_equations(solver, count, scaling, extras, device, monkeypatch):
    monkeypatch.setattr(layer_path, "_SMALL", 0)
    model, x, y = regression(3, 14, 14, 1, count=count, device=device)
    parameters, decay = list(model.parameters()), extras.get("weight_decay", 0)
    start, residuals = vector(parameters), (model(x) - y).detach()[:, 0]
    weights = 1 / (1 + residuals**2) if "loss" in extras else torch.ones_like(residuals)
    jacobian = plain_jacobian(lambda: model(x), parameters)
    optimizer = torchlm.LevenbergMarquardt(parameters, solver=solver, scaling=scaling, geodesic=False, **extras)
    optimizer.step(lambda: model(x) - y)
    matrix = jacobian.T * weights @ jacobian + decay * torch.eye(len(start), dtype=x.dtype, device=device)
    scale = matrix.diagonal() if scaling == "diagonal" else torch.ones_like(start)
    gradient = (weights * residuals) @ jacobian + decay * start
    assert optimizer.last.solver == solver and optimizer.last.gradient_norm == pytest.approx(gradient.norm().item())
    assert_close(vector(parameters) - start, -torch.linalg.solve(matrix + optimizer.last.mu * scale.diag(), gradient))


@pytest.mark.parametrize("solver", ["qr", "kernel", "cg"])
@pytest.mark.parametrize("options", [{"weight_decay": 0.1}, {"geodesic": True}, {"damping": "trust_region"}])
def test_solvers_agree_under_bounds(solver, options):
    def run(name):
        model, x, y = regression(2, 6, 1, count=15)
        torch.nn.utils.vector_to_parameters(vector(model.parameters()).clamp(-0.4, 0.4), model.parameters())
        optimizer = torchlm.LevenbergMarquardt(model.parameters(), solver=name, bounds=(-0.4, 0.4), **options)
        return optimizer.minimize(lambda: model(x) - y, max_iter=3).x

    # The trust region's search may stop anywhere within a tenth of its radius.
    assert_close(run(solver), run("cholesky"), rtol=0, atol=0.1 if "damping" in options else 1e-8)


@pytest.mark.parametrize(
    ("count", "limit", "solver"), [(500, None, "cholesky"), (30, None, "kernel"), (500, 10**6, "cg")]
)
def test_auto_takes_the_smaller_matrix_that_fits(count, limit, solver):
    model, x, y = regression(3, 14, 14, 1, count=count)
    optimizer = torchlm.LevenbergMarquardt(model.parameters(), memory_limit=limit)
    before = optimizer.step(lambda: model(x) - y)
    assert optimizer.last.solver == solver and optimizer.last.cost < before


def test_damped_solves_use_cholesky_ex(monkeypatch):
    sizes, cholesky_ex = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda a, **kw: sizes.append(len(a)) or cholesky_ex(a, **kw))
    model, x, y = regression(1, 4, 1)
    torchlm.LevenbergMarquardt(model.parameters()).step(lambda: model(x) - y)
    assert set(sizes) == {13}


@pytest.mark.parametrize("optimizer", [torchlm.LevenbergMarquardt, torchlm.GaussNewton])
def test_qr_takes_over_where_the_normal_equations_lose_the_digits(optimizer):
    matrix = torch.tensor(np.vander(np.linspace(1, 2, 40), 10))
    assert np.linalg.cond(matrix / matrix.norm(dim=0)) > 1e9
    p = leaf(*np.zeros(10))
    result = optimizer([p]).minimize(lambda: matrix @ p - matrix.sum(1))
    assert result.success and result.history[-1].solver == "qr"
    assert p.tolist() == pytest.approx(np.ones(10), abs=1e-4)


def test_a_failed_factorization_raises_the_damping():
    model, x, y = regression(1, 30, 1, count=200, dtype=torch.float32)
    optimizer = torchlm.LevenbergMarquardt(model.parameters(), solver="cholesky", tau=1e-14)

    def closure():
        assert vector(model.parameters()).isfinite().all()
        return model(x) - y

    before = optimizer.step(closure)
    assert optimizer.last.trials > 3 and optimizer.last.cost < before


@pytest.mark.parametrize("tau", [1e-3, 1e-9])
def test_a_float32_factor_still_gives_the_float64_step(tau, monkeypatch):
    made = []
    monkeypatch.setattr(linearization, "repays_refinement", lambda *_: True)
    monkeypatch.setattr(Refined, "step", lambda self, step=Refined.step: made.append(1) or step(self))
    ends = []
    for solver in ("auto", "cholesky"):
        model, x, y = regression(3, 14, 14, 1, count=700)
        optimizer = torchlm.LevenbergMarquardt(model.parameters(), solver=solver, tau=tau)
        optimizer.step(lambda: model(x) - y)
        ends.append(vector(model.parameters()))
    assert made
    assert_close(*ends, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("optimizer", "options"),
    [
        (torchlm.LevenbergMarquardt, {"solver": "cholesky"}),
        (torchlm.GaussNewton, {"solver": "qr"}),
        (torchlm.Newton, {}),
    ],
)
def test_a_solver_that_cannot_fit_is_refused_before_any_evaluation(optimizer, options):
    p = torch.zeros(2_000_000, requires_grad=True)
    with pytest.raises(MemoryError, match=r"2,000,000 × 2,000,000 matrices of 16.0TB each.*use"):
        optimizer([p], **options).step(lambda: pytest.fail("the closure was called"))


@pytest.mark.parametrize("options", [{"solver": "kernel"}, {"jacobian": "jacrev"}, {"jacobian": "central"}])
def test_a_choice_that_cannot_hold_the_residuals_is_refused(options):
    model, x, y = regression(1, 20, 1, count=5000)
    with pytest.raises(MemoryError, match=r'5,000 ×.*memory_limit is 2.00MB.*"auto"'):
        torchlm.LevenbergMarquardt(model.parameters(), memory_limit=2e6, **options).step(lambda: model(x) - y)


def test_a_wide_network_with_few_samples_steps_in_the_kernel_form():
    model, x, y = regression(600, 3300, 3300, 1, count=38, dtype=torch.float32)
    assert len(vector(model.parameters())) > 12.8e6
    optimizer = torchlm.LevenbergMarquardt(model.parameters(), memory_limit=2**30)
    before = optimizer.step(lambda: model(x) - y)
    assert (optimizer.last.jacobian, optimizer.last.solver) == ("layers", "kernel") and optimizer.last.cost < before
