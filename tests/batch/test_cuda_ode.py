"""`odeint` inside the GPU's kernel."""

import numpy as np
import pytest
import torch

from benchmarks.ptx import ptx
from tests.native.test_ptxas import assembled
from tests.support import cuda
from tests.support.stand_in import on_stand_in
from torchlm import fit_batch
from torchlm.ode.odeint import odeint

HOURS, DOSES, START = np.array([0.5, 1, 2, 4, 8, 11, 13, 16, 24]), (0, 12), [1.0, 0.2, 10.0]
TRUTH = np.array([[1.2, 0.15, 9], [0.8, 0.3, 12], [1.5, 0.2, 11]])


def concentration(t, ka, ke, volume):
    def rates(t, y):
        return [-ka * y[0], ka * y[0] - ke * y[1]]

    return odeint(rates, [0, 0], t, t0=0, jumps=[(hour, [100, 0]) for hour in DOSES])[:, 1] / volume


def exact():
    """Bateman's function, for each dose."""
    (ka, ke, volume), ages = TRUTH.T[..., None], (np.maximum(HOURS - hour, 0) for hour in DOSES)
    return sum(100 / volume * ka / (ka - ke) * (np.exp(-ke * age) - np.exp(-ka * age)) for age in ages)


def assert_recovered(fits):
    assert fits.success.all()
    np.testing.assert_allclose(np.transpose(list(fits.params.values())), TRUTH, rtol=1e-6)


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=cuda.needs_gpu)])
def test_a_dosing_model(device, monkeypatch):
    gpu = cuda.install(monkeypatch) if device == "cpu" else None
    if gpu:
        gpu.tick, gpu.has_watchdog = 10**5, True
    assert_recovered(fits := fit_batch(concentration, HOURS, exact(), START, compile=True, device=device))
    assert fits.compiled
    assert not gpu or len(gpu.launches) > 1


def test_a_solve_that_would_wake_the_watchdog_is_cut_short(monkeypatch):
    gpu = cuda.install(monkeypatch)
    gpu.tick, gpu.has_watchdog = 10**8, True
    with pytest.warns(RuntimeWarning, match="took too long for a GPU that drives a display"):
        assert_recovered(fits := fit_batch(concentration, HOURS, exact(), START, compile=True))
    assert not fits.compiled
    assert len(gpu.launches) == 1


@on_stand_in
def test_with_tensors_on_a_device(sim):
    with pytest.MonkeyPatch.context() as monkeypatch:
        cuda.install(monkeypatch, sim.DEVICE.type)
        assert_recovered(fits := fit_batch(concentration, HOURS, exact(), START, compile=True, device=sim.DEVICE))
    assert fits.compiled


def test_the_assembler_takes_it(tmp_path):
    cuda.toolkit("bin/ptxas")
    (path := tmp_path / "dosing.ptx").write_text(ptx(concentration, HOURS, torch.tensor(exact()), START))
    assert all(assembled(path, architecture)[0] < 1024 for architecture in ("sm_75", "sm_90"))


def test_a_switch_in_the_state(monkeypatch):
    def drained(t, rate, level):
        return odeint(lambda t, y: -rate if y > 0 else 0, level, t, t0=0)

    cuda.install(monkeypatch)
    levels = np.array([10.0, 12, 15])
    fits = fit_batch(drained, HOURS, np.maximum(levels[:, None] - 0.8 * HOURS, 0), [1.0, 9.0], compile=True)
    assert fits.compiled and fits.success.all()
    np.testing.assert_allclose(fits.params["level"], levels, rtol=1e-6)
