"""Batches of noisy curves, and what a single fit makes of one of them."""

import numpy as np
import torch

import torchlm

T = np.linspace(0, 4, 21)
START = {"a": 2.0, "k": 1.0, "c": 0.3}


def decay(t, a, k, c):
    return a * torch.exp(-k * t) + c


def numpy_decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def decays(*shape, noise=0.02, seed=0):
    random = np.random.default_rng(seed)
    a, k, c = (random.uniform(low, high, (*shape, 1)) for low, high in ((2, 4), (0.8, 1.6), (0.4, 0.8)))
    return numpy_decay(T, a, k, c) + noise * random.standard_normal((*shape, len(T)))


def assert_member_equals(fits, index, alone, rtol=1e-6):
    assert fits.success[index]
    assert alone.success
    np.testing.assert_allclose(float(fits.cost[index]), float(alone.cost), rtol=rtol)
    for name in alone.params:
        np.testing.assert_allclose(float(fits.params[name][index]), float(alone.params[name]), rtol=rtol, err_msg=name)
        np.testing.assert_allclose(float(fits.stderr[name][index]), float(alone.stderr[name]), rtol=20 * rtol)


def assert_each_equals_fit(model, x, y, p0, rtol=1e-6, **options):
    fits = torchlm.fit_batch(model, x, y, p0, **options)
    for index, curve in enumerate(y):
        assert_member_equals(fits, index, torchlm.fit(model, x, curve, p0, **options), rtol)
    return fits


def assert_same(first, second, rtol=0.0):
    assert list(first.params) == list(second.params)
    for name in first.params:
        np.testing.assert_allclose(np.ravel(first.params[name]), np.ravel(second.params[name]), rtol=rtol)
        np.testing.assert_allclose(np.ravel(first.stderr[name]), np.ravel(second.stderr[name]), rtol=10 * rtol)
    np.testing.assert_array_equal(np.ravel(first.success), np.ravel(second.success))
