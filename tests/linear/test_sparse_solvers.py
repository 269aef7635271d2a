"""The block-sparse Jacobian and its solvers, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from torchlm.linear.choice import choose_solver
from torchlm.linear.ranks import Alone
from torchlm.linear.sparse import factors
from torchlm.linear.sparse.blocks import products
from torchlm.linear.sparse.matrix import BlockSparse, from_scipy
from torchlm.linear.sparse.pattern import Pattern, RowGroups
from torchlm.linear.system import System


def spread(index, size, start=0):
    return start + size * index[:, None] + torch.arange(size)


def scene(cameras=6, points=40):
    """Shared intrinsics, a fixed camera, a fixed coordinate, priors, odometry, and blocks that nothing touches."""
    seen, by = torch.randint(points - 2, (150,)), torch.randint(cameras, (150,))
    first, count = 4 * cameras, 4 * cameras + 3 * points + 1
    columns = torch.cat([spread(by, 4), spread(seen, 3, first), torch.full((150, 1), count - 1)], 1)
    columns[(columns < 4) | (columns == first + 1)] = -1
    chain = torch.arange(1, cameras - 1)
    odometry = torch.cat([spread(chain, 4), spread(chain + 1, 4)], 1)
    return [RowGroups(columns, 2), RowGroups(spread(torch.arange(5), 3, first), 3), RowGroups(odometry, 4)], count


def graph(nodes=180):
    """A chain with loops, some from a node to itself."""
    a, b = (
        torch.cat([torch.arange(nodes - 1) + end, torch.randint(nodes, (40,)), torch.tensor([7])]) for end in (0, 1)
    )
    return [RowGroups(torch.cat([spread(a, 3), spread(b, 3)], 1), 3)], 3 * nodes


def band(count=500):
    return [RowGroups(torch.arange(count - 2)[:, None] + torch.arange(3), 2)], count


def mesh(side=30):
    """Every block is one column."""
    index = torch.arange(side * side).view(side, side)
    return [RowGroups(torch.stack([index[:-1, :-1], index[1:, :-1], index[:-1, 1:]], 2).view(-1, 3))], side * side


def landmarks(poses=100):
    """Blocks of 7, 3 and 14 columns in a graph with loops."""
    a, b, seen = torch.arange(2 * poses) % poses, torch.randint(poses, (2 * poses,)), torch.arange(60)
    b[:poses], first = (a[:poses] + 1) % poses, 7 * poses
    edges = torch.cat([spread(a, 7), spread(b, 7)], 1)[: poses + 12]
    views = torch.cat([spread(seen, 7), spread(seen // 2, 3, first)], 1)
    rig = torch.cat([spread(a[:4], 7), spread(0 * a[:4], 14, first + 90)], 1)
    return [RowGroups(edges, 6), RowGroups(views, 2), RowGroups(rig, 3)], first + 104


def errors_in_x(count=50):
    index = torch.arange(count)
    columns = torch.stack([0 * index, 0 * index + 1, index + 2], 1)
    return [RowGroups(columns, 2, torch.stack([index, count + index], 1))], count + 2


def separate():
    return [RowGroups(spread(torch.arange(60) // 6, 2))], 20


def build(make, limit=2**30):
    """The Jacobian, and its matrix put together entry by entry."""
    torch.manual_seed(0)
    terms, count = make()
    values = [torch.randn(len(term.columns), term.depth, term.columns.shape[1], dtype=torch.float64) for term in terms]
    matrix, start = np.zeros((sum(each.shape[0] * each.shape[1] for each in values), count + 1)), 0
    for term, block in zip(terms, values, strict=True):
        rows = torch.arange(start, start := start + len(block) * term.depth).view(-1, term.depth)
        rows = rows if term.rows is None else term.rows
        np.add.at(matrix, (rows[:, :, None].numpy(), term.columns[:, None].numpy()), block.numpy())
    return BlockSparse("test", Pattern(terms, (start, count)), values, limit), torch.tensor(matrix[:, :-1])


def solver_of(jacobian, name="auto", precision=None):
    residuals = torch.ones(jacobian.shape[0], dtype=torch.float64)
    return choose_solver(name, jacobian)(System(jacobian, residuals, precision, None, Alone()))


PROBLEMS = [scene, graph, band, mesh, landmarks, errors_in_x, separate]


@pytest.mark.parametrize("make", PROBLEMS)
def test_products_are_those_of_the_matrix(make):
    built, matrix = build(make)
    u, v = torch.randn(len(matrix)).double(), torch.randn(len(matrix.T)).double()
    for jacobian in built, from_scipy("test", scipy.sparse.coo_matrix(matrix.numpy()), matrix, 2**30):
        assert_close(jacobian.dense(), matrix)
        assert_close(jacobian.sparse().to_dense(), matrix)
        assert_close(jacobian.times(v), matrix @ v)
        assert_close(jacobian.transposed_times(u), u @ matrix)
        assert_close(jacobian.diagonal(), matrix.square().sum(0))
        assert_close(jacobian.weighted(u).gram(), (matrix.T * u**2) @ matrix)


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("name", ["schur", "sparse_cholesky", "cg"])
@pytest.mark.parametrize("make", PROBLEMS)
def test_solves_and_inverts_the_damped_matrix(make, name, bounded):
    jacobian, matrix = build(make)
    count = len(matrix.T)
    precision, scale, right = torch.rand(count).double(), 1 + torch.rand(count).double(), torch.randn(count, 2).double()
    solver, free = solver_of(jacobian, name, precision), torch.rand(count) > 0.2 * bounded
    solver.coupled = free if bounded else None
    inverse = torch.zeros(count, count, dtype=torch.float64)
    inverse[free[:, None] & free] = (
        (matrix.T @ matrix + (precision + 0.3 * scale).diag())[free][:, free].inverse().ravel()
    )
    assert solver.factor(0.3, scale) > 0
    assert_close(solver.diagonal, matrix.square().sum(0) + precision)
    assert_close(solver.solve_many(right), inverse @ right)
    if name != "cg":
        assert_close(solver.inverse_diagonal(torch.arange(count)), inverse.diagonal())


@pytest.mark.parametrize(
    ("make", "name", "kind"),
    [
        (scene, "schur", factors.Full),
        (errors_in_x, "schur", factors.Full),
        (lambda: graph(2000), "sparse_cholesky", factors.Blocked),
        (landmarks, "sparse_cholesky", factors.Blocked),
        (band, "sparse_cholesky", factors.Banded),
    ],
)
def test_the_pattern_decides_the_solver(make, name, kind):
    solver = solver_of(build(make)[0])
    assert solver.name == name and type(solver.lower.factorization) is kind


def test_a_mesh_of_single_columns_is_factored_by_merged_blocks():
    (term,), count = mesh(160)
    values = torch.randn(len(term.columns), 1, 3).double()
    jacobian = BlockSparse("test", Pattern([term], (len(values), count)), [values], 2**30)
    solver, right = solver_of(jacobian), torch.randn(count).double()
    assert solver.factor(0.1, None) > 0 and solver.lower.factorization.width == 4
    solution = solver.solve(right)
    assert_close(jacobian.transposed_times(jacobian.times(solution)) + 0.1 * solution, right)


@pytest.mark.parametrize("name", ["schur", "sparse_cholesky", "cg"])
@pytest.mark.parametrize("nullity", [1, 2])
def test_a_step_is_orthogonal_to_the_redundant_directions_of_its_blocks(name, nullity):
    torch.manual_seed(0)
    nodes, ends = 60, [torch.arange(180) % 60, (torch.arange(180) + torch.randint(1, 59, (180,))) % 60]
    bases = torch.linalg.qr(torch.randn(nodes, 5, 5).double() * torch.logspace(0, -3, 5)[:, None]).Q
    values = torch.cat([torch.randn(180, 4, 5 - nullity).double() @ bases[end, :, nullity:].mT for end in ends], 2)
    pattern = Pattern([RowGroups(torch.cat([spread(end, 5) for end in ends], 1), 4)], (720, 5 * nodes))
    solver = solver_of(jacobian := BlockSparse("test", pattern, [values], 2**30), name)
    assert solver.factor(1e-4, solver.diagonal) > 0
    step, plain = solver.step(), -solver.solve(solver.gradient)
    parts = [(each.view(nodes, 1, 5) @ bases[:, :, :nullity]).abs().max() for each in (step, plain)]
    assert parts[0] < 1e-6 * parts[1]
    assert_close(jacobian.times(step), jacobian.times(plain), rtol=0, atol=1e-3 if name == "cg" else 1e-8)


def test_a_factor_that_does_not_fit_gives_way_to_conjugate_gradients():
    jacobian = build(graph, limit=10**5)[0]
    assert solver_of(jacobian).name == "cg"
    with pytest.raises(MemoryError, match="does not fit in memory_limit"):
        solver_of(jacobian, "sparse_cholesky")


@pytest.mark.parametrize("name", ["schur", "sparse_cholesky"])
@pytest.mark.parametrize("count", [30, 9000])
def test_a_free_gauge_is_singular_without_damping(name, count):
    differences = scipy.sparse.diags([1.0, -1.0], [0, 1], (count - 1, count))
    solver = solver_of(from_scipy("test", differences, torch.zeros(0).double(), 2**30), name)
    assert not solver.is_sound(float(solver.factor(0.0, None)), 0.0, 2e-16)
    assert solver.is_sound(float(solver.factor(1e-8, None)), 1e-8, 2e-16)


def test_the_analysis_is_kept_while_the_pattern_stays():
    like, matrix = torch.zeros(0).double(), scipy.sparse.eye(5, format="csr")
    first = from_scipy("test", matrix, like, 2**30)
    assert from_scipy("test", 2 * matrix, like, 2**30, first).pattern is first.pattern
    assert_close(from_scipy("test", matrix[::-1], like, 2**30, first).dense(), torch.eye(5).double().flip(0))


def test_a_wide_row_that_fixes_the_gauge_stays_out_of_the_factor():
    count = 600
    matrix = scipy.sparse.vstack([scipy.sparse.diags([1.0, -1.0], [0, 1], (count - 1, count)), np.ones((1, count))])
    solver = solver_of(from_scipy("test", matrix, torch.zeros(0).double(), 2**30))
    assert solver.inner.lower.length <= 2 * count and solver.factor(0.0, None) > 0
    assert_close(solver.step(), torch.tensor(np.linalg.solve(matrix.toarray(), -np.ones(count))))


def test_two_sides_of_equal_size_are_reduced_to_one():
    def ratings():
        return [RowGroups(torch.cat([spread(torch.randint(40, (900,)), 3, start) for start in (0, 120)], 1))], 240

    assert solver_of(build(ratings)[0]).name == "schur"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("height", "width"), [(9, 3), (3, 1), (1, 5)])
def test_many_block_products_with_any_strides(height, width, dtype):
    torch.manual_seed(0)
    left, right = torch.randn(50, height + 2, 3, dtype=dtype).mT[:, :, 2:], torch.randn(3000, width, 3, dtype=dtype).mT
    totals, lefts = torch.randint(50, (2, 3000))
    expected = left.new_zeros(50, height, width).index_add_(0, totals, left[lefts].mT @ right)
    assert_close(products(50, left, right, totals, lefts), expected, rtol=1e-4, atol=1e-4)
