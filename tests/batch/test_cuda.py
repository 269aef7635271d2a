"""`fit_batch` through the GPU's kernel: under the stand-in driver, and on a GPU if there is one."""

import ctypes
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.batch import test_compilation
from tests.batch.test_compilation import assert_compiles, spoiled
from tests.support import cuda
from tests.support.batches import START, T, assert_same, decay, decays
from tests.support.stand_in import on_stand_in
from torchlm import fit_batch
from torchlm.batch import accounts, stage
from torchlm.native import operators
from torchlm.native.cuda import driver, kernel


@pytest.fixture
def gpu(monkeypatch):
    return cuda.install(monkeypatch)


@pytest.fixture(params=["stand_in", pytest.param("cuda", marks=cuda.needs_gpu)])
def device(request, monkeypatch):
    if request.param == "cuda":
        yield "cuda"
    else:
        gpu = cuda.install(monkeypatch)
        yield "cpu"
        assert gpu.launches


(every_option,) = test_compilation.test_a_kernel_gives_the_eager_results_with_every_option.pytestmark


@pytest.mark.parametrize(*every_option.args, **every_option.kwargs)
def test_a_kernel_gives_the_eager_results_with_every_option(options, device):
    assert_compiles(decay, spoiled(37), START, device=device, **options)


def test_a_result_depends_neither_on_the_chunks_nor_on_the_pauses(device, monkeypatch):
    y = spoiled(300)
    whole = fit_batch(decay, T, y, START, compile=True, device=device)
    monkeypatch.setattr(stage.Stage, "_chunk_size", lambda _: 130)
    monkeypatch.setattr(kernel, "_PAUSE", 0)
    backwards = fit_batch(decay, T, y[::-1], START, compile=True, device=device)
    assert whole.compiled and backwards.compiled
    for name in START:
        np.testing.assert_array_equal(whole.params[name], backwards.params[name][::-1])


def test_a_log_sees_every_pass(device, tmp_path):
    writer = pytest.importorskip("torch.utils.tensorboard").SummaryWriter(tmp_path)
    with writer:
        assert_compiles(test_compilation.scaled(1.2), decays(3), writer=writer, device=device)


@on_stand_in
def test_data_on_the_host_and_on_the_device(sim):
    with pytest.MonkeyPatch.context() as monkeypatch:
        gpu, y = cuda.install(monkeypatch, sim.DEVICE.type), spoiled(70)
        monkeypatch.setattr(stage, "_GPU_NUMBERS", 1200)
        expected = fit_batch(decay, T, y, START, compile=False)
        assert_same(from_host := fit_batch(decay, T, y, START, compile=True, device=sim.DEVICE), expected, 1e-7)
        there = fit_batch(decay, T, torch.tensor(y).to(sim.DEVICE), START, compile=True)
        monkeypatch.setattr(accounts, "_PRICE", -1e9)
        assert not fit_batch(decay, T, y[:3], START, device=sim.DEVICE).compiled  # Too few to keep a GPU busy.
    assert from_host.compiled and there.compiled and len(gpu.launches) >= 6
    assert there.params["k"].device == sim.DEVICE
    np.testing.assert_array_equal(there.params["k"].cpu(), from_host.params["k"])


@on_stand_in
def test_fits_that_stall_are_reviewed_with_the_results_on_the_host(sim):
    y = np.tile(1 + 2 * np.maximum(T - T[8], 0) - 0.3 * (T[8] == T), (2, 1))
    fit = partial(fit_batch, lambda t, a, b, knee: a + b * (t - knee).relu(), T, y, [0.5, 1, 1], compile=False)
    np.testing.assert_allclose(fit(device=sim.DEVICE).cost, fit().cost, rtol=1e-6)


def assert_falls_back(reason):
    model, y = test_compilation.scaled(1.2), decays(3)
    with pytest.warns(RuntimeWarning, match=f"cannot compile.*{reason}") as caught:
        fits = fit_batch(model, T, y, [2], compile=True)
    assert [warning.filename for warning in caught] == [__file__]
    assert not fits.compiled
    assert_same(fits, fit_batch(model, T, y, [2], compile=False))
    return fits


FAILURES = {"cuInit": 100, "cuDeviceGet": 101, "cuDevicePrimaryCtxRetain": 2, "cuModuleLoadDataEx": 222}
FAILURES |= {"cuModuleGetFunction": 500, "cuLaunchKernel": 701, "cuStreamSynchronize": 702}


@pytest.mark.parametrize("call", sorted(driver.SIGNATURES.keys() - {"cuGetErrorName", "cuModuleUnload"}))
def test_a_call_to_the_driver_that_fails_leaves_the_eager_pass(call, gpu):
    code = gpu.failures[call] = FAILURES.get(call, 201)
    gpu.failures["cuModuleUnload"] = 201
    assert_falls_back(f"{call} failed with {cuda.ERRORS[code]}")


def test_by_default_a_failed_launch_is_only_noted(gpu, monkeypatch):
    monkeypatch.setattr(accounts, "_PRICE", -1e9)
    gpu.failures["cuLaunchKernel"] = 701
    fits = fit_batch(test_compilation.scaled(1.2), T, decays(3), [2])
    assert fits.success.all() and not fits.compiled
    assert "LAUNCH_OUT_OF_RESOURCES" in str(fits)


def test_a_kernel_that_could_not_be_loaded_is_tried_again(gpu):
    gpu.failures["cuModuleLoadDataEx"] = 2
    assert_falls_back("OUT_OF_MEMORY")
    gpu.failures.clear()
    assert_compiles(test_compilation.scaled(1.2), decays(3))


def missing(name):
    raise OSError(f"{name}: cannot open shared object file")


@pytest.mark.parametrize("library", [missing, lambda _: SimpleNamespace()], ids=["none", "too_old"])
def test_without_a_driver(library, gpu, monkeypatch):
    monkeypatch.setattr(ctypes, "CDLL", library)
    assert_falls_back("NVIDIA's driver cannot be loaded")


def test_on_a_gpu_of_amd(gpu, monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "6.2")
    assert_falls_back("AMD")


def test_without_memory(gpu, monkeypatch):
    def refuse(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(kernel.CudaKernel, "_memory", refuse)
    assert_falls_back("no memory")


def test_a_kernel_that_disagrees_with_the_model_is_not_used(gpu, monkeypatch):
    monkeypatch.setitem(operators.OPERATORS, "sub", lambda a, b, alpha=1: a - 1.01 * b)
    assert_falls_back("disagree")
    assert gpu.launches
