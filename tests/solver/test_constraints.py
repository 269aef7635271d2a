"""The solver under constraints, on problems with known minima and against SciPy's SLSQP."""

import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, isotonic_regression

from tests.support.constrained import HOCK_SCHITTKOWSKI, random_problem
from tests.support.data import path
from torchlm import Constraint, Status, least_squares

TARGET = np.array([3.0, 4, 0])
UNIT = Constraint(lambda x: (x**2).sum(), 1, 1)


def nearest(start, constraints, **options):
    return least_squares(lambda x: x - TARGET, np.array(start, float), constraints=constraints, **options)


@pytest.mark.parametrize("number", HOCK_SCHITTKOWSKI)
def test_the_problems_of_hock_and_schittkowski_reach_eight_digits(number):
    problem = HOCK_SCHITTKOWSKI[number]
    result = problem.solve(np if number % 2 else torch)
    assert result.success and max(result.violation, problem.violation(np.array(result.x.tolist()))) < 1e-12
    assert 2 * result.cost == pytest.approx(problem.least, rel=5e-9, abs=1e-20)


def test_their_problem_57_with_measured_data():
    a, b = np.loadtxt(path("constrained/hs57.csv"), delimiter=",", skiprows=1).T
    result = least_squares(
        lambda x: b - x[0] - (0.49 - x[0]) * np.exp(-x[1] * (a - 8)),
        [0.42, 5],
        bounds=([0.4, -4], None),
        constraints=Constraint(lambda x: 0.49 * x[1] - x[0] * x[1], low=0.09),
    )
    assert result.success and 2 * result.cost == pytest.approx(0.02845967, abs=5e-9)
    assert_allclose(result.x, [0.419953, 1.284845], atol=5e-7)


@pytest.mark.parametrize("seed", range(6))
def test_a_random_problem_ends_where_slsqp_finds_nothing_lower(seed):
    problem = random_problem(seed)
    result = problem.solve()
    assert result.success and problem.violation(result.x) < 1e-10
    again = problem.slsqp(result.x)
    assert problem.violation(again.x) > 1e-10 or again.fun > 2 * result.cost * (1 - 1e-7) - 1e-12


@pytest.mark.parametrize(
    "start", [[0, 0, 0], [1e-9, 0, 0], [1e9, 1, 1], [-0.6, -0.8, 0]], ids=["no gradient", "tiny", "far", "maximum"]
)
def test_a_unit_vector_is_found_from_any_start(start):
    result = nearest(start, UNIT)
    assert result.success and result.multipliers[0] == pytest.approx(-2)
    assert_allclose(result.x, [0.6, 0.8, 0], atol=1e-8)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_units_of_constraints_and_parameters_do_not_matter(scale):
    units = np.array([scale, 1, 1 / scale])
    constraints = [
        Constraint(lambda x: scale * ((x / units) ** 2).sum(), scale, scale),
        Constraint(lambda x: x[2], low=0.6 / scale),
    ]
    result = least_squares(lambda x: x / units - TARGET, units, constraints=constraints)
    assert result.success
    assert_allclose(result.x / units, [0.48, 0.64, 0.6], rtol=1e-8)


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_residuals_may_have_squares_that_are_out_of_range(scale):
    result = least_squares(lambda x: scale * (x - TARGET), [1.0, 1, 1], constraints=UNIT)
    assert result.success
    assert_allclose(result.x, [0.6, 0.8, 0], atol=1e-8)


def test_redundant_constraints_are_harmless():
    more = [UNIT, Constraint(lambda x: 2 * x @ x, high=2), Constraint(lambda x: 0 * x[0], 0, 0)]
    result = nearest([1, 1, 1], [UNIT, *more])
    assert result.success and np.dot(result.multipliers, [1, 1, 2, 0]) == pytest.approx(-2)
    assert_allclose(result.x, [0.6, 0.8, 0], atol=1e-8)


@pytest.mark.parametrize("first", [1.0, 1.5])
@pytest.mark.parametrize("low", [0, None])
def test_a_constraint_may_have_no_gradient_at_the_solution(low, first):
    result = nearest([first, 1, 1], Constraint(lambda x: (x[0] - 1.5) ** 2, low, 0))
    assert result.success
    assert_allclose(result.x, [1.5, 4, 0], atol=1e-7)


def test_a_minimum_in_a_cusp_is_reached():
    """Hock and Schittkowski's problem 13, where the constraint's gradient along the way in falls to 0."""
    cusp = Constraint(lambda x: (1 - x[0]) ** 3 - x[1], low=0)
    result = least_squares(lambda x: x - np.array([2, 0]), [1 - 1e-6, 0], constraints=cusp, bounds=(0, np.inf))
    assert_allclose(result.x, [1, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("constraints", "bounds", "words"),
    [
        (
            [Constraint(lambda x: x[2], high=5), Constraint(lambda x: x.sum(), 1, 1)],
            (1, 2),
            r"constraints[1] is 2 above",
        ),
        ([Constraint(lambda x: x.sum(), 1, 1), Constraint(lambda x: x.sum(), 1 + 1e-7)], (None, None), "is 5e-08"),
        (Constraint(lambda x: x @ x, high=-1), (None, None), "is 1 above its limit of -1"),
    ],
)
def test_a_contradiction_is_infeasible(constraints, bounds, words):
    result = nearest([1, 1, 1], constraints, bounds=bounds)
    assert result.status == Status.INFEASIBLE and words in result.message and np.isnan(result.multipliers).all()


def test_scipys_classes_are_taken():
    linear = LinearConstraint([[1, 1, 0], [0, 0, 1]], [-np.inf, 0.6], [5, np.inf])
    result = nearest([0, 0, 0], [linear, NonlinearConstraint(lambda x: x @ x, 0, 1)])
    assert result.success and [each.shape for each in result.multipliers] == [(2,), ()] and result.optimality < 1e-7
    assert_allclose(result.x, [0.48, 0.64, 0.6], rtol=1e-8)


@pytest.mark.parametrize(
    "length",
    [lambda x: math.hypot(*x), lambda x: x.float().norm(), lambda x: (x * x.detach()).sum() + x[0] - x[0].detach()],
    ids=["opaque", "float32", "wrong derivative"],
)
def test_any_way_of_writing_a_constraint_gives_its_minimum(length):
    target = torch.tensor(TARGET)
    result = least_squares(lambda x: x - target, torch.ones(3), constraints=Constraint(length, 1, 1))
    assert result.success
    assert_allclose(result.x, [0.6, 0.8, 0], atol=1e-5)


def test_many_inequalities_give_the_isotonic_regression():
    y = np.linspace(0, 1, 250) + 0.2 * np.random.default_rng(0).normal(size=250)
    result = least_squares(lambda x: x - y, np.zeros(250), constraints=Constraint(np.diff, low=0))
    assert result.success
    assert_allclose(result.x, isotonic_regression(y).x, atol=1e-10)


def test_every_iterate_is_feasible_and_a_spent_budget_is_no_success():
    result = HOCK_SCHITTKOWSKI[77].solve(max_iter=4)
    assert result.status == Status.UNFINISHED and all(each.violation < 1e-12 for each in result.history)
    assert result.history[-1].cost < result.history[0].cost


def test_a_method_that_cannot_keep_constraints_is_refused():
    with pytest.raises(ValueError, match="cannot keep constraints"):
        nearest([1, 1, 1], UNIT, method="newton")
