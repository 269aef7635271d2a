"""An accepted trial serves the next Jacobian."""

import torch

import torchlm


def test_a_model_that_mixes_points_is_called_once_at_each_trial():
    x, points = torch.linspace(0, 4, 50, dtype=torch.float64), []

    def residuals(p):
        points.append(p)
        return (p[0] * torch.exp(-p[1] * x) - 2 * torch.exp(-1.3 * x)).cumsum(0)

    found = torchlm.least_squares(residuals, x.new_ones(2), compile=False)
    torch.testing.assert_close(found.x, x.new_tensor([2, 1.3]))
    points = [each.tolist() for each in points]
    between = [each for each in points if each != [1, 1] and abs(each[1] - 1.3) > 1e-3]
    assert between and all(points.count(each) == 1 for each in between)
