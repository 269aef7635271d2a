"""`numpy` and `math` as a recorded `func` sees them. Their own functions on floats would refuse a symbol."""

import math
from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np
from torch import Tensor

from torchlm.basics.trees import leaves
from torchlm.ode.operations import FILLS
from torchlm.ode.symbols import Symbol, is_floating
from torchlm.tracing.recording import is_recorded


class _StandIn:
    def __init__(self, module: Any, recorder: Any) -> None:
        self._module, self._recorder = module, recorder

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._module, name)
        is_math = self._module is math and callable(found)
        return partial(self._call, name, found) if is_math or name in (*FILLS, "array", "asarray") else found

    def _call(self, name: str, function: Any, first: Any, *rest: Any, **keywords: Any) -> Any:
        if self._module is math:
            is_symbolic = any(isinstance(each, Symbol) or is_recorded(each) for each in (first, *rest))
            return self._recorder.apply(name, (first, *rest), {}) if is_symbolic else function(first, *rest, **keywords)
        if all(map(is_floating, (*rest, *keywords.values()))):
            if name in FILLS:
                return self._recorder.filled(FILLS[name], first)
            if any(isinstance(each, Symbol | Tensor) or is_recorded(each) for each in leaves(first)):
                return self._recorder.apply("copy", [first], {})
        return function(first, *rest, **keywords)


def with_stand_ins(func: Callable[..., Any], recorder: Any) -> Callable[..., Any]:
    """A copy of a plain function in which `math.exp(y[0])` and `dy = np.zeros(3); dy[0] = …` can be recorded."""
    if type(func) is not FunctionType:
        return func
    scope = func.__globals__
    modules = [name for name in func.__code__.co_names if scope.get(name) is np or scope.get(name) is math]
    if not modules:
        return func
    scope = scope | {name: _StandIn(scope[name], recorder) for name in modules}
    twin = FunctionType(func.__code__, scope, func.__name__, func.__defaults__, func.__closure__)
    twin.__kwdefaults__ = func.__kwdefaults__
    return twin
