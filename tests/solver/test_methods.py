"""The steps of the four methods, and the minima that they reach."""

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

import torchlm
from tests.support import nist
from tests.support.small import (
    CONCENTRATIONS,
    DECAY_MINIMUM,
    OPTIMIZERS,
    TIMES,
    decay,
    decay_jacobian,
    decay_residuals,
    leaf,
    rosenbrock,
)

TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


@pytest.mark.parametrize("name", nist.NAMES)
def test_six_certified_digits_from_the_second_start(name):
    problem = nist.load(name)
    x, y, p = torch.tensor(problem.x), torch.tensor(problem.y), leaf(*problem.starts[1])
    result = torchlm.LevenbergMarquardt([p]).minimize(lambda: nist.TORCH_MODELS[name](x, *p) - y)
    assert result.success, result.message
    assert nist.digits(result.x, problem.certified) >= 6


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("optimizer", "options"),
    [
        *((torchlm.LevenbergMarquardt, {"damping": rule}) for rule in ("marquardt", "tenfold", "trust_region")),
        *((torchlm.LevenbergMarquardt, {"solver": solver}) for solver in ("cholesky", "qr", "cg")),
        (torchlm.LevenbergMarquardt, {"geodesic": True}),
        (torchlm.LevenbergMarquardt, {"line_search": True}),
        *((torchlm.LevenbergMarquardt, {"lr": lr}) for lr in (0.05, 0.3, 1.5)),
        (torchlm.GaussNewton, {}),
        (torchlm.GaussNewton, {"line_search": False}),
        *((torchlm.Newton, {"jacobian": path}) for path in ("auto", "jacrev", "jacfwd", "central")),
    ],
)
def test_the_decay_is_fitted(optimizer, options, dtype, device):
    p, closure = decay(dtype=dtype, device=device)
    result = optimizer([p], **options).minimize(closure)
    assert result.success, result.message
    assert p.dtype == dtype and p.tolist() == pytest.approx(DECAY_MINIMUM, rel=1e-4 if dtype == torch.float32 else 1e-6)
    assert 2 * result.cost == pytest.approx(1.065887, rel=1e-4)


def test_relative_residuals():
    p, t, c = leaf(10.0, 0.5), torch.tensor(TIMES), torch.tensor(CONCENTRATIONS)
    torchlm.LevenbergMarquardt([p]).minimize(lambda: torchlm.residuals.relative(p[0] * torch.exp(-p[1] * t), c))
    assert p.tolist() == pytest.approx([19.948487, 0.2350952], rel=1e-6)


def test_geodesic_acceleration_cuts_the_way_along_a_valley():
    iterations = []
    for geodesic in (False, True):
        p, closure = rosenbrock()
        result = torchlm.LevenbergMarquardt([p], geodesic=geodesic).minimize(closure)
        assert result.success and p.tolist() == pytest.approx([1, 1], abs=1e-9)
        iterations.append(result.nit)
    assert iterations[1] <= iterations[0] / 2  # GSL: 16 against 54.


def test_the_geodesic_step_is_the_velocity_plus_half_the_acceleration():
    p, closure = rosenbrock((0.5, 0.3), steepness=1)
    optimizer = torchlm.LevenbergMarquardt([p], geodesic=True, scaling="identity", tau=0.5)
    optimizer.step(closure)
    jacobian = np.array([[-1.0, 1], [-1, 0]])
    damped = jacobian.T @ jacobian + optimizer.last.mu * np.eye(2)
    v = -np.linalg.solve(damped, jacobian.T @ [0.05, 0.5])
    a = -np.linalg.solve(damped, jacobian.T @ [-2 * v[0] ** 2, 0])
    assert p.tolist() == pytest.approx(np.array([0.5, 0.3]) + v + a / 2, rel=1e-10)


@pytest.mark.parametrize(("rows", "columns", "rank"), [(9, 4, 4), (9, 4, 2), (4, 4, 3), (3, 7, 3), (4, 7, 2)])
@pytest.mark.parametrize("solver", ["auto", "qr", "cholesky", "cg"])
def test_gauss_newton_takes_the_step_of_least_norm(rows, columns, rank, solver):
    generator = np.random.default_rng(0)
    matrix = generator.normal(size=(rows, rank)) @ generator.normal(size=(rank, columns)) * np.arange(1, columns + 1)
    target, p = generator.normal(size=rows), leaf(*np.zeros(columns))
    torchlm.GaussNewton([p], solver=solver).step(lambda: torch.tensor(matrix) @ p - torch.tensor(target))
    tolerance = 1e-5 if solver == "cholesky" else 1e-10
    assert p.tolist() == pytest.approx(np.linalg.lstsq(matrix, target, rcond=1e-10)[0], abs=tolerance)


def test_the_full_step_is_taken_even_uphill_and_the_line_search_never_is():
    p, closure = rosenbrock((-1.2, 1.0), steepness=10)
    optimizer = torchlm.GaussNewton([p], line_search=False)
    before = optimizer.step(closure)
    assert p.tolist() == pytest.approx([1, -3.84]) and optimizer.last.cost > before
    p, closure = rosenbrock((-1.2, 1.0), steepness=10)
    costs = [record.cost for record in torchlm.GaussNewton([p]).minimize(closure).history]
    assert costs == sorted(costs, reverse=True) and p.tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize("path", ["auto", "jacrev", "jacfwd", "central"])
def test_newton_uses_the_exact_hessian(path):
    start = np.array([19.0, 0.23])
    r, jacobian, e = decay_residuals(start), decay_jacobian(start), np.exp(-start[1] * TIMES)
    second = np.array([[0, r @ (-TIMES * e)], [r @ (-TIMES * e), r @ (start[0] * TIMES**2 * e)]])
    p, closure = decay(start)
    torchlm.Newton([p], line_search=False, jacobian=path).step(closure)
    assert p.tolist() == pytest.approx(start - np.linalg.solve(jacobian.T @ jacobian + second, r @ jacobian), rel=1e-6)


def test_newton_shifts_an_indefinite_hessian_and_goes_downhill():
    p = leaf(0.1, 1.0)
    result = torchlm.Newton([p]).minimize(lambda: (p[0] ** 2 - 1) ** 2 + p[1] ** 2 - 5)
    assert result.history[0].mu > 0 and result.history[-1].mu == 0
    assert result.success and p.tolist() == pytest.approx([1, 0], abs=1e-8) and result.cost == pytest.approx(-5)


def test_newton_does_not_call_a_saddle_a_minimum():
    p = leaf(0.0, 1.0)
    result = torchlm.Newton([p]).minimize(lambda: (p[0] ** 2 - 1) ** 2 + p[1] ** 2)
    assert not result.success and "saddle" in result.message


def test_steepest_descent_steps_along_the_gradient():
    gradient = decay_residuals([10, 0.5]) @ decay_jacobian([10, 0.5])
    p, closure = decay()
    torchlm.SteepestDescent([p], lr=1e-4, line_search=False).step(closure)
    assert p.tolist() == pytest.approx([10, 0.5] - 1e-4 * gradient)
    p, closure = decay()
    torchlm.SteepestDescent([p]).step(closure)
    lengths = (np.array([10, 0.5]) - p.tolist()) / gradient
    assert lengths[0] == pytest.approx(lengths[1]) and lengths[0] > 0


@pytest.mark.parametrize("size", [3, 50])
@pytest.mark.parametrize("optimizer", [torchlm.Newton, torchlm.SteepestDescent])
def test_a_scalar_objective_is_minimized(optimizer, size):
    p, target = leaf(*np.zeros(size)), torch.linspace(1, 3, size, dtype=torch.float64)
    result = optimizer([p]).minimize(lambda: (p.exp() - target * p).sum())
    assert result.success, result.message
    assert_close(p.detach(), target.log(), atol=1e-7, rtol=0)


def valley():
    """A problem that is well enough conditioned for steepest descent: (parameters, closure, NumPy residuals)."""
    t = np.linspace(-1, 1, 15)
    y = 1.5 * np.exp(0.8 * t) + 0.1 * np.cos(9 * t) + 3 * (np.arange(15) == 4)
    p = leaf(1.0, 0.3)
    return p, lambda: p[0] * torch.exp(p[1] * torch.tensor(t)) - torch.tensor(y), lambda q: q[0] * np.exp(q[1] * t) - y


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_losses_match_scipy(optimizer, loss):
    p, closure, residuals = valley()
    expected = scipy.optimize.least_squares(residuals, [1.0, 0.3], "cs", loss=loss, f_scale=0.5, **TIGHT)
    result = optimizer([p], loss=loss, f_scale=0.5).minimize(closure)
    assert result.success, result.message
    assert p.tolist() == pytest.approx(expected.x, rel=1e-6) and result.cost == pytest.approx(expected.cost, rel=1e-10)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("bounds", [([0, 0], [1.2, 5]), ([0, 0], [5, 0.35]), ([1, 0.3], [1.1, 0.31]), ([1, 0], [1, 5])])
def test_bounds_match_scipy_and_hold_at_every_evaluation(optimizer, bounds):
    p, closure, residuals = valley()
    box = scipy.optimize.Bounds(*bounds)
    expected = scipy.optimize.minimize(lambda q: residuals(q) @ residuals(q), [1, 0.3], bounds=box, tol=1e-15, jac="cs")

    def guarded():
        assert np.all(box.lb <= p.tolist()) and np.all(p.tolist() <= box.ub)
        return closure()

    result = optimizer([p], bounds=bounds).minimize(guarded)
    assert result.success, result.message
    assert p.tolist() == pytest.approx(expected.x, rel=1e-6)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_weight_decay_is_ridge_regression(optimizer):
    matrix, target = torch.randn(8, 3, dtype=torch.float64), torch.randn(8, dtype=torch.float64)
    p = leaf(1.0, 1.0, 1.0)
    result = optimizer([p], weight_decay=2.5).minimize(lambda: matrix @ p - target)
    expected = torch.linalg.solve(matrix.T @ matrix + 2.5 * torch.eye(3), target @ matrix)
    assert_close(p.detach(), expected)
    assert result.cost == pytest.approx(((matrix @ expected - target).square().sum() + 2.5 * expected @ expected) / 2)
    assert result.history[0].rho == pytest.approx(1)  # The model of a linear problem is exact, penalty and all.


def test_the_gain_ratio_is_for_the_step_really_taken():
    p = leaf(0.0, 0.0)
    optimizer = torchlm.LevenbergMarquardt([p], lr=0.5, bounds=(None, torch.tensor([0.1, 9.0])))
    optimizer.step(lambda: torch.stack([p[0] - 1, p[0] + p[1] - 3, p[1] - 2]))
    assert p[0].item() == pytest.approx(0.1) and optimizer.last.rho == pytest.approx(1)


def test_complex_residuals_count_both_parts():
    p, omega = leaf(1.0, 1.0), torch.logspace(-1, 1, 12, dtype=torch.float64)
    data = 2 / (1 + 0.7j * omega) + 0.05 * torch.randn(12, dtype=torch.complex128)

    def stacked(q):
        r = q[0] / (1 + 1j * q[1] * omega.numpy()) - data.numpy()
        return np.concatenate([r.real, r.imag])

    result = torchlm.LevenbergMarquardt([p]).minimize(lambda: (p[0] / (1 + 1j * p[1] * omega) - data).conj())
    expected = scipy.optimize.least_squares(stacked, [1, 1], "3-point", **TIGHT)
    assert p.tolist() == pytest.approx(expected.x, rel=1e-7) and result.cost == pytest.approx(expected.cost)
