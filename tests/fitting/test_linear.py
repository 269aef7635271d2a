import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchlm

SYSTEM = np.array([[400, -201], [-800, 401]])


def matrix(rows, columns, rank, dtype=float, seed=0):
    random = np.random.default_rng(seed)
    left, right = random.normal(size=(rows, rank)), random.normal(size=(rank, columns))
    return (left + 1j * random.normal(size=left.shape) if dtype is complex else left) @ right


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("sides", [(), (3,)])
@pytest.mark.parametrize("shape", [(4, 4, 4), (9, 4, 4), (3, 7, 3), (9, 5, 3), (4, 8, 2), (3, 2, 0)])
def test_the_solution_of_least_norm(shape, sides, dtype):
    A, b = matrix(*shape, dtype), np.random.default_rng(1).normal(size=(shape[0], *sides))
    result, expected = torchlm.linear_least_squares(A, b), np.linalg.lstsq(A, b, rcond=None)[0]
    assert (result.success, result.conditioning.rank) == (True, shape[2])
    assert_allclose(result.x, expected, atol=1e-11)
    assert result.cost == pytest.approx(np.linalg.norm(A @ expected - b) ** 2 / 2)
    assert ("least norm" in result.message) == (shape[2] < shape[1])


def test_weights_and_penalty():
    A, b, weights, decay = matrix(8, 3, 2), np.arange(8.0), np.arange(8.0), np.array([0, 1, 2])
    result = torchlm.linear_least_squares(A, b, weights=weights, weight_decay=decay)
    x = np.linalg.solve(A.T * weights @ A + np.diag(decay), A.T * weights @ b)
    assert_allclose(result.x, x, rtol=1e-11)
    assert result.cost == pytest.approx((weights @ (A @ x - b) ** 2 + decay @ x**2) / 2)


def test_units_of_the_columns_change_nothing():
    A, b, units = matrix(9, 3, 3), np.arange(9.0), np.array([1e-12, 1, 1e12])
    assert_allclose(
        torchlm.linear_least_squares(A * units, b).x * units, np.linalg.lstsq(A, b, rcond=None)[0], rtol=1e-11
    )


@pytest.mark.parametrize("shape", [(5, 3, 3), (2, 4, 2)])
def test_gradients_flow(shape):
    A, b, weights = (
        torch.tensor(a, requires_grad=True) for a in (matrix(*shape), *(1.0 + np.arange(2 * shape[0])).reshape(2, -1))
    )
    assert torch.autograd.gradcheck(lambda A, b, w: torchlm.linear_least_squares(A, b, weights=w).x, (A, b, weights))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [1, 2]}, "A must be a matrix"),
        ({"A": np.ones((0, 2))}, "A must be a matrix"),
        ({"b": [1, 2, 3]}, "A has 2 rows but b"),
        ({"A": [[1, 2], [np.nan, 4]]}, r"A is NaN or inf at index \(1, 0\)"),
        ({"b": [1, np.inf]}, "b is NaN or inf at index 1"),
        ({"weights": [1, -1]}, "weights is negative"),
        ({"weight_decay": [1, 2, 3]}, "weight_decay has shape"),
    ],
)
def test_bad_systems(change, message):
    with pytest.raises(ValueError, match=message):
        torchlm.linear_least_squares(**({"A": SYSTEM, "b": [1, 2]} | change))


def test_the_ill_conditioned_pair():
    assert_allclose(torchlm.linear_least_squares(SYSTEM, [200, -200]).x, [-100, -200], rtol=1e-12)
    assert_allclose(torchlm.linear_least_squares([[401, -201], [-800, 401]], [200, -200]).x, [40000, 79800], rtol=1e-9)
    numbers = [torchlm.conditioning(SYSTEM, norm).number for norm in (1, 2, math.inf)]
    assert numbers == pytest.approx([3603, 2503.0046, 3603])
    condition = torchlm.conditioning(SYSTEM, math.inf)
    assert condition.bound(1e-4, 1e-3) == pytest.approx(3603 / (1 - 0.3603) * 1.1e-3)
    assert (condition.bound(), condition.bound(matrix=1 / 1201)) == (0, math.inf)


@pytest.mark.parametrize(("rows", "columns", "norm"), [(4, 4, 1), (4, 4, 2), (4, 4, math.inf), (7, 3, 2), (3, 7, 2)])
@pytest.mark.parametrize(("of_matrix", "of_rhs"), [(1e-5, 0), (0, 1e-5), (1e-5, 1e-5)])
def test_the_bound_holds_and_is_not_idle(rows, columns, norm, of_matrix, of_rhs):
    random, A = np.random.default_rng(2), matrix(rows, columns, min(rows, columns))
    b = np.linalg.svd(A)[0][:, 0] + 0.01 * random.normal(size=rows)
    condition, x, changes = torchlm.conditioning(A, norm, b=b), np.linalg.pinv(A) @ b, []
    for _ in range(200):
        dA, db = (random.normal(size=each.shape) for each in (A, b))
        dA *= of_matrix * np.linalg.norm(A, norm) / np.linalg.norm(dA, norm)
        db *= of_rhs * np.linalg.norm(b, norm) / np.linalg.norm(db, norm)
        changes.append(np.linalg.norm(np.linalg.pinv(A + dA) @ (b + db) - x, norm) / np.linalg.norm(x, norm))
    assert max(changes) <= condition.bound(of_matrix, of_rhs) < 30 * max(changes)


def test_a_large_residual_brings_in_the_square_of_the_condition_number():
    A, b = np.array([[1, 0], [0, 1e-3], [0, 0]]), np.array([1, 0, 1.0])
    moved = A + 1e-9 * np.outer([0, 0, 1], [0, 1])
    change = np.linalg.norm(np.linalg.pinv(moved) @ b - [1, 0])
    for condition in (
        torchlm.conditioning(A),
        torchlm.conditioning(A, b=b),
        torchlm.linear_least_squares(A, b).conditioning,
    ):
        assert 100 * condition.number * 1e-9 < change <= condition.bound(matrix=1e-9) < 1.01 * change


def test_a_singular_matrix_and_bad_requests():
    condition = torchlm.conditioning([[1, 2], [2, 4]])
    assert (condition.number, condition.rank, condition.bound(rhs=1e-9)) == (math.inf, 1, math.inf)
    assert_allclose(condition.singular_values, [5, 0], atol=1e-14)
    with pytest.raises(ValueError, match="norm must be"):
        torchlm.conditioning(SYSTEM, "fro")
    with pytest.raises(ValueError, match="matrix must be"):
        condition.bound(-1)
    with pytest.raises(ValueError, match="norm=2"):
        torchlm.conditioning(matrix(5, 2, 2), 1).bound(rhs=0.1)
