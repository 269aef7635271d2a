"""LLVM's assembly language, compiled for this processor. `llvmlite` is imported on first use."""

import ctypes
import threading
from collections.abc import Mapping
from typing import Any

_lock = threading.Lock()  # LLVM's context and its table of symbols belong to the whole process.


def vector_bytes() -> int:
    """The size of the processor's vector registers. Raises ImportError or OSError without `llvmlite`."""
    import llvmlite.binding as llvm

    features = llvm.get_host_cpu_features()
    return 64 if features.get("avx512f") else 32 if features.get("avx") else 16


class MachineCode:
    """A module in memory, for as long as this object lives. Raises ImportError or OSError without `llvmlite`."""

    def __init__(self, text: str, symbols: Mapping[str, int] | None = None) -> None:
        """`symbols` are the addresses of the functions that it declares. The text must be as it should run, with its
        loops already vectorized: LLVM's optimizer would take as long as all the rest.
        """
        import llvmlite.binding as llvm

        with _lock:
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            for name, address in (symbols or {}).items():
                llvm.add_symbol(name, address)
            host = {"cpu": llvm.get_host_cpu_name(), "features": llvm.get_host_cpu_features().flatten()}
            machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(**host, jit=True)
            module = llvm.parse_assembly(text)
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            module.verify()
            self._engine = llvm.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()

    def function(self, name: str, *arguments: Any, returns: Any = None) -> Any:
        """With these ctypes for its arguments. It keeps the module alive, and releases the GIL while it runs."""
        function: Any = ctypes.CFUNCTYPE(returns, *arguments)(self._engine.get_function_address(name))
        function.code = self
        return function
