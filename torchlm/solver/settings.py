"""How the caller wants a single fit to be run, and who watches it."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import torch

from torchlm.basics.checks import check_choice, check_count, suggestion
from torchlm.basics.memory import default_limit
from torchlm.basics.records import Iteration
from torchlm.jacobians.curves import Derivatives
from torchlm.jacobians.route import Route
from torchlm.logs import tensorboard
from torchlm.solver.methods import METHODS
from torchlm.solver.options import Options
from torchlm.solver.single import IterationResult

_OPTIONS = tuple(Options.__dataclass_fields__)
_RUN = ("method", "max_iter", "max_nfev", "writer", "progress", "callback", "compile")
_DAMPED_ONLY = ("damping", "scaling", "tau", "geodesic")
PLAIN = frozenset({str, float, int, bool, type(None)})
"""The types of options that can be the key of a cache."""


def check_compile(value: Any) -> None:
    if value is not True and value is not False and not (isinstance(value, str) and value == "auto"):
        raise ValueError(f'compile must be True, False or "auto", not {value!r}')


@dataclass(frozen=True)
class Settings:
    options: Options
    method: str = "lm"
    max_iter: int | None = None
    max_nfev: int | None = None
    writer: Any = None
    progress: bool | None = None
    callback: Callable[[Iteration], object] | None = None
    observer: Callable[[IterationResult, int], object] | None = None
    """Like `callback`, with the point and the count of evaluations."""
    shares: Sequence[float] | None = None
    """The user's increments for differences, relative to each parameter."""
    supplied: Route | None = None
    """The Jacobian that the user's `jac` asks for."""
    approximate: bool = False
    """Whether a large fit needs no more digits than forward differences give."""
    shortfall: float | None = None
    """Stop once the steps still to come, at the rate of convergence so far, would gain only this share of the cost."""
    compile: bool | str = "auto"

    @classmethod
    def of(cls, caller: Callable[..., Any], given: dict[str, Any], device: torch.device) -> "Settings":
        """From the keyword arguments of a public function. None stands for the default."""
        read = _settings_of if PLAIN.issuperset(map(type, given.values())) else cls._read
        return read(caller, default_limit(device), **given)

    @classmethod
    def _read(cls, caller: Callable[..., Any], free_memory: int, /, **given: Any) -> "Settings":
        for name in given:
            if name not in (*_OPTIONS, *_RUN):
                code = caller.__code__
                known = (*code.co_varnames[: code.co_argcount + code.co_kwonlyargcount], *_OPTIONS, *_RUN)
                raise TypeError(f"{caller.__name__}() has no argument {name!r}{suggestion(name, known)}")
        given = {name: value for name, value in given.items() if value is not None}
        check_choice("method", method := given.setdefault("method", "lm"), METHODS)
        for name in _DAMPED_ONLY if method != "lm" else ():
            if name in given:
                raise ValueError(f'{name}= belongs to method="lm" and means nothing to method={method!r}; leave it out')
        for name in ("max_iter", "max_nfev"):
            if name in given:
                given[name] = check_count(name, given[name])
        if not callable(given.get("callback", print)):
            raise TypeError(f"callback must be a function, not {given['callback']!r}")
        check_compile(given.get("compile", "auto"))
        tensorboard.check_writer(given.get("writer"))
        defaults: dict[str, Any] = {"damping": "trust_region", "memory_limit": free_memory}
        defaults |= {"geodesic": "auto"} if method == "lm" else {"line_search": True}
        options = Options(**(defaults | {name: value for name, value in given.items() if name in _OPTIONS}))
        return cls(options, **{name: value for name, value in given.items() if name in _RUN})

    def quiet(self) -> "Settings":
        """For the runs that serve another."""
        return self._quiet

    @cached_property
    def _quiet(self) -> "Settings":
        return dataclasses.replace(self, writer=None, progress=False, callback=None, observer=None)

    @cached_property
    def derivatives(self) -> Derivatives:
        options = self.options
        assert options.memory_limit is not None
        return Derivatives(options.jacobian, options.memory_limit, self.shares, self.supplied, self.approximate)


_settings_of = lru_cache(8, typed=True)(Settings._read)  # A loop gives the same options each time.
