"""The order of each method, and solutions of the standard stiff problems."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from tests.support.kinetics import in_python
from torchlm import odeint
from torchlm.ode.methods import dormand_prince, rodas


class Spiral:
    """y′ = 2t·(−y₁, y₀) + y·(1 − ‖y‖²): not linear, and not autonomous."""

    def exact(self, t):
        return np.array([np.cos(t * t), np.sin(t * t)]) / np.sqrt(1 + 3 * np.exp(-2 * t))

    def keep(self, vector):
        return vector

    def rates(self, t, y):
        return 2 * t * np.array([-y[1], y[0]]) + y * (1 - y @ y)

    def factor(self, t, y, shift):
        jacobian = np.array([[0, -2 * t], [2 * t, 0]]) + (1 - y @ y) * np.eye(2) - 2 * np.outer(y, y)
        self.matrix, self.by_time = shift * np.eye(2) - jacobian, 2 * np.array([-y[1], y[0]])

    def solve(self, right, weight):
        return np.linalg.solve(self.matrix, right + weight * self.by_time)


@pytest.mark.parametrize("method", [dormand_prince, rodas])
def test_a_step_has_order_five_and_its_estimate_order_four(method):
    def errors(h, system=Spiral(), t=1.5):  # noqa: B008
        step = method(system, lambda share: t + share * h, h, system.exact(t), system.rates(t, system.exact(t)))
        return np.linalg.norm([step.y - system.exact(t + h), step.error], axis=1)

    assert np.log2(errors(0.02) / errors(0.01)) == pytest.approx([6, 5], abs=0.15)


def test_the_stiff_method_damps_what_is_infinitely_fast():
    system = Spiral()
    system.rates, system.factor = lambda t, y: -1e12 * y, lambda *_: None
    system.matrix, system.by_time = (1 / 0.21193756319429014 + 1e12) * np.eye(2), 0
    assert abs(rodas(system, float, 1.0, np.ones(2), -1e12 * np.ones(2)).y).max() < 1e-9


def robertson(t, y, p):
    return [-p[0] * y[0] + p[1] * y[1] * y[2], p[0] * y[0] - p[1] * y[1] * y[2] - p[2] * y[1] ** 2, p[2] * y[1] ** 2]


def van_der_pol(t, y, p):
    return [y[1], p[0] * (1 - y[0] ** 2) * y[1] - y[0]]


def hires(t, y, p):
    bound = p[0] * y[5] * y[7]
    return [
        -p[1] * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        p[1] * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        -bound + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
        bound - 1.81 * y[6],
        -bound + 1.81 * y[6],
    ]


STIFF = {
    robertson: ([1.0, 0, 0], [0.04, 1e4, 3e7], [0.4, 40, 4e3, 4e5]),
    van_der_pol: ([2.0, 0], [1000.0], [400, 800, 1000]),
    hires: ([1.0, 0, 0, 0, 0, 0, 0, 0.0057], [280.0, 1.71], [5, 100, 321.8122]),
}


def by_radau(func, y0, p, t, direction):
    """The solution, and its derivative along a direction of the parameters, whose rates a complex step gives."""

    def both(t, z):
        rates = np.array(func(t, z[: len(y0)] + 1e-30j * z[len(y0) :], p + 1e-30j * direction))
        return np.concatenate([rates.real, rates.imag * 1e30])

    found = solve_ivp(both, (0, t[-1]), [*y0, *np.zeros(len(y0))], "Radau", t, rtol=1e-8, atol=1e-11)
    return np.split(found.y.T, 2, 1)


@pytest.mark.parametrize("func", STIFF)
def test_solutions_and_sensitivities_of_stiff_problems_are_radaus(func):
    y0, p, t = STIFF[func]
    rtol = 1e-12 if func is van_der_pol else 1e-8  # Its sensitivity passes through 10⁹ on the way back to 1.
    direction = np.array(p) * [1, -0.6, 0.3][: len(p)]
    expected = by_radau(func, y0, np.array(p), t, direction)
    found = torch.autograd.functional.jvp(
        lambda p: odeint(func, y0, t, args=(p,), t0=0, rtol=rtol, atol=1e-12), *torch.tensor(np.array([p, direction]))
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert (abs(ours.numpy() - theirs) <= 1e-6 * abs(theirs).max(0) + 1e-10).all()


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize("method", ["nonstiff", "stiff"])
def test_the_error_follows_the_tolerance(method, rtol):
    t, spiral = np.linspace(0, 3, 4), Spiral()
    y = odeint(spiral.rates, [0.5, 0], t, rtol=rtol, atol=rtol / 10, method=method)
    assert 1e-3 * rtol < abs(y - spiral.exact(t).T).max() < 5 * rtol


@pytest.mark.parametrize("wrap", [lambda func: func, in_python])
def test_robertson_to_the_end_of_time(wrap):
    """The reference is that of the Bari test set."""
    y = odeint(wrap(robertson), [1, 0, 0], [0, 1e11], args=([0.04, 1e4, 3e7],), rtol=1e-6, atol=1e-18)
    assert y[1] == pytest.approx([0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050], rel=2e-5, abs=0)


def test_a_stiff_problem_gives_the_same_in_tiny_units():
    y0, p, t = STIFF[robertson]
    expected = solve_ivp(robertson, (0, t[-1]), y0, "Radau", t, args=(p,), rtol=1e-10, atol=1e-16).y.T
    found = odeint(lambda t, y: [1e-12 * each for each in robertson(t, 1e12 * y, p)], 1e-12 * np.array(y0), t, t0=0)
    assert np.allclose(1e12 * found, expected, rtol=1e-6, atol=0)
