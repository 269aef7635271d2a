"""The solver's options, checked once at the door."""

import difflib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from torch import Tensor

from torchlm.core.damping import RULES, DampingRule
from torchlm.core.losses import LOSSES, Loss
from torchlm.core.solvers import SOLVERS

JACOBIANS = ("auto", "jacrev", "jacfwd", "autograd", "layers", "central")
SCALINGS = ("auto", "identity", "diagonal", "running_max")


def suggestion(word: Any, choices: Iterable[str]) -> str:
    """` (did you mean …?)` if a choice is close to the word."""
    close = difflib.get_close_matches(str(word), list(choices), n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    choices = tuple(choices)
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name}={value!r} is unknown{suggestion(value, choices)}; choose one of {listed}")


def check_number(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite number, at least 0 or above 0, as a Python float."""
    is_number = isinstance(value, Real) or (isinstance(value, Tensor) and value.numel() == 1)
    number = float(value) if is_number and not isinstance(value, bool) else math.nan
    if not 0 <= number < math.inf or (positive and number == 0):
        raise ValueError(f"{name} must be a finite number {'above' if positive else 'of at least'} 0, not {value!r}")
    return number


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


@dataclass
class Options:
    """See `LevenbergMarquardt` for their meaning. Internally `scaling` may be a fixed D, and `loss` a `Loss`."""

    jacobian: str = "auto"
    solver: str = "auto"
    damping: str | DampingRule = "nielsen"
    scaling: str | Tensor = "auto"
    tau: float = 1e-3
    geodesic: bool = False
    line_search: bool = False
    loss: str | Loss = "linear"
    f_scale: float = 1.0
    gtol: float | None = None
    xtol: float | None = None
    ftol: float | None = None
    max_trials: int = 30
    memory_limit: int | None = None

    def __post_init__(self) -> None:
        check_choice("jacobian", self.jacobian, JACOBIANS)
        check_choice("solver", self.solver, ("auto", *SOLVERS))
        if isinstance(self.damping, str):
            check_choice("damping", self.damping, RULES)
        elif not isinstance(self.damping, DampingRule):
            raise TypeError(
                f"damping must be one of {', '.join(map(repr, RULES))} or an instance of a subclass of "
                f"torchlm.DampingRule, not {self.damping!r}; tau= sets the first μ"
            )
        if not isinstance(self.scaling, Tensor):
            check_choice("scaling", self.scaling, SCALINGS)
        if not isinstance(self.loss, Loss):
            check_choice("loss", self.loss, LOSSES)
        for name in ("geodesic", "line_search"):
            if getattr(self, name) not in (True, False):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}")
            setattr(self, name, bool(getattr(self, name)))
        for name in ("gtol", "xtol", "ftol"):
            if getattr(self, name) is not None:
                setattr(self, name, check_number(name, getattr(self, name)))
        self.tau = check_number("tau", self.tau, positive=True)
        self.f_scale = check_number("f_scale", self.f_scale, positive=True)
        self.max_trials = check_count("max_trials", self.max_trials)
        if self.memory_limit is not None:
            self.memory_limit = math.ceil(check_number("memory_limit (bytes)", self.memory_limit, positive=True))

    @property
    def rule(self) -> DampingRule:
        return RULES[self.damping] if isinstance(self.damping, str) else self.damping

    @property
    def robust_loss(self) -> Loss | None:
        return LOSSES[self.loss] if isinstance(self.loss, str) else self.loss
