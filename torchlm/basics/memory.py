"""How much memory the solver may use, and how work is cut to fit."""

import ctypes
import os
import sys
import time
from functools import lru_cache
from pathlib import Path

import torch

_CGROUPS = (("memory.max", "memory.current"), ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes"))
_UNKNOWN = 4 * 2**30
_LARGEST_CHUNK = 2**25  # bytes; larger chunks are no faster, and a fixed size keeps results independent of free memory


def default_limit(device: torch.device) -> int:
    """Half of the memory that is free on the device now."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return (torch.cuda.mem_get_info(device)[0] + cached) // 2
    return _recently_free(int(10 * time.monotonic())) // 2


@lru_cache(maxsize=1)
def _recently_free(_tenth_of_a_second: int) -> int:
    """Asking the system takes as long as an iteration of a small fit."""
    return free_host_memory()


def free_host_memory(proc: Path = Path("/proc"), cgroup: Path = Path("/sys/fs/cgroup")) -> int:
    """What the system has available, or what the container has left if that is less."""
    try:
        free = 1024 * int((proc / "meminfo").read_text().split("MemAvailable:")[1].split()[0])
    except (OSError, IndexError):
        if sys.platform == "win32":
            return _free_on_windows()
        has_pages = "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ())
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2 if has_pages else _UNKNOWN
    for limit_file, usage_file in _CGROUPS:
        try:
            limit, usage = int((cgroup / limit_file).read_text()), int((cgroup / usage_file).read_text())
        except (OSError, ValueError):  # No such group, or its limit is "max".
            continue
        free = min(free, max(limit - usage, limit // 4))  # Usage counts file caches, which give way.
    return free


def _free_on_windows() -> int:
    status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX begins with its own length, and has the free bytes third.
    kernel = getattr(ctypes, "windll").kernel32  # noqa: B009
    return status[2] if kernel.GlobalMemoryStatusEx(status) else _UNKNOWN


def chunk_length(bytes_each: int, limit: int) -> int:
    """How many items of a size to work on at once."""
    return max(1, min(limit // 16, _LARGEST_CHUNK) // max(1, bytes_each))


def in_words(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.0f} PB"
