"""A stand-in for NVIDIA's driver and for torch's streams, under which the GPU's kernels run on tensors of the host.

It is called through ctypes as the real one is, and holds its callers to the real one's rules: a context for each GPU, a
stack of them for each thread, and launches that do not run until their stream is waited for. A kernel may touch only
tensors whose address was asked for, and which are still alive when it runs.
"""

import ctypes
import os
import shutil
import threading
import weakref
from contextlib import contextmanager
from ctypes import c_int, c_size_t, c_uint, c_uint64
from functools import cache, lru_cache, partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from tests.support.ptx import Emulated, Fault, Refused
from torchlm.batch import compilation
from torchlm.native.cuda import driver, kernel

ERRORS = {
    1: "CUDA_ERROR_INVALID_VALUE",
    2: "CUDA_ERROR_OUT_OF_MEMORY",
    3: "CUDA_ERROR_NOT_INITIALIZED",
    100: "CUDA_ERROR_NO_DEVICE",
    101: "CUDA_ERROR_INVALID_DEVICE",
    201: "CUDA_ERROR_INVALID_CONTEXT",
    218: "CUDA_ERROR_INVALID_PTX",
    222: "CUDA_ERROR_UNSUPPORTED_PTX_VERSION",
    400: "CUDA_ERROR_INVALID_HANDLE",
    500: "CUDA_ERROR_NOT_FOUND",
    700: "CUDA_ERROR_ILLEGAL_ADDRESS",
    701: "CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES",
    702: "CUDA_ERROR_LAUNCH_TIMEOUT",
}
_NAMES = {code: ctypes.create_string_buffer(name.encode()) for code, name in ERRORS.items()}
_HIGH = 0x7F00_0000_0000  # Handles need all the bits of a pointer.
_emulated = cache(Emulated)
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def toolkit(part):
    """The path of "bin/ptxas" or "include/cuda.h". The test skips if there is none."""
    homes = [os.environ.get("CUDA_HOME"), (found := shutil.which("ptxas")) and Path(found).resolve().parents[1]]
    paths = [shutil.which(Path(part).name), *(Path(home, part) for home in (*homes, "/usr/local/cuda") if home)]
    return next((each for each in paths if each and Path(each).exists()), None) or pytest.skip(
        f"needs {part} of the CUDA toolkit, in CUDA_HOME or beside a ptxas in PATH"
    )


def _exported(*types):
    """A function of the driver, with pointers as integers."""

    def mark(method):
        method.prototype = ctypes.CFUNCTYPE(c_int, *(c_uint64 if each == "*" else each for each in types))
        return method

    return mark


def _write(address, value, type=c_uint64):
    type.from_address(address).value = value


class Stream:
    def __init__(self, gpu, device):
        self.gpu, self.index, self.queue = gpu, device.index or 0, []
        self.cuda_stream = _HIGH + id(self)
        gpu.streams[self.cuda_stream] = self

    def wait_stream(self, other):
        self.gpu.events.append(("wait", self, other))


class Driver:
    """Two GPUs, of two multiprocessors each."""

    def __init__(self):
        self.failures, self.events, self.ptx = {}, [], []
        """The code that a function is to return, by its name; what has happened; and the modules that were loaded."""
        self.has_watchdog, self.tick, self.is_initialized = False, 10**7, False
        self.modules, self.streams, self.tensors, self.thread = {}, {}, [], threading.local()
        self.main = cache(partial(Stream, self))
        methods = {name: getattr(self, name) for name in dir(type(self)) if name.startswith("cu") and name[2].isupper()}
        self.library = SimpleNamespace(**{k: v.prototype(partial(self._call, k, v)) for k, v in methods.items()})

    def _call(self, name, method, *arguments):
        if name in self.failures:
            return self.failures[name]
        if not self.is_initialized and name not in ("cuInit", "cuGetErrorName"):
            return 3
        if name.startswith(("cuModule", "cuOccupancy", "cuLaunch", "cuStream", "cuCtxPop")) and not self.contexts:
            return 201
        return method(*arguments) or 0

    @property
    def contexts(self):
        """The calling thread's stack, as the numbers of the GPUs."""
        return vars(self.thread).setdefault("contexts", [])

    @property
    def launches(self):
        return [event[1:] for event in self.events if event[0] == "launch"]

    def current_stream(self, device):
        return getattr(self.thread, "stream", None) or self.main(device)

    @contextmanager
    def stream(self, stream):
        before, self.thread.stream = getattr(self.thread, "stream", None), stream
        try:
            yield
        finally:
            self.thread.stream = before

    @_exported(c_uint)
    def cuInit(self, flags):
        self.is_initialized = not flags

    @_exported(c_int, "*")
    def cuGetErrorName(self, code, name):
        _write(name, ctypes.addressof(_NAMES[code]) if code in _NAMES else 0)
        return code not in _NAMES

    @_exported("*", c_int)
    def cuDeviceGet(self, device, ordinal):
        return _write(device, 10 + ordinal, c_int) if ordinal in (0, 1) else 101

    @_exported("*", c_int, c_int)
    def cuDeviceGetAttribute(self, value, attribute, device):
        known = {16: 2, 17: self.has_watchdog}
        return _write(value, known[attribute], c_int) if attribute in known and device in (10, 11) else 1

    @_exported("*", c_int)
    def cuDevicePrimaryCtxRetain(self, context, device):
        return _write(context, _HIGH + device - 10) if device in (10, 11) else 101

    @_exported("*")
    def cuCtxPushCurrent_v2(self, context):
        return self.contexts.append(context - _HIGH) if context - _HIGH in (0, 1) else 201

    @_exported("*")
    def cuCtxPopCurrent_v2(self, context):
        _write(context, _HIGH + self.contexts.pop())

    @_exported("*", "*", c_uint, "*", "*")
    def cuModuleLoadDataEx(self, module, image, count, options, values):
        given = dict(zip((c_int * count).from_address(options), (c_uint64 * count).from_address(values), strict=True))
        self.ptx.append(ctypes.string_at(image).decode())
        try:
            self.modules[_HIGH + 2 * len(self.ptx)] = self.contexts[-1], _emulated(self.ptx[-1])
        except Refused as opcode:
            log = f"ptxas error : Unknown instruction\n{opcode}".encode()[: given[6]]
            ctypes.memmove(given[5], log, len(log))
            return 218
        return _write(module, _HIGH + 2 * len(self.ptx))

    def _kernel(self, module):
        """None unless it was loaded into the current context."""
        context, code = self.modules.get(module, (None, None))
        return code if context == self.contexts[-1] else None

    @_exported("*", "*", "*")
    def cuModuleGetFunction(self, function, module, name):
        if (code := self._kernel(module)) is None:
            return 400
        return _write(function, module + 1) if ctypes.string_at(name).decode() == code.name else 500

    @_exported("*")
    def cuModuleUnload(self, module):
        return 400 if self._kernel(module) is None else self.modules.pop(module) and 0

    @_exported("*", "*", c_int, c_size_t)
    def cuOccupancyMaxActiveBlocksPerMultiprocessor(self, blocks, function, threads, shared):
        return 400 if self._kernel(function - 1) is None else _write(blocks, 64 // threads, c_int)

    @_exported("*", *[c_uint] * 7, "*", "*", "*")
    def cuLaunchKernel(self, function, blocks, gy, gz, threads, by, bz, shared, handle, pointers, extra):
        code, stream = self._kernel(function - 1), self.streams.get(handle)
        if code is None or stream is None or stream.index != self.contexts[-1]:
            return 400
        if not blocks or not 0 < threads <= 1024 or (gy, gz, by, bz, shared, extra) != (1, 1, 1, 1, 0, 0):
            return 1
        places = (c_uint64 * len(code.sizes)).from_address(pointers)
        arguments = [int.from_bytes(ctypes.string_at(*each), "little") for each in zip(places, code.sizes, strict=True)]
        self.events.append(("launch", stream, blocks))
        return stream.queue.append((code, blocks, threads, arguments))

    @_exported("*")
    def cuStreamSynchronize(self, handle):
        if (stream := self.streams.get(handle)) is None:
            return 400
        while stream.queue:
            code, blocks, threads, arguments = stream.queue.pop(0)
            self.tensors = [each for each in self.tensors if each[0]() is not None]
            try:
                code.run(
                    blocks, threads, arguments, [each[1:] for each in self.tensors if each[1] in arguments], self.tick
                )
            except Fault:
                return 700
            self.events.append(("done", stream))
        return 0

    def address_of(self, tensor, data_ptr=torch.Tensor.data_ptr):
        if tensor.numel():
            span = 1 + sum((size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True))
            self.tensors.append((weakref.ref(tensor), data_ptr(tensor), data_ptr(tensor) + span * tensor.itemsize))
        return data_ptr(tensor)


def install(monkeypatch, device="cpu"):
    """From here on a batch on that device gets the GPU's kernel, and nothing is kept from before."""
    gpu, load = Driver(), ctypes.CDLL

    def library(name, *others, **options):
        return gpu.library if name in ("libcuda.so.1", "nvcuda.dll") else load(name, *others, **options)

    monkeypatch.setattr(ctypes, "CDLL", library)
    monkeypatch.setattr(torch.Tensor, "data_ptr", lambda tensor: gpu.address_of(tensor))
    for name, stand_in in (
        ("current_stream", gpu.current_stream),
        ("stream", gpu.stream),
        ("Stream", partial(Stream, gpu)),
    ):
        monkeypatch.setattr(torch.cuda, name, stand_in)
    monkeypatch.setattr(kernel, "_device", cache(lambda index: driver.Device(index or 0)))
    monkeypatch.setattr(kernel, "_side_stream", cache(kernel._side_stream.__wrapped__))
    monkeypatch.setattr(kernel, "_loaded", lru_cache(32)(kernel._loaded.__wrapped__))
    monkeypatch.setattr(compilation, "_cache_entry", cache(lambda key: []))
    monkeypatch.setitem(compilation.KERNELS, device, kernel.CudaKernel)
    return gpu
