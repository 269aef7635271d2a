"""The few calls to CUDA's driver that load and launch PTX. The driver comes with the GPU, so no toolkit is needed."""

import ctypes
import sys
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint, c_void_p
from typing import Any

from torchlm.native.kernel import KernelFailure

SIGNATURES: dict[str, Sequence[Any]] = {
    "cuInit": [c_uint],
    "cuGetErrorName": [c_int, POINTER(c_char_p)],
    "cuDeviceGet": [POINTER(c_int), c_int],
    "cuDeviceGetAttribute": [POINTER(c_int), c_int, c_int],
    "cuDevicePrimaryCtxRetain": [POINTER(c_void_p), c_int],
    "cuCtxPushCurrent_v2": [c_void_p],
    "cuCtxPopCurrent_v2": [POINTER(c_void_p)],
    "cuModuleLoadDataEx": [POINTER(c_void_p), c_void_p, c_uint, POINTER(c_int), POINTER(c_void_p)],
    "cuModuleGetFunction": [POINTER(c_void_p), c_void_p, c_char_p],
    "cuModuleUnload": [c_void_p],
    "cuOccupancyMaxActiveBlocksPerMultiprocessor": [POINTER(c_int), c_void_p, c_int, c_size_t],
    "cuLaunchKernel": [c_void_p, *[c_uint] * 7, c_void_p, POINTER(c_void_p), POINTER(c_void_p)],
    "cuStreamSynchronize": [c_void_p],
}
"""By the symbols that the macros of cuda.h stand for. Each returns 0, or the number of an error."""

CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT, CU_DEVICE_ATTRIBUTE_KERNEL_EXEC_TIMEOUT = 16, 17
CU_JIT_ERROR_LOG_BUFFER, CU_JIT_ERROR_LOG_BUFFER_SIZE_BYTES = 5, 6


def _functions() -> dict[str, Any]:
    try:
        library = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
        functions = {name: getattr(library, name) for name in SIGNATURES}
    except (OSError, AttributeError) as error:
        raise KernelFailure(f"NVIDIA's driver cannot be loaded ({error})") from error
    for name, types in SIGNATURES.items():
        functions[name].argtypes = types
    return functions


class Device:
    """A GPU, with the context that torch has on it: the primary one, which is held until the process ends."""

    def __init__(self, index: int) -> None:
        self._functions = _functions()
        self.call("cuInit", 0)
        handle = self.get("cuDeviceGet", index)
        self.processors: int = self.get("cuDeviceGetAttribute", CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT, handle)
        self.has_watchdog = bool(self.get("cuDeviceGetAttribute", CU_DEVICE_ATTRIBUTE_KERNEL_EXEC_TIMEOUT, handle))
        """Whether it drives a display, so that the system ends any launch that takes a few seconds."""
        self._context = self.get("cuDevicePrimaryCtxRetain", handle)

    def call(self, name: str, *arguments: Any) -> None:
        if code := self._functions[name](*arguments):
            self._functions["cuGetErrorName"](code, text := c_char_p())
            raise KernelFailure(f"{name} failed with {(text.value or b'an unknown error').decode()} ({code})")

    def get(self, name: str, *arguments: Any) -> Any:
        """What a function writes to its first argument."""
        self.call(name, result := c_int() if SIGNATURES[name][0] is POINTER(c_int) else c_void_p(), *arguments)
        return result.value

    @contextmanager
    def current(self) -> Iterator[None]:
        """The calling thread may have another GPU's context, or none yet. It gets that back."""
        self.call("cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            self.get("cuCtxPopCurrent_v2")

    def wait_for(self, stream: int) -> None:
        with self.current():
            self.call("cuStreamSynchronize", stream)


class Function:
    """A kernel on one GPU, for as long as this object lives."""

    def __init__(self, device: Device, ptx: str, name: str) -> None:
        self.device, log = device, ctypes.create_string_buffer(1024)
        options = (c_int * 2)(CU_JIT_ERROR_LOG_BUFFER, CU_JIT_ERROR_LOG_BUFFER_SIZE_BYTES)
        values = (c_void_p * 2)(ctypes.addressof(log), len(log) - 1)
        with device.current():
            try:
                module = device.get("cuModuleLoadDataEx", ptx.encode(), len(options), options, values)
            except KernelFailure as failure:
                raise KernelFailure(" ".join([str(failure), *log.value.decode(errors="replace").split()])) from None
            weakref.finalize(self, _unload, device, module).atexit = False
            self._handle = device.get("cuModuleGetFunction", module, name.encode())

    def resident_blocks(self, threads: int) -> int:
        """How many blocks of so many threads one multiprocessor can hold at once."""
        with self.device.current():
            return int(self.device.get("cuOccupancyMaxActiveBlocksPerMultiprocessor", self._handle, threads, 0))

    def launch(self, blocks: int, threads: int, stream: int, arguments: bytes) -> None:
        """Each argument has 8 bytes, with a float in the first 4. The driver copies them before it returns."""
        values = ctypes.create_string_buffer(arguments)
        addresses = range(ctypes.addressof(values), ctypes.addressof(values) + len(arguments), 8)
        pointers = (c_void_p * len(addresses))(*addresses)
        with self.device.current():
            self.device.call("cuLaunchKernel", self._handle, blocks, 1, 1, threads, 1, 1, 0, stream, pointers, None)


def _unload(device: Device, module: int) -> None:
    with suppress(KernelFailure), device.current():  # The context may be lost, and the module with it.
        device.call("cuModuleUnload", module)
