"""Bootstrap intervals, against exact ones."""

import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchlm
from tests.support.curves import noisy_decay
from tests.support.lines import X, Y, autoregressive, line, parabola


def widths_apart(fit, expected, **options):
    """The greatest distance of a bootstrap's end from the expected one, as a share of the interval."""
    found = fit.confidence_intervals(method="bootstrap", **options)
    assert list(found) == list(expected)
    ends = [np.array([found[name], expected[name]], dtype=float) for name in expected]
    return max((abs(ours - theirs) / (theirs[1] - theirs[0] + 1e-300)).max() for ours, theirs in ends)


GAPPY = np.where(np.arange(12) == 3, np.nan, Y)
LINEAR = {
    "plain": (line, X, Y, [1, 1], {}),
    "few points": (line, X[:5], Y[:5], [1, 1], {}),
    "numpy": (lambda x, a, b: np.polyval([b, a], x), X, Y, [1, 1], {"sigma": 1 + 3 * X}),
    "known noise": (line, X, Y, [1, 1], {"sigma": 0.5, "absolute_sigma": True}),
    "gaps and fixed": (parabola, X, GAPPY, [1, 1], {"nan_policy": "omit", "fixed": {"c": 0.1}}),
    "prior": (line, X, Y, [1, 1], {"sigma": 0.1, "absolute_sigma": True, "prior": {"b": (2.2, 0.05)}}),
    "correlated": (line, X, Y, [1, 1], {"sigma": autoregressive(12, 0.7)[1]}),
    "complex": (lambda x, a, b: a + 1j * b * x, X, Y[::-1] + 1j * Y, [1, 1], {}),
    "counts": (line, X, np.round(200 * Y), [200, 400], {"loss": "poisson"}),
    "robust": (line, *noisy_decay(60), [1, 1], {"loss": "soft_l1", "f_scale": 1}),
    "array": (lambda x, c: c[0] + c[1] * x, X, Y, {"c": [1, 1]}, {}),
    "tied": (parabola, X, Y, [1, 1], {"tied": {"c": lambda b: b / 10}}),
    "two outputs": (lambda x, a, b: torch.stack([a + 0 * x, b * x]), X, np.stack([Y - 2 * X, Y - 1]), [1, 1], {}),
}


@pytest.mark.parametrize("case", LINEAR)
def test_the_bootstrap_of_a_linear_model_gives_the_exact_interval(case):
    *arguments, options = LINEAR[case]
    fit = torchlm.fit(*arguments, **options)
    assert widths_apart(fit, fit.confidence_intervals(0.9), level=0.9, samples=1500) < 0.07


def test_the_bootstrap_follows_a_skewed_parameter_and_its_bounds():
    """With b = exp(β) the exact interval is the image of β's."""
    y = 0.15 * X + Y - 2 * X
    fit, exact = torchlm.fit(lambda x, a, b: a + b.log() * x * 0.1, X, y, [1, 1]), torchlm.fit(line, X / 10, y, [1, 1])
    found = fit.confidence_intervals(method="bootstrap", names="b")
    assert list(found) == ["b"]
    assert_allclose(np.log(found["b"]), exact.confidence_intervals()["b"], atol=0.2 * exact.stderr["b"])
    bounded = torchlm.fit(line, X, Y, [1, 2], bounds={"b": (1.95, None)})
    assert bounded.confidence_intervals(method="bootstrap")["b"][0] == 1.95


def test_the_bootstrap_is_seeded_and_leaves_the_global_generators_alone():
    fit, states = torchlm.fit(line, X, Y, [1, 1]), (torch.get_rng_state(), np.random.get_state()[1].copy())
    first, again, other = (fit.confidence_intervals(method="bootstrap", samples=50, seed=s) for s in (0, 0, 1))
    assert first == again != other
    assert torch.get_rng_state().equal(states[0]) and (np.random.get_state()[1] == states[1]).all()


def test_an_undetermined_parameter_has_no_bootstrap_interval():
    fit = torchlm.fit(lambda x, a, b, spare: line(x, a, b), X, Y, [1, 1, 1])
    assert fit.confidence_intervals(method="bootstrap", samples=50)["spare"] == (-math.inf, math.inf)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"names": ["bb"]}, "did you mean 'b'"),
        ({"method": "bootstrap", "samples": 10}, "at least 40"),
        ({"method": "bootstrap", "seed": -1}, "seed"),
        ({"method": "bootstrap", "level": 95}, "probability"),
    ],
)
def test_a_wrong_request_for_intervals_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        torchlm.fit(line, X, Y, [1, 1]).confidence_intervals(**options)
