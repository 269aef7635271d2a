"""Fits that are packed into one vector by hand and solved by SciPy, as references."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares


class Reference(NamedTuple):
    x: np.ndarray
    covariance: np.ndarray
    chi_square: float

    @property
    def errors(self):
        return np.sqrt(np.diag(self.covariance))


def reference(residuals, start, absolute=False, **options):
    found = least_squares(residuals, start, "3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15, **options)
    rows, columns = found.jac.shape
    variance = 1 if absolute else 2 * found.cost / (rows - columns)
    return Reference(found.x, variance * np.linalg.inv(found.jac.T @ found.jac), 2 * found.cost)


def flat(named, names=None):
    return np.concatenate([np.ravel(named[name]) for name in names or named])


def assert_agrees(fit, expected, names=None, rtol=1e-5):
    """The first entries of the reference are those of the named parameters."""
    values, errors = flat(fit.params, names), flat(fit.stderr, names)
    assert fit.success
    assert (np.abs(values - expected.x[: len(values)]) < 10 * rtol * errors).all()
    np.testing.assert_allclose(errors, expected.errors[: len(values)], rtol=rtol)
