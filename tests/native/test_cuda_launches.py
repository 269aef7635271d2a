"""How the GPU's kernels are loaded and launched, under the stand-in driver."""

import _thread
import ctypes
import gc
import math
import re
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint, c_void_p
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.support import cuda
from torchlm.native.cuda import driver, kernel
from torchlm.native.cuda.kernel import CudaKernel
from torchlm.native.cuda.program import NAME
from torchlm.native.kernel import KernelFailure
from torchlm.tracing.tape import Untraceable


@pytest.fixture
def gpu(monkeypatch):
    return cuda.install(monkeypatch)


def counting(device="cpu"):
    """Counts up to each fit's own limit. A row of doubles goes through the work memory."""

    def one_pass(fresh, state, inputs):
        count = torch.where(fresh, 0, state[0]) + 1
        return count < inputs[0], [count], [(count * inputs[1].double()).flip(0).cumsum(0).float()]

    return CudaKernel(one_pass, [torch.zeros(1).to(device)], [torch.ones(1).to(device), torch.ones(2, 1).to(device)])


def counted(limits, factors):
    return (limits * factors).flip(0).cumsum(0)


def assert_counts(size, device="cpu"):
    limits = torch.tensor(np.random.default_rng(0).integers(1, 40, (size, 3)), dtype=torch.float32, device=device)
    for factors in (limits[:, 1:].T, limits.new_tensor([[2.0], [3.0]]), limits[:, 2].expand(2, -1)):
        assert torch.equal(counting(device)(limits[:, 0], factors)[0], counted(limits[:, 0], factors))


@pytest.mark.parametrize("size", [0, 1, 33, 64, 129, 500])
def test_each_fit_makes_its_own_number_of_passes_over_several_launches(gpu, size):
    assert_counts(size)
    assert len(gpu.launches) > 3 or not size
    assert {blocks for _, blocks in gpu.launches} == {1 if size <= 64 else 2}


@cuda.needs_gpu
@pytest.mark.parametrize("size", [0, 1, 33, 1_000_003])
@pytest.mark.parametrize("pause", [0, 10**8])
def test_launches_on_every_gpu_from_a_new_thread_and_stream(size, pause, monkeypatch):
    def work(device):
        with torch.cuda.stream(torch.cuda.Stream(device)):
            assert_counts(size, device)

    monkeypatch.setattr(kernel, "_PAUSE", pause)
    with ThreadPoolExecutor() as threads:
        list(threads.map(work, [torch.device("cuda", index) for index in range(torch.cuda.device_count())] * 2))


def test_the_bytes_around_every_buffer_stay_as_they_were(gpu, monkeypatch):
    fit, blocks, empty = counting(), [], torch.empty

    def guarded(shape, dtype=torch.float32, device=None):
        blocks.append(empty(int(np.prod(shape)) * dtype.itemsize + 512, dtype=torch.uint8).fill_(0xFF))
        return blocks[-1][256:-256].view(dtype).view(shape)

    monkeypatch.setattr(torch, "empty", guarded)
    monkeypatch.setattr(torch, "zeros", lambda *shape, **options: guarded(*shape, **options).zero_())
    limits, factors = guarded(131).copy_(torch.arange(131) % 17 + 1), guarded((2, 131)).fill_(2)
    given = [each.clone() for each in blocks]
    assert torch.equal(fit(limits, factors)[0], counted(limits, factors))
    assert len(blocks) == 5  # With the output, the work memory and the counters.
    assert all((each[:256] == 0xFF).all() and (each[-256:] == 0xFF).all() for each in blocks)
    assert all(map(torch.equal, given, blocks))


def test_the_stand_in_catches_a_kernel_that_leaves_its_buffers(gpu):
    fit = counting()
    fit.program = fit.program._replace(work=fit.program.work - 4)
    with pytest.raises(KernelFailure, match="ILLEGAL_ADDRESS"):
        fit(torch.ones(64), torch.ones(2, 64))


def test_the_next_chunk_is_read_on_another_stream_while_a_launch_is_under_way(gpu):
    main = gpu.current_stream(torch.device("cpu"))

    def chunks():
        for limit in (1.0, 2.0, 3.0):
            gpu.events.append(("read", gpu.current_stream(torch.device("cpu"))))
            yield torch.full((70,), limit), torch.ones(2, 1)

    assert [float(outputs[0][0, -1]) for outputs in counting().map(chunks())] == [1, 2, 3]
    side = kernel._side_stream(torch.device("cpu"))
    overlapped = [("launch", main, 2), ("read", side), ("done", main), ("wait", main, side)]
    assert gpu.events[:10] == [("read", main), ("wait", side, main), *overlapped, *overlapped]


def test_an_error_in_reading_the_next_chunk_waits_for_the_launch(gpu):
    def chunks():
        yield torch.ones(5), torch.ones(2, 1)
        raise OSError("the file has gone")

    with pytest.raises(OSError, match="has gone"):
        list(counting().map(chunks()))
    assert gpu.events[-1][0] == "done"


def test_a_launch_goes_to_the_callers_stream_and_leaves_its_context(gpu):
    fit, stream = counting(), cuda.Stream(gpu, torch.device("cpu"))

    def work(contexts):
        gpu.contexts[:] = contexts
        with gpu.stream(stream):
            return float(fit(torch.full((1,), 3.0), torch.ones(2, 1))[0][0]), list(gpu.contexts)

    with ThreadPoolExecutor(1) as thread:  # At first it has no context, and then that of the other GPU.
        assert list(thread.map(work, [[], [1]])) == [(3, []), (3, [1])]
    assert {each for each, _ in gpu.launches} == {stream}


def test_each_gpu_has_its_own_module_which_goes_when_nothing_uses_it(gpu):
    text = counting().program.text
    assert kernel._loaded(text, kernel._device(1)).resident_blocks(32) == 2
    counting()
    assert [context for context, _ in gpu.modules.values()] == [0, 1]
    kernel._loaded.cache_clear()
    gc.collect()
    assert not gpu.modules
    assert not gpu.contexts


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=cuda.needs_gpu)])
def test_ctrl_c_ends_a_kernel_that_would_run_for_ever(device, request, monkeypatch):
    # A job in the background starts with SIGINT ignored.
    request.addfinalizer(
        partial(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
    )
    if device == "cpu":  # ctypes would swallow an interrupt that came inside the stand-in.
        gpu, has_paused = cuda.install(monkeypatch), CudaKernel._has_paused

        def interrupted(*arguments):
            paused = has_paused(*arguments)
            return paused if len(gpu.launches) != 3 else _thread.interrupt_main() or paused

        monkeypatch.setattr(CudaKernel, "_has_paused", interrupted)
    fit, inputs = counting(device), (torch.full((100,), math.inf, device=device), torch.ones(2, 1, device=device))
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.5, _thread.interrupt_main if device == "cuda" else int).start()
        fit(*inputs)
    assert fit(inputs[1][0], inputs[1])[0].tolist() == [[1], [2]]


def test_only_a_gpu_with_a_display_refuses_a_long_pass(gpu, monkeypatch):
    monkeypatch.setattr(kernel, "_LONGEST_PASS", 300)
    build = partial(CudaKernel.of_function, lambda x: [(x * x + 1).sum(0)])
    assert build([torch.ones(200, 1)])(torch.ones(200, 1))[0] == 400
    kernel._device(None).has_watchdog = True
    assert build([torch.ones(20, 1)])(torch.ones(20, 1))[0] == 40
    with pytest.raises(KernelFailure, match="drives a display"):
        build([torch.ones(200, 1)])


def test_fewer_threads_run_if_memory_is_short(gpu, monkeypatch):
    fit, inputs = counting(), (torch.ones(200), torch.ones(2, 1))
    monkeypatch.setattr(kernel, "default_limit", lambda _: 3 * fit.program.work)
    assert torch.equal(fit(*inputs)[0], counted(*inputs))
    assert {blocks for _, blocks in gpu.launches} == {1}
    monkeypatch.setattr(kernel, "default_limit", lambda _: fit.program.work)
    with pytest.raises(KernelFailure, match="of the GPU's memory"):
        fit(*inputs)


def test_arrays_that_a_kernel_cannot_take_never_reach_the_gpu(gpu):
    for factors in (torch.ones(3, 5), torch.ones(2, 4), torch.ones(2, 5).double(), torch.ones(2, 5).to("meta")):
        with pytest.raises(ValueError, match="a kernel for"):
            counting()(torch.ones(5), factors)
    with pytest.raises(Untraceable, match="200 arrays"):
        CudaKernel.of_function(lambda *numbers: [sum(numbers)], [torch.ones(1) for _ in range(200)])
    assert not gpu.launches


def test_the_assemblers_complaint_is_passed_on(gpu):
    text = kernel.ptx_of(counting().program.text).replace("add.rn.f32", "add.ftz.f32")
    with pytest.raises(KernelFailure, match=r"INVALID_PTX \(218\) ptxas error : Unknown instruction add\.ftz\.f32"):
        driver.Function(kernel._device(0), text, NAME)
    assert not gpu.contexts


def test_an_error_that_the_driver_cannot_name_has_its_number(gpu):
    gpu.failures["cuInit"] = 12345
    with pytest.raises(KernelFailure, match=r"cuInit failed with an unknown error \(12345\)"):
        counting()


C_TYPES = {"int": c_int, "unsigned int": c_uint, "size_t": c_size_t, "const char*": c_char_p, "const void*": c_void_p}
C_TYPES |= {"void*": c_void_p}


def test_the_calls_and_the_numbers_are_those_of_cuda_h():
    header = re.sub(r"/\*.*?\*/", "", Path(cuda.toolkit("include/cuda.h")).read_text(), flags=re.DOTALL)
    renamed = dict(re.findall(r"#define (cu\w+) +(cu\w+)\n", header))

    def ctype(declared):
        if declared in C_TYPES:
            return C_TYPES[declared]
        if declared.endswith("*"):
            return POINTER(ctype(declared[:-1]))
        if re.search(rf"typedef struct \w+ \*{declared};", header):
            return c_void_p
        if re.search(rf"typedef enum \w+\s*{{[^}}]*}} {declared};", header):
            return c_int
        return ctype(re.search(rf"typedef (\w+) {declared};", header)[1])

    for symbol, types in driver.SIGNATURES.items():
        name = symbol.removesuffix("_v2")
        assert renamed.get(name, name) == symbol
        arguments = re.search(rf"CUresult CUDAAPI {name}\((.*?)\);", header, re.DOTALL)[1].split(",")
        declared = [re.sub(r"\s*\*", "*", re.sub(r"\w+$", "", each.strip())).strip() for each in arguments]
        assert list(map(ctype, declared)) == types, symbol
        assert list(map(ctypes.sizeof, types)) == list(
            map(ctypes.sizeof, getattr(cuda.Driver, symbol).prototype._argtypes_)
        )
    numbers = {name: value for name, value in vars(driver).items() if name.startswith("CU_")}
    for name, value in (numbers | {name: code for code, name in cuda.ERRORS.items()}).items():
        assert int(re.search(rf"\b{name}\s*= (\d+)", header)[1]) == value, name
