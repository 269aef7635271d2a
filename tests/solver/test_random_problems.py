"""A slice of `python -m benchmarks.verdicts`, whose `--seed` shows a problem that fails here."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from tests.support.random_problems import draw, judge_minimum, judge_root
from tests.support.verdicts import verdicts_on


@pytest.mark.parametrize("seed", [*range(12), 83, 205, 220, 392, 448, 490, 1393, 2309, 2358])  # From 83 they are hard.
def test_no_entry_point_makes_a_false_claim(seed):
    assert [each for each in verdicts_on(seed) if each.outcome not in ("success", "failure", "budget")] == []


def unbounded(family):
    problems = (draw(seed) for seed in range(1000))
    wanted = (family, "float64", "linear", False)
    return next(p for p in problems if (p.family, p.dtype, p.loss, np.isfinite(p.bounds).any()) == wanted)


def test_the_judge_tells_a_minimum_from_a_point_near_it_and_from_a_plateau():
    problem = unbounded("decay")
    found = least_squares(problem.residuals, problem.truth, problem.jacobian, method="lm", ftol=1e-15, xtol=1e-15).x
    assert judge_minimum(problem, found)[:2] == ("", True)
    assert judge_minimum(problem, found * [1, 1.002, 1])[:2] == ("not a minimum", False)
    level = np.average(problem.y, weights=None if problem.sigma is None else problem.sigma**-2)
    assert judge_minimum(problem, np.array([found[0], 1e6 * found[1], level]))[:2] == ("plateau", False)


def test_the_judge_tells_a_root_from_a_point_near_it():
    problem = unbounded("saturation").as_equations()
    assert judge_root(problem, problem.truth)[:2] == ("", True)
    assert judge_root(problem, problem.truth * (1 + 1e-8))[:2] == ("not a root", False)


@pytest.mark.parametrize("seed", [seed for seed in range(24) if len(draw(seed).truth) == 3])  # They share an iteration.
def test_the_kernels_give_the_same_verdicts(seed):
    for entry in ("fit", "curve_fit", "least_squares", "solve"):
        plain, compiled = verdicts_on(seed, [entry, f"{entry}, compiled"])
        assert compiled.outcome == plain.outcome
