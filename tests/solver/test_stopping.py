"""Success is reported at a minimum, in any units, and nowhere else."""

import math

import numpy as np
import pytest
import torch

import torchlm
from tests.support import nist
from tests.support.small import CONCENTRATIONS, DECAY_MINIMUM, OPTIMIZERS, TIMES, decay, leaf
from torchlm import Status

RULES = ["nielsen", "marquardt", "tenfold", "trust_region"]


@pytest.mark.parametrize("optimizer", OPTIMIZERS[:3])
@pytest.mark.parametrize("factor", [1e-12, 1e12])
@pytest.mark.parametrize("what", ["x", "y", "parameter"])
def test_units_change_neither_the_fit_nor_the_path(optimizer, what, factor):
    def run(x_unit=1.0, y_unit=1.0, parameter_unit=1.0):
        t, c = torch.tensor(TIMES) * x_unit, torch.tensor(CONCENTRATIONS) * y_unit
        units = np.array([y_unit * parameter_unit, 1 / x_unit])
        p = leaf(*(units * [10, 0.5]))
        result = optimizer([p]).minimize(lambda: p[0] / parameter_unit * torch.exp(-p[1] * t) - c)
        assert result.success
        return p.tolist() / units, [record.cost / y_unit**2 for record in result.history[:4]]

    found, costs = run(**{f"{what}_unit": factor})
    assert found == pytest.approx(DECAY_MINIMUM, rel=1e-6)
    assert costs == pytest.approx(run()[1], rel=1e-9)


@pytest.mark.parametrize("damping", RULES)
@pytest.mark.parametrize("start", [1e-9, 1e-30, 0.0])
@pytest.mark.parametrize("jacobian", ["auto", "central"])
def test_a_tiny_start(start, damping, jacobian):
    p = leaf(start)
    assert torchlm.LevenbergMarquardt([p], damping=damping, jacobian=jacobian).minimize(lambda: p - 3).success
    assert p.item() == pytest.approx(3, rel=1e-10)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_start_on_the_bound_that_is_the_answer(optimizer):
    a, x = leaf(-0.5), torch.arange(10.0, dtype=torch.float64)
    result = optimizer([a], bounds=(-0.5, 5)).minimize(lambda: -a * x - x)
    assert result.success and a.item() == -0.5 and result.active_mask.tolist() == [-1]


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("loss", ["linear", "arctan"])
def test_a_trial_outside_the_domain_is_rejected(optimizer, loss):
    p = leaf(1.0)
    result = optimizer([p], loss=loss, f_scale=10).minimize(lambda: p.log() - math.log(0.01))
    assert result.success and p.item() == pytest.approx(0.01)
    assert all(math.isfinite(record.cost) for record in result.history)


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_step_whose_every_trial_is_not_finite_changes_nothing(optimizer, bad):
    p = leaf(1.0)
    instance = optimizer([p], max_trials=4, loss="arctan")
    instance.step(lambda: (p - 1.5) * (1 if p.item() == 1 else bad))
    assert p.item() == 1 and not instance.converged
    assert not instance.last.accepted and instance.last.trials == 4


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_one_trial_a_step_still_gets_there(optimizer):
    p = leaf(1.0)
    assert optimizer([p], max_trials=1).minimize(lambda: p.log() - math.log(0.01)).success
    assert p.item() == pytest.approx(0.01)


@pytest.mark.parametrize("damping", RULES)
@pytest.mark.parametrize("corner", [0.0, 0.7])
def test_a_kink_is_reached_in_bounded_time(damping, corner):
    p = leaf(2.0)
    result = torchlm.LevenbergMarquardt([p], damping=damping).minimize(
        lambda: torch.where(p > corner, p - corner, 2 * (corner - p)) + 1
    )
    assert result.success and "the cost rises on every side" in result.message
    assert result.nfev < 500 and p.item() == pytest.approx(corner, abs=1e-9)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_wrong_derivative_is_replaced_or_stalls(optimizer):
    p, closure = decay()

    def reversed_gradient():
        residuals = closure()
        return 2 * residuals.detach() - residuals

    result = optimizer([p], jacobian="autograd").minimize(reversed_gradient)
    assert result.status == Status.STALLED and p.tolist() == pytest.approx([10, 0.5], rel=1e-12)
    assert "do not match the function" in result.message
    with pytest.warns(UserWarning, match="taken by differences"):
        assert optimizer([p]).minimize(reversed_gradient, 50).cost < result.cost / 2


@pytest.mark.parametrize("damping", RULES[:3])
def test_a_step_that_is_small_only_through_damping_is_not_convergence(damping):
    p, closure = decay()
    optimizer = torchlm.LevenbergMarquardt([p], damping=damping, tau=1e25, xtol=1e-6, ftol=1e-6)
    assert optimizer.minimize(closure).success
    assert p.tolist() == pytest.approx(DECAY_MINIMUM, rel=1e-3)


def test_identity_scaling_does_not_leave_a_weak_parameter_behind():
    p = leaf(0.0, 0.0)
    result = torchlm.LevenbergMarquardt([p], scaling="identity").minimize(
        lambda: torch.stack([1e12 * p[0] - 1, 1e12 * p[0] - 2, p[1] - 5])
    )
    assert result.success and p.tolist() == pytest.approx([1.5e-12, 5], rel=1e-8, abs=0)


def test_a_point_where_nothing_has_an_effect_is_left():
    p = leaf(0.0)
    result = torchlm.LevenbergMarquardt([p]).minimize(lambda: p * p - 1)
    assert result.success and abs(p.item()) == 1


@pytest.mark.parametrize("name", ["Bennett5", "Lanczos3", "Misra1a"])
def test_steepest_descent_claims_no_minimum_on_the_floor_of_a_valley(name):
    problem = nist.load(name)
    x, y, p = torch.tensor(problem.x), torch.tensor(problem.y), leaf(*problem.starts[1])
    optimizer = torchlm.SteepestDescent([p], xtol=1e-3, ftol=1e-3)
    result = optimizer.minimize(lambda: nist.TORCH_MODELS[name](x, *p) - y, max_iter=100)
    assert not result.success or 2 * result.cost == pytest.approx(problem.sum_of_squares, rel=2e-3)


@pytest.mark.parametrize("damping", RULES)
def test_a_minimum_with_a_singular_jacobian_and_residuals_left(damping):
    p = leaf(0.5, -2.0)  # Freudenstein and Roth's function; Moré, Garbow and Hillstrom give 48.9842.

    def closure():
        return torch.stack([p[0] - 13 + ((5 - p[1]) * p[1] - 2) * p[1], p[0] - 29 + ((p[1] + 1) * p[1] - 14) * p[1]])

    result = torchlm.LevenbergMarquardt([p], damping=damping).minimize(closure)
    assert result.success and 2 * result.cost == pytest.approx(48.9842, abs=1e-4)


@pytest.mark.parametrize("name", ["ENSO", "Thurber", "MGH09"])
def test_the_last_digits_come_from_the_gradient(name):
    problem = nist.load(name)
    x, y, p = torch.tensor(problem.x), torch.tensor(problem.y), leaf(*problem.starts[1])
    optimizer = torchlm.LevenbergMarquardt([p], gtol=0, xtol=0, ftol=0)
    result = optimizer.minimize(lambda: nist.TORCH_MODELS[name](x, *p) - y)
    assert result.success and nist.digits(p, problem.certified) >= 10


def test_a_large_offset_inside_the_model_does_not_read_as_a_stall():
    p, closure = decay()
    result = torchlm.LevenbergMarquardt([p]).minimize(lambda: (closure() + 1e6) - 1e6)
    assert result.success and p.tolist() == pytest.approx(DECAY_MINIMUM, rel=1e-5)


@pytest.mark.parametrize(("name", "status"), [("gtol", Status.GTOL), ("ftol", Status.FTOL), ("xtol", Status.XTOL)])
def test_each_test_stops_the_run_and_quotes_its_threshold(name, status):
    p, closure = decay()
    result = torchlm.LevenbergMarquardt([p], **{"gtol": 0, "xtol": 0, "ftol": 0, name: 0.001}).minimize(closure)
    assert result.status == status and f"{name} 0.001" in result.message
    assert p.tolist() == pytest.approx(DECAY_MINIMUM, rel=1e-2)


@pytest.mark.parametrize("damping", RULES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_cost_that_underflows_ends_the_run(damping, dtype):
    p = leaf(1.0, dtype=dtype)
    result = torchlm.LevenbergMarquardt([p], damping=damping, xtol=0, scaling="diagonal").minimize(
        lambda: (-p).exp(), 3000
    )
    assert result.status != Status.UNFINISHED and result.cost < 1e-30 and result.nfev < 3 * result.nit + 50


def test_a_relatively_tiny_step_that_still_gains_much_is_not_the_end():
    t = 1.7e12 + torch.linspace(-30, 30, 61, dtype=torch.float64)  # Milliseconds since 1970.

    def peak(centre):
        return torch.exp(-(((t - centre) / 5) ** 2))

    p = leaf(1.7e12 + 9)
    assert torchlm.LevenbergMarquardt([p]).minimize(lambda: peak(p) - peak(1.7e12) - 0.3).success
    assert p.item() == pytest.approx(1.7e12, abs=0.1, rel=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounding_does_not_show_up_as_a_wild_gain_ratio(dtype):
    p, closure = decay(dtype=dtype)
    optimizer = torchlm.LevenbergMarquardt([p])
    for _ in range(20):
        optimizer.step(closure)
        assert 0 < optimizer.last.rho < 2


def test_a_spent_budget_is_not_a_success():
    p, closure = decay()
    result = torchlm.LevenbergMarquardt([p]).minimize(closure, max_iter=2)
    assert (result.status, result.success, result.nit) == (Status.UNFINISHED, False, 2) and "max_iter" in result.message


@pytest.mark.parametrize("damping", RULES)
def test_convergence_does_not_block_new_data(damping):
    p, closure = decay()
    optimizer = torchlm.LevenbergMarquardt([p], damping=damping)
    for _ in range(60):
        optimizer.step(closure)
    assert optimizer.converged and p.tolist() == pytest.approx(DECAY_MINIMUM, rel=1e-6)
    t = torch.tensor(TIMES)
    optimizer.step(moved := lambda: p[0] * torch.exp(-p[1] * t) - 5 * torch.exp(-t))
    assert optimizer.last.accepted and not optimizer.converged
    assert optimizer.minimize(moved, max_iter=40).success and p.tolist() == pytest.approx([5, 1])


def test_a_bound_that_cuts_a_step_short_does_not_hide_its_gain():
    """By the linear model, the move to the bound changes the residual by 1e-4 and gains 2e-4 of the cost."""
    p = leaf(0.0)
    optimizer = torchlm.LevenbergMarquardt([p], bounds=(-1, 1), gtol=1e-3, max_trials=1)
    optimizer.step(lambda: 1 + 1e-4 * p + p * p)
    assert optimizer.last.status == Status.UNFINISHED
