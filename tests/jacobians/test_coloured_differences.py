"""Differences along a given pattern, against autograd."""

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from torchlm.jacobians.evaluator import Evaluation, Function
from torchlm.jacobians.sparse.differences import ColouredDifferences, read_pattern
from torchlm.problem.bounds import Bounds

COUNT = 300
BAND = scipy.sparse.diags([1.0, 1.0, 1.0], [0, 1, 2], (COUNT - 2, COUNT)).tocsr()
UNITS = torch.logspace(-9, 6, 7, dtype=torch.float64).repeat(COUNT)[:COUNT]
START = torch.linspace(0, 2, COUNT, dtype=torch.float64).index_fill(0, torch.tensor(50), 1e-13) * UNITS


def chain(x):
    y = x / UNITS
    return y[:-2].exp() * y[1:-1] - y[2:].sin() + 3


def linearize(route, function=chain, bounds=None):
    return route.jacobian(Evaluation(Function(function, 2.2e-16), START, bounds, 2**30))


@pytest.mark.parametrize("complex_function", [None, chain])
def test_each_column_is_accurate_whatever_its_unit(complex_function):
    calls = []
    jacobian = linearize(ColouredDifferences(BAND, None, complex_function), lambda x: calls.append(1) or chain(x))
    expected = torch.func.jacrev(chain)(START)
    assert_close(jacobian.dense() * UNITS, expected * UNITS, rtol=1e-7, atol=1e-7)
    assert len(calls) < 70


def test_no_evaluation_leaves_the_bounds():
    def guarded(x):
        assert (x >= START).all()
        return chain(x)

    jacobian = linearize(ColouredDifferences(BAND), guarded, Bounds(START, START + np.inf))
    assert_close(jacobian.dense() * UNITS, torch.func.jacrev(chain)(START) * UNITS, rtol=1e-6, atol=1e-6)


def test_one_missing_entry_is_found():
    pattern = BAND.toarray()
    pattern[120, 121] = 0
    with pytest.warns(RuntimeWarning, match="residual 120 depends on a parameter that jac_sparsity leaves out"):
        assert linearize(ColouredDifferences(read_pattern(pattern, BAND.shape, False))) is None


def test_a_pattern_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"jac_sparsity has the wrong shape, \(300, 298\).*call for \(298, 300\)"):
        read_pattern(BAND.T, BAND.shape, False)
