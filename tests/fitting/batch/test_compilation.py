import shutil
from collections import OrderedDict

import numpy as np
import pytest
import torch

from tests.support.batches import START, T, assert_same, decay, decays, numpy_decay
from torchlm import fit_batch
from torchlm.fitting.batch import compilation, stage


@pytest.fixture
def graphs(monkeypatch):
    """Everything but the compiler itself: the traced graphs are run as they are, and listed here."""
    made = []
    monkeypatch.setattr(torch, "compile", lambda graph, **_: made.append(graph) or graph)
    monkeypatch.setattr(compilation, "_entries", OrderedDict())
    monkeypatch.setattr(stage, "_HOST_NUMBERS", 64)
    return made


def scaled(rate):
    return lambda t, a: a * torch.exp(-rate * t)


def assert_compiles(model, y, p0=(2,), compile=True, **options):
    fits = fit_batch(model, T, y, p0, compile=compile, **options)
    assert fits.compiled
    assert_same(fits, fit_batch(model, T, y, p0, compile=False, **options), 1e-7)


@pytest.mark.skipif(not any(map(shutil.which, ("g++", "clang++", "cl"))), reason="needs a C++ compiler")
def test_a_real_kernel_gives_the_eager_results_for_batches_of_any_size(monkeypatch):
    options = {"p0": START, "fixed": {"c": 0.5}, "bounds": {"k": (0, 1.3)}}
    y = decays(13_000)
    y[5], y[6, 3], y[7, 0] = np.nan, np.nan, np.inf
    assert_compiles(decay, y, **options)
    monkeypatch.setattr(torch, "compile", None)
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_compiles(lambda t, a, k, c: decay(t, a, k, c), decays(1), compile="auto", max_iter=50, **options)


def test_a_kernel_is_reused_when_a_tensor_changes_but_not_when_a_number_does(graphs):
    for rate in (torch.tensor(1.0), torch.tensor(2.0)):
        assert_compiles(scaled(rate), decays(70))
    first = len(graphs)
    assert first == 2  # the pass, and the standard errors
    for rate in (1.0, 2.0):
        assert_compiles(scaled(rate), decays(3))
    assert len(graphs) == 3 * first


def test_a_model_that_mixes_points_is_traced_with_every_option(graphs):
    def model(t, a, k):
        return a * torch.exp(-k * t).cumsum(0).flip(0)

    assert_compiles(model, 30 * decays(3), [10, 1], loss="poisson", prior={"k": (1, np.array([1, 2, 3]))})


def test_auto_compiles_once_the_work_would_have_repaid_it(graphs, monkeypatch):
    monkeypatch.setattr(stage, "_COMPILE_SECONDS", 1e-3)
    compiled = [fit_batch(scaled(1.0), T, decays(400), [2]).compiled for _ in range(4)]
    assert compiled == sorted(compiled)
    assert (compiled[0], compiled[-1]) == (False, True)


@pytest.mark.parametrize("model", [numpy_decay, lambda t, a, k, c: decay(t, a, k if k > 0 else -k, c)])
def test_a_model_that_cannot_be_traced_runs_eagerly_with_one_warning(model):
    with pytest.warns(RuntimeWarning, match="cannot compile") as caught:
        fits = fit_batch(model, T, decays(3), START, compile=True)
    assert [warning.filename for warning in caught] == [__file__]
    assert not fits.compiled
    assert_same(fits, fit_batch(model, T, decays(3), START))


def test_without_a_compiler_it_runs_eagerly_with_one_warning(graphs, monkeypatch):
    def missing(*_):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(torch, "compile", lambda graph, **_: missing)
    with pytest.warns(RuntimeWarning, match="No working C") as caught:
        fits = fit_batch(scaled(1.0), T, decays(3), [2], compile=True)
    assert len(caught) == 1
    assert_same(fits, fit_batch(scaled(1.0), T, decays(3), [2]))
