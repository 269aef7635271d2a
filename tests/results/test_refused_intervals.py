"""An interval whose refits fail is refused, and not reported too short."""

import numpy as np
import pytest
import torch

import torchlm
from torchlm.results import profiles

T = np.linspace(0, 1, 8)
WIGGLE = np.cos(37 * T**2)


def test_a_bootstrap_of_which_many_fits_fail_is_refused():
    """The decay shows at one point after the first, and barely, so in many samples its rate runs off to infinity."""
    y = np.r_[3, 0.05, 0.1 * WIGGLE[2:]]
    fit = torchlm.fit(lambda t, a, k: a * torch.exp(-k * t), T, y, [3, 20])
    assert fit.success and np.isfinite(fit.stderr["k"])
    with pytest.raises(RuntimeError, match=r"of the 20 bootstrap fits failed.*profile"):
        fit.confidence_intervals(0.9, "bootstrap", samples=20)


def test_a_profile_whose_refits_do_not_converge_is_refused(monkeypatch):
    fit = torchlm.fit(lambda t, a, k: a * torch.exp(-k * t), T, 3 * np.exp(-2 * T) + 0.3 * WIGGLE, [3, 2])
    low, high = fit.confidence_intervals(method="profile", names="a")["a"]
    assert low < 3 < high
    for budget in ("_ITERATIONS", "_ROUNDS"):
        monkeypatch.setattr(profiles, budget, 1)
    with pytest.raises(RuntimeError, match=r"profile of a do not converge.*bootstrap"):
        fit.confidence_intervals(method="profile", names="a")
