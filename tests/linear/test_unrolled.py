import pytest
import torch

from torchlm.linear.normal import normal_equations
from torchlm.linear.unrolled import UnrolledFactor


@pytest.mark.parametrize("count", [1, 2, 6])
def test_the_unrolled_algebra_agrees_with_lapack(count):
    columns, right, shift = (torch.rand(count, *shape, dtype=torch.float64) for shape in ((9, 4), (4,), (4,)))
    normal = normal_equations(right[0], columns[0], list(columns))
    gram = torch.einsum("imb,jmb->bij", columns, columns)
    factor, inverse = UnrolledFactor(normal.gram, shift), torch.linalg.inv(gram + shift.T.diag_embed())
    torch.testing.assert_close(factor.solve(right), torch.einsum("bij,jb->ib", inverse, right))
    torch.testing.assert_close(factor.metric(right), torch.einsum("ib,bij,jb->b", right, inverse, right))
    torch.testing.assert_close(factor.inverse_diagonal().T, inverse.diagonal(dim1=1, dim2=2))
    torch.testing.assert_close(normal.curvature(right), torch.einsum("ib,bij,jb->b", right, gram, right))
