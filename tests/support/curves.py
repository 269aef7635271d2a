"""Curves with known answers, for torch or for NumPy."""

import functools

import numpy as np
import pytest
import torch

both_libraries = pytest.mark.parametrize("lib", [torch, np], ids=["torch", "numpy"])

HOURS = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8])
CONCENTRATION = np.array([19.21, 18.15, 15.36, 14.10, 12.89, 9.32, 7.45, 5.24, 3.01])
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def decay(lib=torch):
    """With NumPy it is opaque, so that the tests of both libraries cover both autograd and differences."""

    def decay(t, dose, rate):
        return dose * lib.exp(-rate * t)

    return decay if lib is torch else opaque(decay)


def opaque(model):
    """A NumPy model as one that cannot be traced, like a call of compiled code."""

    @functools.wraps(model)
    def untraceable(*arguments, **keywords):
        return model(
            *(each if isinstance(each, tuple | dict) else np.asarray(each)[()] for each in arguments), **keywords
        )

    return untraceable


def decay_jacobian(t, dose, rate):
    return np.stack([np.exp(-rate * t), -dose * t * np.exp(-rate * t)], 1)


def noisy_decay(points=40, noise=0.1, seed=0):
    """Of dose 5 and rate 0.7."""
    t = np.linspace(0, 4, points)
    return t, 5 * np.exp(-0.7 * t) + noise * np.random.default_rng(seed).normal(size=points)


def values(fit):
    return np.array([float(value) for value in fit.params.values()])


def errors(fit):
    return np.array([float(value) for value in fit.stderr.values()])
