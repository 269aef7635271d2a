import torch

from torchlm.linear.projection import project


def test_projection_is_least_squares_in_any_units():
    columns, target = torch.randn(5, 3, 20, dtype=torch.float64), torch.randn(5, 20, dtype=torch.float64)
    expected = torch.linalg.lstsq(columns.mT, target[..., None]).solution[..., 0]
    units = torch.tensor([1e-200, 1, 1e200], dtype=torch.float64)
    coefficients, rest = project(columns * units[:, None], target)
    torch.testing.assert_close(coefficients * units, expected)
    torch.testing.assert_close(rest, target - (expected[:, None] @ columns)[:, 0])


def test_dependent_and_empty_columns_get_zero_and_nan_stays_in_its_member():
    x = torch.linspace(1, 2, 6, dtype=torch.float64)
    columns = torch.stack([x, 2 * x, 0 * x]).repeat(2, 1, 1)
    columns[1, 0, 0] = torch.nan
    coefficients, rest = project(columns, 3 * x)
    torch.testing.assert_close(coefficients[0], x.new_tensor([3, 0, 0]))
    assert rest[1].isnan().all()
