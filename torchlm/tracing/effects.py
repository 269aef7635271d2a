"""Whether a call has side effects, judged from the state that its function can reach.

A model that logs its arguments, counts its calls or prints must be called for every evaluation, with plain arrays.
"""

import sys
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count, islice
from types import BuiltinMethodType, FrameType, FunctionType, MethodType
from typing import Any

import numpy as np

from torchlm.basics.kept import ATOMS, names_in

_NUMERICAL = ("numpy", "scipy", "torch", "pandas")
_OUTPUT = frozenset({"print", "write"})
_OBJECTS, _ITEMS = 2000, 64  # How far the search goes: in all, and in one container.


class Reachable:
    """What some objects hold now: their items and attributes, and a function's closure, defaults and globals."""

    def __init__(self, *roots: Any, scratch: Sequence[Any] = ()) -> None:
        """What the arrays in `scratch` hold does not count."""
        self.roots, self.scratch, self.may_print = roots, scratch, False
        self.objects: list[Any] = []
        self.contents: list[Any] = []
        seen, queue = {id(each) for each in scratch if isinstance(each, np.ndarray)}, deque(roots)
        while queue and len(self.objects) < _OBJECTS:
            self.objects.append(each := queue.popleft())
            if type(each) not in ATOMS and id(each) not in seen:
                seen.add(id(each))
                queue.extend(self._inside(each))

    def is_intact(self) -> bool:
        """Whether nothing has changed since."""
        now = Reachable(*self.roots, scratch=self.scratch)
        is_same = len(now.objects) == len(self.objects) and now.contents == self.contents
        return is_same and all(a is b for a, b in zip(now.objects, self.objects, strict=True))

    def _inside(self, value: Any) -> list[Any]:
        if isinstance(value, FunctionType):
            return [] if is_library(value.__module__) else self._of_function(value)
        if isinstance(value, list | tuple | deque | dict | set):
            self.contents.append(len(value))
            items = value.values() if isinstance(value, dict) else value
            return list(islice(items if isinstance(items, set) else reversed(items), _ITEMS))
        if isinstance(value, np.ndarray):
            self.contents.append(np.asarray(value).flat[:_ITEMS].tobytes())
            return []
        if isinstance(value, count):
            self.contents.append(repr(value))
            return []
        if isinstance(value, MethodType | BuiltinMethodType):
            return [value.__self__, getattr(value, "__func__", None)]
        if isinstance(value, partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, type):
            return [] if is_library(value.__module__) else list(vars(value).values())
        module = str(type(value).__module__)
        if module.partition(".")[0] in _NUMERICAL or module.startswith("torchlm.models"):
            return []
        return [type(value), *getattr(value, "__dict__", {}).values()]

    def _of_function(self, function: FunctionType) -> list[Any]:
        names, scope = names_in(function.__code__), function.__globals__
        self.may_print |= not _OUTPUT.isdisjoint(names)
        found = [scope[name] for name in names if name in scope]
        for cell in function.__closure__ or ():
            try:
                found.append(cell.cell_contents)
            except ValueError:  # The variable has no value yet.
                continue
        return [*found, function.__defaults__, function.__kwdefaults__, *vars(function).values()]


def call_and_detect_effects(
    function: Callable[..., Any], x: Any, *parameters: Any, scratch: Sequence[Any]
) -> tuple[Any, bool]:
    """function(x, *parameters), and whether that call had a side effect."""
    before = Reachable(function, x, scratch=scratch)
    if not before.may_print or sys.getprofile() is not None:  # Another's profiler cannot be put back.
        return function(x, *parameters), before.may_print or not before.is_intact()
    called = set[str]()

    def note(frame: FrameType, event: str, callee: Any) -> None:
        called.add(getattr(callee, "__name__", "") if event == "c_call" else frame.f_code.co_name)

    sys.setprofile(note)
    try:
        output = function(x, *parameters)
    finally:
        sys.setprofile(None)
    return output, not _OUTPUT.isdisjoint(called) or not before.is_intact()


def is_library(module: str | None) -> bool:
    package = str(module).partition(".")[0]
    return package in _NUMERICAL or package == "torchlm" or package in sys.stdlib_module_names
