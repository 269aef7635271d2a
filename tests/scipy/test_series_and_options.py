"""Series, plateaus, sparse Jacobians and `tr_options`, beside SciPy."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import torchlm

T = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(size=30)
Y = 3 * np.exp(-0.7 * T) * (1 + 0.08 * NOISE)
TABLE = pd.DataFrame({"t": T, "y": Y, "s": 0.1 + T, "g": T > 1}, [f"row{j}" for j in range(30)])


def decay(t, a, k):
    return a * np.exp(-k * t)


@pytest.mark.parametrize("start", [[1, 1], [0, 1]])
@pytest.mark.parametrize(
    "model", [lambda x, a, b: a * x / x.std() + b, lambda x, a, b: a * x.cumsum() + b * x.iloc[3], decay]
)
def test_curve_fit_gives_scipys_result_for_a_series(model, start):
    ours, theirs = (each.curve_fit(model, TABLE.t, TABLE.y, start) for each in (torchlm, scipy.optimize))
    assert_allclose(ours[0], theirs[0], rtol=1e-5)
    assert_allclose(ours[1], theirs[1], rtol=1e-3)


def test_curve_fit_leaves_a_plateau_for_the_minimum():
    best = scipy.optimize.curve_fit(decay, T + 1, Y, [3, 1])[0]
    assert_allclose(torchlm.curve_fit(decay, T + 1, Y, [1, 800])[0], best, rtol=1e-5)


MATRIX = scipy.sparse.diags([2.0, -1.0], [0, 1], (120, 120), "csr")


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_jac_comes_back_sparse_or_as_an_operator_as_in_scipy(loss):
    for form, kind in ((lambda a: a, scipy.sparse.csr_matrix), (aslinearoperator, LinearOperator)):
        result = torchlm.least_squares(lambda x: MATRIX @ x - 1, np.zeros(120), lambda x: form(MATRIX), loss=loss)
        assert isinstance(result.jac, kind)
        assert_allclose(result.jac @ np.eye(120), MATRIX.toarray(), atol=1e-9)


def test_tr_options_are_honoured_or_refused():
    def run(**options):
        return torchlm.least_squares(lambda x: MATRIX @ x - 1, np.ones(120), lambda x: MATRIX, tr_options=options)

    assert run(btol=1e-10).history[0].solver == "sparse_cholesky"
    assert run(regularize=True).history[0].mu > 0 == run(regularize=False).history[0].mu
    with pytest.raises(TypeError, match="cannot have 'maxiter'"):
        run(maxiter=3)
