"""Many right-hand sides, and parts of the inverse, from every solver."""

import pytest
import torch

from torchlm.linear.choice import SOLVERS
from torchlm.linear.operator import Dense
from torchlm.linear.ranks import Alone
from torchlm.linear.system import System


@pytest.mark.parametrize("name", ["cholesky", "qr", "kernel", "cg"])
def test_parts_of_the_inverse(name):
    generator = torch.Generator().manual_seed(0)
    matrix, right = (torch.randn(shape, generator=generator, dtype=torch.float64) for shape in ((12, 7), (7, 3)))
    solver = SOLVERS[name](System(Dense("test", matrix, 10**6), matrix[:, 0], None, None, Alone()))
    solver.factor(0.5, None)
    inverse, columns = (matrix.T @ matrix + 0.5 * torch.eye(7)).inverse(), torch.tensor([5, 0, 2])
    torch.testing.assert_close(solver.solve_many(right), inverse @ right)
    torch.testing.assert_close(solver.inverse_diagonal(columns), inverse.diagonal()[columns])
