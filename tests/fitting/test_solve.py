import numpy as np
import pytest
from numpy.testing import assert_allclose

import torchlm
from tests.support import mgh
from tests.support.curves import both_libraries
from torchlm import Status


@pytest.mark.parametrize("problems", [mgh.TORCH_PROBLEMS, mgh.NUMPY_PROBLEMS], ids=["torch", "numpy"])
@pytest.mark.parametrize(
    ("name", "has_root"),
    [
        *((name, True) for name in ("Rosenbrock", "Powell badly scaled", "Brown badly scaled", "Powell singular")),
        *((name, True) for name in ("Helical valley", "Wood", "Box", "Broyden banded", "Discrete boundary value")),
        *((name, False) for name in ("Freudenstein and Roth", "Gaussian", "Chebyquad")),
    ],
)
def test_classic_systems(problems, name, has_root):
    result = torchlm.solve(problems[name].residuals, problems[name].start)
    assert result.success == has_root == (np.abs(result.fun).max() < 1e-10)
    assert has_root or (result.status == Status.NOT_A_ROOT and "minimum" in result.message)


@both_libraries
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_the_verdict_does_not_depend_on_units(lib, unit):
    root = torchlm.solve(lambda x: lib.stack([unit * (x[0] ** 2 - 2), lib.exp(x[1] / unit) - x[0]]), [1, unit])
    assert root.success
    assert_allclose(root.x, [2**0.5, unit * np.log(2) / 2], rtol=1e-13)
    assert torchlm.solve(lambda x: unit * (lib.cosh(x) - 0.999999), 1.0).status == Status.NOT_A_ROOT
    assert (
        torchlm.solve(lambda x: lib.stack([x[0] - unit, x[0] - 1.000001 * unit]), unit / 2).status == Status.NOT_A_ROOT
    )


@both_libraries
def test_awkward_roots(lib):
    for fun, start, root in [
        (lambda x: lib.sin(x), 0.5, 0),
        (lambda x: lib.square(x), 1.0, 0),
        (lambda x: lib.square(x - 1), 3.0, 1),
        (lambda x: lib.cos(x) + 1, 3.0, np.pi),
        (lambda x: lib.abs(1e6 + x) - 1e6 - 0.1, 1.0, 0.1),
        (lambda x: lib.tanh(x - 2), 2.0, 2),
    ]:
        result = torchlm.solve(fun, start)
        assert result.success
        assert result.x[0] == pytest.approx(root, abs=1e-7)


@both_libraries
def test_an_asymptote_a_flat_start_and_a_root_beyond_a_bound_are_no_roots(lib):
    assert not torchlm.solve(lambda x: lib.exp(-x), 1.0).success
    assert not torchlm.solve(lambda x: lib.square(x) + 1, 0.0).success
    assert torchlm.solve(lambda x: lib.exp(x) - 9, 0.0, bounds=(0, 1)).status == Status.NOT_A_ROOT


def test_fewer_equations_than_unknowns():
    result = torchlm.solve(lambda x, radius: x @ x - radius**2, [1, 2, 3], args=(2,))
    assert result.success
    assert np.linalg.norm(result.x) == pytest.approx(2)


def test_tol_says_what_counts_as_zero():
    assert [torchlm.solve(lambda x: x * x + 1e-6, 1.0, tol=tol).success for tol in (1e-5, 1e-7, None)] == [1, 0, 0]


def test_a_spent_budget_is_not_called_a_minimum():
    result = torchlm.solve(lambda x: x**3 - 2, 100.0, max_iter=2)
    assert result.status == Status.UNFINISHED
    assert "not a root" in result.message
