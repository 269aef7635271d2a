"""A noisy straight line, whose inference has textbook answers."""

import numpy as np

X = np.linspace(0, 1, 12)
Y = 1 + 2 * X + 0.1 * np.random.default_rng(1).normal(size=12)


def line(x, a, b):
    return a + b * x


def parabola(x, a, b, c):
    return a + b * x + c * x**2


def autoregressive(count, correlation):
    covariance = correlation ** abs(np.arange(count)[:, None] - np.arange(count))
    return np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=count), covariance
