"""The restarts of a failing fit are paid from its budget."""

import pytest
import torch

import torchlm
from torchlm.optim import step
from torchlm.solver import descent, single

T = torch.linspace(0, 4, 30, dtype=torch.float64)


@pytest.fixture
def records(monkeypatch):
    """Those of every iteration, in any run."""
    made, iterate = [], single.iterate

    def spy(*arguments):
        made.append((result := iterate(*arguments)).record)
        return result

    for module in (single, descent, step):
        monkeypatch.setattr(module, "iterate", spy)
    return made


def stranded(**options):
    """The cost falls as the rate grows, so the run ends on a plateau."""
    start = T.new_tensor([2000, 1])
    return torchlm.least_squares(lambda p: (-p[0] * (T + 1)).exp() + p[1] - T, start, **options)


def test_restarts_are_counted(records):
    result = stranded()
    assert not result.success
    assert len(records) > len(result.history)
    assert result.nfev >= 1 + sum(each.trials for each in records)


@pytest.mark.parametrize("limit", [4, 6, 9, 15])
def test_restarts_keep_to_the_budget(records, limit):
    assert not stranded(max_iter=limit).success
    assert len(records) <= limit
    records.clear()
    result = stranded(max_nfev=limit)
    assert 1 + sum(each.trials for each in records) <= result.nfev <= limit


@pytest.mark.parametrize("limit", [9, 15])
def test_the_restarts_of_an_optimizer_keep_to_max_iter(records, limit):
    p = T.new_tensor([2000, 1]).requires_grad_()
    result = torchlm.LevenbergMarquardt([p]).minimize(lambda: (-p[0] * (T + 1)).exp() + p[1] - T, limit)
    assert not result.success
    assert len(result.history) < len(records) <= limit
    assert result.nfev >= sum(each.trials for each in records)
