"""The ways in which people write `func` are compiled, and mean what they mean in NumPy and torch."""

import logging
import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch import nn

from torchlm import odeint
from torchlm.ode import recorded
from torchlm.ode.arguments import Call
from torchlm.ode.equations import _described, problem_of
from torchlm.ode.expressions import PARTIALS, Pool, ancestry, gradient
from torchlm.ode.recorder import Recorder

MATRIX, KNOTS = np.array([[-1.0, 0.3, 0], [0.2, -0.5, 0.1], [0, 0.4, -2]]), np.array([0.0, 0.5, 2])
WEIGHTS = torch.tensor(MATRIX)
torch.manual_seed(0)
LAYERS = [nn.Linear(3, 4), nn.Tanh(), nn.ELU(0.5), nn.GELU(), nn.SiLU(), nn.Softplus(2), nn.LeakyReLU(0.1), nn.ReLU()]
NETWORK = nn.Sequential(*LAYERS, nn.Sigmoid(), nn.Linear(4, 3, bias=False)).double()


def filled_in(t, y):
    dy = np.zeros(3)
    dy[0] = -math.exp(-t) * y[0]
    dy[1:] += y[:2] - 2 * y[1:]
    view = dy[1:]
    view *= 0.5
    return dy


def filled_in_torch(t, y):
    dy, matrix = torch.zeros_like(y), torch.zeros(3, 3, dtype=y.dtype)
    matrix[0, 1] = -WEIGHTS[0, 1] * t
    dy[0] = y.sum()
    dy[..., 1:] -= y[1:].flip(0)
    return dy + matrix @ y


def branching(t, y):
    a, b, c = y
    if t < 0.5 and a > b:
        return a, b, c
    return [max(a, b, c), min(t, 0.2), 1 if 0.7 < t < 1 else -c]


IN_NUMPY = [
    filled_in,
    branching,
    lambda t, y: MATRIX @ y + y @ MATRIX + MATRIX.dot(np.asarray(y)),
    lambda t, y: np.array([y[1] ** 2.5, np.exp(-y[0]), 2.0 ** y[2]]) / (1 + np.sum(y**2)),
    lambda t, y: np.concatenate([[np.interp(t, KNOTS, [1, 3, 2])], np.diff(y)]) - np.roll(y, 1) * np.mean(y),
    lambda t, y: np.where(y > 0.5, np.clip(y, None, 0.8), np.maximum(y, t % 0.3)) * ((t > 0.1) + (t > 0.2)),
    lambda t, y: -y / np.linalg.norm(y) * y.max() + np.outer(y, y)[[2, 0, 1], 0] + np.heaviside(t - 0.5, 0) * len(y),
]
IN_TORCH = [
    filled_in_torch,
    lambda t, y: NETWORK(y),
    lambda t, y: torch.stack([torch.max(y[0], y[1]), 1 - WEIGHTS[0, 0] / 2 * y.norm(), torch.sin(t)], dim=-1),
    lambda t, y: (
        torch.cat([y[1:].clamp(max=0.6), t.expand(1)]) @ WEIGHTS.T * (t > 0.5).to(y.dtype) - y.where(y > 0.5, t)
    ),
    lambda t, y: torch.stack(y.unsqueeze(0).unbind(-1)[::-1], 1).squeeze(0) * y.size(0) - y.mean(dim=0, keepdim=True),
]


@pytest.mark.parametrize("func", IN_NUMPY + IN_TORCH)
def test_the_formulas_are_the_functions(func):
    given = torch.tensor if func in IN_TORCH else np.array
    recorder = Recorder(torch.float64, torch.device("cpu"))
    problem = problem_of(recorded._recorded(Call.of(func, [1, 2, 3], [0, 1], (), 0, (), 0.1, 0, "auto"), recorder))
    x = torch.cat([recorded._flat(each).detach() for each in (*recorder.inputs, recorder.numbers)])
    for point in np.random.default_rng(0).uniform(0, 1.2, (12, 4)):
        own = func(given(point)[0], given(point)[1:])
        ours = problem.equations.rates(torch.tensor(point[0]), torch.tensor(point[1:]), x[problem.parameters[0]])
        assert ours.tolist() == pytest.approx(own.tolist() if hasattr(own, "tolist") else list(own), rel=1e-12)


@pytest.mark.parametrize("name", sorted(PARTIALS.keys() - {"masked"}))
def test_the_derivative_of_each_operation_is_autograds(name):
    pool, count = Pool(), PARTIALS[name].__code__.co_argcount - 1
    states = [pool.make("state", data=k) for k in range(3)]
    slopes = gradient(value := states[0].apply(name, *states[1:count]), lambda _: True)
    outputs = np.array([value, *(slopes.get(each, pool.like(0)) for each in states)], object)
    assert "masked" not in {each.op for each in ancestry(outputs)}
    at = torch.tensor([0.7, 0.3, 0.4, 0], dtype=torch.float64, requires_grad=True)
    found = _described([outputs], [0, 1, 2, 3])[0].rates(at[3], at, at[:0])
    assert torch.allclose(found[1:], torch.autograd.grad(found[0], at)[0][:3])


@pytest.mark.parametrize("func", [filled_in, branching])
def test_machine_code_gives_scipys_solution(func, caplog):
    expected = solve_ivp(func, (0, 1.2), [0.9, 0.5, 0.7], rtol=1e-10, atol=1e-12, max_step=0.05).y[:, -1]
    with caplog.at_level(logging.INFO, "torchlm"):
        assert odeint(func, [0.9, 0.5, 0.7], [0, 0.8, 1.2], rtol=1e-10)[2] == pytest.approx(expected, rel=1e-7)
    assert not caplog.records


def test_a_branch_that_is_not_taken_spreads_no_nan():
    k = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    odeint(lambda t, y: torch.log(k * y) if y > 0 else -k, -1.0, [0, 3])[1].backward()
    assert k.grad.item() == pytest.approx(-3)


def test_a_change_to_what_func_reads_is_seen():
    state = {"k": 1.0, "power": 1}
    for state["k"], state["power"], expected in [(1.0, 1, math.exp(-1)), (2.0, 1, math.exp(-2)), (2.0, 2, 1 / 3)]:
        assert odeint(lambda t, y: -state["k"] * y ** state["power"], 1, [0, 1])[1] == pytest.approx(expected)


def swallowing(t, y):
    try:
        return -np.sinc(y * 0) * y
    except Exception:
        return 0 * y


@pytest.mark.parametrize(
    ("func", "why"),
    [
        (lambda t, y: -y * (1 + 0 * float(t)), "float"),
        (lambda t, y: np.linalg.solve(np.eye(1), -y), "solve"),
        (lambda t, y: -y if isinstance(y, np.ndarray) else y, "something else"),
        (swallowing, "sinc"),
    ],
)
def test_what_cannot_be_recorded_runs_in_python_and_the_log_says_why(func, why, caplog):
    with caplog.at_level(logging.INFO, "torchlm"):
        assert odeint(func, [1.0], [0, 1])[1] == pytest.approx([math.exp(-1)])
    assert why in caplog.text
