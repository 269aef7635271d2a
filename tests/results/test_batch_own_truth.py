"""Nothing that happens after a batch is fitted changes what its result says."""

import copy
import pickle
import sys
import types

import cloudpickle
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests.support.batches import START, T, decay, decays
from torchlm import fit_batch

CURVES = np.array([[3.0], [4.0]]) * np.exp(-T)
NOISY = CURVES + 0.01 * np.random.default_rng(0).standard_normal(CURVES.shape)


@pytest.mark.parametrize("kind", [np.array, torch.tensor, np.ndarray.tolist])
def test_later_changes_of_the_arguments_do_not_reach_it(kind):
    x, y, level = np.array(T), kind(decays(2)), np.array([0.5, 0.6])
    fits, same = (fit_batch(decay, x, y, START, fixed={"c": level}) for _ in range(2))
    expected = same.predict(), same.covariance, same[1].residuals
    x *= 2
    level += 1
    y[1][0] *= 2
    for ours, theirs in zip((fits.predict(), fits.covariance, fits[1].residuals), expected, strict=True):
        assert_allclose(ours, theirs)


def test_each_batch_of_a_loop_keeps_its_own_variable():
    batches = []
    for dose in (1, 5):
        batches.append(fit_batch(lambda t, a, k: dose * a * torch.exp(-k * t), T, CURVES, [1, 2]))
    for fits in batches:
        assert_allclose([fits.predict(), fits.predict(T)], [CURVES] * 2)
        assert_allclose(fits[0].predict(), CURVES[0])


def test_data_that_are_too_large_to_copy_are_noticed_to_have_changed():
    fits = fit_batch(decay, T, y := decays(300), START, memory_limit=40_000)
    member, before = fits[0], fits[0].residuals.copy()
    y *= 2
    for ask in (lambda: fits.covariance, fits.predict, lambda: fits[0]):
        with pytest.raises(ValueError, match="have changed"):
            ask()
    assert_allclose(pickle.loads(pickle.dumps(member)).residuals, before)


def test_a_change_that_no_snapshot_sees_is_noticed():
    gain = torch.nn.Parameter(torch.ones((), dtype=torch.float64))
    with torch.no_grad():
        fits = fit_batch(lambda t, a, k: gain * a * torch.exp(-k * t), T, NOISY, [1, 2])
        gain *= 5
    for ask in (fits.predict, lambda: fits.predict(T[:3]), lambda: fits[0]):
        with pytest.raises(ValueError, match="have changed"):
            ask()


@pytest.mark.parametrize(
    "again",
    [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), lambda x: pickle.loads(cloudpickle.dumps(x))],
)
def test_a_copy_keeps_a_lambda_and_the_data(again):
    fits = fit_batch(lambda t, a, k, c: decay(t, a, k, c), T, CURVES, [1, 2], tied={"c": lambda k: k - 1})
    twin = again(again(fits))
    assert_allclose(twin.predict(), CURVES, atol=1e-9)
    assert_allclose(twin[1].predict(), CURVES[1], atol=1e-9)


def test_every_number_opens_where_the_model_is_missing(monkeypatch):
    module = types.ModuleType("gone")
    module.__file__ = "site-packages/gone.py"
    exec("import torch\ndef model(t, a, k): return a * torch.exp(-k * t)", vars(module))
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "gone", module)
        saved = pickle.dumps(fits := fit_batch(module.model, T, NOISY, [1, 2]))
    loaded = pickle.loads(pickle.dumps(pickle.loads(saved)))
    assert str(loaded) == str(fits) and loaded.to_frame().equals(fits.to_frame())
    assert_allclose(loaded.covariance, fits.covariance)
    assert_allclose(loaded.derive(lambda a, k: a / k), fits.derive(lambda a, k: a / k))
    with pytest.raises(ValueError, match="define or import it"):
        loaded.predict()
