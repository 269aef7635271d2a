import sys
from functools import cache

import numpy as np
import pytest
import torch

import torchlm
from tests.support.batches import START, T, assert_same, decay, decays
from torchlm import fit_batch, models
from torchlm.basics import jit
from torchlm.batch import accounts, compilation, stage
from torchlm.native import kernel


@pytest.fixture
def modules(monkeypatch):
    """Nothing has been compiled yet, and what is from now on is listed here."""
    made = []
    monkeypatch.setattr(kernel, "MachineCode", lambda *given: made.append(given) or jit.MachineCode(*given))
    monkeypatch.setattr(compilation, "_cache_entry", cache(lambda key: []))
    kernel.compiled.cache_clear()
    return made


def scaled(rate):
    return lambda t, a: a * torch.exp(-rate * t)


def assert_compiles(model, y, p0=(2,), x=T, rtol=1e-7, **options):
    fits = fit_batch(model, x, y, p0, compile=True, **options)
    assert fits.compiled
    assert fits.success.any()
    assert_same(fits, fit_batch(model, x, y, p0, compile=False, **options), rtol)
    return fits


def spoiled(count):
    y = decays(count)
    y[5], y[6, 3], y[7, 0] = np.nan, np.nan, np.inf
    return y


class Delayed(torchlm.DampingRule):
    fall = 1.8

    def update(self, state, outcome):
        return state._replace(mu=outcome.mu * (2.0 - self.fall * outcome.accepted))


@pytest.mark.parametrize(
    "options",
    [
        {"fixed": {"c": np.linspace(0.4, 0.8, 37)}, "bounds": {"k": (0, 1.3)}, "damping": Delayed()},
        {"sigma": np.linspace(0.01, 0.03, 21), "absolute_sigma": True, "prior": {"k": (1, np.linspace(0.1, 1, 37))}},
        {"weights": "relative", "bounds": {"a": (0, np.linspace(2.5, 5, 37))}, "damping": "trust_region"},
        {"loss": "soft_l1", "f_scale": 0.02, "weights": np.arange(21.0), "scaling": "identity"},
        {"loss": "arctan", "f_scale": 0.1, "x": T * np.linspace(0.9, 1.1, 37)[:, None], "memory_limit": 20_000},
        {"loss": "poisson"},
        {"dtype": torch.float32, "rtol": 2e-3},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_kernel_gives_the_eager_results_with_every_option(options):
    assert_compiles(decay, spoiled(37), START, **options)


def test_a_result_does_not_depend_on_the_other_fits_or_on_the_threads(monkeypatch):
    y = spoiled(700)
    whole = fit_batch(decay, T, y, START, compile=True)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(stage, "_KERNEL_NUMBERS", 2000)
    backwards = fit_batch(decay, T, y[::-1], START, compile=True)
    for name in START:
        np.testing.assert_array_equal(whole.params[name], backwards.params[name][::-1])


def test_a_ready_model_compiles():
    assert_compiles(models.exponential_decay + models.constant, decays(9), None)


def test_a_model_that_mixes_points_compiles():
    def model(t, a, k):
        shape = torch.exp(-k * t).cumsum(0).flip(0)
        return a * shape / shape.mean()

    assert_compiles(model, 30 * decays(3), [10, 1], loss="poisson", prior={"k": (1, np.array([1, 2, 3]))})


def test_changed_numbers_give_new_results_from_the_same_machine_code(modules):
    for rate in (1.1, 1.3, torch.tensor(1.7)):
        assert_compiles(scaled(rate), decays(3), max_iter=int(50 * rate))
    assert len(modules) == 1


def test_a_damping_rule_that_has_changed_gets_a_new_kernel(monkeypatch):
    def iterations():
        return fit_batch(decay, T, decays(20), START, damping=Delayed(), compile=True).iterations.sum()

    quick = iterations()
    monkeypatch.setattr(Delayed, "fall", 1.01)
    assert iterations() > quick


def test_small_batches_are_compiled_once_they_add_up(modules, monkeypatch):
    monkeypatch.setattr(accounts, "_PRICE", 5e6)
    compiled = [fit_batch(scaled(1.0), T, decays(40), [2]).compiled for _ in range(10)]
    assert 2 < compiled.index(True) < 9 and all(compiled[compiled.index(True) :]) and len(modules) == 1
    assert fit_batch(lambda t, a: a * t, T, decays(9000), [2]).compiled


def test_a_shared_x_or_bound_that_changes_becomes_an_input(modules, monkeypatch):
    builds, build = [], compilation.Compiler._build_fits
    monkeypatch.setattr(compilation.Compiler, "_build_fits", lambda *given: builds.append(1) or build(*given))
    for stretch in (1.0, 1.1, 1.2, 1.3):
        assert_compiles(scaled(1.0), decays(3), x=stretch * T, bounds=(0, 10 * stretch))
    assert len(builds) == 2


@pytest.mark.parametrize("max_iter", [7, 30, 300])
def test_restarts_count_against_max_iter(max_iter):
    starts = np.array([[1, rate, 1] for rate in (1, 30, 100, 300, 1000, -3, -10)], float)
    lines = np.tile(3 - 0.1 * np.asarray(T), (7, 1))  # The decay's rate runs off to 0, and its amplitude to infinity.
    for y in (decays(7), lines, lines.astype(np.float32)):
        assert fit_batch(decay, T, y, starts, max_iter=max_iter).iterations.max() <= max_iter


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (decay, {"jacobian": "central"}, "central differences"),
        (lambda t, a, k, c: decay(t, a, k if k > 0 else -k, c), {}, "branches"),
        (lambda t, a, k, c: decay(t, a, k, c).sort(descending=True).values, {}, "sort"),
    ],
)
def test_a_model_that_cannot_be_compiled_runs_eagerly_with_one_warning(model, options, reason, monkeypatch):
    with pytest.warns(RuntimeWarning, match=f"cannot compile.*{reason}") as caught:
        fits = fit_batch(model, T, decays(3), START, compile=True, **options)
    assert [warning.filename for warning in caught] == [__file__]
    assert not fits.compiled
    monkeypatch.setattr(accounts, "_PRICE", -1e9)
    assert_same(fits, fit_batch(model, T, decays(3), START, **options))


def test_without_llvmlite_it_runs_eagerly_with_one_warning(modules, monkeypatch):
    for name in ("llvmlite", "llvmlite.binding"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.warns(RuntimeWarning, match="llvmlite") as caught:
        fits = fit_batch(scaled(1.0), T, decays(3), [2], compile=True)
    assert len(caught) == 1
    assert_same(fits, fit_batch(scaled(1.0), T, decays(3), [2]))


def test_a_kernel_that_disagrees_with_the_model_is_not_used(modules, monkeypatch):
    monkeypatch.setitem(sys.modules["torchlm.native.operators"].OPERATORS, "exp", lambda x: 1 / (1 - x))
    with pytest.warns(RuntimeWarning, match="disagree"):
        assert not fit_batch(decay, T, decays(3), START, compile=True).compiled


def test_a_device_that_has_no_kernels_runs_eagerly(monkeypatch):
    monkeypatch.delitem(compilation.KERNELS, "cpu")
    with pytest.warns(RuntimeWarning, match="none for cpu"):
        assert fit_batch(decay, T, decays(3), START, compile=True).success.all()
