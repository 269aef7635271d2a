"""Structure is read from a model's operations, so that no start can hide it."""

import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchlm
from tests.support.curves import both_libraries, values
from torchlm.tracing.detection import adapt

T = np.linspace(0, 4, 30)
CURVE = torch.linspace(0, 1, 30, dtype=torch.float64)


class Doubled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 2 * x

    @staticmethod
    def backward(ctx, gradient):
        return 2 * gradient


def accumulated(t, a, b):
    total = torch.zeros_like(t)
    total += a * t
    return total + b


def through_a_view(t, a, b):
    total = torch.zeros(2, len(t), dtype=t.dtype)
    total[0].add_(a * t)
    return total.sum(0) + b


# What each model's trace proves: d(ifferentiable), e(lementwise), s(eparable), b(roadcasts).
PROOFS = {
    "plain": (lambda t, a, b: a * torch.exp(-b * t), "desb"),
    "where": (lambda t, a, b: torch.where(t > b, a * t, 0.0), "desb"),
    "a detached mask": (lambda t, a, b: a * t * (t > b.detach()), "desb"),
    "centred": (lambda t, a, b: a + b * (t - t.mean()), "de"),
    "counts its points": (lambda t, a, b: a + b * t / len(t), "de"),
    "closes over a curve": (lambda t, a, b: a * t + b * CURVE, "de"),
    "accumulates in place": (accumulated, "des"),
    "writes through a view": (through_a_view, "d"),
    "normalized": (lambda t, a, b: a * (g := torch.exp(-b * t)) / g.sum(), "d"),
    "a custom function": (lambda t, a, b: Doubled.apply(a * t) + b, "d"),
    "branches": (lambda t, a, b: a * t + (b if b > 0 else -b), "d"),
    "math": (lambda t, a, b: a * t + math.exp(b), ""),
    "data": (lambda t, a, b: a * t + torch.exp(b.data), "esb"),
    "partly detached": (lambda t, a, b: a * t + b * b.detach(), "esb"),
    "no_grad": (lambda t, a, b: a * t + torch.no_grad()(torch.exp)(b), "esb"),
    "rebuilt": (lambda t, a, b: a * t + torch.tensor([a, b])[1], "s"),
    "no derivative": (lambda t, a, b: a * torch.special.bessel_j0(b * t), ""),
}


@pytest.mark.parametrize("start", [0.0, 1.0, -1e300])
@pytest.mark.parametrize("name", PROOFS)
def test_what_a_trace_proves_does_not_depend_on_the_start(name, start):
    model, proven = PROOFS[name]
    structure = adapt(model, torch.tensor(T), torch.full((2,), start, dtype=torch.float64).unbind())[0].structure
    found = structure.differentiable, structure.elementwise, structure.separable, structure.broadcasts
    assert "".join(letter for letter, holds in zip("desb", found, strict=True) if holds) == proven


@both_libraries
def test_a_member_that_overflows_hides_no_sum_from_the_batch(lib):
    def normalized(t, a, k):
        shape = lib.exp(-k * t)
        return a * shape / shape.sum()

    y = 30 * np.exp(-0.7 * T) / np.exp(-0.7 * T).sum()
    fits = torchlm.fit_batch(normalized, T, np.tile(y, (4, 1)), {"a": 10, "k": np.array([-200, 1.5, 1.5, 1.5])})
    assert fits.success.tolist() == [False, True, True, True]
    assert_allclose([fits.params["a"][1:], fits.params["k"][1:]], [[30] * 3, [0.7] * 3], rtol=1e-8)


@pytest.mark.parametrize("exp", [torch.exp, np.exp, lambda x: 1 + x])
def test_a_start_of_zeros_hides_no_mean_from_the_omitted_points(exp):
    y = np.where(np.arange(30) < 10, np.nan, 2 + 3 * (T - T.mean()))
    fit = torchlm.fit(lambda x, a, b: a + b * (x - x.mean()) * exp(0 * x), T, y, (0, 0), nan_policy="omit")
    assert_allclose(values(fit), [2, 3], rtol=1e-9)


def leaves_on_one_branch(t, a, c):
    return a + (c * t if c <= 0 else math.sqrt(c) * t)


def bessel(r, a, k):
    return a * torch.special.bessel_j0(k * r)


def stripped(r, a, k):
    return a * torch.cos(k.data * r)


@pytest.mark.parametrize("array", [np.array, torch.tensor])
@pytest.mark.parametrize(
    ("model", "truth", "start"),
    [(leaves_on_one_branch, (1, 4), (0, 0)), (bessel, (2, 1.3), (1.5, 1.2)), (stripped, (2, 1.3), (1.5, 1.2))],
)
def test_a_parameter_that_autograd_loses_is_differenced(model, truth, start, array):
    t, y = array(T), array(model(torch.tensor(T), *torch.tensor(truth, dtype=torch.float64)).numpy())
    fit, fits = torchlm.fit(model, t, y, start), torchlm.fit_batch(model, t, y[None], start)
    result = torchlm.least_squares(lambda p: model(torch.as_tensor(t), *p) - torch.as_tensor(y), array(start))
    assert fit.success and fits.success.all() and result.success and fit.jacobian == result.jacobian == "central"
    for found in (
        values(fit),
        np.ravel(list(fits.params.values())),
        result.x,
        torchlm.curve_fit(model, t, y, start)[0],
    ):
        assert_allclose(found, truth, rtol=1e-8)


def test_a_probe_that_was_deceived_is_found_out_at_the_solution():
    def late(x, a, b):
        return a + b * np.abs(x) + (np.mean(x) if b > 2 else 2.0)

    y = np.where(np.arange(30) < 10, np.nan, late(T, 1, 3))
    assert_allclose(values(torchlm.fit(late, T, y, (1, 1), nan_policy="omit")), [1, 3], rtol=1e-8)
