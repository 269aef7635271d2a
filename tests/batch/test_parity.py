"""At one minimum, `fit` and `fit_batch` give one verdict and the same errors."""

from functools import cache

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchlm
from tests.support.curves import both_libraries, errors, values
from torchlm import Status

X, FITS = np.linspace(0.1, 5, 25), 10


def families(lib):
    """Each with a typical truth. Poor starts take many of them to plateaus, and to infinity."""
    return [
        (lambda x, a, k, c: a * lib.exp(-k * x) + c, [30, 1, 5]),
        (lambda x, a, m, s, c: a * lib.exp(-(((x - m) / s) ** 2)) + c, [40, 2.5, 0.6, 6]),
        (lambda x, v, k: v * x / (k + lib.abs(x)), [80, 15]),
        (lambda x, a, m, r: a / (1 + lib.exp(-r * (x - m))), [50, 2, 3]),
        (lambda x, a, k: a * (1 - lib.exp(-k * x)), [20, 25]),
    ]


def problems(family, kind):
    random, (model, truth) = np.random.default_rng([family, len(kind)]), families(np)[family]
    truths = truth * random.uniform(0.7, 1.3, (FITS, len(truth)))
    clean = model(X, *truths.T[..., None])
    y = random.poisson(clean) if kind == "poisson" else clean + 2 * random.standard_normal(clean.shape)
    starts = truths * np.exp(random.normal(0, 0.6, truths.shape))
    options = {
        "weighted": {"sigma": 1 + X, "absolute_sigma": True},
        "bounded": {"bounds": (0, list(1.05 * np.array(truth)))},
        "prior": {"prior": {model.__code__.co_varnames[2]: (truth[1], truth[1] / 3)}},
        "huber": {"loss": "huber", "f_scale": 3},
        "cauchy": {"loss": "cauchy", "f_scale": 5},
        "poisson": {"loss": "poisson", "bounds": (1e-3, np.inf)},
    }.get(kind, {})
    return y, np.minimum(starts, truth) if kind == "bounded" else starts, options


@cache
def alone(family, kind, index):
    """It serves the batches of both libraries, and takes them in turn itself."""
    y, starts, options = problems(family, kind)
    return torchlm.fit(families([np, torch][index % 2])[family][0], X, y[index], starts[index], max_iter=400, **options)


@both_libraries
@pytest.mark.parametrize("family", range(5))
@pytest.mark.parametrize("kind", ["plain", "weighted", "bounded", "prior", "huber", "cauchy", "poisson"])
def test_at_the_same_minimum_the_status_and_the_errors_are_the_same(lib, family, kind):
    y, starts, options = problems(family, kind)
    fits, compared = torchlm.fit_batch(families(lib)[family][0], X, y, starts, max_iter=400, **options), 0
    for index in np.flatnonzero(fits.status != Status.UNFINISHED):
        fit = alone(family, kind, index)
        status, found = fits.status[index], [each[index] for each in fits.params.values()]
        if abs(fit.cost - fits.cost[index]) > 1e-7 * fit.cost or fit.status == Status.UNFINISHED:
            continue
        compared += 1
        if fit.success and np.isfinite(errors(fit)).all():
            assert status > 0
            assert (np.abs(np.abs(found) - np.abs(values(fit))) <= 1e-3 * errors(fit)).all()
            assert_allclose([each[index] for each in fits.stderr.values()], errors(fit), rtol=2e-3)
        else:
            assert status == (Status.UNDETERMINED if fit.success else fit.status)
    assert compared >= FITS / 2


@both_libraries
def test_a_narrow_peak_in_unix_time(lib):
    def peak(x, a, m, s):
        return a * lib.exp(-0.5 * ((x - m) / s) ** 2)

    x, start = 1.7e9 + np.linspace(-6, 6, 60), [2, 1.7e9, 1.4]
    y = 3 * np.exp(-0.5 * (x - 1.7e9 - 0.4) ** 2) + 0.02 * np.random.default_rng(0).standard_normal((3, 60))
    fits = torchlm.fit_batch(peak, x, y, start)
    for index, curve in enumerate(y):
        exact = torchlm.fit(lambda x, a, m, s: a * torch.exp(-0.5 * ((x - m) / s) ** 2), x - 1.7e9, curve, [2, 0, 1.4])
        assert fits.success[index] and abs(fits.params["m"][index] - 1.7e9 - exact.params["m"]) < 1e-5
        assert_allclose([each[index] for each in fits.stderr.values()], errors(exact), rtol=1e-3)
