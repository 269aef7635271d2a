"""The addresses of the C functions that kernels call lane by lane."""

import ctypes
import sys

from torchlm.native.operators import SCIPY_FUNCTIONS
from torchlm.tracing.tape import Untraceable


def address_of(name: str) -> int:
    """Of a function from doubles to a double."""
    if name in SCIPY_FUNCTIONS:
        return _from_scipy(SCIPY_FUNCTIONS[name])
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    return ctypes.cast(getattr(library, name), ctypes.c_void_p).value or 0


def _from_scipy(name: str) -> int:
    """Cython exports a function once for each type, in a capsule that is named for its signature."""
    from scipy.special import cython_special

    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    opened = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    for key in (name, f"__pyx_fuse_0{name}", f"__pyx_fuse_1{name}"):
        capsule = cython_special.__pyx_capi__.get(key)
        if capsule is not None and label(capsule).startswith(b"double (double, int "):
            return int(opened(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, label(capsule)))
    raise Untraceable(f"this SciPy does not export {name}")
