"""NIST's certified values and the published minima of Moré, Garbow and Hillstrom, with one set of defaults."""

import numpy as np
import pytest

import torchlm
from tests.support import mgh, nist
from tests.support.curves import errors, values


@pytest.mark.parametrize("models", [nist.TORCH_MODELS, nist.NUMPY_MODELS], ids=["torch", "numpy"])
@pytest.mark.parametrize("name", nist.NAMES)
def test_the_defaults_reach_six_certified_digits(name, models):
    problem = nist.load(name)
    for start in problem.starts:
        fit = torchlm.fit(models[name], problem.x, problem.y, start)
        assert fit.success
        assert nist.digits(values(fit), problem.certified) >= 6
        # The residuals of Lanczos1 are 1e-13 of its data, so float64 holds three digits of them.
        assert nist.digits(errors(fit), problem.deviations) >= (2 if name == "Lanczos1" else 5)


def test_zero_tolerances_reach_all_the_digits_of_float64():
    digits = []
    for problem in map(nist.load, nist.NAMES):
        for start in problem.starts:
            model = nist.TORCH_MODELS[problem.name]
            popt, _ = torchlm.curve_fit(model, problem.x, problem.y, start, ftol=0, xtol=0, gtol=0)
            digits.append(nist.digits(popt, problem.certified))
    assert min(digits) >= 9
    assert np.mean(digits) >= 10.3


@pytest.mark.parametrize("problems", [mgh.TORCH_PROBLEMS, mgh.NUMPY_PROBLEMS], ids=["torch", "numpy"])
@pytest.mark.parametrize("name", mgh.NAMES)
def test_the_classic_problems_reach_their_published_minima(name, problems):
    problem = problems[name]
    result = torchlm.least_squares(problem.residuals, problem.start)
    assert result.success
    assert problem.is_solved(2 * result.cost)


@pytest.mark.parametrize("name", ["Freudenstein and Roth", "Jennrich and Sampson", "Chebyquad"])
def test_differences_converge_where_the_jacobian_is_singular(name):
    problem = mgh.NUMPY_PROBLEMS[name]
    result = torchlm.least_squares(lambda x: problem.residuals(np.array([float(each) for each in x])), problem.start)
    assert (result.success, result.jacobian) == (True, "central")
    assert problem.is_solved(2 * result.cost)
