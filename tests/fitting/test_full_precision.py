"""On a GPU a fit switches TF32 off, and back on."""

import pytest
import torch

import torchlm
from tests.support import cuda
from tests.support.batches import START, T, decay, decays
from tests.support.stand_in import on_stand_in


def convolutions():
    cudnn = torch.backends.cudnn
    return cudnn.conv.fp32_precision == "tf32" if hasattr(cudnn, "conv") else cudnn.allow_tf32


def watching(seen):
    return lambda t, a, k, c: seen.append(convolutions()) or decay(t, a, k, c)


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=cuda.needs_gpu)])
def test_every_fit_once_cuda_is_in_use(device, monkeypatch):
    seen, y = [], torch.tensor(decays(2), device=device)
    if device == "cpu":
        monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    torchlm.fit(watching(seen), T, y[0], START).predict(T)
    torchlm.fit_batch(watching(seen), T, y, START).predict()
    assert set(seen) == {False}
    assert convolutions()


@on_stand_in
def test_a_batch_that_is_the_first_to_use_its_device(sim):
    seen = []
    torchlm.fit_batch(watching(seen), T, decays(2), START, device=sim.DEVICE)
    assert set(seen) == {False}
    assert convolutions()
