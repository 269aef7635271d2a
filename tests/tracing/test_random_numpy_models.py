"""Models with views, writes in place, `out=`, fancy indices, complex branches and terms that vanish at the start.

`TORCHLM_EXAMPLES` sets the number of random ones.
"""

import os
import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import optimize

import torchlm
from tests.support.numpy_models import START, STATEMENTS, T, model_of, random_source, source_of
from torchlm.tracing.detection import adapt

SEEDS = range(int(os.environ.get("TORCHLM_EXAMPLES", 20)))


def is_translated_rightly(source, random):
    """False if it is not translated. Values and slopes are compared away from the start, where no term vanishes."""
    model, point, direction = model_of(source), random.uniform(1.5, 2.5, 3), random.normal(size=3)
    translated = adapt(model, torch.tensor(T), torch.tensor(START).unbind(), prefers_numpy=True)[0].translated
    assert type(model.__globals__["BUFFER"]) is np.ndarray, source
    if translated is None:
        return False
    values, slope = torch.autograd.functional.jvp(
        lambda p: translated(torch.tensor(T), *p), torch.tensor(point), torch.tensor(direction)
    )
    here, ahead, behind = (model(T, *(point + side * 1e-6 * direction)) for side in (0, 1, -1))
    assert_allclose(values, here, rtol=1e-11, atol=1e-11, err_msg=source)
    assert_allclose(slope, (ahead - behind) / 2e-6, rtol=1e-4, atol=1e-5, err_msg=source)
    return True


@pytest.mark.parametrize("statement", STATEMENTS, ids=range(len(STATEMENTS)))
def test_each_statement_is_translated_rightly_or_not_at_all(statement):
    random = np.random.default_rng(0)
    for _ in range(6):
        is_translated_rightly(source_of([statement], random), random)


def test_a_random_model_is_translated_rightly_or_not_at_all():
    generators = [np.random.default_rng(seed) for seed in range(4 * len(SEEDS))]
    assert np.mean([is_translated_rightly(random_source(random), random) for random in generators]) > 0.2


def by_fit(model, y):
    fit = torchlm.fit(model, T, y, START)
    return np.array([fit.params[name] for name in "abc"]) if fit.success else None


def by_curve_fit(model, y):
    try:
        return torchlm.curve_fit(model, T, y, START)[0]
    except RuntimeError as error:
        if "Optimal parameters not found" not in str(error):
            raise
        return None


def by_least_squares(model, y):
    result = torchlm.least_squares(lambda p, t: model(t, *p) - y, START, args=(T,))
    return result.x if result.success else None


@pytest.mark.parametrize("solve", [by_fit, by_curve_fit, by_least_squares])
def test_scipy_cannot_lower_a_success_on_the_plain_function(solve):
    successes = 0
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        model = model_of(source := random_source(random))
        y = model(T, *random.uniform(1.5, 2.5, 3)) + 0.01 * random.normal(size=len(T))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A failure may warn.
            found = solve(model, y)
        if found is not None:
            cost = 0.5 * np.sum((model(T, *found) - y) ** 2)
            assert optimize.least_squares(lambda p: model(T, *p) - y, found).cost > cost * (1 - 1e-6), source
            successes += 1
    assert successes > 0.9 * len(SEEDS)
