"""Times, jumps, derivatives and failures. Each holds in machine code and in Python."""

import math
import re

import numpy as np
import pandas as pd
import pytest
import torch
from torch.autograd.functional import hessian, jacobian

from tests.support.both_ways import either, vector
from tests.support.kinetics import absorption, bateman
from torchlm import odeint
from torchlm.basics.accuracy import Listener


def decay(t, y, k=0.5):
    return -k * y


@either
def test_times_may_repeat_be_unsorted_and_lie_before_the_start(wrap):
    t = np.array([1, 3, -2, 3, 0.5, 1, -1, math.nan])
    assert odeint(wrap(decay), 2.0, t) == pytest.approx(2 * np.exp(-0.5 * (t - 1)), rel=1e-7, nan_ok=True)
    assert odeint(wrap(decay), 2.0, [0.1 + 0.2], t0=0.3) == pytest.approx([2])


def test_any_kind_of_array_gives_the_same():
    expected = odeint(decay, np.array([1.0, 2.0]), np.array([0.0, 1.0, 2.0]))
    assert type(expected) is np.ndarray and expected.shape == (3, 2)
    for y0, t in [((1, 2), range(3)), (pd.Series([1, 2]), pd.Series([0, 1, 2], index=[5, 3, 0]))]:
        assert np.array_equal(odeint(decay, y0, t), expected)
    single = odeint(decay, torch.tensor([1.0, 2.0]), torch.arange(3))
    assert single.dtype == torch.float32 and single.numpy() == pytest.approx(expected, rel=1e-6)


@either
def test_an_output_at_a_jump_sees_the_new_state(wrap):
    jumps = [(2, lambda t, y, k: 3 * y + t), (9, 100), (0, 1), (2, 1)]
    y = odeint(wrap(decay), 1.0, [2, 0, 3], args=(math.log(2),), t0=0, jumps=jumps)
    assert y == pytest.approx([4.5, 2, 2.25], rel=1e-7)


def doses(x, wrap, method="auto"):
    ka, ke, dose, lag, first, t0 = x[:6]
    jumps = [(lag, [dose, 0]), (lag + 3, [dose, 0])]
    return odeint(wrap(absorption), [first, 0], x[6:], args=(ka, ke), t0=t0, jumps=jumps, method=method)[:, 1]


def exact_doses(x):
    return sum(bateman(x[6:] - time, *x[:2], dose) for time, dose in [(x[3], x[2]), (x[3] + 3, x[2]), (x[5], x[4])])


DOSING = vector(1.3, 0.2, 10, 0.5, 2, -0.3, 2, 0.25, 5)


@either
@pytest.mark.parametrize("method", ["nonstiff", "stiff"])
def test_the_derivatives_by_everything(wrap, method):
    expected = jacobian(exact_doses, DOSING)
    assert torch.allclose(jacobian(lambda x: doses(x, wrap, method), DOSING), expected, rtol=1e-6, atol=1e-7)


def test_the_derivative_by_the_times_alone_is_the_rate():
    t = vector(1, 0.5).requires_grad_()
    (slope,) = torch.autograd.grad(odeint(decay, 2.0, t, t0=0).sum(), t, create_graph=True)
    assert torch.allclose(slope, -torch.exp(-t / 2))
    assert torch.allclose(torch.autograd.grad(slope.sum(), t)[0], torch.exp(-t / 2) / 2)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_the_transforms_of_torch():
    def ours(x):
        return doses(x, lambda func: func, "nonstiff")

    expected, rows = jacobian(exact_doses, DOSING), DOSING * vector(1, 1.1, 0.9)[:, None]
    assert torch.allclose(torch.func.jacfwd(ours)(DOSING), expected, atol=1e-7)
    assert torch.allclose(torch.func.jacrev(ours)(DOSING), expected, atol=1e-7)
    assert torch.allclose(torch.vmap(ours)(rows), torch.vmap(exact_doses)(rows), atol=1e-7)
    second = [hessian(lambda x, f=f: f(x).square().sum(), DOSING) for f in (ours, exact_doses)]
    assert torch.allclose(*second, rtol=1e-4, atol=1e-3)


@either
def test_an_infusion_has_a_derivative_by_its_duration(wrap):
    def infused(x):
        k, start, duration = x

        def rates(t, y):
            return (1 / duration if start <= t <= start + duration else 0) - k * y

        return odeint(wrap(rates), 0, [1.5, 4], t0=0, jumps=[(start, 0), (start + duration, 0)])

    def exact(x):
        since = (vector(1.5, 4) - x[1]).clamp(min=0)
        return (torch.exp(-x[0] * (since - x[2]).clamp(min=0)) - torch.exp(-x[0] * since)) / (x[0] * x[2])

    x = vector(0.4, 0.7, 1.6)
    assert torch.allclose(jacobian(infused, x), jacobian(exact, x), atol=1e-7)
    assert torch.allclose(jacobian(infused, x.float()).double(), jacobian(exact, x), atol=1e-4)


@pytest.mark.parametrize(
    "is_on",
    [
        lambda t, start, duration: 1 if start <= t < start + duration else 0,
        lambda t, start, duration: torch.heaviside(t - start, start) * (t - start < duration),
        lambda t, start, duration: ((t > torch.stack([start, start + duration])) * vector(1, -1)).sum(),
    ],
)
def test_a_short_infusion_is_found_and_differentiated_without_a_jump(is_on):
    def infused(x):
        return odeint(lambda t, y: is_on(t, x[0], x[1]) - 0.01 * y, 0, [-5, 100], t0=0)[1]

    def exact(x):
        return 100 * (torch.exp(-0.01 * (100 - x[0] - x[1])) - torch.exp(-0.01 * (100 - x[0])))

    assert infused(x := vector(61.3, 1e-3)).item() == pytest.approx(exact(x).item(), rel=1e-6)
    assert torch.allclose(jacobian(infused, x), jacobian(exact, x), rtol=1e-6, atol=1e-9)


def test_a_break_is_crossed_backwards():
    def ours(x):
        return odeint(lambda t, y: torch.where(t < x, 3.0, 1.0), 0, [0, -2])[1]

    x = vector(-0.5)[0]
    assert (ours(x).item(), jacobian(ours, x).item()) == pytest.approx((-5, -2))


@either
def test_a_function_for_a_jump_is_differentiated(wrap):
    def ours(x):
        return odeint(wrap(decay), 1, [3], args=(x[0],), t0=0, jumps=[(x[1], lambda t, y, k: x[2] * y * y + k * t)])

    def exact(x):
        return ((x[2] * torch.exp(-2 * x[0] * x[1]) + x[0] * x[1]) * torch.exp(-x[0] * (3 - x[1])))[None]

    assert torch.allclose(jacobian(ours, x := vector(0.4, 1.2, 2)), jacobian(exact, x), atol=1e-7)


@either
def test_a_state_at_rest_has_moving_derivatives(wrap):
    def ours(x):
        return odeint(wrap(lambda t, y: x[1] * torch.cos(t) - y), x[0], vector(0, 10))[1]

    expected = vector(math.exp(-10), (math.cos(10) + math.sin(10) - math.exp(-10)) / 2)
    assert torch.allclose(jacobian(ours, vector(0, 0)), expected, atol=1e-7)


@either
def test_backward_reaches_the_weights_of_a_module(wrap):
    torch.manual_seed(0)
    layer, y0 = torch.nn.Linear(2, 2, bias=False).double(), torch.randn(3, 2, dtype=torch.float64, requires_grad=True)
    ours = odeint(wrap(lambda t, y: layer(y)), y0, [0, 1.5])[1]
    exact, leaves = y0 @ torch.linalg.matrix_exp(1.5 * layer.weight.T), [layer.weight, y0]
    for a, b in zip(*(torch.autograd.grad(each.square().sum(), leaves) for each in (ours, exact)), strict=True):
        assert torch.allclose(a, b, rtol=1e-6)


def test_independent_states_may_lie_along_any_axis_and_have_parameters_of_their_own():
    ka, ke = vector(1, 2, 3).requires_grad_(), vector(0.3).requires_grad_()
    ours = odeint(absorption, [[5.0] * 3, [0] * 3], [0, 2], args=(ka, ke[0]))[1, 1]
    exact = bateman(vector(2), ka, ke, 5)
    assert torch.allclose(ours, exact)
    for a, b in zip(*(torch.autograd.grad(each @ vector(1, -2, 4), [ka, ke]) for each in (ours, exact)), strict=True):
        assert torch.allclose(a, b, rtol=1e-6)


def test_a_network_that_is_too_large_to_compile_keeps_its_dtype():
    torch.manual_seed(0)
    layer = torch.nn.Linear(80, 80, bias=False)
    y = odeint(lambda t, y: layer(y), np.ones(80), [0, 1])[1]
    assert y.requires_grad and torch.allclose(y, torch.linalg.matrix_exp(layer.weight).sum(1), atol=1e-4)


def test_a_complex_state():
    assert odeint(lambda t, y: 2j * y, [1 + 0j], [0, 1])[1] == pytest.approx([np.exp(2j)], rel=1e-7)


def test_a_root_at_zero_leaves_the_sensitivities_finite():
    """y₀ = t, so y₁ = tⁿ⁺¹/(n + 1)."""
    n = vector(0.5).requires_grad_()
    odeint(lambda t, y: [1, y[0] ** n[0]], [0, 0], [0, 2])[1, 1].backward()
    assert n.grad.item() == pytest.approx(2**1.5 * (math.log(2) / 1.5 - 1 / 1.5**2), rel=1e-5)


@either
@pytest.mark.parametrize(
    ("func", "why"),
    [
        (lambda t, y: y * y, "t = 1: the step size fell to nothing"),
        (lambda t, y: np.sqrt(1 - t) + 0 * y, "t = 1: the step size fell to nothing"),
        (lambda t, y: -np.sign(y) + 0 * t, r"t = 1.*too many steps"),
    ],
    ids=["blows up", "leaves its domain", "chatters"],
)
def test_a_failure_gives_nan_from_there_on_and_says_why(wrap, func, why):
    with Listener() as heard, np.errstate(invalid="ignore"):
        y = odeint(wrap(func), 1.0, [0, 0.5, 1.5, 1e6], rtol=1e-5, method="nonstiff")
    assert np.isnan(y).tolist() == [False, False, True, True] or (why.endswith("steps") and np.isnan(y[3]))
    assert re.search(why.replace("t = 1", r"t = (1|0\.9999)[.\d]*"), heard.failure), heard.failure


def test_a_stiff_problem_fails_soon_only_if_the_stiff_method_is_forbidden():
    def rates(t, y):
        return -1e9 * (y - np.cos(t))

    assert np.isnan(odeint(rates, 0, [0, 2], method="nonstiff")[1])
    assert odeint(rates, 0, [0, 2])[1] == pytest.approx(math.cos(2), rel=1e-7)


def test_a_solve_does_not_depend_on_whether_an_earlier_one_was_stiff():
    def solve(k):
        return odeint(lambda t, y: -k * (y - np.sin(t) / 7), 1, [0, 1, 2])

    mild, stiff = solve(1.5), solve(1e6)
    assert np.array_equal(solve(1.5), mild) and np.array_equal(solve(1e6), stiff)


def test_a_long_run_is_not_taken_for_a_crawl():
    assert odeint(lambda t, y: [y[1], -y[0]], [1, 0], [0, 2000 * math.pi])[1] == pytest.approx([1, 0], abs=1e-4)


def test_what_comes_before_a_failure_has_a_gradient():
    y0 = vector(1).requires_grad_()
    odeint(lambda t, y: y * y, y0, [0, 0.5, 2])[1].backward()
    assert y0.grad.item() == pytest.approx(4, rel=1e-6)


@either
def test_a_fitted_jump_before_the_start_is_a_failure(wrap):
    assert odeint(wrap(decay), 1, [1, 2], t0=0, jumps=[(vector(-0.1)[0], 1)]).isnan().all()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"func": lambda t, y: [y[0]]}, ValueError, r"result of func has shape \(1,\), but y has shape \(2,\)"),
        ({"func": lambda t, y: None}, TypeError, "`return` missing"),
        ({"func": lambda t, y: y[2]}, IndexError, "out of bounds"),
        ({"func": [1, 2]}, TypeError, r"odeint\(func, y0, t\)"),
        ({"func": lambda y, t: -y}, TypeError, "the time comes first"),
        ({"y0": (torch.ones(2), torch.ones(3))}, ValueError, "join them"),
        ({"jumps": [(1.5, 100)]}, ValueError, "what is added to each entry"),
        ({"jumps": [(0, [1, 0])]}, ValueError, "pass t0=0"),
        ({"jumps": (1.5, [1, 0])}, TypeError, "must be a pair"),
        ({"jumps": [([1, 2], [1, 0])]}, ValueError, "time of a jump must be one number"),
        ({"t": 3}, ValueError, "vector of times"),
        ({"t": []}, ValueError, "vector of times"),
        ({"t0": [0, 1]}, ValueError, "t0 must be one number"),
        ({"y0": []}, ValueError, "empty"),
        ({"args": 0.5}, TypeError, "must be a tuple"),
        ({"rtol": 0}, ValueError, "rtol must lie"),
        ({"atol": [1e-9] * 3}, ValueError, "atol has shape"),
        ({"method": "dopri5"}, ValueError, "nonstiff"),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        odeint(**({"func": decay, "y0": [1, 2], "t": [1, 2]} | changes))


@either
@pytest.mark.parametrize("method", ["nonstiff", "stiff"])
@pytest.mark.parametrize("unit", [1e-9, 1e-30])
def test_the_default_tolerances_suit_states_in_any_small_unit(wrap, method, unit):
    """A + B → C from a dose, in moles."""
    t, doses = np.array([1.5, 3, 6, 21]), [(1, [unit, 2 * unit, 0])]

    def rates(_, y):
        return np.array([-1, -1, 1]) * (0.3 / unit * y[0] * y[1])

    found, left = odeint(wrap(rates), [0, 0, 0], t, t0=0, jumps=doses, method=method), np.exp(-0.3 * (t - 1))
    assert np.allclose(found[:, 2] / unit, 2 * (1 - left) / (2 - left), rtol=1e-6)


@either
def test_a_tiny_state_may_meet_a_large_jump_in_func(wrap):
    assert odeint(wrap(lambda t, y: 1 if t * t > 25 else 0), 1e-20, [0, 7])[1] == pytest.approx(2)


def test_a_state_that_is_only_rounding_does_not_crawl():
    y = odeint(lambda t, y: np.sin(t) ** 2 + np.cos(t) ** 2 - (1 + y), 0, [0, 100])
    assert abs(y[1]) < 1e-9


@either
def test_a_trace_beside_a_large_state_keeps_its_digits(wrap):
    t = np.array([1, 4, 9.0])
    y = odeint(wrap(lambda t, y: [0, -0.7 * y[1] * y[0] / 300, 0.7 * y[1]]), [300, 1e-10, 0], t, t0=0)
    assert np.allclose(1e10 * y[:, 1:].T, [np.exp(-0.7 * t), 1 - np.exp(-0.7 * t)], rtol=1e-6)


def test_a_tiny_sensitivity_of_a_state_at_rest_keeps_its_digits():
    slope = jacobian(lambda k: odeint(lambda t, y: 1e-12 * k * torch.cos(30 * t) - y, 0, [0, 10])[1], vector(0)[0])
    assert 1e12 * slope.item() == pytest.approx((math.cos(300) + 30 * math.sin(300) - math.exp(-10)) / 901, rel=1e-5)


def test_a_func_that_is_random_is_refused():
    network = torch.nn.Sequential(torch.nn.Linear(2, 64), torch.nn.Dropout(), torch.nn.Linear(64, 2))
    with pytest.raises(ValueError, match="switch off dropout"):
        odeint(lambda t, y: network(y), torch.ones(2), [0, 1])
