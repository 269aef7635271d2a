"""Coloured differences keep their increments from one Jacobian to the next."""

import numpy as np
from numpy.testing import assert_allclose

import torchlm


def test_a_parameter_that_rests_at_the_end_of_its_domain_keeps_its_slope():
    def fun(x):
        x = np.asarray(x)
        return np.array([x[0] if x[0] >= 0 else np.nan, x[1] ** 3 - 8, x[2] ** 3 - 27])

    result = torchlm.least_squares(fun, [0, 1, 1], jac="3-point", jac_sparsity=np.eye(3))
    assert result.success
    assert_allclose(result.x, [0, 2, 3], atol=1e-8)
    assert_allclose(result.jac.toarray(), np.diag([1, 12, 27]), rtol=1e-6)
