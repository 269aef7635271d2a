"""LLVM's assembly language (IR), written line by line and compiled for this processor or for NVIDIA's GPUs.

`llvmlite` is imported on first use.
"""

import ctypes
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any, NamedTuple

_lock = threading.Lock()  # LLVM's context and its table of symbols belong to the whole process.


class Loop(NamedTuple):
    """Its body replaces the `values` by those of the next iteration, which are also its result."""

    counter: str
    values: list[str]


class IRBuilder:
    """One function, built from instructions, branches and counted loops."""

    def __init__(self) -> None:
        self.lines = ["entry:"]
        self.block = "entry"
        self.declarations: dict[str, None] = {}
        self._numbers = count()

    def module(self, head: str) -> str:
        """The whole text, given the line that begins with `define`."""
        return "\n".join([*self.declarations, f"{head} {{", *self.lines, "}"])

    def name(self) -> str:
        return f"v{next(self._numbers)}"

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def let(self, instruction: str) -> str:
        """The name of its result."""
        self.do(f"%{(name := self.name())} = {instruction}")
        return f"%{name}"

    def call(self, returned: str, function: str, *arguments: tuple[str, str | int]) -> str:
        """Each argument is a type and a value."""
        self.declarations[f"declare {returned} @{function}({', '.join(type for type, _ in arguments)})"] = None
        return self.let(f"call {returned} @{function}({', '.join(f'{type} {value}' for type, value in arguments)})")

    def offset(self, pointer: str, index: str | int, size: str | int = 1) -> str:
        """pointer + index · size, in bytes."""
        distance = index if size == 1 else self.let(f"mul nsw i64 {index}, {size}")
        return self.let(f"getelementptr inbounds i8, ptr {pointer}, i64 {distance}")

    def splat(self, scalar: str, number: str, lanes: int) -> str:
        """A vector with one number in every lane."""
        vector = f"<{lanes} x {scalar}>"
        first = self.let(f"insertelement {vector} poison, {scalar} {number}, i64 0")
        return self.let(f"shufflevector {vector} {first}, {vector} poison, <{lanes} x i32> zeroinitializer")

    def begin(self, block: str) -> None:
        self.do(f"{block}:")
        self.block = block

    def fall_through(self, block: str) -> None:
        self.do(f"br label %{block}")
        self.begin(block)

    @contextmanager
    def if_then(self, condition: str, rarely: bool = False) -> Iterator[None]:
        inside, after = self.name(), self.name()
        weights = ', !prof !{!"branch_weights", i32 1, i32 10000}' if rarely else ""
        self.do(f"br i1 {condition}, label %{inside}, label %{after}{weights}")
        self.begin(inside)
        yield
        self.fall_through(after)

    @contextmanager
    def loop(
        self,
        start: str | int,
        stop: str | int | Callable[[], str],
        carried: Sequence[tuple[str, str]] = (),
        step: int = 1,
    ) -> Iterator[Loop]:
        """At least one iteration. Each of `carried` is a type and a first value.

        If `stop` is a function, it is called after the body, and gives the condition under which the loop goes on.
        """
        before, head, after = self.block, self.name(), self.name()
        self.fall_through(head)
        place, names = len(self.lines), [f"%{self.name()}" for _ in range(1 + len(carried))]
        yield (loop := Loop(names[0], names[1:]))
        following = self.let(f"add nsw i64 {loop.counter}, {step}")
        goes_on = stop() if callable(stop) else self.let(f"icmp slt i64 {following}, {stop}")
        self.lines[place:place] = [
            f"{name} = phi {type} [{first}, %{before}], [{later}, %{self.block}]"
            for name, (type, first), later in zip(
                names, [("i64", start), *carried], [following, *loop.values], strict=True
            )
        ]
        self.do(f"br i1 {goes_on}, label %{head}, label %{after}")
        self.begin(after)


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


def ptx_of(text: str) -> str:
    """A module in NVIDIA's assembly language. Raises ImportError or OSError without `llvmlite`.

    It is for an old GPU and an old driver (Maxwell, CUDA 10), since a driver compiles PTX for any later GPU.
    """
    import llvmlite.binding as llvm

    with _lock:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        machine = llvm.Target.from_triple("nvptx64-nvidia-cuda").create_target_machine("sm_50", "+ptx63")
        # The parser takes the alignment of each load and store from the layout.
        module = llvm.parse_assembly(f'target datalayout = "{machine.target_data}"\n{text}')
        module.triple = machine.triple
        module.verify()
        return str(machine.emit_assembly(module))
