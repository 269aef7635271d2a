"""How much memory the solver may use, and how work is cut to fit."""

import time
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import psutil
import torch
from tqdm import tqdm

_CGROUPS = {"": ("memory.max", "memory.current"), "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes")}
"""The files of version 2, which names no controller, and of version 1."""
_CPU = torch.device("cpu")  # To compare with it is quicker than to ask for a type.
_LARGEST_CHUNK = 2**25  # bytes; larger chunks are no faster, and a fixed size keeps results independent of free memory


def default_limit(device: torch.device) -> int:
    """Half of the memory that is free on the device now."""
    if device != _CPU and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return (torch.cuda.mem_get_info(device)[0] + cached) // 2
    return _recently_free(int(time.monotonic())) // 2


@lru_cache(maxsize=1)
def _recently_free(_second: int) -> int:
    """Asking the system takes as long as several iterations of a small fit."""
    return free_host_memory()


def free_host_memory(proc: Path = Path("/proc"), cgroup: Path = Path("/sys/fs/cgroup")) -> int:
    """What the system has available, or what the process's control group or a parent of it has left if that is less."""
    free = psutil.virtual_memory().available
    for limit_file, usage_file in _limits(proc, cgroup):
        with suppress(OSError, ValueError):  # No such group, or its limit is "max".
            limit, usage = int(limit_file.read_text()), int(usage_file.read_text())
            free = min(free, max(limit - usage, limit // 4))  # Usage counts file caches, which give way.
    return free


def _limits(proc: Path, cgroup: Path) -> Iterator[tuple[Path, Path]]:
    """The files of each group from the process's own up to the root, which in a container is the container's."""
    own = {}
    with suppress(OSError):  # Only Linux has them.
        lines = [line.split(":", 2) for line in (proc / "self" / "cgroup").read_text().splitlines()]
        own = {controller: path for _, controllers, path in lines for controller in controllers.split(",")}
    for controller, (limit, usage) in _CGROUPS.items():
        path = Path(own.get(controller, "").lstrip("/"))
        for folder in (cgroup / controller / each for each in (path, *path.parents)):
            yield folder / limit, folder / usage


def chunk_length(bytes_each: int, limit: int) -> int:
    """How many items of a size to work on at once."""
    return max(1, min(limit // 16, _LARGEST_CHUNK) // max(1, bytes_each))


def in_words(size: float) -> str:
    return tqdm.format_sizeof(size, "B")
