"""In simulation, 95% intervals cover the truth 93 to 97% of the time."""

import numpy as np
import pytest

import torchlm

T = np.tile(np.linspace(0, 4, 8), 3)
LABELS, HEIGHTS = np.repeat([0, 1, 2], 8), np.array([3.0, 5.0, 8.0])
RUNS = 500


def test_shared_tied_and_derived_values():
    def model(t, a, k, c):
        return a * np.exp(-k * t) + c

    random, covered = np.random.default_rng(0), []
    for _ in range(RUNS):
        y = model(T, HEIGHTS[LABELS], 0.7, 0.1 * HEIGHTS[LABELS]) + 0.1 * random.normal(size=len(T))
        options = {"groups": LABELS, "shared": ["k"], "tied": {"c": lambda a: 0.1 * a}, "ftol": 1e-6}
        fit = torchlm.fit(model, T, y, {"a": HEIGHTS, "k": 0.7}, **options)
        ends, (area, error) = fit.confidence_intervals(), fit.derive(lambda a, k: a / k)
        critical = (ends["k"][1] - fit.params["k"]) / fit.stderr["k"]
        tied = (ends["c"][0] < 0.1 * HEIGHTS) & (0.1 * HEIGHTS < ends["c"][1])  # noqa: SIM300
        covered.append(
            [ends["k"][0] < 0.7 < ends["k"][1], tied.mean(), (abs(area - HEIGHTS / 0.7) < critical * error).mean()]
        )
    assert np.mean(covered, 0) == pytest.approx([0.95] * 3, abs=0.02)


def test_errors_in_x():
    random, x, covered = np.random.default_rng(0), np.linspace(0, 4, 25), []
    for _ in range(RUNS):
        seen = x + 0.08 * random.normal(size=25), 3 * np.exp(-0.7 * x) + 0.04 * random.normal(size=25)
        fit = torchlm.fit(
            lambda x, a, k: a * np.exp(-k * x), *seen, [3, 0.7], sigma=0.04, sigma_x=0.08, ftol=1e-6, max_iter=20
        )
        covered.append(
            [
                low < truth < high
                for truth, (low, high) in zip((3, 0.7), fit.confidence_intervals().values(), strict=True)
            ]
        )
    assert np.mean(covered, 0) == pytest.approx([0.95] * 2, abs=0.02)


def test_a_loss_far_narrower_than_the_noise_is_noted():
    y = 2 * T + np.random.default_rng(0).normal(size=len(T))
    fit = torchlm.fit(lambda t, a, b: a + b * t, T, y, [0, 1], loss="soft_l1", f_scale=0.1)
    assert any("f_scale = 0.1 is far below the noise" in note for note in fit.notes)


@pytest.mark.parametrize("loss", ["huber", "soft_l1"])
def test_a_narrow_loss_has_the_errors_of_a_median(loss):
    """That of the median of m normal values is √(π/2m)."""
    y = np.random.default_rng(1).normal(size=(60, 41))
    options = {"loss": loss, "f_scale": 0.01}
    fits = torchlm.fit_batch(lambda t, a: a + 0 * t, np.arange(41.0), y, [0.1], compile=False, **options)
    assert np.median(fits.stderr["a"]) == pytest.approx((np.pi / 82) ** 0.5, rel=0.2)
    one = torchlm.fit(lambda t, a: a + 0 * t, np.arange(41.0), y[0], [0.1], **options)
    assert one.stderr["a"] == pytest.approx(fits.stderr["a"][0], rel=1e-3)
