"""Derivatives across jumps in `func` that depend on the state or on a parameter, against closed forms."""

import math

import numpy as np
import pytest
import torch
from torch.autograd.functional import jacobian

import torchlm
from tests.support.both_ways import either, vector
from torchlm import odeint


def assert_agree(solved, exact, x, tolerance=1e-5):
    assert torch.allclose(solved(x), exact(x), atol=tolerance)
    assert torch.allclose(jacobian(solved, x), jacobian(exact, x), atol=tolerance)


def feed_beyond_a_level(x, t=(0.3, 4.0)):
    """y′ = −ky + 3, plus `extra` once y is above `level`."""
    k, extra, level, y0 = x
    reached, t = torch.log((3 / k - y0) / (3 / k - level)) / k, vector(*t)
    late = (3 + extra) / k + (level - (3 + extra) / k) * torch.exp(-k * (t - reached))
    return torch.where(t < reached, 3 / k + (y0 - 3 / k) * torch.exp(-k * t), late)


@either
@pytest.mark.parametrize(
    "is_above",
    [
        lambda y, level: 1 if y > level else 0,
        lambda y, level: (torch.sign(y - level) + 1) / 2,
        lambda y, level: y * y > level * level,
        lambda y, level: torch.floor(y / level).clamp(max=1),
        lambda y, level: 4 * (y > level) + 3 * (y <= level) - 3,
    ],
    ids=["if", "sign", "curved", "floor", "two comparisons"],
)
def test_a_threshold_on_the_state(wrap, is_above):
    def solved(x):
        return odeint(wrap(lambda t, y: 3 - x[0] * y + x[1] * is_above(y, x[2])), x[3], [0.3, 4], t0=0)

    assert_agree(solved, feed_beyond_a_level, vector(0.4, 1.5, 5, 1))


@either
@pytest.mark.parametrize("method", ["nonstiff", "stiff"])
def test_a_tank_that_has_run_dry_stays_so_whatever_the_parameters(wrap, method):
    def solved(x):
        return odeint(wrap(lambda t, y: -x[0] if y > 0 else 0), x[1], [1, 5], t0=0, method=method)

    assert_agree(solved, lambda x: (x[1] - x[0] * vector(1, 5)).clamp(min=0), vector(2, 3))


@either
def test_equal_tanks_that_run_dry_at_once_each_fill_a_third(wrap):
    def solved(x):
        def rates(t, y):
            a, b = x[0] if y[0] > 0 else 0, x[1] if y[1] > 0 else 0
            return [-a, -b, a + 2 * b]

        return odeint(wrap(rates), [x[2], x[3], 0], [5], t0=0)[0]

    assert_agree(solved, lambda x: torch.stack([0 * x[0], 0 * x[0], x[2] + 2 * x[3]]), vector(2, 2, 3, 3))


@either
def test_a_pulse_whose_period_and_width_are_parameters(wrap):
    def solved(x):
        return odeint(wrap(lambda t, y: t if 0 <= t % x[0] < x[1] else 0), 0, torch.linspace(0, 4.9, 50).double())[-1]

    assert_agree(solved, lambda x: sum(x[1] * (k * x[0] + x[1] / 2) for k in range(3)), vector(2, 0.7), 1e-4)


@either
def test_a_switch_is_crossed_backwards(wrap):
    def solved(x):
        return odeint(wrap(lambda t, y: x[0] if y > x[1] else 1), x[2], [-4], t0=0)[0]

    assert_agree(solved, lambda x: x[1] - 4 + (x[2] - x[1]) / x[0], vector(2, 1, 3))


@either
def test_a_kink_that_is_left_from_rest_adds_nothing(wrap):
    def solved(x):
        return odeint(wrap(lambda t, y: [y[1], x[0] - (y[0] if y[0] > 0 else 0)]), [x[1], 0], [2], t0=0)[0, 0]

    assert_agree(solved, lambda x: x[0] + (x[1] - x[0]) * math.cos(2), vector(1.5, 0), 1e-3)


@either
def test_a_thermostat_slides_along_its_level(wrap):
    def solved(x):
        return odeint(wrap(lambda t, y: x[0] if y < x[1] else -1), 0, [2.7], t0=0, rtol=1e-5)[0]

    assert_agree(solved, lambda x: x[1], vector(2, 5), 1e-2)


@pytest.mark.parametrize("compile", [False, True])
def test_fits_keep_their_exact_derivatives(compile):
    def model(t, k, extra, level):
        return odeint(lambda t, y: 3 - k * y + (extra if y > level else 0), 1, t, t0=0)

    t, start = torch.linspace(0.2, 8, 25).double(), [0.45, 1.2, 4.5]
    truths = [vector(0.4, 1.5, level, 1) for level in (4.0, 4.7, 5.3)]
    curves = torch.stack([feed_beyond_a_level(each, t.tolist()) for each in truths])
    batch = torchlm.fit_batch(model, t, curves, start, sigma=0.1, absolute_sigma=True, compile=compile)
    assert batch.success.all() and batch.compiled == compile
    for k, truth in enumerate(truths):
        slopes = jacobian(lambda x: feed_beyond_a_level(x, t.tolist()), truth)[:, :3] / 0.1
        errors = torch.linalg.inv(slopes.T @ slopes).diagonal().sqrt()
        assert batch.params["level"][k] == pytest.approx(truth[2].item(), rel=1e-5)
        assert batch.stderr["level"][k] == pytest.approx(errors[2].item(), rel=1e-4)
    fit = torchlm.fit(model, t, curves[-1], start, sigma=0.1, absolute_sigma=True, compile=compile)
    assert fit.stderr["level"] == pytest.approx(errors[2].item(), rel=1e-4) and not fit.notes


@either
@pytest.mark.parametrize(
    ("func", "total"),
    [
        (lambda t, y: [1 if t % 24 < 0.25 else 0, 1], 5 * 0.25),
        (lambda t, y: [1 if 3 < t % 24 < 3.01 else 0, 1], 5 * 0.01),
        (lambda t, y: [1 if 50 < y[1] < 50.1 else 0, 1], 0.1),
    ],
)
def test_no_step_passes_over_a_short_pulse(wrap, func, total):
    assert odeint(wrap(func), vector(0, 0), [0, 100])[1, 0].item() == pytest.approx(total, abs=1e-5)


@pytest.mark.parametrize("kind", [list, np.array])
def test_no_step_passes_over_a_spike_in_a_table(kind):
    knots = kind([0, 49.9, 50, 50.1, 100])
    assert odeint(lambda t, y: np.interp(t - 2, knots, [0, 0, 1, 0, 0]), 0, [0, 100])[1] == pytest.approx(0.1)


@either
def test_a_switch_that_is_only_neared_changes_nothing(wrap):
    """The tangent of a step passes the level that the oscillation never reaches."""

    def solved(x):
        return odeint(wrap(lambda t, y: [y[1] - (y[0] > 1.0005) * 1.0, -y[0]]), [0, x[0]], [20], t0=0)[0, 0]

    assert_agree(solved, lambda x: x[0] * math.sin(20), vector(1))


@either
def test_an_angle_jumps_on_its_branch_cut(wrap):
    def solved(x):
        return odeint(wrap(lambda t, y: torch.atan2(torch.sin(x[0] * t), torch.cos(x[0] * t))), 0, [4], t0=0)[0]

    assert_agree(solved, lambda x: (4 * x[0] - 2 * math.pi) ** 2 / (2 * x[0]), vector(1.1))


def test_fine_stairs_need_no_step_each():
    assert odeint(lambda t, y: np.floor(1e6 * t) / 1e6, 0, [0, 10], rtol=1e-5)[1] == pytest.approx(50, rel=1e-5)
