"""The addresses of the C functions that the CPU's kernels call lane by lane."""

import ctypes
import sys


def address_of(name: str) -> int:
    """Of a function from doubles to a double."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    return ctypes.cast(getattr(library, name), ctypes.c_void_p).value or 0
