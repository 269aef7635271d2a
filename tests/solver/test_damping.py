"""Each rule against a NumPy calculation written from its definition, iteration by iteration."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import torchlm
from tests.support.small import rosenbrock
from torchlm.solver.damping import RULES, DampingState, TrialResult

START, ITERATIONS = (-1.2, 1.0), 9
SCALINGS = ["identity", "diagonal", "running_max"]


def residuals(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


class Reference:
    """Levenberg-Marquardt on Rosenbrock's function, without a damping rule."""

    def __init__(self, scaling):
        self.x, self.scaling, self.scale = np.array(START), scaling, np.zeros(2)
        self.linearize()
        self.first_mu = 1e-3 * max(np.diag(self.gram) / self.scale)

    def linearize(self):
        jacobian = np.array([[-20 * self.x[0], 10], [-1, 0]])
        self.gram, self.gradient = jacobian.T @ jacobian, jacobian.T @ residuals(self.x)
        diagonal = np.diag(self.gram)
        choices = {"identity": np.ones(2), "diagonal": diagonal, "running_max": np.maximum(self.scale, diagonal)}
        self.scale = choices[self.scaling]

    def step(self, mu):
        return np.linalg.solve(self.gram + mu * np.diag(self.scale), -self.gradient)

    def length(self, mu):
        return np.sqrt(self.scale @ self.step(mu) ** 2)

    def attempt(self, mu):
        """ρ; the step is taken if it is positive."""
        h = self.step(mu)
        actual = (residuals(self.x) @ residuals(self.x) - residuals(self.x + h) @ residuals(self.x + h)) / 2
        rho = actual / (h @ (mu * self.scale * h - self.gradient) / 2)
        if rho > 0:
            self.x = self.x + h
            self.linearize()
        return rho


def nielsen(lm):
    mu = lm.first_mu
    while True:
        nu = 2
        while (rho := lm.attempt(mu)) <= 0:
            mu, nu = mu * nu, 2 * nu
        yield mu, rho
        mu *= max(1 / 3, 1 - (2 * rho - 1) ** 3)


def marquardt(lm, nu=2):
    mu = lm.first_mu
    while True:
        power = -1
        while (rho := lm.attempt(mu * nu**power)) <= 0:
            power += 1
        mu *= nu**power
        yield mu, rho


def tenfold(lm):
    mu = lm.first_mu
    while True:
        while (rho := lm.attempt(mu)) <= 0:
            mu *= 10
        yield mu, rho
        mu /= 10


def trust_region(lm):
    """Moré's search stops once ‖Dh‖ is within a tenth of Δ, so it is followed here step by step."""
    radius, guess = np.sqrt(lm.scale @ lm.x**2), lm.first_mu
    while True:
        mu, low, high = 0.0, 0.0, np.inf
        while not (lm.length(mu) <= 1.1 * radius and (mu == 0 or lm.length(mu) >= 0.9 * radius)):
            length, pushed = lm.length(mu), lm.scale * lm.step(mu)
            low, high = (low, mu) if length < radius else (mu, high)
            slope = pushed @ np.linalg.solve(lm.gram + mu * np.diag(lm.scale), pushed) / length
            mu = max(mu + length / slope * (length / radius - 1), guess if mu == 0 else -np.inf)
            mu = mu if low < mu < high else max(np.sqrt(low * high), high / 1000)
        length, before = lm.length(mu), radius
        rho = lm.attempt(mu)
        radius = min(length, radius) / 4 if rho < 0.25 else max(radius, 2 * length) if rho > 0.75 else radius
        guess = mu * before / radius or guess
        if rho > 0:
            yield mu, rho


@pytest.mark.parametrize("scaling", SCALINGS)
@pytest.mark.parametrize("rule", [nielsen, marquardt, tenfold, trust_region])
def test_mu_and_rho_follow_the_definition(rule, scaling):
    p, closure = rosenbrock(START, steepness=10)
    optimizer = torchlm.LevenbergMarquardt([p], damping=rule.__name__, scaling=scaling)
    reference, trials = Reference(scaling), 0
    for _, (mu, rho) in zip(range(ITERATIONS), rule(reference), strict=False):
        optimizer.step(closure)
        trials += optimizer.last.trials
        assert (optimizer.last.mu, optimizer.last.rho) == pytest.approx((mu, rho), rel=1e-8)
        assert p.tolist() == pytest.approx(reference.x, rel=1e-9)
    assert trials > ITERATIONS  # Rejections were part of it.


@pytest.mark.parametrize("radius", [1e-6, 1e-2, 0.5, 3.0, 100.0])
def test_the_trust_region_finds_the_damping_for_its_radius(radius):
    lm = Reference("identity")

    def probe(mu):
        return float(lm.length(mu)), float((lm.length(mu) - lm.length(mu + (step := 1e-7 * mu + 1e-9))) / step)

    mu = RULES["trust_region"].choose(DampingState(1.0, 2.0, radius), probe)
    if lm.length(0) <= radius:
        assert mu == 0
    else:
        low, high = (brentq(lambda m, share=share: lm.length(m) - share * radius, 0, 1e12) for share in (1.1, 0.9))
        assert low <= mu <= high


@pytest.mark.parametrize("name", RULES)
def test_a_batch_of_outcomes_gives_what_each_gives_alone(name):
    state = DampingState(0.5, 4.0, 2.0)
    outcomes = [TrialResult(0.5, rho, rho > 0, 1.5) for rho in (-3.0, float("nan"), 0.1, 0.5, 0.9, 1e200)]
    batch = RULES[name].update(
        DampingState(*(torch.full((6,), value, dtype=torch.float64) for value in state)),
        TrialResult(*(torch.from_numpy(np.array(column)) for column in zip(*outcomes, strict=True))),
    )
    alone = [RULES[name].update(state, outcome) for outcome in outcomes]
    np.testing.assert_allclose(torch.stack(batch).T.numpy(), alone)


def test_a_rule_of_the_user_sets_the_damping():
    class Halving(torchlm.DampingRule):
        def update(self, state, outcome):
            return state._replace(mu=outcome.mu * (0.5 if outcome.accepted else 8))

    p, closure = rosenbrock(START, steepness=10)
    result = torchlm.LevenbergMarquardt([p], damping=Halving(), scaling="diagonal", tau=0.25).minimize(closure)
    rejections = np.cumsum([record.trials - 1 for record in result.history[:10]])
    assert [record.mu for record in result.history[:10]] == pytest.approx(0.25 * 8.0**rejections / 2.0 ** np.arange(10))
    assert result.success
