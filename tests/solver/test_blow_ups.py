"""An error that the model raises at a trial point rejects the trial; any other error surfaces."""

import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchlm

T = torch.linspace(0, 4, 30, dtype=torch.float64)


def by_fit(model, y, start, **options):
    fit = torchlm.fit(lambda t, a, b: model(a, b), T, y, start, **options)
    return fit.success, [float(value) for value in fit.params.values()]


def by_least_squares(model, y, start, **options):
    result = torchlm.least_squares(lambda p: model(*p) - y, T.new_tensor(start), **options)
    return result.success, result.x


def by_optimizer(model, y, start, **options):
    p = T.new_tensor(start).requires_grad_()
    return torchlm.LevenbergMarquardt([p], **options).minimize(lambda: model(*p) - y).success, p.detach()


every_entry = pytest.mark.parametrize("entry", [by_fit, by_least_squares, by_optimizer])


def decay(a, k):
    return a * torch.exp(-k * T)


def refusing(error, least, met):
    def model(a, k):
        if k < least:
            met.append(k)
            raise error("out of the domain")
        return decay(a, k)

    return model


@every_entry
@pytest.mark.parametrize("geodesic", [False, True])
@pytest.mark.parametrize("error", [AssertionError, OverflowError, np.linalg.LinAlgError, torch.linalg.LinAlgError])
def test_a_trial_that_blows_up_is_rejected(entry, error, geodesic):
    success, found = entry(refusing(error, 0.25, met := []), decay(3, 0.3), [1.0, 4.0], geodesic=geodesic)
    assert success
    assert met or geodesic
    assert_allclose(found, [3, 0.3], rtol=1e-8)


def test_an_integrator_that_underflows_its_step():
    odeint = pytest.importorskip("torchdiffeq").odeint

    def logistic(a, b):
        return odeint(lambda _, y: a * y - b * y * y, T.new_tensor(1.4), T, rtol=1e-5, atol=1e-7)

    a, b = 0.4, 3
    success, found = by_least_squares(logistic, a / (b + (a / 1.4 - b) * torch.exp(-a * T)), [1.0, 10.0])
    assert success
    assert_allclose(found, [a, b], rtol=1e-3)


@every_entry
@pytest.mark.parametrize(
    ("error", "least"),
    [(AssertionError, math.inf), (ValueError, 1), (TypeError, 0.25), (NotImplementedError, 0.25)],
    ids=["at the start", "before the minimum", "a bug", "a missing case"],
)
def test_other_errors_surface(entry, error, least):
    with pytest.raises(error, match="out of the domain"):
        entry(refusing(error, least, []), decay(3, 0.3), [1.0, 4.0])


@pytest.mark.parametrize("times", [1, 1000])
def test_an_error_that_does_not_belong_to_the_point_surfaces(times):
    p, calls = T.new_tensor([1.0, 1.0]).requires_grad_(), []
    optimizer = torchlm.LevenbergMarquardt([p])
    optimizer.step(lambda: decay(*p) - decay(3, 0.3))
    origin = p.detach().clone()

    def closure():
        if calls or not p.equal(origin):
            calls.append(p.detach().clone())
        if 0 < len(calls) <= times:
            raise RuntimeError("the disk is full")
        return decay(*p) - decay(3, 0.3)

    with pytest.raises(RuntimeError, match="disk"):
        optimizer.step(closure)
    assert p.equal(origin)
